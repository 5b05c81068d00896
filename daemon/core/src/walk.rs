//! The one cursor over stored and cached records. It goes in slices, so that it never holds up the loop.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use foldhash::HashSet;
use nmdb_backend::cache::Residence;
use nmdb_backend::compression::Codecs;
use nmdb_backend::database::{Page, Row, Scan};
use nmdb_backend::{Change, KeyHash, KeyspaceId, Record, StoredKey};
use nmdb_disk::Answer;

use crate::observers::{KeyChange, Observer};
use crate::ops::Core;

/// A stretch of a walk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// Stored records of one keyspace, in the store's order. `until` is left out.
    Stored { from: StoredKey, until: StoredKey },
    /// A bucket's cache-only items, and if asked its copies of stored records, in the cache's order.
    Cached { bucket: usize, cursor: u64, with_copies: bool },
}

impl Part {
    /// From this key to the end of its keyspace.
    pub fn stored_from(from: StoredKey) -> Self {
        Self::Stored { until: StoredKey::end_of(from.keyspace()), from }
    }

    pub fn stored(keyspace: KeyspaceId) -> Self {
        Self::stored_from(StoredKey::start_of(keyspace))
    }

    pub fn cache_only(bucket: usize) -> Self {
        Self::Cached { bucket, cursor: 0, with_copies: false }
    }

    pub fn whole_cache(bucket: usize) -> Self {
        Self::Cached { bucket, cursor: 0, with_copies: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Values {
    /// Those from the store are cut short.
    Unwanted,
    AsHeld,
    Decompressed,
}

/// A slice ends at about this many records, or a page of the store at this many bytes.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub records: usize,
    pub bytes: usize,
}

pub struct Visit<'a> {
    pub keyspace: KeyspaceId,
    pub key: &'a [u8],
    /// With its value as the walk was asked to give it.
    pub record: Record<'a>,
    /// It comes from the store, or is the copy of a record there.
    pub is_stored: bool,
    /// The length of the encoded record as it is held.
    pub held_bytes: usize,
}

impl<'a> Visit<'a> {
    /// The change that puts the record where it is here.
    pub fn as_change(&self) -> Change<'a> {
        let (keyspace, key, record) = (self.keyspace, self.key, Some(self.record));
        if self.is_stored { Change::Stored { keyspace, key, record } } else { Change::Cached { keyspace, key, record } }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The database thread's answer will wake the loop.
    Waiting,
    More,
    Done,
}

/// The keys that are stored or deleted while a page is on its way. The journal's queue bounds them.
#[derive(Default)]
struct Overtaken(HashSet<KeyHash>);

impl Observer for Overtaken {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        self.0.extend(change.is_stored.then_some(change.key.hash));
    }
}

struct PageRequest {
    page: Answer<Result<Page, String>>,
    overtaken: Option<Rc<RefCell<Overtaken>>>,
    rewrites: u64,
}

/// It visits every live record that exists from its start to its end. A page of the store shows the log as it was
/// at some time since the page was asked for.
pub struct Walk {
    parts: VecDeque<Part>,
    pace: Pace,
    values: Values,
    skips_overtaken: bool,
    request: Option<PageRequest>,
}

impl Walk {
    pub fn new(parts: impl IntoIterator<Item = Part>, pace: Pace, values: Values) -> Self {
        Self { parts: parts.into_iter().collect(), pace, values, skips_overtaken: false, request: None }
    }

    /// Leaves out the keys that were written while their page was on its way, so that all that it visits is current.
    #[must_use]
    pub fn only_current(self) -> Self {
        Self { skips_overtaken: true, ..self }
    }

    pub fn set_slice_records(&mut self, records: usize) {
        self.pace.records = records;
    }

    /// What is left of the part in hand. A walk that starts with it goes on from here.
    pub fn position(&self) -> Option<&Part> {
        self.parts.front()
    }

    /// Goes on to the next part.
    pub fn skip_part(&mut self) {
        self.parts.pop_front();
        self.request = None;
    }

    pub fn is_done(&self) -> bool {
        self.parts.is_empty()
    }

    /// Whether a page has been asked for, and not yet visited.
    pub fn is_waiting(&self) -> bool {
        self.request.is_some()
    }

    /// Visits one slice, or asks for it.
    pub fn advance(&mut self, core: &mut Core, mut visit: impl FnMut(Visit<'_>)) -> Result<Step, String> {
        match self.parts.front() {
            None => return Ok(Step::Done),
            Some(Part::Cached { .. }) => self.visit_cached(core, visit)?,
            Some(Part::Stored { .. }) => {
                let Some(rows) = self.next_rows(core)? else { return Ok(Step::Waiting) };
                for row in &rows {
                    let record = self.values.of(row.record(), core.codecs())?;
                    let (keyspace, key) = (row.key.keyspace(), row.key.key());
                    visit(Visit { keyspace, key, record, is_stored: true, held_bytes: row.length });
                }
            }
        }
        Ok(if self.is_done() { Step::Done } else { Step::More })
    }

    /// As `advance` in a stored part, for a caller that needs the core meanwhile. The values are as they are held.
    pub fn next_rows(&mut self, core: &mut Core) -> Result<Option<Vec<Row>>, String> {
        let Some(Part::Stored { from, until }) = self.parts.front_mut() else { return Ok(None) };
        if !core.has_store() {
            self.parts.pop_front();
            return Ok(Some(Vec::new()));
        }
        let Some(request) = self.request.as_ref().filter(|request| request.rewrites == core.rewrites()) else {
            let (from, until, Pace { records, bytes }) = (from.clone(), until.clone(), self.pace);
            let with_values = self.values != Values::Unwanted;
            let (scan, now_ms) =
                (Scan { from, until, rows_max: records, bytes_max: bytes, with_values }, core.now().unix_ms);
            let page = core.ask(move |database| database.scan(&scan, now_ms).map_err(|error| error.to_string()));
            let overtaken = self.skips_overtaken.then(Rc::default).inspect(|overtaken| core.observe(overtaken));
            self.request = Some(PageRequest { page, overtaken, rewrites: core.rewrites() });
            return Ok(None);
        };
        let Some(page) = request.page.take() else { return Ok(None) };
        let overtaken = self.request.take().and_then(|request| request.overtaken);
        let Page { mut rows, next, .. } = page?;
        if let Some(Overtaken(hashes)) = overtaken.map(|overtaken| overtaken.take()) {
            rows.retain(|row| hashes.is_empty() || !hashes.contains(&core.key(row.key.keyspace(), row.key.key()).hash));
        }
        match next {
            Some(next) => *from = next,
            None => drop(self.parts.pop_front()),
        }
        Ok(Some(rows))
    }

    fn visit_cached(&mut self, core: &mut Core, mut visit: impl FnMut(Visit<'_>)) -> Result<(), String> {
        let Some(Part::Cached { bucket, cursor, with_copies }) = self.parts.front_mut() else { return Ok(()) };
        let (now_ms, mut outcome) = (core.now().unix_ms, Ok(()));
        let (bucket, codecs) = core.bucket_and_codecs(*bucket);
        let has_any = *with_copies || bucket.all_keyspaces().any(|keyspace| bucket.tally(keyspace).cache_only > 0);
        let slice = || {
            bucket.cache().walk(*cursor, self.pace.records, |item| {
                let (keyspace, key, is_stored) = (item.keyspace, item.key, item.residence == Residence::Stored);
                let is_live = bucket.cache().tally(keyspace).is_some() && !item.record.is_expired(now_ms);
                if is_live && (*with_copies || !is_stored) {
                    match self.values.of(item.record, codecs) {
                        Ok(record) => {
                            visit(Visit { keyspace, key, record, is_stored, held_bytes: item.record.encoded_length() });
                        }
                        Err(cause) => outcome = Err(cause),
                    }
                }
            })
        };
        match has_any.then(slice).flatten() {
            Some(next) => *cursor = next,
            None => drop(self.parts.pop_front()),
        }
        outcome
    }
}

impl Values {
    fn of<'a>(self, record: Record<'a>, codecs: &'a mut Codecs) -> Result<Record<'a>, String> {
        if self == Self::Decompressed { codecs.plain(record).map_err(|error| error.to_string()) } else { Ok(record) }
    }
}
