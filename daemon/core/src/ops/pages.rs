//! The pages of collections: finding and changing them, and logging each once for all its changes in a turn.
//!
//! A command that changes a page leaves the log's group open. The commands after it join that group, until it is closed
//! with the pages' entries. So no reader of the log ever sees a head without its pages.

use std::ops::Range;
use std::rc::{Rc, Weak};

use nmdb_backend::cache::{Item, Residence};
use nmdb_backend::page::{PAGES_NUMBER, PageKey};
use nmdb_backend::patch::Patched;
use nmdb_backend::{Entry, Kind, Record};
use nmdb_transport::RefusalKind;

use super::write::change;
use super::{Core, Location};
use crate::halt::Halt;
use crate::key::Key;
use crate::log::Mix;
use crate::open_pages::{OpenPages, PageAddress};
use crate::waker::Ticket;

/// A group is closed when its pages, or its entries, take this much. It then still fits the processor's cache.
const OPEN_BYTES_MAX: usize = 512 << 10;
/// A collection that is forgotten beyond this many is found out again.
const EVICTED_MAX: usize = 256;

#[derive(Default)]
pub struct Paging {
    pub open: OpenPages,
    may_stay_open: bool,
    /// Each [`WholePages`] shares it.
    whole: Rc<()>,
    evicted: Vec<PageKey>,
    building: Vec<Weak<Range<u64>>>,
}

/// While it lives, the log gets no patches.
pub struct WholePages(#[expect(dead_code, reason = "only its count of owners is read")] Rc<()>);

/// While it lives, collections with these ids are kept though no key has them.
pub struct Building(#[expect(dead_code, reason = "it is read through a weak reference")] Rc<Range<u64>>);

impl Core {
    /// Finds a page that is not open, and parks the command until it is loaded.
    #[inline]
    fn locate_page(&mut self, ticket: &mut Option<Ticket>, page: &PageAddress, key: &[u8]) -> Result<Location, Halt> {
        let key = self.key(page.keyspace, key);
        self.buckets[page.bucket].cache.prefetch_whole(key.hash);
        if let Some(cell) = self.find_cached(page.bucket, key, true) {
            return Ok(Location::Cache(cell));
        } else if !page.is_stored {
            return Err(self.note_evicted(ticket, PageKey { number: 0, ..page.key }));
        }
        self.find_stored(ticket, page.bucket, key).inspect(|_| self.cache_loaded(page.bucket, key))
    }

    /// A collection in the cache alone is gone with any of its pages. The command runs again, and finds that out.
    #[cold]
    fn note_evicted(&mut self, ticket: &mut Option<Ticket>, owner: PageKey) -> Halt {
        if self.is_building(owner) {
            let message = "the result is larger than the bucket's cache; store less or raise --memory";
            return Halt::refuse(RefusalKind::OutOfMemory, message);
        }
        if self.paging.evicted.len() == EVICTED_MAX {
            self.paging.evicted.remove(0);
        }
        self.paging.evicted.push(owner);
        self.waker(ticket).wake();
        Halt::Park
    }

    /// The collections in the cache alone that a page was found missing of, and whose heads are still to be evicted.
    #[inline]
    pub fn evicted_collections(&mut self) -> &mut Vec<PageKey> {
        &mut self.paging.evicted
    }

    /// `None` if the page is missing or damaged.
    #[inline]
    pub fn read_page(&mut self, ticket: &mut Option<Ticket>, page: &PageAddress) -> Result<Option<&[u8]>, Halt> {
        if let Some(index) = self.paging.open.find(&page.key) {
            return Ok(self.paging.open.pages()[index].bytes.as_deref());
        }
        let key = page.key.encode();
        let location = self.locate_page(ticket, page, &key)?;
        Ok(self.record_at(page.bucket, location, &key)?.filter(|it| it.kind == Kind::Page).map(|record| record.value))
    }

    /// Starts to load a page that is not at hand. Returns whether it is.
    pub fn preload_page(&mut self, ticket: &mut Option<Ticket>, page: &PageAddress) -> Result<bool, Halt> {
        let bytes = page.key.encode();
        let key = self.key(page.keyspace, &bytes);
        let is_at_hand = self.paging.open.find(&page.key).is_some() || self.buckets[page.bucket].cached(key).is_some();
        if is_at_hand { Ok(true) } else { self.parking.need(ticket, key) }
    }

    /// Changes a page as part of the running command. Returns false if it is missing, or does not have that stretch.
    #[inline]
    pub fn splice_page(
        &mut self,
        ticket: &mut Option<Ticket>,
        page: &PageAddress,
        at: Range<usize>,
        with: &[&[u8]],
    ) -> Result<bool, Halt> {
        let index = match self.paging.open.find(&page.key) {
            Some(index) => Some(index),
            None => self.open_page(ticket, page)?,
        };
        Ok(index.is_some_and(|index| self.paging.open.splice(index, at, with)))
    }

    fn open_page(&mut self, ticket: &mut Option<Ticket>, page: &PageAddress) -> Result<Option<usize>, Halt> {
        let key = page.key.encode();
        let location = self.locate_page(ticket, page, &key)?;
        // The database thread cannot patch a page that is compressed.
        let may_patch = Rc::strong_count(&self.paging.whole) == 1 && !self.coding.has_dictionaries;
        let mut open = std::mem::take(&mut self.paging.open);
        let current = self.record_at(page.bucket, location, &key).map(|it| it.filter(|it| it.kind == Kind::Page));
        let index = current.map(|current| current.map(|current| open.open(*page, Some(current), may_patch)));
        self.paging.open = open;
        index
    }

    /// Makes, replaces or deletes a page as part of the running command.
    pub fn write_page(&mut self, page: &PageAddress, bytes: Option<&[u8]>) {
        let open = &mut self.paging.open;
        let index = open.find(&page.key).unwrap_or_else(|| open.open(*page, None, false));
        open.replace(index, bytes);
    }

    /// Lets the commands up to [`close_group`](Self::close_group) share a group. Nothing else may use the core meanwhile.
    #[inline]
    pub fn share_group(&mut self) {
        self.paging.may_stay_open = true;
    }

    #[inline]
    pub fn close_group(&mut self) {
        self.paging.may_stay_open = false;
        if !self.paging.open.is_empty() {
            self.log_pages();
        }
    }

    /// Call it after a command that has changed pages is committed.
    #[inline]
    pub(super) fn close_group_if_due(&mut self) {
        if !self.paging.may_stay_open || self.paging.open.committed_bytes().max(self.log.open_bytes()) > OPEN_BYTES_MAX
        {
            self.log_pages();
        }
    }

    fn log_pages(&mut self) {
        let (sequence, version) = (self.log.sequence().next(), self.catalog.highest_version() + 1);
        let (mut open, mut mix, mut buffer) = (std::mem::take(&mut self.paging.open), Mix::default(), Vec::new());
        for page in open.pages() {
            let PageAddress { bucket, keyspace, key, is_stored } = page.address;
            let (bytes, mut records) = (key.encode(), page.records(version));
            if let Some((whole, _)) = records.filter(|(whole, _)| self.is_compressible(bucket, &bytes, whole)) {
                let compressed = self.compress(bucket, &bytes, whole, &mut buffer);
                records = Some((compressed, compressed));
            }
            if is_stored
                && self.buckets[bucket].is_shared
                && self.buckets[bucket].keyspace(PAGES_NUMBER) == Some(keyspace)
            {
                self.log_page_stamp(bucket, &bytes, records.is_some(), version, &mut mix);
            }
            let (key, (held, logged)) = (self.key(keyspace, &bytes), records.unzip());
            let entry = Entry { sequence, change: change(key, logged, is_stored) };
            if is_stored || !self.log.readers.is_empty() {
                entry.encode(&mut self.log.buffer);
            }
            mix.add(&entry);
            self.apply(&Entry { sequence, change: change(key, held, is_stored) }, &mut std::iter::once(key.hash));
        }
        open.clear();
        self.paging.open = open;
        self.log.close_group(mix);
    }

    /// Applies another server's patch to whatever copies of the page this one has.
    #[cold]
    pub(super) fn apply_patch(&mut self, key: Key<'_>, patch: Record<'_>, is_stored: bool) {
        if is_stored {
            self.parking.loads.note_patch(key, patch);
        }
        let Some(bucket) = self.bucket_of(key.keyspace).map(|index| &mut self.buckets[index]) else { return };
        let mut page = Patched::new(bucket.cached(key).and_then(|item| self.coding.codecs.plain(item.record).ok()));
        page.apply(&patch);
        if page.record().kind == Kind::Page {
            let residence = if is_stored { Residence::Stored } else { Residence::CacheOnly };
            bucket
                .cache
                .insert(key.hash, &Item { keyspace: key.keyspace, key: key.bytes, record: page.record(), residence });
        } else {
            bucket.cache.remove(key.hash, key.keyspace, key.bytes, true);
            bucket.cache.mark_incomplete(key.keyspace);
        }
    }

    /// For a reader of the log that may not have the pages that patches would be for.
    pub fn log_whole_pages(&self) -> WholePages {
        WholePages(Rc::clone(&self.paging.whole))
    }

    pub fn begin_building(&mut self, ids: Range<u64>) -> Building {
        let ids = Rc::new(ids);
        self.paging.building.retain(|ids| ids.strong_count() > 0);
        self.paging.building.push(Rc::downgrade(&ids));
        Building(ids)
    }

    pub fn is_building(&self, page: PageKey) -> bool {
        self.paging.building.iter().filter_map(Weak::upgrade).any(|ids| ids.contains(&page.collection))
    }
}
