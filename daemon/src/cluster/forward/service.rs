//! Running the requests that other nodes forward. Replies leave as they become ready, so one that waits
//! for the disk holds up no other.

use std::collections::BTreeMap;
use std::time::Instant;

use nmdb_backend::Watermarks;
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{Reactor, StreamId};
use nmdb_transport::wire::nmdb::Fields;
use nmdb_transport::wire::{Decoded, Dialect, Tag, Wire};

use super::{Envelope, PART_OVERHEAD_BYTES, SMALL_BYTES_MAX, cross_slot, frame};
use crate::cluster::Reach;
use crate::cluster::channel::{self, Channel, Channels};
use crate::commands::Client;
use crate::engine::{DATABASES, Engine, Halt, Ticket};
use crate::server::{AnyWire, Asker, execute, verdict, with_wire};

/// One connection's share of a turn.
const TURN_REQUESTS_MAX: usize = 256;
/// A connection's requests wait while this much of its replies is unsent.
const OUTPUT_BYTES_MAX: usize = 256 << 10;

struct Request {
    stream: StreamId,
    kind: u8,
    payload: Vec<u8>,
}

struct HeldReply {
    stream: StreamId,
    id: u64,
    bytes: Vec<u8>,
    need: Watermarks,
    addressee: (Dialect, Tag),
    held_at: Instant,
}

#[derive(Default)]
pub struct Service {
    channels: Vec<Channel>,
    parked: BTreeMap<Ticket, Request>,
    held: Vec<HeldReply>,
    /// Of `parked` and `held`. At the budget for buffers, no more requests are read.
    waiting_bytes: usize,
}

impl Service {
    pub fn accept(&mut self, channel: Channel) {
        self.channels.push(channel);
    }

    /// Returns whether it has run any request, and so may have more.
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor, channels: &Channels) -> bool {
        let (mut all, mut has_run) = (std::mem::take(&mut self.channels), false);
        all.retain_mut(|channel| {
            for _ in 0..TURN_REQUESTS_MAX {
                let is_idle = reactor.input(channel.stream).is_empty() || self.waiting_bytes >= engine.budget.buffers;
                if is_idle || channel.unsent(reactor) >= OUTPUT_BYTES_MAX {
                    break;
                }
                match channel.receive(reactor, engine.budget.message_bytes_max) {
                    Ok(Some((kind, payload))) => {
                        self.run(engine, reactor, Request { stream: channel.stream, kind, payload }, None)
                    }
                    Ok(None) => break,
                    Err(_) => reactor.abort(channel.stream),
                }
                has_run = true;
            }
            channels.is_open(channel)
        });
        self.channels = all;
        has_run
    }

    pub fn wake(&mut self, engine: &mut Engine, reactor: &mut Reactor, ticket: Ticket) {
        if let Some(request) = self.parked.remove(&ticket) {
            self.waiting_bytes -= PART_OVERHEAD_BYTES + request.payload.len();
            self.run(engine, reactor, request, Some(ticket));
        }
    }

    fn run(&mut self, engine: &mut Engine, reactor: &mut Reactor, request: Request, mut ticket: Option<Ticket>) {
        let (stream, mut fields) = (request.stream, Fields(&request.payload));
        let (id, envelope) = (fields.u64(), Envelope::decode(&mut fields));
        let addressed = id.zip(envelope).and_then(|(id, Envelope { dialect, database, bucket })| {
            let bucket = engine.buckets.iter().position(|named| named.config.name.as_bytes() == bucket)?;
            let client = Client { database, ..Client::new(bucket, Carrier::Tcp, None, true) };
            (usize::from(database) < DATABASES).then_some((id, dialect, client))
        });
        let Some((id, dialect, mut client)) = addressed else {
            log::warn!("a forwarded request is garbled, or for an unknown bucket; give all nodes the same buckets");
            return reactor.abort(stream);
        };
        let (before, mut bytes) = (engine.log.sequence(), Vec::new());
        let ran = with_wire!(&mut AnyWire::speaking(dialect), wire => {
            run_all(engine, (&mut client, &mut ticket), wire, fields.0, &mut bytes)
        });
        if let (Err(Halt::Park), Some(ticket)) = (&ran, ticket) {
            self.waiting_bytes += PART_OVERHEAD_BYTES + request.payload.len();
            self.parked.insert(ticket, request);
            return;
        }
        ticket.into_iter().for_each(|ticket| engine.parking.release(ticket));
        let is_too_long = request.kind == frame::REQUEST && bytes.len() > SMALL_BYTES_MAX;
        match ran {
            Ok(_) if is_too_long && engine.log.sequence() == before => {
                channel::send(reactor, stream, frame::TOO_LONG, &[&id.to_be_bytes()]);
            }
            Ok((need, _)) if engine.acknowledged.covers(&need) => {
                channel::send(reactor, stream, frame::REPLY, &[&id.to_be_bytes(), &bytes]);
            }
            Ok((need, tag)) => {
                self.waiting_bytes += PART_OVERHEAD_BYTES + bytes.len();
                self.held.push(HeldReply {
                    stream,
                    id,
                    bytes,
                    need,
                    addressee: (dialect, tag),
                    held_at: engine.now.instant,
                });
            }
            Err(_) => channel::send(reactor, stream, frame::AGAIN, &[&id.to_be_bytes()]),
        }
    }

    /// Sends the held replies that may leave now.
    pub fn release(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.held.retain_mut(|HeldReply { stream, id, bytes, need, addressee: (dialect, tag), held_at }| {
            let Some(verdict) = verdict(engine, need, *held_at) else { return true };
            self.waiting_bytes -= PART_OVERHEAD_BYTES + bytes.len();
            if let Some(refusal) = verdict.err().filter(|_| !bytes.is_empty()) {
                let mut wire = AnyWire::speaking(*dialect);
                // memcached's wire learns from the first byte that it sees whether to speak binary.
                with_wire!(&mut wire, wire => _ = wire.decode(&[bytes[0] & !1], &engine.budget.limits(true)));
                bytes.clear();
                with_wire!(&wire, wire => wire.refuse(*tag, &refusal, bytes));
            }
            channel::send(reactor, *stream, frame::REPLY, &[&id.to_be_bytes(), bytes]);
            false
        });
    }
}

/// Leaves the last request's reply in `out`. Those before it only prepare the connection, so all may run again.
fn run_all<W: Wire>(
    engine: &mut Engine,
    (client, ticket): (&mut Client, &mut Option<Ticket>),
    wire: &mut W,
    mut input: &[u8],
    out: &mut Vec<u8>,
) -> Result<(Watermarks, Tag), Halt> {
    let mut last = Default::default();
    while !input.is_empty() {
        out.clear();
        let (tag, refusal) = match wire.decode(input, &engine.budget.limits(true)) {
            Decoded::Complete { call, echo, used } => {
                let asker = Asker { client, ticket, reply_bytes_now: usize::MAX };
                match execute(engine, asker, wire, (&call, &echo), out) {
                    Err(Halt::Elsewhere(elsewhere)) if elsewhere.reach != Reach::One => (W::tag(&echo), cross_slot()),
                    ran => {
                        (last, input) = ((ran?, W::tag(&echo)), &input[used..]);
                        continue;
                    }
                }
            }
            Decoded::Invalid { tag, refusal, .. } | Decoded::Fatal(Some((tag, refusal))) => (tag, refusal),
            Decoded::Incomplete { .. } | Decoded::Fatal(None) => return Err(Halt::Stall),
        };
        wire.refuse(tag, &refusal, out);
        return Ok((Watermarks::default(), tag));
    }
    Ok(last)
}
