//! Memory for items. Each size class is one array with no holes.
//!
//! Freeing a cell moves the class's last item into it, so a class shrinks at its end and the pages
//! go back to the kernel, where any other class can get them. Nothing ever needs defragmenting.

use std::io;

use crate::region::{HUGE_PAGE_BYTES, Region};

const INDEX_BITS: u32 = 31;
/// Classes are 4 bytes apart up to here, then 16 to each doubling.
const FINE_BYTES_MAX: usize = 256;
const FINE_CLASSES: usize = FINE_BYTES_MAX / 4;
/// A class gets huge pages from this size on, and is charged for one more of them.
const HUGE_FROM_BYTES: usize = 24 << 20;
/// What a class may keep mapped beyond its end, so that it doesn't trim on every removal.
const SLACK_BYTES: usize = 16 << 10;

/// A class and an index in it. Never 0, and valid until the next `free`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell(pub(super) u64);

impl Cell {
    #[inline]
    fn new(class: usize, index: usize) -> Self {
        Self((class as u64) << INDEX_BITS | index as u64)
    }

    #[inline]
    fn class(self) -> usize {
        (self.0 >> INDEX_BITS) as usize
    }

    #[inline]
    fn index(self) -> usize {
        (self.0 & ((1 << INDEX_BITS) - 1)) as usize
    }
}

#[inline]
fn class_of(bytes: usize) -> usize {
    if bytes <= FINE_BYTES_MAX {
        return bytes.div_ceil(4).max(1);
    }
    let shift = (bytes - 1).ilog2() - 4;
    FINE_CLASSES + (shift as usize - 4) * 16 + ((bytes - 1) >> shift) - 15
}

fn cell_bytes(class: usize) -> usize {
    match class.checked_sub(FINE_CLASSES) {
        None => class * 4,
        Some(coarse) => (16 + coarse % 16) << (coarse / 16 + 4),
    }
}

#[derive(Default)]
struct Class {
    region: Region,
    cell_bytes: usize,
    count: usize,
    touched_bytes: usize,
    huge: bool,
}

#[derive(Default)]
pub struct Arena {
    classes: Vec<Class>,
    bytes: usize,
    /// The one class that is not trimmed yet, as an eviction is often followed by an insert there.
    shrunk: usize,
}

impl Arena {
    pub const END: Cell = Cell(u64::MAX);

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// What an item of this length takes.
    #[inline(always)]
    pub fn cost(bytes: usize) -> usize {
        if bytes <= FINE_BYTES_MAX { bytes.max(1).next_multiple_of(4) } else { cell_bytes(class_of(bytes)) }
    }

    #[inline(always)]
    pub fn get(&self, cell: Cell) -> &[u8] {
        let class = &self.classes[cell.class()];
        &class.region[cell.index() * class.cell_bytes..][..class.cell_bytes]
    }

    #[inline(always)]
    pub fn get_mut(&mut self, cell: Cell) -> &mut [u8] {
        let class = &mut self.classes[cell.class()];
        &mut class.region[cell.index() * class.cell_bytes..][..class.cell_bytes]
    }

    /// Prefetches up to `bytes` of a cell.
    #[inline(always)]
    pub fn prefetch(&self, cell: Cell, bytes: usize) {
        let class = &self.classes[cell.class()];
        let start = cell.index() * class.cell_bytes;
        let (mut offset, end) = (start & !63, start + class.cell_bytes.min(bytes));
        while offset < end {
            class.region.prefetch(offset);
            offset += 64;
        }
    }

    #[inline]
    pub fn allocate(&mut self, bytes: usize) -> io::Result<Cell> {
        let number = class_of(bytes);
        while self.classes.len() <= number {
            self.classes.push(Class { cell_bytes: cell_bytes(self.classes.len()), ..Class::default() });
        }
        let class = &mut self.classes[number];
        let end = (class.count + 1) * class.cell_bytes;
        if end > class.touched_bytes {
            if class.count >> INDEX_BITS != 0 {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            class.region.reserve(end)?;
            class.touched_bytes = end;
            if !class.huge && end >= HUGE_FROM_BYTES {
                class.huge = true;
                class.region.use_huge_pages(true);
                self.bytes += HUGE_PAGE_BYTES;
            }
        }
        class.count += 1;
        self.bytes += class.cell_bytes;
        Ok(Cell::new(number, class.count - 1))
    }

    /// Frees a cell. If another item has moved into it, returns the cell that this one came from.
    #[inline]
    pub fn free(&mut self, cell: Cell) -> Option<Cell> {
        if self.shrunk != cell.class() {
            self.trim();
            self.shrunk = cell.class();
        }
        let class = &mut self.classes[cell.class()];
        class.count -= 1;
        self.bytes -= class.cell_bytes;
        let (last, size) = (class.count, class.cell_bytes);
        let moved = (cell.index() != last).then(|| {
            class.region.copy_within(last * size..(last + 1) * size, cell.index() * size);
            Cell::new(cell.class(), last)
        });
        if class.touched_bytes - last * size > size + HUGE_PAGE_BYTES {
            self.trim();
        }
        moved
    }

    /// Gives back the pages beyond the end of the class that shrank last.
    pub fn trim(&mut self) {
        let Some(class) = self.classes.get_mut(self.shrunk) else { return };
        let used = class.count * class.cell_bytes;
        let mapped = class.touched_bytes.next_multiple_of(if class.huge { HUGE_PAGE_BYTES } else { SLACK_BYTES });
        if class.huge && used < HUGE_FROM_BYTES / 2 {
            class.huge = false;
            class.region.use_huge_pages(false);
            self.bytes -= HUGE_PAGE_BYTES;
        }
        let keep = (used + SLACK_BYTES / 2).next_multiple_of(if class.huge { HUGE_PAGE_BYTES } else { SLACK_BYTES });
        if keep < mapped {
            class.region.release(keep..mapped);
            class.touched_bytes = keep;
        }
    }

    /// The used cell that comes before `cell`. A walk down from `END` meets every item that stays,
    /// even while others are freed, because items only ever move down.
    #[inline]
    pub fn before(&self, cell: Cell) -> Option<Cell> {
        let here = self.classes.get(cell.class()).map_or(0, |class| class.count.min(cell.index()));
        if here > 0 {
            return Some(Cell::new(cell.class(), here - 1));
        }
        let lower = &self.classes[..cell.class().min(self.classes.len())];
        lower.iter().rposition(|class| class.count > 0).map(|class| Cell::new(class, lower[class].count - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_gets_the_smallest_class_that_holds_it() {
        for bytes in (1..70_000).chain([1 << 20, (16 << 20) + 1, 1 << 31]) {
            let class = class_of(bytes);
            assert!(cell_bytes(class) >= bytes && cell_bytes(class - 1) < bytes, "{bytes}");
            assert_eq!(Arena::cost(bytes), cell_bytes(class));
            assert!(class < 1 << (40 - INDEX_BITS));
        }
    }
}
