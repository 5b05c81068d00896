//! Taking errands to their owners, over two pipelined connections to each: one for small messages and
//! one for large. A write is sent again only if its owner said that it did nothing.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use nmdb_transport::reactor::Reactor;
use nmdb_transport::wire::nmdb::Fields;
use nmdb_transport::{Refusal, RefusalKind};

use super::{Errand, RETRY, SMALL_BYTES_MAX, frame};
use crate::cluster::channel::{self, Channel, Channels};
use crate::cluster::gate::unavailable;
use crate::cluster::{FORWARD_PROTOCOL, gate};
use crate::engine::Engine;

/// How long a node may take to greet, and one that is no longer a primary to answer.
const PATIENCE: Duration = Duration::from_secs(1);
/// A part's id is its errand's number, above this many bits for its index.
const INDEX_BITS: u32 = 24;

struct Running {
    errand: Errand,
    replies: Vec<Vec<u8>>,
    missing: usize,
    reply_bytes: usize,
    deadline: Instant,
}

#[derive(Clone, Copy)]
struct Part {
    id: u64,
    is_large: bool,
    send_at: Instant,
}

struct Lane {
    channel: Channel,
    sent: HashSet<u64>,
    /// When it last answered, or began to owe an answer.
    heard_at: Instant,
}

#[derive(Default)]
pub struct Courier {
    /// By number, and so by deadline.
    running: BTreeMap<u64, Running>,
    begun: u64,
    unsent: Vec<Part>,
    /// By address, and whether it is for large messages.
    lanes: HashMap<(String, bool), Lane>,
}

fn unknown() -> Refusal {
    Refusal::new(RefusalKind::Unknown, "the key's node did not answer; the request may or may not have taken effect")
}

impl Courier {
    /// Returns whether parts are waiting to be sent.
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor, channels: &mut Channels) -> bool {
        let (now, deadline) = (engine.now.instant, engine.now.instant + engine.write_timeout);
        for errand in std::mem::take(&mut gate(engine).outbox.errands) {
            self.begun += 1;
            for ((_, request), id) in errand.parts.iter().zip(self.begun << INDEX_BITS..) {
                self.unsent.push(Part { id, is_large: request.len() > SMALL_BYTES_MAX, send_at: now });
            }
            let (replies, missing) = (vec![Vec::new(); errand.parts.len()], errand.parts.len());
            self.running.insert(self.begun, Running { errand, replies, missing, reply_bytes: 0, deadline });
        }
        let mut lanes = std::mem::take(&mut self.lanes);
        lanes.retain(|(address, is_large), lane| {
            let heard = self
                .hear(engine, reactor, lane)
                .inspect_err(|cause| log::warn!("cannot forward to {address}: {cause}"));
            let is_primary =
                |engine: &mut Engine| gate(engine).layout.partitions.iter().any(|it| it.primary.address == *address);
            let is_silent = match now - lane.heard_at {
                silence if !lane.channel.is_greeted() => silence > PATIENCE,
                _ if lane.sent.is_empty() => false,
                silence => silence > engine.write_timeout || silence > PATIENCE && !is_primary(engine),
            };
            let works = heard.is_ok() && channels.is_open(&lane.channel) && !is_silent;
            if !works {
                reactor.abort(lane.channel.stream);
                lane.sent
                    .iter()
                    .for_each(|&id| self.lose(engine, Part { id, is_large: *is_large, send_at: now + RETRY }));
            }
            works
        });
        self.lanes = lanes;
        for part in std::mem::take(&mut self.unsent) {
            let later = self.send(engine, reactor, channels, part);
            self.unsent.extend(later);
        }
        while let Some((&number, _)) =
            self.running.first_key_value().filter(|(_, first)| now > first.deadline + PATIENCE)
        {
            self.end(engine, number, Some(unknown()));
        }
        !self.unsent.is_empty()
    }

    /// Returns the part if it is to be tried again.
    fn send(
        &mut self,
        engine: &mut Engine,
        reactor: &mut Reactor,
        channels: &mut Channels,
        part: Part,
    ) -> Option<Part> {
        let (now, number) = (engine.now.instant, part.id >> INDEX_BITS);
        let Running { errand, deadline, .. } = self.running.get(&number)?;
        if now > *deadline {
            self.end(engine, number, Some(unavailable()));
            return None;
        } else if now < part.send_at || part.is_large && !errand.promise.is_next.get() && is_awaited(errand) {
            return Some(part);
        }
        let (slot, request) = &errand.parts[index(part.id)];
        let later = Some(Part { send_at: now + RETRY, ..part });
        let Some(owner) = gate(engine).owner(*slot) else { return later };
        let name = (owner.primary.address.clone(), part.is_large);
        let Some(lane) = self.lanes.get_mut(&name) else {
            if let Ok(channel) = channels.connect(reactor, &name.0, FORWARD_PROTOCOL) {
                self.lanes.insert(name, Lane { channel, sent: HashSet::default(), heard_at: now });
            }
            return later;
        };
        // Until the greeting nothing is sent, so that a node that is down leaves no write in doubt.
        if !lane.channel.is_greeted() {
            return Some(part);
        }
        let kind = if part.is_large { frame::LARGE_REQUEST } else { frame::REQUEST };
        channel::send(reactor, lane.channel.stream, kind, &[&part.id.to_be_bytes(), &errand.envelope, request]);
        lane.heard_at = if lane.sent.is_empty() { now } else { lane.heard_at };
        lane.sent.insert(part.id);
        None
    }

    fn hear(&mut self, engine: &mut Engine, reactor: &mut Reactor, lane: &mut Lane) -> Result<(), String> {
        let now = engine.now.instant;
        while let Some((kind, mut payload)) = lane.channel.receive(reactor, engine.budget.message_bytes_max)? {
            let id =
                Fields(&payload).u64().filter(|id| lane.sent.remove(id)).ok_or("it answered what was not asked")?;
            lane.heard_at = now;
            let Some(running) = self.running.get_mut(&(id >> INDEX_BITS)) else { continue };
            let is_large = running.errand.parts[index(id)].1.len() > SMALL_BYTES_MAX;
            match kind {
                frame::AGAIN => self.unsent.push(Part { id, is_large, send_at: now + RETRY }),
                frame::TOO_LONG => self.unsent.push(Part { id, is_large: true, send_at: now }),
                _ => {
                    payload.drain(..size_of_val(&id));
                    (running.missing, running.reply_bytes) = (running.missing - 1, running.reply_bytes + payload.len());
                    running.replies[index(id)] = payload;
                    if running.reply_bytes > engine.budget.message_bytes_max {
                        let refusal = Refusal::new(RefusalKind::ReplyTooLarge, "the reply is too large; ask for less");
                        self.end(engine, id >> INDEX_BITS, Some(refusal));
                    } else if running.missing == 0 {
                        self.end(engine, id >> INDEX_BITS, None);
                    }
                }
            }
        }
        Ok(())
    }

    /// The part was sent, and no answer will come.
    fn lose(&mut self, engine: &mut Engine, part: Part) {
        match self.running.get(&(part.id >> INDEX_BITS)) {
            Some(running) if running.errand.is_read => self.unsent.push(part),
            _ => self.end(engine, part.id >> INDEX_BITS, Some(unknown())),
        }
    }

    fn end(&mut self, engine: &mut Engine, number: u64, failure: Option<Refusal>) {
        let Some(Running { errand, replies, .. }) = self.running.remove(&number) else { return };
        let room = engine.budget.buffers;
        let gate = gate(engine);
        gate.has_changed |= gate.outbox.bytes >= room;
        gate.outbox.bytes -= errand.bytes();
        errand.promise.result.set(Some(match failure {
            Some(_) if errand.is_silent => Ok(Vec::new()),
            Some(refusal) => Err(refusal),
            None => Ok(errand.join.of(replies)),
        }));
    }
}

fn index(id: u64) -> usize {
    (id & ((1 << INDEX_BITS) - 1)) as usize
}

/// False once the client has gone.
fn is_awaited(errand: &Errand) -> bool {
    std::rc::Rc::strong_count(&errand.promise) > 1
}
