//! Positions in the one ordered log.

/// Numbers an atomic group of entries. It keeps rising across epochs; 0 is before the first group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sequence(pub u64);

impl Sequence {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl std::fmt::Display for Sequence {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}

/// One primary's stretch of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    /// Higher than that of every earlier epoch in the same history. One that a salvage put in, where
    /// entries are lost, repeats the number before it.
    pub number: u64,
    /// Random, so that two primaries that chose the same number are told apart.
    pub id: u64,
    /// The sequence of the entry that opened it.
    pub first: Sequence,
}

/// A sequence for each durability level: how far the log has got, or how far a reply needs it to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Watermarks {
    /// In the cache.
    pub cached: Sequence,
    /// In the kernel's copy of the journal.
    pub written: Sequence,
    /// Covered by an `fdatasync`.
    pub synced: Sequence,
}

impl Watermarks {
    pub const fn all(sequence: Sequence) -> Self {
        Self { cached: sequence, written: sequence, synced: sequence }
    }

    #[inline]
    pub fn covers(&self, needed: &Self) -> bool {
        self.cached >= needed.cached && self.written >= needed.written && self.synced >= needed.synced
    }

    #[inline]
    #[must_use]
    pub fn max(self, other: Self) -> Self {
        self.combine(other, Sequence::max)
    }

    #[inline]
    #[must_use]
    pub fn min(self, other: Self) -> Self {
        self.combine(other, Sequence::min)
    }

    #[inline]
    fn combine(self, other: Self, pick: fn(Sequence, Sequence) -> Sequence) -> Self {
        Self {
            cached: pick(self.cached, other.cached),
            written: pick(self.written, other.written),
            synced: pick(self.synced, other.synced),
        }
    }
}
