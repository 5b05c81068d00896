//! An inner page lists its children, and how much lies under each.
//!
//! ```text
//! inner = children:u16 slot* separator*
//! slot  = entries:u48 bytes:u48 page:u48 end_of_separator:u32
//! ```
//!
//! No key under a child is below its separator. The first child has none, nor has any in a tree without order. A write
//! changes only the sizes in one slot, so its patch is short.

use std::ops::{Add, Range, Sub};

use super::leaf::compare;
use crate::page::{Result, Stop};

const SLOT_BYTES: usize = 22;
const NUMBER_MASK: u64 = (1 << 48) - 1;

/// A number of entries, and the bytes that they take in leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub count: u64,
    pub bytes: u64,
}

impl Size {
    #[inline]
    pub(super) fn encode(self) -> [u8; 12] {
        let both = u128::from(self.count & NUMBER_MASK) | u128::from(self.bytes) << 48;
        std::array::from_fn(|at| both.to_le_bytes()[at])
    }
}

/// Damaged pages may give any sizes, so these wrap.
impl Add for Size {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { count: self.count.wrapping_add(other.count), bytes: self.bytes.wrapping_add(other.bytes) }
    }
}

impl Sub for Size {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self { count: self.count.wrapping_sub(other.count), bytes: self.bytes.wrapping_sub(other.bytes) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Child<'a> {
    pub page: u64,
    pub size: Size,
    pub separator: &'a [u8],
}

pub fn total(children: &[Child<'_>]) -> Size {
    children.iter().fold(Size::default(), |sum, child| sum + child.size)
}

pub fn encode(children: &[Child<'_>]) -> Vec<u8> {
    let mut page = Vec::with_capacity(2 + children.len() * (SLOT_BYTES + 16));
    page.extend_from_slice(&(children.len() as u16).to_le_bytes());
    let mut end = 0;
    for (index, child) in children.iter().enumerate() {
        end += if index > 0 { child.separator.len() as u32 } else { 0 };
        page.extend_from_slice(&child.size.encode());
        page.extend_from_slice(&child.page.to_le_bytes()[..6]);
        page.extend_from_slice(&end.to_le_bytes());
    }
    children.iter().skip(1).for_each(|child| page.extend_from_slice(child.separator));
    page
}

/// Where a child's size lies in the page.
#[inline]
pub fn size_stretch(index: usize) -> Range<usize> {
    2 + index * SLOT_BYTES..2 + index * SLOT_BYTES + 12
}

/// It has at least one child.
#[derive(Clone, Copy)]
pub struct Inner<'a> {
    slots: &'a [[u8; SLOT_BYTES]],
    separators: &'a [u8],
}

#[inline(always)]
fn number(slot: &[u8; SLOT_BYTES], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|byte| slot[at + byte])) & NUMBER_MASK
}

impl<'a> Inner<'a> {
    #[inline]
    pub fn new(page: &'a [u8]) -> Result<Self> {
        let (count, rest) = page.split_first_chunk().filter(|(count, _)| **count != [0; 2]).ok_or(Stop::Damaged)?;
        let split = rest.split_at_checked(usize::from(u16::from_le_bytes(*count)) * SLOT_BYTES);
        split.map(|(slots, separators)| Self { slots: slots.as_chunks().0, separators }).ok_or(Stop::Damaged)
    }

    #[inline]
    pub fn width(&self) -> usize {
        self.slots.len()
    }

    #[inline(always)]
    pub fn size(&self, index: usize) -> Size {
        Size { count: number(&self.slots[index], 0), bytes: number(&self.slots[index], 6) }
    }

    #[inline(always)]
    pub fn page(&self, index: usize) -> u64 {
        number(&self.slots[index], 12)
    }

    #[inline(always)]
    fn separator(&self, index: usize) -> Result<&'a [u8]> {
        let end = |index: usize| u32::from_le_bytes(std::array::from_fn(|byte| self.slots[index][18 + byte])) as usize;
        self.separators.get(index.checked_sub(1).map_or(0, end)..end(index)).ok_or(Stop::Damaged)
    }

    pub fn children(&self) -> Result<Vec<Child<'a>>> {
        let mut children = Vec::with_capacity(self.width() + 2);
        for index in 0..self.width() {
            children.push(Child { page: self.page(index), size: self.size(index), separator: self.separator(index)? });
        }
        Ok(children)
    }

    /// The child under which `key` belongs.
    #[inline]
    pub fn index_of_key(&self, key: &[u8]) -> Result<usize> {
        let (mut low, mut length) = (0, self.width());
        while length > 1 {
            let middle = low + length / 2;
            low = std::hint::select_unpredictable(compare(self.separator(middle)?, key).is_le(), middle, low);
            length -= length / 2;
        }
        Ok(low)
    }

    /// The child that holds the entry of this rank, of `count` in all, and the entry's rank there. The rank `count` is
    /// the end of the last child.
    #[inline]
    pub fn index_of_rank(&self, rank: u64, count: u64) -> Result<(usize, u64)> {
        let counts = self.slots.iter().map(|slot| number(slot, 0)).enumerate();
        if rank < count / 2 {
            let mut left = rank;
            for (index, count) in counts {
                let Some(beyond) = left.checked_sub(count) else { return Ok((index, left)) };
                left = beyond;
            }
        } else {
            let mut left = count.checked_sub(rank).ok_or(Stop::Damaged)?;
            for (index, count) in counts.rev() {
                if left <= count {
                    return Ok((index, count - left));
                }
                left -= count;
            }
        }
        Err(Stop::Damaged)
    }

    /// What lies under the children before this one.
    #[inline]
    pub fn size_before(&self, index: usize) -> Size {
        (0..index).fold(Size::default(), |sum, index| sum + self.size(index))
    }
}
