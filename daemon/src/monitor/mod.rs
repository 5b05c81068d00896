//! What operators watch: latencies, samples of the requests, and the HTTP listener of `--metrics`.
//!
//! A request that is not sampled costs one countdown. Nothing here waits for the disk.

mod histogram;
mod http;
mod largest;
mod prometheus;
mod sampler;
mod site;
mod top;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub use histogram::Histogram;
pub use http::Http;
use nmdb_backend::KeyspaceId;
pub use sampler::Sample;
use sampler::Sampler;
use serde_json::{Map, Value, json};
use top::Top;
pub use top::report as top;

use crate::engine::Engine;

/// The quantiles in `status` are of the last one or two such periods.
const RECENT_PERIOD: Duration = Duration::from_secs(1);

/// The name and description of each histogram, in the order of [`latencies`].
const LATENCIES: [(&str, &str); 4] = [
    ("request", "The time that the loop spent on a request, estimated from samples."),
    ("turn", "The time that a busy turn of the loop took, during which new requests waited."),
    ("hold", "The time that a reply waited for the disk or the mirrors, if that outlasted its turn."),
    ("sync", "The time that a sync of the journal took."),
];

pub struct Monitor {
    pub sampler: Sampler,
    requests: Histogram,
    pub turns: Histogram,
    pub holds: Histogram,
    /// The histograms as of the last two periods' starts, the older first.
    earlier: Box<[[Histogram; LATENCIES.len()]; 2]>,
    period_began: Instant,
    /// By bucket.
    tops: Vec<Top>,
    /// The store's census as last heard, for reports that can't wait for a count.
    pub stored_keys: BTreeMap<KeyspaceId, u64>,
    /// When to ask for that again. `None` while the answer is awaited.
    census_at: Option<Instant>,
    /// The settings that the config file has changed, and that only a restart puts in force.
    pub restart_needed: Vec<String>,
    /// Why the latest reload changed nothing.
    pub reload_failure: Option<String>,
}

impl Monitor {
    pub fn new(buckets: usize, now: Instant) -> Self {
        Self {
            sampler: Sampler::default(),
            requests: Histogram::default(),
            turns: Histogram::default(),
            holds: Histogram::default(),
            earlier: Box::default(),
            period_began: now,
            tops: (0..buckets).map(|_| Top::new(now)).collect(),
            stored_keys: BTreeMap::new(),
            census_at: Some(now),
            restart_needed: Vec::new(),
            reload_failure: None,
        }
    }
}

fn latencies(engine: &Engine) -> [Histogram; LATENCIES.len()] {
    let syncs = engine.log.disk.as_ref().map(|disk| disk.progress.figures.syncs).unwrap_or_default();
    [engine.monitor.requests, engine.monitor.turns, engine.monitor.holds, syncs]
}

pub fn tick(engine: &mut Engine) {
    let now = engine.now.instant;
    engine.monitor.sampler.restart();
    if now - engine.monitor.period_began >= RECENT_PERIOD {
        *engine.monitor.earlier = [engine.monitor.earlier[1], latencies(engine)];
        engine.monitor.period_began = now;
    }
    for (top, bucket) in engine.monitor.tops.iter_mut().zip(&engine.buckets) {
        top.tick(bucket, engine.now);
    }
}

/// Adds its fields to a `status` report.
pub fn report(engine: &Engine, report: &mut Value) {
    let pairs = latencies(engine).into_iter().zip(&engine.monitor.earlier[0]);
    let quantiles = pairs.zip(LATENCIES).map(|((all, earlier), (name, _))| {
        let recent = all.since(earlier);
        (name.into(), json!({ "p50_s": recent.quantile_s(0.5), "p99_s": recent.quantile_s(0.99) }))
    });
    report["latency"] = quantiles.collect::<Map<_, _>>().into();
    report["requests"] = engine.counters.requests().into();
    report["restart_needed"] = json!(engine.monitor.restart_needed);
    report["reload_failure"] = json!(engine.monitor.reload_failure);
}
