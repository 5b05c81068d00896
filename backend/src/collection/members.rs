//! Finding members by name: a set's, and for scans those of sorted sets and hashes too.
//!
//! A member's key is two bytes of its name's XXH3, and the name. Its *position* is the first six bytes of that, as a
//! number: small enough for clients that keep a cursor in a float, and the same in every collection, so that several can
//! be gone through side by side.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Collection, Element, INLINE_BYTES_MAX, Sorted};
use crate::Kind;
use crate::page::{PageStore, Result, Stop};
use crate::tree::{Root, Size, Tree};

pub const POSITION_END: u64 = 1 << 48;

pub type Key = SmallVec<[u8; 128]>;

#[inline]
pub fn joined(front: &[u8], back: &[u8]) -> Key {
    let mut key = Key::from_slice(front);
    key.extend_from_slice(back);
    key
}

#[inline]
pub fn hashed(name: &[u8]) -> Key {
    joined(&xxhash_rust::xxh3::xxh3_64(name).to_be_bytes()[..2], name)
}

#[inline]
pub fn unhashed(key: &[u8]) -> Option<&[u8]> {
    key.get(2..)
}

fn position_of(key: &[u8]) -> u64 {
    (0..6).fold(0, |position, at| position << 8 | u64::from(key.get(at).copied().unwrap_or(0)))
}

fn integer(name: &[u8]) -> Option<i64> {
    str::from_utf8(name).ok().filter(|_| matches!(name, [b'-' | b'0'..=b'9', ..]))?.parse().ok()
}

pub struct Members<'a> {
    collection: &'a mut Collection,
    store: &'a mut dyn PageStore,
}

impl<'a> Members<'a> {
    #[inline]
    pub fn of(collection: &'a mut Collection, store: &'a mut dyn PageStore) -> Self {
        Self { collection, store }
    }

    /// The tree that is ordered by position, unless the collection is flat.
    #[inline]
    fn tree(&mut self) -> Tree<'_> {
        self.collection.tree(self.index(), self.store)
    }

    fn index(&self) -> usize {
        usize::from(self.collection.kind == Kind::SortedSet && self.collection.is_hashed)
    }

    /// The rank of a flat collection's member, with its score.
    pub(super) fn find_flat(&mut self, name: &[u8]) -> Result<Option<(u64, f64)>> {
        let (mut rank, mut found) = (0, None);
        self.collection.visit(self.store, 0..self.collection.count(), false, &mut |element| {
            if element.name == name {
                found = Some((rank, element.score));
            }
            rank += 1;
        })?;
        Ok(found)
    }

    /// A set's members have the score 1.
    pub fn score(&mut self, name: &[u8]) -> Result<Option<f64>> {
        match self.collection.kind {
            _ if self.collection.is_flat() => Ok(self.find_flat(name)?.map(|(_, score)| score)),
            Kind::SortedSet => Sorted::of(self.collection, self.store).hashed_score(name),
            _ => Ok(self.tree().get(&hashed(name))?.map(|_| 1.0)),
        }
    }

    /// Adds a member to a set, and returns whether it is new.
    pub fn add(&mut self, name: &[u8]) -> Result<bool> {
        if self.collection.is_flat() {
            if self.find_flat(name)?.is_some() {
                return Ok(false);
            } else if self.collection.bytes() + name.len() as u64 + 2 <= INLINE_BYTES_MAX {
                let rank = self.flat_rank_for(name)?;
                let (mut tree, value) = (self.tree(), [&[][..]; 2]);
                return tree.gap(rank).and_then(|spot| tree.put(&spot, name, value)).map(|()| true);
            }
            self.hash_flat_set()?;
        }
        let (key, mut tree) = (hashed(name), self.tree());
        let spot = tree.seek(&key)?;
        if spot.is_entry() { Ok(false) } else { tree.put(&spot, &key, [&[]; 2]).map(|()| true) }
    }

    /// As in Valkey, a small set keeps the order in which its members came, or their own if all are integers.
    fn flat_rank_for(&mut self, name: &[u8]) -> Result<u64> {
        let (count, new) = (self.collection.count(), integer(name));
        let mut below = new.map(|_| 0);
        self.collection.visit(self.store, 0..below.map_or(0, |_| count), false, &mut |element| {
            below = below.and_then(|below| Some(below + u64::from(Some(integer(element.name)?) < new)));
        })?;
        Ok(below.unwrap_or(count))
    }

    fn hash_flat_set(&mut self) -> Result {
        let mut keys = Vec::new();
        self.collection
            .visit(self.store, 0..self.collection.count(), false, &mut |member| keys.push(hashed(member.name)))?;
        (self.collection.roots[0], self.collection.is_hashed) = (Root::default(), true);
        keys.sort_unstable();
        keys.iter().try_for_each(|key| self.tree().append(key, &[]))
    }

    /// Removes a member from a set, and returns whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> Result<bool> {
        if self.collection.is_hashed {
            return self.tree().remove(&hashed(name));
        }
        let Some((rank, _)) = self.find_flat(name)? else { return Ok(false) };
        self.tree().remove_ranks(rank..rank + 1).map(|()| true)
    }

    fn rank_of_position(&mut self, position: u64) -> Result<u64> {
        let bytes = &position.to_be_bytes()[2..];
        match position {
            0 => Ok(0),
            POSITION_END.. => Ok(self.collection.count()),
            _ => self.tree().rank_of(&bytes[..6 - position.trailing_zeros() as usize / 8]),
        }
    }

    /// A later position, up to which there are members worth about `most`.
    pub fn advance(&mut self, position: u64, most: Size) -> Result<u64> {
        if self.collection.is_flat() || position >= POSITION_END {
            return Ok(POSITION_END);
        }
        let (start, count) = (self.rank_of_position(position)?, self.collection.count());
        let end = self.tree().portion(start..count, false, most)?.end;
        if end >= count {
            Ok(POSITION_END)
        } else {
            Ok(position_of(self.tree().into_entry(end)?.key).max(position + 1))
        }
    }

    /// Visits the members at these positions.
    pub fn visit(&mut self, positions: Range<u64>, visit: &mut dyn FnMut(Element<'_>)) -> Result {
        if self.collection.is_flat() {
            let is_within =
                |name: &[u8]| positions == (0..POSITION_END) || positions.contains(&position_of(&hashed(name)));
            return self.collection.visit(self.store, 0..self.collection.count(), false, &mut |member| {
                if is_within(member.name) {
                    visit(member);
                }
            });
        }
        let ranks = self.rank_of_position(positions.start)?..self.rank_of_position(positions.end)?;
        if ranks.start > ranks.end {
            return Err(Stop::Damaged);
        }
        self.collection.visit_tree(self.index(), self.store, (ranks, false), visit)
    }
}
