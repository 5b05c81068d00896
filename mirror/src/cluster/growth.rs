//! How fast a node has been filling.

use std::collections::VecDeque;
use std::time::Duration;

const SAMPLE_PERIOD: Duration = Duration::from_secs(10);
const SAMPLES_MAX: usize = 60;
/// A shorter history tells of a burst, not of a trend.
const SAMPLES_MIN: usize = 6;

#[derive(Debug, Default)]
pub struct Growth {
    samples: VecDeque<(Duration, u64)>,
}

impl Growth {
    /// Notes the bytes held, and returns the growth per second over the last ten minutes.
    pub fn note(&mut self, now: Duration, bytes: u64) -> u64 {
        if self.samples.back().is_none_or(|(at, _)| now >= *at + SAMPLE_PERIOD) {
            if self.samples.len() == SAMPLES_MAX {
                self.samples.pop_front();
            }
            self.samples.push_back((now, bytes));
        }
        match (self.samples.front(), self.samples.back()) {
            (Some((start, first)), Some((end, last))) if self.samples.len() >= SAMPLES_MIN => {
                last.saturating_sub(*first) / (*end - *start).as_secs()
            }
            _ => 0,
        }
    }
}
