//! Opening the listeners that the config names, and knowing whom each one serves.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use foldhash::HashMap;
use nmdb_mirror::cluster;
use nmdb_services::RedisListener;
use nmdb_transport::reactor::{ListenerId, Reactor};
use nmdb_transport::{Carrier, Endpoint};

use crate::config::{BucketConfig, Config, ListenerConfig, Protocol};

#[derive(Clone, Copy)]
pub struct Listener {
    pub id: ListenerId,
    pub bucket: usize,
    pub protocol: Protocol,
    pub carrier: Carrier,
    pub is_tls: bool,
}

pub struct Listeners {
    all: HashMap<ListenerId, Listener>,
    /// A reload keeps their `allow` and `password` current.
    pub buckets: Vec<BucketConfig>,
}

impl Listeners {
    pub fn open(reactor: &mut Reactor, config: &Config) -> Result<Self> {
        let mut all = HashMap::default();
        for (index, bucket) in config.buckets.iter().enumerate() {
            for ListenerConfig { protocol, endpoint, is_optional, tls } in &bucket.listeners {
                let carrier = endpoint.carrier();
                if let Some(guard) = bucket.unenforceable(carrier) {
                    log::info!(
                        "not listening on {endpoint}, which can't check {guard}; `open-datagrams = true` allows it"
                    );
                    continue;
                }
                if carrier == Carrier::Tipc && config.replication.is_managed {
                    // Only a primary serves TIPC, on the instance that the cluster gives its partition.
                    continue;
                }
                let opened = match tls {
                    Some(files) => reactor.listen_tls(endpoint, &files.certificate, &files.key),
                    None => reactor.listen(endpoint),
                };
                match opened {
                    Ok(id) => {
                        let whose = if index == 0 { String::new() } else { format!("bucket {}: ", bucket.name) };
                        let (scheme, local) = (if tls.is_some() { "tls://" } else { "" }, reactor.local_endpoint(id));
                        log::info!("{whose}listening for {} on {scheme}{local}", protocol.name());
                        all.insert(
                            id,
                            Listener { id, bucket: index, protocol: *protocol, carrier, is_tls: tls.is_some() },
                        );
                    }
                    Err(error) if *is_optional && error.is_unsupported() => {
                        log::info!("skipping {}: {error}", carrier.name())
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        ensure!(!all.is_empty(), "there is nothing to listen on; enable a carrier");
        Ok(Self { all, buckets: config.buckets.clone() })
    }

    /// Takes on one that a service has opened for the default bucket's clients.
    pub fn add_tipc(&mut self, id: ListenerId) {
        self.all
            .insert(id, Listener { id, bucket: 0, protocol: Protocol::Nmdb, carrier: Carrier::Tipc, is_tls: false });
    }

    pub fn get(&self, id: ListenerId) -> Option<Listener> {
        self.all.get(&id).copied()
    }

    /// Some carriers have no source address.
    #[inline]
    pub fn admits(&self, bucket: usize, peer: Option<SocketAddr>) -> bool {
        peer.is_none_or(|peer| self.buckets[bucket].admits(peer.ip()))
    }

    /// Those that other servers can link to, the best first. Nothing tells those that a listener wants TLS.
    pub fn for_peers(&self, reactor: &Reactor) -> Vec<Endpoint> {
        let own = self.all.values().filter(|listener| listener.bucket == 0 && listener.protocol == Protocol::Nmdb);
        let mut all: Vec<_> = own.map(|listener| (listener.is_tls, reactor.local_endpoint(listener.id))).collect();
        let is_loopback =
            |endpoint: &Endpoint| matches!(endpoint, Endpoint::Tcp(address) if address.ip().is_loopback());
        all.sort_by_cached_key(|(is_tls, endpoint)| (*is_tls, is_loopback(endpoint), endpoint.to_string()));
        all.into_iter().map(|(_, endpoint)| endpoint).collect()
    }

    /// Those of the Redis protocol that have a port.
    pub fn of_redis(&self, reactor: &Reactor) -> Vec<RedisListener> {
        let describe = |&Listener { id, bucket, protocol, is_tls, .. }: &Listener| match reactor.local_endpoint(id) {
            Endpoint::Tcp(address) if matches!(protocol, Protocol::Redis | Protocol::RedisForward) => {
                Some(RedisListener { bucket, address, is_tls })
            }
            _ => None,
        };
        let mut all: Vec<_> = self.all.values().filter_map(describe).collect();
        all.sort_by_key(|it| (it.is_tls, it.address.ip().is_loopback(), it.address));
        all
    }

    /// Those that clients of other nodes may be sent to.
    pub fn announced(&self, reactor: &Reactor) -> Vec<cluster::Listener> {
        let public = self.all.values().filter(|listener| listener.carrier != Carrier::Unix);
        let announce = |&Listener { id, bucket, protocol, is_tls, .. }: &Listener| {
            let endpoint = reactor.local_endpoint(id).to_string();
            cluster::Listener::new(&self.buckets[bucket].name, protocol.name(), is_tls, endpoint)
        };
        let mut all: Vec<_> = public.map(announce).collect();
        // TCP comes first, as it has no scheme.
        all.sort_by_cached_key(|listener| (listener.endpoint.contains("://"), listener.endpoint.clone()));
        all
    }
}
