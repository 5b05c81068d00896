//! A `--managed` server's part in its cluster.
//!
//! The [`ClusterState`] holds the layout, and tells the core which slots may be served. The rest runs once in a turn,
//! and does what needs sockets or takes long: forwarding, copies of hot keys, transactions, listings, slot moves and surveys.

mod admin;
mod channels;
mod copies;
mod cut;
mod forward;
mod listing;
mod moves;
mod relay;
mod slot_walk;
mod state;
mod survey;
mod tenure;
mod transactions;

use std::cell::RefCell;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_commands::Client;
use nmdb_commands::queries::{DescribeCluster, FindPrimary};
use nmdb_core::Ticket;
use nmdb_mirror::cluster::Listener;
use nmdb_mirror::replication::NodeId;
use nmdb_requests::Executor;
use nmdb_transport::reactor::{Datagrams, Event, ListenerId, StreamId};
use nmdb_transport::{Endpoint, Refusal};
use serde_json::{Value, json};

use self::admin::ManagerRequests;
use self::channels::{COPY_PROTOCOL, Channels, FORWARD_PROTOCOL, MOVE_PROTOCOL, RELAY_PROTOCOL, TRANSACTION_PROTOCOL};
use self::copies::{Borrower, Lender};
use self::cut::Cut;
use self::forward::{Receiver, Sender};
use self::listing::{Listings, SHARE_COMMAND};
use self::moves::Moves;
use self::relay::Relay;
use self::state::ClusterState;
use self::survey::Surveyor;
use self::transactions::{Parts, Transactions};
use crate::service::{Access, AdminRequest, Context, Service};

/// While clients keep the loop busy, moves and surveys get a slice this often.
const BACKGROUND_PERIOD: Duration = Duration::from_millis(1);

pub struct ClusterSettings {
    /// Those that clients of other nodes may be sent to.
    pub listeners: Vec<Listener>,
    pub serves_tipc: bool,
    pub peer_ca: Option<PathBuf>,
    /// How many keys of other nodes it may keep copies of.
    pub hot_keys_max: usize,
}

pub struct Cluster {
    /// Shared with the executor, for which it routes requests.
    state: Rc<RefCell<ClusterState>>,
    manager_requests: ManagerRequests,
    channels: Channels,
    sender: Sender,
    receiver: Receiver,
    borrower: Borrower,
    lender: Lender,
    relay: Relay,
    listings: Listings,
    moves: Moves,
    cut: Cut,
    transactions: Transactions,
    surveyor: Surveyor,
    /// By instance, for each partition that this server has led. `None` if it is not to serve TIPC.
    tipc: Option<HashMap<u32, Option<ListenerId>>>,
    background_at: Instant,
}

impl Cluster {
    pub fn start(
        settings: ClusterSettings,
        id: NodeId,
        password: Vec<u8>,
        directory: PathBuf,
        cx: &mut Context<'_>,
    ) -> Self {
        let (state, now) = (
            Rc::new(RefCell::new(ClusterState::new(id, settings.listeners, settings.peer_ca, settings.hot_keys_max))),
            cx.core().now().instant,
        );
        state.borrow_mut().publish(cx.core());
        cx.executor.set_router(state.clone());
        cx.executor.tenants().iter().for_each(|tenant| tenant.hub.set_has_peers(true));
        Self {
            state,
            manager_requests: ManagerRequests::default(),
            channels: Channels::new(password, cx.core().budget().message_bytes_max),
            sender: Sender::default(),
            receiver: Receiver::default(),
            borrower: Borrower::default(),
            lender: Lender::default(),
            relay: Relay::default(),
            listings: Listings::default(),
            moves: Moves::default(),
            cut: Cut::default(),
            transactions: Transactions::new(now),
            surveyor: Surveyor::new(directory, now),
            tipc: settings.serves_tipc.then(HashMap::default),
            background_at: now,
        }
    }

    fn serve_transactions(&mut self, cx: &mut Context<'_>) {
        // The requests that other nodes have just forwarded may have become spans.
        self.transactions.take_queries(cx.core());
        let state = &mut *self.state.borrow_mut();
        let parts =
            &mut Parts { engine: &mut cx.executor.engine, state, reactor: cx.reactor, channels: &mut self.channels };
        self.transactions.follow_role(parts);
        self.transactions.serve(parts, cx.turn);
        self.lender.serve(parts, cx.turn);
        let mut vacate = |slots| self.transactions.vacate(parts, slots) & self.lender.vacate(parts, slots);
        state.is_vacated = state.leaving.as_ref().is_some_and(&mut vacate);
        self.cut.serve(cx.executor.core(), state, &mut self.transactions);
        if self.cut.is_running() {
            cx.turn.wake_within(BACKGROUND_PERIOD);
        }
    }

    /// Opens the partition's TIPC instance when this server first leads it.
    fn listen(&mut self, cx: &mut Context<'_>) {
        let (Some(opened), Some(instance)) = (&mut self.tipc, self.state.borrow().tipc_instance()) else { return };
        opened.entry(instance).or_insert_with(|| {
            let endpoint = Endpoint::Tipc { lower: instance, upper: instance };
            let listener =
                cx.reactor.listen(&endpoint).inspect_err(|error| log::info!("skipping tipc: {error}")).ok()?;
            log::info!("listening for nmdb on {endpoint}");
            cx.turn.opened_listeners.push(listener);
            Some(listener)
        });
    }
}

impl Service for Cluster {
    fn wake(&mut self, cx: &mut Context<'_>, ticket: Ticket) {
        self.receiver.wake(cx.executor, cx.reactor, ticket);
        self.transactions.wake(ticket);
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> bool {
        let Event::Datagrams(listener) = event else { return self.channels.handle(event, cx.reactor) };
        // The instance of a partition that another server leads now is that server's to answer.
        let (mut instances, own) = (self.tipc.iter().flatten(), self.state.borrow().tipc_instance());
        let is_stale = instances.any(|(at, id)| *id == Some(listener) && Some(*at) != own);
        if is_stale {
            cx.reactor.receive(listener, &mut Datagrams::default());
        }
        is_stale
    }

    fn admin(&mut self, cx: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        let (core, state) = (cx.core(), &mut *self.state.borrow_mut());
        match request.command {
            "manage" => {
                self.manager_requests.take(core, state, request)?;
                self.channels.follow(state);
            }
            "cut" => self.cut.take(core, state, request)?,
            "holding" => self.manager_requests.take_holding(request)?,
            SHARE_COMMAND => self.listings.take_request(core, state, request)?,
            "survey" => request.responder.answer(admin::survey(state, request)),
            "slots" => request.responder.answer(Ok(admin::slots(core, state, request.asker.bucket))),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn answer(&mut self, cx: &mut Context<'_>) {
        let (core, state) = (cx.core(), &mut *self.state.borrow_mut());
        for (DescribeCluster { bucket, is_tls }, responder) in core.receive() {
            responder.answer(Rc::new(admin::describe(state, core.bucket(bucket).name(), is_tls)));
        }
        for (FindPrimary { bucket, is_tls, .. }, responder) in core.receive() {
            responder.answer(admin::find_primary(state, core.bucket(bucket).name(), is_tls));
        }
        self.listings.take_queries(core);
        self.transactions.take_queries(core);
        self.manager_requests.advance(core, state);
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        self.listen(cx);
        let has_requests = self.receiver.serve(cx.executor, cx.reactor, &self.channels)
            | self.relay.hear(cx.executor, cx.reactor, &self.channels);
        if cx.executor.tenants().iter().fold(false, |any, tenant| tenant.hub.take_has_remote_endings() | any) {
            self.sender.end_waits(cx.reactor);
        }
        self.serve_transactions(cx);
        let (core, state) = (cx.executor.core(), &mut *self.state.borrow_mut());
        let is_due = !(cx.turn.has_clients || has_requests) || core.now().instant >= self.background_at;
        if is_due {
            self.background_at = core.now().instant + BACKGROUND_PERIOD;
        }
        let has_more = self.moves.serve(core, state, cx.reactor, &mut self.channels, is_due);
        cx.turn.has_made_room |= state.publish(core);
        if has_more | self.surveyor.serve(core, state, is_due) | has_requests {
            cx.turn.wake_within(Duration::ZERO);
        }
        if self.sender.serve(core, state, cx.reactor, &mut self.channels) {
            cx.turn.wake_within(forward::RETRY);
        }
        self.borrower.serve(state, cx.reactor, &mut self.channels, cx.turn.is_tick);
        if !self.listings.is_idle() {
            // What it answers, or asks of other nodes, is taken up in the next turn.
            cx.turn.wake_within(self.listings.serve(core, state).unwrap_or_default());
        }
    }

    fn end_turn(&mut self, cx: &mut Context<'_>) {
        self.relay.send(cx.executor, &self.state.borrow(), cx.reactor, &mut self.channels);
        let state = &mut *self.state.borrow_mut();
        let parts =
            &mut Parts { engine: &mut cx.executor.engine, state, reactor: cx.reactor, channels: &mut self.channels };
        self.transactions.follow_role(parts);
        self.transactions.end_turn(parts, cx.turn);
        let core = cx.executor.core();
        self.receiver.release(core, cx.reactor);
        self.moves.confirm(core, state, cx.reactor);
        let term = state.led().filter(|_| self.moves.is_established(core, state)).map(|led| led.epoch);
        state.settle(core.now().instant, term.is_some_and(|epoch| self.lender.has_outwaited_forerunner(core, epoch)));
        if self.moves.has_layout_to_note(core, state) {
            cx.turn.wake_within(Duration::ZERO);
        }
        cx.turn.has_made_room |= state.publish(core) | state.outbox.take_has_made_room();
        self.manager_requests.advance(core, state);
    }

    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        [COPY_PROTOCOL, FORWARD_PROTOCOL, MOVE_PROTOCOL, RELAY_PROTOCOL, TRANSACTION_PROTOCOL]
            .iter()
            .any(|name| name.as_bytes() == protocol)
            .then_some(Access::Operator)
    }

    fn adopt(&mut self, protocol: &[u8], stream: StreamId, _: &Client) {
        let channel = self.channels.accept(stream);
        match str::from_utf8(protocol) {
            Ok(FORWARD_PROTOCOL) => self.receiver.accept(channel),
            Ok(COPY_PROTOCOL) => self.lender.accept(channel),
            Ok(RELAY_PROTOCOL) => self.relay.accept(channel),
            Ok(TRANSACTION_PROTOCOL) => self.transactions.accept(channel),
            _ => self.moves.accept(channel),
        }
    }

    fn report(&self, executor: &Executor, _: Range<usize>, report: &mut Value) {
        report["cluster"] = admin::status(&self.state.borrow());
        report["cluster"]["transactions"] = self.transactions.status(&executor.engine.core);
        report["cluster"]["hot_keys"] =
            json!({ "copied": self.state.borrow().hot_keys.copy_count(), "lent": self.lender.loan_count() });
    }

    fn memory_bytes(&self) -> usize {
        self.state.borrow().hot_keys.memory_bytes()
    }
}
