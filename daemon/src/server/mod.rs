//! The event loop. A turn is a batch: read every ready socket, run the requests, hand the turn's
//! entries on at once, and then write once to each connection.

mod carriers;
mod datagrams;
mod execute;
mod held;
mod listeners;
mod plain;
mod prefetch;
mod protocols;
mod reload;
mod session;
mod sessions;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use carriers::CarrierWatch;
use datagrams::{Datagrams, Port};
pub use execute::{Asker, execute, verdict};
use foldhash::HashMap;
use listeners::Listener;
pub use listeners::unenforceable;
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{Event, ListenerId, Reactor, StreamId, WatchId};
pub use protocols::AnyWire;
pub(crate) use protocols::with_wire;
use sd_notify::NotifyState;
use sessions::Sessions;

use crate::cluster::Cluster;
use crate::commands::Client;
use crate::config::{Config, Protocol};
use crate::engine::Engine;
use crate::postgres::Postgres;
use crate::process::{Watchdog, notify};
use crate::replication::{LinkProtocol, Replication};
use crate::signals::{Signal, Signals};

/// The period of housekeeping, and so the precision of time limits.
const TICK: Duration = Duration::from_millis(50);
/// While clients keep the loop busy, the caches get a slice of background work this often.
const MAINTENANCE_PERIOD: Duration = Duration::from_micros(500);
/// How long a stop waits for clients to get their last replies.
const DRAIN_TIME: Duration = Duration::from_secs(3);

pub struct Server {
    reactor: Reactor,
    engine: Engine,
    listeners: HashMap<ListenerId, Listener>,
    sessions: Sessions,
    datagrams: Datagrams,
    carrier_watch: CarrierWatch,
    replication: Replication,
    cluster: Option<Box<Cluster>>,
    connections_max: usize,
    /// As of the start.
    settings: crate::config::Settings,
    http: Option<crate::monitor::Http>,
    signals: Signals,
    signal_watch: WatchId,
    database_watch: Option<WatchId>,
    postgres: Option<(Postgres, WatchId)>,
    watchdog: Watchdog,
    events: Vec<Event>,
    tick_at: Instant,
    /// When the caches get their next slice, if they have work waiting.
    maintain_at: Option<Instant>,
    /// Set once a stop was asked for.
    drain_until: Option<Instant>,
}

impl Server {
    pub fn new(config: &Config, mut engine: Engine, signals: Signals) -> Result<Self> {
        let mut reactor = Reactor::new().context("cannot start the event loop")?;
        let listeners = listeners::open(&mut reactor, config)?;
        let own = listeners.iter().filter(|(_, listener)| listener.bucket == 0 && listener.protocol == Protocol::Nmdb);
        let own: Vec<_> = own.map(|(&id, _)| reactor.local_endpoint(id)).collect();
        let postgres = Postgres::start(&mut engine)?;
        Ok(Self {
            postgres: postgres
                .map(|postgres| reactor.watch(postgres.fd()).map(|watch| (postgres, watch)))
                .transpose()?,
            replication: Replication::new(config, &mut engine, &mut reactor, &own)?,
            cluster: config.replication.is_managed.then(|| {
                let announced = listeners::announced(&listeners, &reactor, config);
                Box::new(Cluster::new(config, &mut engine, announced, listeners::allows_tipc(config)))
            }),
            listeners,
            settings: config.settings.clone(),
            http: config.metrics.map(|address| crate::monitor::Http::listen(&mut reactor, address)).transpose()?,
            signal_watch: reactor.watch(signals.fd())?,
            database_watch: engine.log.disk.as_ref().map(|disk| reactor.watch(disk.thread.fd())).transpose()?,
            reactor,
            tick_at: engine.now.instant,
            engine,
            sessions: Sessions::default(),
            datagrams: Datagrams::default(),
            carrier_watch: CarrierWatch::default(),
            connections_max: config.connections_max,
            signals,
            watchdog: Watchdog::new(),
            events: Vec::new(),
            maintain_at: None,
            drain_until: None,
        })
    }

    /// Serves until a stop is asked for and the requests received by then are answered.
    pub fn run(&mut self) -> Result<()> {
        loop {
            self.turn()?;
            let is_drained = self.sessions.count() == 0 && self.datagrams.waiting_bytes() == 0;
            if self.drain_until.is_some_and(|until| is_drained || self.engine.now.instant >= until) {
                return Ok(());
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        drop(self.reactor);
        self.engine.close()
    }

    fn turn(&mut self) -> Result<()> {
        let has_work = self.sessions.has_work() || self.engine.parking.has_woken() || self.maintain_at.is_some();
        let mut events = std::mem::take(&mut self.events);
        let wait = self.cluster.as_ref().map_or(TICK, |cluster| cluster.wait.min(TICK)).min(self.replication.wait);
        self.reactor.poll(if has_work { Duration::ZERO } else { wait }, &mut events);
        self.engine.begin_turn();
        crate::commands::memcached::flush_due(&mut self.engine);
        let is_tick = self.engine.now.instant >= self.tick_at;

        // Parked commands run before new ones, which may be on the same keys.
        if self.database_watch.is_some_and(|watch| events.contains(&Event::Ready(watch))) {
            self.engine.hear_database()?;
            self.sessions.retry_stalled();
        }
        if let Some((postgres, watch)) = &mut self.postgres {
            let has_news = events.contains(&Event::Ready(*watch));
            postgres.begin_turn(&mut self.engine, has_news);
            if has_news {
                self.sessions.retry_stalled();
            }
        }
        for ticket in self.engine.parking.take_woken() {
            if !self.sessions.wake(ticket) {
                self.datagrams.wake(&mut self.engine, &mut self.reactor, ticket);
                self.cluster.iter_mut().for_each(|cluster| cluster.wake(&mut self.engine, &mut self.reactor, ticket));
            }
        }
        let is_idle = events.is_empty() && !self.sessions.has_work();
        events.iter().for_each(|&event| self.handle(event));
        self.events = events;
        let has_clients = self.sessions.has_work();
        self.sessions.serve(&mut self.engine, &mut self.reactor);

        self.sessions.hand_over(&mut self.engine, |stream, client| match (client.link, &mut self.cluster) {
            (Some(LinkProtocol::Forward), Some(cluster)) => cluster.adopt_forwarding(stream),
            (Some(LinkProtocol::Move), Some(cluster)) => cluster.adopt_move(stream),
            _ => self.replication.adopt(stream, client),
        });
        if let Some(cluster) = &mut self.cluster {
            cluster.serve(&mut self.engine, &mut self.reactor, has_clients);
            let listener = Listener { bucket: 0, protocol: Protocol::Nmdb, carrier: Carrier::Tipc, is_tls: false };
            self.listeners.extend(cluster.listen(&mut self.engine, &mut self.reactor).map(|id| (id, listener)));
        }
        self.replication.serve_loads(&mut self.engine, &mut self.reactor);

        if let Some((postgres, _)) = &self.postgres {
            postgres.end_turn(&mut self.engine, is_tick);
        }
        self.engine.end_turn(is_tick);
        if self.replication.turn(&mut self.engine, &mut self.reactor) {
            self.sessions.retry_stalled();
        }
        if self.cluster.as_mut().is_some_and(|cluster| cluster.end_turn(&mut self.engine, &mut self.reactor)) {
            self.sessions.retry_stalled();
        }
        self.sessions.release(&mut self.engine, &mut self.reactor);
        self.datagrams.release(&mut self.engine, &mut self.reactor);
        self.reactor.flush();
        self.sessions.note_flush(&self.engine, &mut self.reactor);

        let now = self.engine.now.instant;
        if is_tick || self.maintain_at.is_some_and(|at| is_idle || now >= at) {
            self.maintain_at = self.engine.maintain().then(|| Instant::now() + MAINTENANCE_PERIOD);
        }
        if !is_idle {
            self.engine.monitor.turns.record(now.elapsed(), 1);
        }
        if is_tick { self.tick() } else { Ok(()) }
    }

    fn handle(&mut self, event: Event) {
        match event {
            _ if self.http.as_mut().is_some_and(|http| http.handle(event, &mut self.engine, &mut self.reactor)) => {}
            _ if self.replication.handle(event, &mut self.reactor) => {}
            _ if self.cluster.as_mut().is_some_and(|it| it.handle(event, &mut self.engine, &mut self.reactor)) => {}
            Event::Input(id) | Event::Drained(id) => self.sessions.note_activity(&self.engine, id, false),
            Event::Ended(id) => self.sessions.note_activity(&self.engine, id, true),
            Event::Closed(id) => self.sessions.remove(&mut self.engine, id),
            Event::Accepted { stream, listener, peer } => self.accept(stream, listener, peer),
            Event::Datagrams(listener) => {
                if let Some(&Listener { bucket, carrier, .. }) = self.listeners.get(&listener) {
                    self.datagrams.receive(&mut self.engine, &mut self.reactor, Port { listener, bucket, carrier });
                }
            }
            Event::Ready(watch) if watch == self.signal_watch => {
                self.signals.take().into_iter().for_each(|signal| self.obey(signal));
            }
            Event::Ready(_) => {}
        }
        self.engine.gauges.connections = self.sessions.count();
    }

    fn accept(&mut self, stream: StreamId, listener: ListenerId, peer: Option<SocketAddr>) {
        let Some(&Listener { bucket, protocol, carrier, .. }) = self.listeners.get(&listener) else { return };
        let config = &self.engine.buckets[bucket].config;
        let is_admitted =
            self.sessions.count() < self.connections_max && peer.is_none_or(|peer| config.admits(peer.ip()));
        if !is_admitted {
            self.engine.counters.connections_refused += 1;
            return self.reactor.abort(stream);
        }
        let wire = AnyWire::new(protocol, config.password.is_some());
        let is_unaware = matches!(protocol, Protocol::Memcached | Protocol::RedisForward);
        let client = Client { is_unaware, ..Client::new(bucket, carrier, peer, config.password.is_none()) };
        self.engine.counters.connections_accepted += 1;
        self.sessions.open(&self.engine, &mut self.reactor, stream, client, wire);
    }

    fn obey(&mut self, signal: Signal) {
        match signal {
            Signal::Stop if self.drain_until.is_some() => {}
            Signal::Stop => {
                log::info!("stopping");
                notify(NotifyState::Stopping);
                self.drain_until = Some(self.engine.now.instant + DRAIN_TIME);
                self.reactor.stop_listening();
                self.sessions.end_all();
            }
            Signal::Reload => self.reload(),
            Signal::ReadOnly => {
                self.engine.is_read_only = true;
                log::info!("now read-only");
            }
            Signal::SwitchRole if Replication::switch_role(&mut self.engine) => {}
            Signal::SwitchRole => {
                self.engine.is_passive = !self.engine.is_passive;
                log::info!("now {}", if self.engine.is_passive { "passive" } else { "active" });
            }
        }
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.engine.now.instant;
        self.tick_at = now + TICK;
        self.watchdog.feed(now);
        self.sessions.drop_hogs(&mut self.engine, &mut self.reactor);
        self.sessions.retry_stalled();
        let gauges = &mut self.engine.gauges;
        gauges.buffered_bytes = self.reactor.buffered_bytes() + self.datagrams.waiting_bytes();
        self.carrier_watch.tick(&mut self.engine, &self.reactor);
        self.engine.share_memory();
        crate::monitor::tick(&mut self.engine);
        self.http.iter_mut().for_each(|http| http.tick(&mut self.engine, &mut self.reactor));
        self.engine.check_database_thread()
    }
}
