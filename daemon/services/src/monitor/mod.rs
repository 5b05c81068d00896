//! What operators watch: latencies, and each bucket's commands, hottest keys, slowest requests and largest values.
//!
//! A request that is not sampled costs one countdown. Nothing here waits for the disk.

mod commands;
mod largest;
mod top;

use std::ops::Range;
use std::time::{Duration, Instant};

use nmdb_backend::Sequence;
use nmdb_base::Histogram;
use nmdb_commands::overview;
use nmdb_commands::queries::{Adjust, Adjustment, KeyHeat};
use nmdb_core::{Core, Query};
use nmdb_requests::{Executor, KeyName};
use nmdb_transport::Refusal;
use serde_json::{Map, Value, json};

use self::top::Top;
use crate::service::{AdminRequest, Context, Service};

/// The quantiles in `status` are of the last one or two such periods.
const RECENT_PERIOD: Duration = Duration::from_secs(1);

/// The name and description of each histogram, in the order of [`latencies`].
pub const LATENCIES: [(&str, &str); 5] = [
    ("request", "The time that the loop spent on a request, estimated from samples."),
    ("turn", "The time that a busy turn of the loop took, during which new requests waited."),
    ("hold", "The time that a reply waited for the disk or the mirrors, if that outlasted its turn."),
    ("sync", "The time that a sync of the journal took."),
    ("read", "The time that a read of the store took, with its wait for a reader."),
];

/// What has come of a reload of the configuration.
pub enum Reloaded {
    /// With the changed settings that only a restart puts in force.
    Done(Vec<String>),
    /// Nothing was changed, for this reason.
    Refused(String),
}

impl Query for Reloaded {
    type Answer = ();
}

pub struct Monitor {
    /// The histograms as of the last two periods' starts, the older first.
    earlier: Box<[[Histogram; LATENCIES.len()]; 2]>,
    period_began: Instant,
    requests_by_then: u64,
    /// The journal's end at some Unix time, until it is synced so far.
    unsynced: Option<(Sequence, u64)>,
    /// By bucket.
    tops: Vec<Top>,
    restart_needed: Vec<String>,
    reload_failure: Option<String>,
}

pub fn latencies(executor: &Executor) -> [Histogram; LATENCIES.len()] {
    let core = &executor.engine.core;
    let syncs = core.disk().map(|disk| disk.progress().figures.syncs).unwrap_or_default();
    let reads = core.disk().map(|disk| disk.read_times()).unwrap_or_default();
    [*executor.sampler.latency(), core.gauges().turns, *core.holds(), syncs, reads]
}

impl Monitor {
    pub fn new(core: &Core) -> Self {
        let now = core.now().instant;
        let tops = (0..core.buckets().len()).map(|bucket| Top::new(bucket, now)).collect();
        Self {
            earlier: Box::default(),
            period_began: now,
            requests_by_then: 0,
            unsynced: None,
            tops,
            restart_needed: Vec::new(),
            reload_failure: None,
        }
    }

    fn follow_syncs(&mut self, core: &mut Core) {
        let (end, unix_s) = *self.unsynced.get_or_insert((core.journaled(), core.now().unix_ms / 1000));
        if core.has_store() && core.local_watermarks().synced >= end {
            (core.gauges_mut().synced_at_s, self.unsynced) = (unix_s, None);
        }
    }

    fn take_samples(&mut self, executor: &mut Executor) {
        executor.sampler.take_sampled().for_each(|sampled| self.tops[sampled.bucket].record(sampled));
    }
}

impl Service for Monitor {
    /// `top` tells of the same buckets as `status`.
    fn admin(&mut self, cx: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        if request.command == "top" {
            self.take_samples(cx.executor);
            let shown = request.asker.visible_buckets(self.tops.len());
            let reports: Value = self.tops[shown].iter_mut().map(|top| top.report(cx.core())).collect();
            request.responder.answer(Ok(json!({ "buckets": reports })));
        }
        Ok(request.command == "top")
    }

    fn answer(&mut self, cx: &mut Context<'_>) {
        for (KeyHeat { bucket, database, key }, responder) in cx.core().receive() {
            self.take_samples(cx.executor);
            responder.answer(self.tops[bucket].heat_of(&KeyName::new(database, &key)));
        }
        for (Adjust { bucket, adjustment }, responder) in cx.core().receive() {
            log::info!("a client has adjusted the bucket {}: {adjustment:?}", cx.core().bucket(bucket).name());
            match adjustment {
                Adjustment::Durability(level) => cx.core().set_durability(bucket, level),
                Adjustment::Memory(bytes) => cx.core().set_cache_limit(bucket, bytes),
                Adjustment::Eviction(policy) => cx.core().set_eviction(bucket, policy),
            }
            responder.answer(());
        }
        for (reloaded, _) in cx.core().receive() {
            match reloaded {
                Reloaded::Done(restart_needed) => (self.restart_needed, self.reload_failure) = (restart_needed, None),
                Reloaded::Refused(cause) => self.reload_failure = Some(cause),
            }
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let now = cx.core().now().instant;
        self.take_samples(cx.executor);
        cx.executor.sampler.restart();
        if now - self.period_began >= RECENT_PERIOD {
            *self.earlier = [self.earlier[1], latencies(cx.executor)];
            let requests = cx.core().counters().requests();
            let recent = requests.saturating_sub(std::mem::replace(&mut self.requests_by_then, requests));
            cx.core().gauges_mut().requests_per_second =
                (recent as f64 / (now - self.period_began).as_secs_f64()) as u64;
            self.period_began = now;
        }
        self.follow_syncs(cx.core());
        self.tops.iter_mut().for_each(|top| top.tick(cx.core()));
    }

    fn report(&self, executor: &Executor, shown: Range<usize>, report: &mut Value) {
        for (index, tenant) in executor.tenants()[shown].iter().enumerate() {
            report["buckets"][index]["redis_errors"] =
                overview::error_replies(&tenant.hub).values().sum::<u64>().into();
        }
        let pairs = latencies(executor).into_iter().zip(&self.earlier[0]);
        let quantiles = pairs.zip(LATENCIES).map(|((all, earlier), (name, _))| {
            let recent = all.since(earlier);
            (name.into(), json!({ "p50_s": recent.quantile_s(0.5), "p99_s": recent.quantile_s(0.99) }))
        });
        report["latency"] = quantiles.collect::<Map<_, _>>().into();
        report["requests"] = executor.engine.core.counters().requests().into();
        report["restart_needed"] = json!(self.restart_needed);
        report["reload_failure"] = json!(self.reload_failure);
    }
}
