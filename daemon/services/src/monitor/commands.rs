//! The rate and the latency of a bucket's commands in all protocols, estimated from samples.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nmdb_base::Histogram;
use serde_json::{Value, json};

/// A report is of the last one or two such periods.
const PERIOD: Duration = Duration::from_secs(5);

pub struct Commands {
    /// What each has taken since the start of the earlier period, and a copy of that from the start of this one.
    /// The names are the daemon's own, so their number is bounded.
    times: BTreeMap<&'static str, (Histogram, Histogram)>,
    /// When those periods began.
    began: [Instant; 2],
}

impl Commands {
    pub fn new(now: Instant) -> Self {
        Self { times: BTreeMap::new(), began: [now; 2] }
    }

    pub fn record(&mut self, command: &'static str, time: Duration, weight: u32) {
        self.times.entry(command).or_default().0.record(time, weight);
    }

    pub fn tick(&mut self, now: Instant) {
        if now - self.began[1] >= PERIOD {
            self.began = [self.began[1], now];
            self.times.retain(|_, (both, earlier)| {
                *both = both.since(earlier);
                *earlier = *both;
                both.count() > 0
            });
        }
    }

    /// The most frequent first.
    pub fn report(&self, now: Instant) -> Value {
        let seconds = (now - self.began[0]).as_secs_f64().max(1.0);
        let mut all: Vec<_> = self.times.iter().map(|(name, (times, _))| (name, times)).collect();
        all.sort_by_key(|(_, times)| Reverse(times.count()));
        let describe = |(name, times): (_, &Histogram)| {
            json!({
                "command": name,
                "per_second": times.count() as f64 / seconds,
                "mean_s": times.sum.as_secs_f64() / times.count() as f64,
                "p99_s": times.quantile_s(0.99),
            })
        };
        all.into_iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_of_the_last_two_periods_and_a_command_that_has_stopped_goes() {
        let start = Instant::now();
        let mut commands = Commands::new(start);
        commands.record("set", Duration::from_micros(8), 10);
        commands.tick(start + PERIOD);
        commands.record("get", Duration::from_micros(2), 50);
        let get = |rate: f64| json!({ "command": "get", "per_second": rate, "mean_s": 2e-6, "p99_s": 2e-6 });
        let report = commands.report(start + 2 * PERIOD);
        assert_eq!((&report[0], &report[1]["per_second"]), (&get(5.0), &json!(1.0)));
        commands.tick(start + 2 * PERIOD);
        assert_eq!(commands.report(start + 2 * PERIOD), json!([get(10.0)]));
    }
}
