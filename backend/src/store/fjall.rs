//! The fjall store, a log-structured merge tree. Its memory does not grow with the number of keys, as sled's does.

use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{Head, Store, StoreKind};
use crate::StoredKey;
use crate::error::{Error, Result};

pub const KIND: StoreKind = StoreKind {
    name: "fjall",
    key_bytes_max: STORED_KEY_BYTES_MAX - StoredKey::PREFIX_BYTES,
    snapshots_on_open: false,
    open,
};

const STORED_KEY_BYTES_MAX: usize = u16::MAX as usize;
/// The least that fjall takes for its own journal.
const JOURNAL_BYTES_MAX: u64 = 64 << 20;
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
        Self::Store(error.to_string())
    }
}

fn open(path: &Path, memory_bytes: usize) -> Result<Arc<dyn Store>> {
    let memory_bytes = memory_bytes as u64;
    let memtable_bytes = (memory_bytes / 4).clamp(1 << 20, 64 << 20);
    let builder = Database::builder(path).manual_journal_persist(true).max_journaling_size(JOURNAL_BYTES_MAX);
    let database = builder.cache_size(memory_bytes / 2).worker_threads(2).open()?;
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
    let unflushed_bytes_max = 2 * memtable_bytes;
    Ok(Arc::new(Fjall { records, database, unflushed_bytes_max, congested_since: Mutex::new(None) }))
}

/// `None` for a key that is too long to have been stored.
fn storable(key: &StoredKey) -> Option<&[u8]> {
    Some(key.as_bytes()).filter(|bytes| bytes.len() <= STORED_KEY_BYTES_MAX)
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
        let start =
            storable(from).map_or_else(|| Bound::Excluded(&from.as_bytes()[..STORED_KEY_BYTES_MAX]), Bound::Included);
        for pair in self.records.range::<&[u8], _>((start, Bound::Unbounded)) {
            let (key, record) = pair.into_inner()?;
            if visit(Head::new(&key, &record, record.len())?).is_break() {
                break;
            }
        }
        Ok(())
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
