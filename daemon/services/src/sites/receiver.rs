//! What a follower does with the batches of one link: it applies them, keeps its position, and acknowledges.

use std::collections::VecDeque;

use nmdb_backend::Sequence;
use nmdb_backend::stamp::SiteId;
use nmdb_core::{Core, Halt, Ticket};
use nmdb_mirror::cluster::Slots;
use nmdb_view::Engine;

use super::message::{Ack, Batch, Lag, Offer};
use super::{apply, notes};

/// One link's share of a turn.
const TURN_BYTES: usize = 256 << 10;
/// Beyond so many batches that do not last yet, the newest stands for several.
const UNSYNCED_MAX: usize = 1024;
/// A position that has moved on without any item is logged only after so many groups, or when the source asks. Two
/// sites would otherwise keep telling each other of their positions.
const UNSAVED_GROUPS_MAX: u64 = 4096;

struct Inbox {
    batch: Batch,
    bytes: Vec<u8>,
    done: usize,
    has_items: bool,
}

pub enum Progress {
    /// It can take the next batch.
    Ready,
    Busy,
    Waiting,
}

pub struct Receiver {
    pub site: SiteId,
    pub offer: Offer,
    buckets: Vec<usize>,
    inbox: Option<Inbox>,
    ticket: Option<Ticket>,
    is_parked: bool,
    has_applied: bool,
    pub covered: Slots,
    /// The position in the log's note, and this log's end after that.
    saved: u64,
    saved_at: Sequence,
    /// Positions of the source, each with the last that was saved and with how far this log must last for them.
    unsynced: VecDeque<(u64, u64, Sequence)>,
    ack: Ack,
    /// The last that has been passed.
    pub barrier: u64,
    pub lag: Lag,
    /// Why the batch in hand cannot be applied now.
    pub problem: Option<String>,
}

impl Receiver {
    pub fn new(core: &Core, site: SiteId, offer: Offer, buckets: Vec<usize>) -> Self {
        Self {
            site,
            offer,
            buckets,
            inbox: None,
            ticket: None,
            is_parked: false,
            has_applied: false,
            covered: Slots::default(),
            saved: 0,
            saved_at: core.journaled(),
            unsynced: VecDeque::new(),
            ack: Ack::default(),
            barrier: 0,
            lag: Lag::default(),
            problem: None,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.covered == self.offer.slots
    }

    /// Whether the link has got past whatever ended the one before it.
    pub fn has_applied(&self) -> bool {
        self.has_applied
    }

    /// Its items start at `start`.
    pub fn take(&mut self, batch: Batch, bytes: Vec<u8>, start: usize) {
        self.lag = batch.lag;
        self.inbox = Some(Inbox { batch, has_items: start < bytes.len(), bytes, done: start });
    }

    pub fn wake(&mut self, ticket: Ticket) {
        self.is_parked &= self.ticket != Some(ticket);
    }

    pub fn end(mut self, core: &mut Core) {
        core.release(&mut self.ticket);
    }

    /// `spent` is the bytes that the turn has taken so far.
    pub fn advance(&mut self, engine: &mut Engine, spent: &mut usize, conflicts: &mut u64) -> Result<Progress, String> {
        let Some(inbox) = &mut self.inbox else { return Ok(Progress::Ready) };
        while inbox.done < inbox.bytes.len() {
            if self.is_parked || *spent >= TURN_BYTES {
                return Ok(if self.is_parked { Progress::Waiting } else { Progress::Busy });
            }
            let outcome = apply::step(engine, &mut self.ticket, (self.site, &self.buckets), &inbox.bytes[inbox.done..]);
            self.is_parked = outcome == Err(Halt::Park);
            if !self.is_parked {
                engine.core.release(&mut self.ticket);
            }
            self.problem = match outcome {
                Ok((length, lost)) => {
                    (inbox.done, *spent, *conflicts) = (inbox.done + length, *spent + length, *conflicts + lost);
                    None
                }
                Err(Halt::Park | Halt::Stall) => return Ok(Progress::Waiting),
                Err(Halt::Refuse(refusal)) => return Err(format!("its writes cannot be taken: {refusal}")),
                Err(_) => return Err("a slot has moved".into()),
            };
        }
        if !engine.core.may_delete() {
            self.problem = Some("this server takes no writes at the moment".into());
            return Ok(Progress::Waiting);
        }
        self.problem = None;
        self.inbox.take().into_iter().for_each(|inbox| self.finish(&mut engine.core, inbox));
        Ok(Progress::Ready)
    }

    fn finish(&mut self, core: &mut Core, Inbox { batch, has_items, .. }: Inbox) {
        self.has_applied |= batch.covered.is_none();
        let is_far = batch.through.abs_diff(self.saved) > UNSAVED_GROUPS_MAX;
        let is_asked = self.saved < batch.save_from && batch.save_from <= batch.through;
        if has_items || is_far || is_asked || batch.covered.is_some() || batch.barrier != self.barrier {
            notes::save_position(core, self.site, &self.offer, (batch.epoch, batch.through), batch.covered.as_ref());
            (self.saved, self.saved_at) = (batch.through, core.journaled());
            if batch.is_urgent {
                core.sync_soon();
            }
        }
        batch.covered.into_iter().for_each(|covered| self.covered = covered);
        (self.barrier, self.ack.applied, self.ack.is_whole) = (batch.barrier, batch.through, self.is_whole());
        if self.is_whole() {
            let is_full = self.unsynced.len() >= UNSYNCED_MAX;
            self.unsynced.pop_back_if(|(.., need)| is_full || *need == self.saved_at);
            self.unsynced.push_back((batch.through, self.saved, self.saved_at));
        }
    }

    pub fn ack(&mut self, core: &Core) -> Ack {
        while let Some((through, saved, _)) = self.unsynced.pop_front_if(|(.., need)| *need <= core.lasting()) {
            (self.ack.lasting, self.ack.saved) = (through, saved);
        }
        self.ack
    }

    pub fn memory_bytes(&self) -> usize {
        self.inbox.as_ref().map_or(0, |inbox| inbox.bytes.capacity())
    }
}
