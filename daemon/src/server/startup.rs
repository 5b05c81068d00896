//! Putting the layers together, from the disk up, as the config says.

use anyhow::Result;
use nmdb_backend::database::{self, Database};
use nmdb_base::{Now, since_boot};
use nmdb_core::{BucketSettings, Core, CoreSettings};
use nmdb_disk::Disk;
use nmdb_requests::Executor;
use nmdb_services::{ClusterSettings, DataListeners, Http, Identity, ServicesSettings};
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{FileLimit, Reactor};

use super::listeners::Listeners;
use crate::config::{BucketConfig, Config};

/// Reads the journal back and starts the database thread. The store opens behind.
pub fn open_disk(config: &Config) -> Result<(Option<Disk>, Identity)> {
    let Some(kind) = config.store else { return Ok((None, Identity::read(None)?)) };
    let settings = database::Settings {
        kind,
        store_memory_bytes: config.budget.store,
        pending_bytes_max: config.budget.pending,
        journal_bytes_max: config.journal_bytes_max,
        disk_bytes_max: config.disk_bytes_max,
        has_quota: config.buckets.iter().any(|bucket| bucket.quota.evicts || bucket.quota.bytes_max.is_some()),
    };
    let database = Database::open(&config.directory, settings)?;
    let identity = Identity::read(Some(&database.directory))?;
    let (mut disk, worker) = nmdb_disk::open(database, config.budget.queue)?;
    disk.spawn(worker)?;
    Ok((Some(disk), identity))
}

/// Keeps connections from the files that the daemon needs itself. Returns how many clients may connect.
pub fn limit_connections(config: &Config, reactor: &mut Reactor) -> usize {
    let (limit, wanted) = (FileLimit::current(), config.connections_max as u64);
    reactor.set_file_limit(limit);
    if limit.connections_max() < wanted {
        log::info!(
            "the limit of {} open files leaves room for {} connections; `ulimit -n {}` allows all of max-connections",
            limit.0,
            limit.connections_max(),
            FileLimit::for_connections(wanted).0
        );
    }
    limit.connections_max().min(wanted) as usize
}

pub fn executor(config: &Config, disk: Option<Disk>) -> Result<Executor> {
    let bucket = |bucket: &BucketConfig| BucketSettings {
        name: bucket.name.clone(),
        durability: bucket.durability,
        share: bucket.share,
        eviction: bucket.eviction,
        evicts_stored: bucket.quota.evicts,
        idle_s: bucket.idle_s,
        has_source: bucket.postgres.is_some(),
    };
    let settings = CoreSettings {
        budget: config.budget,
        buckets: config.buckets.iter().map(bucket).collect(),
        cache_items_max: config.cache_items_max,
        write_timeout: config.write_timeout,
        lease_clock: since_boot,
    };
    let mut core = Core::new(settings, disk, Now::read())?;
    core.admission_mut().set_passive(config.passive);
    core.admission_mut().set_read_only(config.read_only);
    let executor = Executor::new(core, config.buckets.iter().map(|bucket| bucket.password.clone()));
    for (tenant, bucket) in executor.tenants().iter().zip(&config.buckets) {
        tenant.hub.set_events(bucket.events);
        tenant.hub.set_sentinel_name(&bucket.sentinel_name);
    }
    Ok(executor)
}

pub fn http(config: &Config, listeners: &Listeners, reactor: &mut Reactor) -> Result<Option<Http>> {
    let data_listeners = DataListeners {
        has_tcp: listeners.for_peers(reactor).iter().any(|endpoint| endpoint.carrier() == Carrier::Tcp),
        has_tls: config.buckets[0].listeners.iter().any(|listener| listener.tls.is_some()),
    };
    config
        .metrics
        .map(|address| Http::listen(reactor, address, data_listeners, &config.replication.password))
        .transpose()
}

pub fn services(
    config: &Config,
    identity: Identity,
    listeners: &Listeners,
    http: Option<&Http>,
    reactor: &Reactor,
) -> ServicesSettings {
    let cluster = || ClusterSettings {
        listeners: listeners.announced(reactor),
        serves_tipc: config.buckets[0].serves_tipc(),
        peer_ca: config.replication.peer_ca.clone(),
        hot_keys_max: config.hot_keys_max,
    };
    ServicesSettings {
        store_name: config.store.map_or("null", |store| store.name),
        directory: config.directory.clone(),
        identity,
        replication: config.replication.clone(),
        sites: config.sites.clone(),
        listening: listeners.for_peers(reactor),
        redis_listeners: listeners.of_redis(reactor),
        metrics: http.map(Http::address),
        cluster: config.replication.is_managed.then(cluster),
        compress: config.buckets.iter().map(|bucket| bucket.compress.clone()).collect(),
        quotas: config.buckets.iter().map(|bucket| bucket.quota).collect(),
        tables: config.buckets.iter().map(|bucket| bucket.postgres.clone()).collect(),
    }
}
