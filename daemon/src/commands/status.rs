//! The `status` report. Its field names are a promise to programs that read it.

use std::convert::Infallible;

use nmdb_transport::{Carrier, Scope};
use serde_json::{Map, Value, json};

use super::Client;
use crate::engine::{DATABASES, Engine, Halt};
use crate::view::{KeyCount, View};

pub fn report(view: &mut View<'_>, client: &Client) -> Result<Value, Halt> {
    describe(view, client, View::count_roughly)
}

/// The report on all buckets, at once: it does not wait for the store to count keys.
pub fn snapshot(engine: &mut Engine) -> Value {
    let (client, mut ticket) = (Client::new(0, Carrier::Tcp, None, true), None);
    let mut view = View::new(engine, &mut ticket, 0, 0, Scope::Bucket);
    let Ok(report) =
        describe(&mut view, &client, |view, bucket, number| Ok::<_, Infallible>(view.estimate(bucket, number)));
    report
}

fn describe<'a, E>(
    view: &mut View<'a>,
    client: &Client,
    count: impl Fn(&mut View<'a>, usize, u8) -> Result<KeyCount, E>,
) -> Result<Value, E> {
    let shown = client.visible_buckets(view.engine().buckets.len());
    let (mut buckets, mut all_keys, mut is_exact) = (Vec::new(), 0, true);
    for index in shown {
        let mut keys = 0;
        for number in 0..DATABASES as u8 {
            let count = count(view, index, number)?;
            keys += count.keys;
            is_exact &= count.is_exact;
        }
        all_keys += keys;
        let engine = &*view.engine();
        let bucket = &engine.buckets[index];
        buckets.push(json!({
            "name": bucket.config.name,
            "keys": keys,
            "cached_items": bucket.cache.items(),
            "cache_bytes": bucket.cache.bytes(),
            "cache_limit_bytes": bucket.cache.settings().bytes_max,
            "hits": bucket.hits,
            "misses": bucket.misses,
            "evicted": bucket.cache.removals().evicted,
            "expired": bucket.cache.removals().expired,
            "compression": engine.compression.report(&bucket.config.name),
            "postgres": bucket.table.as_deref().map(crate::postgres::report),
        }));
    }
    let engine = &*view.engine();
    let mut report = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "uptime_s": (engine.now.instant - engine.started).as_secs(),
        "read_only": engine.is_read_only,
        "keys": all_keys,
        "keys_exact": is_exact,
        "transport": client.carrier.name(),
        "connections": engine.gauges.connections,
        "datagram_drops": engine.gauges.datagram_drops,
        "datagram_send_drops": engine.gauges.datagram_send_drops,
        "passive_drops": engine.gauges.passive_drops,
        "rdma": {
            "connections": engine.gauges.rdma.connections,
            "registered_bytes": engine.gauges.rdma.registered_bytes,
            "work_requests": engine.gauges.rdma.work_requests,
        },
        "memory": {
            "limit_bytes": engine.budget.total,
            "cache_bytes": engine.buckets.iter().map(|bucket| bucket.cache.bytes()).sum::<usize>(),
            "buffer_bytes": engine.gauges.buffered_bytes,
            "uncounted_bytes": engine.gauges.uncounted_bytes,
            "load_bytes": engine.parking.loads.bytes(),
        },
        "store": { "name": engine.store_name },
        "buckets": buckets,
        "counters": engine.counters.all().map(|(name, _, value)| (name.into(), value.into())).collect::<Map<_, _>>(),
    });
    crate::monitor::report(engine, &mut report);
    crate::replication::report(engine, &mut report);
    engine.cluster.iter().for_each(|gate| report["cluster"] = crate::cluster::status(gate));
    add_disk(engine, &mut report);
    Ok(report)
}

fn add_disk(engine: &Engine, report: &mut Value) {
    let Some(disk) = &engine.log.disk else { return };
    let figures = &disk.progress.figures;
    report["journal"] = json!({
        "synced": engine.log.local().synced.0,
        "bytes": figures.journal_bytes,
        "queued_bytes": disk.queued_bytes(),
        "segments": figures.segments,
        "dropped_segments": figures.dropped_segments,
        "syncs": figures.syncs.count(),
        "sync_seconds": figures.syncs.sum.as_secs_f64(),
        "failure": disk.failure().or(disk.progress.shortage.as_deref()),
    });
    report["store"] = json!({
        "name": engine.store_name,
        "applied": figures.applied.0,
        "bytes": figures.stored_bytes,
        "pending_bytes": figures.pending_bytes,
        "rounds": figures.rounds,
        "in_round": figures.in_round,
        "warming": !engine.warming.is_done(),
    });
}
