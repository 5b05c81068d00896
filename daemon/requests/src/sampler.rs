//! Choosing the requests to time, and noting what they were.
//!
//! After each tick every request is chosen, and the chance then halves with each few samples. So a
//! quiet server times everything, and a busy one some thousand requests a second. A sample stands
//! for as many requests as its chance was one in, and the gaps are random, so no pattern of
//! requests biases the estimates.

use std::time::{Duration, Instant};

use nmdb_base::Histogram;
use nmdb_commands::{Client, with_subject};
use nmdb_transport::Request;

const SAMPLES_PER_HALVING: u32 = 8;
const HALVINGS_MAX: u32 = 16;
/// A key is kept, and told apart, by this many of its first bytes.
const NAME_BYTES_MAX: usize = 200;
/// Further samples count only for the latency, until these are taken.
const SAMPLED_MAX: usize = 1024;

#[derive(Default)]
pub struct Sampler {
    /// Requests to pass over before the next sample.
    gap: u32,
    /// Since the tick.
    samples: u32,
    random: fastrand::Rng,
    latency: Histogram,
    sampled: Vec<Sampled>,
}

pub struct Sample {
    pub began: Instant,
    /// The requests that it stands for.
    pub weight: u32,
}

/// A request that has been timed.
pub struct Sampled {
    pub sample: Sample,
    pub time: Duration,
    pub bucket: usize,
    pub command: &'static str,
    pub name: Option<KeyName>,
}

#[derive(Clone, PartialEq)]
pub struct KeyName {
    pub database: u8,
    /// With U+FFFD for what is not UTF-8.
    pub key: String,
}

impl KeyName {
    pub fn new(database: u8, key: &[u8]) -> Self {
        Self { database, key: String::from_utf8_lossy(&key[..key.len().min(NAME_BYTES_MAX)]).into_owned() }
    }
}

impl Sampler {
    /// Whether the next request will be chosen.
    #[inline]
    pub fn is_due(&self) -> bool {
        self.gap == 0
    }

    /// Call it once for each request. A sample begins with this call.
    #[inline]
    pub fn choose(&mut self) -> Option<Sample> {
        if self.is_due() {
            return Some(self.take());
        }
        self.gap -= 1;
        None
    }

    #[cold]
    fn take(&mut self) -> Sample {
        let weight = self.weight();
        self.samples = self.samples.saturating_add(1);
        let chance = 1.0 / f64::from(self.weight());
        self.gap = ((1.0 - self.random.f64()).ln() / (1.0 - chance).ln()) as u32;
        Sample { began: Instant::now(), weight }
    }

    fn weight(&self) -> u32 {
        1 << (self.samples / SAMPLES_PER_HALVING).min(HALVINGS_MAX)
    }

    /// Call it when a chosen request has run.
    #[cold]
    pub fn record(&mut self, sample: Sample, client: &Client, request: &Request<'_>) {
        let time = sample.began.elapsed();
        self.latency.record(time, sample.weight);
        if client.is_logged_in && self.sampled.len() < SAMPLED_MAX {
            self.sampled.extend(with_subject(request, |command, key| {
                let name = key.map(|key| KeyName::new(client.database, key));
                Sampled { sample, time, bucket: client.bucket, command, name }
            }));
        }
    }

    /// An estimate for all requests.
    pub fn latency(&self) -> &Histogram {
        &self.latency
    }

    pub fn take_sampled(&mut self) -> impl Iterator<Item = Sampled> {
        self.sampled.drain(..)
    }

    pub fn restart(&mut self) {
        (self.gap, self.samples) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_samples_add_up_to_about_all_requests() {
        let mut sampler = Sampler { random: fastrand::Rng::with_seed(1), ..Sampler::default() };
        let mut weights = Vec::new();
        for _ in 0..200 {
            sampler.restart();
            weights.extend((0..10_000).filter_map(|_| sampler.choose()).map(|sample| sample.weight));
        }
        assert!(weights.len() < 20_000, "{}", weights.len());
        assert!((1_900_000..2_100_000).contains(&weights.iter().sum::<u32>()));
    }
}
