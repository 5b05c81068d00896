//! All services of a server, in the order in which they take their turns.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use nmdb_backend::postgres::Settings as TableSettings;
use nmdb_commands::Client;
use nmdb_commands::queries::Asker;
use nmdb_core::{Core, Counted, Ticket};
use nmdb_requests::Executor;
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Event, StreamId};
use serde_json::Value;

use crate::admin;
use crate::bulk_load::BulkLoads;
use crate::cluster::{Cluster, ClusterSettings};
use crate::compression::Compression;
use crate::delayed_flush::DelayedFlush;
use crate::memory::Heap;
use crate::migrations::Migrations;
use crate::monitor::Monitor;
use crate::near::NearCaches;
use crate::notices::Notices;
use crate::postgres::{self, Postgres};
use crate::quota::{Quota, Quotas};
use crate::rdb_sync::RdbSync;
use crate::reaper::Reaper;
use crate::redis_links::RedisLinks;
use crate::replication::{Identity, RedisListener, Replication, ReplicationSettings};
use crate::search::Search;
use crate::service::{Context, Service};
use crate::sites::{Sites, SitesSettings};
use crate::status::{self, StatusRequests};
use crate::warming::Warming;

pub struct ServicesSettings {
    pub store_name: &'static str,
    pub directory: PathBuf,
    pub identity: Identity,
    pub replication: ReplicationSettings,
    pub sites: SitesSettings,
    /// The default bucket's listeners for the nmdb protocol.
    pub listening: Vec<Endpoint>,
    pub redis_listeners: Vec<RedisListener>,
    /// Where the status page is served.
    pub metrics: Option<SocketAddr>,
    /// Only on a managed server.
    pub cluster: Option<ClusterSettings>,
    /// By bucket: its configured classes if its values are compressed, its table, and its quota.
    pub compress: Vec<Option<Vec<String>>>,
    pub tables: Vec<Option<TableSettings>>,
    pub quotas: Vec<Quota>,
}

pub struct Services {
    all: Vec<Box<dyn Service>>,
    store_name: &'static str,
    metrics: Option<SocketAddr>,
    statuses: StatusRequests,
    heap: Heap,
}

impl Services {
    pub fn start(settings: ServicesSettings, cx: &mut Context<'_>) -> Result<Self> {
        let replication = Replication::start(
            &settings.replication,
            settings.identity,
            (&settings.listening, &settings.redis_listeners),
            cx,
        )?;
        let rdb_sync = RdbSync::new(cx.core(), &settings.directory);
        let (id, password) = (replication.node_id(cx.core()), settings.replication.password);
        let cluster = settings.cluster.map(|cluster| Cluster::start(cluster, id, password, settings.directory, cx));
        // The cluster goes by what replication has decided in the same turn.
        let mut all: Vec<Box<dyn Service>> = vec![Box::new(replication)];
        all.extend(cluster.map(|cluster| Box::new(cluster) as _));
        let mounts = postgres::mounts(cx.core(), &settings.tables);
        all.extend(Postgres::start(settings.tables, cx)?.map(|postgres| Box::new(postgres) as _));
        mounts.iter().enumerate().for_each(|(host, prefixes)| cx.executor.engine.mount(host, prefixes));
        all.push(Box::new(Search::new(cx.core(), mounts)));
        all.push(Box::new(BulkLoads::new(cx.core())));
        all.extend([
            Box::new(rdb_sync) as _,
            Box::<Migrations>::default() as _,
            Box::new(RedisLinks::new(cx.core())) as _,
        ]);
        all.push(Box::new(DelayedFlush));
        all.push(Box::new(Notices::new(cx.executor, settings.replication.is_managed)));
        all.extend(Quotas::start(settings.quotas, cx.core()).map(|quotas| Box::new(quotas) as _));
        all.push(Box::new(Reaper::new(cx.core())));
        all.push(Box::new(Warming::new(cx.core())));
        all.push(Box::new(Compression::new(settings.compress)));
        // It comes after all that writes keys, and sends those in the same turn.
        all.push(Box::new(Sites::start(settings.sites, settings.replication.is_managed, cx)?));
        all.push(Box::<NearCaches>::default());
        all.push(Box::new(Monitor::new(cx.core())));
        Ok(Self {
            all,
            store_name: settings.store_name,
            metrics: settings.metrics,
            statuses: StatusRequests::default(),
            heap: Heap::new(),
        })
    }

    #[inline]
    pub fn begin_turn(&mut self, cx: &mut Context<'_>, events: &[Event]) {
        self.all.iter_mut().for_each(|service| service.begin_turn(cx, events));
    }

    pub fn wake(&mut self, cx: &mut Context<'_>, ticket: Ticket) {
        self.all.iter_mut().for_each(|service| service.wake(cx, ticket));
    }

    #[inline]
    pub fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> bool {
        self.all.iter_mut().any(|service| service.handle(cx, event))
    }

    /// Delivers the queries that have been sent.
    #[inline]
    pub fn answer(&mut self, cx: &mut Context<'_>) {
        if cx.core().has_queries() {
            admin::answer(&mut self.all, &mut self.statuses, cx);
            self.all.iter_mut().for_each(|service| service.answer(cx));
        }
    }

    #[inline]
    pub fn serve(&mut self, cx: &mut Context<'_>) {
        self.answer(cx);
        self.all.iter_mut().for_each(|service| service.serve(cx));
    }

    #[inline]
    pub fn end_turn(&mut self, cx: &mut Context<'_>) {
        self.all.iter_mut().for_each(|service| service.end_turn(cx));
        while let Some((asker, counted, responder)) = self.statuses.next_ready() {
            responder.answer(Ok(self.status(cx.executor, asker, counted.as_ref())));
        }
    }

    /// One slice of each kind of background work. Returns whether more is waiting.
    pub fn maintain(&mut self, core: &mut Core) -> bool {
        self.all.iter_mut().fold(false, |is_more, service| service.maintain(core) | is_more) | core.maintain_caches()
    }

    pub fn tick(&mut self, cx: &mut Context<'_>) {
        self.heap.share(cx.core(), self.all.iter().map(|service| service.memory_bytes()).sum());
        self.all.iter_mut().for_each(|service| service.tick(cx));
    }

    /// Hands a stream to the service that speaks the protocol which its client has asked for.
    pub fn adopt(&mut self, stream: StreamId, client: &Client) {
        let protocol = client.link.as_deref().unwrap_or_default();
        let speaker = self.all.iter_mut().find(|service| service.speaks(protocol).is_some());
        speaker.into_iter().for_each(|service| service.adopt(protocol, stream, client));
    }

    /// The `status` report.
    pub(crate) fn status(&self, executor: &Executor, asker: Asker, counted: Option<&Counted>) -> Value {
        let shown = asker.visible_buckets(executor.engine.core.buckets().len());
        let mut report = status::describe(&executor.engine.core, self.store_name, asker, counted);
        report["metrics"] = self.metrics.map(|address| address.to_string()).into();
        self.all.iter().for_each(|service| service.report(executor, shown.clone(), &mut report));
        report
    }
}
