//! A short way for the commonest commands: a hit on one string or row, and a write of one string.
//!
//! It goes ahead only where a `View` would neither halt nor do anything more, and then has the same
//! effect. Wherever it returns `None` no data has changed, and the command runs against a view.

use nmdb_backend::{Change, KeyHash, KeyspaceId, Kind, Record, Watermarks};
use nmdb_transport::{Level, Scope};

use crate::engine::Engine;

/// It holds until the next command that runs against a view, or the end of the stream's share of the turn.
#[derive(Clone, Copy)]
pub struct Shortcut {
    bucket: usize,
    keyspace: KeyspaceId,
    takes_writes: bool,
}

impl Shortcut {
    #[inline]
    pub fn open(engine: &Engine, index: usize, database: u8) -> Option<Self> {
        let bucket = &engine.buckets[index];
        let keyspace = match &bucket.table {
            _ if !engine.replication.admits_reads() => None,
            Some(table) => (database == 0 && table.needs_only_copies()).then_some(table.keyspace),
            None => bucket.keyspaces[usize::from(database)],
        }?;
        let is_writable = !engine.is_read_only && engine.replication.admits_writes();
        let takes_writes = is_writable && bucket.table.is_none() && bucket.watches.is_empty();
        Some(Self { bucket: index, keyspace, takes_writes })
    }

    /// A key that is being loaded may have commands parked on it.
    #[inline(always)]
    fn hash(self, engine: &Engine, key: &[u8]) -> Option<KeyHash> {
        let hash = engine.hasher.hash(self.keyspace, key);
        engine.parking.loads.find(hash, self.keyspace, key).is_none().then_some(hash)
    }

    /// Hands a cached string to `reply`, which need not wait for anything. If that declines it, the use still counts
    /// for eviction and rebalancing.
    #[inline(always)]
    pub fn get(self, engine: &mut Engine, key: &[u8], reply: impl FnOnce(Record<'_>) -> Option<()>) -> Option<()> {
        let hash = self.hash(engine, key)?;
        if engine.unconfirmed.need_of(hash).is_some_and(|need| !engine.acknowledged.covers(&need)) {
            return None;
        }
        let bucket = &mut engine.buckets[self.bucket];
        let record = bucket.cache.hit(hash, self.keyspace, key).filter(|record| record.kind == Kind::String)?;
        let is_current = bucket.table.as_ref().is_none_or(|table| table.vouches_for(&record) == Some(true));
        if !is_current || !engine.replication.admits_reads() || !is_here(&mut engine.cluster, key) {
            return None;
        }
        reply(engine.compression.codecs.plain(record).ok()?)?;
        bucket.hits += 1;
        engine.counters.cache_hits += 1;
        Some(())
    }

    /// Writes a record under a new version. Returns that, and what the reply must wait for.
    #[inline(always)]
    pub fn put(self, engine: &mut Engine, scope: Scope, key: &[u8], record: Record<'_>) -> Option<(u64, Watermarks)> {
        let (hash, keyspace, bucket) = (self.hash(engine, key)?, self.keyspace, &engine.buckets[self.bucket]);
        let level = bucket.level(scope, engine.log.disk.is_some());
        let is_admitted = self.takes_writes
            && key.len() <= engine.budget.key_bytes_max
            && record.value.len() <= engine.budget.value_bytes_max
            && engine.compression.codec_for(&bucket.config.name, key, &record).is_none()
            && if level > Level::Cache {
                engine.log.admit().is_ok()
            } else {
                bucket.cache.admits(key.len() + record.value.len(), 0)
                    && !engine.displaces_stored(self.bucket, scope, hash, keyspace, key)
            };
        if !is_admitted || !is_here(&mut engine.cluster, key) {
            return None;
        }
        let version = engine.catalog.highest_version() + 1;
        let record = Some(Record { version, ..record });
        let need = if level > Level::Cache {
            engine.commit_one(Change::Stored { keyspace, key, record }, hash, level)
        } else {
            engine.commit_one(Change::Cached { keyspace, key, record }, hash, level)
        };
        engine.note_committed(std::iter::once(hash), need);
        Some((version, need))
    }
}

/// It counts as a use of the key's slot, so it is asked late.
#[inline(always)]
fn is_here(cluster: &mut Option<Box<crate::cluster::Gate>>, key: &[u8]) -> bool {
    cluster.as_mut().is_none_or(|gate| gate.admit(key, false, false).is_ok())
}
