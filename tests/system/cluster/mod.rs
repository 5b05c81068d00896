//! Clusters of real daemons and managers on a real etcd.

mod backup;
mod clients;
mod etcd_access;
mod failing_disk;
mod failover;
mod faults;
mod hot_keys;
mod listing;
mod monitoring;
mod queues;
mod rebalancing;
mod recovery;
mod soak;
mod tls;
mod transactions;
mod upgrade;
