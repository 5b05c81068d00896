//! Filling the caches from the store after a start, a page at a time and only into free memory.

use std::ops::Range;

use nmdb_backend::KeyspaceId;
use nmdb_backend::cache::{HEADER_BYTES_MAX, Residence};
use nmdb_backend::database::Row;
use nmdb_core::{Core, Pace, Part, Values, Walk};
use nmdb_requests::Executor;
use serde_json::Value;

use crate::service::{Context, Service};

const PACE: Pace = Pace { records: 256, bytes: 256 << 10 };

struct ColdKeyspace {
    bucket: usize,
    keyspace: KeyspaceId,
    walk: Walk,
    /// The keyspace's losses at the start. If there are no more by the end, the cache has it all.
    losses: u64,
}

pub struct Warming {
    /// The last is warmed first.
    cold: Vec<ColdKeyspace>,
    /// It starts again whenever the caches have been emptied.
    cache_drops: u64,
}

impl Warming {
    /// Begins to warm every keyspace that the cache does not hold whole.
    pub fn new(core: &Core) -> Self {
        let mut cold = Vec::new();
        for (index, bucket) in core.buckets().iter().enumerate().rev() {
            for keyspace in bucket.all_keyspaces().rev().filter(|&keyspace| bucket.may_store_more(keyspace)) {
                let walk = Walk::new([Part::stored(keyspace)], PACE, Values::AsHeld).only_current();
                cold.push(ColdKeyspace { bucket: index, keyspace, walk, losses: bucket.tally(keyspace).losses });
            }
        }
        Self { cold, cache_drops: core.cache_drops() }
    }
}

impl ColdKeyspace {
    /// Returns whether there was room for them all.
    fn take(&self, core: &mut Core, rows: &[Row]) -> bool {
        for row in rows {
            let (key, record, bucket) =
                (core.key(self.keyspace, row.key.key()), row.record(), core.bucket(self.bucket));
            match bucket.cached(key).map(|item| item.residence) {
                Some(Residence::CacheOnly) => core.mark_incomplete(self.bucket, self.keyspace),
                Some(Residence::Stored) => {}
                // The margin covers the item's rounding, so that nothing is evicted for it.
                None if !bucket.cache().has_room(2 * (HEADER_BYTES_MAX + key.bytes.len() + record.value.len())) => {
                    return false;
                }
                None => core.cache_copy(self.bucket, key, record),
            }
        }
        true
    }
}

impl Service for Warming {
    fn serve(&mut self, cx: &mut Context<'_>) {
        let core = cx.core();
        if self.cache_drops != core.cache_drops() {
            *self = Self::new(core);
        }
        while let Some(cold) = self.cold.last_mut() {
            let rows = match cold.walk.next_rows(core) {
                Ok(Some(rows)) => rows,
                Ok(None) => return,
                Err(cause) => {
                    log::warn!("the cache stays cold: {cause}");
                    return self.cold.clear();
                }
            };
            let goes_on = cold.take(core, &rows) && core.bucket_of(cold.keyspace).is_some();
            if goes_on && cold.walk.is_done() {
                core.mark_complete(cold.bucket, cold.keyspace, cold.losses);
            }
            self.cold.pop_if(|cold| !goes_on || cold.walk.is_done());
        }
    }

    fn report(&self, executor: &Executor, _: Range<usize>, report: &mut Value) {
        let core = &executor.engine.core;
        if core.has_store() {
            report["store"]["warming"] = (!self.cold.is_empty() || self.cache_drops != core.cache_drops()).into();
        }
    }
}
