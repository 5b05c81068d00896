//! An index: one tree of pages. Its page 0 holds the numbers of its root, as varints.

use std::ops::Range;

use nmdb_backend::bytes::{Reader, put_varint64};
use nmdb_backend::page::{Home, PageStore, Result, Stop};
use nmdb_backend::tree::{HEIGHT_MAX, Paging, Root, Size, Tree};

use crate::document::Indexed;
use crate::postings::{DOCUMENTS, FAILURES, FIRST_FIELD, Stretch, TIMES, UNREAD, entries, entry_key, key_of, stretch};
use crate::schema::Schema;

const HEAD_PAGE: u64 = 0;
const ROOT_PAGE: u64 = 1;
/// An update ends with the key that takes it past this.
const UPDATE_BYTES_MAX: usize = 256 << 10;

pub struct Index<'a> {
    pub(crate) schema: &'a Schema,
    root: Root,
    paging: Paging,
    store: &'a mut dyn PageStore,
}

/// How much an index has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Census {
    pub documents: u64,
    pub failures: u64,
    pub postings: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Census {
    fn add_assign(&mut self, other: Self) {
        (self.documents, self.failures) = (self.documents + other.documents, self.failures + other.failures);
        (self.postings, self.bytes) = (self.postings + other.postings, self.bytes + other.bytes);
    }
}

impl<'a> Index<'a> {
    pub fn create(schema: &'a Schema, home: Home, store: &'a mut dyn PageStore) -> Result<Self> {
        store.write(&home, ROOT_PAGE, Some(&[]))?;
        let (root, paging) = (Root { inline: None, ..Root::default() }, Paging { home, last_page: ROOT_PAGE });
        let mut index = Self { schema, root, paging, store };
        index.save().map(|()| index)
    }

    pub fn open(schema: &'a Schema, home: Home, store: &'a mut dyn PageStore) -> Result<Self> {
        let mut reader = Reader(store.read(&home, HEAD_PAGE)?);
        let mut next = || reader.varint64().filter(|&number| number < 1 << 48).ok_or(Stop::Damaged);
        let (size, last_page) = (Size { count: next()?, bytes: next()? }, next()?);
        let height = next()?.try_into().ok().filter(|&height| height <= HEIGHT_MAX).ok_or(Stop::Damaged)?;
        Ok(Self { schema, root: Root { size, height, inline: None }, paging: Paging { home, last_page }, store })
    }

    fn save(&mut self) -> Result {
        let (Root { size, height, .. }, mut head) = (&self.root, Vec::new());
        let numbers = [size.count, size.bytes, self.paging.last_page, u64::from(*height)];
        numbers.into_iter().for_each(|number| put_varint64(&mut head, number));
        self.store.write(&self.paging.home, HEAD_PAGE, Some(&head))
    }

    pub(crate) fn tree(&mut self) -> Tree<'_> {
        Tree {
            root: &mut self.root,
            root_page: ROOT_PAGE,
            is_ordered: true,
            paging: &mut self.paging,
            store: self.store,
        }
    }

    pub(crate) fn ranks(&mut self, stretch: &Stretch) -> Result<Range<u64>> {
        let start = self.tree().rank_of(&stretch.start)?;
        Ok(start..self.tree().rank_of(&stretch.end)?.max(start))
    }

    /// Fetches together the pages that these entries lie in.
    pub(crate) fn preload<'k>(&mut self, entries: impl Iterator<Item = &'k Vec<u8>>) -> Result {
        self.tree().preload_keys(&mut entries.map(|entry| -> &[u8] { entry }))
    }

    pub fn census(&mut self) -> Result<Census> {
        let mut rank_of = |part| self.tree().rank_of(&[part]);
        let (documents, failures, postings) = (rank_of(TIMES)?, rank_of(FAILURES)?, rank_of(FIRST_FIELD)?);
        let Size { count, bytes } = self.root.size;
        Ok(Census { documents, failures: postings.saturating_sub(failures), postings: count - postings, bytes })
    }

    /// Up to `most` keys in which something has expired by now.
    pub fn due_keys(&mut self, now_ms: u64, most: u64) -> Result<Vec<Vec<u8>>> {
        let due = self.ranks(&stretch(vec![TIMES], entry_key(TIMES, &now_ms.to_be_bytes())))?;
        self.keys(due.start..due.end.min(due.start + most))
    }

    /// Up to `most` of the keys that it has documents of, in their order from this one on.
    pub fn keys_from(&mut self, first: &[u8], most: u64) -> Result<Vec<Vec<u8>>> {
        let rest = self.ranks(&(entry_key(DOCUMENTS, first)..vec![TIMES]))?;
        self.keys(rest.start..rest.end.min(rest.start + most))
    }

    /// Up to `most` keys that could not be read.
    pub fn unread_keys(&mut self, most: u64) -> Result<Vec<Vec<u8>>> {
        let unread = self.ranks(&(vec![UNREAD]..vec![FIRST_FIELD]))?;
        self.keys(unread.start..unread.end.min(unread.start + most))
    }

    fn keys(&mut self, ranks: Range<u64>) -> Result<Vec<Vec<u8>>> {
        let (schema, mut keys) = (self.schema, Vec::new());
        self.tree().walk(ranks, false, &mut |entry| keys.extend(key_of(schema, entry.key).map(<[u8]>::to_vec)))?;
        Ok(keys)
    }

    /// The key is in one of these parts, if in any.
    fn held(&mut self, key: &[u8], parts: &[u8]) -> Result<Indexed> {
        for &part in parts {
            let Some(value) = self.tree().get(&entry_key(part, key))? else { continue };
            return match (part, value.try_into().map(u64::from_be_bytes)) {
                (DOCUMENTS, _) => Ok(Indexed::Document(value.into())),
                (FAILURES, Ok(until_ms)) => Ok(Indexed::Failure { until_ms }),
                (_, until_ms) => Ok(Indexed::Unread { until_ms: until_ms.or(Err(Stop::Damaged))? }),
            };
        }
        Ok(Indexed::Nothing)
    }

    /// Brings some of the first of these distinct keys up to date, and at least one: as many as change about `entries_max` entries.
    /// Returns what it had of those.
    pub fn update(&mut self, keys: &[(&[u8], Indexed)], entries_max: usize) -> Result<Vec<Indexed>> {
        let has_failures = !self.ranks(&(vec![FAILURES]..vec![FIRST_FIELD]))?.is_empty();
        let parts = if has_failures { &[DOCUMENTS, FAILURES, UNREAD][..] } else { &[DOCUMENTS] };
        let held: Vec<_> =
            parts.iter().flat_map(|&part| keys.iter().map(move |(key, _)| entry_key(part, key))).collect();
        self.preload(held.iter())?;
        let (mut olds, mut changes, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (key, new) in keys {
            let old = self.held(key, parts)?;
            if old != *new {
                let mut gone = entries(self.schema, key, &old);
                for (entry, value) in entries(self.schema, key, new) {
                    bytes += entry.len() + value.len();
                    changes.extend((gone.remove(&entry).as_ref() != Some(&value)).then_some((entry, Some(value))));
                }
                changes.extend(gone.into_keys().map(|entry| (entry, None)));
            }
            bytes += if let Indexed::Document(document) = &old { document.len() } else { 0 };
            olds.push(old);
            if changes.len() >= entries_max || bytes >= UPDATE_BYTES_MAX {
                break;
            }
        }
        changes.sort_unstable();
        self.preload(changes.iter().map(|(entry, _)| entry))?;
        for (entry, value) in &changes {
            match value {
                Some(value) => self.tree().insert(entry, value)?,
                None => self.tree().remove(entry)?,
            };
        }
        if changes.is_empty() { Ok(olds) } else { self.save().map(|()| olds) }
    }
}
