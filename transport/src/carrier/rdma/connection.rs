//! A byte stream on one reliable queue pair, with credit flow control.
//!
//! Bytes travel in SEND messages of up to 8 KiB. Each spends one of the sender's `WINDOW` credits, which come back in
//! the immediate data of the opposite direction once the reader has taken the bytes. So a connection holds a bounded
//! amount unread, and a slow reader stalls only its own peer. Empty messages cost nothing: they return credits or end
//! the stream. A peer that breaks these rules loses its connection.

use std::collections::VecDeque;
use std::io;
use std::mem;

use super::cm::Id;
use super::verbs::{Completion, Device, MESSAGE_BYTES, Outgoing, QueuePair, SEND_QUEUE_DEPTH, SendSlot};

pub const WINDOW: u32 = 16;
/// In the immediate data, beside the returned credits: nothing follows this message.
const END: u32 = 1 << 31;
/// Inline sends hold no slot, so only one in this many asks for a completion, which clears the others from the queue.
const UNSIGNALLED_MAX: usize = 8;
/// A connection whose sends do not complete for this many ticks (10 s) is ended, to free the slots that all share.
const STALL_TICKS: u32 = 40;
/// A connection that is silent for this many ticks (5 s) is probed, because a host that vanishes says nothing.
const PROBE_TICKS: u32 = 20;

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    No,
    Wanted,
    Posted,
}

pub struct Connection {
    pub id: Id,
    /// The index of its device, and its queue pair there.
    pub attachment: Option<(usize, QueuePair)>,
    pub established: bool,
    pub outgoing: bool,
    pub owner: Option<u32>,
    failure: Option<(io::ErrorKind, String)>,
    inbox: VecDeque<u8>,
    /// Messages whose bytes are in the inbox, and those taken from it whose credits have not been returned.
    unread: u32,
    owed: u32,
    peer_ended: bool,
    credits: u32,
    /// The sends that are not known to be complete, oldest first. The oldest has the id `completed`.
    posted: VecDeque<Option<SendSlot>>,
    completed: u32,
    /// How many of the newest sends asked for no completion.
    unsignalled: usize,
    stalled_ticks: u32,
    silent_ticks: u32,
    ending: Ending,
}

impl Connection {
    pub fn new(id: Id, outgoing: bool) -> Self {
        Self {
            id,
            attachment: None,
            established: false,
            outgoing,
            owner: None,
            failure: None,
            inbox: VecDeque::new(),
            unread: 0,
            owed: 0,
            peer_ended: false,
            credits: WINDOW,
            posted: VecDeque::new(),
            completed: 0,
            unsignalled: 0,
            stalled_ticks: 0,
            silent_ticks: 0,
            ending: Ending::No,
        }
    }

    pub fn fail(&mut self, kind: io::ErrorKind, why: impl ToString) {
        if self.failure.is_none() {
            self.failure = Some((kind, why.to_string()));
            self.id.disconnect();
        }
    }

    pub fn check(&self) -> io::Result<()> {
        self.failure.as_ref().map_or(Ok(()), |(kind, why)| Err(io::Error::new(*kind, why.as_str())))
    }

    pub fn unread_bytes(&self) -> usize {
        self.inbox.len()
    }

    pub fn has_input(&self) -> bool {
        !self.inbox.is_empty() || self.peer_ended || self.failure.is_some()
    }

    pub fn has_output(&self) -> bool {
        self.ending == Ending::Wanted || self.ending == Ending::Posted && !self.posted.is_empty()
    }

    /// Whether a write would do something, given a free slot.
    pub fn is_writable(&self) -> bool {
        self.failure.is_some() || self.established && self.credits > 0 && self.posted.len() < SEND_QUEUE_DEPTH
    }

    pub fn complete(&mut self, completion: Completion<'_>, free: &mut Vec<SendSlot>) {
        self.silent_ticks = 0;
        match completion {
            Completion::Received { immediate, bytes } => self.receive(immediate, bytes),
            Completion::Sent { id } => {
                let count = (id.wrapping_sub(self.completed) as usize + 1).min(self.posted.len());
                free.extend(self.posted.drain(..count).flatten());
                self.completed = self.completed.wrapping_add(count as u32);
                self.stalled_ticks = 0;
            }
            Completion::Failed => self.fail(io::ErrorKind::ConnectionReset, "the RDMA connection broke"),
        }
    }

    fn receive(&mut self, immediate: u32, bytes: &[u8]) {
        let returned = immediate & !END;
        let lawful = match bytes {
            [] => immediate != 0 && !(self.peer_ended && returned == 0),
            _ => !self.peer_ended && self.unread + self.owed < WINDOW,
        };
        if !lawful || returned > WINDOW - self.credits {
            return self.fail(io::ErrorKind::InvalidData, "the RDMA peer broke the rules of flow control");
        }
        // The first message can overtake the connection manager's news.
        self.established |= !self.outgoing;
        self.credits += returned;
        self.peer_ended |= immediate & END != 0;
        self.unread += u32::from(!bytes.is_empty());
        self.inbox.extend(bytes);
    }

    pub fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        if self.inbox.is_empty() {
            return if self.peer_ended { Ok(0) } else { self.check().and(Err(io::ErrorKind::WouldBlock.into())) };
        }
        let count = self.inbox.len().min(max).min(buffer.capacity() - buffer.len());
        let (front, back) = self.inbox.as_slices();
        buffer.extend_from_slice(&front[..count.min(front.len())]);
        buffer.extend_from_slice(&back[..count.saturating_sub(front.len())]);
        self.inbox.drain(..count);
        if self.inbox.is_empty() {
            self.inbox.shrink_to(MESSAGE_BYTES);
            self.owed += mem::take(&mut self.unread);
        }
        Ok(count)
    }

    /// Posts as much of `bytes` as credits, queue and slots allow, with one call to the device.
    pub fn write(&mut self, device: &mut Device, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        let inline_bytes = self.attachment.as_ref().map_or(0, |(_, pair)| pair.inline_bytes);
        let (first, mut len) = (self.posted.len(), 0);
        for message in bytes.chunks(MESSAGE_BYTES) {
            if !self.is_writable() {
                break;
            }
            let slot = if message.len() > inline_bytes { device.stage(message) } else { None };
            if message.len() > inline_bytes && slot.is_none() {
                break;
            }
            self.posted.push_back(slot);
            self.credits -= 1;
            len += message.len();
        }
        if len > 0 {
            self.post(device, first, &bytes[..len], 0);
        }
        self.check().map(|()| len)
    }

    pub fn finish(&mut self) {
        if self.ending == Ending::No {
            self.ending = Ending::Wanted;
        }
    }

    /// Sends an empty message if the stream is to end, or if the peer would otherwise run short of credits.
    pub fn send_control(&mut self, device: &mut Device) {
        let (ends, first) = (self.ending == Ending::Wanted, self.posted.len());
        if (ends || self.owed >= WINDOW / 2) && self.established && self.failure.is_none() && first < SEND_QUEUE_DEPTH {
            if ends {
                self.ending = Ending::Posted;
            }
            self.posted.push_back(None);
            self.post(device, first, &[], if ends { END } else { 0 });
        }
    }

    /// Posts the entries of `posted` from `first` on, which carry `bytes`.
    fn post(&mut self, device: &mut Device, first: usize, bytes: &[u8], flags: u32) {
        let (count, immediate) = (self.posted.len() - first, mem::take(&mut self.owed) | flags);
        self.unsignalled += count;
        let holds_slots = self.posted[first].is_some();
        let signals = holds_slots || self.ending != Ending::No || self.unsignalled >= UNSIGNALLED_MAX;
        if signals {
            self.unsignalled = 0;
        }
        let sends = self.posted.range(first..).enumerate().map(|(index, slot)| Outgoing {
            id: self.completed.wrapping_add((first + index) as u32),
            immediate: Some(if index == 0 { immediate } else { 0 }),
            bytes: &bytes[index * MESSAGE_BYTES..bytes.len().min((index + 1) * MESSAGE_BYTES)],
            slot: slot.as_ref(),
            signalled: signals && index + 1 == count,
        });
        if let Err(error) = device.post_sends(&self.id, sends) {
            self.fail(error.kind(), error);
        }
    }

    /// Returns whether the connection has just been given up.
    pub fn tick(&mut self, device: &mut Device) -> bool {
        if !self.established || self.failure.is_some() {
            return false;
        }
        self.silent_ticks += 1;
        if self.silent_ticks == PROBE_TICKS && self.posted.len() < SEND_QUEUE_DEPTH {
            self.probe(device);
        }
        self.stalled_ticks += u32::from(self.posted.len() > self.unsignalled);
        if self.stalled_ticks == STALL_TICKS {
            self.fail(io::ErrorKind::TimedOut, "the RDMA peer takes no messages");
        }
        self.failure.is_some()
    }

    fn probe(&mut self, device: &mut Device) {
        let id = self.completed.wrapping_add(self.posted.len() as u32);
        self.posted.push_back(None);
        self.unsignalled = 0;
        let probe = Outgoing { id, immediate: None, bytes: &[], slot: None, signalled: true };
        if let Err(error) = device.post_sends(&self.id, std::iter::once(probe)) {
            self.fail(error.kind(), error);
        }
    }

    /// Destroys the queue pair, after which its slots are safe to use again.
    pub fn destroy(self, device: Option<&mut Device>) {
        drop(self.id);
        if let Some(device) = device {
            self.posted.into_iter().flatten().for_each(|slot| device.release(slot));
        }
    }
}
