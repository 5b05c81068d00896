//! Getting memory back: eviction at the limit, and the sweep for expired, flushed and idle items.

use super::arena::Arena;
use super::eviction::TICKS_BETWEEN_SWEEPS;
use super::{Cache, Cell, Policy, Residence, item};

const LRU_SAMPLE: usize = 8;
const FREQUENCY_SAMPLE: usize = 16;
/// Under `Policy::None`, a cache whose samples this often hold nothing evictable counts as full.
const FRUITLESS_SAMPLES_MAX: usize = 32;
/// An insert into a cache that is over its limit frees this much more than it takes, at most.
const EXCESS_BYTES_PER_INSERT: usize = 1024;
/// Items that a slice of the sweep looks at, and that an insert looks at before it evicts.
const SLICE_ITEMS: usize = 1024;
const INSERT_SLICE_ITEMS: usize = 32;
/// Between sweeps lies a pause of a millisecond for this many items, which is about ten times as
/// long as it takes to look at them.
const ITEMS_PER_PAUSE_MS: usize = 10_000;

pub(super) struct Sweep {
    /// The sweep under way has yet to see the cells before this one.
    cursor: Option<Cell>,
    /// No item that the next sweep is responsible for expires before this.
    due_ms: u64,
    ended_ms: u64,
    began_ticks: u64,
}

impl Default for Sweep {
    fn default() -> Self {
        Self { cursor: None, due_ms: u64::MAX, ended_ms: 0, began_ticks: 0 }
    }
}

impl Sweep {
    #[inline]
    pub(super) fn note_expiry(&mut self, expires_ms: u64) {
        if expires_ms != 0 {
            self.due_ms = self.due_ms.min(expires_ms);
        }
    }
}

impl Cache {
    /// Evicts until `bytes` more fit, and returns whether they do.
    #[inline]
    pub fn make_room(&mut self, bytes: usize) -> bool {
        self.has_room(bytes) || self.evict_for(bytes)
    }

    fn evict_for(&mut self, bytes: usize) -> bool {
        if self.settings.items_max == 0 || bytes + self.table.bytes() > self.settings.bytes_max {
            return false;
        }
        // A lowered limit is reached over many inserts, not in one.
        let gradual = self.bytes().saturating_sub(EXCESS_BYTES_PER_INSERT);
        let bytes_max = self.settings.bytes_max.max(if self.settings.policy == Policy::None { 0 } else { gradual });
        self.sweep_slice(INSERT_SLICE_ITEMS);
        let mut fruitless = 0;
        while self.bytes() + bytes > bytes_max || self.table.len() >= self.settings.items_max {
            fruitless = if self.evict_one() { 0 } else { fruitless + 1 };
            if fruitless == FRUITLESS_SAMPLES_MAX {
                return false;
            }
        }
        true
    }

    fn evict_one(&mut self) -> bool {
        let mut sample = [0; FREQUENCY_SAMPLE];
        let found = match self.settings.policy {
            Policy::Lru => self.table.sample(true, &mut sample[..LRU_SAMPLE]),
            Policy::Frequency | Policy::None => self.table.sample(false, &mut sample),
        };
        let cells = sample[..found].iter().map(|&handle| Cell(handle));
        cells.clone().for_each(|cell| self.arena.prefetch(cell, 16));
        let mut victim = None;
        for cell in cells {
            if self.drop_if_dead(cell) {
                return true;
            }
            let bytes = self.arena.get(cell);
            let staleness = self.clock.staleness(item::stamp(bytes), bytes.len());
            let is_kept = self.settings.policy == Policy::None && self.item(cell).residence == Residence::CacheOnly;
            if !is_kept && victim.is_none_or(|(worst, _)| staleness > worst) {
                victim = Some((staleness, cell));
            }
        }
        victim.inspect(|&(_, cell)| self.evict(cell)).is_some()
    }

    fn evict(&mut self, cell: Cell) {
        self.removals.evicted += 1;
        if self.evicted.is_some() && self.item(cell).residence == Residence::CacheOnly {
            let key = (self.item(cell).keyspace, self.item(cell).key.to_vec());
            self.evicted.get_or_insert_default().push(key);
        }
        self.discard(self.place_of(cell, cell), cell, true);
    }

    /// Drops an item that has expired or was flushed, and returns whether it was one.
    #[inline]
    fn drop_if_dead(&mut self, cell: Cell) -> bool {
        let item = self.item(cell);
        let is_expired = item.record.is_expired(self.now_ms);
        let is_dead = is_expired || self.tally(item.keyspace).is_none();
        if is_dead {
            self.removals.expired += u64::from(is_expired);
            self.discard(self.place_of(cell, cell), cell, false);
        }
        is_dead
    }

    /// One slice of background work. Returns whether more is waiting.
    pub fn maintain(&mut self) -> bool {
        let resizing = self.table.maintain().unwrap_or_else(|error| {
            self.start_afresh(&error);
            false
        });
        let mut evicted = 0;
        while evicted < SLICE_ITEMS / 8 && self.bytes() > self.settings.bytes_max && self.evict_one() {
            evicted += 1;
        }
        self.sweep_slice(SLICE_ITEMS);
        self.arena.trim();
        resizing || evicted > 0 || self.sweep.cursor.is_some()
    }

    fn sweep_is_due(&self) -> bool {
        let rested_ms = self.now_ms.abs_diff(self.sweep.ended_ms);
        let is_wanted = self.sweep.due_ms <= self.now_ms
            || self.settings.idle_s.is_some_and(|idle_s| rested_ms >= u64::from(idle_s) * 1000 / 8);
        is_wanted && rested_ms as usize > self.table.len() / ITEMS_PER_PAUSE_MS
            || self.clock.ticks() - self.sweep.began_ticks >= TICKS_BETWEEN_SWEEPS
    }

    #[inline]
    fn sweep_slice(&mut self, items: usize) {
        if self.sweep.cursor.is_none() && self.sweep_is_due() {
            self.sweep = Sweep { cursor: Some(Arena::END), began_ticks: self.clock.ticks(), ..Sweep::default() };
        }
        for _ in 0..items {
            let Some(cursor) = self.sweep.cursor else { return };
            self.sweep.cursor = self.arena.before(cursor);
            match self.sweep.cursor {
                Some(cell) => self.sweep_cell(cell),
                None => self.sweep.ended_ms = self.now_ms,
            }
        }
    }

    fn sweep_cell(&mut self, cell: Cell) {
        if self.drop_if_dead(cell) {
            return;
        }
        let stamp = item::stamp(self.arena.get(cell));
        if self.settings.idle_s.is_some_and(|idle_s| self.clock.idle_s(stamp) >= idle_s) {
            return self.evict(cell);
        }
        self.sweep.note_expiry(self.item(cell).record.expires_ms);
        if let Some(stamp) = self.clock.clamped(stamp) {
            item::set_stamp(self.arena.get_mut(cell), stamp);
        }
    }
}
