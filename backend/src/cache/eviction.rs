//! What each item is worth keeping, in one 16-bit stamp on a clock that inserts drive.
//!
//! Under `lru` the stamp is the time of the last use. Under `frequency` every use counts, halving
//! in weight each `HALF_LIFE`, and the stamp is the time at which a single use would weigh as much
//! as they do together, so it runs ahead of the clock for a popular item.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Lru,
    Frequency,
    /// Cache-only items are never evicted. Copies of stored records go in LRU order.
    None,
}

/// Ticks in the time that it takes to insert as many items as the cache holds.
const TICKS_PER_TURNOVER: usize = 256;
const HALF_LIFE: i32 = 4 * TICKS_PER_TURNOVER as i32;
/// Stamps stay this close to the clock on either side, so that 16 bits never wrap.
const AGE_MAX: i32 = 16384;
const LEAD_MAX: i32 = 8 * HALF_LIFE;
/// A sweep must have clamped all stamps before the clock has gone twice this far.
pub const TICKS_BETWEEN_SWEEPS: u64 = 8192;
const GAIN_STEP: i32 = 32;

pub struct Clock {
    pub policy: Policy,
    ticks: u64,
    inserts: usize,
    /// When each tick began, in Unix seconds.
    began_s: Vec<u32>,
    now_s: u32,
    /// What one more use adds to the later of stamp and clock, by their distance in `GAIN_STEP`s.
    gains: Vec<u16>,
}

impl Clock {
    pub fn new(policy: Policy) -> Self {
        let half_life = f64::from(HALF_LIFE);
        let gain = |step: i32| (half_life * (1.0 + (-f64::from(step * GAIN_STEP) / half_life).exp2()).log2()) as u16;
        let gains = (0..LEAD_MAX / GAIN_STEP).map(gain).collect();
        Self { policy, ticks: 0, inserts: 0, began_s: vec![0; 1 << 16], now_s: 0, gains }
    }

    pub fn ticks(&self) -> u64 {
        self.ticks
    }

    #[inline]
    pub fn now(&self) -> u16 {
        self.ticks as u16
    }

    #[inline]
    pub fn count_insert(&mut self, items: usize) {
        self.inserts += 1;
        if self.inserts * TICKS_PER_TURNOVER >= items {
            self.tick();
        }
    }

    /// Lets the clock also tick once in `period_s`, so that stamps tell idle time.
    #[inline]
    pub fn set_time(&mut self, now_s: u32, period_s: u32) {
        self.now_s = now_s;
        if now_s.abs_diff(self.began_s[usize::from(self.now())]) >= period_s {
            if self.ticks == 0 {
                self.date_the_past(period_s);
            }
            self.tick();
        }
    }

    /// Gives times to the ticks before the first, for items that arrive with an idle time.
    #[cold]
    fn date_the_past(&mut self, period_s: u32) {
        for age in 0..AGE_MAX as u16 {
            let ago_s = (u32::from(age) + 1).saturating_mul(period_s);
            self.began_s[usize::from(age.wrapping_neg())] = self.now_s.saturating_sub(ago_s);
        }
    }

    fn tick(&mut self) {
        self.ticks += 1;
        self.inserts = 0;
        let now = usize::from(self.now());
        self.began_s[now] = self.now_s;
    }

    #[inline]
    fn age(&self, stamp: u16) -> i32 {
        self.now().wrapping_sub(stamp).cast_signed().into()
    }

    /// The stamp after one more use.
    #[inline(always)]
    pub fn used(&self, stamp: u16) -> u16 {
        if self.policy != Policy::Frequency {
            return self.now();
        }
        let age = self.age(stamp);
        let gain = self.gains.get((age.abs() / GAIN_STEP) as usize).copied().unwrap_or(0);
        self.now().wrapping_add(((-age).max(0) + i32::from(gain)).min(LEAD_MAX) as u16)
    }

    /// Higher for an item that should go sooner.
    #[inline]
    pub fn staleness(&self, stamp: u16, bytes: usize) -> i32 {
        let per_byte = if self.policy == Policy::Frequency { bytes.ilog2().cast_signed() * HALF_LIFE } else { 0 };
        self.age(stamp) + per_byte
    }

    /// The stamp to write back if this one is about to wrap.
    pub fn clamped(&self, stamp: u16) -> Option<u16> {
        (self.age(stamp) > AGE_MAX).then(|| self.now().wrapping_sub(AGE_MAX as u16))
    }

    /// The stamp of an item that has been idle for this long, or the oldest there is.
    pub fn idle_for(&self, idle_s: u32) -> u16 {
        let stamp = |age: i32| self.now().wrapping_sub(age as u16);
        (0..AGE_MAX).map(stamp).find(|&stamp| self.idle_s(stamp) >= idle_s).unwrap_or(stamp(AGE_MAX))
    }

    /// At least this many seconds have passed since the last use. Under `frequency`, a popular
    /// item begins to count as idle only when the clock has caught up with its stamp.
    pub fn idle_s(&self, stamp: u16) -> u32 {
        if self.age(stamp) <= 0 {
            return 0;
        }
        self.now_s.saturating_sub(self.began_s[usize::from(stamp.wrapping_add(1))])
    }
}
