//! Who holds what: replication and cluster decisions, with no sockets and no clock.

pub mod cluster;
pub mod replication;
pub mod sites;
pub mod transactions;
pub mod verify;
