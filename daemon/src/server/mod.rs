//! The event loop. A turn is a batch: read every ready socket, run the requests, hand the turn's
//! entries on at once, and then write once to each connection.

mod buffers;
mod carriers;
mod datagrams;
mod listeners;
mod plain;
mod prefetch;
mod reload;
mod session;
mod sessions;
mod startup;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use carriers::CarrierWatch;
use datagrams::Datagrams;
use listeners::{Listener, Listeners};
use nmdb_base::Now;
use nmdb_commands::Client;
use nmdb_requests::{AnyWire, Executor};
use nmdb_services::{Context, Http, Services, SwitchRole, Turn};
use nmdb_transport::reactor::{Event, ListenerId, Reactor, StreamId, WatchId};
use sd_notify::NotifyState;
use sessions::Sessions;

use crate::config::{Config, Protocol, Settings};
use crate::process::{Watchdog, notify};
use crate::signals::{Signal, Signals};

/// The period of housekeeping, and so the precision of time limits.
const TICK: Duration = Duration::from_millis(50);
/// While clients keep the loop busy, background work gets a slice this often.
const MAINTENANCE_PERIOD: Duration = Duration::from_micros(500);
/// How long a stop waits for clients to get their last replies.
const DRAIN_TIME: Duration = Duration::from_secs(3);

pub struct Server {
    parts: Parts,
    services: Services,
    http: Option<Http>,
    listeners: Listeners,
    sessions: Sessions,
    datagrams: Datagrams,
    carrier_watch: CarrierWatch,
    connections_max: usize,
    /// As of the start.
    settings: Settings,
    reading: Option<reload::Reading>,
    is_managed: bool,
    signals: Signals,
    signal_watch: WatchId,
    disk_watch: Option<WatchId>,
    watchdog: Watchdog,
    events: Vec<Event>,
    tick_at: Instant,
    /// When background work gets its next slice, if any is waiting.
    maintain_at: Option<Instant>,
    /// Set once a stop was asked for.
    drain_until: Option<Instant>,
}

/// What the server lends to the services.
struct Parts {
    executor: Executor,
    reactor: Reactor,
    turn: Turn,
}

impl Parts {
    #[inline]
    fn lend(&mut self) -> Context<'_> {
        Context { executor: &mut self.executor, reactor: &mut self.reactor, turn: &mut self.turn }
    }

    #[inline]
    fn now(&self) -> Instant {
        self.executor.engine.core.now().instant
    }
}

impl Server {
    pub fn start(config: &Config, signals: Signals) -> Result<Self> {
        let (disk, identity) = startup::open_disk(config)?;
        let mut reactor = Reactor::new().context("cannot start the event loop")?;
        reactor.start_threads(config.io_threads).context("cannot start the I/O threads")?;
        reactor.limit_spare_buffers(2 * config.budget.buffers);
        let disk_watch = disk.as_ref().map(|disk| reactor.watch(disk.fd())).transpose()?;
        let executor = startup::executor(config, disk)?;
        let listeners = Listeners::open(&mut reactor, config)?;
        let http = startup::http(config, &listeners, &mut reactor)?;
        let settings = startup::services(config, identity, &listeners, http.as_ref(), &reactor);
        let mut parts = Parts { executor, reactor, turn: Turn::default() };
        Ok(Self {
            services: Services::start(settings, &mut parts.lend())?,
            http,
            listeners,
            sessions: Sessions::new(config.budget.buffers),
            datagrams: Datagrams::default(),
            carrier_watch: CarrierWatch::default(),
            connections_max: startup::limit_connections(config, &mut parts.reactor),
            settings: config.settings.clone(),
            reading: None,
            is_managed: config.replication.is_managed,
            signal_watch: parts.reactor.watch(signals.fd())?,
            signals,
            disk_watch,
            watchdog: Watchdog::new(),
            events: Vec::new(),
            tick_at: parts.now(),
            maintain_at: None,
            drain_until: None,
            parts,
        })
    }

    /// Serves until a stop is asked for and the requests received by then are answered.
    pub fn run(&mut self) -> Result<()> {
        loop {
            self.turn()?;
            let is_drained = self.sessions.count() == 0 && self.datagrams.waiting_bytes() == 0;
            if self.drain_until.is_some_and(|until| is_drained || self.parts.now() >= until) {
                return Ok(());
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        drop(self.parts.reactor);
        self.parts.executor.engine.core.close()
    }

    fn turn(&mut self) -> Result<()> {
        let mut events = std::mem::take(&mut self.events);
        let sleep = self.sleep_max();
        self.parts.reactor.poll(sleep, &mut events);
        let now = Now::read();
        self.parts.executor.core().begin_turn(now);
        let is_tick = now.instant >= self.tick_at;
        self.parts.turn.is_tick = is_tick;

        // Parked commands run before new ones, which may be on the same keys.
        self.wake(&events)?;
        let is_idle = events.is_empty() && !self.sessions.has_work();
        events.iter().for_each(|&event| self.handle(event));
        self.events = events;
        self.serve();
        self.parts.executor.core().flush(is_tick);
        self.services.end_turn(&mut self.parts.lend());
        self.reply();

        let core = self.parts.executor.core();
        if is_tick || self.maintain_at.is_some_and(|at| is_idle || now.instant >= at) {
            self.maintain_at = self.services.maintain(core).then(|| Instant::now() + MAINTENANCE_PERIOD);
        }
        if !is_idle {
            core.gauges_mut().turns.record(now.instant.elapsed(), 1);
        }
        if is_tick { self.tick() } else { Ok(()) }
    }

    fn sleep_max(&mut self) -> Duration {
        let (engine, asked) = (&self.parts.executor.engine, self.parts.turn.sleep_max.take());
        if self.sessions.has_work() || engine.has_work() || engine.core.has_queries() || self.maintain_at.is_some() {
            return Duration::ZERO;
        }
        let deadline = engine.core.next_deadline().into_iter().chain(self.sessions.next_deadline());
        let deadline = deadline.map(|at| at.saturating_duration_since(Instant::now()));
        asked.into_iter().chain(deadline).fold(TICK, Duration::min)
    }

    /// Takes in what the disk and the services have finished, and runs or queues the requests that waited for it.
    fn wake(&mut self, events: &[Event]) -> Result<()> {
        let cx = &mut self.parts.lend();
        if self.disk_watch.is_some_and(|watch| events.contains(&Event::Ready(watch))) {
            cx.core().hear_disk()?;
            cx.turn.has_made_room = true;
        }
        self.services.begin_turn(cx, events);
        if std::mem::take(&mut cx.turn.has_made_room) | cx.executor.engine.advance() {
            self.sessions.retry_stalled();
        }
        if cx.core().has_woken() {
            for ticket in cx.core().take_woken() {
                if !self.sessions.wake(ticket) && !self.datagrams.wake(cx.executor, cx.reactor, ticket) {
                    self.services.wake(cx, ticket);
                }
            }
        }
        Ok(())
    }

    fn handle(&mut self, event: Event) {
        let cx = &mut self.parts.lend();
        match event {
            _ if self.sessions.handle(cx.executor.core(), cx.reactor, event) => {}
            _ if self.http.as_mut().is_some_and(|http| http.handle(cx, &self.services, event)) => {}
            _ if self.services.handle(cx, event) => {}
            Event::Accepted { stream, listener, peer } => self.accept(stream, listener, peer),
            Event::Datagrams(listener) => {
                if let Some(listener) = self.listeners.get(listener) {
                    self.datagrams.receive(cx.executor, cx.reactor, &self.listeners, listener);
                }
            }
            Event::Ready(watch) if watch == self.signal_watch => {
                self.signals.take().into_iter().for_each(|signal| self.obey(signal));
            }
            _ => {}
        }
    }

    /// The part of the turn that writes to the log.
    fn serve(&mut self) {
        let cx = &mut self.parts.lend();
        cx.turn.has_clients = self.sessions.has_work();
        cx.core().share_group();
        self.sessions.serve(cx.executor, cx.reactor);
        cx.core().close_group();
        self.sessions.hand_over(cx.executor, cx.reactor, |stream, client| self.services.adopt(stream, client));
        self.services.serve(cx);
    }

    fn reply(&mut self) {
        let Parts { executor, reactor, turn } = &mut self.parts;
        if std::mem::take(&mut turn.has_made_room) {
            self.sessions.retry_stalled();
        }
        turn.opened_listeners.drain(..).for_each(|id| self.listeners.add_tipc(id));
        self.sessions.release(executor.core(), reactor);
        self.sessions.deliver(executor.core(), reactor);
        self.datagrams.release(executor.core(), reactor);
        self.sessions.flush(executor.core(), reactor);
    }

    fn accept(&mut self, stream: StreamId, listener: ListenerId, peer: Option<SocketAddr>) {
        let cx = &mut self.parts.lend();
        match (self.listeners.get(listener), &mut self.http) {
            (Some(Listener { bucket, protocol, carrier, is_tls, .. }), _) => {
                let has_room = self.sessions.make_room(cx.executor.core(), cx.reactor, self.connections_max);
                if has_room && self.listeners.admits(bucket, peer) {
                    let tenant = &cx.executor.tenants()[bucket];
                    let mut client = Client::new(tenant, carrier, peer, !tenant.has_password());
                    client.is_tls = is_tls;
                    client.is_unaware = matches!(protocol, Protocol::Memcached | Protocol::RedisForward);
                    let wire = match protocol {
                        Protocol::Nmdb => AnyWire::nmdb(),
                        Protocol::Memcached => AnyWire::memcached(tenant.has_password()),
                        Protocol::Redis | Protocol::RedisForward => AnyWire::redis(),
                    };
                    cx.core().counters_mut().connections_accepted += 1;
                    return self.sessions.open(cx.executor.core(), cx.reactor, stream, client, wire);
                }
            }
            (None, Some(http)) if listener == http.listener() && self.listeners.admits(0, peer) => {
                if let Some(peer) = peer {
                    return http.accept(cx, stream, peer.ip());
                }
            }
            (None, _) => {}
        }
        cx.core().counters_mut().connections_refused += 1;
        cx.reactor.abort(stream);
    }

    fn obey(&mut self, signal: Signal) {
        match signal {
            Signal::Stop if self.drain_until.is_some() => {}
            Signal::Stop => {
                log::info!("stopping");
                notify(NotifyState::Stopping);
                self.drain_until = Some(self.parts.now() + DRAIN_TIME);
                self.parts.reactor.stop_listening();
                self.sessions.end_all(self.parts.now());
            }
            Signal::Reload => self.reload(),
            Signal::ReadOnly => {
                self.parts.executor.core().admission_mut().set_read_only(true);
                log::info!("now read-only");
            }
            Signal::SwitchRole => drop(self.parts.executor.core().send(SwitchRole)),
        }
        // The requests of this turn may have been sent after the signal.
        self.services.answer(&mut self.parts.lend());
    }

    fn tick(&mut self) -> Result<()> {
        self.tick_at = self.parts.now() + TICK;
        self.watchdog.feed(self.parts.now());
        self.await_reading(Duration::ZERO);
        let cx = &mut self.parts.lend();
        let core = cx.executor.core();
        self.sessions.cancel_departed(core, cx.reactor);
        self.sessions.drop_hogs(core, cx.reactor);
        self.sessions.retry_stalled();
        core.gauges_mut().connections_max = self.connections_max;
        core.gauges_mut().buffered_bytes = cx.reactor.buffered_bytes() + self.datagrams.waiting_bytes();
        core.counters_mut().connections_refused += cx.reactor.take_turned_away();
        self.carrier_watch.tick(core, cx.reactor);
        self.services.tick(cx);
        self.http.iter_mut().for_each(|http| http.tick(cx, &self.services));
        cx.core().check_disk()
    }
}
