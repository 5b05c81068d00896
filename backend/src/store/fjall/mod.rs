//! The fjall store, a log-structured merge tree. Its memory does not grow with the number of keys, as sled's does.
//!
//! nmdb's journal is the truth already, so records go straight to the tree under fjall, the crate `lsm-tree`, and
//! not through a second journal. The files remain those of a fjall database.

mod journal;
mod tree;
mod upkeep;

use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use lsm_tree::{AbstractTree, Guard, SeqNo};

use self::tree::Tree;
use self::upkeep::Upkeep;
use super::skip::boundary;
use super::{Head, Store, StoreKind, Visit, decode_stamp};
use crate::Amount;
use crate::error::{Error, Result};
use crate::{Catalog, Sequence, StoredKey};

pub const KIND: StoreKind = StoreKind {
    name: "fjall",
    key_bytes_max: STORED_KEY_BYTES_MAX - StoredKey::PREFIX_BYTES,
    snapshots_on_open: false,
    writes_blind: true,
    readers_max: 32,
    memory_parts: 4,
    gives_space_back: true,
    capacity: tree::capacity,
    open,
    inspect: journal::inspect,
    rescue: journal::rescue,
};

const STORED_KEY_BYTES_MAX: usize = u16::MAX as usize;
/// The key of the stamp. It is below every stored key, so no scan meets it.
const STAMP: &[u8] = &[0];
/// Every read wants the newest record.
const NEWEST: SeqNo = SeqNo::MAX;

struct Fjall {
    tree: Arc<Tree>,
    upkeep: Upkeep,
}

impl From<lsm_tree::Error> for Error {
    fn from(error: lsm_tree::Error) -> Self {
        let corrupt = |what: &str| Self::Corrupt(what.into());
        match error {
            lsm_tree::Error::Io(cause) => Self::of_store(&cause),
            lsm_tree::Error::ChecksumMismatch { .. } => corrupt("a block of fjall's does not match its checksum"),
            lsm_tree::Error::Unrecoverable => corrupt("a file of fjall's is missing or garbled"),
            _ => corrupt("a file of fjall's is garbled"),
        }
    }
}

fn open(path: &Path, memory_bytes: usize) -> Result<Arc<dyn Store>> {
    let tree = Arc::new(Tree::open(path, memory_bytes as u64)?);
    Ok(Arc::new(Fjall { upkeep: Upkeep::start(&tree)?, tree }))
}

/// `None` for a key that is too long to have been stored.
fn storable(key: &StoredKey) -> Option<&[u8]> {
    Some(key.as_bytes()).filter(|bytes| bytes.len() <= STORED_KEY_BYTES_MAX)
}

impl Fjall {
    fn read(&self, from: &StoredKey, end: Bound<&[u8]>, visit: Visit<'_>) -> Result<()> {
        let (flushed, end) = (self.tree.flushed(), end.map(|end| &end[..end.len().min(STORED_KEY_BYTES_MAX)]));
        let mut next = Some(from.clone());
        while let Some(from) = next.take() {
            let start = storable(&from)
                .map_or_else(|| Bound::Excluded(&from.as_bytes()[..STORED_KEY_BYTES_MAX]), Bound::Included);
            if matches!(end, Bound::Included(end) if end < from.as_bytes()) {
                break;
            }
            for pair in self.tree.records.range::<&[u8], _>((start, end), NEWEST, None) {
                let (key, record) = pair.into_inner()?;
                let head = Head::new(&key, &record, record.len())?;
                next = flushed.end_of_stretch(head.key.keyspace()).map(StoredKey::start_of);
                if next.is_some() || visit(head, Some(&record)).is_break() {
                    break;
                }
            }
        }
        Ok(())
    }

    fn write(&self, key: &[u8], record: Option<&[u8]>) -> Result<()> {
        self.upkeep.check()?;
        if self.tree.write(key, record) { self.upkeep.flush_behind() } else { Ok(()) }
    }
}

impl Store for Fjall {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        self.upkeep.note_read();
        let value = storable(key).map(|key| self.tree.records.get(key, NEWEST)).transpose()?;
        Ok(value.flatten().map(|value| value.to_vec()))
    }

    fn contains(&self, key: &StoredKey) -> Result<bool> {
        Ok(storable(key).map_or(Ok(false), |key| self.tree.records.contains_key(key, NEWEST))?)
    }

    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>> {
        let old_length = storable(key).map(|key| self.tree.records.size_of(key, NEWEST)).transpose()?.flatten();
        if record.is_some() || old_length.is_some() {
            self.put_blind(key, record)?;
        }
        Ok(old_length.map(|length| length as usize))
    }

    fn put_blind(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<()> {
        let too_long = || Error::Store(format!("fjall can't hold a key of {} bytes; use -b sled", key.key().len()));
        storable(key).map_or_else(|| record.map_or(Ok(()), |_| Err(too_long())), |key| self.write(key, record))
    }

    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()> {
        self.read(from, Bound::Unbounded, &mut |head, _| visit(head))
    }

    fn stamp(&self) -> Result<Sequence> {
        Ok(decode_stamp(self.tree.records.get(STAMP, NEWEST)?.as_deref()))
    }

    fn set_stamp(&self, sequence: Sequence) -> Result<()> {
        self.write(STAMP, Some(&sequence.0.to_le_bytes()))
    }

    /// fjall reads ahead, and so fails a few records before the damage. A range that ends in time gets those.
    fn dump(&self, _from: &StoredKey, seek: &StoredKey, visit: Visit<'_>) -> Result<()> {
        let mut next = seek.clone();
        let read = self.read(seek, Bound::Unbounded, &mut |head, record| {
            next = head.key.clone().successor();
            visit(head, record)
        });
        let fails = |end: &[u8]| self.read(&next, Bound::Included(end), &mut |_, _| ControlFlow::Continue(())).is_err();
        if let Err(Error::Corrupt(_)) = read
            && let Some((end, beyond)) = boundary(&next, fails)
        {
            let mut flow = ControlFlow::Continue(());
            self.read(&next, Bound::Included(&end), &mut |head, record| {
                flow = visit(head, record);
                flow
            })?;
            // A range that includes a block's last key reads the next block too. So that key is the boundary itself.
            let unpadded = beyond.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            for key in (unpadded..=beyond.len().min(STORED_KEY_BYTES_MAX)).map(|length| &beyond[..length]) {
                if let (true, Ok(Some(record))) =
                    (flow.is_continue() && key >= next.as_bytes(), self.tree.records.get(key, NEWEST))
                {
                    flow = visit(Head::new(key, &record, record.len())?, Some(&record));
                }
            }
            return if flow.is_break() { Ok(()) } else { read };
        }
        read
    }

    fn drop_flushed(&self, catalog: &Catalog) -> bool {
        if self.tree.note_flushed(catalog) {
            self.upkeep.drop_flushed();
        }
        true
    }

    fn buffered_bytes(&self) -> usize {
        self.tree.buffered_bytes() as usize
    }

    fn record_bytes_max(&self) -> u64 {
        self.tree.records.disk_space() + self.tree.buffered_bytes()
    }

    fn working_bytes(&self, disk_bytes: u64) -> u64 {
        self.tree.disk_bytes.store(disk_bytes, Ordering::Relaxed);
        self.tree.working_bytes()
    }

    fn trim(&self, live: Amount, free_bytes: u64, is_urgent: bool) -> Result<()> {
        self.upkeep.trim(live, free_bytes, is_urgent)
    }

    fn check(&self) -> Result<()> {
        self.upkeep.check()
    }

    fn is_congested(&self) -> bool {
        self.upkeep.is_congested()
    }

    fn sync(&self) -> Result<()> {
        self.upkeep.flush_all()
    }
}

#[cfg(test)]
mod tests;
