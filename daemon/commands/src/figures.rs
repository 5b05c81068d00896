//! The figures that Redis's `INFO` and memcached's `stats` both report.

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;
use nmdb_view::{BucketFigures, View};

/// Those of the cache and its hits are the bucket's own; the others are the whole server's.
pub struct Figures {
    pub uptime_s: u64,
    pub user_time: String,
    pub system_time: String,
    pub connections: usize,
    pub connections_accepted: u64,
    pub connections_refused: u64,
    pub logins_failed: u64,
    pub requests: u64,
    pub bucket: BucketFigures,
}

impl Figures {
    pub fn read(view: &mut View<'_>) -> Self {
        let seconds = |time: TimeVal| format!("{}.{:06}", time.tv_sec(), time.tv_usec());
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok();
        Self {
            uptime_s: view.uptime().as_secs(),
            user_time: usage.map(|usage| seconds(usage.user_time())).unwrap_or_default(),
            system_time: usage.map(|usage| seconds(usage.system_time())).unwrap_or_default(),
            connections: view.connections(),
            connections_accepted: view.counters().connections_accepted,
            connections_refused: view.counters().connections_refused,
            logins_failed: view.counters().logins_failed,
            requests: view.counters().requests(),
            bucket: view.bucket_figures(),
        }
    }
}
