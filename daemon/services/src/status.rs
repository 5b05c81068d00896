//! The core's part of the `status` report. Its field names are a promise to programs that read it.

use nmdb_commands::queries::Asker;
use nmdb_core::{Answer, Core, Counted};
use serde_json::{Map, Value, json};

use crate::service::AdminResponder;

struct StatusRequest {
    asker: Asker,
    responder: AdminResponder,
    /// Only if a cache does not hold all its keys.
    count: Option<Answer<Result<Counted, String>>>,
}

/// Those that wait for the store to count its keys, which takes a second at most.
#[derive(Default)]
pub struct StatusRequests(Vec<StatusRequest>);

impl StatusRequests {
    pub fn add(&mut self, core: &mut Core, asker: Asker, may_estimate: bool, responder: AdminResponder) {
        let mut shown = core.buckets()[asker.visible_buckets(core.buckets().len())].iter();
        let must_count =
            !may_estimate && shown.any(|bucket| bucket.keyspaces().any(|keyspace| bucket.may_store_more(keyspace)));
        self.0.push(StatusRequest { asker, responder, count: must_count.then(|| core.count_stored(true)) });
    }

    #[inline]
    pub fn next_ready(&mut self) -> Option<(Asker, Option<Counted>, AdminResponder)> {
        let (index, counted) = self.0.iter().enumerate().find_map(|(index, request)| match &request.count {
            Some(count) if request.responder.is_awaited() => Some((index, count.take()?.ok())),
            _ => Some((index, None)),
        })?;
        let StatusRequest { asker, responder, .. } = self.0.swap_remove(index);
        Some((asker, counted, responder))
    }
}

pub fn describe(core: &Core, store_name: &str, asker: Asker, counted: Option<&Counted>) -> Value {
    let (mut buckets, mut all_keys, mut is_exact) = (Vec::new(), 0, true);
    for index in asker.visible_buckets(core.buckets().len()) {
        let (bucket, mut keys) = (core.bucket(index), 0);
        for count in bucket.keyspaces().map(|keyspace| core.count_keys(index, keyspace, counted)) {
            keys += count.keys;
            is_exact &= count.is_exact;
        }
        all_keys += keys;
        buckets.push(json!({
            "name": bucket.name(),
            "keys": keys,
            "cached_items": bucket.cache().items(),
            "cache_bytes": bucket.cache().bytes(),
            "cache_limit_bytes": bucket.cache().settings().bytes_max,
            "hits": bucket.hits(),
            "misses": bucket.misses(),
            "evicted": bucket.cache().removals().evicted,
            "expired": bucket.cache().removals().expired,
            "stored_bytes": core.stored_in(index).bytes,
            "disk_limit_bytes": null,
            "evicted_from_disk": 0,
            "postgres": null,
        }));
    }
    let gauges = core.gauges();
    let mut report = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "uptime_s": core.uptime().as_secs(),
        "read_only": core.admission().is_read_only(),
        "keys": all_keys,
        "keys_exact": is_exact,
        "transport": asker.carrier.name(),
        "connections": gauges.connections,
        "datagram_drops": gauges.datagram_drops,
        "datagram_send_drops": gauges.datagram_send_drops,
        "passive_drops": gauges.passive_drops,
        "rdma": {
            "connections": gauges.rdma.connections,
            "registered_bytes": gauges.rdma.registered_bytes,
            "work_requests": gauges.rdma.work_requests,
        },
        "memory": {
            "limit_bytes": core.budget().total,
            "cache_bytes": core.cache_bytes(),
            "buffer_bytes": gauges.buffered_bytes,
            "uncounted_bytes": gauges.uncounted_bytes,
            "load_bytes": core.load_bytes(),
        },
        "store": { "name": store_name },
        "buckets": buckets,
        "counters": core.counters().all().map(|(name, _, value)| (name.into(), value.into())).collect::<Map<_, _>>(),
    });
    add_disk(core, store_name, &mut report);
    report
}

fn add_disk(core: &Core, store_name: &str, report: &mut Value) {
    let Some(disk) = core.disk() else { return };
    let (progress, figures) = (disk.progress(), &disk.progress().figures);
    report["journal"] = json!({
        "synced": core.local_watermarks().synced.0,
        "bytes": figures.journal_bytes,
        "queued_bytes": disk.queued_bytes(),
        "segments": figures.segments,
        "dropped_segments": figures.dropped_segments,
        "syncs": figures.syncs.count(),
        "sync_seconds": figures.syncs.sum.as_secs_f64(),
        "failure": disk.trouble(),
    });
    report["store"] = json!({
        "name": store_name,
        "applied": figures.applied.0,
        "bytes": figures.stored_bytes,
        "disk_bytes": figures.disk_bytes,
        "disk_limit_bytes": disk.bytes_max(),
        "reads": disk.read_times().count(),
        "pending_bytes": figures.pending_bytes,
        "rounds": figures.rounds,
        "scrubs": figures.scrubs,
        "damage": progress.damage,
        "in_round": figures.in_round,
    });
}
