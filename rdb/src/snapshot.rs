//! One bucket as it was at one position of a server's log, in temporary files.
//!
//! It is taken as a new mirror takes its copy: slices of the data and the log that ran meanwhile are applied in their
//! order. One tree holds the stored records, and another the cache-only ones.

use std::io;
use std::ops::Range;
use std::path::PathBuf;

use nmdb_backend::collection::Collection;
use nmdb_backend::compression::{self, Codecs};
use nmdb_backend::entry::entries;
use nmdb_backend::page::{self, Home, PAGES_NUMBER, PageStore, Stop};
use nmdb_backend::patch::apply_encoded;
use nmdb_backend::tree::{Paging, Root, Tree};
use nmdb_backend::{Catalog, Change, Definition, Entry, KeyspaceId, Kind, Record, Slot, StoredKey};
use nmdb_mirror::replication::{Ack, Message, SLICE_BYTES, Start};

use crate::error::{Error, Result};
use crate::scratch::ScratchPages;
use crate::write::Held;

const STORED: usize = 0;
const CACHED: usize = 1;

/// Sends these bytes to the server, and then appends at least one byte from it.
pub type Exchange<'a> = &'a mut dyn FnMut(&[u8], &mut Vec<u8>) -> io::Result<()>;

pub struct Snapshot {
    bucket: String,
    /// By slot, whether its keys are wanted.
    slots: Vec<bool>,
    catalog: Catalog,
    codecs: Codecs,
    roots: [Root; 2],
    paging: Paging,
    scratch: ScratchPages,
}

fn failure(cause: impl ToString) -> Error {
    io::Error::other(cause.to_string()).into()
}

impl Snapshot {
    /// It is empty until it is taken. About `bytes_max` of it are kept in memory.
    pub fn new(bucket: &str, slots: Vec<bool>, directory: PathBuf, bytes_max: usize) -> Self {
        Self {
            bucket: bucket.into(),
            slots,
            catalog: Catalog::default(),
            codecs: Codecs::default(),
            roots: Default::default(),
            paging: Paging { home: Home::default(), last_page: 2 },
            scratch: ScratchPages::new(1, directory, bytes_max),
        }
    }

    /// Takes it from a stream that speaks the mirrors' protocol. `input` is what has come on that already.
    pub fn take(&mut self, mut input: Vec<u8>, exchange: Exchange<'_>) -> Result {
        let (mut output, mut used, mut consumed, mut reported) = (Vec::new(), 0, 0, 0);
        Message::Start(Start::Snapshot).encode(&mut output);
        loop {
            let Some((message, length)) = Message::decode(&input[used..]).map_err(failure)? else {
                if consumed - reported >= SLICE_BYTES as u64 {
                    Message::Ack(Ack { consumed, ..Ack::default() }).encode(&mut output);
                    reported = consumed;
                }
                input.drain(..std::mem::take(&mut used));
                exchange(&std::mem::take(&mut output), &mut input)?;
                continue;
            };
            (used, consumed) = (used + length, consumed + message.weight());
            match message {
                Message::Copy { catalog: run, .. } | Message::Records(run) | Message::Cache(run) => self.apply(run)?,
                Message::Log { batch, .. } => self.apply(batch.run)?,
                Message::DropCache => self.drop_cache(),
                Message::Install { .. } => {}
                Message::Whole => return Ok(()),
                Message::Refuse(cause) => return Err(failure(cause.escape_debug())),
                _ => return Err(failure("the server sent a message out of turn")),
            }
        }
    }

    pub fn drop_cache(&mut self) {
        self.roots[CACHED] = Root::default();
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Each one's name and source.
    pub(crate) fn libraries(&self) -> Vec<(String, Vec<u8>)> {
        let prefix = Definition::Library.note(&self.bucket, "");
        self.catalog.notes(&prefix).map(|(name, source)| (name.into(), source.into())).collect()
    }

    fn tree(&mut self, index: usize) -> Tree<'_> {
        let (root, paging, store) = (&mut self.roots[index], &mut self.paging, &mut self.scratch);
        Tree { root, root_page: index as u64 + 1, is_ordered: true, paging, store }
    }

    /// In place of `take`, for a caller that has the stream's runs.
    pub fn apply(&mut self, run: &[u8]) -> Result {
        entries(run).try_for_each(|(entry, _)| self.apply_entry(&entry))
    }

    fn apply_entry(&mut self, entry: &Entry<'_>) -> Result {
        let (Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record }) = entry.change else {
            self.catalog.apply(entry);
            if matches!(entry.change, Change::Note { name, .. } if compression::is_its_note(name)) {
                self.codecs.learn(&self.catalog);
            }
            return Ok(());
        };
        // A slice may be ahead of the log, and so of a keyspace that is not known yet.
        let is_foreign = self.catalog.keyspaces().any(|(bucket, _, id)| id == keyspace && bucket != self.bucket);
        if is_foreign || self.slots.get(usize::from(Slot::of(key).0)) != Some(&true) {
            return Ok(());
        }
        let (key, index) = (StoredKey::new(keyspace, key), if entry.change.is_journaled() { STORED } else { CACHED });
        let key = key.as_bytes();
        if index == STORED {
            self.tree(CACHED).remove(key)?;
        }
        match record.map(|record| (record.kind, record.to_vec())) {
            None => self.tree(index).remove(key)?,
            Some((Kind::Patch, patch)) => {
                let page = apply_encoded(self.tree(index).get(key)?, [&patch[..]]);
                self.tree(index).insert(key, &page)?
            }
            Some((_, record)) => self.tree(index).insert(key, &record)?,
        };
        Ok(())
    }

    fn keyspace(&self, number: u8) -> Option<KeyspaceId> {
        self.catalog.keyspaces().find(|place| (place.0, place.1) == (&self.bucket, number)).map(|(.., id)| id)
    }

    /// Visits each key of a database that has not expired, with the expiry that was set on it.
    pub(crate) fn visit(
        &mut self,
        number: u8,
        now_ms: u64,
        visit: &mut dyn FnMut(&[u8], u64, Held<'_>) -> Result,
    ) -> Result {
        let Some(keyspace) = self.keyspace(number) else { return Ok(()) };
        let pages = self.keyspace(PAGES_NUMBER);
        for index in [STORED, CACHED] {
            let start = self.tree(index).rank_of(StoredKey::start_of(keyspace).as_bytes())?;
            for rank in start..self.tree(index).rank_of(StoredKey::end_of(keyspace).as_bytes())? {
                let entry = self.tree(index).into_entry(rank)?;
                let (key, bytes) = (entry.key.to_vec(), entry.value.to_vec());
                let is_live = |record: &Record<'_>| !record.is_expired(now_ms);
                let Some(record) = Record::decode(&bytes).filter(is_live) else { continue };
                if index == STORED && self.tree(CACHED).get(&key)?.and_then(Record::decode).filter(is_live).is_some() {
                    continue;
                }
                let (key, record) = (&key[StoredKey::PREFIX_BYTES..], self.codecs.plain(record).map_err(failure)?);
                if !record.kind.is_collection() {
                    visit(key, record.key_expires_ms(), Held::Plain(record))?;
                    continue;
                }
                let mut collection = Collection::decode(&record).ok_or(Stop::Damaged)?;
                let store = &mut Pages { snapshot: self, index, keyspace: pages };
                // A cache-only collection that has lost a page is evicted as a whole.
                if index == STORED || is_whole(&mut collection, store)? {
                    visit(key, collection.expires_ms, Held::Collection(&mut collection, store))?;
                }
            }
        }
        Ok(())
    }
}

fn is_whole(collection: &mut Collection, store: &mut dyn PageStore) -> page::Result<bool> {
    const STEP: u64 = 4096;
    let walked = (0..2).try_for_each(|index| {
        let mut tree = collection.tree(index, store);
        let count = tree.count();
        (0..count)
            .step_by(STEP as usize)
            .try_for_each(|from| tree.walk(from..count.min(from + STEP), false, &mut |_| ()))
    });
    if matches!(walked, Err(Stop::Damaged)) { Ok(false) } else { walked.map(|()| true) }
}

/// The pages of the snapshot's collections, which are only read.
struct Pages<'a> {
    snapshot: &'a mut Snapshot,
    index: usize,
    keyspace: Option<KeyspaceId>,
}

impl PageStore for Pages<'_> {
    fn read(&mut self, home: &Home, number: u64) -> page::Result<&[u8]> {
        let key = StoredKey::new(self.keyspace.ok_or(Stop::Damaged)?, &home.page(number).encode());
        let Snapshot { roots, paging, scratch, codecs, .. } = self.snapshot;
        let root_page = self.index as u64 + 1;
        let tree = Tree { root: &mut roots[self.index], root_page, is_ordered: true, paging, store: scratch };
        let page = tree.get(key.as_bytes())?.and_then(Record::decode).filter(|page| page.kind == Kind::Page);
        page.and_then(|page| codecs.plain(page).ok()).map(|page| page.value).ok_or(Stop::Damaged)
    }

    fn preload(&mut self, _: &Home, _: &mut dyn Iterator<Item = u64>) -> page::Result {
        Ok(())
    }

    fn make_home(&mut self, _: &mut Home) -> page::Result {
        Err(Stop::Damaged)
    }

    fn splice(&mut self, _: &Home, _: u64, _: Range<usize>, _: &[&[u8]]) -> page::Result {
        Err(Stop::Damaged)
    }

    fn write(&mut self, _: &Home, _: u64, _: Option<&[u8]>) -> page::Result {
        Err(Stop::Damaged)
    }
}
