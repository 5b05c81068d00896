//! Keeping pages at a good size: splitting the full ones, and merging or dropping the thin ones.

use std::ops::Range;

use super::inner::{self, Child, Inner, Size};
use super::{HEIGHT_MAX, Spot, Step, Tree, leaf};
use crate::page::{PageKey, Result, Stop};

/// A leaf is searched from its start, and copied when it is first changed in a turn. So one with many entries is kept
/// smaller than one with few.
const LEAF_BYTES_MAX: u64 = 4096;
const CROWDED_LEAF: Size = Size { count: 48, bytes: 1024 };
const CHILDREN_MAX: usize = 96;
/// Long separators make an inner page split sooner, but not below this many children.
const INNER_BYTES_MAX: usize = 16 << 10;
const LONG_CHILDREN_MAX: usize = 32;

#[inline]
pub fn is_overfull(leaf: Size) -> bool {
    leaf.count > 1 && leaf.bytes > LEAF_BYTES_MAX || leaf.count > CROWDED_LEAF.count && leaf.bytes > CROWDED_LEAF.bytes
}

/// Whether a leaf would be overfull at this many times its size.
fn fills_share(leaf: Size, times: u64) -> bool {
    is_overfull(Size { count: leaf.count.saturating_mul(times), bytes: leaf.bytes.saturating_mul(times) })
}

fn is_too_wide(children: &[Child<'_>]) -> bool {
    let bytes = || children.iter().map(|child| child.separator.len()).sum::<usize>();
    children.len() > CHILDREN_MAX || children.len() > LONG_CHILDREN_MAX && bytes() > INNER_BYTES_MAX
}

/// The shortest start of `high` that is above `low`.
fn separator<'a>(low: &[u8], high: &'a [u8]) -> &'a [u8] {
    &high[..high.len().min(low.iter().zip(high).take_while(|(a, b)| a == b).count() + 1)]
}

/// Where a page of this many parts is cut when the tree grows at one of its ends, so that a full page stays behind.
fn cut_at_end(spot: &Spot, parts: usize) -> Option<usize> {
    match spot.index {
        0 if !spot.has_before => Some(1),
        index if !spot.has_after && index == spot.leaf_size.count => Some(parts - 1),
        _ => None,
    }
}

impl Tree<'_> {
    fn add_page(&mut self, bytes: &[u8]) -> Result<u64> {
        if self.paging.home.id == 0 {
            self.store.make_home(&mut self.paging.home)?;
        }
        let page = self.paging.last_page.checked_add(1).filter(|&page| page < PageKey::NUMBER_MAX);
        self.paging.last_page = page.ok_or(Stop::Damaged)?;
        self.write(self.paging.last_page, Some(bytes)).map(|()| self.paging.last_page)
    }

    pub(super) fn split_leaf(&mut self, spot: &Spot) -> Result {
        let bytes = self.read(spot.leaf)?.to_vec();
        let entries = leaf::entries(&bytes)?;
        let middle = entries.iter().position(|(_, stretch)| stretch.end > bytes.len() / 2).ok_or(Stop::Damaged)?;
        // An entry that is a page's worth by itself gets a page by itself.
        let is_large = entries[middle].1.len() as u64 > LEAF_BYTES_MAX / 2;
        let mut cuts = match cut_at_end(spot, entries.len()) {
            Some(cut) => vec![0, cut, entries.len()],
            None => vec![0, middle, middle + usize::from(is_large || middle == 0), entries.len()],
        };
        cuts.dedup();
        let stretch = |part: &[usize]| entries[part[0]].1.start..entries[part[1] - 1].1.end;
        let longest = cuts.windows(2).map(stretch).max_by_key(Range::len).filter(|_| self.root.height > 0);
        let mut children = Vec::new();
        for part in cuts.windows(2) {
            let (stretch, first) = (stretch(part), part[0]);
            let size = Size { count: (part[1] - first) as u64, bytes: stretch.len() as u64 };
            let page = if longest == Some(stretch.clone()) {
                self.splice(spot.leaf, stretch.end..bytes.len(), &[])?;
                self.splice(spot.leaf, 0..stretch.start, &[]).map(|()| spot.leaf)?
            } else {
                self.add_page(&bytes[stretch])?
            };
            let below = first.checked_sub(1).filter(|_| self.is_ordered).map(|below| entries[below].0.key);
            children.push(Child {
                page,
                size,
                separator: below.map_or(&[], |key| separator(key, entries[first].0.key)),
            });
        }
        self.put_in_place(spot, self.root.height.into(), &children)
    }

    /// Drops a leaf that is empty, and merges a thin one. The ends of a queue are about to empty anyway.
    #[inline]
    pub(super) fn tidy_leaf(&mut self, spot: &Spot, size: Size) -> Result {
        let depth = usize::from(self.root.height);
        if depth > 0 && size.count == 0 {
            self.write(spot.leaf, None)?;
            self.put_in_place(spot, depth, &[])
        } else if spot.has_before && spot.has_after && !fills_share(size, 4) {
            self.merge(spot, depth)
        } else {
            Ok(())
        }
    }

    /// Puts these in the place of the spot's page at `depth`. For the root, that makes the tree higher.
    fn put_in_place(&mut self, spot: &Spot, depth: usize, children: &[Child<'_>]) -> Result {
        match depth.checked_sub(1) {
            Some(above) => {
                self.replace_children(spot, above, spot.path[above].index..spot.path[above].index + 1, children)
            }
            None if self.root.height == HEIGHT_MAX => Err(Stop::Damaged),
            None => {
                self.root.height += 1;
                self.write(self.root_page, Some(&inner::encode(children)))
            }
        }
    }

    /// Changes the children of the spot's inner page at `depth`. The first of the new takes the first old separator.
    fn replace_children(&mut self, spot: &Spot, depth: usize, old: Range<usize>, new: &[Child<'_>]) -> Result {
        let page = spot.path[depth].parent;
        let bytes = self.read(page)?.to_vec();
        let mut children = Inner::new(&bytes)?.children()?;
        let separator = children.get(old.clone()).ok_or(Stop::Damaged)?[0].separator;
        let first = new.first().map(|&first| Child { separator, ..first });
        children.splice(old.clone(), first.into_iter().chain(new.iter().skip(1).copied()));
        if is_too_wide(&children) {
            let parts = children.split_at(cut_at_end(spot, children.len()).unwrap_or(children.len() / 2));
            let child = |page, part: &[Child<'_>], separator| Child { page, size: inner::total(part), separator };
            let left = match depth {
                0 => self.add_page(&inner::encode(parts.0))?,
                _ => self.write(page, Some(&inner::encode(parts.0))).map(|()| page)?,
            };
            let right = self.add_page(&inner::encode(parts.1))?;
            return self.put_in_place(
                spot,
                depth,
                &[child(left, parts.0, &[]), child(right, parts.1, parts.1[0].separator)],
            );
        }
        if depth == 0 {
            return self.set_root(&children);
        } else if children.is_empty() {
            self.write(page, None)?;
            return self.put_in_place(spot, depth, &[]);
        }
        self.write(page, Some(&inner::encode(&children)))?;
        let is_thin = new.len() < old.len() && children.len() < LONG_CHILDREN_MAX / 2;
        if is_thin && spot.has_before && spot.has_after { self.merge(spot, depth) } else { Ok(()) }
    }

    /// Gives the root these children, and makes the tree lower while it has only one.
    pub(super) fn set_root(&mut self, children: &[Child<'_>]) -> Result {
        let mut only = match children {
            [] => {
                self.root.height = 0;
                return self.write(self.root_page, Some(&[]));
            }
            [only] => only.page,
            _ => return self.write(self.root_page, Some(&inner::encode(children))),
        };
        loop {
            let bytes = self.read(only)?.to_vec();
            self.write(only, None)?;
            self.root.height -= 1;
            match (self.root.height > 0).then(|| Inner::new(&bytes)).transpose()? {
                Some(inner) if inner.width() == 1 => only = inner.page(0),
                _ => return self.write(self.root_page, Some(&bytes)),
            }
        }
    }

    /// Joins the spot's page at `depth` with the smaller of its neighbours, if the two fit well in one.
    fn merge(&mut self, spot: &Spot, depth: usize) -> Result {
        let (Step { parent, index, .. }, is_leaf) = (spot.path[depth - 1], depth == usize::from(self.root.height));
        let inner = Inner::new(self.read(parent)?)?;
        let pairs = [index.wrapping_sub(1), index].into_iter().filter(|&first| first < inner.width() - 1);
        let joined = pairs.map(|first| (first, inner.size(first) + inner.size(first + 1)));
        let Some((first, size)) = joined.min_by_key(|(_, size)| size.bytes) else { return Ok(()) };
        if is_leaf && is_overfull(size + Size { count: size.count / 4, bytes: size.bytes / 4 }) {
            return Ok(());
        }
        let (pages, separator) =
            ([first, first + 1].map(|at| inner.page(at)), inner.children()?[first + 1].separator.to_vec());
        let (left, right) = (self.read(pages[0])?.to_vec(), self.read(pages[1])?.to_vec());
        if is_leaf {
            self.splice(pages[0], left.len()..left.len(), &[&right])?;
        } else {
            let (mut children, mut more) = (Inner::new(&left)?.children()?, Inner::new(&right)?.children()?);
            more[0].separator = &separator;
            children.extend(more);
            if is_too_wide(&children) {
                return Ok(());
            }
            self.write(pages[0], Some(&inner::encode(&children)))?;
        }
        self.write(pages[1], None)?;
        self.replace_children(spot, depth - 1, first..first + 2, &[Child { page: pages[0], size, separator: &[] }])
    }
}
