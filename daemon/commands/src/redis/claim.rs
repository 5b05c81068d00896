//! The memory that all connections together hold for their transactions and watches.
//!
//! Claims share one bound. One at a time may go beyond it, so that a large transaction is possible
//! and yet holds up no small ones.

use std::cell::Cell;

use super::context::{Outcome, complaint};

// All commands run on the event loop, so these are the whole server's.
thread_local! {
    /// Of all claims but the exempt one.
    static SHARED_BYTES: Cell<usize> = const { Cell::new(0) };
    static IS_ONE_EXEMPT: Cell<bool> = const { Cell::new(false) };
}

/// Dropping it gives its bytes back.
#[derive(Default)]
pub struct Claim {
    bytes: usize,
    is_exempt: bool,
}

impl Claim {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// A failure changes nothing. The caller limits the size of a single claim.
    pub fn grow(&mut self, bytes: usize, shared_bytes_max: usize) -> Outcome {
        if !self.is_exempt {
            let shared = SHARED_BYTES.get();
            if shared + bytes <= shared_bytes_max {
                SHARED_BYTES.set(shared + bytes);
            } else if IS_ONE_EXEMPT.replace(true) {
                return Err(complaint(format_args!(
                    "the open transactions and watches of all clients exceed {shared_bytes_max} bytes; \
                     try again or raise --memory"
                )));
            } else {
                SHARED_BYTES.set(shared - self.bytes);
                self.is_exempt = true;
            }
        }
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.is_exempt {
            IS_ONE_EXEMPT.set(false);
        } else {
            SHARED_BYTES.set(SHARED_BYTES.get() - self.bytes);
        }
    }
}
