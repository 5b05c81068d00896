//! The one tree that all collections are made of: a B+ tree of pages, with no I/O of its own.
//!
//! An entry is a key and a value. Inner pages count what lies under each child, so finding a rank costs one descent, as
//! finding a key does. A tree is either kept in the order of its keys, or is used by rank alone.
//!
//! Pages may come from anywhere, so nothing that they hold makes this code panic or run for ever.

mod check;
mod inner;
mod leaf;
mod ranges;
mod reshape;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::inner::Inner;
pub use self::inner::Size;
pub use self::leaf::Entry;
use crate::bytes::Reader;
use crate::page::{self, Home, PageStore, Result, Stop};

/// Levels of inner pages. Each multiplies the room by at least 16.
pub const HEIGHT_MAX: u8 = 8;

/// What a collection's head knows of one of its trees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    pub size: Size,
    /// 0 if the root is a leaf.
    pub height: u8,
    /// The root's bytes, while they are no page of their own.
    pub inline: Option<Vec<u8>>,
}

impl Default for Root {
    fn default() -> Self {
        Self { size: Size::default(), height: 0, inline: Some(Vec::new()) }
    }
}

/// Where the trees of one collection have their pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Paging {
    pub home: Home,
    /// No number is used twice.
    pub last_page: u64,
}

pub struct Tree<'a> {
    pub root: &'a mut Root,
    /// The root keeps its number as the tree grows and shrinks.
    pub root_page: u64,
    pub is_ordered: bool,
    pub paging: &'a mut Paging,
    pub store: &'a mut dyn PageStore,
}

/// A child that was taken on the way down.
#[derive(Clone, Copy, Default)]
struct Step {
    parent: u64,
    index: usize,
    size: Size,
}

/// An entry, or the gap where one would go. It holds until the tree is next changed.
#[derive(Clone, Default)]
pub struct Spot {
    path: [Step; HEIGHT_MAX as usize],
    leaf: u64,
    leaf_size: Size,
    /// In the leaf. The stretch of a gap is empty.
    index: u64,
    stretch: Range<usize>,
    /// Some leaf lies before this one, or after it.
    has_before: bool,
    has_after: bool,
}

impl Spot {
    pub fn is_entry(&self) -> bool {
        !self.stretch.is_empty()
    }
}

impl<'a> Tree<'a> {
    #[inline]
    pub fn count(&self) -> u64 {
        self.root.size.count
    }

    #[inline(always)]
    fn read(&mut self, page: u64) -> Result<&[u8]> {
        match &self.root.inline {
            Some(bytes) if page == self.root_page => Ok(bytes),
            _ => self.store.read(&self.paging.home, page),
        }
    }

    /// As `read`, for as long as the tree was lent.
    #[inline(always)]
    fn into_page(self, page: u64) -> Result<&'a [u8]> {
        match &self.root.inline {
            Some(bytes) if page == self.root_page => Ok(bytes),
            _ => self.store.read(&self.paging.home, page),
        }
    }

    #[inline]
    fn splice(&mut self, page: u64, at: Range<usize>, with: &[&[u8]]) -> Result {
        match &mut self.root.inline {
            Some(bytes) if page == self.root_page => {
                bytes.get(at.clone()).ok_or(Stop::Damaged)?;
                page::splice(bytes, at, with);
                Ok(())
            }
            _ => self.store.splice(&self.paging.home, page, at, with),
        }
    }

    fn write(&mut self, page: u64, bytes: Option<&[u8]>) -> Result {
        match &mut self.root.inline {
            Some(inline) if page == self.root_page => bytes.unwrap_or_default().clone_into(inline),
            _ => self.store.write(&self.paging.home, page, bytes)?,
        }
        Ok(())
    }

    /// Walks down to a leaf. `choose` picks a child from an inner page with this much under it.
    #[inline(always)]
    fn descend(&mut self, mut choose: impl FnMut(&Inner<'_>, Size) -> Result<usize>) -> Result<Spot> {
        let mut spot = Spot { leaf: self.root_page, leaf_size: self.root.size, ..Spot::default() };
        for step in &mut spot.path[..usize::from(self.root.height)] {
            let inner = Inner::new(self.read(spot.leaf)?)?;
            let index = choose(&inner, spot.leaf_size)?;
            *step = Step { parent: spot.leaf, index, size: inner.size(index) };
            (spot.leaf, spot.leaf_size) = (inner.page(index), step.size);
            spot.has_before |= index > 0;
            spot.has_after |= index + 1 < inner.width();
        }
        Ok(spot)
    }

    /// The leaf with this rank, whose index there is set.
    #[inline(always)]
    fn descend_to_rank(&mut self, mut rank: u64) -> Result<Spot> {
        let spot = self.descend(|inner, size| {
            let index;
            (index, rank) = inner.index_of_rank(rank, size.count)?;
            Ok(index)
        })?;
        Ok(Spot { index: rank, ..spot })
    }

    pub fn get(mut self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        let mut page = self.root_page;
        for _ in 0..self.root.height {
            let inner = Inner::new(self.read(page)?)?;
            page = inner.page(inner.index_of_key(key)?);
        }
        let leaf = self.into_page(page)?;
        let found = Some(&leaf[leaf::search(leaf, key)?.1]).filter(|entry| !entry.is_empty());
        found.map(|entry| Ok(Entry::read(&mut Reader(entry))?.value)).transpose()
    }

    /// The entry with this key, or the gap for it.
    pub fn seek(&mut self, key: &[u8]) -> Result<Spot> {
        let mut spot = self.descend(|inner, _| inner.index_of_key(key))?;
        (spot.index, spot.stretch) = leaf::search(self.read(spot.leaf)?, key)?;
        Ok(spot)
    }

    /// How many keys are below this one.
    pub fn rank_of(&mut self, key: &[u8]) -> Result<u64> {
        let (mut page, mut before) = (self.root_page, Size::default());
        for _ in 0..self.root.height {
            let inner = Inner::new(self.read(page)?)?;
            let index = inner.index_of_key(key)?;
            (page, before) = (inner.page(index), before + inner.size_before(index));
        }
        let rank = before.count.wrapping_add(leaf::search(self.read(page)?, key)?.0);
        if rank <= self.count() { Ok(rank) } else { Err(Stop::Damaged) }
    }

    /// The entry of this rank.
    pub fn at(&mut self, rank: u64) -> Result<Spot> {
        let mut spot = self.descend_to_rank(rank)?;
        spot.stretch = leaf::stretch(self.read(spot.leaf)?, spot.index..spot.index.saturating_add(1))?;
        Ok(spot)
    }

    /// The gap before this rank, which may be the count.
    pub fn gap(&mut self, rank: u64) -> Result<Spot> {
        let mut spot = self.descend_to_rank(rank)?;
        spot.stretch = match spot.index {
            0 => 0..0,
            index if index == spot.leaf_size.count => spot.leaf_size.bytes as usize..spot.leaf_size.bytes as usize,
            index => leaf::stretch(self.read(spot.leaf)?, index..index)?,
        };
        Ok(spot)
    }

    #[inline]
    pub fn entry(&mut self, spot: &Spot) -> Result<Entry<'_>> {
        Entry::read(&mut Reader(self.read(spot.leaf)?.get(spot.stretch.clone()).ok_or(Stop::Damaged)?))
    }

    pub fn into_entry(mut self, rank: u64) -> Result<Entry<'a>> {
        let spot = self.at(rank)?;
        Entry::read(&mut Reader(self.into_page(spot.leaf)?.get(spot.stretch).ok_or(Stop::Damaged)?))
    }

    /// Fills a gap, or replaces an entry. The value is given in two parts.
    pub fn put(&mut self, spot: &Spot, key: &[u8], [front, back]: [&[u8]; 2]) -> Result {
        let header = leaf::header(key.len(), front.len() + back.len());
        let bytes = header.len() + key.len() + front.len() + back.len();
        self.splice(spot.leaf, spot.stretch.clone(), &[&header, key, front, back])?;
        let old = Size { count: spot.is_entry().into(), bytes: spot.stretch.len() as u64 };
        let growth = Size { count: 1, bytes: bytes as u64 } - old;
        self.resize_path(spot, growth)?;
        if reshape::is_overfull(spot.leaf_size + growth) { self.split_leaf(spot) } else { Ok(()) }
    }

    /// Sets a key's value, and returns whether the key is new.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<bool> {
        let spot = self.seek(key)?;
        self.put(&spot, key, [value, &[]]).map(|()| !spot.is_entry())
    }

    /// Adds an entry behind all others. In an ordered tree its key must be the highest.
    pub fn append(&mut self, key: &[u8], value: &[u8]) -> Result {
        let spot = self.gap(self.count())?;
        self.put(&spot, key, [value, &[]])
    }

    pub fn remove_at(&mut self, spot: &Spot) -> Result {
        let growth = Size::default() - Size { count: 1, bytes: spot.stretch.len() as u64 };
        self.splice(spot.leaf, spot.stretch.clone(), &[])?;
        self.resize_path(spot, growth)?;
        self.tidy_leaf(spot, spot.leaf_size + growth)
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> Result<bool> {
        let spot = self.seek(key)?;
        if spot.is_entry() { self.remove_at(&spot).map(|()| true) } else { Ok(false) }
    }

    #[inline]
    fn resize_path(&mut self, spot: &Spot, growth: Size) -> Result {
        if growth != Size::default() {
            self.root.size = self.root.size + growth;
            for step in &spot.path[..usize::from(self.root.height)] {
                self.splice(step.parent, inner::size_stretch(step.index), &[&(step.size + growth).encode()])?;
            }
        }
        Ok(())
    }
}
