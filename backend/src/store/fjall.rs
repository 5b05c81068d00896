//! The fjall store, a log-structured merge tree. Its memory does not grow with the number of keys, as sled's does.

use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::Arc;

use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{Engine, Head, Store};
use crate::StoredKey;
use crate::error::{Error, Result};

pub const ENGINE: Engine =
    Engine { name: "fjall", key_bytes_max: STORED_KEY_BYTES_MAX - StoredKey::PREFIX_BYTES, open };

const STORED_KEY_BYTES_MAX: usize = u16::MAX as usize;
/// The least that fjall takes for its own journal.
const JOURNAL_BYTES_MAX: u64 = 64 << 20;

struct Fjall {
    database: Database,
    records: Keyspace,
}

impl From<fjall::Error> for Error {
    fn from(error: fjall::Error) -> Self {
        Self::Store(error.to_string())
    }
}

fn open(path: &Path, memory_bytes: usize) -> Result<Arc<dyn Store>> {
    let memory_bytes = memory_bytes as u64;
    let builder = Database::builder(path).manual_journal_persist(true).max_journaling_size(JOURNAL_BYTES_MAX);
    let database = builder.cache_size(memory_bytes / 2).worker_threads(2).open()?;
    // Indexes and filters are split into blocks that the cache holds, so that they count against it.
    let options = || {
        KeyspaceCreateOptions::default()
            .manual_journal_persist(true)
            .max_memtable_size((memory_bytes / 4).clamp(1 << 20, 64 << 20))
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .filter_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .filter_block_pinning_policy(PinningPolicy::all(false))
    };
    Ok(Arc::new(Fjall { records: database.keyspace("records", options)?, database }))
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

    fn sync(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncAll)?)
    }
}
