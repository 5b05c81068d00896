//! Keys with writes that are not acknowledged yet, deletes included.
//!
//! They are tracked outside the cache, so eviction can't hide one. A reply that looked at such a
//! key waits as the write's own does, so nobody sees a value that could still vanish.

use foldhash::HashMap;
use nmdb_backend::{KeyHash, Watermarks};

/// The map is pruned when it has grown by this much beyond twice its size after the last pruning.
const PRUNE_SLACK: usize = 4096;

#[derive(Default)]
pub struct Unconfirmed {
    /// Two keys with one hash share an entry, which at worst makes a reader wait needlessly.
    keys: HashMap<KeyHash, Watermarks>,
    /// What all of them need together.
    all: Watermarks,
    /// What any key needs, since whole keyspaces have changed places.
    any: Option<Watermarks>,
    kept: usize,
}

impl Unconfirmed {
    #[inline]
    pub fn need_of(&self, hash: KeyHash) -> Option<Watermarks> {
        if self.keys.is_empty() {
            None
        } else {
            self.keys.get(&hash).map(|&need| need.max(self.any.unwrap_or(need))).or(self.any)
        }
    }

    /// For a reply that looked at a whole keyspace.
    pub fn need_of_all(&self) -> Watermarks {
        self.all
    }

    #[inline]
    pub fn add(&mut self, hashes: impl Iterator<Item = KeyHash>, need: Watermarks) {
        // The newest write hides the older ones, and its need includes whatever it read of them.
        self.keys.extend(hashes.map(|hash| (hash, need)));
        self.all = self.all.max(need);
    }

    pub fn add_to_all_keys(&mut self, need: Watermarks) {
        self.add(std::iter::once(KeyHash(0)), need);
        self.any = Some(need);
    }

    pub fn confirm(&mut self, acknowledged: &Watermarks) {
        if self.keys.is_empty() {
            return;
        }
        if acknowledged.covers(&self.all) {
            self.keys.clear();
            self.any = None;
        } else if self.keys.len() >= 2 * self.kept + PRUNE_SLACK {
            self.keys.retain(|_, need| !acknowledged.covers(need));
            self.any.take_if(|need| acknowledged.covers(need));
        } else {
            return;
        }
        self.kept = self.keys.len();
        self.keys.shrink_to(4 * (self.kept + PRUNE_SLACK));
    }
}
