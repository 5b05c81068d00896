//! One client's stream: its requests are run in order, a bounded share of them in each turn.
//!
//! A request that must wait stays in the input, and holds up only its own stream.

use std::time::Instant;

use nmdb_backend::Watermarks;
use nmdb_transport::reactor::{Outlet, Stream, StreamId};
use nmdb_transport::wire::{Decoded, Tag, Wire};
use nmdb_transport::{Refusal, RefusalKind, Request};

use super::execute::{Asker, count_invalid, execute};
use super::held::Held;
use super::plain::Share;
use super::prefetch::Prefetch;
use crate::cluster::{forward, only_slot};
use crate::commands::Client;
use crate::engine::{Engine, Halt, Ticket};

/// One stream's share of a turn.
pub const TURN_REQUESTS_MAX: usize = 128;
const TURN_BYTES_MAX: usize = 256 << 10;
/// A stream's requests wait while this much of its replies is unsent or held.
const OUTPUT_BYTES_MAX: usize = 256 << 10;
/// The same, while other streams have used up the budget for replies.
const SHORT_OUTPUT_BYTES_MAX: usize = 8 << 10;
/// The same, before the client has logged in.
const LOGIN_OUTPUT_BYTES_MAX: usize = 4 << 10;
/// Requests and replies above this size draw on the budget for buffers.
pub const LARGE_BYTES: usize = 64 << 10;
/// Requests behind a parked one whose keys are loaded along with its own.
const LOAD_AHEAD_REQUESTS: usize = 64;

/// Why `serve` returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// The next request is not whole.
    Input,
    /// Its share of the turn is used up.
    Share,
    /// Its replies must leave first.
    Output,
    Parked,
    Stalled,
    /// It takes no more requests, and closes when its replies have left.
    Done,
}

pub struct Session {
    pub id: StreamId,
    pub client: Client,
    pub held: Held,
    pub ticket: Option<Ticket>,
    pub pause: Pause,
    /// The input must be this long before it is worth decoding.
    pub needed: usize,
    /// Bytes of a refused request that are still to come, and to be dropped.
    skip: usize,
    /// Requests that the ticket's loads ahead are for.
    ahead: usize,
    /// The peer sends no more.
    pub has_ended: bool,
    /// It has sent a login, which no classic client does, so a passive server need not be silent to it.
    has_greeted: bool,
    /// It is in the list for the next turn, and in the list of those with held replies.
    pub is_queued: bool,
    pub is_holding: bool,
    /// What it has drawn on the budgets for large requests and replies.
    pub input_drawn: usize,
    pub output_drawn: usize,
    /// Its unsent and held replies, when it was last looked at.
    pub output_left: usize,
    /// When it last sent or read anything while it had drawn on those.
    pub moved_at: Instant,
}

impl Session {
    pub fn new(id: StreamId, client: Client, now: Instant) -> Self {
        Self {
            id,
            client,
            held: Held::default(),
            ticket: None,
            pause: Pause::Input,
            needed: 1,
            skip: 0,
            ahead: 0,
            has_ended: false,
            has_greeted: false,
            is_queued: false,
            is_holding: false,
            input_drawn: 0,
            output_drawn: 0,
            output_left: 0,
            moved_at: now,
        }
    }

    #[inline]
    fn output_bytes_max(&self, may_reply_large: bool) -> usize {
        match (self.client.is_logged_in, may_reply_large) {
            (true, true) => OUTPUT_BYTES_MAX,
            (true, false) => SHORT_OUTPUT_BYTES_MAX,
            (false, _) => LOGIN_OUTPUT_BYTES_MAX,
        }
    }

    /// Runs requests until there is a reason to pause. Large replies wait unless `may_reply_large`.
    #[inline]
    pub fn serve<W: Wire>(
        &mut self,
        wire: &mut W,
        engine: &mut Engine,
        (stream, outlet): (&mut Stream, Option<Outlet<'_>>),
        prefetch: &mut Prefetch,
        may_reply_large: bool,
    ) {
        let unsent = stream.unsent();
        let (input, output) = stream.buffers();
        let gone = output.len() - unsent;
        let input_bytes_min = input.len().saturating_sub(TURN_BYTES_MAX);
        let requests = TURN_REQUESTS_MAX;
        let mut share =
            Share { input, output, outlet, requests, input_bytes_min, output_bytes_max: 0, may_reply_large };
        let reply_bytes_now = if may_reply_large { usize::MAX } else { LARGE_BYTES };
        self.pause = loop {
            if self.skip > 0 {
                let skipped = self.skip.min(share.input.len());
                (self.skip, share.input) = (self.skip - skipped, &share.input[skipped..]);
            }
            share.output_bytes_max = gone + self.output_bytes_max(may_reply_large);
            if self.client.wants_close {
                break Pause::Done;
            } else if share.input.len() < self.needed {
                break if self.has_ended { Pause::Done } else { Pause::Input };
            } else if self.is_output_full(&share) {
                // Only output that a flush could not finish is followed by an event.
                break if share.requests < TURN_REQUESTS_MAX { Pause::Share } else { Pause::Output };
            } else if share.requests == 0 || share.input.len() <= share.input_bytes_min {
                break Pause::Share;
            } else if self.serve_plain(wire, engine, &mut share, prefetch) > 0 {
                self.needed = 1;
                continue;
            }
            let Share { input: rest, .. } = share;
            match self.serve_one(wire, engine, rest, share.output, reply_bytes_now) {
                Ok(used) => {
                    (self.skip, share.input) = (used.saturating_sub(rest.len()), rest.get(used..).unwrap_or_default());
                }
                Err(pause) => break pause,
            }
            share.requests -= 1;
            prefetch.step(engine);
        };
        let rest = share.input;
        match self.ticket {
            Some(ticket) if self.pause == Pause::Parked && self.ahead == 0 => {
                self.load_ahead(wire, engine, ticket, rest)
            }
            Some(_) if self.pause != Pause::Parked => self.release_ticket(engine),
            _ => {}
        }
        let used = input.len() - rest.len();
        stream.consume(used);
    }

    /// Returns the bytes that the request took, or 0 if it is not whole.
    #[inline]
    fn serve_one<W: Wire>(
        &mut self,
        wire: &mut W,
        engine: &mut Engine,
        input: &[u8],
        output: &mut Vec<u8>,
        reply_bytes_now: usize,
    ) -> Result<usize, Pause> {
        let decoded = wire.decode(input, &engine.budget.limits(self.client.is_logged_in));
        self.needed = 1;
        if matches!(&decoded, Decoded::Complete { call, .. } if self.held.blocks(|| only_slot(&call.request))) {
            return Err(Pause::Output);
        }
        let out = self.held.buffer(output);
        let start = out.len();
        let (need, tag, used) = match decoded {
            Decoded::Complete { call, echo, used }
                if engine.is_passive
                    && self.has_greeted
                    && !matches!(call.request, Request::Login { .. } | Request::Admin { .. }) =>
            {
                let refusal = Refusal::new(RefusalKind::NotPrimary, "this server is passive; SIGUSR2 makes it active");
                wire.refuse(W::tag(&echo), &refusal, out);
                (Watermarks::default(), W::tag(&echo), used)
            }
            Decoded::Complete { call, echo, used } => {
                self.has_greeted |= matches!(call.request, Request::Login { .. });
                let asker = Asker { client: &mut self.client, ticket: &mut self.ticket, reply_bytes_now };
                match execute(engine, asker, wire, (&call, &echo), out) {
                    Ok(need) => (need, W::tag(&echo), used),
                    Err(Halt::Park) => return Err(Pause::Parked),
                    Err(Halt::Elsewhere(elsewhere)) => {
                        match forward(engine, &mut self.client, wire, (&call, &echo, &input[..used]), elsewhere) {
                            Ok(promise) => {
                                let (slot, tag) = (only_slot(&call.request), W::tag(&echo));
                                self.held.push_forwarded(promise, slot, tag, engine.now.instant);
                                self.release_ticket(engine);
                                return Ok(used);
                            }
                            Err(Halt::Refuse(refusal)) => wire.refuse(W::tag(&echo), &refusal, out),
                            Err(_) => return Err(Pause::Stalled),
                        }
                        (Watermarks::default(), W::tag(&echo), used)
                    }
                    Err(_) => return Err(Pause::Stalled),
                }
            }
            Decoded::Incomplete { needed } => {
                self.needed = needed.max(input.len() + 1);
                return Ok(0);
            }
            Decoded::Invalid { tag, refusal, used } => {
                count_invalid(&mut engine.counters, self.client.carrier, Some(&refusal));
                wire.refuse(tag, &refusal, out);
                (Watermarks::default(), tag, used)
            }
            Decoded::Fatal(answer) => {
                count_invalid(&mut engine.counters, self.client.carrier, answer.as_ref().map(|(_, refusal)| refusal));
                answer.inspect(|(tag, refusal)| wire.refuse(*tag, refusal, out));
                self.client.wants_close = true;
                (Watermarks::default(), Tag::default(), input.len())
            }
        };
        let length = out.len() - start;
        if engine.is_passive && !self.has_greeted {
            out.truncate(start);
        } else {
            self.held.add(engine, output, length, need, tag);
        }
        if let Some(ticket) = self.ticket {
            self.ahead = self.ahead.saturating_sub(1);
            if self.ahead == 0 { self.release_ticket(engine) } else { engine.parking.end_command(ticket) }
        }
        Ok(used)
    }

    /// Starts the loads for the requests behind a parked one, so that a pipeline pays one round trip.
    fn load_ahead(&mut self, wire: &impl Wire, engine: &mut Engine, ticket: Ticket, mut input: &[u8]) {
        let bucket = &engine.buckets[self.client.bucket];
        if bucket.table.is_some() {
            return self.load_rows_ahead(wire, engine, input);
        }
        let Some(keyspace) = bucket.keyspaces[usize::from(self.client.database)] else { return };
        if engine.log.disk.is_none() || bucket.cache.tally(keyspace).is_none_or(|tally| tally.complete) {
            return;
        }
        while self.ahead < LOAD_AHEAD_REQUESTS && engine.parking.loads.bytes() < engine.budget.loads / 2 {
            let peeked = wire.peek(input, |key| {
                let hash = engine.hasher.hash(keyspace, key);
                if bucket.cache.peek(hash, keyspace, key).is_none() {
                    engine.parking.load_ahead(ticket, hash, keyspace, key);
                }
            });
            let Some(rest) = peeked.and_then(|used| input.get(used..)) else { break };
            (input, self.ahead) = (rest, self.ahead + 1);
        }
        self.ahead = self.ahead.max(1);
    }

    /// These rows are only cached, and not held. The parked request's own are left to it, as it may need none.
    fn load_rows_ahead(&self, wire: &impl Wire, engine: &mut Engine, mut input: &[u8]) {
        for is_ahead in (0..LOAD_AHEAD_REQUESTS).map(|index| index > 0 && self.client.is_logged_in) {
            let peeked = wire.peek(input, |key| _ = is_ahead.then(|| engine.load_row_ahead(self.client.bucket, key)));
            let Some(rest) = peeked.and_then(|used| input.get(used..)) else { break };
            input = rest;
        }
    }

    pub fn release_ticket(&mut self, engine: &mut Engine) {
        self.ahead = 0;
        if let Some(ticket) = self.ticket.take() {
            engine.parking.release(ticket);
        }
    }
}
