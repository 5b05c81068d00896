//! What a run tells of the use of its bucket, beside its reads. Like its writes, that counts only if it commits.

use foldhash::HashMap;
use nmdb_backend::KeyspaceId;
use nmdb_base::CommandCounts;
use nmdb_core::Core;

#[derive(Default)]
pub struct Usage {
    pub counts: Vec<fn(&mut CommandCounts)>,
    /// In seconds, for keys that the run has written.
    pub idle_times: HashMap<(KeyspaceId, Vec<u8>), u32>,
}

impl Usage {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty() && self.idle_times.is_empty()
    }

    /// Call it once the run's writes are in the cache.
    pub fn apply(&self, core: &mut Core, bucket: usize) {
        self.counts.iter().for_each(|count| count(core.command_counts(bucket)));
        for ((keyspace, key), &idle_s) in &self.idle_times {
            core.set_idle(bucket, core.key(*keyspace, key), idle_s);
        }
    }

    pub fn clear(&mut self) {
        const COUNTS_KEPT: usize = 64;
        self.counts.clear();
        self.counts.shrink_to(COUNTS_KEPT);
        if !self.idle_times.is_empty() {
            self.idle_times = HashMap::default();
        }
    }
}
