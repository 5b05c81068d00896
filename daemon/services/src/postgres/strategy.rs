//! `write = "auto"`: optimistic while conflicts are rare, and locked while they are not.
//!
//! Under locks nothing conflicts, so there a transaction counts as contended if it finds a row changed that the cache had.

use nmdb_backend::postgres::Strategy;

/// It turns to locks once this many of the last 64 transactions were contended, and back once none was.
const CONTENDED_MIN: u32 = 3;

pub struct StrategyChoice {
    /// It is never `Auto`.
    pub current: Strategy,
    is_automatic: bool,
    /// A bit for each of the last transactions.
    contended: u64,
}

impl StrategyChoice {
    pub fn new(configured: Strategy) -> Self {
        let is_automatic = configured == Strategy::Auto;
        Self { current: if is_automatic { Strategy::Optimistic } else { configured }, is_automatic, contended: 0 }
    }

    /// Takes in a transaction that was made under this strategy.
    pub fn note(&mut self, used: Strategy, was_contended: bool) {
        if !self.is_automatic || used != self.current {
            return;
        }
        self.contended = self.contended << 1 | u64::from(was_contended);
        match self.contended.count_ones() {
            0 => self.current = Strategy::Optimistic,
            CONTENDED_MIN.. => self.current = Strategy::Locked,
            _ => {}
        }
    }
}
