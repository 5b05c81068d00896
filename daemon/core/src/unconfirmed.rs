//! Keys with writes that are not acknowledged yet, deletes included.
//!
//! They are tracked outside the cache, so eviction can't hide one. A reply that looked at such a
//! key waits as the write's own does, so nobody sees a value that could still vanish.

use foldhash::HashMap;
use nmdb_backend::{KeyHash, Watermarks};

/// The newer keys are pruned when they have grown by this much beyond twice their number after the last pruning.
const PRUNE_SLACK: usize = 4096;

/// The keys are in two generations, and the older is forgotten as a whole. So under a steady stream of writes, of which
/// some are always unconfirmed, none is looked at again.
#[derive(Default)]
pub struct Unconfirmed {
    /// Two keys with one hash share an entry, which at worst makes a reader wait needlessly.
    newer: HashMap<KeyHash, Watermarks>,
    older: HashMap<KeyHash, Watermarks>,
    has_keys: bool,
    /// What all of them need together, and what the older ones do.
    all: Watermarks,
    all_older: Watermarks,
    /// What any key needs, since whole keyspaces have changed places.
    any: Option<Watermarks>,
    kept: usize,
}

impl Unconfirmed {
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_keys
    }

    #[inline]
    pub fn need_of(&self, hash: KeyHash) -> Option<Watermarks> {
        if self.is_empty() {
            return None;
        }
        let own = self.newer.get(&hash).or_else(|| self.older.get(&hash));
        own.map(|&need| need.max(self.any.unwrap_or(need))).or(self.any)
    }

    /// For a reply that looked at a whole keyspace.
    pub fn need_of_all(&self) -> Watermarks {
        self.all
    }

    #[inline]
    pub fn add(&mut self, hashes: impl Iterator<Item = KeyHash>, need: Watermarks) {
        // The newest write hides the older ones, and its need includes whatever it read of them.
        hashes.for_each(|hash| _ = self.newer.insert(hash, need));
        (self.all, self.has_keys) = (self.all.max(need), true);
    }

    pub fn add_to_all_keys(&mut self, need: Watermarks) {
        self.add(std::iter::empty(), need);
        self.any = Some(need);
    }

    pub fn confirm(&mut self, acknowledged: &Watermarks) {
        if self.is_empty() {
            return;
        }
        self.any.take_if(|need| acknowledged.covers(need));
        self.has_keys = !acknowledged.covers(&self.all);
        if acknowledged.covers(&self.all_older) {
            forget(&mut self.older);
            if self.has_keys {
                std::mem::swap(&mut self.older, &mut self.newer)
            } else {
                forget(&mut self.newer)
            }
            (self.all_older, self.kept) = (self.all, 0);
        } else if self.newer.len() >= 2 * self.kept + PRUNE_SLACK {
            // The older generation waits for a sync, say, while the newer one needs only the mirrors.
            for (hash, _) in self.newer.extract_if(|_, need| acknowledged.covers(need)) {
                self.older.remove(&hash);
            }
            self.kept = self.newer.len();
        }
    }
}

fn forget(keys: &mut HashMap<KeyHash, Watermarks>) {
    keys.clear();
    keys.shrink_to(2 * PRUNE_SLACK);
}

#[cfg(test)]
mod tests {
    use nmdb_backend::Sequence;

    use super::*;

    #[test]
    fn a_key_waits_for_its_last_write_until_that_is_acknowledged_and_no_longer() {
        let (mut unconfirmed, mut model, mut random) =
            (Unconfirmed::default(), HashMap::default(), fastrand::Rng::with_seed(1));
        let mut acknowledged = Watermarks::default();
        for sequence in (1..60_000).map(Sequence) {
            let (hash, mut need) = (KeyHash(random.u64(..20_000)), Watermarks::default());
            *if random.u8(..50) == 0 { &mut need.synced } else { &mut need.cached } = sequence;
            unconfirmed.add(std::iter::once(hash), need);
            model.insert(hash, need);
            if random.u8(..30) == 0 {
                acknowledged.cached = Sequence(sequence.0.saturating_sub(random.u64(..3))).max(acknowledged.cached);
                acknowledged.synced = Sequence(sequence.0 / 15_000 * 15_000);
                unconfirmed.confirm(&acknowledged);
                assert!(unconfirmed.newer.len() + unconfirmed.older.len() < 3 * PRUNE_SLACK);
            }
            let (key, is_open) = (KeyHash(random.u64(..20_000)), |need: &Watermarks| !acknowledged.covers(need));
            assert_eq!(unconfirmed.need_of(key).filter(is_open), model.get(&key).copied().filter(is_open));
        }
    }
}
