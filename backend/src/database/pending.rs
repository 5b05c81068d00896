//! A table of entries that the store has not got yet, with only the newest for each key.
//!
//! Entries lie in one region, each behind a byte of marks. A newer entry of the same length
//! overwrites the old one, so a key that is written many times costs memory and store work once.
//!
//! A patch leaves the older entry where it is, and has that one's offset in place of its own sequence.

use smallvec::SmallVec;

use crate::entry::{Parts, entries};
use crate::error::{Error, Result};
use crate::patch::apply_encoded;
use crate::region::{HUGE_PAGE_BYTES, Region};
use crate::table::SetTable;
use crate::{Catalog, Change, Entry, KeyHash, KeyHasher, KeyspaceId, Kind, Record, Sequence, Slot, StoredKey};

pub mod mark {
    /// A newer entry for the key lies elsewhere.
    pub const REPLACED: u8 = 1;
    /// The store has got it.
    pub const APPLIED: u8 = 1 << 1;
    /// It is known whether the key existed before this table, and `EXISTED` tells.
    pub const RESOLVED: u8 = 1 << 2;
    pub const EXISTED: u8 = 1 << 3;
}

/// How many entries before its use a piece of memory is asked for.
const PREFETCH_LEAD: usize = 8;
/// The table takes no handle 0.
pub const FIRST_OFFSET: usize = 1;

#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub offset: usize,
    /// Where the next one lies.
    pub end: usize,
    pub marks: u8,
    pub keyspace: KeyspaceId,
    pub key: &'a [u8],
    /// The encoded record, or `None` for a deletion.
    pub record: Option<&'a [u8]>,
}

impl Write<'_> {
    #[inline]
    pub fn is_patch(&self) -> bool {
        self.record.is_some_and(is_patch)
    }
}

#[inline]
fn is_patch(record: &[u8]) -> bool {
    Record::kind_of(record) == Some(Kind::Patch)
}

/// What a key's writes, newest first, make of it. If they are all patches, `stored` is asked for the page.
pub fn outcome<'a>(
    writes: impl Iterator<Item = Write<'a>>,
    stored: impl FnOnce() -> Result<Option<Vec<u8>>>,
) -> Result<Option<Vec<u8>>> {
    let (mut writes, mut patches) = (writes.peekable(), Vec::new());
    while let Some(patch) = writes.next_if(Write::is_patch) {
        patches.extend(patch.record);
    }
    let base = writes.next().map_or_else(stored, |write| Ok(write.record.map(<[u8]>::to_vec)))?;
    Ok(if patches.is_empty() { base } else { Some(apply_encoded(base.as_deref(), patches.into_iter().rev())) })
}

/// An encoded entry with its key's hash.
type Waiting<'a> = (KeyHash, &'a [u8]);

#[derive(Clone, Default)]
struct SlotList {
    /// In a small table, most slots have no more than this.
    offsets: SmallVec<[usize; 2]>,
    is_sorted: bool,
}

pub struct Pending {
    hasher: KeyHasher,
    table: SetTable,
    region: Region,
    end: usize,
    /// How many entries lie in the region.
    entries: usize,
    slots: Vec<SlotList>,
    /// The last sequence taken in.
    pub last: Sequence,
    /// Every write before this offset is `RESOLVED`.
    pub resolved: usize,
}

#[inline(always)]
fn write_at(region: &[u8], offset: usize) -> Write<'_> {
    let Parts { keyspace, key, record, length } =
        Entry::split(&region[offset + 1..]).expect("only stored changes are pending");
    Write { offset, end: offset + 1 + length, marks: region[offset], keyspace, key, record }
}

impl Pending {
    /// An empty table that follows `last`, and will hold about `bytes`.
    pub fn new(bytes: usize, last: Sequence) -> Result<Self> {
        Ok(Self {
            hasher: KeyHasher::default(),
            table: SetTable::new(bytes).map_err(Error::Memory)?,
            region: Region::default(),
            end: FIRST_OFFSET,
            entries: 0,
            slots: vec![SlotList::default(); Slot::COUNT],
            last,
            resolved: FIRST_OFFSET,
        })
    }

    pub fn keys(&self) -> usize {
        self.table.len()
    }

    pub fn end(&self) -> usize {
        self.end
    }

    pub fn bytes(&self) -> usize {
        // The slot lists take 8 bytes an entry, and up to as much again in spare capacity.
        self.end + self.keys() * 10 + self.entries * 16
    }

    #[inline(always)]
    pub fn at(&self, offset: usize) -> Write<'_> {
        write_at(&self.region, offset)
    }

    /// A write and, while that is a patch, the writes of its key before it.
    pub fn history(&self, offset: usize) -> impl Iterator<Item = Write<'_>> {
        std::iter::successors(Some(self.at(offset)), |write| {
            let before = usize::from_le_bytes(*self.region[write.offset + 2..].first_chunk()?);
            (write.is_patch() && before != 0).then(|| self.at(before))
        })
    }

    pub fn set_marks(&mut self, offset: usize, marks: u8) {
        self.region[offset] = marks;
    }

    /// The newest write of each key, in no order.
    pub fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        let at = |offset| (offset < self.end).then(|| self.at(offset));
        std::iter::successors(at(FIRST_OFFSET), move |write| at(write.end))
            .filter(|write| write.marks & mark::REPLACED == 0)
    }

    /// Forgets what was known of the store.
    pub fn clear_marks(&mut self) {
        let offsets: Vec<_> = self.writes().map(|write| write.offset).collect();
        offsets.into_iter().for_each(|offset| self.set_marks(offset, 0));
        self.resolved = FIRST_OFFSET;
    }

    /// Takes in the writes of the table that follows this one. Nothing is known of the store for their keys.
    pub fn absorb(&mut self, newer: &Self) -> Result<()> {
        for Write { offset, keyspace, key, .. } in newer.writes() {
            let hash = self.hasher.hash(keyspace, key);
            for Write { offset, end, .. } in newer.history(offset).collect::<Vec<_>>().into_iter().rev() {
                self.put(hash, &newer.region[offset + 1..end]).map_err(Error::Memory)?;
            }
            self.find(hash, keyspace, key).inspect(|(_, offset)| self.set_marks(*offset as usize, 0));
        }
        (self.last, self.resolved) = (newer.last, FIRST_OFFSET);
        Ok(())
    }

    pub fn get(&self, keyspace: KeyspaceId, key: &[u8]) -> Option<Write<'_>> {
        let found = self.find(self.hasher.hash(keyspace, key), keyspace, key);
        found.map(|(_, offset)| self.at(offset as usize))
    }

    #[inline(always)]
    fn find(&self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> Option<(crate::table::Place, u64)> {
        self.table.find(hash, |offset| {
            let write = self.at(offset as usize);
            write.keyspace == keyspace && write.key == key
        })
    }

    /// Takes in a run of entries, and folds them into `catalog` too.
    pub fn take_in(&mut self, run: &[u8], catalog: &mut Catalog) -> Result<()> {
        let mut waiting = [(KeyHash(0), &run[..0]); 2 * PREFETCH_LEAD];
        let mut count = 0;
        for (entry, bytes) in entries(run) {
            catalog.apply(&entry);
            self.last = entry.sequence;
            if let Change::Stored { keyspace, key, .. } = entry.change {
                let hash = self.hasher.hash(keyspace, key);
                self.table.prefetch(hash);
                self.advance(&mut waiting, count, (hash, bytes))?;
                count += 1;
            }
        }
        (count..count + waiting.len()).try_for_each(|count| self.advance(&mut waiting, count, (KeyHash(0), &[])))
    }

    /// Adds the `count`th write to a ring of those that wait for their memory. The one halfway through has
    /// its sets by now, and the oldest the entry that it replaces. An empty write stands for none.
    #[inline(always)]
    fn advance<'a>(
        &mut self,
        ring: &mut [Waiting<'a>; 2 * PREFETCH_LEAD],
        count: usize,
        new: Waiting<'a>,
    ) -> Result<()> {
        let (hash, entry) = ring[(count + PREFETCH_LEAD) % ring.len()];
        if let Some((_, offset)) = self.table.first(hash).filter(|_| !entry.is_empty()) {
            [0, 64, 128, 192]
                .into_iter()
                .for_each(|line| self.region.prefetch(offset as usize + line.min(entry.len())));
        }
        let (hash, entry) = std::mem::replace(&mut ring[count % (2 * PREFETCH_LEAD)], new);
        self.put(hash, entry).map_err(Error::Memory)
    }

    fn put(&mut self, hash: KeyHash, entry: &[u8]) -> std::io::Result<()> {
        let Some(Parts { keyspace, key, record, .. }) = Entry::split(entry) else { return Ok(()) };
        let (mut offset, mut marks, mut before, is_patch) = (self.end, 0, 0, record.is_some_and(is_patch));
        match self.find(hash, keyspace, key) {
            Some((place, old)) => {
                let old = self.at(old as usize);
                (marks, before) = (old.marks, old.offset);
                if old.end - old.offset == 1 + entry.len() && !is_patch {
                    offset = old.offset;
                } else {
                    self.set_marks(old.offset, mark::REPLACED);
                    self.table.repoint(place, offset as u64);
                }
            }
            None => self.table.insert(hash, offset as u64)?,
        }
        if offset == self.end {
            (self.end, self.entries) = (self.end + 1 + entry.len(), self.entries + 1);
            if self.end > self.region.len() {
                self.region.reserve(self.end)?;
                self.region.use_huge_pages(self.end >= 4 * HUGE_PAGE_BYTES);
            }
            let list = &mut self.slots[usize::from(Slot::of(key).0)];
            list.offsets.push(offset);
            list.is_sorted = false;
        }
        self.region[offset] = marks;
        self.region[offset + 1..][..entry.len()].copy_from_slice(entry);
        if is_patch {
            self.region[offset + 2..][..size_of::<usize>()].copy_from_slice(&before.to_le_bytes());
        }
        Ok(())
    }

    /// The offsets of a slot's writes, by keyspace and key.
    pub fn sorted(&mut self, slot: Slot) -> &[usize] {
        // The caller is likely to go on to the next slots.
        let ahead = self
            .slots
            .get(usize::from(slot.0) + PREFETCH_LEAD)
            .filter(|list| !list.is_sorted && !list.offsets.spilled());
        ahead.into_iter().flat_map(|list| &list.offsets).for_each(|&offset| self.region.prefetch(offset));
        let (list, region) = (&mut self.slots[usize::from(slot.0)], &self.region);
        if !std::mem::replace(&mut list.is_sorted, true) {
            list.offsets.iter().for_each(|&offset| region.prefetch(offset));
            list.offsets.retain(|&mut offset| region[offset] & mark::REPLACED == 0);
            list.offsets.sort_by_cached_key(|&offset| {
                let write = write_at(region, offset);
                (write.keyspace, write.key)
            });
        }
        &list.offsets
    }

    /// The offsets of up to `count` writes from `from` up to `until`, in the store's order. Both
    /// are in one keyspace.
    pub fn range(&mut self, from: &StoredKey, until: &StoredKey, count: usize) -> Vec<(StoredKey, usize)> {
        let (keyspace, mut found) = (from.keyspace(), Vec::new());
        for slot in (from.slot().0..=until.slot().0.min(Slot::COUNT as u16 - 1)).map(Slot) {
            self.sorted(slot);
            let offsets = &self.slots[usize::from(slot.0)].offsets;
            let lowest = (keyspace, if slot == from.slot() { from.key() } else { &[] });
            let start = offsets.partition_point(|&offset| (self.at(offset).keyspace, self.at(offset).key) < lowest);
            for write in offsets[start..].iter().map(|&offset| self.at(offset)) {
                if write.keyspace != keyspace {
                    break;
                }
                let key = StoredKey::in_slot(keyspace, slot, write.key);
                if key >= *until || found.len() == count {
                    return found;
                }
                found.push((key, write.offset));
            }
        }
        found
    }
}
