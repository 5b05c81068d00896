//! Loading one record: the pending entries are looked at in the log's order, and the store then on any thread.
//!
//! Such a read may see writes that came later. Whoever asked has heard of those first: a write voids the load, and a
//! page ignores the patches that it has already.

use std::sync::{Arc, PoisonError, RwLock};

use super::Database;
use super::pending::{Write, outcome};
use crate::error::{Error, Result};
use crate::patch::apply_encoded;
use crate::store::Store;
use crate::{KeyspaceId, StoredKey};

pub enum Lookup {
    /// The pending entries have the encoded record, or its deletion.
    Pending(Option<Vec<u8>>),
    Stored(StoreRead),
}

pub struct StoreRead {
    key: StoredKey,
    /// Pending ones, oldest first.
    patches: Vec<Vec<u8>>,
}

/// Whichever store is in use. Replacing it waits for the reads that are under way.
#[derive(Clone, Default)]
pub struct StoreReader(Arc<RwLock<Option<Arc<dyn Store>>>>);

impl StoreReader {
    /// The encoded record, expired or not.
    pub fn read(&self, StoreRead { key, patches }: StoreRead) -> Result<Option<Vec<u8>>> {
        let store = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let stored = store.as_ref().ok_or_else(Error::store_not_open)?.get(&key)?;
        Ok(if patches.is_empty() {
            stored
        } else {
            Some(apply_encoded(stored.as_deref(), patches.iter().map(Vec::as_slice)))
        })
    }
}

impl Database {
    pub fn look_up(&self, keyspace: KeyspaceId, key: &[u8]) -> Lookup {
        let writes = || {
            let newest = self.layers().filter_map(|layer| Some((layer, layer.get(keyspace, key)?)));
            newest.flat_map(|(layer, write)| layer.history(write.offset))
        };
        let patches = writes().map(|write: Write<'_>| write.record.filter(|_| write.is_patch()).map(<[u8]>::to_vec));
        match patches.collect::<Option<Vec<_>>>() {
            Some(mut patches) => {
                patches.reverse();
                Lookup::Stored(StoreRead { key: StoredKey::new(keyspace, key), patches })
            }
            None => Lookup::Pending(outcome(writes(), || Ok(None)).ok().flatten()),
        }
    }

    /// The encoded record, expired or not.
    pub fn load(&self, keyspace: KeyspaceId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.look_up(keyspace, key) {
            Lookup::Pending(record) => Ok(record),
            Lookup::Stored(read) => self.reader.read(read),
        }
    }

    pub fn readers_max(&self) -> usize {
        self.settings.kind.readers_max
    }

    pub fn store_reader(&self) -> StoreReader {
        self.reader.clone()
    }

    pub(super) fn replace_store(&mut self, store: Option<Arc<dyn Store>>) {
        self.reader.0.write().unwrap_or_else(PoisonError::into_inner).clone_from(&store);
        self.store = store;
    }
}
