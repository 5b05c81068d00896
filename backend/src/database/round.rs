//! Rounds: bringing the store up to date behind the journal, each key once, in key order, in slices.
//!
//! On a full disk a round applies its deletions first. If it still cannot end, it takes in the later
//! entries too, since the deletions among those are what makes room.

use std::sync::Arc;

use super::Database;
use super::pending::{Pending, Write, mark, outcome};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::{Catalog, Record, Sequence, Slot, StoredKey};

/// A slice ends at either of these, after some hundred microseconds.
const SLICE_KEYS: usize = 64;
const SLICE_BYTES: usize = 128 << 10;

pub(super) struct Round {
    pub frozen: Pending,
    /// As of the frozen table's last entry.
    pub catalog: Catalog,
    /// The next write to apply is this one in this slot.
    next: (usize, usize),
    /// The same, for the pass that applies only deletions.
    next_deletion: (usize, usize),
    applied_keys: usize,
}

impl Round {
    pub fn start_again(&mut self) {
        (self.next, self.next_deletion, self.applied_keys) = ((0, 0), (0, 0), 0);
        self.frozen.clear_marks();
    }
}

/// What came of a call to `Database::apply_slice`.
pub enum Step {
    /// There is no round, or its entries are not all synced and acknowledged yet.
    Waiting,
    Applied,
    /// The store has all of the round. Sync it, and then call `finish_round`.
    Sync(Arc<dyn Store>),
}

impl Database {
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    /// Whether there are entries that no round has taken.
    pub fn is_behind(&self) -> bool {
        self.last() > self.round.as_ref().map_or(self.checkpoint.applied, |round| round.frozen.last)
    }

    /// How full the next round is: 1 when its table or its part of the journal has reached half of
    /// the bound, the other half being the running round's. The table's bound shrinks as the disk fills.
    pub fn backlog(&self) -> f64 {
        let taken = self.round.as_ref().map_or(self.checkpoint.applied, |round| round.frozen.last);
        let bytes_max = self.settings.pending_bytes_max.min(self.space.pending_bytes_max().unwrap_or(usize::MAX));
        let memory = self.recent.bytes() as f64 / bytes_max as f64;
        2.0 * memory.max(self.journal.bytes_after(taken) as f64 / self.settings.journal_bytes_max as f64)
    }

    /// Whether writers may go on. They are held to the pace of a running round, so that they slow
    /// down evenly and don't all stop near its end.
    pub fn has_room(&self) -> bool {
        let done =
            self.round.as_ref().map_or(1.0, |round| (round.applied_keys + 1) as f64 / (round.frozen.keys() + 1) as f64);
        self.backlog() < if self.space.is_short() { 1.0 } else { 0.3 + 0.7 * done }
    }

    /// Freezes the recent entries, unless a round is running or there are none.
    pub fn begin_round(&mut self) -> Result<()> {
        if self.round.is_none() && self.is_behind() {
            let next = Pending::new(self.settings.pending_bytes_max / 2, self.last())?;
            let frozen = std::mem::replace(&mut self.recent, next);
            self.round = Some(Round {
                frozen,
                catalog: self.catalog.clone(),
                next: (0, 0),
                next_deletion: (0, 0),
                applied_keys: 0,
            });
        }
        Ok(())
    }

    /// Applies a slice of the round, if it holds nothing after `acknowledged`.
    pub fn apply_slice(&mut self, acknowledged: Sequence, now_ms: u64) -> Result<Step> {
        let allowed = acknowledged.min(self.journal.synced());
        let Some(last) = self.round.as_ref().map(|round| round.frozen.last).filter(|&last| last <= allowed) else {
            return Ok(Step::Waiting);
        };
        match self.write_slice(last, now_ms) {
            Err(full @ Error::NoSpace(_)) if self.space.is_short() => {
                self.store()?.check().and_then(|()| self.widen_round(full))
            }
            step => step,
        }
    }

    /// Adds the recent entries to a round that is stuck for lack of space, while memory allows or one is a flush.
    fn widen_round(&mut self, full: Error) -> Result<Step> {
        let (is_behind, has_room) = (self.is_behind(), self.has_room());
        let Some(round) = self.round.as_mut().filter(|_| is_behind) else { return Ok(Step::Waiting) };
        let has_flush = round.catalog.unused_keyspace() != self.catalog.unused_keyspace();
        if round.frozen.bytes() > self.settings.pending_bytes_max && !has_flush {
            return if has_room { Ok(Step::Waiting) } else { Err(full) };
        }
        let next = Pending::new(self.settings.pending_bytes_max / 2, self.recent.last)?;
        // Even a part of them must not reach the store before all are synced and acknowledged.
        round.frozen.last = self.recent.last;
        round.frozen.absorb(&self.recent)?;
        (round.catalog, round.next, round.next_deletion) = (self.catalog.clone(), (0, 0), (0, 0));
        round.applied_keys = round.frozen.writes().filter(|write| write.marks & mark::APPLIED != 0).count();
        // A count that began earlier tells by this that its table is gone.
        (self.recent, self.rounds) = (next, self.rounds + 1);
        Ok(Step::Applied)
    }

    fn write_slice(&mut self, last: Sequence, now_ms: u64) -> Result<Step> {
        if self.checkpoint.touched < last {
            // A store that is touched has been made whole.
            self.store()?;
            self.directory.require_space(SLICE_BYTES as u64)?;
            self.save_checkpoint(|checkpoint| checkpoint.touched = last)?;
        }
        self.consider_guessing(self.round.as_ref().map_or(0, |round| round.frozen.keys()), now_ms);
        let (store, floor, is_short) =
            (self.writable_store(SLICE_BYTES)?, self.floor_for_records(), self.space.is_short());
        let Some(round) = &mut self.round else { return Ok(Step::Waiting) };
        let only_deletes = is_short && round.next_deletion.0 < Slot::COUNT;
        let next = if only_deletes { &mut round.next_deletion } else { &mut round.next };
        let (mut keys, mut bytes) = (0, 0);
        while keys < SLICE_KEYS && bytes < SLICE_BYTES {
            let (slot, index) = *next;
            if slot == Slot::COUNT && only_deletes {
                break;
            } else if slot == Slot::COUNT {
                return store.set_stamp(last).map(|()| Step::Sync(store));
            }
            let Some(&offset) = round.frozen.sorted(Slot(slot as u16)).get(index) else {
                *next = (slot + 1, 0);
                continue;
            };
            let write = round.frozen.at(offset);
            if write.marks & mark::APPLIED != 0 || (only_deletes && write.record.is_some()) {
                next.1 += 1;
                continue;
            }
            let key = StoredKey::in_slot(write.keyspace, Slot(slot as u16), write.key);
            // A page that is damaged stays so, and must not hold up the round.
            let page =
                || store.get(&key).or_else(|it| if matches!(it, Error::Corrupt(_)) { Ok(None) } else { Err(it) });
            let patched = write.is_patch().then(|| outcome(round.frozen.history(offset), page)).transpose()?.flatten();
            let write = Write { record: patched.as_deref().or(write.record), ..write };
            let length = write.record.map_or(0, <[u8]>::len);
            if !round.catalog.is_flushed(write.keyspace) {
                if length > SLICE_BYTES || (is_short && length > 0) {
                    self.directory.require_space(
                        floor + store.buffered_bytes() as u64 + super::STORE_AMPLIFICATION * length as u64,
                    )?;
                }
                // An expired record need not be stored, unless a newer write counts on its being there.
                let is_expired = write.record.and_then(Record::decode).is_some_and(|record| record.is_expired(now_ms));
                let is_garbage = is_expired && self.recent.get(write.keyspace, write.key).is_none();
                self.census.write(&*store, &mut self.sweep, &key, write.record.filter(|_| !is_garbage))?;
            }
            round.frozen.set_marks(offset, write.marks | mark::APPLIED);
            next.1 += 1;
            round.applied_keys += 1;
            (keys, bytes) = (keys + 1, bytes + length);
        }
        Ok(Step::Applied)
    }

    /// Moves the checkpoint to the end of a round that the store has synced.
    pub fn finish_round(&mut self) -> Result<()> {
        let Some(round) = &self.round else { return Ok(()) };
        let (last, catalog) = (round.frozen.last, round.catalog.clone());
        self.directory.set_stamped()?;
        self.save_checkpoint(|checkpoint| (checkpoint.applied, checkpoint.catalog) = (last, catalog))?;
        self.round = None;
        self.rounds += 1;
        self.drop_flushed();
        Ok(())
    }

    /// Changes the checkpoint only once the change is on disk.
    pub(super) fn save_checkpoint(&mut self, change: impl FnOnce(&mut crate::checkpoint::Checkpoint)) -> Result<()> {
        let mut changed = self.checkpoint.clone();
        change(&mut changed);
        changed.save(&self.directory)?;
        self.checkpoint = changed;
        Ok(())
    }
}
