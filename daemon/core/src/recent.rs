//! Which keys were loaded lately, roughly and in fixed memory: two Bloom filters, of which the older is emptied in turn.

use nmdb_backend::KeyHash;

/// With two probes, a full filter takes one key in seventy for a known one.
const BITS_PER_KEY: usize = 16;

pub struct RecentKeys {
    /// The newer comes first.
    filters: [Vec<u64>; 2],
    keys: usize,
}

impl RecentKeys {
    pub fn new(bytes: usize) -> Self {
        Self { filters: [(); 2].map(|()| vec![0; (bytes / 16).max(1)]), keys: 0 }
    }

    pub fn bytes(&self) -> usize {
        2 * size_of_val(&*self.filters[0])
    }

    /// Each as a word and a bit.
    fn probes(&self, hash: KeyHash) -> [(usize, u64); 2] {
        [hash.0, hash.0.rotate_left(32)].map(|bits| ((bits >> 6) as usize % self.filters[0].len(), 1 << (bits & 63)))
    }

    fn is_in(&self, filter: usize, hash: KeyHash) -> bool {
        self.probes(hash).iter().all(|&(word, bit)| self.filters[filter][word] & bit != 0)
    }

    pub fn contains(&self, hash: KeyHash) -> bool {
        self.is_in(0, hash) || self.is_in(1, hash)
    }

    pub fn add(&mut self, hash: KeyHash) {
        if self.keys * BITS_PER_KEY >= 64 * self.filters[0].len() {
            self.filters.swap(0, 1);
            self.filters[0].fill(0);
            self.keys = 0;
        }
        self.keys += usize::from(!self.is_in(0, hash));
        self.probes(hash).into_iter().for_each(|(word, bit)| self.filters[0][word] |= bit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_knows_the_latest_keys_and_forgets_nearly_all_older_ones() {
        let (mut recent, mut rng) = (RecentKeys::new(4000), fastrand::Rng::with_seed(1));
        let hashes: Vec<_> = (0..10_000).map(|_| KeyHash(rng.u64(..))).collect();
        hashes.iter().for_each(|&hash| recent.add(hash));
        assert!(hashes[9000..].iter().all(|&hash| recent.contains(hash)));
        assert!(hashes[..7000].iter().filter(|&&hash| recent.contains(hash)).count() < 350);
    }
}
