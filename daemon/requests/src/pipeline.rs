//! One connection's requests, in their order. A request that must wait stays in the input, and holds up only its own
//! connection. One that has ended is taken off the input at once, so it cannot run twice.

use std::time::Duration;

use nmdb_backend::Watermarks;
use nmdb_commands::{Client, only_slot};
use nmdb_core::{Core, Shortcut, Ticket};
use nmdb_transport::wire::{Decoded, Tag, Wire};
use nmdb_transport::{Refusal, RefusalKind, Request, Scope};
use nmdb_view::{Engine, Origin};

use crate::execute::{Caller, Executor, Incoming, Outcome};
use crate::replies::ReplyQueue;

/// Requests behind a parked one whose keys are loaded along with its own.
const LOAD_AHEAD_REQUESTS: usize = 64;

/// What has become of the request at the start of the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// It has ended. Drop this many bytes, which may include some that are not received yet. A request whose reply
    /// goes in parts drops none until the last.
    Ended(usize),
    /// It is not whole until the input is this long.
    Incomplete(usize),
    /// Pass it in again once its [ticket](Pipeline::ticket) is woken.
    Parked,
    /// Pass it in again once there may be room.
    Stalled,
    /// Pass it in again once a reply has been released.
    Behind,
}

pub struct Pipeline {
    pub client: Client,
    pub replies: ReplyQueue,
    ticket: Option<Ticket>,
    /// Requests that the ticket's loads ahead are for.
    ahead: usize,
    /// It has sent a login, which no classic client does, so a passive server need not be silent to it.
    has_greeted: bool,
}

impl Pipeline {
    pub fn new(client: Client) -> Self {
        Self { client, replies: ReplyQueue::default(), ticket: None, ahead: 0, has_greeted: false }
    }

    #[inline]
    pub fn ticket(&self) -> Option<Ticket> {
        self.ticket
    }

    /// The way round `run_next` for plain reads and writes, while nothing is in it.
    #[inline]
    pub fn shortcut(&self, engine: &Engine) -> Option<Shortcut> {
        let is_idle = self.ticket.is_none() && !self.replies.has_delegated();
        let is_usual = is_idle && self.client.is_logged_in && !engine.core.admission().is_passive();
        engine.shortcut(self.client.bucket, self.client.database).filter(|_| is_usual && !self.client.is_watched())
    }

    /// Runs the request at the start of `input`. Its reply goes to `output`, or is held. One that is longer than
    /// `reply_bytes_now` stalls it.
    #[inline]
    pub fn run_next<W: Wire>(
        &mut self,
        executor: &mut Executor,
        wire: &mut W,
        input: &[u8],
        output: &mut Vec<u8>,
        reply_bytes_now: usize,
    ) -> Next {
        let decoded = wire.decode(input, &executor.core().budget().limits(self.client.is_logged_in));
        if matches!(&decoded, Decoded::Complete { call, .. } if self.replies.blocks(|| only_slot(&call.request))) {
            return Next::Behind;
        }
        let (out, is_passive) = (self.replies.buffer(output), executor.core().admission().is_passive());
        let start = out.len();
        let (need, tag, used) = match decoded {
            Decoded::Complete { call, echo, used }
                if is_passive
                    && self.has_greeted
                    && !matches!(call.request, Request::Login { .. } | Request::Admin { .. }) =>
            {
                let refusal = Refusal::new(RefusalKind::NotPrimary, "this server is passive; SIGUSR2 makes it active");
                wire.refuse(W::tag(&echo), &refusal, out);
                (Watermarks::default(), W::tag(&echo), used)
            }
            Decoded::Complete { call, echo, used } => {
                self.has_greeted |= matches!(call.request, Request::Login { .. });
                // A value that is over the limit is not waited for.
                let message = input.get(..used).unwrap_or(input);
                let (tag, request) = (W::tag(&echo), Incoming { call, echo, message, is_preamble: false });
                let caller =
                    Caller { client: &mut self.client, ticket: &mut self.ticket, reply_bytes_now, may_forward: true };
                let outcome = executor.execute(caller, wire, &request, out);
                if std::mem::take(&mut self.client.drops_reply) {
                    out.truncate(start);
                }
                match outcome {
                    Outcome::Replied(need) => (need, tag, if self.client.continues_reply() { 0 } else { used }),
                    Outcome::Delegated(to) => {
                        let length = out.len() - start;
                        self.replies.add_delegated(output, length, to, only_slot(&request.call.request), tag);
                        self.release_ticket(executor.core());
                        return Next::Ended(used);
                    }
                    Outcome::Parked => return Next::Parked,
                    Outcome::Stalled => return Next::Stalled,
                }
            }
            Decoded::Incomplete { needed } => return Next::Incomplete(needed.max(input.len() + 1)),
            Decoded::Invalid { tag, refusal, used } => {
                executor.count_invalid(self.client.carrier, Some(&refusal));
                wire.refuse(tag, &refusal, out);
                (Watermarks::default(), tag, used)
            }
            Decoded::Fatal(answer) => {
                executor.count_invalid(self.client.carrier, answer.as_ref().map(|(_, refusal)| refusal));
                answer.inspect(|(tag, refusal)| wire.refuse(*tag, refusal, out));
                self.client.wants_close = true;
                (Watermarks::default(), Tag::default(), input.len())
            }
        };
        let length = out.len() - start;
        if is_passive && !self.has_greeted {
            out.truncate(start);
        } else {
            self.replies.add(executor.core(), output, length, need, tag);
        }
        if let Some(ticket) = self.ticket {
            self.ahead = self.ahead.saturating_sub(1);
            if self.ahead == 0 { self.release_ticket(executor.core()) } else { executor.core().end_command(ticket) }
        }
        Next::Ended(used)
    }

    /// Moves up to `room` bytes of what the client is sent unasked to `output`, or behind the replies that are held.
    /// Returns whether that was all.
    #[inline]
    pub fn deliver(&mut self, core: &Core, output: &mut Vec<u8>, room: usize) -> bool {
        let Some(inbox) = self.client.inbox().filter(|it| it.waiting_bytes() > 0 && !self.client.is_within_reply())
        else {
            return true;
        };
        let out = self.replies.buffer(output);
        let start = out.len();
        inbox.drain(out, room);
        if let length @ 1.. = out.len() - start {
            self.replies.add(core, output, length, Watermarks::default(), Tag::default());
        }
        inbox.waiting_bytes() == 0
    }

    /// Call it when the request at the start of `input` has parked. It starts the loads for the requests behind that
    /// one, so that a pipeline pays one round trip.
    pub fn load_ahead(&mut self, engine: &mut Engine, wire: &impl Wire, mut input: &[u8]) {
        if self.ahead > 0 || !self.client.is_logged_in || self.patience_after_leaving(&engine.core).is_some() {
            return;
        }
        let mut view =
            engine.view(&mut self.ticket, Origin::local(self.client.bucket, self.client.database, Scope::Bucket));
        while self.ahead < LOAD_AHEAD_REQUESTS {
            let peeked = wire.peek(input, |key| view.load_ahead(key, self.ahead == 0));
            let Some(rest) = peeked.and_then(|used| input.get(used..)) else { break };
            (input, self.ahead) = (rest, self.ahead + 1);
        }
        self.ahead = self.ahead.max(1);
    }

    /// Call it when the connection pauses for any other reason, which may last.
    #[inline]
    pub fn suspend(&mut self, core: &mut Core) {
        if self.ticket.is_some() {
            self.ahead = 0;
            core.suspend(&mut self.ticket);
        }
    }

    /// `Some` if the parked request may wait for ever. It is to be cancelled this long after the client has stopped
    /// sending. Any other request is carried out, as its client may not have wanted the reply.
    pub fn patience_after_leaving(&self, core: &Core) -> Option<Duration> {
        core.patience_after_leaving(self.ticket?)
    }

    /// Gives up the request that waits, and those behind it. The replies that are held can still be released.
    pub fn cancel(&mut self, core: &mut Core) {
        self.release_ticket(core);
        self.client.end_request(None);
        self.client.wants_close = true;
    }

    /// Moves to `out` the held replies that may leave now. Returns whether there were any.
    #[inline]
    pub fn release(&mut self, core: &mut Core, wire: &impl Wire, out: &mut Vec<u8>) -> bool {
        self.replies.release(core, &mut self.client, wire, out)
    }

    fn release_ticket(&mut self, core: &mut Core) {
        self.ahead = 0;
        core.release(&mut self.ticket);
    }
}
