//! Listing the keys in a stretch of a keyspace.
//!
//! A listing is made in slices while other commands run. It hears of every change to the stretch that it has covered, so
//! it is always current. A key that exists, at one level, from the start of a scan to its end is returned at least once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use foldhash::HashMap;
use nmdb_backend::cache::Residence;
use nmdb_backend::{Change, KeyspaceId, Kind, Record, Slot, StoredKey, glob};
use nmdb_core::{Core, KeyChange, Observer, Pace, Part, Step, Values, Walk};
use nmdb_transport::{Refusal, RefusalKind};

use crate::cursor::Place;
use crate::tasks::Task;

const PACE: Pace = Pace { records: 1024, bytes: 256 << 10 };
/// What a listed key costs beside its bytes.
const KEY_OVERHEAD_BYTES: usize = 32;
/// A step that goes by checksum reads its whole slot, and returns between half of this and all of it.
const BY_CHECKSUM_BYTES: usize = 4 << 20;
const ALL_CHECKSUMS: Range<u64> = 0..1 << 32;

#[derive(Clone, Copy, Debug, Default)]
pub struct Filter<'a> {
    /// A glob; `None` matches every key.
    pub pattern: Option<&'a [u8]>,
    pub kind: Option<Kind>,
}

/// Where a listing starts, as its command names that in each of its runs.
#[derive(Clone, PartialEq, Eq)]
pub enum Start {
    Cursor(u64),
    Key(StoredKey),
}

#[derive(Clone, PartialEq, Eq)]
pub struct ListingRequest {
    pub keyspace: KeyspaceId,
    /// The core's count of them, since a listing does not outlive one.
    pub rewrites: u64,
    pub start: Start,
    /// The listing ends when it has looked at this many keys.
    pub count: usize,
    pub pattern: Option<Vec<u8>>,
    pub kind: Option<Kind>,
}

/// As much of a record as decides whether its key is listed.
#[derive(Clone, Copy)]
struct Summary {
    kind: Kind,
    expires_ms: u64,
}

impl Summary {
    fn of(record: Record<'_>) -> Self {
        Self { kind: record.kind, expires_ms: record.expires_ms }
    }
}

/// The keys that match the pattern, in the stretch that has been covered.
struct Covered {
    pattern: Option<Vec<u8>>,
    cursors: Range<u64>,
    /// These were cache-only. Eviction tells nobody, so the cache is asked again for each.
    cached: BTreeSet<Box<[u8]>>,
    keys: Range<StoredKey>,
    checksums: Range<u64>,
    stored: BTreeMap<StoredKey, Summary>,
    bytes: usize,
}

impl Covered {
    fn matches(&self, key: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key))
    }

    fn has_checksum(&self, key: &[u8]) -> bool {
        self.checksums == ALL_CHECKSUMS || self.checksums.contains(&crc32fast::hash(key).into())
    }

    fn has_stored(&self, key: &StoredKey) -> bool {
        self.keys.contains(key) && self.has_checksum(key.key())
    }

    fn set_cached(&mut self, key: &[u8], exists: bool) {
        if exists && self.cached.insert(key.into()) {
            self.bytes += KEY_OVERHEAD_BYTES + key.len();
        } else if !exists && self.cached.remove(key) {
            self.bytes -= KEY_OVERHEAD_BYTES + key.len();
        }
    }

    fn set_stored(&mut self, key: StoredKey, summary: Option<Summary>) {
        let bytes = KEY_OVERHEAD_BYTES + key.key().len();
        match summary {
            Some(summary) => self.bytes += self.stored.insert(key, summary).map_or(bytes, |_| 0),
            None => self.bytes -= self.stored.remove(&key).map_or(0, |_| bytes),
        }
    }

    /// Gives up the upper half of the checksums until the rest is small enough.
    fn narrow(&mut self) {
        while self.bytes > BY_CHECKSUM_BYTES && self.checksums.end - self.checksums.start > 1 {
            self.checksums.end = self.checksums.start.midpoint(self.checksums.end);
            let outside = |key: &StoredKey, _: &mut _| u64::from(crc32fast::hash(key.key())) >= self.checksums.end;
            let gone = self.stored.extract_if(.., outside).map(|(key, _)| KEY_OVERHEAD_BYTES + key.key().len());
            self.bytes -= gone.sum::<usize>();
        }
    }
}

pub struct Listing {
    pub request: ListingRequest,
    /// The cursor that stands for its end, once a command has asked for one.
    pub cursor: Option<u64>,
    bucket: usize,
    walk: Walk,
    /// The slot, if it goes by checksum.
    whole_slot: Option<Slot>,
    looked_at: usize,
    /// That of the last stored key that was looked at, or of the start.
    last_slot: Slot,
    covered: Covered,
    /// Stored changes beyond that, while a page is on its way. The journal's queue bounds them.
    overtaking: HashMap<StoredKey, Option<Summary>>,
    failure: Option<Refusal>,
}

impl Listing {
    pub fn new(bucket: usize, request: ListingRequest, place: Place) -> Self {
        let slot_start = |slot| StoredKey::in_slot(request.keyspace, Slot(slot), &[]);
        let (mut from, mut until) = (slot_start(0), StoredKey::end_of(request.keyspace));
        let (mut cached, mut cursors, mut checksums, mut whole_slot) = (None, 0..0, ALL_CHECKSUMS, None);
        match place {
            Place::Cache(cursor) => {
                (cached, cursors) = (Some(Part::Cached { bucket, cursor, with_copies: false }), cursor..cursor);
            }
            Place::Store(key) => from = key,
            Place::ByChecksum { slot, from: lowest } => {
                (from, until) = (slot_start(slot.0), slot_start(slot.0 + 1));
                (checksums.start, whole_slot) = (lowest.into(), Some(slot));
            }
            Place::End => from = until.clone(),
        }
        let (pattern, keys, last_slot) = (request.pattern.clone(), from.clone()..from.clone(), from.slot());
        Self {
            request,
            cursor: None,
            bucket,
            walk: Walk::new(cached.into_iter().chain([Part::Stored { from, until }]), PACE, Values::Unwanted),
            whole_slot,
            looked_at: 0,
            last_slot,
            covered: Covered {
                pattern,
                cursors,
                cached: BTreeSet::new(),
                keys,
                checksums,
                stored: BTreeMap::new(),
                bytes: 0,
            },
            overtaking: HashMap::default(),
            failure: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.failure.is_some()
            || self.walk.is_done()
            || self.whole_slot.is_none() && self.looked_at >= self.request.count
    }

    /// Where the next listing starts.
    pub fn end(&self) -> Place {
        let slot_start = |slot| Place::Store(StoredKey::in_slot(self.request.keyspace, slot, &[]));
        match (self.walk.position(), self.whole_slot) {
            (Some(Part::Cached { cursor, .. }), _) => Place::Cache(*cursor),
            // The start of a slot needs no remembering.
            (Some(Part::Stored { from, .. }), _) if from.slot() > self.last_slot => slot_start(from.slot()),
            (Some(Part::Stored { from, .. }), _) => Place::Store(from.clone()),
            (None, Some(slot)) => match u32::try_from(self.covered.checksums.end) {
                Ok(from) => Place::ByChecksum { slot, from },
                Err(_) if usize::from(slot.0) + 1 < Slot::COUNT => slot_start(Slot(slot.0 + 1)),
                Err(_) => Place::End,
            },
            (None, None) => Place::End,
        }
    }

    /// The keys as they are now, with the running command's own writes.
    pub fn keys(&self, core: &Core) -> Result<Vec<Vec<u8>>, Refusal> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let (keyspace, covered, bucket) = (self.request.keyspace, &self.covered, core.bucket(self.bucket));
        let is_live = |summary: &Summary| !(1..=core.now().unix_ms).contains(&summary.expires_ms);
        let is_wanted = |summary: &Summary| {
            is_live(summary) && self.request.kind.is_none_or(|kind| kind.name() == summary.kind.name())
        };
        let mut own = BTreeMap::new();
        for change in core.staged_changes() {
            if let Change::Stored { keyspace: space, key, record } | Change::Cached { keyspace: space, key, record } =
                change
                && space == keyspace
                && covered.matches(key)
            {
                let is_covered = match change {
                    Change::Stored { .. } => covered.has_stored(&StoredKey::new(keyspace, key)),
                    _ => covered.cursors.contains(&bucket.cache().cursor_of(core.key(keyspace, key).hash)),
                };
                own.insert(key, is_covered && record.map(Summary::of).as_ref().is_some_and(is_wanted));
            }
        }
        let cache_only = |key: &[u8]| {
            let item = bucket.cached(core.key(keyspace, key)).filter(|item| item.residence == Residence::CacheOnly)?;
            Some(Summary::of(item.record)).filter(is_live)
        };
        let is_shadowed = |key: &[u8]| covered.cached.contains(key) && cache_only(key).is_some();
        let cached =
            covered.cached.iter().map(|key| &**key).filter(|key| cache_only(key).as_ref().is_some_and(is_wanted));
        let stored = covered.stored.iter().filter(|(key, it)| is_wanted(it) && !is_shadowed(key.key()));
        let committed = cached.chain(stored.map(|(key, _)| key.key())).filter(|key| !own.contains_key(key));
        let written = own.iter().filter(|(_, is_listed)| **is_listed).map(|(key, _)| *key);
        Ok(committed.chain(written).map(<[u8]>::to_vec).collect())
    }

    /// That of a listed key's stored record, with 0 for never.
    pub fn stored_expires_ms(&self, key: &[u8]) -> u64 {
        self.covered.stored.get(&StoredKey::new(self.request.keyspace, key)).map_or(0, |summary| summary.expires_ms)
    }

    /// Drops the parts of the walk in which the keyspace surely has nothing.
    fn skip_empty_parts(&mut self, core: &Core) {
        let (bucket, keyspace) = (core.bucket(self.bucket), self.request.keyspace);
        if matches!(self.walk.position(), Some(Part::Cached { .. })) && bucket.tally(keyspace).cache_only == 0 {
            self.walk.skip_part();
        }
        let stores_nothing = bucket.tally(keyspace).stored == 0 && !bucket.may_store_more(keyspace);
        if matches!(self.walk.position(), Some(Part::Stored { .. })) && stores_nothing {
            self.walk.skip_part();
            self.overtaking.clear();
            self.whole_slot = None;
        }
        self.note_position();
    }

    fn note_position(&mut self) {
        let slot_end = |slot: Slot| StoredKey::in_slot(self.request.keyspace, Slot(slot.0 + 1), &[]);
        match self.walk.position() {
            Some(Part::Cached { cursor, .. }) => return self.covered.cursors.end = *cursor,
            Some(Part::Stored { from, .. }) => self.covered.keys.end.clone_from(from),
            None => self.covered.keys.end = self.whole_slot.map_or(StoredKey::end_of(self.request.keyspace), slot_end),
        }
        if self.starts_in_cache() {
            self.covered.cursors.end = u64::MAX;
        }
    }

    fn starts_in_cache(&self) -> bool {
        matches!(self.request.start, Start::Cursor(cursor) if Place::is_in_cache(cursor))
    }

    fn slice(&mut self, core: &mut Core) -> Result<Step, String> {
        let (keyspace, covered) = (self.request.keyspace, &mut self.covered);
        if self.whole_slot.is_none() {
            self.walk.set_slice_records((self.request.count - self.looked_at).min(PACE.records));
        }
        if matches!(self.walk.position(), Some(Part::Cached { .. })) {
            return self.walk.advance(core, |visit| {
                self.looked_at += usize::from(visit.keyspace == keyspace);
                if visit.keyspace == keyspace && covered.matches(visit.key) {
                    covered.set_cached(visit.key, true);
                }
            });
        }
        let Some(rows) = self.walk.next_rows(core)? else { return Ok(Step::Waiting) };
        self.looked_at += rows.len();
        self.last_slot = rows.last().map_or(self.last_slot, |row| row.key.slot());
        for row in rows {
            if covered.matches(row.key.key()) && covered.has_checksum(row.key.key()) {
                let summary = Summary::of(row.record());
                covered.set_stored(row.key, Some(summary));
            }
        }
        self.note_position();
        for (key, summary) in std::mem::take(&mut self.overtaking) {
            if self.covered.has_stored(&key) {
                self.covered.set_stored(key, summary);
            }
        }
        Ok(Step::More)
    }
}

impl Task for Listing {
    fn advance(&mut self, core: &mut Core) -> Step {
        if self.is_done() {
            return Step::Done;
        }
        self.skip_empty_parts(core);
        let step = if self.is_done() { Ok(Step::Done) } else { self.slice(core) };
        self.skip_empty_parts(core);
        if self.whole_slot.is_some() {
            self.covered.narrow();
        }
        if self.covered.bytes > core.budget().message_bytes_max {
            let message = "there are too many keys for one reply; scan them in steps";
            self.failure = Some(Refusal::new(RefusalKind::ReplyTooLarge, message));
        }
        match step {
            Err(cause) => self.failure = Some(Refusal::new(RefusalKind::Store, cause)),
            Ok(step) if !self.is_done() => return step,
            Ok(_) => {}
        }
        Step::Done
    }
}

impl Observer for Listing {
    fn key_changed(&mut self, &KeyChange { key, record, is_stored, cache_cursor, .. }: &KeyChange<'_>) {
        if key.keyspace != self.request.keyspace || self.failure.is_some() || !self.covered.matches(key.bytes) {
            return;
        }
        if self.covered.cursors.contains(&cache_cursor) {
            self.covered.set_cached(key.bytes, !is_stored && record.is_some());
        }
        if is_stored {
            let (key, summary) = (StoredKey::new(key.keyspace, key.bytes), record.map(Summary::of));
            if self.covered.has_stored(&key) {
                self.covered.set_stored(key, summary);
            } else if self.walk.is_waiting() {
                self.overtaking.insert(key, summary);
            }
        }
    }
}
