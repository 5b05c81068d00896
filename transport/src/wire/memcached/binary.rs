//! memcached's binary protocol. A packet is a 24-byte header, extras, a key and a value.

use super::command::expiry;
use super::{Command, Count, Detail, Fetch, KEY_BYTES_MAX, Key, Mode, Operation, Outcome, Remove, Status, Store};
use super::{Parse, Parsed, Stop, is_oversized};
use crate::wire::text::digits;
use crate::wire::{Limits, Tag};
use crate::{Expiry, Refusal, RefusalKind};

pub(super) const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;
/// As a counter's expiry: a miss creates nothing.
const DO_NOT_CREATE: [u8; 4] = [0xff; 4];

mod status {
    pub const OK: u16 = 0;
    pub const NOT_FOUND: u16 = 1;
    pub const EXISTS: u16 = 2;
    pub const TOO_LARGE: u16 = 3;
    pub const INVALID: u16 = 4;
    pub const NOT_STORED: u16 = 5;
    pub const NOT_NUMERIC: u16 = 6;
    pub const AUTH_ERROR: u16 = 0x20;
    pub const UNKNOWN_COMMAND: u16 = 0x81;
    pub const OUT_OF_MEMORY: u16 = 0x82;
    pub const INTERNAL_ERROR: u16 = 0x84;
    pub const TEMPORARY_FAILURE: u16 = 0x86;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Get { with_key: bool, touch: bool },
    Touch,
    Store(Mode),
    Delete,
    Count { down: bool },
    Flush,
    Stats,
    Version,
    Nothing,
    Verbosity,
    Quit,
    Mechanisms,
    Login,
}

/// What an opcode asks for, and whether it is the quiet form.
#[inline]
fn verb(opcode: u8) -> Option<(Verb, bool)> {
    let verb = match opcode {
        0x00 | 0x09 => Verb::Get { with_key: false, touch: false },
        0x0c | 0x0d => Verb::Get { with_key: true, touch: false },
        0x1d | 0x1e => Verb::Get { with_key: false, touch: true },
        0x23 | 0x24 => Verb::Get { with_key: true, touch: true },
        0x01 | 0x11 => Verb::Store(Mode::Set),
        0x02 | 0x12 => Verb::Store(Mode::Add),
        0x03 | 0x13 => Verb::Store(Mode::Replace),
        0x0e | 0x19 => Verb::Store(Mode::Append),
        0x0f | 0x1a => Verb::Store(Mode::Prepend),
        0x04 | 0x14 => Verb::Delete,
        0x05 | 0x15 => Verb::Count { down: false },
        0x06 | 0x16 => Verb::Count { down: true },
        0x07 | 0x17 => Verb::Quit,
        0x08 | 0x18 => Verb::Flush,
        0x0a => Verb::Nothing,
        0x0b => Verb::Version,
        0x10 => Verb::Stats,
        0x1b => Verb::Verbosity,
        0x1c => Verb::Touch,
        0x20 => Verb::Mechanisms,
        0x21 | 0x22 => Verb::Login,
        _ => return None,
    };
    Some((verb, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo<'a> {
    /// The opcode and the opaque number.
    tag: Tag,
    verb: Verb,
    quiet: bool,
    key: &'a [u8],
}

impl Echo<'_> {
    pub(super) fn tag(&self) -> Tag {
        self.tag
    }
}

#[inline]
fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

struct Header {
    opcode: u8,
    key_bytes: usize,
    extras_bytes: usize,
    packet_bytes: usize,
    tag: Tag,
    version: Option<u64>,
}

impl Header {
    #[inline]
    fn read(input: &[u8]) -> Option<Self> {
        let header: &[u8; HEADER_BYTES] = input.first_chunk()?;
        Some(Self {
            opcode: header[1],
            key_bytes: big_endian(&header[2..4]) as usize,
            extras_bytes: header[4].into(),
            packet_bytes: HEADER_BYTES + big_endian(&header[8..12]) as usize,
            tag: Tag(u64::from(header[1]) << 32 | big_endian(&header[12..16])),
            version: Some(big_endian(&header[16..])).filter(|&version| version != 0),
        })
    }
}

#[inline]
pub(super) fn parse<'a>(input: &'a [u8], limits: &Limits) -> Parse<'a> {
    if input.first() != Some(&REQUEST_MAGIC) {
        return Err(Stop::Fatal(None));
    }
    let header = Header::read(input).ok_or(Stop::Incomplete { needed: HEADER_BYTES })?;
    let (tag, used) = (header.tag, header.packet_bytes);
    let invalid = || Stop::Fatal(Some((tag, Refusal::new(RefusalKind::Malformed, "Invalid arguments"))));
    let value_bytes = used.checked_sub(HEADER_BYTES + header.extras_bytes + header.key_bytes).ok_or_else(invalid)?;
    let Some((verb, quiet)) = verb(header.opcode) else {
        let refusal = Refusal::new(RefusalKind::UnknownCommand, "Unknown command");
        return Err(Stop::Invalid { tag, refusal, used });
    };
    if header.key_bytes > KEY_BYTES_MAX {
        return Err(invalid());
    }
    if is_oversized(value_bytes, used, limits) {
        return oversized(input, &header, (verb, quiet));
    }
    let body = input.get(HEADER_BYTES..used).ok_or(Stop::Incomplete { needed: used })?;
    let (extras, rest) = body.split_at(header.extras_bytes);
    let (key, value) = rest.split_at(header.key_bytes);
    let command = command(verb, extras, key, value, header.version).ok_or_else(invalid)?;
    Ok(Parsed { command, echo: super::Echo::Binary(Echo { tag, verb, quiet, key }), used })
}

/// The length of all that precedes the value, in a packet whose header has arrived.
pub(super) fn head_bytes(input: &[u8]) -> usize {
    Header::read(input).map_or(0, |header| HEADER_BYTES + header.extras_bytes + header.key_bytes)
}

#[cold]
fn oversized<'a>(input: &'a [u8], header: &Header, (verb, quiet): (Verb, bool)) -> Parse<'a> {
    let (tag, used, needed) = (header.tag, header.packet_bytes, head_bytes(input));
    if !matches!(verb, Verb::Store(_)) || header.key_bytes == 0 {
        return Err(Stop::Invalid { tag, refusal: Refusal::new(RefusalKind::TooLarge, "Too large."), used });
    }
    let key = input.get(needed - header.key_bytes..needed).ok_or(Stop::Incomplete { needed })?;
    let operation = Operation::Oversized { outdates: verb == Verb::Store(Mode::Set) && header.version.is_none() };
    let echo = super::Echo::Binary(Echo { tag, verb, quiet, key });
    Ok(Parsed { command: Command::OnKey(Key::plain(key), operation), echo, used })
}

#[inline]
fn command<'a>(verb: Verb, extras: &[u8], key: &'a [u8], value: &'a [u8], version: Option<u64>) -> Option<Command<'a>> {
    let when = |field: &[u8]| expiry(i64::from(big_endian(field) as u32));
    let operation = match (verb, extras.len(), key.len(), value.len()) {
        (Verb::Get { touch: false, .. }, 0, 1.., 0) => Operation::Fetch(Fetch::default()),
        (Verb::Get { touch: true, .. } | Verb::Touch, 4, 1.., 0) => {
            Operation::Fetch(Fetch { touch: Some(when(extras)), ..Fetch::default() })
        }
        (Verb::Store(mode @ (Mode::Append | Mode::Prepend)), 0, 1.., _) => {
            Operation::Store(Store::new(mode, value, 0, Expiry::Never, version))
        }
        (Verb::Store(mode @ (Mode::Set | Mode::Add | Mode::Replace)), 8, 1.., _) => {
            // A version makes any of the three a compare-and-swap.
            let mode = if version.is_some() { Mode::Set } else { mode };
            Operation::Store(Store::new(mode, value, big_endian(&extras[..4]) as u32, when(&extras[4..]), version))
        }
        (Verb::Delete, 0, 1.., 0) => Operation::Remove(Remove { version, ..Remove::default() }),
        (Verb::Count { down }, 20, 1.., 0) => {
            let create = (extras[16..] != DO_NOT_CREATE).then(|| (big_endian(&extras[8..16]), when(&extras[16..])));
            Operation::Count(Count { delta: big_endian(&extras[..8]), down, version, touch: None, create })
        }
        (Verb::Flush, 0 | 4, 0, 0) => return Some(Command::Flush { when: when(extras) }),
        (Verb::Stats, 0, _, 0) => {
            let detail = key.strip_prefix(b"detail ").and_then(Detail::parse);
            return Some(detail.map_or(Command::Stats { group: key }, Command::Detail));
        }
        (Verb::Version, 0, 0, 0) => return Some(Command::Version),
        (Verb::Nothing | Verb::Mechanisms, 0, 0, 0) | (Verb::Verbosity, 4, 0, 0) => return Some(Command::Nothing),
        (Verb::Quit, 0, 0, 0) => return Some(Command::Quit),
        (Verb::Login, 0, 1.., _) => {
            // SASL PLAIN is `identity NUL user NUL password`. Anything else fails as an empty password.
            let password = value.splitn(3, |&byte| byte == 0).nth(2).filter(|_| key == b"PLAIN");
            return Some(Command::Login { password: password.unwrap_or_default() });
        }
        _ => return None,
    };
    Some(Command::OnKey(Key::plain(key), operation))
}

#[inline]
pub(super) fn peek<'a>(input: &'a [u8], mut key: impl FnMut(&'a [u8])) -> Option<usize> {
    let header = Header::read(input)?;
    key(input.get(HEADER_BYTES + header.extras_bytes..header.packet_bytes)?.get(..header.key_bytes)?);
    Some(header.packet_bytes)
}

/// Appends a reply whose body is extras, a key and a value.
#[inline]
fn put_packet(tag: Tag, status: u16, version: u64, body: [&[u8]; 3], out: &mut Vec<u8>) {
    let [extras, key, value] = body;
    let mut header = [0; HEADER_BYTES];
    header[..2].copy_from_slice(&[REPLY_MAGIC, (tag.0 >> 32) as u8]);
    header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
    header[4] = extras.len() as u8;
    header[6..8].copy_from_slice(&status.to_be_bytes());
    header[8..12].copy_from_slice(&((extras.len() + key.len() + value.len()) as u32).to_be_bytes());
    header[12..16].copy_from_slice(&(tag.0 as u32).to_be_bytes());
    header[16..].copy_from_slice(&version.to_be_bytes());
    out.extend_from_slice(&header);
    body.iter().for_each(|bytes| out.extend_from_slice(bytes));
}

pub(super) fn put_stat(echo: &Echo<'_>, name: &str, value: &str, out: &mut Vec<u8>) {
    put_packet(echo.tag, status::OK, 0, [b"", name.as_bytes(), value.as_bytes()], out);
}

#[inline]
pub(super) fn encode(echo: &Echo<'_>, outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    let item = &outcome.item;
    if outcome.status != Status::Done {
        return put_failure(echo, outcome.status, out);
    }
    let flags = item.flags.to_be_bytes();
    let number;
    let body: [&[u8]; 3] = match echo.verb {
        Verb::Get { with_key, .. } => [&flags, if with_key { echo.key } else { b"" }, item.value],
        _ if echo.quiet => return,
        Verb::Touch => [&flags, b"", b""],
        Verb::Count { .. } => {
            number = digits(item.value).unwrap_or_default().to_be_bytes();
            [b"", b"", &number]
        }
        Verb::Version => [b"", b"", item.value],
        Verb::Mechanisms => [b"", b"", b"PLAIN"],
        Verb::Login => [b"", b"", b"Authenticated"],
        _ => [b""; 3],
    };
    put_packet(echo.tag, status::OK, item.version, body, out);
}

fn put_failure(echo: &Echo<'_>, failure: Status, out: &mut Vec<u8>) {
    let (status, key, message): (_, &[u8], &[u8]) = match (echo.verb, failure) {
        (_, Status::TooLarge) => (status::TOO_LARGE, b"", b"Too large."),
        (Verb::Get { .. }, _) if echo.quiet => return,
        (Verb::Get { with_key: true, .. }, _) => (status::NOT_FOUND, echo.key, b""),
        (_, Status::Changed) | (Verb::Store(Mode::Add), Status::NotStored) => {
            (status::EXISTS, b"", b"Data exists for key.")
        }
        (Verb::Store(Mode::Append | Mode::Prepend), _) => (status::NOT_STORED, b"", b"Not stored."),
        (_, Status::NotNumeric) => (status::NOT_NUMERIC, b"", b"Non-numeric server-side value for incr or decr"),
        _ => (status::NOT_FOUND, b"", b"Not found"),
    };
    put_packet(echo.tag, status, 0, [b"", key, message], out);
}

pub(super) fn refuse(tag: Tag, refusal: &Refusal, out: &mut Vec<u8>) {
    let status = match refusal.kind {
        // An unknown group of statistics.
        RefusalKind::UnknownCommand if verb((tag.0 >> 32) as u8).is_some() => status::NOT_FOUND,
        RefusalKind::UnknownCommand => status::UNKNOWN_COMMAND,
        RefusalKind::TooLarge | RefusalKind::ReplyTooLarge => status::TOO_LARGE,
        RefusalKind::Malformed | RefusalKind::WrongKind => status::INVALID,
        RefusalKind::Unauthenticated => status::AUTH_ERROR,
        RefusalKind::OutOfMemory => status::OUT_OF_MEMORY,
        RefusalKind::Busy => status::TEMPORARY_FAILURE,
        _ => status::INTERNAL_ERROR,
    };
    put_packet(tag, status, 0, [b"", b"", refusal.message.as_bytes()], out);
}
