//! What nodes say to each other of a transaction, and what they log of it.
//!
//! All of it is encoded with postcard, which goes by the order of fields and variants. Add only at the end of an enum.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// A connection to another node, or this node itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link(pub u64);

/// Names one attempt. The lesser is the older transaction, and goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id {
    /// The Unix time of the first attempt. Only fairness rests on it.
    pub born_ms: u64,
    pub nonce: u64,
    pub attempt: u32,
}

impl std::fmt::Display for Id {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:x}-{:x}-{}", self.born_ms, self.nonce, self.attempt)
    }
}

/// How a key is held. The greater keeps more out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    /// Nobody waits, and the holder hears of a change.
    Watched,
    /// Writers wait.
    Shared,
    /// Readers wait too.
    Exclusive,
}

/// A key, under a name that tells it from those of other buckets and databases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lock {
    pub slot: u16,
    pub name: ByteBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub locks: Vec<Lock>,
    pub mode: Mode,
    /// What is to be read once they are held.
    pub reading: ByteBuf,
}

/// One partition's share of a transaction's writes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writes {
    /// The partition is known by this one.
    pub slot: u16,
    pub other_slots: Vec<u16>,
    pub bytes: ByteBuf,
}

impl Writes {
    pub fn slots(&self) -> impl Iterator<Item = u16> {
        std::iter::once(self.slot).chain(self.other_slots.iter().copied())
    }
}

/// A participant's promise to write, if the coordinator so decides.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    /// A slot of the coordinator.
    pub coordinator: u16,
    pub locks: Vec<Lock>,
    pub writes: Writes,
}

/// A refusal that trying again would not help with. The code is that of the nmdb protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Objection {
    pub code: u32,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// Answered by `Read`. Any but the first fails if the earlier holds have been lost.
    Hold {
        hold: Hold,
        is_first: bool,
    },
    /// The attempt is still there.
    Renew,
    /// Lets others in, and is answered by `Conflict` once a held key has changed.
    Await,
    /// For a partition that is only read: whether its holds have lasted. It gives them up.
    Check,
    Prepare {
        coordinator: u16,
        writes: Writes,
    },
    /// `prepared` has a slot of each partition with an intent.
    Decide {
        prepared: Vec<u16>,
        writes: Writes,
    },
    /// The transaction has committed.
    Apply,
    /// It never will.
    Release,
    /// To the owner of the coordinator's slot. Answered by `Apply` or `Release`.
    Ask {
        slot: u16,
    },
    /// From the coordinator: as `Apply`, and answered by `Finished` once that is safe.
    Finish {
        slot: u16,
    },
    Finished {
        slot: u16,
    },
    Read(ByteBuf),
    Done,
    /// The attempt has failed, and another may do better.
    Conflict,
    Refused(Objection),
}

impl Body {
    pub fn is_for_attempt(&self) -> bool {
        matches!(self, Self::Read(_) | Self::Done | Self::Conflict | Self::Refused(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub id: Id,
    pub body: Body,
}
