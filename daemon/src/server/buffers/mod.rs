//! The memory that all clients' streams share for their requests and replies, and who gets it when it is short.

mod replies;
mod requests;

use std::time::{Duration, Instant};

pub use replies::{ReplyBuffers, ReplyRoom};
pub use requests::{Demand, RequestBuffers};

/// The input, and the held replies, that any stream may have without a claim on a budget.
pub const OWN_BYTES: usize = 2 << 10;
/// A stream counts as moving for as long as it keeps sending, or reading, this much in the time that it is given.
const STRIDE_BYTES: usize = 48 << 10;
/// A stream that keeps others waiting for buffers is closed after this long without a stride.
const HOG_TIME: Duration = Duration::from_secs(2);

/// When a stream last made a stride, or was last held up by the server and not by its client.
struct Progress {
    at: Instant,
    bytes: usize,
}

impl Progress {
    fn new(now: Instant) -> Self {
        Self { at: now, bytes: 0 }
    }

    fn add(&mut self, bytes: usize, now: Instant) {
        self.bytes += bytes;
        if self.bytes >= STRIDE_BYTES {
            *self = Self::new(now);
        }
    }

    fn has_stood_for(&self, time: Duration, now: Instant) -> bool {
        now.saturating_duration_since(self.at) >= time
    }
}
