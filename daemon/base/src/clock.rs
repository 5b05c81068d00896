//! The time, read once for a turn of the loop.

use std::time::{Instant, SystemTime};

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For time limits.
    pub instant: Instant,
    /// For expiry.
    pub unix_ms: u64,
}

impl Now {
    pub fn read() -> Self {
        let since_1970 = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { instant: Instant::now(), unix_ms: since_1970.as_millis() as u64 }
    }
}

/// For leases: unlike `Instant`, it goes on while the machine is suspended.
#[inline]
pub fn since_boot() -> std::time::Duration {
    nix::time::ClockId::CLOCK_BOOTTIME.now().expect("Linux has this clock").into()
}
