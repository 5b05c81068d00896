//! Who a node is and what its log holds: what peers tell each other, and what a node keeps on disk.

use nmdb_backend::{Catalog, Epoch, Sequence};
use serde::{Deserialize, Serialize};

/// One life of one server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId {
    /// Chosen at random when the directory is made, so a wiped node has a new one.
    pub disk: u64,
    /// Chosen at random at each start.
    pub run: u64,
}

/// The epochs from one promotion to the next.
///
/// Every restart of a primary opens an epoch, so a deposed one can reach any epoch number by itself.
/// Terms are compared first, and only a promotion starts one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    /// The epoch number that the promotion chose.
    pub number: u64,
    /// The promoted node's disk id, which orders two promotions that chose the same number.
    pub by: u64,
}

impl Term {
    /// The log's note that holds it. It is written in the group that opens the epoch.
    pub const NOTE: &str = "reign";

    pub fn to_note(self) -> [u8; 16] {
        (u128::from(self.by) << 64 | u128::from(self.number)).to_le_bytes()
    }

    /// A log without the note is still with its first primary.
    pub fn from_note(note: Option<&[u8]>) -> Self {
        let both = note.and_then(|note| note.try_into().ok()).map_or(0, u128::from_le_bytes);
        Self { number: both as u64, by: (both >> 64) as u64 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Primary,
    Mirror { of: Option<String> },
}

/// The servers that keep one log, as its primary last announced them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// Their addresses, the primary's included.
    pub nodes: Vec<String>,
    pub min_mirrors: usize,
}

impl Roster {
    /// The most servers in a roster. Further mirrors are refused.
    pub const NODES_MAX: usize = 64;

    /// How many nodes a promotion must hear from, itself included, so that one of them has any
    /// acknowledged write and the rest are too few to acknowledge another.
    pub fn quorum(&self) -> usize {
        if self.min_mirrors == 0 { 1 } else { self.nodes.len().saturating_sub(self.min_mirrors).max(1) }
    }
}

/// What a node remembers across a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    pub disk: u64,
    /// Set by a promotion, a demotion or `follow`. It outranks the configuration.
    pub role: Option<Role>,
    /// No primary of an earlier term is followed.
    pub promised: Term,
    /// The log came from another server, so only a promotion makes this one a primary.
    pub mirrored: bool,
    /// A mirror that has never caught up may be a wiped one, and cannot vouch for what it once acknowledged.
    pub caught_up: bool,
    /// Where the log stood at the last full copy. The store may hold unacknowledged entries up to there.
    pub copied_at: u64,
    /// How many of the sequences up to there, counted from the last, were cache-only.
    #[serde(default)]
    pub copied_cache_only: u64,
    /// As in [`Standing`].
    #[serde(default)]
    pub restarts: Vec<[u64; 2]>,
    pub roster: Roster,
}

/// The first thing that each end of a link says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub id: NodeId,
    pub address: String,
    pub role: Role,
    pub promised: Term,
    /// Whether it holds all that it ever acknowledged.
    pub intact: bool,
    /// False with the null store.
    pub stores: bool,
    #[serde(rename = "reign")]
    pub term: Term,
    #[serde(with = "epochs")]
    pub epochs: Vec<Epoch>,
    /// The last sequence in its log.
    pub sequence: u64,
    /// Whether no cache-only entry up to there was missed.
    pub cache_is_whole: bool,
    /// The newest format that it can read. Release 1.0.0 does not say, and reads the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<u32>,
    /// The last sequence that is not cache-only. Release 1.0.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journaled: Option<u64>,
    /// The number and the first sequence of epochs that rest on one server's disk, and not on a
    /// promotion. Those after the first of the last term all do, and need not be listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub restarts: Vec<[u64; 2]>,
}

impl Standing {
    pub fn epoch_number(&self) -> u64 {
        self.epochs.last().map_or(0, |epoch| epoch.number)
    }

    /// Orders the logs of one history. The greatest is "the longest log".
    pub fn rank(&self) -> (Term, u64, u64, bool) {
        (self.term, self.epoch_number(), self.sequence, self.cache_is_whole)
    }

    /// The last sequence up to which both logs are the same, or `None` if they have different histories.
    pub fn common_with(&self, other: &Self) -> Option<Sequence> {
        let shared = self.epochs.iter().rfind(|epoch| other.epochs.contains(epoch))?;
        let end = |log: &Self| match log.epochs.iter().position(|epoch| epoch == shared) {
            // A full catalog has forgotten the epochs that followed the first.
            Some(0) if log.epochs.len() >= Catalog::EPOCHS_MAX => 0,
            index => {
                let next = index.and_then(|index| log.epochs.get(index + 1));
                next.map_or(log.sequence, |next| next.first.0.saturating_sub(1))
            }
        };
        Some(Sequence(end(self).min(end(other))))
    }
}

/// Epochs as `[number, id, first]` triples.
mod epochs {
    use super::{Deserialize, Epoch, Sequence};

    pub fn serialize<S: serde::Serializer>(epochs: &[Epoch], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(epochs.iter().map(|epoch| [epoch.number, epoch.id, epoch.first.0]))
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<Epoch>, D::Error> {
        let triples = Vec::<[u64; 3]>::deserialize(deserializer)?;
        Ok(triples.into_iter().map(|[number, id, first]| Epoch { number, id, first: Sequence(first) }).collect())
    }
}
