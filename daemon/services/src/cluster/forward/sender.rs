//! Taking requests to their owners, over two pipelined connections to each: one for small messages and
//! one for large. A write is sent again only if its owner said that it did nothing.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use nmdb_commands::RemoteWait;
use nmdb_core::{Core, unavailable};
use nmdb_requests::BLOCKED_BYTES_FREE;
use nmdb_transport::reactor::Reactor;
use nmdb_transport::wire::nmdb::Fields;
use nmdb_transport::{Refusal, RefusalKind};

use nmdb_view::Unblocked;

use super::{ENDINGS, Forwarded, RETRY, SMALL_BYTES_MAX, frame};
use crate::cluster::channels::{Channels, FORWARD_PROTOCOL};
use crate::cluster::state::ClusterState;
use crate::peers::{self, PeerStream};

/// How long a node may take to greet, and one that is no longer a primary to answer.
const PATIENCE: Duration = Duration::from_secs(1);
/// A part's id is its request's number, above this many bits for its index.
const INDEX_BITS: u32 = 24;

struct Running {
    request: Forwarded,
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

struct Connection {
    channel: PeerStream,
    sent: HashSet<u64>,
    /// Those that wait there for other clients. They have no deadline.
    blocked: HashMap<u64, Running>,
    /// When it last answered, or began to owe an answer.
    heard_at: Instant,
}

#[derive(Default)]
pub struct Sender {
    /// By number, and so by deadline, but for the few that were blocked.
    running: BTreeMap<u64, Running>,
    begun: u64,
    unsent: Vec<Part>,
    /// By address, and whether it is for large messages.
    connections: HashMap<(String, bool), Connection>,
}

impl Connection {
    fn end_wait(&self, reactor: &mut Reactor, id: u64, ending: Option<Unblocked>) {
        let code = ENDINGS.iter().position(|it| *it == ending).unwrap_or(0) as u8;
        peers::send(reactor, self.channel.id, frame::END_WAIT, &[&id.to_be_bytes(), &[code]]);
    }
}

fn unknown() -> Refusal {
    Refusal::new(RefusalKind::Unknown, "the key's node did not answer; the request may or may not have taken effect")
}

impl Sender {
    /// Returns whether parts are waiting to be sent.
    pub fn serve(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &mut Channels,
    ) -> bool {
        let (now, deadline) = (core.now().instant, core.now().instant + core.write_timeout());
        for request in std::mem::take(&mut state.outbox.requests) {
            self.begun += 1;
            for ((_, message), id) in request.parts.iter().zip(self.begun << INDEX_BITS..) {
                self.unsent.push(Part { id, is_large: message.len() > SMALL_BYTES_MAX, send_at: now });
            }
            let (replies, missing) = (vec![Vec::new(); request.parts.len()], request.parts.len());
            self.running.insert(self.begun, Running { request, replies, missing, reply_bytes: 0, deadline });
        }
        let mut connections = std::mem::take(&mut self.connections);
        connections.retain(|(address, is_large), connection| {
            let heard = self
                .hear(core, state, reactor, connection)
                .inspect_err(|cause| log::warn!("cannot forward to {address}: {cause}"));
            let is_primary = || state.layout.partitions.iter().any(|it| it.primary.address == *address);
            let is_silent = match now - connection.heard_at {
                silence if !connection.channel.is_greeted() => silence > PATIENCE,
                _ if connection.sent.is_empty() && connection.blocked.is_empty() => false,
                silence if connection.sent.is_empty() => silence > PATIENCE && !is_primary(),
                silence => silence > core.write_timeout() || silence > PATIENCE && !is_primary(),
            };
            let works = heard.is_ok() && channels.is_open(&connection.channel) && !is_silent;
            if !works {
                reactor.abort(connection.channel.id);
                for (id, running) in connection.blocked.drain() {
                    self.resume(state, id, running);
                    self.end(core, state, id >> INDEX_BITS, Some(unknown()));
                }
                connection
                    .sent
                    .iter()
                    .for_each(|&id| self.lose(core, state, Part { id, is_large: *is_large, send_at: now + RETRY }));
            }
            works
        });
        self.connections = connections;
        for part in std::mem::take(&mut self.unsent) {
            let later = self.send(core, state, reactor, channels, part);
            self.unsent.extend(later);
        }
        while let Some((&number, _)) =
            self.running.first_key_value().filter(|(_, first)| now > first.deadline + PATIENCE)
        {
            self.end(core, state, number, Some(unknown()));
        }
        !self.unsent.is_empty()
    }

    /// Returns the part if it is to be tried again.
    fn send(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &mut Channels,
        part: Part,
    ) -> Option<Part> {
        let (now, number) = (core.now().instant, part.id >> INDEX_BITS);
        let Running { request, deadline, .. } = self.running.get(&number)?;
        if now > *deadline {
            self.end(core, state, number, Some(unavailable()));
            return None;
        } else if now < part.send_at || part.is_large && !request.promise.is_next.get() && is_awaited(request) {
            return Some(part);
        }
        let (slot, message) = &request.parts[index(part.id)];
        let later = Some(Part { send_at: now + RETRY, ..part });
        let Some(owner) = state.owner(*slot) else { return later };
        let name = (owner.primary.address.clone(), part.is_large);
        let Some(connection) = self.connections.get_mut(&name) else {
            if let Ok(channel) = channels.connect(reactor, &name.0, FORWARD_PROTOCOL) {
                self.connections.insert(
                    name,
                    Connection { channel, sent: HashSet::default(), blocked: HashMap::default(), heard_at: now },
                );
            }
            return later;
        };
        // Until the greeting nothing is sent, so that a node that is down leaves no write in doubt.
        if !connection.channel.is_greeted() {
            return Some(part);
        }
        let kind = if part.is_large { frame::LARGE_REQUEST } else { frame::REQUEST };
        peers::send(reactor, connection.channel.id, kind, &[&part.id.to_be_bytes(), &request.envelope, message]);
        connection.heard_at = if connection.sent.is_empty() { now } else { connection.heard_at };
        connection.sent.insert(part.id);
        None
    }

    fn hear(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        connection: &mut Connection,
    ) -> Result<(), String> {
        let now = core.now().instant;
        while let Some(frame) = connection.channel.receive(reactor)? {
            let mut fields = Fields(frame.payload());
            let id = fields.u64().filter(|id| connection.sent.remove(id) || connection.blocked.contains_key(id));
            let id = id.ok_or("it answered what was not asked")?;
            connection.heard_at = now;
            if frame.kind() == frame::BLOCKED {
                self.block(state, reactor, connection, id);
                continue;
            } else if let Some(running) = connection.blocked.remove(&id) {
                let is_abandoned = !is_awaited(&running.request);
                self.resume(state, id, Running { deadline: now + core.write_timeout(), ..running });
                if is_abandoned {
                    self.end(core, state, id >> INDEX_BITS, None);
                }
            }
            let Some(running) = self.running.get_mut(&(id >> INDEX_BITS)) else { continue };
            let is_large = running.request.parts[index(id)].1.len() > SMALL_BYTES_MAX;
            match frame.kind() {
                frame::AGAIN => self.unsent.push(Part { id, is_large, send_at: now + RETRY }),
                frame::TOO_LONG => self.unsent.push(Part { id, is_large: true, send_at: now }),
                _ => {
                    (running.missing, running.reply_bytes) =
                        (running.missing - 1, running.reply_bytes + fields.0.len());
                    running.replies[index(id)] = fields.0.to_vec();
                    if running.reply_bytes > core.budget().message_bytes_max {
                        let refusal = Refusal::new(RefusalKind::ReplyTooLarge, "the reply is too large; ask for less");
                        self.end(core, state, id >> INDEX_BITS, Some(refusal));
                    } else if running.missing == 0 {
                        self.end(core, state, id >> INDEX_BITS, None);
                    }
                }
            }
        }
        Ok(())
    }

    fn block(&mut self, state: &mut ClusterState, reactor: &mut Reactor, connection: &mut Connection, id: u64) {
        if let Some(running) = self.running.remove(&(id >> INDEX_BITS)) {
            state.outbox.bytes -= running.request.bytes().min(BLOCKED_BYTES_FREE);
            state.outbox.has_made_room = true;
            running.request.card.iter().for_each(|card| card.remote_wait.set(RemoteWait::Blocked));
            connection.blocked.insert(id, running);
        }
        if connection.blocked.get(&id).is_none_or(|running| !is_awaited(&running.request)) {
            connection.end_wait(reactor, id, None);
            // Its last answer is still to come.
            connection.sent.insert(id);
        }
    }

    /// Takes back a request that was blocked.
    fn resume(&mut self, state: &mut ClusterState, id: u64, running: Running) {
        state.outbox.bytes += running.request.bytes().min(BLOCKED_BYTES_FREE);
        running.request.card.iter().for_each(|card| card.remote_wait.set(RemoteWait::None));
        self.running.insert(id >> INDEX_BITS, running);
    }

    /// Tells the owners of the blocked commands whose client has left, or was unblocked.
    pub fn end_waits(&mut self, reactor: &mut Reactor) {
        for connection in self.connections.values() {
            for (&id, card) in connection.blocked.iter().filter_map(|(id, it)| Some((id, it.request.card.as_ref()?))) {
                if let RemoteWait::Ending(ending) = card.remote_wait.replace(RemoteWait::Blocked) {
                    connection.end_wait(reactor, id, ending);
                }
            }
        }
    }

    /// The part was sent, and no answer will come.
    fn lose(&mut self, core: &mut Core, state: &mut ClusterState, part: Part) {
        match self.running.get(&(part.id >> INDEX_BITS)) {
            Some(running) if running.request.is_read => self.unsent.push(part),
            _ => self.end(core, state, part.id >> INDEX_BITS, Some(unknown())),
        }
    }

    fn end(&mut self, core: &mut Core, state: &mut ClusterState, number: u64, failure: Option<Refusal>) {
        let Some(Running { request, replies, .. }) = self.running.remove(&number) else { return };
        state.outbox.has_made_room |= state.outbox.bytes >= core.budget().buffers;
        state.outbox.bytes -= request.bytes();
        request.promise.result.set(Some(match failure {
            Some(_) if request.is_silent => Ok(Vec::new()),
            Some(refusal) => Err(refusal),
            None => Ok(request.join.of(replies)),
        }));
    }
}

fn index(id: u64) -> usize {
    (id & ((1 << INDEX_BITS) - 1)) as usize
}

/// False once the client has gone.
fn is_awaited(request: &Forwarded) -> bool {
    std::rc::Rc::strong_count(&request.promise) > 1
}
