//! The table of streams, and each one's life from the first read to `Closed`.
//!
//! Whatever changes a stream marks it as touched; the next flush writes its output and then settles its buffers, its
//! interests and its share of the byte count. Every stream ends in `remove`, the only source of `Closed`.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::sync::Arc;

use socket2::Socket;

use super::Event;
use super::entry::{Entry, Phase};
use super::libevent::EventLoop;
use super::pool::Pool;
use super::ring::{Direction, Ring, Transfer};
use super::stream::{Stream, StreamId};
use super::threads::{Absent, Item, Threads};
use crate::Carrier;
use crate::carrier::{Channel, is_transient};

/// Streams that receive large messages take turns, with about this much for all in one. So the data is still in
/// the processor's cache when it is used, and other streams wait only briefly.
const BULK_TURN_BYTES: usize = 2 << 20;

#[derive(Default)]
struct Slot {
    generation: u32,
    entry: Option<Entry>,
}

#[derive(Default)]
pub struct Streams {
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// Slots whose `Closed` the owner may not have handled yet.
    retired: Vec<u32>,
    /// How many of `retired` have had their `Closed` handed over.
    reported: usize,
    touched: Vec<u32>,
    /// Streams to read in the next round: those that libevent reports, and those whose channel holds input.
    pub readable: Vec<u32>,
    line: VecDeque<StreamId>,
    ring: Ring,
    /// Empty between calls, and kept for its capacity.
    transfers: Vec<Transfer>,
    closing: Vec<StreamId>,
    pub pool: Pool,
    bytes: usize,
    /// What all may read beyond their assured input in a turn, and what is left of that in this one.
    pub read_ahead: usize,
    read_ahead_left: usize,
    /// Those that the last flush left with output.
    pub blocked: Vec<StreamId>,
    pub events: Vec<Event>,
    pub threads: Option<Threads>,
}

impl Streams {
    pub fn new() -> Self {
        Self { ring: Ring::new(), read_ahead: usize::MAX, ..Self::default() }
    }

    pub fn insert(&mut self, events: &EventLoop, channel: Box<dyn Channel>, carrier: Carrier) -> io::Result<StreamId> {
        let index = self.free.last().copied().unwrap_or(self.slots.len() as u32);
        let entry = Entry::new(events, index, channel, carrier)?;
        if self.free.pop().is_none() {
            self.slots.push(Slot::default());
        }
        let slot = &mut self.slots[index as usize];
        slot.entry = Some(entry);
        Ok(StreamId { index, generation: slot.generation })
    }

    /// As `insert`, but a thread gets the channel if there are any.
    pub fn accept(
        &mut self,
        events: &EventLoop,
        (channel, socket): (Box<dyn Channel>, Arc<Socket>),
        carrier: Carrier,
    ) -> io::Result<StreamId> {
        if self.threads.is_none() {
            return self.insert(events, channel, carrier);
        }
        let id = self.insert(events, Box::new(Absent(socket)), carrier)?;
        if let (Some(entry), Some(threads)) = (find(&mut self.slots, id), &mut self.threads) {
            entry.remote = Some(Box::new(threads.adopt(id, channel, carrier)));
            entry.touch(id.index, &mut self.touched);
        }
        Ok(id)
    }

    /// Takes in what the threads have read and written.
    pub fn hear_threads(&mut self, was_rung: bool) {
        let Some(mut threads) = self.threads.take() else { return };
        threads.receive(was_rung, |id, item, bytes| {
            let Some(entry) = find(&mut self.slots, id) else { return };
            entry.touch(id.index, &mut self.touched);
            match item {
                Item::Progress { written } => {
                    if entry.note_progress(written, bytes, &mut self.pool) && entry.phase == Phase::Open {
                        self.events.push(Event::Drained(id));
                    }
                    if !bytes.is_empty() {
                        self.finish_read(id.index, Ok(bytes.len()));
                    }
                }
                Item::Ended => self.finish_read(id.index, Ok(0)),
                _ => self.remove(id.index),
            }
        });
        self.threads = Some(threads);
    }

    pub fn buffered_bytes(&self) -> usize {
        self.bytes + self.pool.bytes()
    }

    #[inline]
    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        let slot = self.slots.get(id.index()).filter(|slot| slot.generation == id.generation)?;
        slot.entry.as_ref().filter(|entry| entry.phase == Phase::Open).map(|entry| &entry.stream)
    }

    #[inline]
    pub fn touch(&mut self, id: StreamId) -> Option<&mut Entry> {
        let entry = find(&mut self.slots, id).filter(|entry| entry.phase == Phase::Open)?;
        entry.touch(id.index, &mut self.touched);
        entry.stream.prepare_output(&mut self.pool, self.touched.len());
        Some(entry)
    }

    /// Also of a stream that is closing.
    pub fn entry(&self, id: StreamId) -> Option<&Entry> {
        self.slots.get(id.index()).filter(|slot| slot.generation == id.generation)?.entry.as_ref()
    }

    pub fn close(&mut self, id: StreamId) {
        if let Some(entry) = find(&mut self.slots, id).filter(|entry| entry.phase == Phase::Open) {
            entry.begin_closing();
            entry.touch(id.index, &mut self.touched);
            self.closing.push(id);
        }
    }

    pub fn abort(&mut self, id: StreamId) {
        if find(&mut self.slots, id).is_some() {
            self.remove(id.index);
        }
    }

    fn remove(&mut self, index: u32) {
        let slot = &mut self.slots[index as usize];
        let Some(entry) = slot.entry.take() else { return };
        self.bytes -= entry.counted_bytes;
        if let Some((threads, remote)) = self.threads.as_mut().zip(entry.remote) {
            threads.abort(StreamId { index, generation: slot.generation }, &remote);
        }
        self.events.push(Event::Closed(StreamId { index, generation: slot.generation }));
        slot.generation = slot.generation.wrapping_add(1);
        self.retired.push(index);
    }

    /// The owner has handled the last turn's events, so the slots that they reported closed can be used again.
    pub fn begin_turn(&mut self) {
        self.free.extend(self.retired.drain(..mem::take(&mut self.reported)));
        self.read_ahead_left = self.read_ahead;
    }

    /// Makes the read-ahead last for all turns together, instead of for each.
    pub fn keep_read_ahead_used(&mut self) {
        self.read_ahead = self.read_ahead_left;
    }

    /// Whether the next turn has work without waiting.
    pub fn is_due(&self) -> bool {
        !self.events.is_empty() || !self.readable.is_empty() || !self.line.is_empty()
    }

    /// Something has happened on a channel that has no socket.
    pub fn wake(&mut self, index: u32) {
        let Some(entry) = &self.slots[index as usize].entry else { return };
        let blocked = entry.blocked;
        if entry.channel.has_input() {
            self.read(index, false);
        }
        if blocked {
            self.resume(index);
        }
    }

    pub fn end_turn(&mut self, events: &mut Vec<Event>) {
        events.clear();
        mem::swap(events, &mut self.events);
        self.reported = self.retired.len();
    }

    /// Reads each of `readable` once, or puts it in line.
    pub fn read_all(&mut self) {
        let batched = self.ring.is_worthwhile(self.readable.len());
        let mut readable = mem::take(&mut self.readable);
        for index in readable.drain(..) {
            let Slot { generation, entry: Some(entry) } = &mut self.slots[index as usize] else { continue };
            if entry.is_in_line {
                continue;
            } else if entry.stream.bulk_bytes() == 0 {
                self.read(index, batched);
            } else {
                entry.is_in_line = true;
                self.line.push_back(StreamId { index, generation: *generation });
            }
        }
        self.readable = readable;
        self.run_transfers(Direction::Receive);
        let mut bytes = 0;
        while let Some(id) = self.line.pop_front_if(|_| bytes < BULK_TURN_BYTES) {
            let Some(entry) = find(&mut self.slots, id) else { continue };
            (entry.is_in_line, bytes) = (false, bytes + entry.stream.bulk_bytes());
            self.read(id.index, false);
        }
    }

    fn run_transfers(&mut self, direction: Direction) {
        let mut transfers = mem::take(&mut self.transfers);
        self.ring.run(direction, &mut transfers);
        for Transfer { index, buffer, result, .. } in transfers.drain(..) {
            let Some(entry) = &mut self.slots[index as usize].entry else { continue };
            if direction == Direction::Receive {
                entry.stream.return_input(buffer);
                self.finish_read(index, result);
            } else {
                entry.stream.return_output(buffer);
                let written = entry.finish_write(result);
                self.settle(index, written);
            }
        }
        self.transfers = transfers;
    }

    fn read(&mut self, index: u32, batched: bool) {
        let Some(entry) = &mut self.slots[index as usize].entry else { return };
        if !entry.reads() {
            // Only now, because the owner usually makes room before the next turn, and then no system call is needed.
            return entry.stop_reading();
        }
        entry.touch(index, &mut self.touched);
        let (buffer, max) = entry.stream.prepare_read(&mut self.pool, &mut self.read_ahead_left);
        if max == 0 {
            return;
        } else if batched && let Some(socket) = entry.channel.plain_socket() {
            let room = buffer.len()..buffer.len() + max;
            return self.transfers.push(Transfer::new(index, socket, (mem::take(buffer), room)));
        }
        let result = entry.channel.read(buffer, max);
        self.finish_read(index, result);
    }

    fn finish_read(&mut self, index: u32, result: io::Result<usize>) {
        let Slot { generation, entry: Some(entry) } = &mut self.slots[index as usize] else { return };
        let id = StreamId { index, generation: *generation };
        entry.count(&mut self.bytes);
        match result {
            Ok(0) => {
                entry.ended = true;
                entry.stop_reading();
                if entry.phase == Phase::Open {
                    self.events.push(Event::Ended(id));
                }
            }
            Ok(_) if entry.phase != Phase::Open => entry.stream.discard_input(),
            Ok(bytes) => {
                entry.stream.note_read(bytes);
                self.events.push(Event::Input(id));
            }
            Err(error) if is_transient(&error) => {}
            Err(_) => self.remove(index),
        }
    }

    /// Goes on with output that an earlier write could not finish.
    pub fn resume(&mut self, index: u32) {
        let Slot { generation, entry: Some(entry) } = &mut self.slots[index as usize] else { return };
        entry.touch(index, &mut self.touched);
        if entry.write().is_err() {
            self.remove(index);
        } else if !entry.blocked && entry.phase == Phase::Open {
            self.events.push(Event::Drained(StreamId { index, generation: *generation }));
        }
    }

    pub fn flush(&mut self) {
        let batched = self.ring.is_worthwhile(self.touched.len());
        let mut touched = mem::take(&mut self.touched);
        self.blocked.clear();
        for index in touched.drain(..) {
            let Slot { generation, entry: Some(entry) } = &mut self.slots[index as usize] else { continue };
            entry.touched = false;
            if let Some(threads) = self.threads.as_mut().filter(|_| entry.remote.is_some()) {
                let id = StreamId { index, generation: *generation };
                self.events.extend(entry.hand_over(threads, id).then_some(Event::Drained(id)));
                self.settle(index, Ok(()));
                continue;
            }
            let joins_batch = batched && !entry.blocked && entry.stream.unsent() > 0;
            if joins_batch && let Some(socket) = entry.channel.plain_socket() {
                self.transfers.push(Transfer::new(index, socket, entry.stream.lend_output()));
            } else {
                let written = if entry.blocked { Ok(()) } else { entry.write() };
                self.settle(index, written);
            }
        }
        self.touched = touched;
        self.run_transfers(Direction::Send);
        self.threads.iter_mut().for_each(|threads| threads.send(self.read_ahead));
    }

    fn settle(&mut self, index: u32, written: io::Result<()>) {
        let Slot { generation, entry: Some(entry) } = &mut self.slots[index as usize] else { return };
        let lives = written.and_then(|()| entry.settle(&mut self.pool));
        if self.bytes > self.read_ahead {
            entry.stream.tighten(&mut self.pool);
        }
        entry.count(&mut self.bytes);
        if !lives.unwrap_or(false) {
            return self.remove(index);
        }
        if entry.blocked {
            self.blocked.push(StreamId { index, generation: *generation });
        }
        if entry.reads() && entry.channel.has_input() {
            self.readable.push(index);
        }
    }

    pub fn needs_tick(&self) -> bool {
        !self.closing.is_empty() || self.pool.bytes() > 0
    }

    pub fn tick(&mut self) {
        self.pool.trim();
        let mut closing = mem::take(&mut self.closing);
        closing.retain(|&id| {
            let Some(entry) = find(&mut self.slots, id) else { return false };
            entry.ticks_left -= 1;
            let waits = entry.ticks_left > 0;
            if !waits {
                self.remove(id.index);
            }
            waits
        });
        self.closing = closing;
    }
}

#[inline]
fn find(slots: &mut [Slot], id: StreamId) -> Option<&mut Entry> {
    slots.get_mut(id.index()).filter(|slot| slot.generation == id.generation)?.entry.as_mut()
}
