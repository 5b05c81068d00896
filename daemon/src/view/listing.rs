//! Listing keys: first the cache-only ones in the cache's order, then the stored ones in the store's.
//!
//! A long listing goes on in slices, between which its command is parked. A key that exists, at one
//! level, from the start of a scan to its end is returned at least once.

use std::collections::VecDeque;

use nmdb_backend::cache::Residence;
use nmdb_backend::database::{Page, Scan};
use nmdb_backend::{KeyspaceId, Kind, Record, Slot, StoredKey, glob};
use nmdb_transport::RefusalKind;

use super::View;
use super::group::written;
use crate::clock::Now;
use crate::engine::Halt;

const SLICE_KEYS: usize = 1024;
const PAGE_BYTES: usize = 256 << 10;
/// Set in a cursor of the store's part, above the slot and a number in `Resumes`. Cursors stay
/// below 2^53, for clients whose numbers are doubles.
const IN_STORE: u64 = 1 << 52;
const RESUMES_MAX: usize = 256;
/// What a listed key costs beside its bytes.
const KEY_OVERHEAD_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub struct Filter<'a> {
    /// A glob; `None` matches every key.
    pub pattern: Option<&'a [u8]>,
    pub kind: Option<Kind>,
}

impl Filter<'_> {
    fn accepts(&self, key: &[u8], record: &Record<'_>) -> bool {
        self.kind.is_none_or(|kind| kind == record.kind)
            && self.pattern.is_none_or(|pattern| glob::matches(pattern, key))
    }
}

/// Cursors from which to look for some key: in the cache's part, in the store's, and from the start.
pub fn cursors_near(random: u32) -> [u64; 3] {
    let (in_cache, in_store) = (u64::from(random), IN_STORE | u64::from(random >> 18) << 32);
    if random.is_multiple_of(2) { [in_cache, in_store, 0] } else { [in_store, in_cache, 0] }
}

/// The places inside a slot at which recent scans go on. One that is gone from here repeats its slot.
#[derive(Default)]
pub struct Resumes {
    places: VecDeque<(u32, StoredKey)>,
}

impl Resumes {
    fn cursor(&mut self, place: &Place) -> u64 {
        match place {
            Place::End => 0,
            Place::Cache(cursor) => *cursor,
            Place::Store(key) => {
                if self.places.len() == RESUMES_MAX {
                    self.places.pop_front();
                }
                // Random, so that a cursor from before a restart finds no stranger's place.
                let number = fastrand::u32(..);
                self.places.push_back((number, key.clone()));
                IN_STORE | u64::from(key.slot().0) << 32 | u64::from(number)
            }
        }
    }

    fn place(&self, keyspace: KeyspaceId, cursor: u64) -> Place {
        if cursor < IN_STORE {
            return Place::Cache(cursor);
        }
        let slot = Slot((cursor >> 32) as u16 % Slot::COUNT as u16);
        let is_it = |(number, key): &&(u32, StoredKey)| {
            *number == cursor as u32 && (key.keyspace(), key.slot()) == (keyspace, slot)
        };
        Place::Store(
            self.places
                .iter()
                .rfind(is_it)
                .map_or_else(|| StoredKey::in_slot(keyspace, slot, &[]), |(_, key)| key.clone()),
        )
    }
}

#[derive(Clone, PartialEq, Eq)]
enum Place {
    Cache(u64),
    Store(StoredKey),
    End,
}

#[derive(Clone, PartialEq, Eq)]
struct Query {
    keyspace: KeyspaceId,
    from: Place,
    /// The listing ends when it has looked at this many keys.
    count: usize,
    pattern: Option<Vec<u8>>,
    kind: Option<Kind>,
}

/// A listing's progress, kept for its parked command.
pub struct Listing {
    query: Query,
    place: Place,
    looked_at: usize,
    keys: Vec<Vec<u8>>,
    bytes: usize,
    page: Option<Result<Page, String>>,
}

impl Listing {
    fn is_done(&self) -> bool {
        self.place == Place::End || self.looked_at >= self.query.count
    }

    fn look_at(&mut self, key: &[u8], record: &Record<'_>) {
        self.looked_at += 1;
        if (Filter { pattern: self.query.pattern.as_deref(), kind: self.query.kind }).accepts(key, record) {
            self.bytes += KEY_OVERHEAD_BYTES + key.len();
            self.keys.push(key.to_vec());
        }
    }
}

impl View<'_> {
    /// Looks at about `count` keys from `cursor` on, and returns the next cursor and the keys that
    /// pass the filter. Cursor 0 starts and ends a scan; a count of `usize::MAX` lists everything.
    pub fn scan(&mut self, cursor: u64, count: usize, filter: &Filter<'_>) -> Result<(u64, Vec<Vec<u8>>), Halt> {
        let Some(keyspace) = self.keyspace() else { return Ok((0, Vec::new())) };
        let from = self.engine.resumes.place(keyspace, cursor);
        let query = Query {
            keyspace,
            from,
            count: count.max(1),
            pattern: filter.pattern.map(<[u8]>::to_vec),
            kind: filter.kind,
        };
        let (place, mut keys) = self.list(query)?;

        let (now_ms, engine) = (self.now_ms(), &mut *self.engine);
        keys.retain(|key| {
            engine.group.find(&engine.log.buffer, engine.hasher.hash(keyspace, key), keyspace, key).is_none()
        });
        for offset in engine.group.newest(&engine.log.buffer) {
            if let (space, key, Some(record)) = written(&engine.log.buffer, offset)
                && space == keyspace
                && !record.is_expired(now_ms)
                && filter.accepts(key, &record)
            {
                keys.push(key.to_vec());
            }
        }
        Ok((engine.resumes.cursor(&place), keys))
    }

    /// The stored key that follows `after`, or the first.
    pub fn next_stored_key(&mut self, after: Option<&[u8]>) -> Result<Option<Vec<u8>>, Halt> {
        let Some(keyspace) = self.keyspace() else { return Ok(None) };
        let from = after.map_or_else(|| StoredKey::start_of(keyspace), |key| StoredKey::new(keyspace, key).successor());
        let (_, keys) = self.list(Query { keyspace, from: Place::Store(from), count: 1, pattern: None, kind: None })?;
        Ok(keys.into_iter().next())
    }

    fn list(&mut self, query: Query) -> Result<(Place, Vec<Vec<u8>>), Halt> {
        if self.has_table() {
            return Err(Halt::refuse(RefusalKind::Malformed, "the keys of a table cannot be listed; ask PostgreSQL"));
        }
        self.need = self.need.max(self.engine.unconfirmed.need_of_all());
        let (ticket, parked) = self.engine.parking.entry(self.ticket);
        let mut listings = std::mem::take(&mut parked.listings);
        let index = listings.iter().position(|listing| listing.query == query).unwrap_or_else(|| {
            listings.push(Listing {
                place: query.from.clone(),
                query,
                looked_at: 0,
                keys: Vec::new(),
                bytes: 0,
                page: None,
            });
            listings.len() - 1
        });
        let listing = &mut listings[index];
        let done = self.advance(listing, ticket, index).map(|()| (listing.place.clone(), listing.keys.clone()));
        self.engine.parking.entry(self.ticket).1.listings = listings;
        done
    }

    fn advance(&mut self, listing: &mut Listing, ticket: crate::engine::Ticket, index: usize) -> Result<(), Halt> {
        let (keyspace, now_ms) = (listing.query.keyspace, self.now_ms());
        let cache = &self.engine.buckets[self.bucket].cache;
        let tally = cache.tally(keyspace).copied().unwrap_or_default();
        if let Some(page) = listing.page.take() {
            let page = page.map_err(|cause| Halt::refuse(RefusalKind::Store, cause))?;
            // A shadowed key was listed with the cache's part, unless there is none, as in a key walk.
            let has_cache_part = matches!(listing.query.from, Place::Cache(0)) && tally.cache_only > 0;
            for (key, record) in page.rows.iter().map(|row| (row.key.key(), row.record())) {
                let cell = cache.peek(self.engine.hasher.hash(keyspace, key), keyspace, key).filter(|_| has_cache_part);
                if cell.is_none_or(|cell| cache.item(cell).residence == Residence::Stored) {
                    listing.look_at(key, &record);
                }
            }
            listing.place = page.next.map_or(Place::End, Place::Store);
        }
        if let (Place::Cache(cursor), false) = (&listing.place, listing.is_done()) {
            let count = (listing.query.count - listing.looked_at).min(SLICE_KEYS);
            let next = (tally.cache_only > 0).then_some(*cursor).and_then(|cursor| {
                cache.walk(cursor, count, |item| {
                    if item.keyspace == keyspace
                        && item.residence == Residence::CacheOnly
                        && !item.record.is_expired(now_ms)
                    {
                        listing.look_at(item.key, &item.record);
                    }
                })
            });
            listing.place = next.map_or_else(|| Place::Store(StoredKey::start_of(keyspace)), Place::Cache);
        }
        if matches!(listing.place, Place::Store(_)) && tally.stored == 0 && !self.may_store_more(keyspace) {
            listing.place = Place::End;
        }
        if listing.bytes > self.engine.budget.message_bytes_max {
            return Err(Halt::refuse(
                RefusalKind::ReplyTooLarge,
                "there are too many keys for one reply; scan them in steps",
            ));
        }
        match &listing.place {
            _ if listing.is_done() => return Ok(()),
            Place::Store(from) => {
                let rows_max = (listing.query.count - listing.looked_at).min(SLICE_KEYS);
                let scan = Scan {
                    from: from.clone(),
                    until: StoredKey::end_of(keyspace),
                    rows_max,
                    bytes_max: PAGE_BYTES,
                    with_values: false,
                };
                self.engine.ask(
                    move |database| database.scan(&scan, Now::read().unix_ms).map_err(|error| error.to_string()),
                    move |engine, page| {
                        if let Some(listing) =
                            engine.parking.get(ticket).and_then(|parked| parked.listings.get_mut(index))
                        {
                            listing.page = Some(page);
                            engine.parking.wake(ticket);
                        }
                    },
                );
            }
            _ => self.engine.parking.wake(ticket),
        }
        Err(Halt::Park)
    }
}
