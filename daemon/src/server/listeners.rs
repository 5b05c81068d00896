//! Opening the listeners that the config names, and knowing whom each one serves.

use anyhow::{Result, ensure};
use foldhash::HashMap;
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{ListenerId, Reactor};

use crate::config::{BucketConfig, ListenerConfig, Protocol};

#[derive(Clone, Copy)]
pub struct Listener {
    pub bucket: usize,
    pub protocol: Protocol,
    pub carrier: Carrier,
}

pub fn open(reactor: &mut Reactor, buckets: &[BucketConfig]) -> Result<HashMap<ListenerId, Listener>> {
    let mut listeners = HashMap::default();
    for (index, bucket) in buckets.iter().enumerate() {
        for ListenerConfig { protocol, endpoint, is_optional, tls } in &bucket.listeners {
            let carrier = endpoint.carrier();
            if let Some(guard) = unenforceable(bucket, carrier) {
                log::info!("not listening on {endpoint}, which can't check {guard}; `open-datagrams = true` allows it");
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
                    listeners.insert(id, Listener { bucket: index, protocol: *protocol, carrier });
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

/// The bucket's guard that a carrier would let clients around, unless the config allows that.
fn unenforceable(bucket: &BucketConfig, carrier: Carrier) -> Option<&'static str> {
    match carrier {
        _ if bucket.open_datagrams || carrier.is_stream() => None,
        _ if bucket.password.is_some() => Some("a password"),
        Carrier::Tipc if bucket.allow.is_some() => Some("source addresses"),
        _ => None,
    }
}
