//! The figures of the page's charts, taken every second whether or not anybody watches.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

const PERIOD: Duration = Duration::from_secs(1);
/// One more point drops the oldest.
const POINTS_MAX: usize = 300;

enum Figure {
    /// As it stands.
    Level(fn(&Value) -> Option<f64>),
    /// How much a total has grown in a second.
    Rate(fn(&Value) -> Option<f64>),
}
use Figure::{Level, Rate};

/// Each is read from the `status` report.
const SERIES: [(&str, Figure); 13] = [
    ("requests", Rate(|status| status["requests"].as_f64())),
    ("hits", Rate(|status| Some(each(&status["buckets"], "hits").sum()))),
    ("misses", Rate(|status| Some(each(&status["buckets"], "misses").sum()))),
    ("evictions", Rate(|status| Some(each(&status["buckets"], "evicted").sum()))),
    ("store_reads", Rate(|status| status["store"]["reads"].as_f64())),
    ("redis_errors", Rate(|status| Some(each(&status["buckets"], "redis_errors").sum()))),
    ("request_p99_s", Level(|status| status["latency"]["request"]["p99_s"].as_f64())),
    ("sync_p99_s", Level(|status| status["latency"]["sync"]["p99_s"].as_f64())),
    ("cache_bytes", Level(|status| status["memory"]["cache_bytes"].as_f64())),
    ("queued_bytes", Level(|status| status["journal"]["queued_bytes"].as_f64())),
    ("connections", Level(|status| status["connections"].as_f64())),
    ("mirror_lag", Level(|status| each(&status["mirrors"], "lag").chain(status["lag"].as_f64()).reduce(f64::max))),
    ("site_lag_s", Level(|status| each(&status["site"]["links"], "lag_seconds").reduce(f64::max))),
];

fn each<'a>(list: &'a Value, field: &'a str) -> impl Iterator<Item = f64> + 'a {
    list.as_array().into_iter().flatten().filter_map(move |item| item[field].as_f64())
}

/// NaN stands for no figure, and is null in JSON.
type Point = [f64; SERIES.len()];

#[derive(Default)]
pub struct History {
    /// The oldest first.
    points: VecDeque<(Instant, Point)>,
    /// What the latest report said, before any rate was made of it.
    latest: Option<(Instant, Point)>,
}

impl History {
    pub fn is_due(&self, now: Instant) -> bool {
        self.latest.is_none_or(|(at, _)| now - at >= PERIOD)
    }

    pub fn add(&mut self, now: Instant, status: &Value) {
        let reading = SERIES.each_ref().map(|(_, Level(read) | Rate(read))| read(status).unwrap_or(f64::NAN));
        let Some((then, earlier)) = self.latest.replace((now, reading)) else { return };
        let point = std::array::from_fn(|index| match SERIES[index].1 {
            Level(_) => reading[index],
            // A client can reset some totals.
            Rate(_) if reading[index] < earlier[index] => f64::NAN,
            Rate(_) => ((reading[index] - earlier[index]) / (now - then).as_secs_f64() * 100.0).round() / 100.0,
        });
        if self.points.len() == POINTS_MAX {
            self.points.pop_front();
        }
        self.points.push_back((now, point));
    }

    pub fn report(&self, now: Instant) -> Value {
        let column = |index: usize| self.points.iter().map(|(_, point)| point[index]).collect::<Value>();
        let series = SERIES.iter().enumerate().map(|(index, (name, _))| (name, column(index)));
        let ages: Value = self.points.iter().map(|(at, _)| (now - *at).as_millis() as u64).collect();
        json!({ "age_ms": ages, "series": series.collect::<BTreeMap<_, _>>() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_latest_rates_and_levels_and_no_more() {
        let (mut history, start) = (History::default(), Instant::now());
        let at = |step: u32| start + 2 * PERIOD * step;
        (0..1000).for_each(|step| history.add(at(step), &json!({ "requests": step * 10, "connections": step })));
        assert!(!history.is_due(at(999)) && history.is_due(at(1000)));
        history.add(at(1000), &json!({ "requests": 0 }));
        let report = history.report(at(1000));
        let series = &report["series"];
        assert_eq!(series["requests"].as_array().unwrap().len(), POINTS_MAX);
        assert_eq!((&report["age_ms"][0], &report["age_ms"][299]), (&json!(598_000), &json!(0)));
        assert_eq!((&series["requests"][0], &series["connections"][0]), (&json!(5.0), &json!(701.0)));
        assert!(series["requests"][299].is_null() && series["site_lag_s"][0].is_null());
    }
}
