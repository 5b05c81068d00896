//! Reads of a whole keyspace: listing and counting its keys.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;
use nmdb_backend::{Change, KeyspaceId, Kind, Record, StoredKey};
use nmdb_core::{Counted, Halt, Step};
use nmdb_transport::RefusalKind;

use super::{View, ask_source};
use crate::count::Counting;
use crate::cursor::Place;
use crate::listing::{Filter, Listing, ListingRequest, Start};
use crate::source::Source;
use crate::stored::{Stored, locate_committed};
use crate::tasks::Task;
use crate::workspace::LongReads;

/// What is known of a listed key without loading it.
pub struct Glimpse<'a> {
    pub key: &'a [u8],
    pub expires_ms: u64,
    /// Its cached record, which may be compressed, and what [`View::usage`] tells.
    pub cached: Option<(Record<'a>, (bool, u32))>,
}

/// The keys of a keyspace that have an expiry.
#[derive(Default)]
pub struct Expiries {
    pub keys: u64,
    pub mean_ttl_ms: u64,
}

impl View<'_> {
    /// Refuses if the bucket's keys cannot be listed.
    pub fn admit_listing(&self) -> Result<(), Halt> {
        ask_source!(self.admit_listing())
    }

    /// Looks at about `count` keys from `cursor` on, and returns the next cursor and the keys that
    /// pass the filter. Cursor 0 starts and ends a scan; a count of `usize::MAX` lists everything.
    pub fn scan(&mut self, cursor: u64, count: usize, filter: &Filter<'_>) -> Result<(u64, Vec<Vec<u8>>), Halt> {
        let Some(keyspace) = self.run.keyspace() else { return Ok((0, Vec::new())) };
        let listing = self.list(keyspace, Start::Cursor(cursor), count.max(1), filter)?;
        let listing = &mut *listing.borrow_mut();
        let (mut keys, end) = (listing.keys(self.run.core)?, listing.end());
        keys.retain(|key| !self.run.own_bucket().hides(self.run.database, key));
        Ok((*listing.cursor.get_or_insert_with(|| self.run.workspace.cursors.cursor(&end)), keys))
    }

    /// As `scan` without a filter, for a command that writes nothing. Returns the next cursor.
    pub fn survey(&mut self, cursor: u64, count: usize, mut visit: impl FnMut(Glimpse<'_>)) -> Result<u64, Halt> {
        let (next, keys) = self.scan(cursor, count, &Filter::default())?;
        let Some(keyspace) = self.run.keyspace() else { return Ok(next) };
        let listing = self.list(keyspace, Start::Cursor(cursor), count.max(1), &Filter::default())?;
        for key in &keys {
            let cell = self.run.core.find_cached(self.run.bucket, self.run.core.key(keyspace, key), false);
            let cache = self.run.own_bucket().cache();
            let cached = cell.map(|cell| (cache.item(cell).record, cache.usage(cell)));
            let expires_ms = cached.map_or_else(|| listing.borrow().stored_expires_ms(key), |(it, _)| it.expires_ms);
            visit(Glimpse { key, expires_ms, cached });
        }
        Ok(next)
    }

    /// The stored key that follows `after`, or the first.
    pub fn next_stored_key(&mut self, after: Option<&[u8]>) -> Result<Option<Vec<u8>>, Halt> {
        let Some(keyspace) = self.run.keyspace() else { return Ok(None) };
        let start =
            after.map_or_else(|| StoredKey::start_of(keyspace), |key| StoredKey::new(keyspace, key).successor());
        let mut place = Place::Store(start);
        // It goes round again only if the key that it found is out of reach, or has been deleted since.
        while let Place::Store(from) = place {
            let listing = self.list(keyspace, Start::Key(from), 1, &Filter::default())?;
            let mut keys = listing.borrow().keys(self.run.core)?.into_iter();
            if let Some(first) = keys.find(|key| !self.run.own_bucket().hides(self.run.database, key)) {
                return Ok(Some(first));
            }
            place = listing.borrow().end();
        }
        Ok(None)
    }

    /// A listing that is done. It stays with the command, for its later runs.
    fn list(
        &mut self,
        keyspace: KeyspaceId,
        start: Start,
        count: usize,
        filter: &Filter<'_>,
    ) -> Result<Rc<RefCell<Listing>>, Halt> {
        self.admit_listing()?;
        let (run, pattern) = (&mut self.run, filter.pattern.map(<[u8]>::to_vec));
        run.need = run.need.max(run.core.need_of_all());
        let request =
            ListingRequest { keyspace, rewrites: run.core.rewrites(), start, count, pattern, kind: filter.kind };
        let listings = &mut run.core.memory::<LongReads>(run.ticket).listings;
        if let Some(earlier) = listings.iter().find(|listing| listing.borrow().request == request) {
            return if earlier.borrow().is_done() { Ok(Rc::clone(earlier)) } else { Err(Halt::Park) };
        }
        let place = match &request.start {
            Start::Cursor(cursor) => run.workspace.cursors.place(keyspace, *cursor),
            Start::Key(key) => Place::Store(key.clone()),
        };
        let listing = Rc::new(RefCell::new(Listing::new(run.bucket, request, place)));
        listings.push(Rc::clone(&listing));
        run.core.observe(&listing);
        if listing.borrow_mut().advance(run.core) == Step::Done { Ok(listing) } else { Err(self.park_for(&listing)) }
    }

    fn park_for(&mut self, task: &Rc<RefCell<impl Task + 'static>>) -> Halt {
        let waker = self.run.waker();
        self.run.workspace.tasks.add(task, waker);
        Halt::Park
    }

    /// The keys under the `SELECT` number, with the command's own writes. `is_isolated` says that the count must be of
    /// the same moment as the command's other reads.
    pub fn count(&mut self, is_isolated: bool) -> Result<u64, Halt> {
        let Some(keyspace) = self.run.keyspace() else { return Ok(0) };
        self.run.need = self.run.need.max(self.run.core.need_of_all());
        let own = self.run.core.staged_changes().filter_map(|change| match change {
            Change::Stored { keyspace: space, key, record } | Change::Cached { keyspace: space, key, record } => {
                (space == keyspace).then(|| (key.to_vec(), record.is_some()))
            }
            _ => None,
        });
        let own: HashMap<_, _> = own.collect();
        self.preload(own.keys().map(Vec::as_slice))?;
        let counted = self.count_stored(keyspace, Some(keyspace), is_isolated)?.transpose();
        let (counted, run) = (counted.map_err(|cause| Halt::refuse(RefusalKind::Store, cause))?, &mut self.run);
        let mut keys = run.core.count_keys(run.bucket, keyspace, counted.as_ref()).keys;
        for (key, exists) in own {
            let location = locate_committed(run, run.core.key(keyspace, &key), false)?;
            let existed = run.core.record_at(run.bucket, location, &key)?.is_some();
            keys = (keys + u64::from(exists)).saturating_sub(existed.into());
        }
        Ok(keys)
    }

    /// The keys under any `SELECT` number, for reports: it takes a second at most, and then estimates.
    pub fn count_roughly(&mut self, number: u8) -> Result<u64, Halt> {
        let Some(keyspace) = self.run.own_bucket().keyspace(number) else { return Ok(0) };
        let counted = self.count_stored(keyspace, None, false)?.and_then(Result::ok);
        Ok(self.run.core.count_keys(self.run.bucket, keyspace, counted.as_ref()).keys)
    }

    /// Of the `keys` under a `SELECT` number, for reports. Those that are not cached are taken to be like the others.
    pub fn expiries(&self, number: u8, keys: u64) -> Expiries {
        let bucket = self.run.own_bucket();
        let tally = bucket.keyspace(number).map(|keyspace| bucket.tally(keyspace));
        let Some(tally) = tally.filter(|tally| tally.expiring > 0) else { return Expiries::default() };
        let (expiring, cached) = (u128::from(tally.expiring), u128::from(tally.stored + tally.cache_only));
        Expiries {
            keys: (expiring * u128::from(keys) / cached) as u64,
            mean_ttl_ms: ((tally.expires_ms_sum / expiring) as u64).saturating_sub(self.now_ms()),
        }
    }

    /// How many of those keys are hashes with a field that expires, as far as a sample of the cache tells.
    pub fn hashes_with_expiring_fields(&mut self, number: u8, keys: u64) -> u64 {
        const SAMPLE_ITEMS: usize = 512;
        let (bucket, now_ms, mut sampled, mut hashes) = (self.run.own_bucket(), self.now_ms(), 0, Vec::new());
        bucket.cache().walk(0, SAMPLE_ITEMS, |item| {
            if Some(item.keyspace) == bucket.keyspace(number) && !item.record.is_expired(now_ms) {
                sampled += 1;
                hashes.extend(matches!(item.record.kind, Kind::Hash | Kind::LargeHash).then(|| item.record.to_vec()));
            }
        });
        let mut expires = |bytes: &Vec<u8>| {
            Some(self.run.core.decompress(Record::decode(bytes)?).ok()?.first_field_expiry_ms(now_ms) != 0)
        };
        hashes.iter().filter(|bytes| expires(bytes) == Some(true)).count() as u64 * keys / u64::max(sampled, 1)
    }

    /// `None` if the cache holds the keyspace whole.
    fn count_stored(
        &mut self,
        keyspace: KeyspaceId,
        exactly: Option<KeyspaceId>,
        is_isolated: bool,
    ) -> Result<Option<Result<Counted, String>>, Halt> {
        let run = &mut self.run;
        if !run.own_bucket().may_store_more(keyspace) {
            return Ok(None);
        }
        let counts = &run.core.memory::<LongReads>(run.ticket).counts;
        let counting =
            counts.iter().find(|counting| counting.borrow().keyspace == exactly).cloned().unwrap_or_else(|| {
                let counting = Rc::new(RefCell::new(Counting::begin(run.core, exactly)));
                run.core.observe(&counting);
                run.core.memory::<LongReads>(run.ticket).counts.push(Rc::clone(&counting));
                counting
            });
        if is_isolated {
            counting.borrow_mut().renew(run.core, &mut run.workspace.pauses, *run.ticket);
        }
        let result = counting.borrow().result.clone();
        result.map(Some).ok_or_else(|| self.park_for(&counting))
    }
}
