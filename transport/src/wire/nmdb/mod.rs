//! The nmdb protocol: the numbers that both sides share. `docs/protocol-nmdb.md` has the layouts.

mod batch;
mod client;
pub mod near;
mod server;

pub use batch::{Batch, Step};
pub use client::{Answer, Command, Fetched, Garbled, Response};
pub use server::Nmdb;

use crate::RefusalKind;

pub const VERSION: u32 = 1;
pub const ID_MASK: u32 = 0x0fff_ffff;
pub const DEFAULT_PORT: u16 = 26010;
/// The longest frame before HELLO, and the most that a classic request's key and values may take.
pub const CLASSIC_BYTES_MAX: usize = 65536;

/// Integers are big-endian. A blob is a `u32` size and that many bytes.
pub mod command {
    pub const GET: u16 = 0x101;
    pub const SET: u16 = 0x102;
    pub const DEL: u16 = 0x103;
    pub const CAS: u16 = 0x104;
    pub const INCR: u16 = 0x105;
    pub const STATS: u16 = 0x106;
    pub const FIRSTKEY: u16 = 0x107;
    pub const NEXTKEY: u16 = 0x108;
    /// Password blob; OK. Lifts a stream's classic size limits and turns on error messages.
    pub const HELLO: u16 = 0x201;
    /// Key blob; HIT or OK with `u64` version, `u64` ms to live (0: for ever), `u32` flags, value blob.
    pub const FETCH: u16 = 0x202;
    /// `u32` condition, `u64` version, `u64` ms to live, `u32` flags, key blob, value blob;
    /// OK with the new `u64` version, NOTIN or NOMATCH.
    pub const STORE: u16 = 0x203;
    /// `u64` ms to live, key blob; OK or NOTIN.
    pub const TOUCH: u16 = 0x204;
    /// `u64` cursor, `u32` count, pattern blob; OK with `u64` cursor, `u32` count, key blobs.
    pub const SCAN: u16 = 0x205;
    /// JSON blob such as `{"command":"status"}`; OK with a JSON blob.
    pub const ADMIN: u16 = 0x206;
    /// Protocol name blob; OK, after which the stream carries that peer protocol.
    pub const LINK: u16 = 0x207;
    /// A blob of [steps](super::Step), which are carried out all or none; OK or NOMATCH.
    pub const COMMIT: u16 = 0x208;
}

pub mod flag {
    pub const CACHE_ONLY: u16 = 1;
    pub const SYNC: u16 = 2;
    /// On GET, FETCH and SCAN: a mirror may answer.
    pub const STALE_OK: u16 = 4;
    /// The client has the slot map: a cluster node answers with an error where it would forward.
    pub const DIRECT: u16 = 8;
}

/// Bits of the 8-byte blob that a server may add to its answer to HELLO.
pub mod feature {
    /// It is a cluster node, and has the `slots` command.
    pub const CLUSTER: i64 = 1;
}

/// STORE's conditions.
pub mod condition {
    pub const ALWAYS: u32 = 0;
    pub const ABSENT: u32 = 1;
    pub const PRESENT: u32 = 2;
    pub const VERSION: u32 = 3;
}

pub mod code {
    /// A `u32` error. After HELLO, or in answer to a command above 0x200, a message blob follows.
    pub const ERR: u32 = 0x800;
    pub const HIT: u32 = 0x801;
    pub const MISS: u32 = 0x802;
    pub const OK: u32 = 0x803;
    pub const NOTIN: u32 = 0x804;
    pub const NOMATCH: u32 = 0x805;
}

/// Each kind of refusal with its error number, and the nearest one that a classic client knows.
const ERRORS: &[(RefusalKind, u32, u32)] = &[
    (RefusalKind::Version, 0x101, 0x101),
    (RefusalKind::ReplyTooLarge, 0x102, 0x102),
    (RefusalKind::Malformed, 0x103, 0x103),
    (RefusalKind::UnknownCommand, 0x104, 0x104),
    (RefusalKind::OutOfMemory, 0x105, 0x105),
    (RefusalKind::Store, 0x106, 0x106),
    (RefusalKind::ReadOnly, 0x107, 0x107),
    (RefusalKind::TooLarge, 0x201, 0x103),
    (RefusalKind::WrongKind, 0x202, 0x106),
    (RefusalKind::Unauthenticated, 0x203, 0x106),
    (RefusalKind::NotPrimary, 0x204, 0x107),
    (RefusalKind::Busy, 0x205, 0x105),
    (RefusalKind::Unknown, 0x206, 0x106),
    (RefusalKind::Moved, 0x207, 0x107),
    (RefusalKind::CrossSlot, 0x208, 0x106),
    (RefusalKind::Unavailable, 0x209, 0x106),
    (RefusalKind::Conflict, 0x210, 0x106),
];

/// Only an `extended` client knows the numbers above 0x200.
pub fn error_number(kind: RefusalKind, extended: bool) -> u32 {
    const DB: u32 = 0x106;
    let row = ERRORS.iter().find(|row| row.0 == kind);
    row.map_or(DB, |&(_, exact, classic)| if extended { exact } else { classic })
}

/// The kind of refusal that an ERR reply's number stands for.
pub fn error_kind(number: u32) -> Option<RefusalKind> {
    ERRORS.iter().find(|row| row.1 == number).map(|row| row.0)
}

/// Reads big-endian fields off the front of a message. `None` means that the message is too short.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub fn bytes(&mut self, size: u32) -> Option<&'a [u8]> {
        self.0.split_off(..size as usize)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    #[inline]
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    #[inline]
    pub fn blob(&mut self) -> Option<&'a [u8]> {
        let size = self.u32()?;
        self.bytes(size)
    }
}

#[inline]
pub fn put_blob(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
    out.extend_from_slice(bytes);
}
