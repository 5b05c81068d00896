//! A `--managed` server's part in its cluster.
//!
//! Commands see the [`Gate`], which holds the layout and says which keys may be served. [`Cluster`] runs
//! once in a turn, and does what needs sockets or takes long: forwarding, slot moves and surveys.

mod admin;
mod channel;
mod forward;
mod gate;
mod greeting;
mod moves;
mod survey;
mod walk;

use std::time::Duration;

use foldhash::HashMap;
use nmdb_mirror::cluster::Listener;
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Datagrams, Event, ListenerId, Reactor, StreamId};

pub use self::admin::{Manage, slots, status, survey};
use self::channel::Channels;
use self::forward::{Courier, Service};
pub use self::forward::{Promise, divert, forward, only_slot};
pub use self::gate::{Elsewhere, Gate, Reach};
pub use self::greeting::Greeting;
use self::moves::Moves;
use self::survey::Surveyor;
use crate::config::Config;
use crate::engine::{Engine, Ticket};

/// What a LINK request names.
pub const FORWARD_PROTOCOL: &str = "forward/1";
pub const MOVE_PROTOCOL: &str = "move/1";

/// While clients keep the loop busy, moves and surveys get a slice this often.
const BACKGROUND_PERIOD: Duration = Duration::from_millis(1);

pub struct Cluster {
    channels: Channels,
    courier: Courier,
    service: Service,
    moves: Moves,
    surveyor: Surveyor,
    /// By instance, for each partition that this server has led. `None` if it is not to serve TIPC.
    tipc: Option<HashMap<u32, Option<ListenerId>>>,
    background_at: std::time::Instant,
    /// How long the loop may sleep.
    pub wait: Duration,
}

/// Only the parts of a managed server call this.
fn gate(engine: &mut Engine) -> &mut Gate {
    engine.cluster.as_mut().expect("the server is managed")
}

impl Cluster {
    pub fn new(config: &Config, engine: &mut Engine, listeners: Vec<Listener>, serves_tipc: bool) -> Self {
        engine.cluster = Some(Box::new(Gate::new(listeners)));
        Self {
            channels: Channels::new(config.replication.password.clone()),
            courier: Courier::default(),
            service: Service::default(),
            moves: Moves::default(),
            surveyor: Surveyor::new(config, engine.now.instant),
            tipc: serves_tipc.then(HashMap::default),
            background_at: engine.now.instant,
            wait: Duration::ZERO,
        }
    }

    pub fn adopt_forwarding(&mut self, stream: StreamId) {
        self.service.accept(self.channels.accept(stream));
    }

    pub fn adopt_move(&mut self, stream: StreamId) {
        self.moves.accept(self.channels.accept(stream));
    }

    /// Returns whether the event is dealt with.
    pub fn handle(&mut self, event: Event, engine: &mut Engine, reactor: &mut Reactor) -> bool {
        let Event::Datagrams(listener) = event else { return self.channels.handle(event, reactor) };
        // The instance of a partition that another server leads now is that server's to answer.
        let mut instances = self.tipc.iter().flatten();
        let is_stale = instances.any(|(at, id)| *id == Some(listener) && Some(*at) != gate(engine).tipc_instance());
        if is_stale {
            reactor.receive(listener, &mut Datagrams::default());
        }
        is_stale
    }

    /// Opens the partition's TIPC instance when this server first leads it.
    pub fn listen(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> Option<ListenerId> {
        let (opened, instance) = (self.tipc.as_mut()?, gate(engine).tipc_instance()?);
        if opened.contains_key(&instance) {
            return None;
        }
        let endpoint = Endpoint::Tipc { lower: instance, upper: instance };
        let listener = reactor.listen(&endpoint).inspect_err(|error| log::info!("skipping tipc: {error}")).ok();
        listener.inspect(|_| log::info!("listening for nmdb on {endpoint}"));
        opened.insert(instance, listener);
        listener
    }

    pub fn wake(&mut self, engine: &mut Engine, reactor: &mut Reactor, ticket: Ticket) {
        self.service.wake(engine, reactor, ticket);
    }

    /// The part of a turn that may write to the log.
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor, has_clients: bool) {
        let has_requests = self.service.serve(engine, reactor, &self.channels);
        let is_due = !(has_clients || has_requests) || engine.now.instant >= self.background_at;
        if is_due {
            self.background_at = engine.now.instant + BACKGROUND_PERIOD;
        }
        let has_more =
            self.moves.serve(engine, reactor, &mut self.channels, is_due) | self.surveyor.serve(engine, is_due);
        let must_retry = self.courier.serve(engine, reactor, &mut self.channels);
        self.wait = match (has_more || has_requests, must_retry) {
            (true, _) => Duration::ZERO,
            (false, true) => forward::RETRY,
            (false, false) => Duration::MAX,
        };
    }

    /// Follows the replication node's turn. Returns whether requests that were made to wait should be tried again.
    pub fn end_turn(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> bool {
        self.service.release(engine, reactor);
        self.moves.confirm(engine, reactor);
        let is_established = moves::is_established(engine);
        let now = engine.now.instant;
        gate(engine).end_turn(now, is_established)
    }
}
