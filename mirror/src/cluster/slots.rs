//! A set of slots. In JSON it is a list of `[first, last]` ranges.

use nmdb_backend::Slot;
use serde::{Deserialize, Serialize};

const WORDS: usize = Slot::COUNT / 64;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<[u16; 2]>", into = "Vec<[u16; 2]>")]
pub struct Slots(Box<[u64; WORDS]>);

impl Default for Slots {
    fn default() -> Self {
        Self(Box::new([0; WORDS]))
    }
}

impl Slots {
    /// The `index`th of `count` even shares of all slots.
    pub fn share(index: usize, count: usize) -> Self {
        (index * Slot::COUNT / count..(index + 1) * Slot::COUNT / count).map(|slot| Slot(slot as u16)).collect()
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[usize::from(slot.0) / 64] >> (slot.0 % 64) & 1 != 0
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0[usize::from(slot.0) / 64] |= 1 << (slot.0 % 64);
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self.0 == [0; WORDS]
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        Self(Box::new(std::array::from_fn(|index| self.0[index] | other.0[index])))
    }

    #[must_use]
    pub fn without(&self, other: &Self) -> Self {
        Self(Box::new(std::array::from_fn(|index| self.0[index] & !other.0[index])))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0.iter()).any(|(ours, theirs)| ours & theirs != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let words = self.0.iter().zip((0..).step_by(64)).filter(|(word, _)| **word != 0);
        words
            .flat_map(|(word, first)| (0..64).filter(move |bit| word >> bit & 1 != 0).map(move |bit| Slot(first + bit)))
    }

    pub fn ranges(&self) -> Vec<[u16; 2]> {
        let mut ranges: Vec<[u16; 2]> = Vec::new();
        for Slot(slot) in self.iter() {
            match ranges.last_mut() {
                Some([_, last]) if *last + 1 == slot => *last = slot,
                _ => ranges.push([slot, slot]),
            }
        }
        ranges
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| set.insert(slot));
        set
    }
}

impl From<Slots> for Vec<[u16; 2]> {
    fn from(slots: Slots) -> Self {
        slots.ranges()
    }
}

impl TryFrom<Vec<[u16; 2]>> for Slots {
    type Error = &'static str;

    fn try_from(ranges: Vec<[u16; 2]>) -> Result<Self, Self::Error> {
        let is_ordered = ranges.as_flattened().is_sorted();
        if !is_ordered || ranges.last().is_some_and(|[_, last]| usize::from(*last) >= Slot::COUNT) {
            return Err("slot ranges must ascend, from 0 to 16383");
        }
        Ok(ranges.into_iter().flat_map(|[first, last]| first..=last).map(Slot).collect())
    }
}

impl std::fmt::Debug for Slots {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.ranges().fmt(formatter)
    }
}
