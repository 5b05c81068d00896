//! What the server and other services ask of replication, beside an [`Order`](super::Order).

use std::time::Duration;

use nmdb_base::since_boot;
use nmdb_core::{Core, Query};
use nmdb_mirror::replication::{Node, NodeId, Standing, Status};
use nmdb_transport::reactor::StreamId;

use super::host::log_state;

/// SIGUSR2 has come.
pub struct SwitchRole;

impl Query for SwitchRole {
    type Answer = ();
}

/// For the logins to peers from now on.
pub struct PeerPassword(pub Vec<u8>);

impl Query for PeerPassword {
    type Answer = ();
}

/// Serves a stream from within the process as if an operator had opened it for the mirrors' protocol.
pub struct AdoptReader(pub StreamId);

impl Query for AdoptReader {
    type Answer = ();
}

/// Who this server is, and where its log ends.
pub struct InspectStanding;

impl Query for InspectStanding {
    type Answer = Standing;
}

/// For a manager's report.
pub struct InspectNode;

impl Query for InspectNode {
    type Answer = NodeFacts;
}

pub struct NodeFacts {
    pub status: Status,
    /// The mirrors whose latest answer still grants a lease.
    pub answering: Vec<NodeId>,
    pub rule_holds: bool,
    pub is_primary: bool,
    /// How long ago this mirror last had a beat from its primary.
    pub unheard_for: Duration,
    /// SIGUSR2 has come since the last inspection.
    pub wants_switchover: bool,
}

impl NodeFacts {
    pub(super) fn of(node: &Node, core: &Core, wants_switchover: bool) -> Self {
        let now = since_boot();
        Self {
            status: node.status(log_state(core)),
            answering: node.answering(now).collect(),
            rule_holds: node.rule_holds(),
            is_primary: node.is_primary(),
            unheard_for: node.unheard_for(now),
            wants_switchover,
        }
    }
}
