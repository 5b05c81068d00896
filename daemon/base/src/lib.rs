//! What every layer of the daemon measures with: the clock, the counters and histograms.

mod clock;
mod counters;
mod histogram;

pub use clock::{Now, since_boot};
pub use counters::{CLASSIC_COUNT, CommandCounts, Counters, Lookups};
pub use histogram::Histogram;
