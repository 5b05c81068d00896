//! Checking a whole collection.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Collection, Element, Fields};
use crate::Kind;
use crate::page::{PageStore, Result, Stop};
use crate::tree::Size;

const PORTION: Size = Size { count: 4096, bytes: 1 << 20 };

impl Collection {
    /// Reads every page, and returns their numbers if they all agree.
    pub fn check(&mut self, store: &mut dyn PageStore) -> Result<BTreeSet<u64>> {
        let mut pages = BTreeSet::new();
        (0..2).try_for_each(|index| self.tree(index, store).check(&mut pages))?;
        if self.kind == Kind::LargeHash {
            Fields::of(self, store, 0).check_times()?;
        }
        let is_indexed = self.kind == Kind::SortedSet && self.is_hashed;
        let first = self.digest(0, store)?;
        if is_indexed && first != self.digest(1, store)? { Err(Stop::Damaged) } else { Ok(pages) }
    }

    /// Of a tree's names and scores, in any order.
    fn digest(&mut self, index: usize, store: &mut dyn PageStore) -> Result<u64> {
        let (mut left, mut digest) = (0..self.roots[index].size.count, 0u64);
        while !left.is_empty() {
            let ranks = self.tree(index, store).portion(left.clone(), false, PORTION)?;
            left.start = ranks.end;
            self.visit_tree(index, store, (ranks, false), &mut |Element { name, score, .. }| {
                digest = digest.wrapping_add(xxh3_64_with_seed(name, score.to_bits()));
            })?;
        }
        Ok(digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::Field;
    use crate::page::MemoryPages;

    #[test]
    fn a_hash_whose_trees_disagree_on_what_expires_is_damaged() {
        let (mut hash, store) = (Collection::new(Kind::LargeHash), &mut MemoryPages::default());
        Fields::of(&mut hash, store, 0).set(Field { name: b"a", value: b"1", expires_ms: 9 }).unwrap();
        assert!(hash.check(store).is_ok());
        hash.tree(1, store).append(b"\0\0\0\0\0\0\0\x09b", &[]).unwrap();
        assert!(matches!(hash.check(store), Err(Stop::Damaged)));
    }
}
