//! One stream's replies that may not leave yet, in the order of their requests.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use nmdb_backend::{Slot, Watermarks};
use nmdb_transport::wire::{Tag, Wire};

use super::execute::verdict;
use crate::cluster::Promise;
use crate::engine::Engine;

/// An idle connection keeps no more capacity than this.
const BYTES_KEPT: usize = 4 << 10;
const REPLIES_KEPT: usize = 64;
/// A stream's further requests wait while this many are being forwarded.
const FORWARDED_MAX: usize = 32;

struct Reply {
    length: usize,
    need: Watermarks,
    tag: Tag,
    held_at: Instant,
    is_forwarded: bool,
}

#[derive(Default)]
pub struct Held {
    /// The replies end to end. Once one is held, all later ones are written here too.
    pub bytes: Vec<u8>,
    replies: VecDeque<Reply>,
    /// For each forwarded request, its reply to be, and its slot if it has only one.
    forwarded: VecDeque<(Rc<Promise>, Option<Slot>)>,
}

impl Held {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    #[inline]
    pub fn has_forwarded(&self) -> bool {
        !self.forwarded.is_empty()
    }

    /// Where the next reply is to be written: the stream's `output`, unless it must queue behind a held one.
    #[inline]
    pub fn buffer<'a>(&'a mut self, output: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        if self.is_empty() { output } else { &mut self.bytes }
    }

    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.replies.len() * size_of::<Reply>()
    }

    /// Holds the reply that ends its `buffer` and is `length` long, unless it may leave now.
    #[inline(always)]
    pub fn add(&mut self, engine: &Engine, output: &mut Vec<u8>, length: usize, need: Watermarks, tag: Tag) {
        if self.is_empty() {
            if engine.acknowledged.covers(&need) {
                return;
            }
            self.bytes.extend(output.drain(output.len() - length..));
        }
        self.replies.push_back(Reply { length, need, tag, held_at: engine.now.instant, is_forwarded: false });
    }

    /// Keeps the place of a reply that another node makes.
    pub fn push_forwarded(&mut self, promise: Rc<Promise>, slot: Option<Slot>, tag: Tag, now: Instant) {
        self.forwarded.push_back((promise, slot));
        self.replies.push_back(Reply { length: 0, need: Watermarks::default(), tag, held_at: now, is_forwarded: true });
    }

    /// Whether a request must wait for forwarded ones, which could otherwise take effect after it.
    #[inline]
    pub fn blocks(&self, slot: impl FnOnce() -> Option<Slot>) -> bool {
        let is_apart = |slot| self.forwarded.iter().all(|(_, other)| other.is_some_and(|other| other != slot));
        self.has_forwarded() && (self.forwarded.len() >= FORWARDED_MAX || !slot().is_some_and(is_apart))
    }

    /// Moves to `out` the replies that may leave, and an error for each that never will. Returns
    /// whether there were any.
    pub fn release(&mut self, engine: &mut Engine, wire: &impl Wire, out: &mut Vec<u8>) -> bool {
        let (mut copied, mut end, count) = (0, 0, self.replies.len());
        while let Some(reply) = self.replies.front() {
            if let Some((promise, _)) = self.forwarded.front().filter(|_| reply.is_forwarded) {
                promise.is_next.set(true);
                let Some(result) = promise.result.take() else { break };
                out.extend_from_slice(&self.bytes[std::mem::replace(&mut copied, end)..end]);
                match result {
                    Ok(bytes) => out.extend_from_slice(&bytes),
                    Err(refusal) => wire.refuse(reply.tag, &refusal, out),
                }
                self.forwarded.pop_front();
                self.replies.pop_front();
                continue;
            }
            let Some(verdict) = verdict(engine, &reply.need, reply.held_at) else { break };
            // A request that wanted no reply gets no error either, which its client could not place.
            if let Some(refusal) = verdict.err().filter(|_| reply.length > 0) {
                out.extend_from_slice(&self.bytes[copied..end]);
                wire.refuse(reply.tag, &refusal, out);
                copied = end + reply.length;
            }
            end += reply.length;
            self.replies.pop_front();
        }
        out.extend_from_slice(&self.bytes[copied..end]);
        self.bytes.drain(..end);
        if self.replies.is_empty() {
            self.bytes.shrink_to(BYTES_KEPT);
            self.replies.shrink_to(REPLIES_KEPT);
        }
        self.replies.len() < count
    }
}
