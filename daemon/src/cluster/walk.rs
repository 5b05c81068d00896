//! Visiting the records of some slots in slices: the stored ones first, then the cache-only ones.

use crossbeam_channel::{Receiver, TryRecvError};
use nmdb_backend::cache::Residence;
use nmdb_backend::database::{Page, Scan};
use nmdb_backend::{KeyspaceId, Record, Slot, StoredKey};
use nmdb_mirror::cluster::Slots;

use crate::engine::Engine;

const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 128 << 10;
const CACHE_SLICE_ITEMS: usize = 256;

pub struct Visit<'a> {
    pub keyspace: KeyspaceId,
    pub key: &'a [u8],
    /// A stored value is cut short unless the walk is one with values.
    pub record: Record<'a>,
    pub is_stored: bool,
    /// Of the key and the whole record.
    pub bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// The database thread's answer will wake the loop.
    Waiting,
    More,
    Done,
}

/// It sees every key that exists from its start to its end.
pub struct Walk {
    slots: Slots,
    with_values: bool,
    /// The store's ranges that are left, the last first.
    ranges: Vec<(StoredKey, StoredKey)>,
    page: Option<Receiver<Result<Page, String>>>,
    /// The buckets whose caches are left, and the cursor in the last of them.
    buckets: usize,
    cursor: u64,
}

impl Walk {
    pub fn new(engine: &Engine, slots: Slots, with_values: bool) -> Self {
        let (mut ranges, of_slots) = (Vec::new(), slots.ranges());
        for (.., keyspace) in engine.catalog.keyspaces().filter(|_| engine.log.disk.is_some()) {
            let start = |slot| StoredKey::in_slot(keyspace, Slot(slot), &[]);
            ranges.extend(of_slots.iter().map(|&[first, last]| (start(first), start(last + 1))));
        }
        Self { slots, with_values, ranges, page: None, buckets: engine.buckets.len(), cursor: 0 }
    }

    pub fn of_cache(engine: &Engine, slots: Slots) -> Self {
        Self { ranges: Vec::new(), ..Self::new(engine, slots, false) }
    }

    /// Whether the next records will be as they were at an earlier point of the log.
    pub fn is_asking(&self) -> bool {
        self.page.is_some()
    }

    pub fn advance(&mut self, engine: &mut Engine, mut visit: impl FnMut(Visit<'_>)) -> Result<Step, String> {
        if let Some(page) = &self.page {
            let page = match page.try_recv() {
                Ok(page) => page?,
                Err(TryRecvError::Empty) => return Ok(Step::Waiting),
                Err(TryRecvError::Disconnected) => return Err("the store did not answer".into()),
            };
            for row in &page.rows {
                let (keyspace, key) = (row.key.keyspace(), row.key.key());
                visit(Visit { keyspace, key, record: row.record(), is_stored: true, bytes: key.len() + row.length });
            }
            let until = self.ranges.pop().map(|(_, until)| until);
            self.ranges.extend(page.next.zip(until));
            self.page = None;
            return Ok(Step::More);
        }
        if let Some((from, until)) = self.ranges.last().cloned() {
            let scan = Scan { from, until, rows_max: PAGE_ROWS, bytes_max: PAGE_BYTES, with_values: self.with_values };
            let ((sender, page), now_ms) = (crossbeam_channel::bounded(1), engine.now.unix_ms);
            let read = move |database: &mut nmdb_backend::database::Database| database.scan(&scan, now_ms);
            engine.ask(read, move |_, page| _ = sender.send(page.map_err(|error| error.to_string())));
            self.page = Some(page);
            return Ok(Step::Waiting);
        }
        let Some(bucket) = self.buckets.checked_sub(1).map(|index| &engine.buckets[index]) else {
            return Ok(Step::Done);
        };
        let cache = &bucket.cache;
        let has_any = bucket.keyspaces.iter().flatten().any(|&id| cache.tally(id).is_some_and(|it| it.cache_only > 0));
        let slice = || {
            cache.walk(self.cursor, CACHE_SLICE_ITEMS, |item| {
                let is_live = cache.tally(item.keyspace).is_some() && !item.record.is_expired(engine.now.unix_ms);
                if item.residence == Residence::CacheOnly && is_live && self.slots.contains(Slot::of(item.key)) {
                    let bytes = item.key.len() + item.record.encoded_length();
                    visit(Visit {
                        keyspace: item.keyspace,
                        key: item.key,
                        record: item.record,
                        is_stored: false,
                        bytes,
                    });
                }
            })
        };
        match has_any.then(slice).flatten() {
            Some(cursor) => self.cursor = cursor,
            None => (self.buckets, self.cursor) = (self.buckets - 1, 0),
        }
        Ok(Step::More)
    }
}
