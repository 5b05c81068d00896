//! Reading a key: the command's own writes, then the cache, then the store.

use nmdb_backend::cache::{Cell, Item, Residence};
use nmdb_backend::{KeyHash, KeyspaceId, Record};
use nmdb_transport::{RefusalKind, Scope};

use super::View;
use super::group::written;
use crate::engine::{Engine, Halt, Loads};

#[derive(Clone, Copy, Debug)]
pub struct Found<'a> {
    pub record: Record<'a>,
    /// False if the store had to be read.
    pub cached: bool,
}

/// Where a key's record is, for a borrow that is taken once nothing can halt any more.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Nowhere,
    Group(usize),
    Cache(Cell),
    Held(KeyHash, KeyspaceId),
    /// The row that the bucket's table has just found.
    Row,
}

impl View<'_> {
    /// The key's record, unless it is absent or expired. Under `Scope::CacheOnly` the store is not
    /// looked at. It counts as a hit or a miss, and as a use of the key.
    #[inline(always)]
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Found<'_>>, Halt> {
        let source = self.locate(key, true)?;
        let found = resolve(self.engine, self.bucket, source, key)?;
        *match found {
            Some(Found { cached: true, .. }) => &mut self.reads.cached,
            Some(Found { cached: false, .. }) => &mut self.reads.loaded,
            None => &mut self.reads.absent,
        } += 1;
        Ok(found)
    }

    /// As `get`, for a read that is part of a write: it counts as nothing.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Result<Option<Record<'_>>, Halt> {
        let source = self.locate(key, false)?;
        Ok(resolve(self.engine, self.bucket, source, key)?.map(|found| found.record))
    }

    /// Whether an existing key was read since it was cached, and for how many seconds it has been idle.
    pub fn usage(&mut self, key: &[u8]) -> Result<Option<(bool, u32)>, Halt> {
        Ok(match self.locate(key, false)? {
            Source::Cache(cell) => Some(self.bucket().cache.usage(cell)),
            source => resolve(self.engine, self.bucket, source, key)?.map(|_| (false, 0)),
        })
    }

    /// Whether what `get` finds is a cache-only value that nmdb's flag has laid over the store.
    pub fn is_shadowed(&mut self, key: &[u8]) -> Result<bool, Halt> {
        let is_shadow = |view: &Self, cell| view.bucket().cache.item(cell).residence == Residence::CacheOnly;
        let source = self.locate(key, false)?;
        let has_two_copies = self.engine.log.disk.is_some() && matches!(self.scope, Scope::Async | Scope::Sync);
        Ok(has_two_copies && matches!(source, Source::Cache(cell) if is_shadow(self, cell)))
    }

    /// As `peek`, but behind any shadow.
    pub fn peek_stored(&mut self, key: &[u8]) -> Result<Option<Record<'_>>, Halt> {
        let Some(keyspace) = self.keyspace().filter(|_| self.is_shadowed(key) == Ok(true)) else {
            return self.peek(key);
        };
        let source = self.locate_in_store(self.engine.hasher.hash(keyspace, key), keyspace, key)?;
        Ok(resolve(self.engine, self.bucket, source, key)?.map(|found| found.record))
    }

    #[inline(always)]
    fn locate(&mut self, key: &[u8], is_use: bool) -> Result<Source, Halt> {
        self.admit_key(key)?;
        if self.has_table() {
            return self.locate_row(key, is_use);
        }
        let Some(keyspace) = self.keyspace() else { return Ok(Source::Nowhere) };
        let hash = self.enter_key(keyspace, key)?;
        if let Some(offset) = self.engine.group.find(&self.engine.log.buffer, hash, keyspace, key) {
            return Ok(Source::Group(offset));
        }
        self.locate_committed(hash, keyspace, key, is_use)
    }

    #[inline(always)]
    pub(super) fn locate_committed(
        &mut self,
        hash: KeyHash,
        keyspace: KeyspaceId,
        key: &[u8],
        is_use: bool,
    ) -> Result<Source, Halt> {
        if let Some(need) = self.engine.unconfirmed.need_of(hash) {
            self.need = self.need.max(need);
        }
        let now_ms = self.now_ms();
        let bucket = &mut self.engine.buckets[self.bucket];
        let cell = if is_use {
            bucket.cache.touch(hash, keyspace, key)
        } else {
            bucket.cache.peek(hash, keyspace, key).filter(|&cell| !bucket.cache.item(cell).record.is_expired(now_ms))
        };
        if let Some(cell) = cell {
            return Ok(Source::Cache(cell));
        }
        self.need = self.need.max(bucket.flush_need);
        if self.scope == Scope::CacheOnly {
            return Ok(Source::Nowhere);
        }
        let source = self.locate_in_store(hash, keyspace, key)?;
        if let Some(record) = held(&self.engine.parking.loads, source, key).filter(|record| !record.is_expired(now_ms))
        {
            let item = Item { keyspace, key, record, residence: Residence::Stored };
            self.engine.buckets[self.bucket].cache.insert(hash, &item);
        }
        Ok(source)
    }

    fn locate_in_store(&mut self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> Result<Source, Halt> {
        if !self.may_store_more(keyspace) {
            return Ok(Source::Nowhere);
        }
        if !self.engine.parking.need(self.ticket, hash, keyspace, key) {
            return Err(Halt::Park);
        }
        match self.engine.parking.loads.find(hash, keyspace, key).and_then(|load| load.result.as_ref()) {
            Some(Err(cause)) => Err(Halt::refuse(RefusalKind::Store, cause.clone())),
            Some(Ok(Some(bytes))) if Record::decode(bytes).is_none() => {
                Err(Halt::refuse(RefusalKind::Store, "the key's stored record is damaged; write or delete the key"))
            }
            _ => Ok(Source::Held(hash, keyspace)),
        }
    }

    /// Loads all of these keys that are not resident in one round trip, where `get` would take one each.
    pub fn preload<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) -> Result<(), Halt> {
        if self.has_table() {
            return self.preload_rows(keys.into_iter());
        }
        let Some(keyspace) = self.keyspace().filter(|&keyspace| self.may_store_more(keyspace)) else { return Ok(()) };
        let mut are_all_there = true;
        for key in keys {
            let hash = self.engine.hasher.hash(keyspace, key);
            if self.bucket().cache.peek(hash, keyspace, key).is_none() {
                are_all_there &= self.engine.parking.need(self.ticket, hash, keyspace, key);
            }
        }
        if are_all_there { Ok(()) } else { Err(Halt::Park) }
    }
}

fn held<'a>(loads: &'a Loads, source: Source, key: &[u8]) -> Option<Record<'a>> {
    let Source::Held(hash, keyspace) = source else { return None };
    Record::decode(loads.find(hash, keyspace, key)?.result.as_ref()?.as_ref().ok()?.as_ref()?)
}

/// The record at `source` as its client wrote it, unless it has expired.
#[inline(always)]
pub(super) fn resolve<'a>(
    engine: &'a mut Engine,
    bucket: usize,
    source: Source,
    key: &[u8],
) -> Result<Option<Found<'a>>, Halt> {
    let is_live = |record: &Record<'_>| !record.is_expired(engine.now.unix_ms);
    let (record, cached) = match source {
        Source::Cache(cell) => (Some(engine.buckets[bucket].cache.item(cell).record), true),
        Source::Nowhere => (None, false),
        Source::Group(offset) => (written(&engine.log.buffer, offset).2.filter(is_live), true),
        Source::Held(..) => (held(&engine.parking.loads, source, key).filter(is_live), false),
        Source::Row => return Ok(super::rows::found_row(&engine.buckets[bucket], engine.now.unix_ms)),
    };
    let Some(record) = record else { return Ok(None) };
    match engine.compression.codecs.plain(record) {
        Ok(record) => Ok(Some(Found { record, cached })),
        Err(error) => Err(Halt::refuse(RefusalKind::Store, error.to_string())),
    }
}
