//! What memcached's three dialects ask for and are told, in one vocabulary.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::{Expiry, Item};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command<'a> {
    /// Answered by a `Part::Value` for each hit, then `Done`.
    GetMany { keys: Words<'a>, touch: Option<Expiry> },
    /// Answered by `Part::Outcome`.
    OnKey(Key<'a>, Operation<'a>),
    /// Answered by `Done`. `Expiry::Never` means at once.
    Flush { when: Expiry },
    /// Answered by a `Part::Stat` for each figure, then `Done`.
    Stats { group: &'a [u8] },
    /// Answered by `Done`, which a dump precedes with `Part::Prefixes`.
    Detail(Detail),
    /// Answered by a `Part::Listed` for each key, then `Done`. All items count as one slab class, the first.
    List { has_first_class: bool },
    /// Answered by `Done`.
    Login { password: &'a [u8] },
    /// Answered by `Bytes`.
    Version,
    /// Answered by `Done`.
    Nothing,
    /// Answered by `Done`, after which the connection closes.
    Quit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation<'a> {
    Fetch(Fetch),
    Store(Store<'a>),
    Remove(Remove),
    Count(Count),
    /// A store whose value is over the limit, and is dropped as it arrives. Answered by `Status::TooLarge`.
    Oversized {
        /// It would have replaced any item, which is out of date from now on.
        outdates: bool,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fetch {
    pub touch: Option<Expiry>,
    /// Doesn't count as a use of the item.
    pub unnoticed: bool,
    /// Takes part in choosing the one client that refills a stale or missing item.
    pub may_win: bool,
    /// On a miss, store an empty item for this long, and win it.
    pub create: Option<Expiry>,
    /// Win an item that expires before this.
    pub recache: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Store<'a> {
    pub mode: Mode,
    pub value: &'a [u8],
    pub flags: u32,
    pub expiry: Expiry,
    pub version: Option<u64>,
    /// Accept an outdated `version`, but mark the item as stale.
    pub invalidate: bool,
    /// An append or prepend that misses stores its value for this long.
    pub create: Option<Expiry>,
}

impl<'a> Store<'a> {
    pub(super) fn new(mode: Mode, value: &'a [u8], flags: u32, expiry: Expiry, version: Option<u64>) -> Self {
        Self { mode, value, flags, expiry, version, invalidate: false, create: None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Remove {
    pub version: Option<u64>,
    /// Keep the item, marked as stale.
    pub invalidate: bool,
    /// The new expiry of an item that is marked as stale.
    pub touch: Option<Expiry>,
    /// Keep the item, without its value.
    pub only_value: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub delta: u64,
    pub down: bool,
    pub version: Option<u64>,
    pub touch: Option<Expiry>,
    /// What a miss stores.
    pub create: Option<(u64, Expiry)>,
}

/// A key as it was sent. If `base64` is set, `text` is known to decode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key<'a> {
    pub(super) text: &'a [u8],
    pub(super) base64: bool,
}

impl<'a> Key<'a> {
    pub(super) fn plain(text: &'a [u8]) -> Self {
        Self { text, base64: false }
    }

    pub(super) fn from_base64(text: &'a [u8]) -> Option<Self> {
        STANDARD.decode(text).ok().map(|_| Self { text, base64: true })
    }

    pub fn bytes(&self) -> Cow<'a, [u8]> {
        if self.base64 { STANDARD.decode(self.text).unwrap_or_default().into() } else { self.text.into() }
    }
}

/// The words of a line, which runs of spaces separate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Words<'a>(pub(super) &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(rest.iter().position(|&byte| byte == b' ').unwrap_or(rest.len()));
        Some(word)
    }
}

/// A piece of a reply that only the memcached protocol has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part<'a> {
    Value { key: &'a [u8], item: &'a Item<'a> },
    Stat { name: &'a str, value: &'a str },
    Outcome(&'a Outcome<'a>),
    Listed(&'a Listed<'a>),
    Prefixes { lines: &'a str },
}

/// What follows `stats detail`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    On,
    Off,
    Dump,
}

impl Detail {
    pub(super) fn parse(word: &[u8]) -> Option<Self> {
        match word {
            b"on" => Some(Self::On),
            b"off" => Some(Self::Off),
            b"dump" => Some(Self::Dump),
            _ => None,
        }
    }
}

/// An item in a listing. Times are in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed<'a> {
    pub key: &'a [u8],
    pub expires_s: Option<u64>,
    pub cached: Option<Cached>,
}

/// What is known only of an item that is in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cached {
    pub used_s: u64,
    pub version: u64,
    pub fetched: bool,
    pub value_bytes: usize,
    pub flags: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Done,
    NotFound,
    /// The mode rules the write out.
    NotStored,
    /// The version differs.
    Changed,
    NotNumeric,
    TooLarge,
}

/// How an operation on one key went, and the item as it left it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome<'a> {
    pub status: Status,
    pub item: Item<'a>,
    /// The time to live before the operation changed it.
    pub old_ttl_ms: Option<u64>,
    pub fetched: bool,
    pub idle_s: u64,
    pub stale: bool,
    /// This client should refill the item.
    pub won: bool,
    /// Another client was told to refill it.
    pub lost: bool,
}

impl From<Status> for Outcome<'_> {
    #[inline]
    fn from(status: Status) -> Self {
        Self { status, ..Self::default() }
    }
}

/// Reads memcached's `exptime`: seconds up to 30 days, a Unix time beyond, and negative for "now".
#[inline]
pub(super) fn expiry(seconds: i64) -> Expiry {
    const RELATIVE_SECONDS_MAX: i64 = 30 * 24 * 3600;
    let milliseconds = seconds.saturating_mul(1000).cast_unsigned();
    match seconds {
        ..0 => Expiry::AtUnixMillis(1),
        0 => Expiry::Never,
        1..=RELATIVE_SECONDS_MAX => Expiry::InMillis(milliseconds),
        _ => Expiry::AtUnixMillis(milliseconds),
    }
}
