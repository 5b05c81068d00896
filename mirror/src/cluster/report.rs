//! What a daemon tells its manager.

use serde::{Deserialize, Serialize};

use super::Registration;
use crate::replication::NodeId;

/// How far the source of a move has got.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MoveState {
    Copying,
    /// The target has everything but the latest writes.
    Copied,
    /// The slots are frozen, and both in-sync sets have acknowledged everything up to the freeze.
    Ready,
    Failed(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The manager adds the address, the host and the growth.
    pub registration: Registration,
    /// Of the layout that the rest of the report is about.
    pub revision: u64,
    /// As a mirror, whether it has a link to its primary.
    pub is_linked: bool,
    /// As a primary, the mirrors that are caught up and answer.
    pub answering: Vec<NodeId>,
    /// Whether the mirrors that it waits for hold all that was ever acknowledged.
    pub rule_holds: bool,
    /// Whether all of its log is acknowledged.
    pub is_quiet: bool,
    /// It has had SIGUSR2 since the last report.
    pub wants_switchover: bool,
    pub outgoing: Option<MoveState>,
}
