//! Which key comes next. A key is `key:` and 12 digits, as `valkey-benchmark -r` makes them.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Distribution {
    Uniform,
    /// Zipf 0.99
    Zipf,
    /// Each key in turn
    Sequential,
    /// Each key once, in scattered order
    Scattered,
    /// Keys beyond --keys, none of them twice
    New,
}

pub type Digits = [u8; 12];

/// Leaves room among the 12-digit numbers for all-new keys.
pub const KEYS_MAX: u64 = 10_000_000_000;
/// It is above `KEYS_MAX`, so steps of it visit every key.
const SCATTERING_PRIME: u64 = 32_416_190_071;
const ZIPF_EXPONENT: f64 = 0.99;

static QUARTETS: [[u8; 4]; 10_000] = {
    let mut quartets = [[b'0'; 4]; 10_000];
    let mut number = 0;
    while number < quartets.len() {
        let [a, b, c, d] = [number / 1000, number / 100 % 10, number / 10 % 10, number % 10];
        quartets[number] = [b'0' + a as u8, b'0' + b as u8, b'0' + c as u8, b'0' + d as u8];
        number += 1;
    }
    quartets
};

#[inline]
fn digits(number: u64) -> Digits {
    let mut digits = [0; 12];
    for (place, unit) in digits.as_chunks_mut().0.iter_mut().zip([100_000_000, 10_000, 1]) {
        *place = QUARTETS[(number / unit % 10_000) as usize];
    }
    digits
}

pub struct Keys {
    pub rng: fastrand::Rng,
    count: u64,
    order: Order,
}

enum Order {
    Uniform,
    /// The sum of all keys' weights, by the integral that [`Keys::next`] inverts.
    Zipf {
        area: f64,
    },
    Sequential {
        next: u64,
        step: u64,
    },
    New {
        next: u64,
    },
}

impl Keys {
    pub fn new(distribution: Distribution, count: u64) -> Self {
        let mut rng = fastrand::Rng::new();
        let order = match distribution {
            Distribution::Uniform => Order::Uniform,
            Distribution::Zipf => Order::Zipf { area: zipf_area(count as f64 + 0.5) - zipf_area(0.5) },
            Distribution::Sequential => Order::Sequential { next: 0, step: 1 },
            Distribution::Scattered => Order::Sequential { next: 0, step: SCATTERING_PRIME },
            Distribution::New => Order::New { next: rng.u64(..KEYS_MAX) },
        };
        Self { rng, count, order }
    }

    #[inline]
    pub fn next(&mut self) -> Digits {
        digits(match &mut self.order {
            Order::Uniform => self.rng.u64(..self.count),
            // Rejection-inversion (Hörmann and Derflinger): draw from the continuous curve, and keep the
            // draw if it falls in the part of its rank's strip that equals the rank's exact weight.
            Order::Zipf { area } => loop {
                let point = zipf_area(0.5) + self.rng.f64() * *area;
                let rank = point.powf(1.0 / (1.0 - ZIPF_EXPONENT)).round().clamp(1.0, self.count as f64);
                if point >= zipf_area(rank + 0.5) - (1.0 - ZIPF_EXPONENT) * rank.powf(-ZIPF_EXPONENT) {
                    break rank as u64 - 1;
                }
            },
            Order::Sequential { next, step } => std::mem::replace(next, (*next + *step) % self.count),
            // A step that shares no factor with the range visits all of it, in no helpful order.
            Order::New { next } => KEYS_MAX + std::mem::replace(next, (*next + 556_230_589_877) % (90 * KEYS_MAX)),
        })
    }
}

/// The integral of the weight `x^-s`, times `1 - s`.
fn zipf_area(x: f64) -> f64 {
    x.powf(1.0 - ZIPF_EXPONENT)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn digits_are_the_padded_decimal() {
        for number in [0, 9_999, 10_000, 123_456_789_012] {
            assert_eq!(digits(number), format!("{number:012}").as_bytes());
        }
    }

    #[test]
    fn zipf_gives_each_rank_its_share() {
        let mut keys = Keys::new(Distribution::Zipf, 1000);
        keys.rng.seed(1);
        let draws: Vec<_> = (0..200_000).map(|_| keys.next()).collect();
        let weight = |rank: u64| (rank as f64).powf(-ZIPF_EXPONENT);
        for rank in [1, 2, 10] {
            let seen = draws.iter().filter(|&&key| key == digits(rank - 1)).count() as f64 / draws.len() as f64;
            let expected = weight(rank) / (1..=1000).map(weight).sum::<f64>();
            assert!((seen / expected - 1.0).abs() < 0.05, "rank {rank}: {seen} for {expected}");
        }
    }

    #[test]
    fn new_keys_never_repeat_or_meet_preloaded_ones() {
        let mut keys = Keys::new(Distribution::New, KEYS_MAX);
        let drawn: HashSet<_> = (0..50_000).map(|_| keys.next()).filter(|key| *key >= digits(KEYS_MAX)).collect();
        assert_eq!(drawn.len(), 50_000);
    }
}
