//! Holding the process to `--memory`: the caches get what everything else leaves of it.
//!
//! Most parts count their own memory. What none does, such as Lua's, a store's excess and the gaps in
//! the heap, is found by asking the kernel.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::Engine;
use crate::resident::{Resident, trim_heap};

/// This much uncounted memory comes on top of the limit, for the threads' stacks and the like.
const UNCOUNTED_BYTES_FREE: usize = 4 << 20;
/// The heap is trimmed when the uncounted memory is this far above its lowest since the last trim, and
/// once in a period while it is above the free part, since the allocator does not tell what has been freed.
const TRIM_AFTER_BYTES: usize = 4 << 20;
const TRIM_PERIOD: Duration = Duration::from_secs(5);

pub struct Heap {
    resident: Option<Resident>,
    trimming: Option<JoinHandle<()>>,
    trimmed_at: Instant,
    lowest_bytes: usize,
}

impl Heap {
    pub fn new() -> Self {
        Self { resident: Resident::open(), trimming: None, trimmed_at: Instant::now(), lowest_bytes: 0 }
    }

    /// What the process holds beyond the `counted` bytes.
    fn uncounted_bytes(&mut self, counted: usize) -> usize {
        let bytes = self.resident.as_ref().and_then(Resident::private_bytes).unwrap_or(0).saturating_sub(counted);
        self.trimming.take_if(|thread| thread.is_finished());
        self.lowest_bytes = self.lowest_bytes.min(bytes);
        let is_due = bytes >= self.lowest_bytes + TRIM_AFTER_BYTES
            || bytes > UNCOUNTED_BYTES_FREE && self.trimmed_at.elapsed() >= TRIM_PERIOD;
        if is_due && self.trimming.is_none() {
            (self.trimmed_at, self.lowest_bytes) = (Instant::now(), bytes);
            self.trimming = std::thread::Builder::new().name("trimming".into()).spawn(trim_heap).ok();
        }
        bytes
    }
}

impl Engine {
    /// Sets each cache's limit.
    pub fn share_memory(&mut self) {
        let disk = self.log.disk.as_ref().map_or(0, |disk| disk.queued_bytes() + disk.progress.figures.pending_bytes);
        let lazy: usize = self.buckets.iter().flat_map(|bucket| &bucket.table).map(|table| table.backlog.bytes).sum();
        let buffers = self.gauges.buffered_bytes + self.parking.loads.bytes() + self.log.buffer.capacity();
        let others = disk + lazy + buffers + self.compression.codecs.memory_bytes() + self.replication.memory_bytes();
        let cached: usize = self.buckets.iter().map(|bucket| bucket.cache.bytes()).sum();
        let uncounted = self.heap.uncounted_bytes(cached + others + self.budget.store);
        self.gauges.uncounted_bytes = uncounted;
        let caches = self.budget.caches(others + uncounted.saturating_sub(UNCOUNTED_BYTES_FREE)) as f64;
        self.buckets.iter_mut().for_each(|bucket| bucket.cache.set_bytes_max((caches * bucket.config.share) as usize));
    }
}
