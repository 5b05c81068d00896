//! The one request type that every protocol decodes to. It borrows from the input buffer.

use super::{memcached, resp};

/// How far a write must get before it is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Cache,
    Async,
    Sync,
}

/// Which copies of a key a request works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The key has one value, written at the bucket's durability.
    Bucket,
    /// nmdb's cache-only flag: the cached copy alone, which shadows any stored record.
    CacheOnly,
    /// nmdb's default: the stored record, written at level `async`.
    Async,
    /// nmdb's sync flag: the stored record, written at level `sync`.
    Sync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    InMillis(u64),
    AtUnixMillis(u64),
}

/// What a key must hold for a write to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    Absent,
    Present,
    Version(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request<'a> {
    /// Answered by `Item` or `NotFound`.
    Get { key: &'a [u8] },
    /// Answered by `Stored`, `NotFound` or `Conflict`.
    Set { key: &'a [u8], value: &'a [u8], flags: u32, expiry: Expiry, condition: Condition },
    /// Answered by `Done` or `NotFound`.
    Delete { key: &'a [u8] },
    /// Replaces a value that equals `old`. Answered by `Done`, `NotFound` or `Conflict`.
    Swap { key: &'a [u8], old: &'a [u8], new: &'a [u8] },
    /// Adds to a NUL-terminated decimal. Answered by `Integer`, `NotFound` or `Conflict`.
    AddPadded { key: &'a [u8], delta: i64 },
    /// Checks versions and writes, atomically. Answered by `Done` or `Conflict`.
    Commit(super::nmdb::Batch<'a>),
    /// Changes only the expiry. Answered by `Done` or `NotFound`.
    Touch { key: &'a [u8], expiry: Expiry },
    /// The stored key that follows `after`, or the first. Answered by `Bytes` or `NotFound`.
    NextKey { after: Option<&'a [u8]> },
    /// About `count` keys that match a glob; cursor 0 starts and ends a scan. Answered by `Keys`.
    Scan { cursor: u64, count: u32, pattern: &'a [u8] },
    /// The classic counters. Answered by `Counters`.
    Counters,
    /// Answered by `Done`.
    Login { password: &'a [u8] },
    /// An operator's command, as a JSON object. Answered by `Bytes` that hold JSON.
    Admin { json: &'a [u8] },
    /// Answered by `Done`, after which the stream carries the named peer protocol.
    Link { protocol: &'a [u8] },
    /// A Redis command, as its words.
    Redis(resp::Arguments<'a>),
    /// A Redis command as one line, whose quotes balance. A blank one gets no answer.
    RedisInline { line: &'a [u8] },
    /// A memcached command that none of the above expresses.
    Memcached(memcached::Message<'a>),
}

/// A request with the options that any request can carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call<'a> {
    pub request: Request<'a>,
    pub scope: Scope,
    /// The client accepts a mirror's possibly stale answer.
    pub stale_ok: bool,
}

impl<'a> Call<'a> {
    /// For the protocols that have no options.
    #[inline]
    pub fn on_bucket(request: Request<'a>) -> Self {
        Self { request, scope: Scope::Bucket, stale_ok: false }
    }
}
