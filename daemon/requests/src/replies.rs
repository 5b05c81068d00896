//! One connection's replies that may not leave yet, in the order of their requests.

use std::collections::VecDeque;

use nmdb_backend::{Slot, Watermarks};
use nmdb_commands::Client;
use nmdb_core::Core;
use nmdb_transport::wire::{Tag, Wire};

use crate::hold::{Delegated, Hold, Verdict};

/// An idle connection keeps no more capacity than this.
const BYTES_KEPT: usize = 4 << 10;
const REPLIES_KEPT: usize = 64;
/// A connection's further requests wait while this many are being forwarded.
const DELEGATED_MAX: usize = 32;

struct HeldReply {
    length: usize,
    tag: Tag,
    hold: Hold,
}

#[derive(Default)]
pub struct ReplyQueue {
    /// The replies end to end. Once one is held, all later ones are written here too.
    bytes: Vec<u8>,
    replies: VecDeque<HeldReply>,
    /// For each delegated request, its slot if requests for other slots may overtake it.
    delegated: VecDeque<Option<Slot>>,
}

impl ReplyQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    #[inline]
    pub(crate) fn has_delegated(&self) -> bool {
        !self.delegated.is_empty()
    }

    /// Where the next reply is to be written: the connection's `output`, unless it must queue behind a held one.
    #[inline]
    pub fn buffer<'a>(&'a mut self, output: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        if self.is_empty() { output } else { &mut self.bytes }
    }

    #[inline]
    pub fn reply_bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.replies.len() * size_of::<HeldReply>()
    }

    /// Holds the reply that ends its `buffer` and is `length` long, unless it may leave now.
    #[inline(always)]
    pub fn add(&mut self, core: &Core, output: &mut Vec<u8>, length: usize, need: Watermarks, tag: Tag) {
        if !self.is_empty() || !core.acknowledged().covers(&need) {
            self.push(output, HeldReply { length, tag, hold: Hold::Log { need, since: core.now().instant } });
        }
    }

    pub(crate) fn add_delegated(
        &mut self,
        output: &mut Vec<u8>,
        length: usize,
        to: Delegated,
        slot: Option<Slot>,
        tag: Tag,
    ) {
        self.delegated.push_back(slot.filter(|_| matches!(to, Delegated::Node(_))));
        self.push(output, HeldReply { length, tag, hold: Hold::Delegated(to) });
    }

    #[inline(always)]
    fn push(&mut self, output: &mut Vec<u8>, reply: HeldReply) {
        if self.is_empty() {
            self.bytes.extend(output.drain(output.len() - reply.length..));
        }
        self.replies.push_back(reply);
    }

    /// Whether a request must wait for delegated ones, which could otherwise take effect after it.
    #[inline]
    pub(crate) fn blocks(&self, slot: impl FnOnce() -> Option<Slot>) -> bool {
        let is_apart = |slot| self.delegated.iter().all(|other| other.is_some_and(|other| other != slot));
        self.has_delegated() && (self.delegated.len() >= DELEGATED_MAX || !slot().is_some_and(is_apart))
    }

    /// Takes off the first replies that were held in one turn and may leave as they are. Returns their length.
    #[inline]
    fn pop_confirmed(&mut self, core: &mut Core) -> Option<usize> {
        let (Hold::Log { since: turn, .. }, acknowledged) = (&self.replies.front()?.hold, core.acknowledged()) else {
            return None;
        };
        let is_due = |reply: &&HeldReply| matches!(&reply.hold, Hold::Log { need, since } if since == turn && acknowledged.covers(need));
        let (count, bytes) =
            self.replies.iter().take_while(is_due).fold((0, 0), |(count, bytes), it| (count + 1, bytes + it.length));
        (count > 0 && core.confirm_many(count, *turn)).then(|| drop(self.replies.drain(..count))).map(|()| bytes)
    }

    /// Moves to `out` the replies that may leave, and an error for each that never will. Returns
    /// whether there were any.
    pub(crate) fn release(
        &mut self,
        core: &mut Core,
        client: &mut Client,
        wire: &impl Wire,
        out: &mut Vec<u8>,
    ) -> bool {
        let (mut copied, mut end, count) = (0, 0, self.replies.len());
        loop {
            while let Some(bytes) = self.pop_confirmed(core) {
                end += bytes;
            }
            let Some(HeldReply { length, tag, hold }) = self.replies.front_mut() else { break };
            let Some(verdict) = hold.poll(core, client, *length == 0) else { break };
            if !matches!(verdict, Verdict::Confirmed) {
                out.extend_from_slice(&self.bytes[std::mem::replace(&mut copied, end + *length)..end]);
            }
            match verdict {
                Verdict::Confirmed => {}
                Verdict::Replaced(reply) => out.extend_from_slice(&reply),
                Verdict::Refused(refusal) => wire.refuse(*tag, &refusal, out),
            }
            end += *length;
            if matches!(hold, Hold::Delegated(_)) {
                self.delegated.pop_front();
            }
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
