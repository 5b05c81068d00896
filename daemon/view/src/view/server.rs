//! What a command may know of the server and its bucket, beside the data.

use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_backend::cache::Policy;
use nmdb_base::{CommandCounts, Counters};
use nmdb_core::Budget;
use nmdb_transport::{Level, Scope};

use super::View;

pub struct BucketFigures {
    pub cache_bytes: usize,
    /// Its share of `--memory`. The cache gets what the other parts leave of that at the moment.
    pub memory_bytes: usize,
    pub hits: u64,
    pub misses: u64,
    pub evicted: u64,
    pub expired: u64,
    pub commands: CommandCounts,
}

impl View<'_> {
    pub fn now(&self) -> Instant {
        self.run.core.now().instant
    }

    pub fn uptime(&self) -> Duration {
        self.run.core.uptime()
    }

    #[inline]
    pub fn budget(&self) -> &Budget {
        self.run.core.budget()
    }

    pub fn counters(&mut self) -> &mut Counters {
        self.run.core.counters_mut()
    }

    pub fn connections(&self) -> usize {
        self.run.core.gauges().connections
    }

    pub fn connections_max(&self) -> usize {
        self.run.core.gauges().connections_max
    }

    /// The Unix time up to which all writes are synced to the disk.
    pub fn synced_at_s(&self) -> u64 {
        self.run.core.gauges().synced_at_s
    }

    pub fn unsynced_writes(&self) -> u64 {
        self.run.core.journaled().0.saturating_sub(self.run.core.local_watermarks().synced.0)
    }

    pub fn resident_bytes(&self) -> usize {
        self.run.core.gauges().resident_bytes
    }

    pub fn requests_per_second(&self) -> u64 {
        self.run.core.gauges().requests_per_second
    }

    pub fn write_timeout(&self) -> Duration {
        self.run.core.write_timeout()
    }

    pub fn has_disk_failure(&self) -> bool {
        self.run.core.disk().is_some_and(|disk| disk.failure().is_some())
    }

    pub fn is_primary(&self) -> bool {
        self.run.core.admission().is_primary()
    }

    pub fn is_in_cluster(&self) -> bool {
        self.run.core.admission().has_slots()
    }

    pub fn serves_all_slots(&self) -> bool {
        (0..Slot::COUNT as u16).all(|slot| self.run.core.admission().is_served(Slot(slot)))
    }

    pub fn bucket_count(&self) -> usize {
        self.run.core.buckets().len()
    }

    pub fn bucket_name(&self) -> &str {
        self.run.own_bucket().name()
    }

    /// For writes whose protocol can't say.
    pub fn durability(&self) -> Level {
        self.run.own_bucket().level(Scope::Bucket)
    }

    pub fn evicts_stored(&self) -> bool {
        self.run.own_bucket().settings().evicts_stored
    }

    pub fn eviction(&self) -> Policy {
        self.run.own_bucket().settings().eviction
    }

    /// The bucket's part of `--memory`.
    pub fn memory_share(&self) -> usize {
        (self.budget().total as f64 * self.run.own_bucket().settings().share) as usize
    }

    pub fn bucket_figures(&self) -> BucketFigures {
        let (bucket, cache) = (self.run.own_bucket(), self.run.own_bucket().cache());
        BucketFigures {
            cache_bytes: cache.bytes(),
            memory_bytes: bucket.cache_limit().unwrap_or(self.memory_share()),
            hits: bucket.hits(),
            misses: bucket.misses(),
            evicted: cache.removals().evicted,
            expired: cache.removals().expired,
            commands: bucket.commands(),
        }
    }
}
