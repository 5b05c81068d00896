//! Opening the listeners that the config names, and knowing whom each one serves.

use anyhow::{Result, ensure};
use foldhash::HashMap;
use nmdb_mirror::cluster;
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{ListenerId, Reactor};

use crate::config::{BucketConfig, Config, ListenerConfig, Protocol};

#[derive(Clone, Copy)]
pub struct Listener {
    pub bucket: usize,
    pub protocol: Protocol,
    pub carrier: Carrier,
    pub is_tls: bool,
}

pub fn open(reactor: &mut Reactor, config: &Config) -> Result<HashMap<ListenerId, Listener>> {
    let mut listeners = HashMap::default();
    for (index, bucket) in config.buckets.iter().enumerate() {
        for ListenerConfig { protocol, endpoint, is_optional, tls } in &bucket.listeners {
            let carrier = endpoint.carrier();
            if let Some(guard) = unenforceable(bucket, carrier) {
                log::info!("not listening on {endpoint}, which can't check {guard}; `open-datagrams = true` allows it");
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
                    let scheme = if tls.is_some() { "tls://" } else { "" };
                    log::info!("{whose}listening for {} on {scheme}{}", protocol.name(), reactor.local_endpoint(id));
                    listeners
                        .insert(id, Listener { bucket: index, protocol: *protocol, carrier, is_tls: tls.is_some() });
                }
                Err(error) if *is_optional && error.is_unsupported() => {
                    log::info!("skipping {}: {error}", carrier.name())
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
    ensure!(!listeners.is_empty(), "there is nothing to listen on; enable a carrier");
    Ok(listeners)
}

/// Whether the config lets the default bucket be served over TIPC.
pub fn allows_tipc(config: &Config) -> bool {
    let bucket = &config.buckets[0];
    let has_listener = bucket.listeners.iter().any(|listener| listener.endpoint.carrier() == Carrier::Tipc);
    has_listener && unenforceable(bucket, Carrier::Tipc).is_none()
}

/// The listeners that clients of other nodes may be sent to.
pub fn announced(
    listeners: &HashMap<ListenerId, Listener>,
    reactor: &Reactor,
    config: &Config,
) -> Vec<cluster::Listener> {
    let public = listeners.iter().filter(|(_, listener)| !listener.is_tls && listener.carrier != Carrier::Unix);
    let announce = |(&id, listener): (&ListenerId, &Listener)| cluster::Listener {
        bucket: config.buckets[listener.bucket].name.clone(),
        protocol: listener.protocol.name().into(),
        endpoint: reactor.local_endpoint(id).to_string(),
    };
    let mut all: Vec<_> = public.map(announce).collect();
    // TCP comes first, as it has no scheme.
    all.sort_by_cached_key(|listener| (listener.endpoint.contains("://"), listener.endpoint.clone()));
    all
}

/// The bucket's guard that a carrier would let clients around, unless the config allows that.
pub fn unenforceable(bucket: &BucketConfig, carrier: Carrier) -> Option<&'static str> {
    match carrier {
        _ if bucket.open_datagrams || carrier.is_stream() => None,
        _ if bucket.password.is_some() => Some("a password"),
        Carrier::Tipc if bucket.allow.is_some() => Some("source addresses"),
        _ => None,
    }
}
