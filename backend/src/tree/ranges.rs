//! Work on a range of ranks: reading, weighing, removing and copying it. Pages are asked for a level at a time.

use std::ops::Range;

use super::inner::{self, Child, Inner, Size};
use super::{Entry, Tree, leaf};
use crate::bytes::Reader;
use crate::page::{Home, Result, Stop};

/// A page, and which of the entries under it are meant.
type Share = (u64, Range<u64>);

/// The children with any of these ranks, each with its index and its share of them.
fn shares<'a>(inner: &'a Inner<'_>, ranks: &'a Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> + 'a {
    let mut end = 0;
    let all = (0..inner.width()).map_while(move |index| {
        let (start, count) = (end, inner.size(index).count);
        end += count;
        (start < ranks.end).then(|| (index, ranks.start.saturating_sub(start)..count.min(ranks.end - start)))
    });
    all.filter(|(_, share)| !share.is_empty())
}

impl Tree<'_> {
    /// Goes down as far as `height`, and returns the pages there that have any of the ranks. They are not read yet.
    fn shares_at(&mut self, ranks: Range<u64>, height: u8, mut pass: impl FnMut(u64)) -> Result<Vec<Share>> {
        let mut level = vec![(self.root_page, ranks)];
        for _ in height..self.root.height {
            self.preload(&level)?;
            let mut below = Vec::new();
            for (page, ranks) in &level {
                let inner = Inner::new(self.read(*page)?)?;
                below.extend(shares(&inner, ranks).map(|(index, share)| (inner.page(index), share)));
                pass(*page);
                // A damaged tree may name the same pages over and over.
                if below.len() as u64 > self.paging.last_page.min(1 << 24) {
                    return Err(Stop::Damaged);
                }
            }
            level = below;
        }
        Ok(level)
    }

    fn preload(&mut self, level: &[Share]) -> Result {
        if level.len() > 1 {
            self.store.preload(&self.paging.home, &mut level.iter().map(|(page, _)| *page))
        } else {
            Ok(())
        }
    }

    /// Fetches together the pages that seeking these keys will need.
    pub fn preload_keys(&mut self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result {
        let mut ways: Vec<_> = keys.map(|key| (key, self.root_page)).collect();
        for _ in 0..if ways.len() > 1 { self.root.height } else { 0 } {
            for (key, page) in &mut ways {
                let inner = Inner::new(self.read(*page)?)?;
                *page = inner.page(inner.index_of_key(key)?);
            }
            self.store.preload(&self.paging.home, &mut ways.iter().map(|(_, page)| *page))?;
        }
        Ok(())
    }

    /// Visits the entries of these ranks, which the tree must have.
    pub fn walk(&mut self, ranks: Range<u64>, is_reverse: bool, visit: &mut dyn FnMut(Entry<'_>)) -> Result {
        if ranks.is_empty() {
            return Ok(());
        } else if self.root.height == 0 {
            return self.walk_leaf((self.root_page, ranks), is_reverse, visit);
        }
        let (mut leaves, mut visited) = (self.shares_at(ranks.clone(), 0, drop)?, 0);
        self.preload(&leaves)?;
        if is_reverse {
            leaves.reverse();
        }
        for share in leaves {
            visited += share.1.end - share.1.start;
            self.walk_leaf(share, is_reverse, visit)?;
        }
        if visited == ranks.end - ranks.start { Ok(()) } else { Err(Stop::Damaged) }
    }

    fn walk_leaf(&mut self, (page, ranks): Share, is_reverse: bool, visit: &mut dyn FnMut(Entry<'_>)) -> Result {
        let leaf = self.read(page)?;
        let mut reader = Reader(&leaf[leaf::stretch(leaf, ranks.start..ranks.start)?.start..]);
        let mut entries = ranks.map(|_| Entry::read(&mut reader));
        if is_reverse {
            entries.collect::<Result<Vec<_>>>().map(|entries| entries.into_iter().rev().for_each(visit))
        } else {
            entries.try_for_each(|entry| entry.map(&mut *visit))
        }
    }

    /// The bytes of the leaves that hold these ranks. It reads no leaf.
    pub fn weigh(&mut self, ranks: Range<u64>) -> Result<u64> {
        if ranks.is_empty() {
            return Ok(0);
        }
        let (first, last) = (self.leaf_bytes(ranks.start)?, self.leaf_bytes(ranks.end - 1)?);
        Ok(last.end.saturating_sub(first.start))
    }

    /// Where the leaf with this rank lies among the bytes of all leaves.
    fn leaf_bytes(&mut self, mut rank: u64) -> Result<Range<u64>> {
        let mut before = Size::default();
        let spot = self.descend(|inner, size| {
            let index;
            (index, rank) = inner.index_of_rank(rank, size.count)?;
            before = before + inner.size_before(index);
            Ok(index)
        })?;
        Ok(before.bytes..(before + spot.leaf_size).bytes)
    }

    /// As many ranks from one end of these as are worth about `most`, and at least one.
    pub fn portion(&mut self, ranks: Range<u64>, is_reverse: bool, most: Size) -> Result<Range<u64>> {
        let mut count = ranks.end.saturating_sub(ranks.start).min(most.count.max(1));
        loop {
            let portion = if is_reverse { ranks.end - count..ranks.end } else { ranks.start..ranks.start + count };
            if count <= 1 || self.root.size.bytes <= most.bytes || self.weigh(portion.clone())? <= most.bytes {
                return Ok(portion);
            }
            count /= 2;
        }
    }

    /// Removes these ranks, which the tree must have. It reads only the leaves at their ends.
    pub fn remove_ranks(&mut self, ranks: Range<u64>) -> Result {
        if ranks.is_empty() {
            return Ok(());
        } else if ranks.end - ranks.start == 1 {
            let spot = self.at(ranks.start)?;
            return self.remove_at(&spot);
        } else if self.root.height > 1 {
            let lowest = self.shares_at(ranks.clone(), 1, drop)?;
            self.preload(&lowest)?;
        }
        let removed = self.cut(self.root_page, self.root.height, &ranks)?;
        self.root.size = self.root.size - removed;
        Ok(())
    }

    /// Removes some of the entries under a page, and returns their size.
    fn cut(&mut self, page: u64, height: u8, ranks: &Range<u64>) -> Result<Size> {
        if height == 0 {
            let stretch = leaf::stretch(self.read(page)?, ranks.clone())?;
            let removed = Size { count: ranks.end - ranks.start, bytes: stretch.len() as u64 };
            return self.splice(page, stretch, &[]).map(|()| removed);
        }
        let bytes = self.read(page)?.to_vec();
        let (inner, mut removed, mut rest) = (Inner::new(&bytes)?, Size::default(), Vec::new());
        for (index, share) in shares(&inner, ranks) {
            let (child, size) = (inner.page(index), inner.size(index));
            let is_whole = share == (0..size.count);
            let part = if is_whole && height == 1 { size } else { self.cut(child, height - 1, &share)? };
            if is_whole {
                self.write(child, None)?;
            }
            removed = removed + part;
            rest.push((index, size - part));
        }
        if rest.iter().all(|(_, size)| size.count > 0) {
            rest.iter()
                .try_for_each(|(index, size)| self.splice(page, inner::size_stretch(*index), &[&size.encode()]))?;
            return Ok(removed);
        }
        let mut children = inner.children()?;
        rest.into_iter().for_each(|(index, size)| children[index].size = size);
        children.retain(|child: &Child<'_>| child.size.count > 0);
        match children[..] {
            _ if height == self.root.height => self.set_root(&children)?,
            [] => {}
            _ => self.write(page, Some(&inner::encode(&children)))?,
        }
        Ok(removed)
    }

    /// Writes the pages that hold these ranks under another collection's id. Once that is done for all ranks, a copy of
    /// the root stands for a copy of the tree. Returns the rank after the last leaf.
    pub fn copy_pages(&mut self, ranks: Range<u64>, target: &Home) -> Result<u64> {
        let mut pages = Vec::new();
        let leaves = self.shares_at(ranks.clone(), 0, |page| pages.push(page))?;
        self.preload(&leaves)?;
        let is_inline = self.root.inline.is_some();
        for page in pages.into_iter().chain(leaves.iter().map(|(page, _)| *page)).skip(is_inline.into()) {
            let bytes = self.read(page)?.to_vec();
            self.store.write(target, page, Some(&bytes))?;
        }
        let last = self.descend_to_rank(ranks.end.saturating_sub(1))?;
        Ok(ranks.end.saturating_add(last.leaf_size.count.saturating_sub(last.index + 1)))
    }
}
