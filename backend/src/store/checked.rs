//! A store that remembers the first damage that any of its readers came across.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

use super::{Head, Store, Visit};
use crate::Amount;
use crate::error::{Error, Result};
use crate::{Catalog, Sequence, StoredKey};

/// What is wrong with a store, once anything is known to be.
#[derive(Clone, Default)]
pub struct Damage(Arc<OnceLock<String>>);

impl Damage {
    pub fn found(&self) -> Option<&str> {
        self.0.get().map(String::as_str)
    }

    /// Keeps and logs the error, if it is the first that shows damage.
    pub fn note(&self, error: &Error) {
        if matches!(error, Error::Corrupt(_)) && self.0.set(error.to_string()).is_ok() {
            log::error!("{error}");
        }
    }

    pub fn watch(&self, store: Arc<dyn Store>) -> Arc<dyn Store> {
        Arc::new(Checked { store, damage: self.clone() })
    }
}

struct Checked {
    store: Arc<dyn Store>,
    damage: Damage,
}

impl Checked {
    fn watch<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.damage.note(error))
    }
}

impl Store for Checked {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        self.watch(self.store.get(key))
    }

    fn contains(&self, key: &StoredKey) -> Result<bool> {
        self.watch(self.store.contains(key))
    }

    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>> {
        self.watch(self.store.put(key, record))
    }

    fn put_blind(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<()> {
        self.watch(self.store.put_blind(key, record))
    }

    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()> {
        self.watch(self.store.scan(from, visit))
    }

    fn dump(&self, from: &StoredKey, seek: &StoredKey, visit: Visit<'_>) -> Result<()> {
        self.watch(self.store.dump(from, seek, visit))
    }

    fn stamp(&self) -> Result<Sequence> {
        self.watch(self.store.stamp())
    }

    fn set_stamp(&self, sequence: Sequence) -> Result<()> {
        self.watch(self.store.set_stamp(sequence))
    }

    fn drop_flushed(&self, catalog: &Catalog) -> bool {
        self.store.drop_flushed(catalog)
    }

    fn buffered_bytes(&self) -> usize {
        self.store.buffered_bytes()
    }

    fn record_bytes_max(&self) -> u64 {
        self.store.record_bytes_max()
    }

    fn working_bytes(&self, disk_bytes: u64) -> u64 {
        self.store.working_bytes(disk_bytes)
    }

    fn trim(&self, live: Amount, free_bytes: u64, is_urgent: bool) -> Result<()> {
        self.watch(self.store.trim(live, free_bytes, is_urgent))
    }

    fn check(&self) -> Result<()> {
        self.store.check()
    }

    fn is_congested(&self) -> bool {
        self.store.is_congested()
    }

    fn sync(&self) -> Result<()> {
        self.watch(self.store.sync())
    }
}
