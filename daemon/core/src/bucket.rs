//! A bucket: one tenant's cache and keyspaces.

use anyhow::{Context, Result};
use nmdb_backend::cache::{self, Cache, Item, Policy, Residence, Tally};
use nmdb_backend::stamp::STAMPS_NUMBER;
use nmdb_backend::{KeyHasher, KeyspaceId, Watermarks};
use nmdb_base::CommandCounts;
use nmdb_transport::{Level, Scope};

use crate::key::Key;
use crate::marks::Marks;

/// `SELECT` takes the numbers below this.
pub const DATABASES: usize = 16;
/// The numbers of a bucket's keyspaces: those, and then the hidden ones of pages, owners and stamps.
pub const KEYSPACES: usize = STAMPS_NUMBER as usize + 1;
/// Copies from a source lie in keyspaces from here up, which the catalog never reaches.
const FIRST_SOURCE_KEYSPACE: u32 = 1 << 27;

#[derive(Clone, Debug)]
pub struct BucketSettings {
    pub name: String,
    pub durability: Level,
    /// Its fraction of the memory that is left for caches.
    pub share: f64,
    pub eviction: Policy,
    /// A service deletes stored keys when the disk is at its limit.
    pub evicts_stored: bool,
    pub idle_s: Option<u32>,
    /// Its records come from somewhere else than the store. The cache holds copies of them, which are never logged.
    pub has_source: bool,
}

/// Whether a bucket's share of the disk can take another record. The strictest comes last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BucketRoom {
    Now,
    Later,
    /// Waiting will not help, for this reason.
    Never(Box<str>),
}

pub struct Bucket {
    pub(crate) settings: BucketSettings,
    pub(crate) cache: Cache,
    /// By number. One that was never written to has none.
    pub(crate) keyspaces: [Option<KeyspaceId>; KEYSPACES],
    pub(crate) has_store: bool,
    /// Other sites have it too, so its stored writes are stamped.
    pub(crate) is_shared: bool,
    /// What the latest flush needs, since a miss may be due to it.
    pub(crate) flush_need: Watermarks,
    /// What a client has lowered its cache to.
    pub(crate) cache_limit: Option<usize>,
    pub(crate) room: BucketRoom,
    pub(crate) marks: Marks,
    /// Under `SELECT` number 0, keys with these prefixes stand for the rows of other buckets' tables.
    pub(crate) row_prefixes: Vec<Box<[u8]>>,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) commands: CommandCounts,
}

/// What all buckets of a server have in common.
pub struct Shared<'a> {
    pub hasher: &'a KeyHasher,
    pub cache_bytes: usize,
    pub items_max: usize,
    pub typical_version: u64,
    pub has_store: bool,
}

impl Bucket {
    pub(crate) fn new(index: usize, settings: BucketSettings, shared: &Shared<'_>) -> Result<Self> {
        let limits = cache::Settings {
            bytes_max: (shared.cache_bytes as f64 * settings.share) as usize,
            items_max: shared.items_max,
            policy: settings.eviction,
            idle_s: settings.idle_s,
        };
        let cache = Cache::new(limits, shared.hasher.clone(), shared.typical_version);
        let (mut cache, mut keyspaces) = (cache.context("cannot map memory for the cache")?, [None; KEYSPACES]);
        if settings.has_source {
            cache.open_keyspace(*keyspaces[0].insert(KeyspaceId(FIRST_SOURCE_KEYSPACE + index as u32)), true);
        }
        let (has_store, flush_need) = (shared.has_store, Watermarks::default());
        Ok(Self {
            settings,
            cache,
            keyspaces,
            has_store,
            is_shared: false,
            flush_need,
            cache_limit: None,
            room: BucketRoom::Now,
            marks: Marks::default(),
            row_prefixes: Vec::new(),
            hits: 0,
            misses: 0,
            commands: CommandCounts::default(),
        })
    }

    #[inline]
    pub fn name(&self) -> &str {
        &self.settings.name
    }

    #[inline]
    pub fn settings(&self) -> &BucketSettings {
        &self.settings
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// Whether a stored key is out of reach. Then it is not listed, since a command on it would go to a row.
    pub fn hides(&self, database: u8, key: &[u8]) -> bool {
        database == 0 && self.row_prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    #[inline]
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    #[inline]
    pub fn keyspace(&self, number: u8) -> Option<KeyspaceId> {
        self.keyspaces[usize::from(number)]
    }

    /// Those that clients see.
    pub fn keyspaces(&self) -> impl DoubleEndedIterator<Item = KeyspaceId> {
        self.keyspaces[..DATABASES].iter().flatten().copied()
    }

    /// The hidden ones too.
    pub fn all_keyspaces(&self) -> impl DoubleEndedIterator<Item = KeyspaceId> {
        self.keyspaces.iter().flatten().copied()
    }

    /// The `SELECT` number that has this keyspace.
    pub fn number_of(&self, keyspace: KeyspaceId) -> Option<u8> {
        self.keyspaces[..DATABASES].iter().position(|&id| id == Some(keyspace)).map(|number| number as u8)
    }

    pub fn cache_limit(&self) -> Option<usize> {
        self.cache_limit
    }

    pub fn hits(&self) -> u64 {
        self.hits
    }

    pub fn misses(&self) -> u64 {
        self.misses
    }

    pub fn commands(&self) -> CommandCounts {
        self.commands
    }

    #[inline]
    pub fn flush_need(&self) -> Watermarks {
        self.flush_need
    }

    /// How far a write must get.
    #[inline]
    pub fn level(&self, scope: Scope) -> Level {
        match scope {
            _ if !self.has_store => Level::Cache,
            Scope::Bucket => self.settings.durability,
            Scope::CacheOnly => Level::Cache,
            Scope::Async => Level::Async,
            Scope::Sync => Level::Sync,
        }
    }

    /// The key's item, expired or not. It counts as no use.
    #[inline]
    pub fn cached(&self, key: Key<'_>) -> Option<Item<'_>> {
        self.cache.peek(key.hash, key.keyspace, key.bytes).map(|cell| self.cache.item(cell))
    }

    /// How long the key's item has not been used.
    pub fn idle_s(&self, key: Key<'_>) -> Option<u32> {
        self.cache.peek(key.hash, key.keyspace, key.bytes).map(|cell| self.cache.usage(cell).1)
    }

    pub fn tally(&self, keyspace: KeyspaceId) -> Tally {
        self.cache.tally(keyspace).copied().unwrap_or_default()
    }

    /// Whether the store may have a key of the keyspace whose copy is not in the cache.
    #[inline]
    pub fn may_store_more(&self, keyspace: KeyspaceId) -> bool {
        self.has_store && !self.settings.has_source && self.cache.tally(keyspace).is_some_and(|tally| !tally.complete)
    }

    /// Whether a write to the cache must also delete a stored record. Except under nmdb's cache-only flag, a key
    /// has one value.
    #[inline(always)]
    pub fn displaces_stored(&self, scope: Scope, key: Key<'_>) -> bool {
        let has_copy = || self.cached(key).is_some_and(|item| item.residence == Residence::Stored);
        let may_store = |tally: &Tally| !tally.complete || tally.stored > 0 && has_copy();
        self.has_store && scope != Scope::CacheOnly && self.cache.tally(key.keyspace).is_some_and(may_store)
    }

    /// Gives a number a keyspace, or none, in place of any that it had. If that is another number's, the two swap.
    pub(crate) fn assign(&mut self, number: u8, keyspace: Option<KeyspaceId>, is_empty: bool) {
        if let Some(other) = keyspace.and_then(|id| self.number_of(id)).filter(|_| usize::from(number) < DATABASES) {
            return self.keyspaces.swap(number.into(), other.into());
        }
        // The log may name one for data from before the bucket had a source.
        let Some(slot) = self.keyspaces.get_mut(usize::from(number)).filter(|_| !self.settings.has_source) else {
            return;
        };
        if let Some(flushed) = std::mem::replace(slot, keyspace) {
            self.cache.close_keyspace(flushed);
        }
        keyspace.into_iter().for_each(|keyspace| self.cache.open_keyspace(keyspace, is_empty));
    }
}
