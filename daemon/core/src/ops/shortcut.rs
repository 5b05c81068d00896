//! A short way for the commonest commands: a hit on one string, and a write of one string.
//!
//! It goes ahead only where a view would neither halt nor do anything more, and then has the same
//! effect. Wherever it returns `None` no data has changed, and the command runs against a view.

use nmdb_backend::cache::Hint;
use nmdb_backend::{KeyspaceId, Kind, Record, Watermarks};
use nmdb_disk::Purpose;
use nmdb_transport::{Level, Scope};

use super::Core;
use crate::bucket::BucketRoom;
use crate::key::Key;

/// Which cached records can be served without asking the bucket's source.
#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    pub version_min: u64,
    /// None of these bits of `Record::state` may be set.
    pub stale_states: u8,
}

/// It holds until the next command that runs against a view, or the end of the stream's share of the turn.
#[derive(Clone, Copy)]
pub struct Shortcut {
    bucket: usize,
    keyspace: KeyspaceId,
    freshness: Option<Freshness>,
    takes_writes: bool,
    /// By scope.
    levels: [Level; 4],
}

impl Shortcut {
    #[inline]
    pub fn open(
        core: &Core,
        bucket: usize,
        database: u8,
        freshness: Option<Freshness>,
        may_write: bool,
    ) -> Option<Self> {
        let admission = &core.admission;
        let keyspace = core.buckets[bucket].keyspace(database).filter(|_| admission.admits_reads())?;
        let takes_writes = may_write
            && core.buckets[bucket].marks.keyspace.is_none()
            && !admission.is_read_only()
            && admission.role_admits_writes()
            && !core.buckets[bucket].is_shared
            && matches!(core.buckets[bucket].room, BucketRoom::Now);
        let levels =
            [Scope::Bucket, Scope::CacheOnly, Scope::Async, Scope::Sync].map(|it| core.buckets[bucket].level(it));
        Some(Self { bucket, keyspace, freshness, takes_writes, levels })
    }

    /// A key that is being loaded may have commands parked on it.
    #[inline(always)]
    fn key<'k>(&self, core: &Core, bytes: &'k [u8]) -> Option<Key<'k>> {
        let key = core.key(self.keyspace, bytes);
        core.parking.loads.find(key).is_none().then_some(key)
    }

    /// Whether the key is neither being loaded, nor has a write that is not acknowledged.
    #[inline(never)]
    fn is_settled(&self, core: &Core, key: &[u8]) -> bool {
        let is_acknowledged = |need| core.acknowledged.covers(&need);
        self.key(core, key).is_some_and(|key| core.unconfirmed.need_of(key.hash).is_none_or(is_acknowledged))
    }

    /// Hands a cached string to `reply`, which need not wait for anything. If that declines it, the use still counts
    /// for eviction and rebalancing.
    #[inline(always)]
    pub fn get(
        &self,
        core: &mut Core,
        (key, hint): (&[u8], Hint),
        reply: impl FnOnce(Record<'_>) -> Option<()>,
    ) -> Option<()> {
        if !(core.parking.loads.is_empty() && core.unconfirmed.is_empty() || self.is_settled(core, key)) {
            return None;
        }
        let bucket = &mut core.buckets[self.bucket];
        let record = bucket.cache.hit(hint, self.keyspace, key).filter(|record| record.kind == Kind::String)?;
        let is_fresh = |it: Freshness| record.version >= it.version_min && record.state & it.stale_states == 0;
        // The key's slot is asked for last, since that counts as a use of it.
        let is_admitted = self.freshness.is_none_or(is_fresh) && core.admission.admits_reads();
        if !is_admitted || !core.admission.serves(key) {
            return None;
        }
        reply(core.coding.codecs.plain(record).ok()?)?;
        bucket.hits += 1;
        core.counters.cache_hits += 1;
        Some(())
    }

    /// Writes a record under a new version. Returns that, and what the reply must wait for.
    #[inline(always)]
    pub fn put(&self, core: &mut Core, scope: Scope, key: &[u8], record: Record<'_>) -> Option<(u64, Watermarks)> {
        let (hashed, bucket) = (self.key(core, key)?, &core.buckets[self.bucket]);
        let level = self.levels[scope as usize];
        let is_admitted = self.takes_writes
            && key.len() <= core.budget.key_bytes_max
            && record.value.len() <= core.budget.value_bytes_max
            && core.coding.codec_for(bucket.name(), key, &record) == 0
            && if level > Level::Cache {
                core.log.admit(Purpose::Write).is_ok()
            } else {
                bucket.cache.admits(key.len() + record.value.len(), 0) && !bucket.displaces_stored(scope, hashed)
            };
        if !is_admitted || !core.admission.serves(key) {
            return None;
        }
        let version = core.catalog.highest_version() + 1;
        let record = Record { version, ..record };
        let need = if level > Level::Cache {
            core.commit_one(self.bucket, hashed, record, true, level)
        } else {
            core.commit_one(self.bucket, hashed, record, false, level)
        };
        core.note_committed(std::iter::once(hashed.hash), need);
        core.buckets[self.bucket].commands.sets += 1;
        Some((version, need))
    }
}
