//! Bounding the pages that sled has evicted and not yet freed.
//!
//! sled frees a page only when every call that was under way at its eviction has ended. One reader that waits for a core
//! or for the disk would let the others pile up hundreds of megabytes, so they wait for it now and then.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{PoisonError, RwLock};

/// Reads and writes between two such waits. Each evicts about one page, of up to 64 KiB.
const STEPS: usize = 32;

#[derive(Default)]
pub struct Garbage {
    steps: AtomicUsize,
    /// Shared by the reads that are under way.
    reading: RwLock<()>,
}

impl Garbage {
    /// Counts a call of sled's. The caller must not be inside `beside_others`.
    pub fn note_step(&self) {
        if self.steps.fetch_add(1, Ordering::Relaxed).is_multiple_of(STEPS) {
            let _alone = self.reading.write().unwrap_or_else(PoisonError::into_inner);
            // Each of these frees a few threads' pages, and the first two let the latest ones come of age.
            (0..STEPS / 2).for_each(|_| sled::crossbeam_pin().flush());
        }
    }

    pub fn beside_others<T>(&self, read: impl FnOnce() -> T) -> T {
        self.note_step();
        let _shared = self.reading.read().unwrap_or_else(PoisonError::into_inner);
        let result = read();
        // Otherwise each thread keeps its last 64 pages to itself.
        sled::crossbeam_pin().flush();
        result
    }
}
