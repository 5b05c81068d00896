//! Replication in the daemon: it connects `nmdb_mirror`'s node to the sockets, the core and the clock.
//!
//! The node runs once in a turn, after the turn's entries are in the journal and before any reply is released. What it
//! then admits goes to the core as data. Commands and other services reach it through [`queries`].

mod digests;
mod host;
mod links;
mod orders;
mod primary_address;
mod queries;
mod reads;
mod saved;
mod status;

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use nmdb_backend::Watermarks;
use nmdb_base::since_boot;
use nmdb_commands::Client;
use nmdb_commands::queries::{AwaitMirrors, AwaitSync, DescribeReplication, FindPrimary};
use nmdb_core::{Core, Permit, RolePermits};
use nmdb_mirror::replication::{Admission, Message, Node, NodeId, Options, PROTOCOL, Refused, Role};
use nmdb_requests::Executor;
use nmdb_transport::reactor::{Datagrams, Event, StreamId};
use nmdb_transport::{Endpoint, Refusal, RefusalKind};
use serde_json::Value;

use self::host::{HostState, NodeHost, log_state};
use self::links::{Arrival, Links};
pub use self::orders::Order;
use self::orders::{MirrorWait, OrderWait, SyncWait};
pub use self::primary_address::RedisListener;
use self::primary_address::RedisListeners;
pub use self::queries::{AdoptReader, InspectNode, InspectStanding, NodeFacts, PeerPassword, SwitchRole};
pub use self::saved::Identity;
use crate::service::{Access, AdminRequest, AdminResponder, Context, Service};

/// Batches of datagrams that one socket receives in a turn.
const TURN_BATCHES_MAX: usize = 16;
/// How often a link that waits for the lookup of a name is looked after.
const LOOKUP_POLL: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub struct ReplicationSettings {
    pub mirror_of: Option<Endpoint>,
    pub min_mirrors: usize,
    pub is_managed: bool,
    /// In a cluster, whom it trusts to vouch for the other nodes.
    pub peer_ca: Option<std::path::PathBuf>,
    pub advertise: Option<Endpoint>,
    /// `None` means wherever the kernel has TIPC.
    pub multicast: Option<bool>,
    /// What this server logs in to its peers with: its own password, or none.
    pub password: Vec<u8>,
}

pub struct Replication {
    node: Node,
    links: Links,
    host: HostState,
    is_managed: bool,
    /// SIGUSR2 has reached a managed server. Its next change of role clears this.
    wants_switchover: bool,
    /// For the node's next turn, each with whoever waits for it.
    orders: Vec<(Order, Option<AdminResponder>)>,
    /// Orders that have been carried out, and wait for what they bring about.
    order_waits: Vec<OrderWait>,
    mirror_waits: Vec<MirrorWait>,
    sync_waits: Vec<SyncWait>,
    redis_listeners: RedisListeners,
    /// The frames being handled, copied so that the node can write to the reactor meanwhile.
    frames: Vec<u8>,
    datagrams: Datagrams,
    /// What the core was last told: reads, writes, whether stale reads are allowed, and whether this is the primary.
    admitted: Option<(Admission, Admission, bool, bool)>,
    /// What the database thread was last told.
    retains: Option<bool>,
}

impl Replication {
    /// A primary opens its epoch here. `listening` are the default bucket's listeners for the nmdb protocol.
    pub fn start(
        settings: &ReplicationSettings,
        Identity { saved, is_new }: Identity,
        (listening, redis_listeners): (&[Endpoint], &[RedisListener]),
        cx: &mut Context<'_>,
    ) -> Result<Self> {
        let (core, reactor) = (cx.executor.core(), &mut *cx.reactor);
        let mut links = Links::new(settings, reactor, listening)?;
        let mirror_of = settings.mirror_of.as_ref().map(ToString::to_string);
        let peers = saved.roster.nodes.iter().chain(&mirror_of);
        for peer in peers {
            if let Some(Ok(peer)) = links.resolver.resolve(peer) {
                links.learn_address(&peer);
            }
        }
        let options = Options {
            run: saved::random_id(),
            address: links.address(),
            mirror_of,
            min_mirrors: settings.min_mirrors,
            managed: settings.is_managed,
            stores: core.has_store(),
            multicast: links.multicasts(),
            backlog_bytes: (core.budget().total / 32).clamp(1 << 20, 64 << 20),
        };
        let is_primary = options.first_role(&saved) == Role::Primary;
        if is_primary {
            core.open_epoch(core.catalog().epochs().last().map_or(1, |epoch| epoch.number + 1), None);
        }
        if !is_primary || settings.min_mirrors > 0 {
            // Nothing may reach the store before the mirrors or the primary have been heard.
            core.set_mirrored(Some(Watermarks::default()));
        }
        core.flush(true);
        let mut host = HostState::new(saved.clone(), is_new && core.has_store(), core.now().instant);
        let node =
            Node::new(since_boot(), &NodeHost { core, reactor, links: &mut links, state: &mut host }, options, saved);
        if let Role::Mirror { of } = node.role() {
            log::info!("starting as a mirror of {}", of.as_deref().unwrap_or("nobody"));
        }
        let mut replication = Self {
            node,
            links,
            host,
            is_managed: settings.is_managed,
            wants_switchover: false,
            orders: Vec::new(),
            order_waits: Vec::new(),
            mirror_waits: Vec::new(),
            sync_waits: Vec::new(),
            redis_listeners: RedisListeners::new(core, redis_listeners),
            frames: Vec::new(),
            datagrams: Datagrams::default(),
            admitted: None,
            retains: None,
        };
        replication.run_node(cx);
        Ok(replication)
    }

    pub fn node_id(&self, core: &Core) -> NodeId {
        self.node.status(log_state(core)).standing.id
    }

    /// What SIGUSR2 does.
    fn switch_role(&mut self, core: &mut Core) {
        match (self.node.is_primary(), self.node.has_peers()) {
            _ if self.is_managed => self.wants_switchover = true,
            (true, true) => self.orders.push((Order::Halt { fence: 0 }, None)),
            (false, _) => self.orders.push((Order::Promote { force: true, switchover: false }, None)),
            (true, false) => {
                let is_passive = !core.admission().is_passive();
                core.admission_mut().set_passive(is_passive);
                log::info!("now {}", if is_passive { "passive" } else { "active" });
            }
        }
    }

    /// Whether the node has nothing to do unless a peer calls.
    fn is_alone(&self, core: &Core) -> bool {
        let is_asked = !self.orders.is_empty()
            || !self.order_waits.is_empty()
            || !self.mirror_waits.is_empty()
            || !self.sync_waits.is_empty();
        let is_idle = self.links.is_idle() && self.host.is_idle() && self.retains == Some(false);
        is_idle && !is_asked && core.admission().role_admits_writes() && !self.is_managed && !self.node.wants_entries()
    }

    fn run_node(&mut self, cx: &mut Context<'_>) {
        let (now, node, core) = (since_boot(), &mut self.node, cx.executor.core());
        let host = &mut NodeHost { core, reactor: cx.reactor, links: &mut self.links, state: &mut self.host };
        host.publish(now, node);
        host.tend_saves();
        host.links.open_resolved(host.reactor);
        deliver(now, node, host, &mut self.frames, &mut self.datagrams);
        self.order_waits.retain_mut(|wait| wait.resume(node, host));
        for (order, responder) in std::mem::take(&mut self.orders) {
            self.order_waits.retain(|wait| !wait.yield_to(&order));
            self.order_waits.extend(order.carry_out(now, node, host, self.is_managed, responder));
        }
        host.core.end_batch();
        let end = host.core.sequence();
        cx.turn.wake_within(node.poll(now, host));
        host.core.end_batch();
        host.publish(now, node);
        let outcome = node.take_outcome();
        self.order_waits.retain(|wait| !wait.conclude(node, host, outcome.as_ref()));
        self.mirror_waits.retain(|wait| !wait.conclude(node));
        self.sync_waits.retain(|wait| !wait.conclude(node, host.core));
        host.links.listen_for_multicast(host.reactor, node, host.core.catalog().epochs());

        if core.sequence() != end || !self.links.is_quiet() || self.host.reads.has_ready() {
            cx.turn.wake_within(Duration::ZERO);
        } else if self.links.awaits_names() {
            cx.turn.wake_within(LOOKUP_POLL);
        }
        let wants_entries = node.wants_entries();
        if self.retains.replace(wants_entries) != Some(wants_entries) {
            core.retain_journal(wants_entries);
            self.host.reader = wants_entries.then(|| core.read_log());
        }
        core.set_mirrored(node.waits_for_others().then(|| node.acknowledged(Watermarks::all(core.sequence()))));
        core.set_at_mirrors(node.mirror_marks().map(|(_, marks)| marks.written).min());
        core.flush(false);
        cx.turn.has_made_room |= self.publish_admission(now, core);
    }

    /// Returns whether the node admits anything else than before.
    fn publish_admission(&mut self, now: Duration, core: &mut Core) -> bool {
        let (node, admission) = (&self.node, core.admission_mut());
        admission.set_lease(node.lease_until());
        admission.set_older_mirror(node.older_mirror().map(str::to_owned));
        // A managed server serves nothing until it has been given a role.
        let allows_stale_reads = !(self.is_managed && *node.role() == Role::Mirror { of: None });
        let admitted = (node.admits_reads(now), node.admits_writes(now), allows_stale_reads, node.is_primary());
        if self.admitted.as_ref() == Some(&admitted) {
            return false;
        }
        self.wants_switchover &= admission.is_primary() == node.is_primary();
        let (reads, writes) = (permit(&admitted.0), permit(&admitted.1));
        admission.set_role(RolePermits { is_primary: node.is_primary(), reads, writes, allows_stale_reads });
        self.admitted = Some(admitted);
        true
    }
}

impl Service for Replication {
    fn handle(&mut self, _: &mut Context<'_>, event: Event) -> bool {
        self.links.handle(event)
    }

    fn admin(&mut self, _: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        if !Order::COMMANDS.contains(&request.command) {
            return Ok(false);
        }
        let order = request.parse()?;
        request.asker.require_operator()?;
        self.orders.push((order, Some(request.responder.clone())));
        Ok(true)
    }

    fn answer(&mut self, cx: &mut Context<'_>) {
        let core = cx.core();
        core.receive::<SwitchRole>().into_iter().for_each(|_| self.switch_role(core));
        core.receive().into_iter().for_each(|(PeerPassword(password), _)| self.links.password = password);
        core.receive().into_iter().for_each(|(AdoptReader(stream), _)| self.links.accept(stream, None));
        self.orders.extend(core.receive::<Order>().into_iter().map(|(order, _)| (order, None)));
        for (AwaitMirrors { count, .. }, responder) in core.receive() {
            self.mirror_waits.push(MirrorWait { count, sequence: core.sequence(), responder });
        }
        for (query @ AwaitSync { needs_own, mirrors, .. }, responder) in core.receive() {
            if needs_own || mirrors > 0 {
                core.end_batch();
                core.sync_soon();
                core.await_watermarks(Watermarks::all(core.journaled()));
            }
            self.sync_waits.push(SyncWait { query, sequence: core.journaled(), responder });
        }
        // In a cluster the layout says it.
        for (query, responder) in if self.is_managed { Vec::new() } else { core.receive::<FindPrimary>() } {
            let report = status::describe(self.node.status(log_state(core)));
            responder.answer(self.redis_listeners.find(core, &query, report, &self.links.address()));
        }
        for (DescribeReplication, responder) in core.receive() {
            responder.answer(status::describe(self.node.status(log_state(core))));
        }
        for (InspectStanding, responder) in core.receive() {
            responder.answer(self.node.status(log_state(core)).standing);
        }
        for (InspectNode, responder) in core.receive() {
            responder.answer(NodeFacts::of(&self.node, core, std::mem::take(&mut self.wants_switchover)));
        }
    }

    fn end_turn(&mut self, cx: &mut Context<'_>) {
        if !self.is_alone(cx.core()) {
            self.run_node(cx);
        }
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        if self.retains == Some(true) && !self.is_managed {
            self.redis_listeners.keep_note(cx.core());
        }
    }

    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        (protocol == PROTOCOL.as_bytes()).then_some(Access::Operator)
    }

    fn adopt(&mut self, _: &[u8], stream: StreamId, client: &Client) {
        self.links.accept(stream, client.peer);
    }

    fn report(&self, executor: &Executor, _: Range<usize>, report: &mut Value) {
        let core = &executor.engine.core;
        let wants_switchover = self.is_managed.then_some(self.wants_switchover);
        status::report(core, self.node.status(log_state(core)), wants_switchover, report);
        if let Some((_, Admission::Refused(cause), _, true)) = &self.admitted {
            report["primary_problem"] = cause.to_string().into();
        }
    }

    fn memory_bytes(&self) -> usize {
        self.node.backlog_bytes()
    }
}

fn permit(admission: &Admission) -> Permit {
    let refused = |kind, refused: &Refused| Permit::Refused(Refusal::new(kind, refused.to_string()));
    match admission {
        Admission::Open => Permit::Open,
        Admission::Wait => Permit::Wait,
        Admission::Refused(cause @ Refused::TooFewMirrors { .. }) => refused(RefusalKind::Busy, cause),
        Admission::Refused(cause) => refused(RefusalKind::NotPrimary, cause),
    }
}

/// Hands the node all that has come from the network and the database thread.
fn deliver(now: Duration, node: &mut Node, host: &mut NodeHost<'_>, frames: &mut Vec<u8>, datagrams: &mut Datagrams) {
    if let Some(cause) = host.core.follow_failure().take() {
        log::error!("{cause}");
        node.give_up_source(now, host, cause);
    }
    for (link, read) in host.state.reads.take_done(host.core) {
        node.handle_read(host, link, read);
    }
    // Datagrams go first, or a beat that has overtaken them would look like a gap.
    for listener in host.links.take_ready() {
        for _ in 0..TURN_BATCHES_MAX {
            host.reactor.receive(listener, datagrams);
            let messages = datagrams.iter().filter_map(|(_, bytes)| Message::decode(bytes).ok()?);
            if messages.map(|(message, _)| node.handle_datagram(now, host, &message)).count() <= 1 {
                break;
            }
        }
    }
    while let Some((link, arrival)) = host.links.next_arrival(host.reactor, frames) {
        match arrival {
            Arrival::Opened(peer) => {
                peer.inspect(|peer| host.learn_address(node, &Endpoint::Tcp(*peer)));
                node.handle_accepted(now, link);
            }
            Arrival::Closed => node.handle_closed(now, host, link),
            Arrival::Frames => {
                node.handle_bytes(now, link);
                let mut rest = &frames[..];
                while let Some(decoded) = Message::decode(rest).transpose() {
                    let Ok((message, length)) = decoded.inspect_err(|error| log::warn!("{error}")) else {
                        host.links.abort(host.reactor, link);
                        break;
                    };
                    node.handle_message(now, host, link, message);
                    rest = &rest[length..];
                }
            }
        }
    }
}
