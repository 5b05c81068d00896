//! Finding a key's record: among the running command's writes, in the cache, or loaded from the store.

use nmdb_backend::cache::{Cell, Item, Residence};
use nmdb_backend::{Change, KeyHash, KeyspaceId, Record};
use nmdb_base::CommandCounts;
use nmdb_disk::{Disk, Fetched, Job};
use nmdb_transport::{RefusalKind, Scope};

use super::Core;
use crate::group::{change_at, written};
use crate::halt::Halt;
use crate::key::Key;
use crate::loads::Loads;
use crate::waker::Ticket;

/// Where a key's record is, for a borrow that is taken once nothing can halt any more. It holds until the next write
/// or load.
#[derive(Clone, Copy)]
pub enum Location {
    Nowhere,
    /// Among the running command's writes.
    Staged(usize),
    Cache(Cell),
    /// Held for the command, outside the cache.
    Loaded(KeyHash, KeyspaceId),
}

/// How a command's reads were answered.
#[derive(Clone, Copy, Default)]
pub struct Reads {
    pub cached: u64,
    pub loaded: u64,
    pub absent: u64,
}

impl Core {
    /// Every use of a key starts here: it queues behind a command that is parked on the same key.
    #[inline(always)]
    pub fn enter_key<'k>(
        &mut self,
        ticket: &mut Option<Ticket>,
        keyspace: KeyspaceId,
        bytes: &'k [u8],
    ) -> Result<Key<'k>, Halt> {
        let key = self.key(keyspace, bytes);
        if self.parking.loads.find(key).is_some_and(|load| !load.waiters.is_empty()) {
            self.parking.need(ticket, key)?;
            return Err(Halt::Park);
        }
        Ok(key)
    }

    #[inline(always)]
    pub fn find_staged(&mut self, key: Key<'_>) -> Option<Location> {
        self.group.find(&self.log.buffer, key).map(Location::Staged)
    }

    /// Finds an item that has not expired.
    #[inline(always)]
    pub fn find_cached(&mut self, bucket: usize, key: Key<'_>, is_use: bool) -> Option<Cell> {
        let cache = &mut self.buckets[bucket].cache;
        if is_use {
            return cache.touch(key.hash, key.keyspace, key.bytes);
        }
        cache
            .peek(key.hash, key.keyspace, key.bytes)
            .filter(|&cell| !cache.item(cell).record.is_expired(self.now.unix_ms))
    }

    /// Finds what the store has of a key whose copy is not cached, and parks the command until that is loaded.
    pub fn find_stored(&mut self, ticket: &mut Option<Ticket>, bucket: usize, key: Key<'_>) -> Result<Location, Halt> {
        if !self.buckets[bucket].may_store_more(key.keyspace) {
            return Ok(Location::Nowhere);
        }
        if !self.parking.need(ticket, key)? {
            return Err(Halt::Park);
        }
        match self.parking.loads.find(key).and_then(|load| load.result.as_ref()) {
            Some(Err(cause)) => Err(Halt::refuse(RefusalKind::Store, cause.clone())),
            Some(Ok(Some(bytes))) if Record::decode(bytes).is_none() => {
                Err(Halt::refuse(RefusalKind::Store, "the key's stored record is damaged; write or delete the key"))
            }
            _ => Ok(Location::Loaded(key.hash, key.keyspace)),
        }
    }

    /// Finds the stored record that a cache-only one at `location` hides.
    pub fn find_behind(
        &mut self,
        ticket: &mut Option<Ticket>,
        bucket: usize,
        key: Key<'_>,
        location: Location,
    ) -> Result<Location, Halt> {
        match location {
            Location::Staged(offset) => {
                Ok(self.group.stored_before(&self.log.buffer, offset, key).map_or(Location::Nowhere, Location::Staged))
            }
            _ => self.find_stored(ticket, bucket, key),
        }
    }

    /// Whether the key surely has no record, as far as that is known without a load.
    pub fn is_known_absent(&self, bucket: usize, key: Key<'_>) -> bool {
        let (bucket, load) = (&self.buckets[bucket], self.parking.loads.find(key));
        let is_unstored = matches!(load.and_then(|load| load.result.as_ref()), Some(Ok(None)));
        bucket.cached(key).is_none() && (is_unstored || !bucket.may_store_more(key.keyspace))
    }

    /// Puts a record that was loaded in the cache.
    pub fn cache_loaded(&mut self, bucket: usize, key: Key<'_>) {
        self.loaded_lately.iter_mut().for_each(|keys| keys.add(key.hash));
        if let Some(record) = loaded(&self.parking.loads, key).filter(|record| !record.is_expired(self.now.unix_ms)) {
            let item = Item { keyspace: key.keyspace, key: key.bytes, record, residence: Residence::Stored };
            self.buckets[bucket].cache.insert(key.hash, &item);
        }
    }

    pub fn is_cache_only(&self, bucket: usize, location: Location) -> bool {
        match location {
            Location::Staged(offset) => matches!(change_at(&self.log.buffer, offset), Change::Cached { .. }),
            Location::Cache(cell) => self.buckets[bucket].cache.item(cell).residence == Residence::CacheOnly,
            Location::Nowhere | Location::Loaded(..) => false,
        }
    }

    /// The record at `location` as its client wrote it, unless it has expired.
    #[inline(always)]
    pub fn record_at(&mut self, bucket: usize, location: Location, bytes: &[u8]) -> Result<Option<Record<'_>>, Halt> {
        let is_live = |record: &Record<'_>| !record.is_expired(self.now.unix_ms);
        let record = match location {
            Location::Cache(cell) => Some(self.buckets[bucket].cache.item(cell).record),
            Location::Nowhere => None,
            Location::Staged(offset) => written(&self.log.buffer, offset).2.filter(is_live),
            Location::Loaded(hash, keyspace) => {
                loaded(&self.parking.loads, Key { keyspace, bytes, hash }).filter(is_live)
            }
        };
        let Some(record) = record else { return Ok(None) };
        match self.coding.codecs.plain(record) {
            Ok(record) => Ok(Some(record)),
            Err(error) => Err(Halt::refuse(RefusalKind::Store, error.to_string())),
        }
    }

    /// Starts a load for the command, and returns whether its result is there.
    pub fn preload(&mut self, ticket: &mut Option<Ticket>, key: Key<'_>) -> Result<bool, Halt> {
        self.parking.need(ticket, key)
    }

    /// Starts a load for a request that follows the parked one, while there is room for that.
    pub fn load_ahead(&mut self, ticket: Ticket, key: Key<'_>) {
        if self.parking.loads.bytes() < self.budget.loads / 2 {
            self.parking.load_ahead(ticket, key);
        }
    }

    /// Records that are held for parked commands.
    pub fn load_bytes(&self) -> usize {
        self.parking.loads.bytes()
    }

    #[inline(always)]
    pub fn count_reads(&mut self, bucket: usize, scope: Scope, Reads { cached, loaded, absent }: Reads) {
        let (bucket, counters) = (&mut self.buckets[bucket], &mut self.counters);
        counters.cache_hits += cached;
        bucket.hits += cached + loaded;
        if loaded + absent > 0 {
            counters.cache_misses += loaded + absent;
            counters.db_hits += loaded;
            counters.db_misses += if scope == Scope::CacheOnly { 0 } else { absent };
            bucket.misses += absent;
        }
    }

    pub fn command_counts(&mut self, bucket: usize) -> &mut CommandCounts {
        &mut self.buckets[bucket].commands
    }

    /// Asks the database thread for more loads.
    pub(super) fn request_loads(&mut self) {
        if self.parking.loads.has_queue()
            && let Some((wanted, room_bytes)) = self.parking.next_batch(&self.budget).filter(|it| !it.0.is_empty())
        {
            self.post(Job::Load { wanted, room_bytes });
        }
    }

    pub(super) fn take_loads(&mut self) {
        for (tag, fetched) in self.log.disk.as_mut().map(Disk::take_loaded).unwrap_or_default() {
            self.counters.loads += u64::from(!matches!(fetched, Fetched::Skipped));
            self.parking.note_fetched(tag, fetched);
        }
    }
}

fn loaded<'a>(loads: &'a Loads, key: Key<'_>) -> Option<Record<'a>> {
    Record::decode(loads.find(key)?.result.as_ref()?.as_ref().ok()?.as_ref()?)
}
