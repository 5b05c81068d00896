//! The daemon's services. Each owns its state, and reaches the core in the four ways that `nmdb_core` names.
//!
//! A service is a module with a type that implements [`Service`], and one line in [`Services::start`]. Services speak to
//! each other only through queries.

mod admin;
mod bulk_load;
mod cluster;
mod compression;
mod delayed_flush;
mod memory;
mod migrations;
mod monitor;
mod near;
mod notices;
mod peers;
mod postgres;
mod quota;
mod rdb_sync;
mod reaper;
mod redis_links;
mod replication;
mod resident;
mod search;
mod service;
mod services;
mod sites;
mod status;
mod warming;
mod web;

pub use cluster::ClusterSettings;
pub use monitor::Reloaded;
pub use quota::Quota;
pub use redis_links::redis_client;
pub use replication::{Identity, PeerPassword, RedisListener, ReplicationSettings, SwitchRole};
pub use service::{Context, Service, Turn};
pub use services::{Services, ServicesSettings};
pub use sites::SitesSettings;
pub use web::{DataListeners, Http};
