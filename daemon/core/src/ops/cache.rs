//! What may be done to the caches without the log, since it changes no key's value: keeping and evicting copies,
//! recompressing, and sharing out the memory.

use std::sync::Arc;

use nmdb_backend::cache::{Item, Policy, Residence};
use nmdb_backend::compression::{Classes, Codecs, Undecodable};
use nmdb_backend::{KeyspaceId, Record};
use nmdb_disk::Counted;

use super::Core;
use crate::bucket::Bucket;
use crate::key::Key;
use crate::recent::RecentKeys;

/// A key that nmdb's cache-only flag shadows counts twice, and an expired one until it is reclaimed.
#[derive(Clone, Copy, Debug)]
pub struct KeyCount {
    pub keys: u64,
    pub is_exact: bool,
}

impl Core {
    /// Keeps a copy of what the store, or the bucket's source, has now. It can always be evicted, and is not sent to
    /// mirrors.
    pub fn cache_copy(&mut self, bucket: usize, key: Key<'_>, record: Record<'_>) {
        let item = Item { keyspace: key.keyspace, key: key.bytes, record, residence: Residence::Stored };
        self.buckets[bucket].cache.insert(key.hash, &item);
    }

    pub fn evict(&mut self, key: Key<'_>) {
        if let Some(bucket) = self.bucket_of(key.keyspace) {
            self.buckets[bucket].cache.remove(key.hash, key.keyspace, key.bytes, true);
        }
    }

    /// Makes the key's item, if it has one, count as unused for that long.
    pub fn set_idle(&mut self, bucket: usize, key: Key<'_>, idle_s: u32) {
        let cache = &mut self.buckets[bucket].cache;
        if let Some(cell) = cache.peek(key.hash, key.keyspace, key.bytes) {
            cache.set_idle(cell, idle_s);
        }
    }

    /// The cache-only keys that were evicted since the last call, if that had `goes_on`.
    pub fn take_evicted(&mut self, bucket: usize, goes_on: bool) -> Vec<(KeyspaceId, Vec<u8>)> {
        self.buckets[bucket].cache.take_evicted(goes_on)
    }

    pub fn evict_all(&mut self, bucket: usize) {
        self.buckets[bucket].cache.clear();
    }

    /// Says that every stored key has had its copy cached since the keyspace's tally had these `losses`.
    pub fn mark_complete(&mut self, bucket: usize, keyspace: KeyspaceId, losses: u64) {
        self.buckets[bucket].cache.mark_complete(keyspace, losses);
    }

    /// Says that the keyspace stores a key whose copy is not cached.
    pub fn mark_incomplete(&mut self, bucket: usize, keyspace: KeyspaceId) {
        self.buckets[bucket].cache.mark_incomplete(keyspace);
    }

    /// The keys of a keyspace. Unless the cache holds them all, it is exact only with an exact count of the store.
    pub fn count_keys(&self, bucket: usize, keyspace: KeyspaceId, counted: Option<&Counted>) -> KeyCount {
        let (tally, is_cached) = (self.buckets[bucket].tally(keyspace), !self.buckets[bucket].may_store_more(keyspace));
        let (stored, is_exact) = match counted.map(|it| (it.keys.get(&keyspace).copied().unwrap_or(0), it.is_exact)) {
            _ if is_cached => (tally.stored, true),
            Some((stored, true)) => (stored, true),
            estimate => (estimate.map_or(0, |(stored, _)| stored).max(tally.stored), false),
        };
        KeyCount { keys: stored + tally.cache_only, is_exact }
    }

    /// One slice of each cache's background work. Returns whether more is waiting.
    pub fn maintain_caches(&mut self) -> bool {
        self.buckets.iter_mut().fold(false, |is_more, bucket| bucket.cache.maintain() | is_more)
    }

    pub fn cache_bytes(&self) -> usize {
        self.buckets.iter().map(|bucket| bucket.cache.bytes()).sum()
    }

    /// What the core and the database thread hold, beside the caches and the store's own.
    pub fn other_bytes(&self) -> usize {
        let disk = self.disk().map_or(0, |disk| {
            let figures = &disk.progress().figures;
            disk.queued_bytes() + figures.pending_bytes + figures.buffered_bytes
        });
        disk + self.loaded_lately.as_ref().map_or(0, RecentKeys::bytes)
            + self.copy_bytes()
            + self.load_bytes()
            + self.log.buffer.capacity()
            + self.coding.codecs.memory_bytes()
    }

    /// Gives each cache its share of `bytes`.
    pub fn limit_caches(&mut self, bytes: usize) {
        for bucket in &mut self.buckets {
            let share = (bytes as f64 * bucket.settings.share) as usize;
            bucket.cache.set_bytes_max(share.min(bucket.cache_limit.unwrap_or(share)));
        }
    }

    /// Holds a cache below its share. One that is lifted counts from the next `limit_caches`.
    pub fn set_cache_limit(&mut self, bucket: usize, bytes: Option<usize>) {
        let bucket = &mut self.buckets[bucket];
        bucket.cache_limit = bytes;
        bucket.cache.set_bytes_max(bucket.cache.settings().bytes_max.min(bytes.unwrap_or(usize::MAX)));
    }

    pub fn set_eviction(&mut self, bucket: usize, policy: Policy) {
        self.buckets[bucket].settings.eviction = policy;
        self.buckets[bucket].cache.set_policy(policy);
    }

    pub fn set_row_prefixes(&mut self, bucket: usize, prefixes: Vec<Box<[u8]>>) {
        self.buckets[bucket].row_prefixes = prefixes;
    }

    pub fn classes(&self) -> &Classes {
        &self.coding.classes
    }

    /// Rises whenever the classes or the dictionaries change.
    pub fn classes_revision(&self) -> u64 {
        self.coding.revision
    }

    pub fn dictionary(&self, number: u32) -> Option<Arc<[u8]>> {
        self.coding.codecs.dictionary(number)
    }

    /// Call it when no cached item uses a dictionary that has left the catalog.
    pub fn forget_retired_dictionaries(&mut self) {
        self.coding.codecs.forget_retired(&self.catalog);
    }

    pub fn decompress<'a>(&'a mut self, record: Record<'a>) -> Result<Record<'a>, Undecodable> {
        self.coding.codecs.plain(record)
    }

    /// Brings a cached item to the dictionary of its class. Returns the bytes that it had to look at.
    pub fn recode_cached(&mut self, bucket: usize, key: Key<'_>) -> usize {
        let (bucket, coding) = (&mut self.buckets[bucket], &mut self.coding);
        let Some(Item { record, residence, .. }) = bucket.cached(key) else { return 0 };
        let (bytes, codec) = (record.value.len(), coding.codec_for(bucket.name(), key.bytes, &record));
        match coding.codecs.recode(record, codec, &mut coding.buffer) {
            Ok(record) => {
                bucket.cache.rewrite(key.hash, &Item { keyspace: key.keyspace, key: key.bytes, record, residence })
            }
            Err(_) => bucket.cache.remove(key.hash, key.keyspace, key.bytes, true),
        }
        bytes
    }

    pub(crate) fn codecs(&mut self) -> &mut Codecs {
        &mut self.coding.codecs
    }

    pub(crate) fn bucket_and_codecs(&mut self, bucket: usize) -> (&Bucket, &mut Codecs) {
        (&self.buckets[bucket], &mut self.coding.codecs)
    }
}
