//! Copies of hot keys, at the nodes that forward their reads.
//!
//! A node *borrows* such a key from its owner for a lease, and asks again before that is over. The owner lets nobody
//! write the key until every borrower has *returned* it or its lease has run out. So a copy is never out of date.

mod borrower;
mod hot_keys;
mod lender;

use std::time::Duration;

use nmdb_transport::reactor::{Reactor, StreamId};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

pub use self::borrower::Borrower;
pub use self::hot_keys::HotKeys;
pub use self::lender::Lender;
use crate::peers::{self, Frame};

/// A borrower counts it from before it asked.
const LEASE: Duration = Duration::from_millis(250);
/// The lender counts this from when it lent. The difference allows for clocks that run at different rates.
const LEASE_AT_LENDER: Duration = Duration::from_millis(275);
/// Of a key and its value.
const COPY_BYTES_MAX: usize = 16 << 10;
/// Nothing more is asked or answered while this much of a connection's output is unsent.
const UNSENT_BYTES_MAX: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Value {
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    flags: u32,
    version: u64,
    /// When it was lent. It is longer than the lease.
    ttl_ms: Option<u64>,
}

/// Keys go by their `lock_name`. A key that cannot be lent gets no answer.
#[derive(Serialize, Deserialize)]
enum Message<'a> {
    /// With the borrower's clock, which the answer repeats.
    Borrow(#[serde(borrow)] &'a Bytes, Duration),
    /// That a key does not exist can be lent too.
    Lent(#[serde(borrow)] &'a Bytes, Duration, Option<Value>),
    /// With a number that the answer repeats.
    Recall(#[serde(borrow)] &'a Bytes, u64),
    Returned(#[serde(borrow)] &'a Bytes, u64),
}

impl<'a> Message<'a> {
    const KIND: u8 = 1;

    fn of(frame: &'a Frame) -> Result<Self, String> {
        postcard::from_bytes(frame.payload()).map_err(|error| error.to_string())
    }

    fn send(&self, reactor: &mut Reactor, stream: StreamId) {
        postcard::to_stdvec(self).iter().for_each(|bytes| peers::send(reactor, stream, Self::KIND, &[bytes]));
    }
}
