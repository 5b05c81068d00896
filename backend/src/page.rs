//! Pages: the records that a large collection is made of, their keys, and whoever keeps them.
//!
//! A page's key is `{tag}`, the collection's id and the page's number, both big-endian. The two bytes of the tag put
//! it in the slot of the collection's own key. Number 0 is the owner record, whose value is that key.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use crate::Slot;

/// Beside its `SELECT` numbers, a bucket has these two keyspaces, which no client sees.
pub const PAGES_NUMBER: u8 = 16;
pub const OWNERS_NUMBER: u8 = 17;
/// These have the pages of its indexes, and the marks on keys that those are behind on.
pub const INDEXES_NUMBER: u8 = 18;
pub const MARKS_NUMBER: u8 = 19;
/// This has the lazy writes that its table has yet to get.
pub const BACKLOG_NUMBER: u8 = u8::MAX;

/// Whether a keyspace's records belong to their partition as a whole. No slot takes them along, and no restore.
pub fn is_local(number: u8) -> bool {
    matches!(number, INDEXES_NUMBER | MARKS_NUMBER | BACKLOG_NUMBER)
}

/// Why an operation on a collection has not got to its end. Whatever it has changed must be thrown away.
#[derive(Debug)]
pub enum Stop {
    /// A page is missing, or does not agree with the others.
    Damaged,
    /// The [`PageStore`] has a reason of its own.
    Halted(Box<dyn Any>),
}

pub type Result<T = ()> = std::result::Result<T, Stop>;

/// Where a collection's pages are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Home {
    /// No other collection in the slot ever has it. It is 0 while there are no pages.
    pub id: u64,
    pub slot: Slot,
    /// If not, the pages are only in the cache.
    pub is_stored: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageKey {
    pub slot: Slot,
    pub collection: u64,
    pub number: u64,
}

impl Home {
    #[inline]
    pub fn page(&self, number: u64) -> PageKey {
        PageKey { slot: self.slot, collection: self.id, number }
    }

    pub fn owner(&self) -> PageKey {
        self.page(0)
    }
}

/// For each slot, the lowest two bytes that hash to it and hold no `}`.
static TAGS: LazyLock<Vec<[u8; 2]>> = LazyLock::new(|| {
    let mut tags = vec![[0; 2]; Slot::COUNT];
    for tag in (0..=u16::MAX).rev().map(u16::to_be_bytes).filter(|tag| !tag.contains(&b'}')) {
        tags[usize::from(Slot::of(&tag).0)] = tag;
    }
    tags
});

impl PageKey {
    pub const BYTES: usize = 18;
    pub const NUMBER_MAX: u64 = (1 << 48) - 1;

    #[inline]
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let ([first, second], mut key) = (TAGS[usize::from(self.slot.0) % Slot::COUNT], [0; Self::BYTES]);
        key[..4].copy_from_slice(&[b'{', first, second, b'}']);
        key[10..].copy_from_slice(&self.number.to_be_bytes());
        key[4..12].copy_from_slice(&self.collection.to_be_bytes());
        key
    }

    pub fn decode(key: &[u8]) -> Option<Self> {
        let key: &[u8; Self::BYTES] = key.try_into().ok()?;
        let word = |at: usize| key[at..].first_chunk().copied().map(u64::from_be_bytes);
        let decoded = Self { slot: Slot::of(key), collection: word(4)?, number: word(10)? & Self::NUMBER_MAX };
        (decoded.encode() == *key).then_some(decoded)
    }
}

/// Keeps the pages of collections. It does any I/O, and may halt an operation until that is done.
pub trait PageStore {
    /// Gives a collection its id, before its first page is written.
    fn make_home(&mut self, home: &mut Home) -> Result;

    fn read(&mut self, home: &Home, number: u64) -> Result<&[u8]>;

    /// Fetches these pages together, where `read` would fetch them one by one.
    fn preload(&mut self, home: &Home, numbers: &mut dyn Iterator<Item = u64>) -> Result;

    /// Replaces a stretch that lies inside the page with the parts of `with`.
    fn splice(&mut self, home: &Home, number: u64, at: Range<usize>, with: &[&[u8]]) -> Result;

    /// Makes, replaces or deletes a page.
    fn write(&mut self, home: &Home, number: u64, bytes: Option<&[u8]>) -> Result;
}

/// Replaces a stretch of `bytes` with the parts of `with`.
#[inline]
pub fn splice(bytes: &mut Vec<u8>, at: Range<usize>, with: &[&[u8]]) {
    let (old_length, end) = (bytes.len(), at.start + with.iter().map(|part| part.len()).sum::<usize>());
    if end != at.end {
        let length = old_length - at.end + end;
        bytes.resize(old_length.max(length), 0);
        bytes.copy_within(at.end..old_length, end);
        bytes.truncate(length);
    }
    let mut offset = at.start;
    for part in with {
        bytes[offset..offset + part.len()].copy_from_slice(part);
        offset += part.len();
    }
}

/// Pages that are simply kept in memory, for tools and tests.
#[derive(Clone, Default)]
pub struct MemoryPages {
    pub pages: BTreeMap<PageKey, Vec<u8>>,
    pub last_id: u64,
}

impl PageStore for MemoryPages {
    fn make_home(&mut self, home: &mut Home) -> Result {
        self.last_id += 1;
        home.id = self.last_id;
        Ok(())
    }

    fn read(&mut self, home: &Home, number: u64) -> Result<&[u8]> {
        self.pages.get(&home.page(number)).map(Vec::as_slice).ok_or(Stop::Damaged)
    }

    fn preload(&mut self, _: &Home, _: &mut dyn Iterator<Item = u64>) -> Result {
        Ok(())
    }

    fn splice(&mut self, home: &Home, number: u64, at: Range<usize>, with: &[&[u8]]) -> Result {
        self.pages.get_mut(&home.page(number)).map(|page| splice(page, at, with)).ok_or(Stop::Damaged)
    }

    fn write(&mut self, home: &Home, number: u64, bytes: Option<&[u8]>) -> Result {
        match bytes {
            Some(bytes) => self.pages.insert(home.page(number), bytes.into()),
            None => self.pages.remove(&home.page(number)),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_lies_in_the_slot_of_its_collection() {
        for slot in (0..Slot::COUNT as u16).map(Slot) {
            let key = PageKey { slot, collection: u64::MAX - 125, number: PageKey::NUMBER_MAX - 2 };
            assert_eq!((Slot::of(&key.encode()), PageKey::decode(&key.encode())), (slot, Some(key)));
        }
    }

    #[test]
    fn the_stored_form_of_a_key_stays_as_it_is() {
        let key = PageKey { slot: Slot(0x1021), collection: 0x0102, number: 3 };
        assert_eq!(key.encode(), *b"{\0\x01}\0\0\0\0\0\0\x01\x02\0\0\0\0\0\x03");
    }
}
