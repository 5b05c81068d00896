//! The table of streams, and each one's life from the first read to `Closed`.
//!
//! Whatever changes a stream marks it as touched; the next flush writes its output and then settles its buffers, its
//! interests and its share of the byte count. Every stream ends in `remove`, the only source of `Closed`.

use std::io;
use std::mem;
use std::os::fd::AsFd;

use socket2::Socket;

use super::Event;
use super::libevent::{EventLoop, Interest, Token};
use super::pool::Pool;
use super::stream::{Stream, StreamId};
use crate::Carrier;
use crate::carrier::{Channel, is_transient};

/// A closing stream whose peer takes no output for this many ticks (10 s) is aborted.
const CLOSE_TICKS: u32 = 40;
/// After the last output, input is discarded for up to this many ticks (1 s) until the peer closes too. Closing
/// with input unread would reset the connection, and the peer could lose the last reply.
const LINGER_TICKS: u32 = 4;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    Closing,
    Lingering,
}

struct Interests {
    readable: Interest,
    writable: Interest,
}

struct Entry {
    stream: Stream,
    /// Comes first, because it must be dropped before the channel closes its socket.
    interests: Option<Interests>,
    channel: Box<dyn Channel>,
    phase: Phase,
    /// Ticks until a stream that is no longer open is aborted.
    ticks_left: u32,
    ended: bool,
    /// A write could not finish, and the rest waits until the channel is writable.
    blocked: bool,
    touched: bool,
    /// This stream's part of `Streams::bytes`.
    counted_bytes: usize,
}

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
    /// Streams whose channel holds input that no descriptor will signal.
    unsignalled: Vec<u32>,
    closing: Vec<StreamId>,
    pool: Pool,
    bytes: usize,
    pub events: Vec<Event>,
}

impl Streams {
    pub fn insert(&mut self, events: &EventLoop, channel: Box<dyn Channel>, carrier: Carrier) -> io::Result<StreamId> {
        let index = self.free.last().copied().unwrap_or(self.slots.len() as u32);
        let watch = |socket: &Socket| -> io::Result<_> {
            Ok(Interests {
                readable: events.readable(socket.as_fd(), Token::Readable(index))?,
                writable: events.writable(socket.as_fd(), Token::Writable(index))?,
            })
        };
        let entry = Entry {
            stream: Stream::new(carrier),
            interests: channel.socket().map(watch).transpose()?,
            channel,
            phase: Phase::Open,
            ticks_left: 0,
            ended: false,
            blocked: false,
            touched: false,
            counted_bytes: 0,
        };
        if self.free.pop().is_none() {
            self.slots.push(Slot::default());
        }
        let slot = &mut self.slots[index as usize];
        slot.entry = Some(entry);
        Ok(StreamId { index, generation: slot.generation })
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
    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        let entry = find(&mut self.slots, id).filter(|entry| entry.phase == Phase::Open)?;
        entry.touch(id.index, &mut self.touched);
        entry.stream.prepare_output(&mut self.pool);
        Some(&mut entry.stream)
    }

    pub fn close(&mut self, id: StreamId) {
        if let Some(entry) = find(&mut self.slots, id).filter(|entry| entry.phase == Phase::Open) {
            (entry.phase, entry.ticks_left) = (Phase::Closing, CLOSE_TICKS);
            entry.stream.discard_input();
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
        self.events.push(Event::Closed(StreamId { index, generation: slot.generation }));
        slot.generation = slot.generation.wrapping_add(1);
        self.retired.push(index);
    }

    /// The owner has handled the last turn's events, so the slots that they reported closed can be used again.
    pub fn begin_turn(&mut self) {
        self.free.extend(self.retired.drain(..mem::take(&mut self.reported)));
    }

    /// Whether the next turn has work without waiting.
    pub fn is_due(&self) -> bool {
        !self.events.is_empty() || !self.unsignalled.is_empty()
    }

    pub fn read_unsignalled(&mut self) {
        while let Some(index) = self.unsignalled.pop() {
            self.read(index);
        }
    }

    /// Something has happened on a channel that has no socket.
    pub fn wake(&mut self, index: u32) {
        let Some(entry) = &self.slots[index as usize].entry else { return };
        let blocked = entry.blocked;
        if entry.channel.has_input() {
            self.read(index);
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

    pub fn read(&mut self, index: u32) {
        let Slot { generation, entry: Some(entry) } = &mut self.slots[index as usize] else { return };
        let id = StreamId { index, generation: *generation };
        if !entry.reads() {
            // Only now, because the owner usually makes room before the next turn, and then no system call is needed.
            return entry.stop_reading();
        }
        entry.touch(index, &mut self.touched);
        let (buffer, max) = entry.stream.prepare_read(&mut self.pool);
        let result = entry.channel.read(buffer, max);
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
        let mut touched = mem::take(&mut self.touched);
        for index in touched.drain(..) {
            let Some(entry) = &mut self.slots[index as usize].entry else { continue };
            entry.touched = false;
            let written = if entry.blocked { Ok(()) } else { entry.write() };
            let lives = written.and_then(|()| entry.settle(&mut self.pool));
            entry.count(&mut self.bytes);
            if !lives.unwrap_or(false) {
                self.remove(index);
            } else if entry.reads() && entry.channel.has_input() {
                self.unsignalled.push(index);
            }
        }
        self.touched = touched;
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

impl Entry {
    #[inline]
    fn touch(&mut self, index: u32, touched: &mut Vec<u32>) {
        if !mem::replace(&mut self.touched, true) {
            touched.push(index);
        }
    }

    fn reads(&self) -> bool {
        !self.ended && self.stream.wants_input()
    }

    fn stop_reading(&mut self) {
        if let Some(interests) = &mut self.interests {
            interests.readable.disable();
        }
    }

    fn count(&mut self, total: &mut usize) {
        *total -= mem::replace(&mut self.counted_bytes, self.stream.capacity());
        *total += self.counted_bytes;
    }

    fn write(&mut self) -> io::Result<()> {
        if self.stream.unsent() > 0 || self.channel.has_output() {
            match self.channel.write(self.stream.next_write()) {
                Ok(0) => {}
                Ok(bytes) => {
                    self.stream.note_written(bytes);
                    self.ticks_left = CLOSE_TICKS;
                }
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error),
            }
        }
        self.blocked = self.stream.unsent() > 0 || self.channel.has_output();
        Ok(())
    }

    /// Returns whether the stream lives on.
    fn settle(&mut self, pool: &mut Pool) -> io::Result<bool> {
        self.stream.release(pool);
        if self.phase == Phase::Closing && !self.blocked {
            self.channel.finish()?;
            self.blocked = self.channel.has_output();
            if !self.blocked {
                (self.phase, self.ticks_left) = (Phase::Lingering, LINGER_TICKS);
            }
        }
        let reads = self.reads();
        if let Some(Interests { readable, writable }) = &mut self.interests {
            if self.blocked {
                writable.enable()?;
            } else {
                writable.disable();
            }
            if reads {
                readable.enable()?;
            }
        }
        Ok(!(self.phase == Phase::Lingering && self.ended))
    }
}
