//! Buckets with their listeners, as the options describe them.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use ipnet::IpNet;
use nmdb_backend::cache::Policy;
use nmdb_backend::postgres;
use nmdb_commands::{Classes, Password};
use nmdb_services::Quota;
use nmdb_transport::wire::nmdb::DEFAULT_PORT;
use nmdb_transport::{Carrier, Endpoint, Level};

use super::options::{BucketOptions, Options};
use super::values::{Backend, Many, Share, Text};

/// The bucket that the top-level options describe.
const DEFAULT_NAME: &str = "default";
const DEFAULT_TIPC_INSTANCE: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Nmdb,
    Memcached,
    Redis,
    /// Redis, for clients that know nothing of clusters.
    RedisForward,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Nmdb => "nmdb",
            Self::Memcached => "memcached",
            Self::Redis => "redis",
            Self::RedisForward => "redis-forward",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ListenerConfig {
    pub protocol: Protocol,
    pub endpoint: Endpoint,
    /// Nobody asked for it, so it is skipped where the kernel lacks its carrier.
    pub is_optional: bool,
    /// Makes a TCP listener speak TLS.
    pub tls: Option<TlsFiles>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone)]
pub struct BucketConfig {
    pub name: String,
    pub listeners: Vec<ListenerConfig>,
    pub password: Option<Password>,
    /// `None` lets everyone in.
    pub allow: Option<Vec<IpNet>>,
    pub open_datagrams: bool,
    pub durability: Level,
    /// Its fraction of the memory that is left for caches.
    pub share: f64,
    pub quota: Quota,
    pub eviction: Policy,
    pub idle_s: Option<u32>,
    /// The configured classes, if values are compressed.
    pub compress: Option<Vec<String>>,
    pub postgres: Option<postgres::Settings>,
    pub events: Classes,
    pub sentinel_name: String,
}

impl BucketConfig {
    pub fn admits(&self, source: IpAddr) -> bool {
        self.allow
            .as_ref()
            .is_none_or(|networks| networks.iter().any(|network| network.contains(&source.to_canonical())))
    }

    /// The guard that a carrier would let clients around, unless the config allows that.
    pub fn unenforceable(&self, carrier: Carrier) -> Option<&'static str> {
        match carrier {
            _ if self.open_datagrams || carrier.is_stream() => None,
            _ if self.password.is_some() => Some("a password"),
            Carrier::Tipc if self.allow.is_some() => Some("source addresses"),
            _ => None,
        }
    }

    pub fn serves_tipc(&self) -> bool {
        let has_listener = self.listeners.iter().any(|listener| listener.endpoint.carrier() == Carrier::Tipc);
        has_listener && self.unenforceable(Carrier::Tipc).is_none()
    }
}

/// The default bucket, and then the named ones.
pub fn buckets(options: &Options, memory_bytes: usize) -> Result<Vec<BucketConfig>> {
    let mut default = BucketOptions { name: DEFAULT_NAME.into(), ..BucketOptions::default() };
    default.nmdb.0.extend(options.unix.clone().map(Endpoint::Unix));
    default.nmdb.0.extend(options.rdma.map(|Text(address)| Endpoint::Rdma(address)));
    default.nmdb.0.extend(options.tls.map(|Text(address)| Endpoint::Tls {
        address,
        host: address.ip().to_string(),
        ca: None,
    }));
    default.memcached = options.memcached.clone().unwrap_or_default();
    default.redis_forward = options.redis_forward.clone().unwrap_or_default();
    default.redis = options.redis.clone().unwrap_or_default();
    let all: Vec<_> = std::iter::once(&default).chain(&options.bucket).collect();

    let mut buckets: Vec<BucketConfig> = Vec::new();
    for (bucket, share) in all.iter().zip(shares(&all, memory_bytes)?) {
        let name = &bucket.name;
        ensure!(!name.is_empty(), "every [[bucket]] needs a name; add a line like name = \"shop\"");
        ensure!(buckets.iter().all(|other| other.name != *name), "the bucket name {name:?} is taken; choose another");
        let compresses = bucket.postgres.is_none() && bucket.compress.or(options.compress).unwrap_or(false);
        let classes = bucket.compress_classes.as_ref().or(options.compress_classes.as_ref()).cloned();
        let idle_time = bucket.idle_time.or(options.idle_time);
        ensure!(
            idle_time != Some(Text(Duration::ZERO)),
            "idle-time must be longer than 0; leave it out to turn it off"
        );
        let sentinel_name = bucket.sentinel_name.clone().or(options.sentinel_name.clone()).unwrap_or("mymaster".into());
        ensure!(
            !sentinel_name.is_empty() && !sentinel_name.contains(char::is_whitespace),
            "sentinel-name must be one word, and {sentinel_name:?} is not"
        );
        buckets.push(BucketConfig {
            name: name.clone(),
            listeners: listeners(bucket, options)?,
            password: bucket
                .password_file
                .as_ref()
                .or(options.password_file.as_ref())
                .map(|path| Password::read(path))
                .transpose()?,
            allow: bucket.allow.as_ref().or(options.allow.as_ref()).map(|Many(networks)| networks.clone()),
            open_datagrams: bucket.open_datagrams.or(options.open_datagrams).unwrap_or(false),
            durability: bucket.durability.or(options.durability).map_or(Level::Async, |Text(level)| level),
            share,
            quota: super::disk::quota(bucket, options)?,
            compress: compresses.then(|| classes.unwrap_or_default().0),
            eviction: bucket.eviction.or(options.eviction).map_or(Policy::Lru, |Text(policy)| policy),
            idle_s: idle_time.map(|Text(time)| u32::try_from(time.as_secs()).unwrap_or(u32::MAX).max(1)),
            postgres: table(bucket, options)?,
            events: bucket
                .notify_keyspace_events
                .or(options.notify_keyspace_events)
                .map(|Text(it)| it)
                .unwrap_or_default(),
            sentinel_name,
        });
    }
    buckets[0].listeners.splice(..0, classic_listeners(options)?);
    check_distinct(&buckets)?;
    check_hosts(&buckets)?;
    Ok(buckets)
}

/// The start would fail too, but blame another program. An address without a port is the usual cause.
fn check_distinct(buckets: &[BucketConfig]) -> Result<()> {
    let mut taken = HashSet::new();
    for ListenerConfig { endpoint, .. } in buckets.iter().flat_map(|bucket| &bucket.listeners) {
        if let Endpoint::Tcp(address) = endpoint
            && address.port() != 0
        {
            ensure!(taken.insert(address), "two listeners have the address {address}; give each its own ADDRESS:PORT");
        }
    }
    Ok(())
}

/// A key must lead to one place in the bucket that a table is served within.
fn check_hosts(buckets: &[BucketConfig]) -> Result<()> {
    let guests =
        || buckets.iter().filter_map(|it| Some((&it.name, it.postgres.as_ref().filter(|it| it.within.is_some())?)));
    for (name, postgres::Settings { within, prefix, .. }) in guests() {
        let is_host = |bucket: &BucketConfig| Some(&bucket.name) == within.as_ref() && bucket.postgres.is_none();
        ensure!(buckets.iter().any(is_host), "in the bucket {name:?}, within must name a bucket that has no table");
        if let Some((other, _)) =
            guests().find(|(other, it)| *other != name && it.within == *within && it.prefix.starts_with(prefix))
        {
            bail!(
                "the prefix of the bucket {other:?} starts with that of {name:?}; within one bucket they must differ"
            );
        }
    }
    Ok(())
}

fn table(bucket: &BucketOptions, options: &Options) -> Result<Option<postgres::Settings>> {
    let (name, Some(settings)) = (&bucket.name, &bucket.postgres) else { return Ok(None) };
    settings.check().map_err(|fault| anyhow!("in [bucket.postgres] of the bucket {name:?}: {fault}"))?;
    ensure!(
        settings.write != postgres::Strategy::Lazy || !matches!(options.backend, Some(Text(Backend(None)))),
        "the bucket {name:?} writes lazily, which needs the journal; choose another store than null"
    );
    ensure!(bucket.compress != Some(true), "the bucket {name:?} has a table, whose rows cannot be compressed");
    Ok(Some(settings.clone()))
}

/// Buckets that name no share divide what the others leave. The default bucket is always one of them.
fn shares(buckets: &[&BucketOptions], memory_bytes: usize) -> Result<Vec<f64>> {
    let named = |bucket: &&BucketOptions| match bucket.memory? {
        Text(Share::Bytes(bytes)) => Some(bytes as f64 / memory_bytes as f64),
        Text(Share::Percent(percent)) => Some(percent / 100.0),
    };
    let taken: f64 = buckets.iter().filter_map(named).sum();
    ensure!(
        taken < 1.0 + 1e-9,
        "the buckets' memory adds up to {:.0}% of --memory; lower theirs or raise it",
        taken * 100.0
    );
    let rest = (1.0 - taken).max(0.0) / buckets.iter().filter(|bucket| bucket.memory.is_none()).count() as f64;
    Ok(buckets.iter().map(|bucket| named(bucket).unwrap_or(rest)).collect())
}

fn tls_files(bucket: &BucketOptions, options: &Options, endpoint: &Endpoint) -> Result<TlsFiles> {
    let certificate = bucket.tls_certificate.as_ref().or(options.tls_certificate.as_ref());
    match (certificate, bucket.tls_key.as_ref().or(options.tls_key.as_ref())) {
        (Some(certificate), Some(key)) => Ok(TlsFiles { certificate: certificate.clone(), key: key.clone() }),
        _ => bail!("listening on {endpoint} needs --tls-certificate and --tls-key"),
    }
}

fn listeners(bucket: &BucketOptions, options: &Options) -> Result<Vec<ListenerConfig>> {
    let lists = [
        (Protocol::Nmdb, &bucket.nmdb),
        (Protocol::Memcached, &bucket.memcached),
        (Protocol::Redis, &bucket.redis),
        (Protocol::RedisForward, &bucket.redis_forward),
    ];
    let mut listeners = Vec::new();
    for (protocol, Many(endpoints)) in lists {
        for endpoint in endpoints {
            if protocol != Protocol::Nmdb && !endpoint.carrier().is_stream() {
                bail!("{} can't be served on {endpoint}; give it ADDRESS:PORT or unix://PATH", protocol.name());
            }
            let (endpoint, tls) = match endpoint {
                Endpoint::Tls { address, .. } => (Endpoint::Tcp(*address), Some(tls_files(bucket, options, endpoint)?)),
                _ => (endpoint.clone(), None),
            };
            listeners.push(ListenerConfig { protocol, endpoint, is_optional: false, tls });
        }
    }
    Ok(listeners)
}

/// The four carriers that the original always opens.
fn classic_listeners(options: &Options) -> Result<impl Iterator<Item = ListenerConfig>> {
    let on = |carrier: fn(SocketAddr) -> Endpoint, address: Option<Text<IpAddr>>, port: Option<u16>| {
        let ip = address.map_or(Ipv4Addr::LOCALHOST.into(), |Text(ip)| ip);
        (carrier(SocketAddr::new(ip, port.unwrap_or(DEFAULT_PORT))), address.is_some() || port.is_some())
    };
    let lower = options.tipc_lower.unwrap_or(DEFAULT_TIPC_INSTANCE);
    let upper = options.tipc_upper.unwrap_or(lower);
    ensure!(lower <= upper, "the highest TIPC instance (-L {upper}) is below the lowest (-l {lower})");
    let all = [
        on(Endpoint::Tcp, options.tcp_address, options.tcp_port),
        on(Endpoint::Udp, options.udp_address, options.udp_port),
        on(Endpoint::Sctp, options.sctp_address, options.sctp_port),
        (Endpoint::Tipc { lower, upper }, options.tipc_lower.is_some() || options.tipc_upper.is_some()),
    ];
    let disabled: &[Carrier] = options.disable.as_ref().map_or(&[], |Many(carriers)| carriers);
    let wanted = all.into_iter().filter(|(endpoint, _)| !disabled.contains(&endpoint.carrier()));
    Ok(wanted.map(|(endpoint, is_asked)| ListenerConfig {
        protocol: Protocol::Nmdb,
        endpoint,
        is_optional: !is_asked,
        tls: None,
    }))
}
