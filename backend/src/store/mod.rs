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
use crate::Amount;
use crate::error::{Error, Result};
use crate::{Catalog, Sequence, StoredKey};

/// Takes a record's head, and the whole encoded record if that can be read.
pub type Visit<'a> = &'a mut dyn FnMut(Head<'_>, Option<&[u8]>) -> ControlFlow<()>;

/// Only the database thread writes a store, while `sync` runs on a side thread and `get` on any. After a
/// crash a store holds all that was synced, and of each later write either all, or something that
/// writing the same key again replaces.
pub trait Store: Send + Sync {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>>;

    fn contains(&self, key: &StoredKey) -> Result<bool>;

    /// Writes or deletes a record, and returns the length of the one that it replaces.
    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>>;

    /// As `put`, for a caller who needs no length.
    fn put_blind(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<()> {
        self.put(key, record).map(drop)
    }

    /// Visits the records from `from` on, in order.
    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()>;

    /// As `scan`, with whole records. It reads on from `seek`, which is higher than `from` only to get past
    /// damage, and then may find a few records that lie between the two.
    fn dump(&self, from: &StoredKey, seek: &StoredKey, visit: Visit<'_>) -> Result<()>;

    /// The last stamp, or 0. A store that has lost the end of its writes has lost its last stamp too.
    fn stamp(&self) -> Result<Sequence>;

    /// Notes, behind all earlier writes, how far in the log they reach.
    fn set_stamp(&self, sequence: Sequence) -> Result<()>;

    /// Returns whether it can be rid of the catalog's flushed keyspaces by itself. If so, no scan meets them from now on.
    fn drop_flushed(&self, _catalog: &Catalog) -> bool {
        false
    }

    /// The memory of writes that are not in its files yet, which comes on top of what it was opened with.
    fn buffered_bytes(&self) -> usize {
        0
    }

    /// It surely holds no more bytes of records than this.
    fn record_bytes_max(&self) -> u64 {
        u64::MAX
    }

    /// The free space that its work in the background may take for a while. It fits that work to a disk of this size.
    fn working_bytes(&self, _disk_bytes: u64) -> u64 {
        0
    }

    /// Sets about giving space back, if it takes much more than what is `live`. If `is_urgent`, a little more is enough.
    fn trim(&self, _live: Amount, _free_bytes: u64, _is_urgent: bool) -> Result<()> {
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
    /// Its `put` must read first, and its `put_blind` need not.
    pub writes_blind: bool,
    /// More reads at once than this gain nothing.
    pub readers_max: usize,
    /// Its own cache takes one part in this many of the memory.
    pub memory_parts: usize,
    /// Its files shrink when records are deleted.
    pub gives_space_back: bool,
    /// The bytes of records that fit in so much of a disk, beside their garbage and its own work.
    pub capacity: fn(u64) -> u64,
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
