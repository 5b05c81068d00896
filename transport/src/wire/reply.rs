//! The one reply type that every protocol encodes from.

use std::borrow::Cow;

use super::{memcached, resp};

/// A value with what is known about it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Item<'a> {
    pub value: &'a [u8],
    pub flags: u32,
    pub version: u64,
    /// Milliseconds left to live, if the key expires.
    pub ttl_ms: Option<u64>,
    /// False if the store had to be read.
    pub cached: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply<'a> {
    Done,
    NotFound,
    /// The key exists, but not as the request requires.
    Conflict,
    Stored {
        version: u64,
    },
    Item(Item<'a>),
    Integer(i64),
    Bytes(&'a [u8]),
    Counters(&'a [u64]),
    Keys {
        cursor: u64,
        keys: &'a [Vec<u8>],
    },
    Redis(resp::Part<'a>),
    Memcached(memcached::Part<'a>),
}

impl Reply<'_> {
    /// The length of the value that it carries, if any.
    #[inline]
    pub fn value_bytes(&self) -> usize {
        match self {
            Self::Item(item) => item.value.len(),
            Self::Bytes(bytes) => bytes.len(),
            Self::Memcached(memcached::Part::Value { item, .. }) => item.value.len(),
            _ => 0,
        }
    }
}

/// Why a request was not carried out. Each protocol has its own words for these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    /// The protocol version is unknown.
    Version,
    Malformed,
    UnknownCommand,
    /// The request or the value that it would make exceeds a limit.
    TooLarge,
    /// The reply does not fit the carrier or exceeds a limit.
    ReplyTooLarge,
    /// The key holds another kind of value.
    WrongKind,
    /// A password is missing or wrong.
    Unauthenticated,
    ReadOnly,
    /// This server is not the primary; the message may name the one that is.
    NotPrimary,
    OutOfMemory,
    /// A queue is full. Nothing was changed, so the request can be repeated.
    Busy,
    /// The store failed. Nothing was changed.
    Store,
    /// A write, or one that this reply saw, was not confirmed. It may yet take effect.
    Unknown,
    /// A row has changed in the table behind the bucket. Nothing was changed.
    Conflict,
    /// Another partition has the key. The message is its slot and that partition's address.
    Moved,
    /// The keys of an atomic request are in several partitions.
    CrossSlot,
    /// The key's partition does not serve at the moment. Nothing was changed.
    Unavailable,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: RefusalKind,
    /// Names the cause, and the remedy where there is one.
    pub message: Cow<'static, str>,
}

impl Refusal {
    pub fn new(kind: RefusalKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, message: message.into() }
    }
}
