//! Replication in the daemon: it connects `nmdb_mirror`'s node to the sockets, the engine and the clock.
//!
//! The node runs once in a turn, after the turn's entries are in the journal and before any reply
//! is released. Commands see what it last decided in [`State`], and reach it through orders.

mod digests;
mod host;
mod links;
mod load;
mod orders;
mod saved;
mod state;
mod status;

use std::time::Duration;

use anyhow::Result;
use nmdb_backend::Watermarks;
use nmdb_mirror::replication::{Message, Node, Role};
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Datagrams, Event, Reactor, StreamId};

use self::host::Server;
pub use self::links::LinkProtocol;
use self::links::{Arrival, Links};
use self::load::Loads;
pub use self::orders::Order;
use self::orders::Waiting;
pub use self::state::State;
pub use self::status::{current, report, stats};
use crate::clock::since_boot;
use crate::commands::Client;
use crate::config::Config;
use crate::database::{Job, MirrorJob};
use crate::engine::Engine;

/// Batches of datagrams that one socket receives in a turn.
const TURN_BATCHES_MAX: usize = 16;

pub struct Replication {
    links: Links,
    loads: Loads,
    /// Orders that have been carried out, and wait for what they bring about.
    waiting: Vec<Waiting>,
    /// The frames being handled, copied so that the node can write to the reactor meanwhile.
    frames: Vec<u8>,
    datagrams: Datagrams,
    /// What the database thread was last told.
    retains: Option<bool>,
    /// How long the loop may sleep.
    pub wait: Duration,
}

impl Replication {
    /// `listening` are the default bucket's listeners for the nmdb protocol.
    pub fn new(config: &Config, engine: &mut Engine, reactor: &mut Reactor, listening: &[Endpoint]) -> Result<Self> {
        let mut links = Links::new(&config.replication, reactor, listening)?;
        let (mut options, saved) = engine.replication.take_beginnings();
        let peers = saved.roster.nodes.iter().chain(&options.mirror_of);
        peers.filter_map(|peer| peer.parse().ok()).for_each(|peer| _ = links.learn_address(&peer));
        (options.address, options.multicast) = (links.address(), links.multicasts());
        let node = Node::new(since_boot(), &Server { engine, reactor, links: &mut links }, options, saved);
        if let Role::Mirror { of } = node.role() {
            log::info!("starting as a mirror of {}", of.as_deref().unwrap_or("nobody"));
        }
        engine.replication.node = Some(Box::new(node));
        let (loads, waiting, frames, datagrams) = Default::default();
        let mut replication = Self { links, loads, waiting, frames, datagrams, retains: None, wait: Duration::ZERO };
        replication.turn(engine, reactor);
        Ok(replication)
    }

    /// Takes over a client's stream.
    pub fn adopt(&mut self, stream: StreamId, client: &Client) {
        match client.link {
            Some(LinkProtocol::Replication) => self.links.accept(stream, client.peer),
            Some(LinkProtocol::Load) => self.loads.open(stream, client.bucket),
            _ => {}
        }
    }

    /// Returns whether the event is for one of its streams or sockets.
    #[inline]
    pub fn handle(&mut self, event: Event, reactor: &mut Reactor) -> bool {
        self.links.handle(event) || self.loads.handle(event, reactor)
    }

    /// Runs bulk loads, which write as clients do.
    pub fn serve_loads(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.loads.serve(engine, reactor);
    }

    /// What SIGUSR2 does to a server with log mirrors. Returns false for any other server.
    pub fn switch_role(engine: &mut Engine) -> bool {
        let state = &mut engine.replication;
        match (state.node().is_primary(), state.node().has_peers()) {
            _ if state.is_managed => state.wants_switchover = true,
            (true, false) => return false,
            (true, true) => state.orders.push((None, Order::Halt { fence: 0 })),
            (false, _) => state.orders.push((None, Order::Promote { force: true, switchover: false })),
        }
        true
    }

    /// Returns whether requests that were made to wait should be tried again.
    pub fn turn(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> bool {
        let is_alone = self.links.is_idle() && engine.replication.is_alone() && self.waiting.is_empty();
        if is_alone && self.retains == Some(false) {
            self.wait = if self.loads.has_work() { Duration::ZERO } else { Duration::MAX };
            return false;
        }
        let mut node = engine.replication.node.take().expect("only this takes the node out");
        let (now, server) = (since_boot(), &mut Server { engine, reactor, links: &mut self.links });
        server.publish(now, &mut node);
        server.retry_save();
        Self::deliver(now, &mut node, server, &mut self.frames, &mut self.datagrams);
        for (ticket, order) in std::mem::take(&mut server.engine.replication.orders) {
            self.waiting.extend(order.carry_out(now, &mut node, server, ticket));
        }
        server.end_batch();
        let end = server.engine.log.sequence();
        self.wait = node.poll(now, server);
        server.end_batch();
        server.publish(now, &mut node);
        let outcome = node.take_outcome();
        self.waiting.retain(|waiting| !waiting.conclude(now, &node, server, outcome.as_ref()));
        server.links.listen_for_multicast(server.reactor, &node, server.engine.catalog.epochs());

        let has_work = engine.log.sequence() != end || !self.links.is_quiet() || self.loads.has_work();
        if has_work || !engine.replication.reads.is_empty() {
            self.wait = Duration::ZERO;
        }
        let wants_entries = node.wants_entries();
        if self.retains.replace(wants_entries) != Some(wants_entries) {
            engine.post(Job::Mirror(MirrorJob::Retain(wants_entries)));
            engine.log.tap = wants_entries.then(Vec::new);
        }
        engine.log.mirrored =
            node.waits_for_others().then(|| node.acknowledged(Watermarks::all(engine.log.sequence())));
        engine.log.send(false);
        engine.refresh_marks();
        engine.replication.put_back(now, node)
    }

    /// Hands the node all that has come from the network and the database thread.
    fn deliver(
        now: Duration,
        node: &mut Node,
        server: &mut Server<'_>,
        frames: &mut Vec<u8>,
        datagrams: &mut Datagrams,
    ) {
        if let Some(cause) = server.engine.replication.failure.take() {
            log::error!("{cause}");
            node.give_up_source(now, server, cause);
        }
        for (link, read) in std::mem::take(&mut server.engine.replication.reads) {
            node.handle_read(server, link, read);
        }
        // Datagrams go first, or a beat that has overtaken them would look like a gap.
        for listener in server.links.take_ready() {
            for _ in 0..TURN_BATCHES_MAX {
                server.reactor.receive(listener, datagrams);
                let messages = datagrams.iter().filter_map(|(_, bytes)| Message::decode(bytes).ok()?);
                if messages.map(|(message, _)| node.handle_datagram(now, server, &message)).count() <= 1 {
                    break;
                }
            }
        }
        while let Some((link, arrival)) = server.links.next_arrival(server.reactor, frames) {
            match arrival {
                Arrival::Opened(peer) => {
                    peer.inspect(|peer| server.learn_address(node, &Endpoint::Tcp(*peer)));
                    node.handle_accepted(now, link);
                }
                Arrival::Closed => node.handle_closed(now, server, link),
                Arrival::Frames => {
                    node.handle_bytes(now, link);
                    let mut rest = &frames[..];
                    while let Some(decoded) = Message::decode(rest).transpose() {
                        let Ok((message, length)) = decoded.inspect_err(|error| log::warn!("{error}")) else {
                            server.links.abort(server.reactor, link);
                            break;
                        };
                        node.handle_message(now, server, link, message);
                        rest = &rest[length..];
                    }
                }
            }
        }
    }

    /// For the logins to peers from now on.
    pub fn set_password(&mut self, password: &[u8]) {
        self.links.password = password.to_vec();
    }
}
