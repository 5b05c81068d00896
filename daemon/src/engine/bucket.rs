//! A bucket: one tenant's cache and keyspaces.

use std::rc::Rc;

use anyhow::{Context, Result};
use nmdb_backend::cache::{self, Cache, Residence};
use nmdb_backend::{KeyHash, KeyHasher, KeyspaceId, Watermarks};
use nmdb_transport::{Level, Scope};

use crate::commands::redis::Scripts;
use crate::config::{BucketConfig, Config};
use crate::postgres::Table;
use crate::view::Watches;

/// `SELECT` takes the numbers below this.
pub const DATABASES: usize = 16;

pub struct Bucket {
    pub config: BucketConfig,
    pub cache: Cache,
    /// By `SELECT` number. One that was never written to has none.
    pub keyspaces: [Option<KeyspaceId>; DATABASES],
    /// What the latest flush needs, since a miss may be due to it.
    pub flush_need: Watermarks,
    /// When memcached's delayed `flush_all` is due.
    pub flush_at_ms: Option<u64>,
    pub watches: Watches,
    pub scripts: Rc<Scripts>,
    pub table: Option<Box<Table>>,
    pub hits: u64,
    pub misses: u64,
}

impl Bucket {
    pub fn new(bucket: &BucketConfig, config: &Config, hasher: &KeyHasher, typical_version: u64) -> Result<Self> {
        let settings = cache::Settings {
            bytes_max: (config.budget.caches(0) as f64 * bucket.share) as usize,
            items_max: config.cache_items_max,
            policy: bucket.eviction,
            idle_s: bucket.idle_s,
        };
        Ok(Self {
            config: bucket.clone(),
            cache: Cache::new(settings, hasher.clone(), typical_version).context("cannot map memory for the cache")?,
            keyspaces: [None; DATABASES],
            flush_need: Watermarks::default(),
            flush_at_ms: None,
            watches: Watches::default(),
            scripts: Rc::default(),
            table: None,
            hits: 0,
            misses: 0,
        })
    }

    /// How far a write must get, on a server that has a store or not.
    #[inline]
    pub fn level(&self, scope: Scope, has_store: bool) -> Level {
        match scope {
            _ if !has_store => Level::Cache,
            Scope::Bucket => self.config.durability,
            Scope::CacheOnly => Level::Cache,
            Scope::Async => Level::Async,
            Scope::Sync => Level::Sync,
        }
    }

    /// Whether a server's store may have a record under the key.
    #[inline]
    pub fn may_store(&self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> bool {
        let is_copy = |cell| self.cache.item(cell).residence == Residence::Stored;
        let has_copy = || self.cache.peek(hash, keyspace, key).is_some_and(is_copy);
        self.cache.tally(keyspace).is_some_and(|tally| !tally.complete || tally.stored > 0 && has_copy())
    }

    /// Gives a `SELECT` number a keyspace, in place of any that it had.
    pub fn assign(&mut self, number: u8, keyspace: KeyspaceId, is_empty: bool) {
        let Some(slot) = self.keyspaces.get_mut(usize::from(number)) else { return };
        if let Some(flushed) = slot.replace(keyspace) {
            self.cache.close_keyspace(flushed);
        }
        self.cache.open_keyspace(keyspace, is_empty);
    }
}
