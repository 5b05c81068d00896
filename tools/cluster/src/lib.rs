//! What `nmdb-manager` and `nmdb-cli cluster` share: blocking access to a cluster's records in etcd,
//! and the questions that they put to all its nodes.

mod access;
mod calls;
mod etcd;
mod inspection;
mod nodes;
mod survey;

pub use access::Access;
pub use etcd::{Etcd, Event, Location};
pub use inspection::{alarms, clusters};
pub use nodes::{health, holdings};
pub use survey::survey;
