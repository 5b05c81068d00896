//! What `nmdb-manager` and `nmdb-cli cluster` share: blocking access to a cluster's records in etcd,
//! and the survey that a rebalancing starts from.

mod etcd;
mod survey;

pub use etcd::{Etcd, Event, Location};
pub use survey::survey;
