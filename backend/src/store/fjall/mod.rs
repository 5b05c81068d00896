//! The fjall store, a log-structured merge tree. Its memory does not grow with the number of keys, as sled's does.

mod rescue;

use std::fs::File;
use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, LsmError, PersistMode};
use nix::sys::resource::{Resource, getrlimit};

use super::skip::boundary;
use super::{Head, Store, StoreKind, Visit, decode_stamp};
use crate::error::{Doing, Error, Result};
use crate::store::bytes_on_disk;
use crate::{Sequence, StoredKey};

pub const KIND: StoreKind = StoreKind {
    name: "fjall",
    key_bytes_max: STORED_KEY_BYTES_MAX - StoredKey::PREFIX_BYTES,
    snapshots_on_open: false,
    open,
    inspect: rescue::inspect,
    rescue: rescue::rescue,
};

const STORED_KEY_BYTES_MAX: usize = u16::MAX as usize;
const KEYSPACES: &str = "keyspaces";
/// The key of the stamp. It is below every stored key, so no scan meets it.
const STAMP: &[u8] = &[0];
/// Another such key, which holds nothing.
const FILLER: &[u8] = &[0, 0];
const TRIM_BYTES_MIN: u64 = 2 << 20;
/// The least that fjall takes for its own journal.
const JOURNAL_BYTES_MAX: u64 = 64 << 20;
/// About the most that one compaction writes before it removes its inputs: all of the first two levels.
const COMPACTION_BYTES_MAX: u64 = 512 << 20;
/// After this long a write goes ahead all the same, so that a failure of fjall's threads comes to light.
const CONGESTION_TIME_MAX: Duration = Duration::from_secs(1);

struct Fjall {
    database: Database,
    records: Keyspace,
    /// fjall itself lets five memtables pile up, and the newest grow while its threads are busy.
    unflushed_bytes_max: u64,
    congested_since: Mutex<Option<Instant>>,
}

impl From<fjall::Error> for Error {
    fn from(error: fjall::Error) -> Self {
        use fjall::Error::{Io, JournalRecovery, KeyspaceDeleted, Locked, Poisoned, Storage, Unrecoverable};
        let corrupt = |what: &str| Self::Corrupt(what.into());
        match error {
            Io(cause) | Storage(LsmError::Io(cause)) => Self::of_store(&cause),
            Poisoned | KeyspaceDeleted => Self::Store("an earlier write to fjall's files failed".into()),
            Locked => Self::Store("fjall's files are still in use".into()),
            Storage(LsmError::ChecksumMismatch { .. }) => corrupt("a block of fjall's does not match its checksum"),
            JournalRecovery(_) => corrupt("fjall's own journal is garbled"),
            Unrecoverable | Storage(LsmError::Unrecoverable) => corrupt("a file of fjall's is missing or garbled"),
            _ => corrupt("a file of fjall's is garbled"),
        }
    }
}

fn open(path: &Path, memory_bytes: usize) -> Result<Arc<dyn Store>> {
    let memory_bytes = memory_bytes as u64;
    let memtable_bytes = (memory_bytes / 4).clamp(1 << 20, 64 << 20);
    let builder = Database::builder(path).manual_journal_persist(true).max_journaling_size(JOURNAL_BYTES_MAX);
    let database = builder.cache_size(memory_bytes / 2).max_cached_files(Some(files_max())).worker_threads(2).open()?;
    // Indexes and filters are split into blocks that the cache holds, so that they count against it.
    let options = || {
        KeyspaceCreateOptions::default()
            .manual_journal_persist(true)
            .max_memtable_size(memtable_bytes)
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .filter_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .filter_block_pinning_policy(PinningPolicy::all(false))
    };
    let records = database.keyspace("records", options)?;
    // fjall syncs a new keyspace's folder, and not the one that names it.
    let keyspaces = path.join(KEYSPACES);
    File::open(&keyspaces).and_then(|folder| folder.sync_all()).doing("sync", &keyspaces)?;
    let unflushed_bytes_max = 2 * memtable_bytes;
    Ok(Arc::new(Fjall { records, database, unflushed_bytes_max, congested_since: Mutex::new(None) }))
}

/// Tables that are kept open: half of the files that the daemon keeps from its connections.
fn files_max() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft / 32).clamp(16, 900) as usize
}

/// `None` for a key that is too long to have been stored.
fn storable(key: &StoredKey) -> Option<&[u8]> {
    Some(key.as_bytes()).filter(|bytes| bytes.len() <= STORED_KEY_BYTES_MAX)
}

impl Fjall {
    fn read(&self, from: &StoredKey, end: Bound<&[u8]>, visit: Visit<'_>) -> Result<()> {
        let start =
            storable(from).map_or_else(|| Bound::Excluded(&from.as_bytes()[..STORED_KEY_BYTES_MAX]), Bound::Included);
        for pair in self.records.range::<&[u8], _>((start, end.map(|end| &end[..end.len().min(STORED_KEY_BYTES_MAX)])))
        {
            let (key, record) = pair.into_inner()?;
            if visit(Head::new(&key, &record, record.len())?, Some(&record)).is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Store for Fjall {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        let value = storable(key).map(|key| self.records.get(key)).transpose()?;
        Ok(value.flatten().map(|value| value.to_vec()))
    }

    fn contains(&self, key: &StoredKey) -> Result<bool> {
        Ok(storable(key).map_or(Ok(false), |key| self.records.contains_key(key))?)
    }

    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>> {
        let too_long = || Error::Store(format!("fjall can't hold a key of {} bytes; use -b sled", key.key().len()));
        let Some(key) = storable(key) else { return record.map_or(Ok(None), |_| Err(too_long())) };
        let old_length = self.records.size_of(key)?;
        match (record, old_length) {
            (Some(record), _) => self.records.insert(key, record)?,
            (None, Some(_)) => self.records.remove(key)?,
            (None, None) => {}
        }
        Ok(old_length.map(|length| length as usize))
    }

    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()> {
        self.read(from, Bound::Unbounded, &mut |head, _| visit(head))
    }

    fn stamp(&self) -> Result<Sequence> {
        Ok(decode_stamp(self.records.get(STAMP)?.as_deref()))
    }

    fn set_stamp(&self, sequence: Sequence) -> Result<()> {
        Ok(self.records.insert(STAMP, sequence.0.to_le_bytes())?)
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
                if let (true, Ok(Some(record))) = (flow.is_continue() && key >= next.as_bytes(), self.records.get(key))
                {
                    flow = visit(Head::new(key, &record, record.len())?, Some(&record));
                }
            }
            return if flow.is_break() { Ok(()) } else { read };
        }
        read
    }

    fn working_bytes(&self) -> u64 {
        COMPACTION_BYTES_MAX.min(self.records.disk_space() + self.database.write_buffer_size())
    }

    /// fjall removes a compaction's inputs only when it next begins a memtable, and only if the last has something.
    fn trim(&self) -> Result<()> {
        let is_idle = self.database.active_compactions() == 0 && self.records.sealed_memtable_count() == 0;
        if is_idle && bytes_on_disk(self.records.path()) > self.records.disk_space() + TRIM_BYTES_MIN {
            self.records.insert(FILLER, [])?;
            self.records.rotate_memtable()?;
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::Buffer)?)
    }

    fn is_congested(&self) -> bool {
        let mut since = self.congested_since.lock().unwrap_or_else(PoisonError::into_inner);
        if self.database.write_buffer_size() <= self.unflushed_bytes_max {
            *since = None;
        } else if since.is_none() {
            // The store keeps the size of memtable that it was made with, which may be more than the memory now allows.
            // A failure here fails the next write too.
            if self.records.sealed_memtable_count() == 0 {
                let _ = self.records.rotate_memtable();
            }
            *since = Some(Instant::now());
        }
        since.take_if(|since| since.elapsed() >= CONGESTION_TIME_MAX);
        since.is_some()
    }

    fn sync(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncAll)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyspaceId;

    #[test]
    fn a_store_that_was_made_with_more_memory_is_congested_until_it_has_flushed() {
        let folder = tempfile::tempdir().unwrap();
        drop(open(folder.path(), 256 << 20).unwrap());
        let store = open(folder.path(), 4 << 20).unwrap();
        assert!(!store.is_congested());
        store.put(&StoredKey::new(KeyspaceId(0), b"key"), Some(&vec![0; 3 << 20])).unwrap();
        assert!(store.is_congested());
        // A pause in the congestion is not its end, so this waits for two answers in a row.
        let start = Instant::now();
        while store.is_congested() || store.is_congested() {
            assert!(start.elapsed() < Duration::from_secs(60));
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
