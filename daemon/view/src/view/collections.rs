//! Opening and saving collections. In between, a command works on one with the view as its `PageStore`.

use std::ops::{Deref, DerefMut};

use nmdb_backend::collection::{Collection, home_of};
use nmdb_backend::page::{Home, OWNERS_NUMBER, PAGES_NUMBER, PageStore, Stop};
use nmdb_backend::{Kind, Record, Slot};
use nmdb_core::{Halt, Location, Purpose};
use nmdb_transport::RefusalKind;

use super::pages::halt;
use super::{View, ask_source, count_read, resolve};
use crate::run::Located;
use crate::source::Source;
use crate::stored::{Stored, write_at_level};

/// A collection that a command has in hand.
#[derive(Clone, Debug)]
pub struct Opened {
    collection: Collection,
    /// Its owner record names the key that it will be saved under.
    is_owned: bool,
    /// What it took when it was opened.
    first_bytes: u64,
}

impl Deref for Opened {
    type Target = Collection;

    #[inline]
    fn deref(&self) -> &Collection {
        &self.collection
    }
}

impl DerefMut for Opened {
    #[inline]
    fn deref_mut(&mut self) -> &mut Collection {
        &mut self.collection
    }
}

impl Opened {
    /// An empty one, for this key.
    #[inline]
    pub fn new(kind: Kind, key: &[u8]) -> Self {
        Self::at(Collection::new(kind), Home { slot: Slot::of(key), ..Home::default() })
    }

    /// For a key that it has not had. Any pages must be in that key's slot.
    #[inline]
    pub fn at(mut collection: Collection, home: Home) -> Self {
        *collection.home_mut() = home;
        Self { collection, is_owned: false, first_bytes: 0 }
    }

    pub fn into_inner(self) -> Collection {
        self.collection
    }
}

/// What a key holds.
pub enum Holding<'a> {
    Nothing,
    Collection(Opened),
    /// A string or a small hash.
    Other(Record<'a>),
}

impl View<'_> {
    /// As [`get`](Self::get), with a collection's head unpacked.
    #[inline]
    pub fn open(&mut self, key: &[u8]) -> Result<Holding<'_>, Halt> {
        let mut located = self.locate(key, true)?;
        let is_cache_only = match located {
            Located::At(at) => self.run.core.is_cache_only(self.run.bucket, at),
            Located::Supplied { .. } => self.span.is_some_and(|span| span.borrow().is_cache_only(&self.run, key)),
        };
        if is_cache_only && !self.run.core.evicted_collections().is_empty() && self.has_lost_a_page(located, key)? {
            located = Located::NOWHERE;
        }
        let found = resolve(&mut self.run, located, key)?;
        count_read(&mut self.reads, found.as_ref());
        let Some(record) = found.map(|found| found.record) else { return Ok(Holding::Nothing) };
        if !record.kind.is_collection() {
            return Ok(Holding::Other(record));
        }
        let mut collection = Collection::decode(&record).ok_or_else(|| halt(Stop::Damaged))?;
        let home = collection.home_mut();
        (home.is_stored, home.slot) = (!is_cache_only, if home.id == 0 { Slot::of(key) } else { home.slot });
        Ok(Holding::Collection(Opened { is_owned: home.id != 0, first_bytes: collection.bytes(), collection }))
    }

    /// Evicts a head whose collection an earlier run has found a page of missing.
    #[cold]
    fn has_lost_a_page(&mut self, located: Located, key: &[u8]) -> Result<bool, Halt> {
        let found = resolve(&mut self.run, located, key)?;
        let home = found.and_then(|found| home_of(&found.record)).filter(|_| self.span.is_none());
        let Some((home, keyspace)) = home.zip(self.run.keyspace()) else { return Ok(false) };
        if self.run.core.evicted_collections().extract_if(.., |owner| *owner == home.owner()).count() == 0 {
            return Ok(false);
        } else if matches!(located, Located::At(Location::Staged(_))) {
            return Err(Halt::refuse(RefusalKind::OutOfMemory, "the collection was evicted meanwhile; raise --memory"));
        }
        self.run.core.evict(self.run.core.key(keyspace, key));
        Ok(true)
    }

    /// Writes the head of a collection that has changed. The key is deleted if nothing is left.
    pub fn save(&mut self, key: &[u8], opened: &mut Opened) -> Result<(), Halt> {
        if self.is_row(key) && !self.is_table() && opened.exists() {
            return Err(Halt::refuse(RefusalKind::WrongKind, "a row is no collection"));
        }
        opened.settle(self).map_err(halt)?;
        let (home, has_pages) = (*opened.home(), opened.has_pages());
        if home.id != 0 && !(has_pages && opened.is_owned) {
            self.write_owner(&home, has_pages.then_some(key))?;
        }
        opened.is_owned = has_pages;
        if !has_pages {
            opened.home_mut().id = 0;
        }
        let mut buffer = std::mem::take(&mut self.run.workspace.head);
        let record = opened.exists().then(|| opened.encode(&mut buffer));
        self.run.is_shrinking = opened.bytes() < opened.first_bytes;
        let written = self.run.admit_written_key(key, 0).and_then(|()| match (home.id, self.span) {
            (0, _) => ask_source!(self.write(&mut self.run, key, record)),
            // It stays at the level that it was made at, since its pages are there.
            (_, None) => write_at_level(&mut self.run, key, record, home.is_stored),
            (_, Some(span)) => span.borrow_mut().write_record(&mut self.run, key, record, Some(home.is_stored)),
        });
        (self.run.workspace.head, self.run.is_shrinking) = (buffer, false);
        written.map(drop)
    }

    /// Writes a page that a restore brings. Until its head comes, its collection has an owner without a key.
    pub fn restore_page(&mut self, home: &Home, number: u64, bytes: &[u8], needs_owner: bool) -> Result<(), Halt> {
        self.admit_write_of(&home.owner().encode())?;
        self.run.core.require_newest_format(self.run.ticket)?;
        self.run.admit_to_journal(Purpose::Write)?;
        self.hidden_keyspace(PAGES_NUMBER)?;
        needs_owner.then(|| self.write_owner(home, Some(&[]))).transpose()?;
        PageStore::write(self, home, number, Some(bytes)).map_err(halt)
    }

    /// Writes the head for such pages.
    pub fn restore_head(&mut self, key: &[u8], head: &Collection) -> Result<(), Halt> {
        self.admit_write_of(key)?;
        self.write_owner(head.home(), Some(key))?;
        write_at_level(&mut self.run, key, Some(head.encode(&mut Vec::new())), head.home().is_stored).map(drop)
    }

    /// Drops all pages at once. No `SELECT` number may have a key.
    pub(super) fn flush_pages(&mut self) -> Result<(), Halt> {
        // Another site may be writing to a collection meanwhile, so each home reclaims its own.
        if self.run.own_bucket().is_shared() {
            return Ok(());
        }
        for number in [PAGES_NUMBER, OWNERS_NUMBER] {
            self.run.core.staged_keyspace(self.run.bucket, number).map(|_| self.run.assign(number)).transpose()?;
        }
        Ok(())
    }

    /// A command that will take long to make a key's value may ask this first.
    pub fn admit_write_of(&mut self, key: &[u8]) -> Result<(), Halt> {
        self.run.admit_written_key(key, 0)
    }

    /// No element may be larger than a value.
    #[inline]
    pub fn admit_elements(&self, elements: &[&[u8]]) -> Result<(), Halt> {
        let limit = self.run.core.budget().value_bytes_max;
        elements
            .iter()
            .find(|element| element.len() > limit)
            .map_or(Ok(()), |large| self.run.check_sizes(&[], large.len()))
    }

    /// Whether any page of the bucket may be missing from the cache.
    #[inline]
    pub fn may_have_to_load_pages(&self) -> bool {
        let bucket = self.run.own_bucket();
        self.span.is_some() || bucket.keyspace(PAGES_NUMBER).is_some_and(|pages| bucket.may_store_more(pages))
    }

    /// If not, a command has no reason to ask for this collection's pages ahead of their use.
    #[inline]
    pub fn may_have_to_load(&self, collection: &Collection) -> bool {
        (collection.home().is_stored || self.span.is_some()) && collection.has_pages() && self.may_have_to_load_pages()
    }

    /// Whether a write that release 1.0.0 could not read would be taken. If not, the key must do without.
    pub fn may_use_collections(&self) -> bool {
        !self.is_table() && self.run.core.may_use_newest_format()
    }
}
