//! Stores: ordered maps on disk from a stored key to an encoded record.

mod checked;
mod fjall;
mod skip;
mod sled;

use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

pub(crate) use self::checked::Damage;
pub(crate) use self::skip::skip_damage;
use crate::error::{Error, Result};
use crate::{Sequence, StoredKey};

/// Takes a record's head, and the whole encoded record if that can be read.
pub type Visit<'a> = &'a mut dyn FnMut(Head<'_>, Option<&[u8]>) -> ControlFlow<()>;

/// Only the database thread reads and writes a store, while `sync` runs on a side thread. After a
/// crash a store holds all that was synced, and of each later write either all, or something that
/// writing the same key again replaces.
pub trait Store: Send + Sync {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>>;

    fn contains(&self, key: &StoredKey) -> Result<bool>;

    /// Writes or deletes a record, and returns the length of the one that it replaces.
    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>>;

    /// Visits the records from `from` on, in order.
    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()>;

    /// As `scan`, with whole records. It reads on from `seek`, which is higher than `from` only to get past
    /// damage, and then may find a few records that lie between the two.
    fn dump(&self, from: &StoredKey, seek: &StoredKey, visit: Visit<'_>) -> Result<()>;

    /// The last stamp, or 0. A store that has lost the end of its writes has lost its last stamp too.
    fn stamp(&self) -> Result<Sequence>;

    /// Notes, behind all earlier writes, how far in the log they reach.
    fn set_stamp(&self, sequence: Sequence) -> Result<()>;

    /// The free space that its work in the background may take for a while.
    fn working_bytes(&self) -> u64 {
        0
    }

    /// Hastens the removal of files that such work has replaced.
    fn trim(&self) -> Result<()> {
        Ok(())
    }

    /// Fails if that work has failed. Opening the store again then frees what it left behind.
    fn check(&self) -> Result<()> {
        Ok(())
    }

    /// Whether further writes should wait a moment, lest they take it beyond its memory. It does not last.
    fn is_congested(&self) -> bool {
        false
    }

    /// Makes every earlier write survive a power cut.
    fn sync(&self) -> Result<()>;
}

/// A record as a scan sees it.
pub struct Head<'a> {
    pub key: StoredKey,
    /// The encoded record, whose value may be cut short.
    pub start: &'a [u8],
    /// The length of the whole encoded record.
    pub length: usize,
}

impl<'a> Head<'a> {
    fn new(key: &[u8], start: &'a [u8], length: usize) -> Result<Self> {
        let key = StoredKey::from_bytes(key).ok_or_else(|| Error::Store("it holds a foreign key".into()))?;
        Ok(Self { key, start, length })
    }
}

fn decode_stamp(bytes: Option<&[u8]>) -> Sequence {
    Sequence(bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes))
}

/// What the directory says of a store.
#[derive(Clone, Copy)]
pub struct Expected {
    /// It was synced with the log up to here.
    pub applied: Sequence,
    /// It was synced with a stamp that says so.
    pub is_stamped: bool,
}

/// A kind of store.
pub struct StoreKind {
    pub name: &'static str,
    pub key_bytes_max: usize,
    /// Opening reads all that was written since it was last opened, and then saves a snapshot.
    pub snapshots_on_open: bool,
    /// Opens or makes a store in a directory, which may then use about this much memory.
    pub open: fn(&Path, usize) -> Result<Arc<dyn Store>>,
    /// Before a store is opened, looks for damage that opening would make worse, and cuts a torn end.
    pub inspect: fn(&Path, Expected) -> Result<()>,
    /// Takes out of a copy of a damaged store what may keep it from opening.
    pub rescue: fn(&Path) -> Result<()>,
}

/// The first is the default.
pub const STORES: &[StoreKind] = &[sled::KIND, fjall::KIND];

/// What a folder takes, as far as it can be read.
pub(crate) fn bytes_on_disk(folder: &Path) -> u64 {
    let files = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = files.filter_map(|file| Some((file.metadata().ok()?, file.path())));
    sizes.map(|(size, path)| if size.is_dir() { bytes_on_disk(&path) } else { size.blocks() * 512 }).sum()
}
