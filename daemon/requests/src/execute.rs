//! One run of a decoded request, and what comes of it.

mod spanning;

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::{Sequence, Watermarks};
use nmdb_commands::{Client, Password, Sink, Tenant, count_request, may_span};
use nmdb_core::{Core, Elsewhere, Halt, Reach, Ticket, unavailable};
use nmdb_transport::wire::Wire;
use nmdb_transport::{Call, Carrier, Refusal, RefusalKind, Reply, Request, Scope};
use nmdb_view::{Engine, Origin};

use crate::hold::{Delegated, SourceCommit};
use crate::router::{Foreign, Promise, Router, cross_slot, follows_redirects};
use crate::sampler::Sampler;

/// Requests and replies above this size draw on the budget for buffers.
pub const LARGE_BYTES: usize = 64 << 10;

struct Encoder<'a, 'e, W: Wire> {
    wire: &'a mut W,
    echo: &'a W::Echo<'e>,
    out: &'a mut Vec<u8>,
    /// A part of the reply that would end beyond this is dropped, and so are all later ones.
    end_max: usize,
    has_dropped: bool,
    /// The limit that holds even when the buffers have room.
    reply_bytes_max: usize,
    may_grow_later: bool,
}

impl<'a, 'e, W: Wire> Encoder<'a, 'e, W> {
    #[inline(always)]
    fn new(
        wire: &'a mut W,
        echo: &'a W::Echo<'e>,
        out: &'a mut Vec<u8>,
        [bytes_now, reply_bytes_max]: [usize; 2],
    ) -> Self {
        let (end_max, may_grow_later) = (out.len() + reply_bytes_max.min(bytes_now), bytes_now < reply_bytes_max);
        Self { wire, echo, out, end_max, has_dropped: false, reply_bytes_max, may_grow_later }
    }
}

impl<W: Wire> Sink for Encoder<'_, '_, W> {
    #[inline(always)]
    fn send(&mut self, reply: Reply<'_>) {
        self.has_dropped |= self.out.len() + reply.value_bytes() > self.end_max;
        if !self.has_dropped {
            self.wire.encode(self.echo, reply, self.out);
        }
    }

    #[inline]
    fn check(&self) -> Result<(), Halt> {
        if !self.has_dropped && self.out.len() <= self.end_max {
            return Ok(());
        } else if self.may_grow_later {
            return Err(Halt::Stall);
        }
        Err(Halt::refuse(
            RefusalKind::ReplyTooLarge,
            format!("the reply exceeds {} bytes; ask for less", self.reply_bytes_max),
        ))
    }
}

/// A decoded request.
pub struct Incoming<'a, W: Wire> {
    pub call: Call<'a>,
    pub echo: W::Echo<'a>,
    pub message: &'a [u8],
    /// It only prepares the client for a forwarded request that follows.
    pub is_preamble: bool,
}

#[inline(always)]
fn origin(client: &Client, call: &Call<'_>) -> Origin {
    let Client { bucket, database, stale_ok, is_unaware, .. } = *client;
    Origin { bucket, database, scope: call.scope, stale_ok: stale_ok || call.stale_ok, is_unaware }
}

/// Who is asking, and with which ticket if the request was parked before.
pub struct Caller<'a> {
    pub client: &'a mut Client,
    pub ticket: &'a mut Option<Ticket>,
    /// A longer reply makes the request wait, until other clients have read theirs.
    pub reply_bytes_now: usize,
    /// If not, it has been forwarded already.
    pub may_forward: bool,
}

pub enum Outcome {
    /// It has ended, and its reply or refusal must wait for this.
    Replied(Watermarks),
    /// It has ended as far as this server is concerned, and later requests must not overtake it.
    Delegated(Delegated),
    /// Nothing has happened in these cases, and it must be passed in again.
    Parked,
    Stalled,
}

/// Runs requests. It owns the engine, and what the clients of each bucket share.
pub struct Executor {
    pub engine: Engine,
    pub sampler: Sampler,
    tenants: Vec<Rc<Tenant>>,
    router: Option<Rc<RefCell<dyn Router>>>,
    /// Counts the requests that have done something outside this server's log, such as a message or a transaction.
    deeds: u64,
}

impl Executor {
    /// There is one password, or none, for each bucket.
    pub fn new(core: Core, passwords: impl IntoIterator<Item = Option<Password>>) -> Self {
        let tenants = passwords.into_iter().enumerate().map(|(bucket, password)| Tenant::new(bucket, password));
        Self {
            engine: Engine::new(core),
            sampler: Sampler::default(),
            tenants: tenants.collect(),
            router: None,
            deeds: 0,
        }
    }

    #[inline]
    pub fn core(&mut self) -> &mut Core {
        &mut self.engine.core
    }

    #[inline]
    pub fn tenants(&self) -> &[Rc<Tenant>] {
        &self.tenants
    }

    /// If it is the same after a request as before, that request can be run again.
    pub(crate) fn traces(&self) -> (Sequence, u64) {
        (self.engine.core.sequence(), self.deeds)
    }

    pub fn set_router(&mut self, router: Rc<RefCell<dyn Router>>) {
        self.router = Some(router);
    }

    /// Runs a request once, and appends its reply or its refusal to `out`.
    #[inline]
    pub(crate) fn execute<W: Wire>(
        &mut self,
        caller: Caller<'_>,
        wire: &mut W,
        request: &Incoming<'_, W>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        if caller.ticket.is_some() && !request.is_preamble && self.has_span(*caller.ticket) {
            return self.execute_span(caller, wire, request, out);
        }
        let (sample, Incoming { call, echo, .. }) = (self.sampler.choose(), request);
        let Caller { client, ticket, reply_bytes_now, may_forward } = caller;
        let (start, reply_bytes_max) = (out.len(), self.engine.core.budget().message_bytes_max);
        // Counted first, since STATS includes itself.
        *self.messages(client.carrier) += 1;
        let mut view = self.engine.view(ticket, origin(client, call));
        let mut encoder = Encoder::new(wire, echo, out, [reply_bytes_now, reply_bytes_max]);
        let ran = nmdb_commands::run(&mut view, client, &call.request, &mut encoder)
            .and_then(|()| encoder.check())
            .and_then(|()| view.prepare(encoder.out.len() - start));
        let (effects, database) = (view.take_effects(), view.database());
        let outcome = match ran {
            Ok(None) => {
                let need = view.commit();
                client.database = database;
                if let Some(effects) = effects {
                    effects.apply(client);
                    self.deeds += 1;
                }
                Outcome::Replied(need)
            }
            Ok(Some(confirmation)) => {
                view.commit();
                Outcome::Delegated(Delegated::Source(Box::new(SourceCommit { confirmation, effects, database })))
            }
            Err(halt) => {
                // A refusal can tell of a write too, as that of a wrong kind does.
                let need = view.abandon();
                out.truncate(start);
                // Many streams may each try a large reply in one turn, and must not each keep its memory.
                if out.capacity() - start > 4 * LARGE_BYTES {
                    out.shrink_to(start + LARGE_BYTES);
                }
                let routed = match halt {
                    Halt::Elsewhere(Elsewhere { reach: Reach::Several, .. }) if may_span(client, &call.request) => {
                        *self.messages(client.carrier) -= 1;
                        return self.execute_span(
                            Caller { client, ticket, reply_bytes_now, may_forward },
                            wire,
                            request,
                            out,
                        );
                    }
                    Halt::Elsewhere(_) if may_forward && self.answer_from_copy(client, wire, request, out) => {
                        sample.into_iter().for_each(|sample| self.sampler.record(sample, client, &call.request));
                        client.end_request(None);
                        return Outcome::Replied(need);
                    }
                    Halt::Elsewhere(elsewhere) if may_forward => self.forward(client, wire, request, elsewhere),
                    Halt::Elsewhere(elsewhere) if elsewhere.reach != Reach::One => Err(cross_slot().into()),
                    halt => Err(halt),
                };
                // The other node cannot change what this one keeps, such as the script that it is given.
                effects
                    .filter(|_| routed.is_ok())
                    .into_iter()
                    .for_each(|effects| effects.apply_after_forwarding(client));
                return self.conclude(client, routed, need, |refusal| wire.refuse(W::tag(echo), refusal, out));
            }
        };
        client.end_request(None);
        count_request(self.engine.core.counters_mut(), call);
        if let Some(sample) = sample {
            self.sampler.record(sample, client, &call.request);
        }
        outcome
    }

    /// What becomes of a request that has halted.
    pub(crate) fn conclude(
        &mut self,
        client: &mut Client,
        routed: Result<Rc<Promise>, Halt>,
        need: Watermarks,
        refuse: impl FnOnce(&Refusal),
    ) -> Outcome {
        let outcome = match routed {
            Ok(promise) => {
                client.end_request(None);
                Outcome::Delegated(Delegated::Node(promise))
            }
            Err(Halt::Refuse(refusal)) => {
                client.end_request(Some(&refusal));
                refuse(&refusal);
                Outcome::Replied(need)
            }
            Err(Halt::Park) => Outcome::Parked,
            Err(Halt::Stall | Halt::Elsewhere(_)) => Outcome::Stalled,
        };
        // It counts where and when it is answered.
        *self.messages(client.carrier) -= u64::from(!matches!(outcome, Outcome::Replied(_)));
        outcome
    }

    /// Returns whether the request reads a hot key of another node, and is answered.
    fn answer_from_copy<W: Wire>(
        &mut self,
        client: &Client,
        wire: &mut W,
        Incoming { call, echo, .. }: &Incoming<'_, W>,
        out: &mut Vec<u8>,
    ) -> bool {
        let (Request::Get { key }, Some(router)) = (call.request, &self.router) else { return false };
        let is_forwarded = wire.dialect(echo).is_some_and(|dialect| !follows_redirects(client, dialect));
        if !is_forwarded || call.scope == Scope::CacheOnly || !client.preamble.is_empty() {
            return false;
        }
        let mut router = router.borrow_mut();
        let reply = router.read_copy(&self.engine.core, client, key);
        self.engine.core.counters_mut().copy_hits += u64::from(reply.is_some());
        reply.map(|reply| wire.encode(echo, reply, out)).is_some()
    }

    #[cold]
    pub(crate) fn forward<W: Wire>(
        &mut self,
        client: &mut Client,
        wire: &mut W,
        Incoming { call, echo, message, .. }: &Incoming<'_, W>,
        elsewhere: Elsewhere,
    ) -> Result<Rc<Promise>, Halt> {
        let (router, preamble) = (self.router.as_ref().ok_or_else(unavailable)?, std::mem::take(&mut client.preamble));
        let mut success = Vec::new();
        wire.encode(echo, Reply::Done, &mut success);
        let (request, dialect, is_silent) = (&call.request, wire.dialect(echo), success.is_empty());
        let foreign = Foreign { request, message, preamble: &preamble, dialect, is_silent, elsewhere };
        router.borrow_mut().route(&mut self.engine.core, client, foreign)
    }

    /// The count of requests over a carrier.
    #[inline]
    pub fn messages(&mut self, carrier: Carrier) -> &mut u64 {
        let counters = self.engine.core.counters_mut();
        match carrier {
            Carrier::Tipc => &mut counters.messages_tipc,
            Carrier::Udp => &mut counters.messages_udp,
            Carrier::Sctp => &mut counters.messages_sctp,
            Carrier::Unix => &mut counters.messages_unix,
            Carrier::Rdma => &mut counters.messages_rdma,
            Carrier::Tcp => &mut counters.messages_tcp,
        }
    }

    /// Counts a message that did not decode.
    pub(crate) fn count_invalid(&mut self, carrier: Carrier, refusal: Option<&Refusal>) {
        *self.messages(carrier) += 1;
        let counters = self.engine.core.counters_mut();
        *match refusal.map(|refusal| refusal.kind) {
            Some(RefusalKind::Version) => &mut counters.version_mismatches,
            Some(RefusalKind::UnknownCommand) => &mut counters.unknown_requests,
            _ => &mut counters.broken_requests,
        } += 1;
    }
}
