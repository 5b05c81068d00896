//! What a span asks of its keys' partitions, what they answer, and what it has them write.
//!
//! These travel between nodes and rest in intents, encoded with postcard. Add only at the end of an enum.

use nmdb_backend::Slot;
use nmdb_backend::page::PageKey;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// So many ids for new collections are handed out at once.
pub const IDS_AT_ONCE: u64 = 64;

/// A key under a `SELECT` number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Name {
    pub database: u8,
    pub key: ByteBuf,
}

impl Name {
    pub fn new(database: u8, key: &[u8]) -> Self {
        Self { database, key: ByteBuf::from(key) }
    }
}

/// An encoded [`PageKey`].
pub type PageName = [u8; PageKey::BYTES];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Wish {
    /// Both hold the key.
    Record(Name),
    Lock(Name),
    /// Of the collection under a key that is held.
    Page(Name, PageName),
    Ids {
        slot: u16,
    },
}

impl Wish {
    pub fn slot(&self) -> Slot {
        match self {
            Self::Record(name) | Self::Lock(name) | Self::Page(name, _) => Slot::of(&name.key),
            Self::Ids { slot } => Slot(*slot),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Fact {
    /// The record is encoded, and not compressed.
    Record {
        name: Name,
        record: Option<ByteBuf>,
        is_cache_only: bool,
    },
    Page(PageName, Option<ByteBuf>),
    Ids {
        slot: u16,
        first: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Write {
    /// The record gets a new version unless it `keeps_version`. Without `is_stored` it is written at the usual level.
    Record {
        name: Name,
        record: Option<ByteBuf>,
        keeps_version: bool,
        is_stored: Option<bool>,
    },
    Page {
        page: PageName,
        bytes: Option<ByteBuf>,
        is_stored: bool,
    },
    /// Which key a stored collection is under.
    Owner {
        page: PageName,
        key: Option<ByteBuf>,
    },
    /// A stored counter of a site, which has only been added to.
    Sum {
        name: Name,
        record: ByteBuf,
    },
}

impl Write {
    pub fn slot(&self) -> Slot {
        match self {
            Self::Record { name, .. } | Self::Sum { name, .. } => Slot::of(&name.key),
            Self::Page { page, .. } | Self::Owner { page, .. } => Slot::of(page),
        }
    }
}
