//! How `--memory` is divided. The caches get whatever the other parts are not using at the moment.

use nmdb_backend::store::StoreKind;
use nmdb_transport::wire::{KEY_BYTES_MAX, Limits};

/// All that a client can make the daemon hold before it has logged in.
const LOGIN_REQUEST_BYTES_MAX: usize = 4 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub total: usize,
    /// The store's own cache.
    pub store: usize,
    /// Entries that the store has not got yet. Writers slow down on the way to this.
    pub pending: usize,
    /// Batches that are not synced yet. At this size writers wait.
    pub queue: usize,
    /// Records held for parked commands. Beyond it only the oldest command gets more.
    pub loads: usize,
    /// Large requests that are being received, and as much again for replies that are not yet sent.
    /// Beyond it, large ones wait. Open transactions may take as much again.
    pub buffers: usize,
    pub key_bytes_max: usize,
    pub value_bytes_max: usize,
    /// One request, one reply, and the writes of one atomic group.
    pub message_bytes_max: usize,
    /// The elements of collections in one reply. Their pages may have to be held beside it.
    pub elements_bytes_max: usize,
}

impl Budget {
    pub fn new(total: usize, value_bytes_max: usize, store: Option<&StoreKind>) -> Self {
        let stored = |bytes: usize| if store.is_some() { bytes } else { 0 };
        Self {
            total,
            store: store.map_or(0, |store| total / store.memory_parts),
            pending: stored((total / 4).max(256 << 10)),
            queue: stored((total / 16).clamp(256 << 10, 64 << 20)),
            loads: stored((total / 32).max(256 << 10)),
            buffers: (total / 16).max(1 << 20),
            key_bytes_max: store.map_or(KEY_BYTES_MAX, |store| store.key_bytes_max.min(KEY_BYTES_MAX)),
            value_bytes_max,
            message_bytes_max: (2 * value_bytes_max + 2 * KEY_BYTES_MAX).max(total / 4).clamp(32 << 20, 2047 << 20),
            elements_bytes_max: (total / 4).clamp(8 << 20, 2047 << 20),
        }
    }

    /// What is left for all caches while the other parts hold `used` bytes. With the store's own cache
    /// they keep a quarter at least, and without it a sixteenth.
    pub fn caches(&self, used: usize) -> usize {
        self.total.saturating_sub(used).max(self.total / 4).saturating_sub(self.store).max(self.total / 16)
    }

    #[inline]
    pub fn limits(&self, is_logged_in: bool) -> Limits {
        if is_logged_in {
            Limits { value_bytes: self.value_bytes_max, request_bytes: self.message_bytes_max }
        } else {
            Limits { value_bytes: LOGIN_REQUEST_BYTES_MAX, request_bytes: LOGIN_REQUEST_BYTES_MAX }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caches_give_way_down_to_a_quarter_with_the_stores_own() {
        let megabytes =
            |store: Option<&StoreKind>, used: usize| Budget::new(64 << 20, 1, store).caches(used << 20) >> 20;
        assert_eq!([0, 30, 100].map(|used| megabytes(None, used)), [64, 34, 16]);
        let store = nmdb_backend::store::STORES.first();
        assert_eq!([0, 30, 100].map(|used| megabytes(store, used)), [56, 26, 8]);
        assert_eq!([0, 30, 100].map(|used| megabytes(nmdb_backend::store::STORES.get(1), used)), [48, 18, 4]);
    }
}
