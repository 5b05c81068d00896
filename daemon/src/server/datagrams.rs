//! The nmdb protocol over datagrams: UDP, SCTP and TIPC.
//!
//! A sender can't be slowed down, so a request that finds a queue full is refused at once. Replies
//! leave as they become ready, and only their ids pair them with requests.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use nmdb_backend::Watermarks;
use nmdb_transport::reactor::{Datagrams as Batch, ListenerId, Peer, Reactor};
use nmdb_transport::wire::nmdb::Nmdb;
use nmdb_transport::wire::{Decoded, Tag, Wire};
use nmdb_transport::{Carrier, Refusal, RefusalKind};

use super::execute::{Asker, count_invalid, execute, verdict};
use crate::cluster::{self, Promise};
use crate::commands::Client;
use crate::engine::{Engine, Halt, Ticket};

/// Batches that one listener receives in a turn.
const TURN_BATCHES_MAX: usize = 8;
/// What a waiting request or reply costs beside its bytes.
const WAITING_BYTES: usize = 256;

#[derive(Clone, Copy)]
pub struct Port {
    pub listener: ListenerId,
    pub bucket: usize,
    pub carrier: Carrier,
}

/// A parked request or a held reply.
struct Waiting {
    port: Port,
    peer: Peer,
    bytes: Vec<u8>,
}

struct HeldReply {
    waiting: Waiting,
    need: Watermarks,
    tag: Tag,
    held_at: Instant,
}

#[derive(Default)]
pub struct Datagrams {
    batch: Batch,
    reply: Vec<u8>,
    parked: BTreeMap<Ticket, Waiting>,
    held: Vec<HeldReply>,
    forwarded: Vec<(Port, Peer, Tag, Rc<Promise>)>,
    /// Of `parked` and `held`. At the budget for buffers, new requests are refused.
    waiting_bytes: usize,
}

impl Datagrams {
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn receive(&mut self, engine: &mut Engine, reactor: &mut Reactor, port: Port) {
        let mut batch = std::mem::take(&mut self.batch);
        for _ in 0..TURN_BATCHES_MAX {
            reactor.receive(port.listener, &mut batch);
            let mut count = 0;
            for (peer, message) in batch.iter() {
                count += 1;
                // A mirror's data comes from the log alone, and its refusal could overtake the primary's answer.
                if port.carrier == Carrier::Tipc && !engine.replication.is_primary() {
                    continue;
                }
                if peer.socket_addr().is_none_or(|source| engine.buckets[port.bucket].config.admits(source.ip())) {
                    self.serve(engine, reactor, port, peer, message, None);
                }
            }
            if count <= 1 {
                break;
            }
        }
        self.batch = batch;
    }

    pub fn wake(&mut self, engine: &mut Engine, reactor: &mut Reactor, ticket: Ticket) {
        if let Some(Waiting { port, peer, bytes }) = self.parked.remove(&ticket) {
            self.waiting_bytes -= WAITING_BYTES + bytes.len();
            self.serve(engine, reactor, port, peer, &bytes, Some(ticket));
        }
    }

    fn serve(
        &mut self,
        engine: &mut Engine,
        reactor: &mut Reactor,
        port: Port,
        peer: Peer,
        message: &[u8],
        mut ticket: Option<Ticket>,
    ) {
        let mut wire = Nmdb::datagram(reactor.datagram_bytes_max(port.listener));
        let has_room = self.waiting_bytes < engine.budget.buffers || ticket.is_some();
        self.reply.clear();
        let (need, tag) = match wire.decode(message, &engine.budget.limits(true)) {
            Decoded::Complete { call, echo, .. } => {
                let mut client = Client::new(port.bucket, port.carrier, peer.socket_addr(), true);
                let asker = Asker { client: &mut client, ticket: &mut ticket, reply_bytes_now: usize::MAX };
                let may_run = has_room || matches!(call.request, nmdb_transport::Request::Get { .. });
                let done = if may_run {
                    execute(engine, asker, &mut wire, (&call, &echo), &mut self.reply)
                } else {
                    Err(Halt::Stall)
                };
                let diverted = cluster::divert(engine, &mut client, &mut wire, (&call, &echo, message), &done);
                let done = match diverted {
                    Some(Ok(promise)) => {
                        promise.is_next.set(true);
                        ticket.into_iter().for_each(|ticket| engine.parking.release(ticket));
                        return self.forwarded.push((port, peer, Nmdb::tag(&echo), promise));
                    }
                    Some(Err(Halt::Refuse(refusal))) => {
                        wire.refuse(Nmdb::tag(&echo), &refusal, &mut self.reply);
                        Ok(Watermarks::default())
                    }
                    _ => done,
                };
                match (done, ticket) {
                    (Ok(need), _) if has_room || engine.acknowledged.covers(&need) => (need, Nmdb::tag(&echo)),
                    (Err(Halt::Park), Some(ticket)) if has_room => {
                        self.waiting_bytes += WAITING_BYTES + message.len();
                        self.parked.insert(ticket, Waiting { port, peer, bytes: message.to_vec() });
                        return;
                    }
                    _ => {
                        engine.counters.datagrams_refused += 1;
                        self.reply.clear();
                        let busy = Refusal::new(RefusalKind::Busy, "the server's queues are full; send more slowly");
                        wire.refuse(Nmdb::tag(&echo), &busy, &mut self.reply);
                        (Watermarks::default(), Tag::default())
                    }
                }
            }
            Decoded::Invalid { tag, refusal, .. } | Decoded::Fatal(Some((tag, refusal))) => {
                count_invalid(&mut engine.counters, port.carrier, Some(&refusal));
                wire.refuse(tag, &refusal, &mut self.reply);
                (Watermarks::default(), tag)
            }
            Decoded::Incomplete { .. } | Decoded::Fatal(None) => {
                return count_invalid(&mut engine.counters, port.carrier, None);
            }
        };
        ticket.into_iter().for_each(|ticket| engine.parking.release(ticket));
        if engine.is_passive {
            return;
        }
        if engine.acknowledged.covers(&need) {
            return reactor.send_to(port.listener, &peer, &self.reply);
        }
        self.waiting_bytes += WAITING_BYTES + self.reply.len();
        let waiting = Waiting { port, peer, bytes: self.reply.clone() };
        self.held.push(HeldReply { waiting, need, tag, held_at: engine.now.instant });
    }

    /// Sends the held replies that may leave now.
    pub fn release(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.forwarded.retain(|(port, peer, tag, promise)| {
            let Some(result) = promise.result.take() else { return true };
            let bytes = result.unwrap_or_else(|refusal| {
                let mut bytes = Vec::new();
                Nmdb::datagram(reactor.datagram_bytes_max(port.listener)).refuse(*tag, &refusal, &mut bytes);
                bytes
            });
            reactor.send_to(port.listener, peer, &bytes);
            false
        });
        self.held.retain_mut(|HeldReply { waiting: Waiting { port, peer, bytes }, need, tag, held_at }| {
            let Some(verdict) = verdict(engine, need, *held_at) else { return true };
            self.waiting_bytes -= WAITING_BYTES + bytes.len();
            if let Err(refusal) = verdict {
                bytes.clear();
                Nmdb::datagram(reactor.datagram_bytes_max(port.listener)).refuse(*tag, &refusal, bytes);
            }
            reactor.send_to(port.listener, peer, bytes);
            false
        });
    }
}
