//! Sorted sets.
//!
//! A score is kept as a 64-bit code that sorts as the scores do. Its bits are written from the top, seven to a byte, and
//! the lowest bit of a byte says that another follows. Zeros at the end are left out, so a small integer takes few bytes.

use std::ops::Range;

use super::members::{Key, hashed, joined, unhashed};
use super::{Collection, Element, INLINE_BYTES_MAX, Members};
use crate::page::{PageStore, Result, Stop};
use crate::tree::{Entry, Tree};

const ZERO: u64 = 1 << 63;
const SCORE_BYTES_MAX: u64 = 10;

#[inline]
fn code(score: f64) -> u64 {
    let magnitude = score.abs().to_bits();
    if score < 0.0 { ZERO - magnitude } else { ZERO + magnitude }
}

#[inline]
fn key_of_code(mut code: u64, member: &[u8]) -> Key {
    let (mut bytes, mut length) = ([0; SCORE_BYTES_MAX as usize], 0);
    while length == 0 || code != 0 {
        bytes[length] = (code >> 56) as u8 & !1 | u8::from(code << 7 != 0);
        (code, length) = (code << 7, length + 1);
    }
    joined(&bytes[..length], member)
}

/// Returns the score at the start of `bytes`, and what follows it.
#[inline]
fn read_score(bytes: &[u8]) -> Option<(f64, &[u8])> {
    let mut code = 0;
    for (index, &byte) in bytes.iter().take(SCORE_BYTES_MAX as usize).enumerate() {
        code |= u64::from(byte & !1) << 56 >> (7 * index);
        if byte & 1 == 0 {
            let magnitude = f64::from_bits(code.abs_diff(ZERO));
            return Some((if code < ZERO { -magnitude } else { magnitude }, &bytes[index + 1..]));
        }
    }
    None
}

pub fn by_score(entry: Entry<'_>) -> Option<Element<'_>> {
    read_score(entry.key).map(|(score, name)| Element::new(name, score))
}

pub fn by_member(entry: Entry<'_>) -> Option<Element<'_>> {
    Some(Element::new(unhashed(entry.key)?, read_score(entry.value)?.0))
}

/// No score is NaN.
pub struct Sorted<'a> {
    collection: &'a mut Collection,
    store: &'a mut dyn PageStore,
}

impl<'a> Sorted<'a> {
    #[inline]
    pub fn of(collection: &'a mut Collection, store: &'a mut dyn PageStore) -> Self {
        Self { collection, store }
    }

    #[inline]
    fn scores(&mut self) -> Tree<'_> {
        self.collection.tree(0, self.store)
    }

    #[inline]
    fn members(&mut self) -> Tree<'_> {
        self.collection.tree(1, self.store)
    }

    pub(super) fn hashed_score(&mut self, member: &[u8]) -> Result<Option<f64>> {
        let value = self.members().get(&hashed(member))?;
        value.map(|value| Ok(read_score(value).ok_or(Stop::Damaged)?.0)).transpose()
    }

    /// A member's rank and score.
    pub fn rank(&mut self, member: &[u8]) -> Result<Option<(u64, f64)>> {
        if self.collection.is_flat() {
            return Members::of(self.collection, self.store).find_flat(member);
        }
        let Some(score) = self.hashed_score(member)? else { return Ok(None) };
        Ok(Some((self.rank_before(score, member)?, score)))
    }

    /// How many members come before this one would.
    pub fn rank_before(&mut self, score: f64, member: &[u8]) -> Result<u64> {
        self.scores().rank_of(&key_of_code(code(score), member))
    }

    /// How many members have this score or a lower one.
    pub fn rank_after(&mut self, score: f64) -> Result<u64> {
        self.scores().rank_of(&key_of_code(code(score).saturating_add(1), &[]))
    }

    /// Gives a member the score that `choose` makes of its old one, or leaves it alone. Returns the old score.
    #[inline]
    pub fn update(&mut self, member: &[u8], choose: impl FnOnce(Option<f64>) -> Option<f64>) -> Result<Option<f64>> {
        let (key, mut spot) = (hashed(member), None);
        let old = if self.collection.is_flat() {
            Members::of(self.collection, self.store).score(member)?
        } else {
            let (mut members, spot) = (self.members(), &mut spot);
            let found = spot.insert(members.seek(&key)?);
            let entry = found.is_entry().then(|| members.entry(found)).transpose()?;
            entry.map(|entry| Ok(by_member(entry).ok_or(Stop::Damaged)?.score)).transpose()?
        };
        let Some(score) = choose(old).filter(|&score| Some(score) != old) else { return Ok(old) };
        let ranked = key_of_code(code(score), member);
        if let Some(spot) = spot {
            self.members().put(&spot, &key, [&ranked[..ranked.len() - member.len()], &[]])?;
        }
        self.move_member(member, old, Some(&ranked)).map(|()| old)
    }

    fn move_member(&mut self, member: &[u8], from: Option<f64>, to: Option<&[u8]>) -> Result {
        let was_there = from.map_or(Ok(true), |score| self.scores().remove(&key_of_code(code(score), member)))?;
        if !was_there || !to.map_or(Ok(true), |key| self.scores().insert(key, &[]))? {
            return Err(Stop::Damaged);
        }
        if self.collection.is_flat() && self.collection.bytes() > INLINE_BYTES_MAX {
            self.index_members()
        } else {
            Ok(())
        }
    }

    fn index_members(&mut self) -> Result {
        let mut entries = Vec::new();
        self.collection.visit(self.store, 0..self.collection.count(), false, &mut |member| {
            entries.push((hashed(member.name), key_of_code(code(member.score), &[])));
        })?;
        self.collection.is_hashed = true;
        entries.sort_unstable();
        entries.iter().try_for_each(|(key, score)| self.members().append(key, score))
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> Result<bool> {
        let Some(score) = Members::of(self.collection, self.store).score(member)? else { return Ok(false) };
        if self.collection.is_hashed {
            self.members().remove(&hashed(member))?;
        }
        self.move_member(member, Some(score), None).map(|()| true)
    }

    /// Takes the members of these ranks out of the second tree.
    pub(super) fn forget_members(&mut self, ranks: Range<u64>) -> Result {
        let mut keys = Vec::new();
        self.collection.visit(self.store, ranks, false, &mut |member| keys.push(hashed(member.name).to_vec()))?;
        keys.sort_unstable();
        let mut members = self.members();
        members.preload_keys(&mut keys.iter().map(Vec::as_slice))?;
        keys.iter().try_for_each(|key| if members.remove(key)? { Ok(()) } else { Err(Stop::Damaged) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_scores_do_and_give_them_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut scores = vec![f64::NEG_INFINITY, f64::INFINITY, 0.0, f64::MIN_POSITIVE, 5e-324, -5e-324, f64::MAX];
        scores
            .extend((0..20_000).map(|_| f64::from_bits(random.u64(..) << random.u32(..64))).filter(|it| !it.is_nan()));
        scores.extend((-1000..1000).map(f64::from));
        scores.sort_by(f64::total_cmp);
        scores.dedup();
        for pair in scores.windows(2) {
            let key = key_of_code(code(pair[0]), b"\xff\xff");
            assert!(key < key_of_code(code(pair[0]) + 1, b"") && key < key_of_code(code(pair[1]), b""), "{pair:?}");
            assert_eq!(read_score(&key), Some((pair[0], &b"\xff\xff"[..])));
        }
        assert_eq!(key_of_code(code(-3.0), b"m")[..], *b"\x3f\xfcm");
    }
}
