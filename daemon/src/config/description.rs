//! What `--describe` prints: the parts of a checked config that depend on the host, for `nmdb-cli doctor`.

use serde_json::{Value, json};

use super::{BucketConfig, Config, ListenerConfig};

pub fn describe(config: &Config) -> Value {
    let listeners = config.buckets.iter().flat_map(|bucket| {
        let opened = bucket.listeners.iter().filter(|it| bucket.unenforceable(it.endpoint.carrier()).is_none());
        opened.map(|listener| describe_listener(bucket, listener))
    });
    json!({
        "directory": config.store.map(|_| config.directory.to_string_lossy()),
        "memory_bytes": config.budget.total,
        "journal_bytes": config.journal_bytes_max,
        "disk_bytes": config.disk_bytes_max,
        "connections_max": config.connections_max,
        "managed": config.replication.is_managed,
        "listeners": listeners.collect::<Value>(),
    })
}

fn describe_listener(bucket: &BucketConfig, listener: &ListenerConfig) -> Value {
    let carrier = listener.endpoint.carrier();
    let checks_password = bucket.password.is_some() && carrier.is_stream();
    let checks_source = bucket.allow.is_some() && carrier != nmdb_transport::Carrier::Tipc;
    json!({
        "bucket": bucket.name,
        "protocol": listener.protocol.name(),
        "endpoint": listener.endpoint.to_string(),
        "optional": listener.is_optional,
        "guarded": checks_password || checks_source,
    })
}
