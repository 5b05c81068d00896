//! Whose copies a primary waits for.

use nmdb_backend::{Sequence, Watermarks};
use serde::{Deserialize, Serialize};

use super::{NodeId, Roster};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// Any this many mirrors.
    Any(usize),
    /// Each of these, and reads need a lease from each. With fewer than `minimum`, writes are refused.
    Every { members: Vec<NodeId>, minimum: usize },
}

impl Rule {
    /// How many mirrors a write needs.
    pub fn needed(&self) -> usize {
        match self {
            Self::Any(count) => *count,
            Self::Every { members, minimum } => members.len().max(*minimum),
        }
    }

    pub(super) fn counts(&self, id: NodeId) -> bool {
        match self {
            Self::Any(_) => true,
            Self::Every { members, .. } => members.contains(&id),
        }
    }

    /// How far enough mirrors have got, given the marks of those in sync; `None` if none is needed.
    pub(super) fn reached(&self, mirrors: impl Iterator<Item = (NodeId, Watermarks)> + Clone) -> Option<Watermarks> {
        let index = self.needed().checked_sub(1)?;
        let level = |pick: fn(&Watermarks) -> Sequence| {
            let mut reached = [Sequence(0); Roster::NODES_MAX];
            let counted = mirrors.clone().filter(|(id, _)| self.counts(*id));
            let count = reached.iter_mut().zip(counted).map(|(slot, (_, marks))| *slot = pick(&marks)).count();
            reached[..count].sort_unstable_by(|a, b| b.cmp(a));
            reached.get(index).copied().unwrap_or_default()
        };
        Some(Watermarks {
            cached: level(|marks| marks.cached),
            written: level(|marks| marks.written),
            synced: level(|marks| marks.synced),
        })
    }
}
