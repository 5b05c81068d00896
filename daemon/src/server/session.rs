//! One client's stream: it feeds its input to its pipeline, a bounded share of it in each turn.

use std::time::{Duration, Instant};

use nmdb_commands::Client;
use nmdb_core::Core;
use nmdb_requests::{Executor, LARGE_BYTES, Next, Pipeline};
use nmdb_transport::reactor::{Outlet, Stream, StreamId};
use nmdb_transport::wire::Wire;

use super::buffers::{Demand, ReplyRoom};
use super::plain::Share;
use super::prefetch::Prefetch;

/// One stream's share of a turn.
pub const TURN_REQUESTS_MAX: usize = 128;
const TURN_BYTES_MAX: usize = 256 << 10;
/// A stream's requests wait while this much of its replies is unsent or held.
const OUTPUT_BYTES_MAX: usize = 256 << 10;
/// The same, while other streams have used up the budget for replies.
const SHORT_OUTPUT_BYTES_MAX: usize = 8 << 10;
/// The same, before the client has logged in.
const LOGIN_OUTPUT_BYTES_MAX: usize = 4 << 10;

/// Why `serve` returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// The next request is not whole.
    Input,
    /// Its share of the turn is used up.
    Share,
    /// It has more, but blocked commands whose key it has changed come first.
    Yield,
    /// Its replies must leave first.
    Output,
    Parked,
    Stalled,
    /// It takes no more requests, and closes when its replies have left.
    Done,
}

pub struct Session {
    pub id: StreamId,
    pub pipeline: Pipeline,
    pub pause: Pause,
    /// The input must be this long before it is worth decoding.
    pub needed: usize,
    /// Bytes of a refused request that are still to come, and to be dropped.
    skip: usize,
    /// Since when the peer is known to send no more, or, if that is later, since when its request is parked.
    pub ended_at: Option<Instant>,
    /// It is in the list for the next turn, and in the list of those with held replies.
    pub is_queued: bool,
    pub is_holding: bool,
    /// It has a claim on the budget for requests, and on that for replies.
    pub draws_input: bool,
    pub draws_output: bool,
}

impl Session {
    pub fn new(id: StreamId, client: Client) -> Self {
        Self {
            id,
            pipeline: Pipeline::new(client),
            pause: Pause::Input,
            needed: 1,
            skip: 0,
            ended_at: None,
            is_queued: false,
            is_holding: false,
            draws_input: false,
            draws_output: false,
        }
    }

    #[inline]
    fn output_bytes_max(&self, may_reply_large: bool) -> usize {
        match (self.pipeline.client.is_logged_in, may_reply_large) {
            (true, true) => OUTPUT_BYTES_MAX,
            (true, false) => SHORT_OUTPUT_BYTES_MAX,
            (false, _) => LOGIN_OUTPUT_BYTES_MAX,
        }
    }

    /// Sends what waits in its inbox, as far as there is room. Returns whether that was all.
    #[inline]
    fn deliver(&mut self, core: &Core, share: &mut Share<'_>, must_end_push: bool) -> bool {
        let Some(inbox) = self.pipeline.client.inbox().filter(|it| it.waiting_bytes() > 0 || it.closing().is_some())
        else {
            return true;
        };
        let room = share.output_bytes_max.saturating_sub(share.output.len() + self.pipeline.replies.memory_bytes());
        let room = if must_end_push { inbox.begun_bytes() } else { room };
        self.pipeline.client.wants_close |= inbox.closing().is_some();
        self.pipeline.deliver(core, share.output, room)
    }

    /// As that, between requests.
    pub fn deliver_idly(&mut self, core: &Core, stream: &mut Stream, room: ReplyRoom) -> bool {
        let used = stream.unsent() + self.pipeline.replies.memory_bytes();
        let room = self.output_bytes_max(room == ReplyRoom::Any).saturating_sub(used);
        self.pipeline.deliver(core, stream.buffers().1, room)
    }

    /// Call it when there is more room for what waits in its inbox.
    pub fn ring(&self) {
        self.pipeline.client.inbox().filter(|inbox| inbox.waiting_bytes() > 0).inspect(|inbox| inbox.ring());
    }

    /// Whether its client has left a command that waits for other clients, which must then take nothing.
    pub fn has_left_blocked(&self, core: &Core) -> bool {
        self.ended_at.is_some() && self.pipeline.patience_after_leaving(core) == Some(Duration::ZERO)
    }

    /// What it needs of the budget for requests, after a `serve` that began with `before` bytes of input.
    #[inline]
    pub fn demand(&self, core: &Core, stream: &mut Stream, before: usize) -> Demand {
        let held = stream.buffers().0.len();
        let ahead = core.budget().limits(self.pipeline.client.is_logged_in).request_bytes.min(LARGE_BYTES);
        let demand = Demand { held, has_consumed: held < before, ..Demand::default() };
        match self.pause {
            Pause::Input => Demand { needed: self.needed, ahead, ..demand },
            Pause::Share | Pause::Yield => Demand { ahead, is_excused: true, ..demand },
            Pause::Output => Demand { is_excused: stream.unsent() == 0, ..demand },
            Pause::Parked => Demand { is_excused: self.pipeline.patience_after_leaving(core).is_none(), ..demand },
            Pause::Stalled | Pause::Done => Demand { is_excused: true, ..demand },
        }
    }

    /// Runs requests until there is a reason to pause.
    #[inline]
    pub fn serve<W: Wire>(
        &mut self,
        wire: &mut W,
        executor: &mut Executor,
        (stream, outlet): (&mut Stream, Option<Outlet<'_>>),
        prefetch: &mut Prefetch,
        room: ReplyRoom,
    ) {
        let (may_reply_large, reply_bytes_now) = (room == ReplyRoom::Any, room.reply_bytes_max());
        let (outlet, copy_bytes_max) = (outlet.filter(|_| may_reply_large), reply_bytes_now.min(LARGE_BYTES));
        let unsent = stream.unsent();
        let (input, output) = stream.buffers();
        let gone = output.len() - unsent;
        let input_bytes_min = input.len().saturating_sub(TURN_BYTES_MAX);
        let requests = TURN_REQUESTS_MAX;
        let mut share = Share { input, output, outlet, requests, input_bytes_min, output_bytes_max: 0, copy_bytes_max };
        // A command that was woken must run now, whatever waits to be sent, or others would wait in line behind it.
        let mut is_resuming = self.pause == Pause::Parked;
        self.pause = loop {
            if self.skip > 0 {
                let skipped = self.skip.min(share.input.len());
                (self.skip, share.input) = (self.skip - skipped, &share.input[skipped..]);
            }
            share.output_bytes_max = gone + self.output_bytes_max(may_reply_large);
            let is_resuming = std::mem::take(&mut is_resuming);
            if !self.deliver(executor.core(), &mut share, is_resuming) && !is_resuming {
                break Pause::Output;
            } else if self.pipeline.client.wants_close {
                break Pause::Done;
            } else if share.input.len() < self.needed {
                break if self.ended_at.is_some() { Pause::Done } else { Pause::Input };
            } else if self.is_output_full(&share) && !is_resuming {
                // Only output that a flush could not finish is followed by an event.
                break if share.requests < TURN_REQUESTS_MAX { Pause::Share } else { Pause::Output };
            } else if share.requests == 0 || share.input.len() <= share.input_bytes_min {
                break Pause::Share;
            } else if share.requests < TURN_REQUESTS_MAX && executor.engine.has_signalled() {
                break Pause::Yield;
            } else if self.serve_plain(wire, executor, &mut share, prefetch) > 0 {
                self.needed = 1;
                continue;
            }
            let Share { input: rest, .. } = share;
            self.needed = 1;
            match self.pipeline.run_next(executor, wire, rest, share.output, reply_bytes_now) {
                Next::Ended(used) => {
                    (self.skip, share.input) = (used.saturating_sub(rest.len()), rest.get(used..).unwrap_or_default());
                }
                Next::Incomplete(needed) => self.needed = needed,
                Next::Parked => break Pause::Parked,
                Next::Stalled => break Pause::Stalled,
                Next::Behind => break Pause::Output,
            }
            share.requests -= 1;
            prefetch.step(executor.core());
        };
        let rest = share.input;
        if self.pause == Pause::Parked {
            self.pipeline.load_ahead(&mut executor.engine, wire, rest);
            self.ended_at = self.ended_at.and(Some(executor.core().now().instant));
        } else {
            self.pipeline.suspend(executor.core());
        }
        let used = input.len() - rest.len();
        stream.consume(used);
    }
}
