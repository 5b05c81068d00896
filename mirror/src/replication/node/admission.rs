//! When a node may serve reads and take writes.

use std::time::Duration;

use super::Node;
use super::promotion::PromotionStage;
use crate::replication::{LEASE, NodeId, Role, Rule};

/// A primary counts on less than was granted, in case its clock runs slow.
const LEASE_COUNTED: Duration = Duration::from_millis(LEASE.as_millis() as u64 * 9 / 10);

/// Whether a request may run now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    Open,
    /// Ask again after the next poll.
    Wait,
    Refused(Refused),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("this server is a mirror{}", .primary.as_ref().map_or(String::new(), |at| format!("; the primary is {at}")))]
    NotPrimary { primary: Option<String> },
    #[error("{in_sync} mirrors are in sync and a write needs {needed}; start a mirror or lower --min-mirrors")]
    TooFewMirrors { in_sync: usize, needed: usize },
    #[error("this primary has lost touch with a mirror that may have succeeded it")]
    NoLease,
}

impl Node {
    pub fn admits_writes(&self, now: Duration) -> Admission {
        let (in_sync, needed) = (self.counted_mirrors(), self.rule.needed());
        match self.admits_reads(now) {
            Admission::Open if in_sync < needed => self.wait_or(now, Refused::TooFewMirrors { in_sync, needed }),
            Admission::Open if self.local.source.is_congested => Admission::Wait,
            admission => admission,
        }
    }

    /// Whether a read that must not be stale may be answered. Ask after the read.
    pub fn admits_reads(&self, now: Duration) -> Admission {
        if let Role::Mirror { of } = &self.local.role {
            return match self.promoting {
                None | Some(PromotionStage::Electing(_)) => {
                    Admission::Refused(Refused::NotPrimary { primary: of.clone() })
                }
                Some(_) => Admission::Wait,
            };
        }
        // Until its epoch is acknowledged, what a new primary inherited could still be lost.
        let is_established = self.local.source.progress.acknowledged.written >= self.epoch_first;
        match &self.rule {
            Rule::Any(_) if now >= self.quorum_wait_until => Admission::Open,
            Rule::Any(_) if self.may_be_deposed => Admission::Wait,
            Rule::Any(needed) if *needed > 0 && !is_established && self.has_peers() => Admission::Wait,
            Rule::Any(_) => Admission::Open,
            Rule::Every { .. } if self.lease_until().is_none_or(|until| now < until) => Admission::Open,
            Rule::Every { .. } => self.wait_or(now, Refused::NoLease),
        }
    }

    /// When a primary's lease ends, if its rule calls for one.
    pub fn lease_until(&self) -> Option<Duration> {
        let Rule::Every { members, .. } = &self.rule else { return None };
        let granted_by = |member: &NodeId| {
            let feed = self.local.source.in_sync().find(|(id, _)| id == member);
            feed.map_or(Duration::ZERO, |(_, feed)| Duration::from_micros(feed.ack.stamp) + LEASE_COUNTED)
        };
        members.iter().map(granted_by).min()
    }

    /// How long ago this mirror last had a beat from its primary.
    pub fn unheard_for(&self, now: Duration) -> Duration {
        (now + LEASE).saturating_sub(self.local.lease_granted_until)
    }

    /// The mirrors that are in sync, and whose latest answer still grants a lease.
    pub fn answering(&self, now: Duration) -> impl Iterator<Item = NodeId> {
        let in_sync = self.local.source.in_sync();
        in_sync.filter(move |(_, feed)| now < Duration::from_micros(feed.ack.stamp) + LEASE_COUNTED).map(|(id, _)| id)
    }

    fn wait_or(&self, now: Duration, refused: Refused) -> Admission {
        if now < self.quorum_wait_until { Admission::Wait } else { Admission::Refused(refused) }
    }
}
