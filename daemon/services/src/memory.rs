//! Holding the process to `--memory`: the caches get what everything else leaves of it.
//!
//! Most parts count their own memory. What none does, such as Lua's, a store's excess and the gaps in
//! the heap, is found by asking the kernel.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nmdb_core::Core;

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

    /// `bytes` is what the process holds beyond what is counted.
    fn trim_if_due(&mut self, bytes: usize) {
        self.trimming.take_if(|thread| thread.is_finished());
        self.lowest_bytes = self.lowest_bytes.min(bytes);
        let is_due = bytes >= self.lowest_bytes + TRIM_AFTER_BYTES
            || bytes > UNCOUNTED_BYTES_FREE && self.trimmed_at.elapsed() >= TRIM_PERIOD;
        if is_due && self.trimming.is_none() {
            (self.trimmed_at, self.lowest_bytes) = (Instant::now(), bytes);
            self.trimming = std::thread::Builder::new().name("trimming".into()).spawn(trim_heap).ok();
        }
    }

    /// Sets each cache's limit, while the services hold `service_bytes`.
    pub fn share(&mut self, core: &mut Core, service_bytes: usize) {
        let others = core.other_bytes() + core.gauges().buffered_bytes + service_bytes;
        let resident = self.resident.as_ref().and_then(Resident::private_bytes).unwrap_or(0);
        let uncounted = resident.saturating_sub(core.cache_bytes() + others + core.budget().store);
        self.trim_if_due(uncounted);
        core.gauges_mut().uncounted_bytes = uncounted;
        core.gauges_mut().resident_bytes = resident;
        core.limit_caches(core.budget().caches(others + uncounted.saturating_sub(UNCOUNTED_BYTES_FREE)));
    }
}
