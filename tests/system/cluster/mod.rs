//! Clusters of real daemons and managers on a real etcd.

mod clients;
mod failover;
mod faults;
mod listing;
mod monitoring;
mod queues;
mod rebalancing;
mod recovery;
mod soak;
