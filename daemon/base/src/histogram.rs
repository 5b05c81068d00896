//! Durations, counted in bins whose bounds double from a microsecond to about eight seconds.

use std::time::Duration;

const BOUNDS: usize = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Histogram {
    /// The last one has no upper bound.
    bins: [u64; BOUNDS + 1],
    pub sum: Duration,
}

fn bound_s(bin: usize) -> f64 {
    f64::from(1u32 << bin) / 1e6
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, time: Duration, times: u32) {
        let micros = (time.as_nanos() as u64).div_ceil(1000);
        let bin = (u64::BITS - micros.saturating_sub(1).leading_zeros()) as usize;
        self.bins[bin.min(BOUNDS)] += u64::from(times);
        self.sum += time * times;
    }

    pub fn count(&self) -> u64 {
        self.bins.iter().sum()
    }

    /// Each finite bound in seconds, with the count of durations up to it.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        self.bins[..BOUNDS].iter().enumerate().scan(0, |total, (bin, count)| {
            *total += count;
            Some((bound_s(bin), *total))
        })
    }

    /// What was recorded after `earlier` was copied from this.
    pub fn since(&self, earlier: &Self) -> Self {
        Self { bins: std::array::from_fn(|bin| self.bins[bin] - earlier.bins[bin]), sum: self.sum - earlier.sum }
    }

    /// The upper bound of the quantile's bin, unless nothing was recorded.
    pub fn quantile_s(&self, quantile: f64) -> Option<f64> {
        let rank = (self.count() as f64 * quantile).ceil() as u64;
        let found = self.cumulative().find(|&(_, count)| count >= rank);
        (rank > 0).then(|| found.map_or(bound_s(BOUNDS), |(bound, _)| bound))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_falls_in_the_first_bin_whose_bound_it_does_not_exceed() {
        for (nanos, bound) in [(0, 1e-6), (1000, 1e-6), (1001, 2e-6), (4000, 4e-6), (1 << 40, 16.777216)] {
            let mut histogram = Histogram::default();
            histogram.record(Duration::from_nanos(nanos), 3);
            assert_eq!((histogram.quantile_s(0.5), histogram.count()), (Some(bound), 3));
            assert_eq!(histogram.since(&histogram).quantile_s(0.5), None);
        }
    }
}
