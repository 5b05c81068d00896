//! What a source sends on one link: the log's writes to the slots that the follower has, and a copy of the others.
//!
//! Nothing is sent that a power cut or a failover here could take back. Any item may be sent twice, or after a newer one.

use std::collections::VecDeque;
use std::rc::Rc;

use nmdb_backend::database::Database;
use nmdb_backend::entry::entries;
use nmdb_backend::stamp::{SiteId, Stamp, stamped_key};
use nmdb_backend::{Catalog, Change, KeyspaceId, Sequence, Slot};
use nmdb_core::{Answer, Core};
use nmdb_mirror::cluster::Slots;

use super::backlog::{Backlog, Chunk};
use super::copy::{Slice, SlotCopy, stamp_keyspaces};
use super::libraries::SentLibraries;
use super::message::{Batch, Item, Offer, Position};
use super::notes;

/// A batch ends with the group that takes it past this, or when so much of the log has been looked at.
const BATCH_BYTES: usize = 128 << 10;
const LOOKED_BYTES_MAX: usize = 1 << 20;
const JOURNAL_SLICE_BYTES: usize = 1 << 20;
/// The copy pauses while so many slices wait for the log to last.
const SLICES_MAX: usize = 8;

pub struct Sender {
    follower: SiteId,
    pub offer: Offer,
    stamps: Vec<KeyspaceId>,
    /// The last journaled group that has been dealt with.
    pub through: Sequence,
    /// The slots that have been sent whole, and those that have been read whole.
    pub covered: Slots,
    read: Slots,
    has_new_coverage: bool,
    /// The chunk in hand, and how much of it is done.
    chunk: Option<(Rc<Chunk>, usize)>,
    journal: Option<Answer<Result<Option<Chunk>, String>>>,
    copy: Option<SlotCopy>,
    slices: VecDeque<Slice>,
    libraries: SentLibraries,
    /// The barrier that was last asked for, with the log's end at that time, and the last that was passed.
    asked_barrier: (u64, Sequence),
    barrier: u64,
    /// The place from which the follower was last asked to save a position.
    save_from: Sequence,
}

/// The id of the epoch that a group belongs to.
fn epoch_of(catalog: &Catalog, sequence: Sequence) -> u64 {
    catalog.epochs().iter().rfind(|epoch| epoch.first <= sequence).or(catalog.epochs().first()).map_or(0, |it| it.id)
}

impl Sender {
    /// `None` if the follower has entries that this log has not.
    pub fn new(core: &Core, follower: SiteId, offer: Offer, position: Option<Position>) -> Option<Self> {
        let (mut through, mut covered) = (core.lasting(), Slots::default());
        if let Some(position) = position {
            let (at, epochs) = (Sequence(position.through), core.catalog().epochs());
            let is_forgotten = epochs.len() == Catalog::EPOCHS_MAX && at < epochs[1].first;
            if !is_forgotten && (at > core.sequence() || epoch_of(core.catalog(), at) != position.epoch) {
                return None;
            }
            covered = position.covered.without(&position.covered.without(&offer.slots));
            through = if covered.is_empty() { through } else { at };
        }
        Some(Self {
            follower,
            stamps: stamp_keyspaces(core, &offer.buckets)?,
            offer,
            through,
            read: covered.clone(),
            covered,
            has_new_coverage: true,
            chunk: None,
            journal: None,
            copy: None,
            slices: VecDeque::new(),
            libraries: SentLibraries::default(),
            asked_barrier: (0, Sequence(0)),
            barrier: 0,
            save_from: Sequence(0),
        })
    }

    pub fn is_whole(&self) -> bool {
        self.covered == self.offer.slots
    }

    pub fn ask_barrier(&mut self, core: &Core, number: u64) {
        self.asked_barrier = (number, core.journaled());
    }

    /// Returns whether that is news to the follower.
    pub fn ask_to_save(&mut self, from: Sequence) -> bool {
        std::mem::replace(&mut self.save_from, from) < from
    }

    /// Adds what can be sent now to `items`. Returns whether the follower has anything to learn.
    pub fn gather(&mut self, core: &mut Core, backlog: &Backlog, items: &mut Vec<u8>) -> Result<bool, String> {
        let before = (self.through, self.barrier);
        self.slices.extend(self.copy.as_mut().map(|copy| copy.take(core)).transpose()?.flatten().inspect(|slice| {
            self.read = self.read.union(&slice.completes);
        }));
        self.copy.take_if(|copy| copy.is_done());
        if self.libraries.gather(core, &self.offer.buckets, items) {
            // A slice goes before the entries that follow it, so that no head comes before its pages.
            while let Some(slice) =
                self.slices.pop_front_if(|it| it.as_of <= core.lasting() && items.len() < BATCH_BYTES)
            {
                items.extend_from_slice(&slice.items);
                (self.covered, self.has_new_coverage) = (self.covered.union(&slice.completes), true);
            }
            if !self.copy.as_ref().is_some_and(SlotCopy::is_waiting) {
                self.gather_log(core, backlog, items)?;
            }
        }
        // The copy waits for a follower that is far behind, or the journal would run away from it.
        if self.slices.len() < SLICES_MAX && self.chunk.as_ref().is_none_or(|(chunk, _)| chunk.last > core.lasting()) {
            if self.copy.is_none() && self.read != self.offer.slots {
                self.copy = SlotCopy::new(&self.offer.slots.without(&self.read), &self.stamps);
            }
            self.copy.iter_mut().filter(|copy| !copy.is_waiting()).for_each(|copy| copy.ask(core, &self.offer.buckets));
        }
        if self.barrier != self.asked_barrier.0 && self.through >= self.asked_barrier.1 && self.is_whole() {
            self.barrier = self.asked_barrier.0;
        }
        Ok(!items.is_empty() || self.has_new_coverage || before != (self.through, self.barrier))
    }

    /// The head for the items so far.
    pub fn batch(&mut self, core: &Core) -> Batch {
        let covered = std::mem::take(&mut self.has_new_coverage).then(|| self.covered.clone());
        let (epoch, through) = (epoch_of(core.catalog(), self.through), self.through.0);
        Batch { epoch, through, covered, barrier: self.barrier, save_from: self.save_from.0, ..Batch::default() }
    }

    /// These slots must be copied afresh.
    fn uncover(&mut self, slots: &Slots) {
        self.covered = self.covered.without(slots);
        (self.read, self.copy, self.has_new_coverage) = (self.covered.clone(), None, true);
        self.slices.clear();
    }

    fn gather_log(&mut self, core: &mut Core, backlog: &Backlog, items: &mut Vec<u8>) -> Result<(), String> {
        let mut looked_bytes = 0;
        while items.len() < BATCH_BYTES && looked_bytes < LOOKED_BYTES_MAX && self.through < core.lasting() {
            if self.chunk.is_none() {
                self.chunk = self.next_chunk(core, backlog)?.map(|chunk| (chunk, 0));
            }
            let Some((chunk, done)) = self.chunk.take_if(|(chunk, _)| chunk.last <= core.lasting()) else { break };
            let Some(bytes) = self.pick(core, &chunk.run[done..], items) else {
                self.copy_afresh(core)?;
                break;
            };
            looked_bytes += bytes;
            if done + bytes < chunk.run.len() {
                self.chunk = Some((chunk, done + bytes));
            } else {
                self.through = self.through.max(chunk.last);
            }
        }
        Ok(())
    }

    fn copy_afresh(&mut self, core: &Core) -> Result<(), String> {
        let settled = notes::read(core.catalog(), notes::SETTLED).unwrap_or(0);
        if !self.covered.is_empty() && self.through.0 < settled {
            return Err(
                "the follower has lost writes that it had acknowledged, and a copy would leave it with deleted keys; \
                        empty it, and have its source forget it"
                    .into(),
            );
        }
        log::info!("a site gets a copy, since the entries that it lacks can no longer be read");
        self.uncover(&self.offer.slots.clone());
        self.through = self.through.max(core.lasting());
        Ok(())
    }

    fn next_chunk(&mut self, core: &mut Core, backlog: &Backlog) -> Result<Option<Rc<Chunk>>, String> {
        let Some(asked) = &self.journal else {
            let (chunk, after) = (backlog.after(self.through), self.through);
            let read = move |database: &mut Database| {
                let read = database.journal.read(after, database.last(), JOURNAL_SLICE_BYTES);
                read.map(|read| read.map(|(run, last)| Chunk { after, last, run })).map_err(|error| error.to_string())
            };
            self.journal = chunk.is_none().then(|| core.ask(read));
            return Ok(chunk);
        };
        let Some(read) = asked.take() else { return Ok(None) };
        self.journal = None;
        let chunk = read?.map(Rc::new);
        if chunk.is_none() {
            self.copy_afresh(core)?;
        }
        Ok(chunk)
    }

    /// Adds the items of whole groups, and returns the length of those. `None` if a record cannot be read.
    fn pick(&mut self, core: &mut Core, run: &[u8], items: &mut Vec<u8>) -> Option<usize> {
        let (mut rest, mut length, after) = (entries(run).peekable(), 0, self.through);
        let (mut group, mut sent_group, mut stamp) = (Sequence(0), Sequence(0), Vec::new());
        while let Some((entry, bytes)) = rest.next() {
            if std::mem::replace(&mut group, entry.sequence) != group && items.len() >= BATCH_BYTES && length > 0 {
                return Some(length);
            }
            length += bytes.len();
            if group <= after || !entry.change.is_journaled() {
                continue;
            }
            self.through = group;
            let (keyspace, name, held) = match entry.change {
                Change::Stored { keyspace, key, record: Some(record) } => (keyspace, key, record),
                Change::Note { name: notes::ARRIVED, value: Some(json) } => {
                    self.uncover(&serde_json::from_slice(json).ok()?);
                    continue;
                }
                _ => continue,
            };
            let Some(bucket) = self.stamps.iter().position(|&stamps| stamps == keyspace) else { continue };
            let (slot, (number, key)) = (Slot::of(name), stamped_key(name)?);
            let is_wanted =
                self.read.contains(slot) || self.copy.as_ref().is_some_and(|it| it.has_reached(bucket, slot));
            if !is_wanted || held.flags == self.follower {
                continue;
            }
            core.decompress(held).ok()?.value.clone_into(&mut stamp);
            let record = match rest.peek().filter(|(next, _)| next.sequence == group).map(|(next, _)| next.change) {
                Some(Change::Stored { keyspace: other, key: its, record }) if its == key && other != keyspace => record,
                _ if Stamp::decode(&stamp)?.is_tombstone() => None,
                // A slot move or a new dictionary has written it, and no client.
                _ => continue,
            };
            let record = record.map(|record| core.decompress(record)).transpose().ok()?;
            let begins_group = std::mem::replace(&mut sent_group, group) != group;
            Item { begins_group, bucket: bucket as u8, number, key, stamp: &stamp, record }.encode(items);
        }
        Some(run.len())
    }

    pub fn memory_bytes(&self) -> usize {
        let slices: usize = self.slices.iter().map(|slice| slice.items.len()).sum();
        slices + self.chunk.as_ref().map_or(0, |(chunk, _)| chunk.run.len())
    }
}
