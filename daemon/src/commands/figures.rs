//! The figures that Redis's `INFO` and memcached's `stats` both report.

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;

use crate::view::View;

/// Those of the cache and its hits are the bucket's own; the others are the whole server's.
pub struct Figures {
    pub uptime_s: u64,
    pub user_time: String,
    pub system_time: String,
    pub connections: usize,
    pub connections_accepted: u64,
    pub connections_refused: u64,
    pub requests: u64,
    pub cache_bytes: usize,
    pub cache_bytes_max: usize,
    pub hits: u64,
    pub misses: u64,
    pub evicted: u64,
    pub expired: u64,
}

impl Figures {
    pub fn read(view: &mut View<'_>) -> Self {
        let seconds = |time: TimeVal| format!("{}.{:06}", time.tv_sec(), time.tv_usec());
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok();
        let bucket = view.bucket();
        let (cache_bytes, cache_bytes_max) = (bucket.cache.bytes(), bucket.cache.settings().bytes_max);
        let (hits, misses, removals) = (bucket.hits, bucket.misses, bucket.cache.removals());
        let engine = view.engine();
        Self {
            uptime_s: (engine.now.instant - engine.started).as_secs(),
            user_time: usage.map(|usage| seconds(usage.user_time())).unwrap_or_default(),
            system_time: usage.map(|usage| seconds(usage.system_time())).unwrap_or_default(),
            connections: engine.gauges.connections,
            connections_accepted: engine.counters.connections_accepted,
            connections_refused: engine.counters.connections_refused,
            requests: engine.counters.requests(),
            cache_bytes,
            cache_bytes_max,
            hits,
            misses,
            evicted: removals.evicted,
            expired: removals.expired,
        }
    }
}
