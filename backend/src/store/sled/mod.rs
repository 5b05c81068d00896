//! The sled store.
//!
//! sled takes some ten microseconds for each insert, and memory for every 16 values that it has
//! ever held. So small records are stored in packs, each under a key that is no lower than any of
//! its own, and a round's sorted writes change a pack once.
//!
//! It also reads and caches those 16 values together, so a record longer than `CHUNK_BYTES` is only
//! a stub in its pack, and lies in chunks under a digest of its key. A stub is written before its
//! chunks and removed after them, so a crash leaves no stray chunk.
//!
//! All of this rests on sled's recovering a prefix of its writes. Its batches are not used, since each
//! costs two or three syncs of the disk.

mod garbage;
mod pack;
mod sync;
mod tail;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use self::garbage::Garbage;
use self::pack::{Edit, records};
use super::{Expected, Head, Store, StoreKind, Visit, decode_stamp};
use crate::bytes::put_blob;
use crate::error::{Doing, Error, Result};
use crate::{Record, Sequence, StoredKey};

pub const KIND: StoreKind = StoreKind {
    name: "sled",
    key_bytes_max: usize::MAX,
    snapshots_on_open: true,
    writes_blind: false,
    readers_max: 8,
    memory_parts: 8,
    gives_space_back: false,
    capacity: |bytes| bytes / 4,
    open,
    inspect,
    rescue,
};

const CHUNK_BYTES: usize = 4096;
/// Starts a stub, and no record. The record's length as a `u32` and its first bytes follow.
const STUB: u8 = 0xff;
/// Holds all of a record's fields but the value.
const STUB_START_BYTES: usize = 32;
/// The key of the last pack. It is above every stored key, and below every chunk's.
const LAST_PACK: &[u8] = &[0xfe];
/// Starts a chunk's key.
const CHUNK: u8 = 0xff;
/// Names a tree and a key in it, whose value is the bound of the pack that was split last.
const SPLIT: &str = "split";
/// That tree's other key.
const STAMP: &str = "stamp";
/// sled tells its LRU of page accesses 64 at a time in each of 256 shards, so 16,384 pages escape
/// its limit. One more access for this much of a value keeps those pages to some 20 MB.
const BYTES_PER_ACCESS: usize = 128;

struct Sled {
    db: sled::Db,
    split: sled::Tree,
    /// The pack that is being changed. It is written before anything else is read or synced.
    edit: Mutex<Option<Edit>>,
    /// Rises, under that lock, before each change.
    changes: AtomicU64,
    garbage: Garbage,
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(cause) => Self::of_store(&cause),
            sled::Error::Corruption { at: None, .. } => {
                Self::Corrupt("a file of sled's does not match its checksum".into())
            }
            sled::Error::Corruption { .. } => Self::Corrupt("a page of sled's does not match its checksum".into()),
            sled::Error::Unsupported(what) => Self::Corrupt(format!("sled does not accept its files ({what})")),
            other => Self::Store(other.to_string()),
        }
    }
}

fn open(path: &Path, memory_bytes: usize) -> Result<Arc<dyn Store>> {
    // sled counts a page at its size on disk, and holds more than that for it.
    let db = sled::Config::new().path(path).cache_capacity((memory_bytes as u64 / 3).max(1 << 16)).open()?;
    Ok(Arc::new(Sled::new(db)?))
}

fn inspect(store: &Path, _expected: Expected) -> Result<()> {
    tail::cancel_damaged_messages(store).map_err(|cause| Error::of_store(&cause))
}

/// Without its snapshot and its settings, sled reads its whole log again.
fn rescue(store: &Path) -> Result<()> {
    for file in std::fs::read_dir(store).doing("list", store)? {
        let file = file.doing("list", store)?;
        if file.file_name().to_str().is_some_and(|name| name == "conf" || name.starts_with("snap.")) {
            std::fs::remove_file(file.path()).doing("remove", &file.path())?;
        }
    }
    Ok(())
}

/// What a pack has for a key, as the record's first bytes and its length.
fn head(stored: &[u8]) -> (&[u8], usize) {
    match stored {
        [STUB, a, b, c, d, start @ ..] => (start, u32::from_le_bytes([*a, *b, *c, *d]) as usize),
        whole => (whole, whole.len()),
    }
}

fn chunk_count(length: usize) -> usize {
    if length > CHUNK_BYTES { length.div_ceil(CHUNK_BYTES) } else { 0 }
}

fn chunk_keys(key: &StoredKey, indexes: std::ops::Range<usize>) -> impl Iterator<Item = [u8; 21]> {
    let mut prefix = [CHUNK; 21];
    if !indexes.is_empty() {
        prefix[1..17].copy_from_slice(&blake3::hash(key.as_bytes()).as_bytes()[..16]);
    }
    indexes.map(move |index| {
        prefix[17..].copy_from_slice(&(index as u32).to_be_bytes());
        prefix
    })
}

impl Sled {
    fn new(db: sled::Db) -> Result<Self> {
        let store = Self {
            split: db.open_tree(SPLIT)?,
            db,
            edit: Mutex::new(None),
            changes: AtomicU64::new(0),
            garbage: Garbage::default(),
        };
        match store.finish_split() {
            // Whoever reads that pack meets the damage too, and the other packs are still of use.
            Ok(()) | Err(Error::Corrupt(_)) => Ok(store),
            Err(error) => Err(error),
        }
    }

    /// Notes where `finish_split` must look, if these packs are more than one.
    fn begin_split(&self, packs: &[(Vec<u8>, Vec<u8>)]) -> Result<()> {
        let [_, .., (bound, _)] = packs else { return Ok(()) };
        Ok(self.split.insert(SPLIT, bound.as_slice()).map(drop)?)
    }

    /// A split writes its packs from the lowest up, and the old pack's replacement last. If a crash came
    /// between, the old pack still has keys that a new one has taken over.
    fn finish_split(&self) -> Result<()> {
        let Some(bound) = self.split.get(SPLIT)? else { return Ok(()) };
        let (old, mut kept) = (self.db.get(&bound)?.unwrap_or_default(), Vec::new());
        for (key, record, _) in records(&old) {
            if self.db.range(key..&*bound).next().transpose()?.is_none() {
                put_blob(&mut kept, key);
                put_blob(&mut kept, record);
            }
        }
        if kept.len() < old.len() { self.write_pack(&bound, &kept) } else { Ok(()) }
    }

    fn report_access(&self, key: &[u8], value_bytes: usize) -> Result<()> {
        (0..value_bytes / BYTES_PER_ACCESS).try_for_each(|_| self.db.contains_key(key).map(drop).map_err(Error::from))
    }

    /// The packs that may hold `key` or any higher one, with their bounds.
    fn packs_from(&self, key: &StoredKey) -> impl Iterator<Item = Result<(sled::IVec, sled::IVec)>> {
        self.db.range(key.as_bytes()..=LAST_PACK).map(|pair| {
            let (bound, pack) = pair?;
            self.report_access(&bound, pack.len()).map(|()| (bound, pack))
        })
    }

    fn lock_edit(&self) -> MutexGuard<'_, Option<Edit>> {
        self.edit.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// After an error the edit stays, so that a sync can't succeed without it.
    fn write_edit(&self, edit: &mut Option<Edit>) -> Result<()> {
        let packs = edit.as_ref().filter(|edit| edit.changes > 0).map(Edit::finish).unwrap_or_default();
        self.begin_split(&packs)?;
        packs.iter().try_for_each(|(bound, pack)| self.write_pack(bound, pack))?;
        *edit = None;
        Ok(())
    }

    /// As `packs_from`, for a walk, which evicts as many pages as a long run of reads does.
    fn walk_from(&self, key: &StoredKey) -> impl Iterator<Item = Result<(sled::IVec, sled::IVec)>> {
        self.packs_from(key).inspect(|_| self.garbage.note_step())
    }

    fn write_pack(&self, bound: &[u8], pack: &[u8]) -> Result<()> {
        self.garbage.note_step();
        Ok(if pack.is_empty() { self.db.remove(bound) } else { self.db.insert(bound, pack) }.map(drop)?)
    }

    /// Runs a read beside others. One that a change has overlapped may have seen half of it, and is done again alone.
    fn read_whole<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        let settle = || {
            let mut edit = self.lock_edit();
            self.write_edit(&mut edit).map(|()| (edit, self.changes.load(Ordering::Relaxed)))
        };
        let changes_before = settle()?.1;
        let result = self.garbage.beside_others(&read);
        let (_alone, changes) = settle()?;
        if changes == changes_before { result } else { read() }
    }

    fn read_record(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        let Some(stored) = self.find(key)? else { return Ok(None) };
        let (start, length) = head(&stored);
        if start.len() == length {
            return Ok(Some(stored));
        }
        let record = self.read_chunks(key, length)?;
        if record.len() == length {
            return Ok(Some(record));
        }
        // A crash cut short the reclaiming of an expired record; no other can be incomplete.
        match Record::decode(start) {
            Some(record) if record.expires_ms != 0 => Ok(None),
            _ => Err(Error::broken_record(key)),
        }
    }

    /// What its pack has for a key.
    fn find(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        let Some((_, pack)) = self.packs_from(key).next().transpose()? else { return Ok(None) };
        Ok(records(&pack).find(|(found, ..)| *found == key.as_bytes()).map(|(_, stored, _)| stored.to_vec()))
    }

    /// As much of a long record as its chunks hold.
    fn read_chunks(&self, key: &StoredKey, length: usize) -> Result<Vec<u8>> {
        let mut record = Vec::with_capacity(length);
        for chunk_key in chunk_keys(key, 0..chunk_count(length)) {
            record.extend_from_slice(&self.db.get(chunk_key)?.unwrap_or_default());
            self.report_access(&chunk_key, CHUNK_BYTES)?;
        }
        Ok(record)
    }

    fn write_chunk(&self, key: &[u8], chunk: Option<&[u8]>) -> Result<()> {
        self.garbage.note_step();
        match chunk {
            Some(chunk) => self.db.insert(key, chunk)?,
            None => self.db.remove(key)?,
        };
        self.report_access(key, CHUNK_BYTES)
    }
}

impl Store for Sled {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        self.read_whole(|| self.read_record(key))
    }

    fn contains(&self, key: &StoredKey) -> Result<bool> {
        self.read_whole(|| Ok(self.find(key)?.is_some()))
    }

    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>> {
        let mut open = self.lock_edit();
        self.changes.fetch_add(1, Ordering::Relaxed);
        let edit = match &mut *open {
            Some(edit) if edit.takes(key.as_bytes()) => edit,
            other => {
                self.write_edit(other)?;
                let found = self.packs_from(key).next().transpose()?;
                let (bound, pack) =
                    found.map_or((LAST_PACK.to_vec(), Vec::new()), |(bound, pack)| (bound.to_vec(), pack.to_vec()));
                other.insert(Edit::new(bound, pack))
            }
        };
        let old_length = edit.seek(key.as_bytes()).map(|old| head(old).1);
        let chunks = chunk_count(record.map_or(0, <[u8]>::len));
        for surplus in chunk_keys(key, chunks..chunk_count(old_length.unwrap_or(0))) {
            self.write_chunk(&surplus, None)?;
        }
        let Some(record) = record.filter(|_| chunks > 0) else {
            edit.put(record);
            return Ok(old_length);
        };
        edit.put(Some(&[&[STUB][..], &(record.len() as u32).to_le_bytes(), &record[..STUB_START_BYTES]].concat()));
        self.write_edit(&mut open)?;
        for (chunk_key, chunk) in chunk_keys(key, 0..chunks).zip(record.chunks(CHUNK_BYTES)) {
            self.write_chunk(&chunk_key, Some(chunk))?;
        }
        Ok(old_length)
    }

    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()> {
        self.write_edit(&mut self.lock_edit())?;
        for pair in self.walk_from(from) {
            for (key, stored, _) in records(&pair?.1).skip_while(|(key, ..)| *key < from.as_bytes()) {
                let (start, length) = head(stored);
                if visit(Head::new(key, start, length)?).is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn dump(&self, from: &StoredKey, seek: &StoredKey, visit: Visit<'_>) -> Result<()> {
        self.write_edit(&mut self.lock_edit())?;
        for pair in self.walk_from(seek) {
            for (key, stored, _) in records(&pair?.1).skip_while(|(key, ..)| *key < from.as_bytes()) {
                let (start, length) = head(stored);
                let head = Head::new(key, start, length)?;
                let chunks = (start.len() < length).then(|| self.read_chunks(&head.key, length).unwrap_or_default());
                if visit(head, Some(chunks.as_deref().unwrap_or(start)).filter(|record| record.len() == length))
                    .is_break()
                {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn stamp(&self) -> Result<Sequence> {
        Ok(decode_stamp(self.split.get(STAMP)?.as_deref()))
    }

    fn set_stamp(&self, sequence: Sequence) -> Result<()> {
        self.write_edit(&mut self.lock_edit())?;
        Ok(self.split.insert(STAMP, &sequence.0.to_le_bytes()).map(drop)?)
    }

    /// The `sync` module is what makes this durable.
    fn sync(&self) -> Result<()> {
        self.write_edit(&mut self.lock_edit())?;
        Ok(self.db.flush().map(drop)?)
    }
}
