//! One bucket's cache, owned by the event loop.
//!
//! Nothing is evicted below the limits. The cache knows, for each keyspace, whether it still holds
//! every stored key, and it is the only place where that can end.

mod arena;
mod eviction;
mod item;
mod reclaim;
#[cfg(test)]
mod tests;

use std::io;

use arena::Arena;
pub use arena::Cell;
use eviction::Clock;
pub use eviction::Policy;
pub use item::{Item, Residence};
use reclaim::Sweep;

pub use crate::table::Hint;
use crate::table::{Place, SetTable};
use crate::{KeyHash, KeyHasher, KeyspaceId, Record};

/// How much of an item is worth prefetching; the processor streams the rest by itself.
const PREFETCH_BYTES: usize = 384;
/// What an item takes beside its key and value.
pub const HEADER_BYTES_MAX: usize = 48;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// For the table and the items together.
    pub bytes_max: usize,
    pub items_max: usize,
    pub policy: Policy,
    /// Drops what nobody has used for this long.
    pub idle_s: Option<u32>,
}

/// What the cache holds of one keyspace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub stored: u64,
    pub cache_only: u64,
    /// Of both kinds, those that have an expiry, and the sum of their expiries.
    pub expiring: u64,
    pub expires_ms_sum: u128,
    /// Every stored key is here as `Residence::Stored`, so a miss needs no look at the store.
    pub complete: bool,
    /// Counts the times that a key which may still be stored has left.
    pub losses: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Removals {
    pub evicted: u64,
    pub expired: u64,
}

pub struct Cache {
    settings: Settings,
    hasher: KeyHasher,
    table: SetTable,
    arena: Arena,
    clock: Clock,
    /// The live keyspaces. Items of any other are garbage.
    tallies: Vec<(KeyspaceId, Tally)>,
    version_base: u64,
    now_ms: u64,
    header: Vec<u8>,
    sweep: Sweep,
    removals: Removals,
    /// The cache-only keys that were evicted, while someone asks for them.
    evicted: Option<Vec<(KeyspaceId, Vec<u8>)>>,
}

impl Cache {
    /// Items whose version is near `typical_version` take two bytes less.
    pub fn new(settings: Settings, hasher: KeyHasher, typical_version: u64) -> io::Result<Self> {
        Ok(Self {
            settings,
            hasher,
            table: SetTable::new(settings.bytes_max)?,
            arena: Arena::default(),
            clock: Clock::new(settings.policy),
            tallies: Vec::new(),
            version_base: typical_version.saturating_sub(1 << 47),
            now_ms: 0,
            header: Vec::new(),
            sweep: Sweep::default(),
            removals: Removals::default(),
            evicted: None,
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes effect in slices, as inserts and `maintain` evict.
    pub fn set_bytes_max(&mut self, bytes_max: usize) {
        self.settings.bytes_max = bytes_max;
    }

    /// The items keep their stamps, so the new order takes a while to form.
    pub fn set_policy(&mut self, policy: Policy) {
        (self.settings.policy, self.clock.policy) = (policy, policy);
    }

    #[inline]
    pub fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        self.clock.set_time((now_ms / 1000) as u32, self.settings.idle_s.map_or(1, |idle| idle.div_ceil(1024).max(1)));
    }

    pub fn items(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.table.bytes() + self.arena.bytes()
    }

    pub fn removals(&self) -> Removals {
        self.removals
    }

    pub fn open_keyspace(&mut self, keyspace: KeyspaceId, complete: bool) {
        self.tallies.push((keyspace, Tally { complete, ..Tally::default() }));
    }

    /// The keyspace's items are reclaimed later.
    pub fn close_keyspace(&mut self, keyspace: KeyspaceId) {
        self.tallies.retain(|(id, _)| *id != keyspace);
        self.sweep.note_expiry(1);
    }

    #[inline]
    pub fn tally(&self, keyspace: KeyspaceId) -> Option<&Tally> {
        self.tallies.iter().find(|(id, _)| *id == keyspace).map(|(_, tally)| tally)
    }

    #[inline]
    fn tally_mut(&mut self, keyspace: KeyspaceId) -> Option<&mut Tally> {
        self.tallies.iter_mut().find(|(id, _)| *id == keyspace).map(|(_, tally)| tally)
    }

    /// Says that every stored key has been inserted since the tally had these `losses`.
    pub fn mark_complete(&mut self, keyspace: KeyspaceId, losses: u64) {
        if let Some(tally) = self.tally_mut(keyspace) {
            tally.complete |= tally.losses == losses;
        }
    }

    /// Says that the keyspace may store a key that is not here.
    pub fn mark_incomplete(&mut self, keyspace: KeyspaceId) {
        if let Some(tally) = self.tally_mut(keyspace) {
            tally.complete = false;
            tally.losses += 1;
        }
    }

    /// Drops every item at once.
    pub fn clear(&mut self) {
        match SetTable::new(self.settings.bytes_max) {
            Ok(table) => self.table = table,
            Err(error) => panic!("the kernel refuses the memory for an empty cache: {error}"),
        }
        self.arena = Arena::default();
        for (_, tally) in &mut self.tallies {
            *tally = Tally { losses: tally.losses + 1, ..Tally::default() };
        }
    }

    #[inline]
    pub fn prefetch_sets(&self, hash: KeyHash) {
        self.table.prefetch(hash);
    }

    /// Call some time after `prefetch_sets`.
    #[inline(always)]
    pub fn prefetch_item(&self, hash: KeyHash) -> Hint {
        let Some((place, handle)) = self.table.first(hash) else { return Hint::NONE };
        self.arena.prefetch(Cell(handle), PREFETCH_BYTES);
        place.hint()
    }

    /// For an item that is about to be looked up and searched, a page say. All its misses then overlap.
    #[inline]
    pub fn prefetch_whole(&self, hash: KeyHash) {
        if let Some((_, handle)) = self.table.first(hash) {
            self.arena.prefetch(Cell(handle), 4 * PREFETCH_BYTES);
        }
    }

    #[inline(always)]
    pub fn item(&self, cell: Cell) -> Item<'_> {
        Item::decode(self.arena.get(cell), self.version_base)
    }

    #[inline(always)]
    fn locate(&self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> Option<(Place, Cell, Residence)> {
        let mut residence = Residence::Stored;
        let (place, handle) = self.table.find(
            hash,
            #[inline(always)]
            |handle| {
                let item = self.item(Cell(handle));
                residence = item.residence;
                item.keyspace == keyspace && item.key == key
            },
        )?;
        Some((place, Cell(handle), residence))
    }

    /// Finds an item, expired or not, without counting that as a use.
    #[inline(always)]
    pub fn peek(&self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> Option<Cell> {
        self.locate(hash, keyspace, key).map(|(_, cell, _)| cell)
    }

    /// The cache-only keys that were evicted since the last call, if that had `goes_on`.
    pub fn take_evicted(&mut self, goes_on: bool) -> Vec<(KeyspaceId, Vec<u8>)> {
        std::mem::replace(&mut self.evicted, goes_on.then(Vec::new)).unwrap_or_default()
    }

    /// Finds an item and moves it to the front of its set. An expired one is dropped.
    #[inline(always)]
    pub fn touch(&mut self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> Option<Cell> {
        let mut is_expired = false;
        let (place, handle) = self.table.find(hash, |handle| {
            let item = self.item(Cell(handle));
            is_expired = item.record.is_expired(self.now_ms);
            item.keyspace == keyspace && item.key == key
        })?;
        let cell = Cell(handle);
        if is_expired {
            self.removals.expired += 1;
            self.discard(place, cell, false);
            return None;
        }
        self.table.move_to_front(place);
        note_read(self.arena.get_mut(cell), &self.clock);
        Some(cell)
    }

    #[cold]
    #[inline(never)]
    fn first(&self, keyspace: KeyspaceId, key: &[u8]) -> Option<(Place, u64)> {
        self.table.first(self.hasher.hash(keyspace, key))
    }

    /// A quicker `touch`, which gives up unless the hinted way is the key's, and live. Without such a way it tries the
    /// first with the key's tag.
    #[inline(always)]
    pub fn hit(&mut self, hint: Hint, keyspace: KeyspaceId, key: &[u8]) -> Option<Record<'_>> {
        let (place, handle) = match self.table.at(hint) {
            Some(way) => way,
            None => self.first(keyspace, key)?,
        };
        let (item, usage) = Item::decode_for_use(self.arena.get_mut(Cell(handle)), self.version_base);
        if item.keyspace != keyspace || item.key != key || item.record.is_expired(self.now_ms) {
            return None;
        }
        self.table.move_to_front(place);
        note_read(usage, &self.clock);
        Some(item.record)
    }

    /// Whether the item was read since it was written, and for how many seconds it has been idle.
    pub fn usage(&self, cell: Cell) -> (bool, u32) {
        let bytes = self.arena.get(cell);
        (item::is_fetched(bytes), self.clock.idle_s(item::stamp(bytes)))
    }

    /// Makes the item count as unused for that long.
    pub fn set_idle(&mut self, cell: Cell, idle_s: u32) {
        item::set_stamp(self.arena.get_mut(cell), self.clock.idle_for(idle_s));
    }

    /// Whether a cache-only item with this much key and value is sure to be taken, after others of `ahead` bytes.
    #[inline]
    pub fn admits(&self, bytes: usize, ahead: usize) -> bool {
        let Settings { bytes_max, items_max, policy, .. } = self.settings;
        let bytes = HEADER_BYTES_MAX + bytes;
        self.has_room(ahead + 2 * bytes)
            || policy != Policy::None && items_max > 0 && Arena::cost(bytes) + self.table.bytes() <= bytes_max
    }

    /// Whether that much more fits without an eviction.
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        self.bytes() + bytes <= self.settings.bytes_max && self.table.len() < self.settings.items_max
    }

    /// Adds or replaces an item, evicting others as needed. If it can't be held, any older item
    /// under its key goes all the same.
    #[inline(always)]
    pub fn insert(&mut self, hash: KeyHash, item: &Item<'_>) {
        let short_header = item.short_header(self.version_base);
        if short_header.is_none() {
            item.encode_header(self.version_base, &mut self.header);
        }
        let header_bytes = short_header.map_or(self.header.len(), |header| header.len());
        let length = header_bytes + item.key.len() + item.record.value.len();
        let cost = Arena::cost(length);
        let (mut stamp, mut reusable) = (self.clock.now(), None);
        if let Some((place, cell, residence)) = self.locate(hash, item.keyspace, item.key) {
            let old = self.arena.get(cell);
            stamp = self.clock.used(item::stamp(old));
            if old.len() == cost && residence == item.residence {
                if item::has_expiry(old) || item.record.expires_ms != 0 {
                    self.recount_expiry(cell, item.record.expires_ms);
                }
                self.table.move_to_front(place);
                reusable = Some(cell);
            } else {
                self.discard(place, cell, item.residence == Residence::CacheOnly);
            }
        }
        let Some(cell) = reusable.or_else(|| self.add(hash, item, cost)) else {
            if item.residence == Residence::Stored {
                self.mark_incomplete(item.keyspace);
            }
            return;
        };
        let bytes = &mut self.arena.get_mut(cell)[..length];
        let (header, rest) = bytes.split_at_mut(header_bytes);
        let (key, value) = rest.split_at_mut(item.key.len());
        match short_header {
            Some(short) => header.copy_from_slice(&short),
            None => header.copy_from_slice(&self.header),
        }
        key.copy_from_slice(item.key);
        value.copy_from_slice(item.record.value);
        item::set_stamp(bytes, stamp);
        self.sweep.note_expiry(item.record.expires_ms);
    }

    /// Call it before the item is overwritten in its cell.
    #[inline(never)]
    fn recount_expiry(&mut self, cell: Cell, new_ms: u64) {
        let Item { keyspace, record: Record { expires_ms: old_ms, .. }, .. } = self.item(cell);
        if let Some(tally) = self.tally_mut(keyspace) {
            tally.remove_expiry(old_ms);
            tally.add_expiry(new_ms);
        }
    }

    /// Replaces an item with another form of the same record, which counts as no use of it.
    pub fn rewrite(&mut self, hash: KeyHash, item: &Item<'_>) {
        let Some(old) = self.peek(hash, item.keyspace, item.key) else { return };
        let stamp = item::stamp(self.arena.get(old));
        self.insert(hash, item);
        if let Some(new) = self.peek(hash, item.keyspace, item.key) {
            item::set_stamp(self.arena.get_mut(new), stamp);
        }
    }

    /// Finds a cell for a new key and enters it in the table and the tally.
    #[inline(never)]
    fn add(&mut self, hash: KeyHash, item: &Item<'_>, cost: usize) -> Option<Cell> {
        // Under `Policy::None` a cache-only write was admitted by `make_room`, and must stay.
        let must_stay = self.settings.policy == Policy::None && item.residence == Residence::CacheOnly;
        self.tally(item.keyspace)?;
        if !self.make_room(cost) && !must_stay {
            return None;
        }
        let cell = self.arena.allocate(cost).ok()?;
        if let Err(error) = self.table.insert(hash, cell.0) {
            self.start_afresh(&error);
            return None;
        }
        self.clock.count_insert(self.table.len());
        let tally = self.tally_mut(item.keyspace)?;
        *tally.of(item.residence) += 1;
        tally.add_expiry(item.record.expires_ms);
        Some(cell)
    }

    #[cold]
    fn start_afresh(&mut self, error: &io::Error) {
        log::error!("the cache's table can't be resized ({error}), so the cache is emptied; lower --memory");
        self.clear();
    }

    /// Removes an item. `may_be_stored` is false when the stored record is deleted with it.
    #[inline]
    pub fn remove(&mut self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8], may_be_stored: bool) {
        if let Some((place, cell, _)) = self.locate(hash, keyspace, key) {
            self.discard(place, cell, may_be_stored);
        }
    }

    #[inline(never)]
    fn discard(&mut self, place: Place, cell: Cell, may_be_stored: bool) {
        let Item { keyspace, residence, record: Record { expires_ms, .. }, .. } = self.item(cell);
        if let Some(tally) = self.tally_mut(keyspace) {
            *tally.of(residence) -= 1;
            tally.remove_expiry(expires_ms);
        }
        if may_be_stored && residence == Residence::Stored {
            self.mark_incomplete(keyspace);
        }
        self.table.remove(place);
        if let Some(from) = self.arena.free(cell) {
            let place = self.place_of(cell, from);
            self.table.repoint(place, cell.0);
        }
    }

    /// The way of the item that is now in `cell`, which the table knows as `known_as`.
    fn place_of(&self, cell: Cell, known_as: Cell) -> Place {
        let item = self.item(cell);
        let found = self.table.find(self.hasher.hash(item.keyspace, item.key), |handle| handle == known_as.0);
        found.expect("every item has a way").0
    }

    /// The cursor at which a walk passes the keys with this hash.
    pub fn cursor_of(&self, hash: KeyHash) -> u64 {
        self.table.cursor_of(hash)
    }

    /// Visits about `count` items from `cursor` on, expired and flushed ones too, and returns where
    /// to go on. An item that stays through a whole walk from 0 is visited exactly once.
    pub fn walk(&self, cursor: u64, count: usize, mut visit: impl FnMut(Item<'_>)) -> Option<u64> {
        self.table.walk(cursor, count, |handle| visit(self.item(Cell(handle))))
    }
}

#[inline(always)]
fn note_read(cell: &mut [u8], clock: &Clock) {
    item::set_stamp(cell, clock.used(item::stamp(cell)));
    item::set_fetched(cell);
}

impl Tally {
    fn add_expiry(&mut self, expires_ms: u64) {
        self.expiring += u64::from(expires_ms != 0);
        self.expires_ms_sum += u128::from(expires_ms);
    }

    fn remove_expiry(&mut self, expires_ms: u64) {
        self.expiring -= u64::from(expires_ms != 0);
        self.expires_ms_sum -= u128::from(expires_ms);
    }

    fn of(&mut self, residence: Residence) -> &mut u64 {
        match residence {
            Residence::Stored => &mut self.stored,
            Residence::CacheOnly => &mut self.cache_only,
        }
    }
}
