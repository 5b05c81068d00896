//! Requests that each stand alone. Their replies leave as they become ready, so one that waits holds up no other.

use std::collections::BTreeMap;
use std::time::Duration;

use nmdb_backend::Watermarks;
use nmdb_commands::{Client, only_slot};
use nmdb_core::{Core, Elsewhere, Reach, Ticket, unavailable};
use nmdb_transport::wire::{Decoded, Tag, Wire};
use nmdb_transport::{Refusal, RefusalKind, Request};

use crate::execute::{Caller, Executor, Incoming, Outcome};
use crate::hold::{Hold, Verdict};
use crate::protocols::AnyWire;
use crate::with_wire;

/// What a waiting request or reply costs beside its bytes.
const WAITING_BYTES: usize = 256;
/// A blocked request of this size draws on no budget, or a crowd of them could keep out the one that they wait for.
/// Each has a client's connection, which bounds their number.
pub const BLOCKED_BYTES_FREE: usize = 4 << 10;

pub struct Standalone<'a, A> {
    /// Where its reply goes.
    pub address: A,
    pub client: Client,
    pub wire: AnyWire,
    /// One or more requests, of which only the last is answered. Those before it only prepare the client, so all
    /// may run again.
    pub message: &'a [u8],
    /// As [`RequestPool::wake`] gave it.
    pub ticket: Option<Ticket>,
    /// It comes straight from a client that cannot be slowed down. So it is forwarded if need be, and refused where
    /// it would stall or the pool is full.
    pub is_datagram: bool,
    /// A longer reply is dropped, if nothing was written.
    pub reply_bytes_max: usize,
}

pub enum Served<'a> {
    Reply(&'a [u8]),
    /// The pool has it, parked or held; or there is nothing to answer.
    Later,
    /// It is parked until other clients do something, which may be never.
    Blocked(Ticket),
    /// Nothing was done in these cases.
    Stalled,
    TooLong,
}

struct HeldReply<A> {
    address: A,
    client: Client,
    wire: AnyWire,
    tag: Tag,
    hold: Hold,
    bytes: Vec<u8>,
}

/// `A` is the carrier's address for a reply.
pub struct RequestPool<A> {
    /// Each with what it counts as.
    parked: BTreeMap<Ticket, (A, Vec<u8>, usize)>,
    held: Vec<HeldReply<A>>,
    /// Of `parked` and `held`.
    waiting_bytes: usize,
    reply: Vec<u8>,
}

impl<A> Default for RequestPool<A> {
    fn default() -> Self {
        Self { parked: BTreeMap::new(), held: Vec::new(), waiting_bytes: 0, reply: Vec::new() }
    }
}

impl<A> RequestPool<A> {
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The pool draws on the budget for buffers.
    #[inline]
    pub fn has_room(&self, core: &Core) -> bool {
        self.waiting_bytes < core.budget().buffers
    }

    /// Hands back the request that is parked under this ticket, to be served again.
    pub fn wake(&mut self, ticket: Ticket) -> Option<(A, Vec<u8>)> {
        let (address, message, bytes) = self.parked.remove(&ticket)?;
        self.waiting_bytes -= bytes;
        Some((address, message))
    }

    #[inline]
    pub fn serve(&mut self, executor: &mut Executor, request: Standalone<'_, A>) -> Served<'_> {
        let Standalone { address, mut client, mut wire, message, mut ticket, is_datagram, reply_bytes_max } = request;
        let may_wait = !is_datagram || ticket.is_some() || self.has_room(executor.core());
        let (before, reply) = (executor.traces(), &mut self.reply);
        reply.clear();
        reply.shrink_to(4 * crate::execute::LARGE_BYTES);
        let attempt = Attempt { executor, client: &mut client, ticket: &mut ticket, is_datagram, may_wait };
        let ran = with_wire!(&mut wire, wire => attempt.run_all(wire, message, reply));
        let (is_repeatable, core) = (executor.traces() == before, executor.core());
        if let (Some((Outcome::Parked, _)), Some(ticket), true) = (&ran, ticket, may_wait) {
            let is_blocked = core.patience_after_leaving(ticket) == Some(Duration::ZERO);
            let bytes =
                if is_blocked && message.len() <= BLOCKED_BYTES_FREE { 0 } else { WAITING_BYTES + message.len() };
            self.waiting_bytes += bytes;
            self.parked.insert(ticket, (address, message.to_vec(), bytes));
            return if is_blocked { Served::Blocked(ticket) } else { Served::Later };
        }
        core.release(&mut ticket);
        let (hold, tag) = match ran {
            None => return if is_datagram { Served::Later } else { Served::Stalled },
            Some((Outcome::Replied(_), _)) if reply.len() > reply_bytes_max && is_repeatable => {
                return Served::TooLong;
            }
            Some((Outcome::Replied(need), _)) if core.acknowledged().covers(&need) => {
                return Served::Reply(&self.reply);
            }
            Some((Outcome::Replied(need), tag)) if may_wait => (Hold::Log { need, since: core.now().instant }, tag),
            Some((Outcome::Delegated(to), tag)) => (Hold::Delegated(to), tag),
            Some(_) if !is_datagram => return Served::Stalled,
            Some((_, tag)) => {
                core.counters_mut().datagrams_refused += 1;
                let busy = Refusal::new(RefusalKind::Busy, "the server's queues are full; send more slowly");
                reply.clear();
                with_wire!(&wire, wire => wire.refuse(tag, &busy, reply));
                return Served::Reply(&self.reply);
            }
        };
        if !core.admission().is_passive() {
            self.waiting_bytes += WAITING_BYTES + reply.len();
            self.held.push(HeldReply { address, client, wire, tag, hold, bytes: reply.clone() });
        }
        Served::Later
    }

    /// Hands `send` the held replies that may leave now.
    #[inline]
    pub fn release(&mut self, core: &mut Core, mut send: impl FnMut(&A, &[u8])) {
        self.held.retain_mut(|HeldReply { address, client, wire, tag, hold, bytes }| {
            let Some(verdict) = hold.poll(core, client, bytes.is_empty()) else { return true };
            self.waiting_bytes -= WAITING_BYTES + bytes.len();
            match verdict {
                Verdict::Confirmed => {}
                Verdict::Replaced(reply) => *bytes = reply,
                Verdict::Refused(refusal) => {
                    bytes.clear();
                    with_wire!(&*wire, wire => wire.refuse(*tag, &refusal, bytes));
                }
            }
            send(address, bytes);
            false
        });
    }
}

struct Attempt<'a> {
    executor: &'a mut Executor,
    client: &'a mut Client,
    ticket: &'a mut Option<Ticket>,
    is_datagram: bool,
    may_wait: bool,
}

impl Attempt<'_> {
    /// Leaves the last request's reply in `out`. `None` says that the message is garbled beyond an answer.
    #[inline]
    fn run_all<W: Wire>(mut self, wire: &mut W, mut input: &[u8], out: &mut Vec<u8>) -> Option<(Outcome, Tag)> {
        loop {
            match wire.decode(input, &self.executor.core().budget().limits(true)) {
                Decoded::Complete { call, echo, used } => {
                    // A value that is over the limit is not forwarded whole.
                    let (tag, (message, rest)) = (W::tag(&echo), input.split_at(used.min(input.len())));
                    let is_preamble = !rest.is_empty() && !self.is_datagram;
                    if is_preamble && self.executor.awaits_transaction(*self.ticket) {
                        input = rest;
                        continue;
                    }
                    match self.run(wire, &Incoming { call, echo, message, is_preamble }, out) {
                        Outcome::Replied(_) if out.is_empty() && self.client.continues_reply() => {}
                        Outcome::Replied(_) if is_preamble => input = rest,
                        outcome => return Some((outcome, tag)),
                    }
                    out.clear();
                }
                Decoded::Invalid { tag, refusal, .. } | Decoded::Fatal(Some((tag, refusal))) => {
                    self.executor.count_invalid(self.client.carrier, Some(&refusal));
                    wire.refuse(tag, &refusal, out);
                    return Some((Outcome::Replied(Watermarks::default()), tag));
                }
                Decoded::Incomplete { .. } | Decoded::Fatal(None) => {
                    self.executor.count_invalid(self.client.carrier, None);
                    return None;
                }
            }
        }
    }

    #[inline]
    fn run<W: Wire>(&mut self, wire: &mut W, request: &Incoming<'_, W>, out: &mut Vec<u8>) -> Outcome {
        let Self { executor, client, ticket, is_datagram, may_wait } = self;
        let outcome = if *may_wait || matches!(request.call.request, Request::Get { .. }) {
            let caller = Caller { client, ticket, reply_bytes_now: usize::MAX, may_forward: *is_datagram };
            executor.execute(caller, wire, request, out)
        } else {
            Outcome::Stalled
        };
        if !matches!(outcome, Outcome::Stalled) || !*is_datagram || !executor.core().admission().has_slots() {
            return outcome;
        }
        // In a cluster it waits as a forwarded request, unless its client tries again by itself.
        let routed = match (wire.dialect(&request.echo), only_slot(&request.call.request)) {
            (None, _) => Err(unavailable().into()),
            (_, Some(slot)) => executor.forward(client, wire, request, Elsewhere { slot, reach: Reach::One }),
            (_, None) => return outcome,
        };
        *executor.messages(client.carrier) += 1;
        executor.conclude(client, routed, Watermarks::default(), |it| wire.refuse(W::tag(&request.echo), it, out))
    }
}
