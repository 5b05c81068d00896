//! The server's side of the nmdb protocol, for streams and for datagrams.

use super::{Batch, CLASSIC_BYTES_MAX, Fields, ID_MASK, VERSION, error_number, put_blob};
use super::{code, command, condition, flag};
use crate::wire::{Decoded, Dialect, KEY_BYTES_MAX, Limits, Tag, Wire};
use crate::{Call, Condition, Expiry, Item, Refusal, RefusalKind, Reply, Request, Scope};

const LENGTH_BYTES: usize = 4;
const HEADER_BYTES: usize = 8;

#[derive(Clone, Debug)]
pub struct Nmdb {
    /// For datagrams, which have no length prefix: the longest reply that the carrier takes.
    datagram_bytes_max: Option<usize>,
    /// The client has said HELLO, so it understands more than a classic one.
    greeted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    id: u32,
    command: u16,
    flags: u16,
}

impl Echo {
    #[inline(always)]
    fn call(self, request: Request<'_>) -> Call<'_> {
        let Self { command, flags, .. } = self;
        let scope = if flags & flag::CACHE_ONLY != 0 {
            Scope::CacheOnly
        } else if flags & flag::SYNC != 0 {
            Scope::Sync
        } else {
            Scope::Async
        };
        let stale_ok = (command == command::GET || command > command::HELLO) && flags & flag::STALE_OK != 0;
        Call { request, scope, stale_ok }
    }
}

impl Nmdb {
    pub fn stream() -> Self {
        Self { datagram_bytes_max: None, greeted: false }
    }

    /// A stream whose client has said HELLO.
    pub fn greeted() -> Self {
        Self { greeted: true, ..Self::stream() }
    }

    /// `decode` then takes its whole input as one message.
    pub fn datagram(reply_bytes_max: usize) -> Self {
        Self { datagram_bytes_max: Some(reply_bytes_max), greeted: false }
    }

    #[inline]
    fn is_extended(&self, command: u16) -> bool {
        self.greeted || (command::HELLO..=command::COMMIT).contains(&command)
    }

    /// Whether a stream can be followed past a frame of this length.
    #[inline]
    fn is_frame(&self, length: usize) -> bool {
        length > 8 && (length <= CLASSIC_BYTES_MAX || self.greeted)
    }

    #[inline(always)]
    fn decode_message<'a>(&self, message: &'a [u8], used: usize) -> Decoded<'a, Echo> {
        let mut fields = Fields(message);
        let broken = || Refusal::new(RefusalKind::Malformed, "a declared size does not fit the message");
        let Some(first) = fields.u32() else { return Decoded::Fatal(None) };
        let id = first & ID_MASK;
        let (Some(command), Some(flags)) = (fields.u16(), fields.u16()) else {
            return match self.datagram_bytes_max {
                Some(_) => Decoded::Fatal(None),
                None => Decoded::Invalid { tag: Tag(id.into()), refusal: broken(), used },
            };
        };
        let echo = Echo { id, command, flags };
        let tag = Self::tag(&echo);
        if first >> 28 != VERSION {
            let refusal = Refusal::new(RefusalKind::Version, "the protocol version must be 1");
            return Decoded::Fatal(Some((Tag(id.into()), refusal)));
        }
        if !matches!(command, command::GET..=command::NEXTKEY | command::HELLO..=command::COMMIT) {
            let refusal = Refusal::new(RefusalKind::UnknownCommand, format!("unknown command {command:#x}"));
            return Decoded::Invalid { tag, refusal, used };
        }
        let before = fields.0.len();
        let request = decode_request(command, &mut fields);
        let fits = self.is_extended(command) || before - fields.0.len() <= CLASSIC_BYTES_MAX + size_fields(command);
        let (Some(request), true) = (request, fits) else {
            return Decoded::Invalid { tag, refusal: broken(), used };
        };
        Decoded::Complete { call: echo.call(request), echo, used }
    }

    /// Appends a reply's prefix, id and code, given the length of what will follow them.
    #[inline(always)]
    fn begin(&self, id: u32, code: u32, payload_bytes: usize, out: &mut Vec<u8>) {
        let mut head = [0; LENGTH_BYTES + HEADER_BYTES];
        head[..4].copy_from_slice(&((LENGTH_BYTES + HEADER_BYTES + payload_bytes) as u32).to_be_bytes());
        head[4..8].copy_from_slice(&id.to_be_bytes());
        head[8..].copy_from_slice(&code.to_be_bytes());
        match self.datagram_bytes_max {
            None => out.extend_from_slice(&head),
            Some(_) => out.extend_from_slice(&head[LENGTH_BYTES..]),
        }
    }

    /// Appends a reply of `fixed` fields and a blob, up to the blob's bytes. Returns false if it would be too long.
    #[inline(always)]
    fn begin_blob(&self, echo: &Echo, code: u32, fixed: &[u8], blob_bytes: usize, out: &mut Vec<u8>) -> bool {
        let payload_bytes = fixed.len() + 4 + blob_bytes;
        if blob_bytes > CLASSIC_BYTES_MAX && !self.is_extended(echo.command) || !self.carries(payload_bytes) {
            return false;
        }
        self.begin(echo.id, code, payload_bytes, out);
        out.extend_from_slice(fixed);
        out.extend_from_slice(&(blob_bytes as u32).to_be_bytes());
        true
    }

    fn with_blob(&self, echo: &Echo, blob: &[u8], out: &mut Vec<u8>) {
        if self.begin_blob(echo, code::OK, &[], blob.len(), out) {
            out.extend_from_slice(blob);
        } else {
            self.refuse_long_reply(echo, out);
        }
    }

    #[inline]
    fn carries(&self, payload_bytes: usize) -> bool {
        self.datagram_bytes_max.is_none_or(|max| HEADER_BYTES + payload_bytes <= max)
    }

    #[cold]
    fn refuse_long_reply(&self, echo: &Echo, out: &mut Vec<u8>) {
        let refusal =
            Refusal::new(RefusalKind::ReplyTooLarge, "the reply does not fit a datagram; use a stream carrier");
        self.refuse(Self::tag(echo), &refusal, out);
    }
}

#[inline]
fn frame_bytes_max(limits: &Limits) -> usize {
    limits.request_bytes.min(2 * limits.value_bytes + 2 * KEY_BYTES_MAX)
}

#[inline]
fn hit_code(item: &Item<'_>) -> u32 {
    if item.cached { code::HIT } else { code::OK }
}

/// Bytes that a classic command spends on size fields.
fn size_fields(command: u16) -> usize {
    match command {
        command::SET => 8,
        command::CAS => 12,
        _ => 4,
    }
}

/// What FETCH tells beside the value.
#[inline]
fn fetched_fields(item: &Item<'_>) -> [u8; 20] {
    let mut fixed = [0; 20];
    fixed[..8].copy_from_slice(&item.version.to_be_bytes());
    fixed[8..16].copy_from_slice(&item.ttl_ms.map_or(0, |ttl| ttl.max(1)).to_be_bytes());
    fixed[16..].copy_from_slice(&item.flags.to_be_bytes());
    fixed
}

fn expiry(ttl_ms: u64) -> Expiry {
    if ttl_ms == 0 { Expiry::Never } else { Expiry::InMillis(ttl_ms) }
}

#[inline(always)]
fn decode_request<'a>(command: u16, fields: &mut Fields<'a>) -> Option<Request<'a>> {
    Some(match command {
        command::GET | command::FETCH => Request::Get { key: fields.blob()? },
        command::SET => {
            let (key_size, value_size) = (fields.u32()?, fields.u32()?);
            let (key, value) = (fields.bytes(key_size)?, fields.bytes(value_size)?);
            Request::Set { key, value, flags: 0, expiry: Expiry::Never, condition: Condition::Always }
        }
        command::DEL => Request::Delete { key: fields.blob()? },
        command::CAS => {
            let (key_size, old_size, new_size) = (fields.u32()?, fields.u32()?, fields.u32()?);
            Request::Swap { key: fields.bytes(key_size)?, old: fields.bytes(old_size)?, new: fields.bytes(new_size)? }
        }
        command::INCR => Request::AddPadded { key: fields.blob()?, delta: fields.u64()?.cast_signed() },
        command::STATS => Request::Counters,
        command::FIRSTKEY => Request::NextKey { after: None },
        command::NEXTKEY => Request::NextKey { after: Some(fields.blob()?) },
        command::HELLO => Request::Login { password: fields.blob()? },
        command::STORE => {
            let condition = match (fields.u32()?, fields.u64()?) {
                (condition::ALWAYS, _) => Condition::Always,
                (condition::ABSENT, _) => Condition::Absent,
                (condition::PRESENT, _) => Condition::Present,
                (condition::VERSION, version) => Condition::Version(version),
                _ => return None,
            };
            let (expiry, flags) = (expiry(fields.u64()?), fields.u32()?);
            Request::Set { key: fields.blob()?, value: fields.blob()?, flags, expiry, condition }
        }
        command::TOUCH => Request::Touch { expiry: expiry(fields.u64()?), key: fields.blob()? },
        command::SCAN => Request::Scan { cursor: fields.u64()?, count: fields.u32()?, pattern: fields.blob()? },
        command::ADMIN => Request::Admin { json: fields.blob()? },
        command::COMMIT => Request::Commit(Batch::new(fields.blob()?)?),
        command::LINK => Request::Link { protocol: fields.blob()? },
        _ => return None,
    })
}

impl Wire for Nmdb {
    type Echo<'a> = Echo;

    #[inline]
    fn decode<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Decoded<'a, Echo> {
        if self.datagram_bytes_max.is_some() {
            return self.decode_message(input, input.len());
        }
        let Some(length) = Fields(input).u32().map(|length| length as usize) else {
            return Decoded::Incomplete { needed: LENGTH_BYTES };
        };
        if !self.is_frame(length) {
            return Decoded::Fatal(None);
        }
        if length > frame_bytes_max(limits) {
            let Some(first) = Fields(&input[LENGTH_BYTES..]).u32() else {
                return Decoded::Incomplete { needed: LENGTH_BYTES + 4 };
            };
            let message = format!("a request of {length} bytes is too large; store less or raise --max-value");
            let refusal = Refusal::new(RefusalKind::TooLarge, message);
            return Decoded::Invalid { tag: Tag((first & ID_MASK).into()), refusal, used: length };
        }
        match input.get(LENGTH_BYTES..length) {
            Some(message) => self.decode_message(message, length),
            None => Decoded::Incomplete { needed: length },
        }
    }

    #[inline(always)]
    fn decode_plain<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Option<(Call<'a>, Echo, usize)> {
        let length = Fields(input).u32()? as usize;
        let mut fields = Fields(input.get(LENGTH_BYTES..length)?);
        let (first, command, flags) = (fields.u32()?, fields.u16()?, fields.u16()?);
        let is_frame = self.datagram_bytes_max.is_none() && self.is_frame(length) && length <= frame_bytes_max(limits);
        let request = match command {
            _ if !is_frame || first >> 28 != VERSION => return None,
            command::GET | command::FETCH => decode_request(command::GET, &mut fields)?,
            command::SET => decode_request(command::SET, &mut fields)?,
            command::STORE => decode_request(command::STORE, &mut fields)?,
            _ => return None,
        };
        let echo = Echo { id: first & ID_MASK, command, flags };
        Some((echo.call(request), echo, length))
    }

    #[inline(always)]
    fn encode_around(&self, echo: &Echo, item: &Item<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        let has_head = if echo.command == command::FETCH {
            self.begin_blob(echo, hit_code(item), &fetched_fields(item), item.value.len(), out)
        } else {
            self.begin_blob(echo, hit_code(item), &[], item.value.len(), out)
        };
        has_head.then_some(b"")
    }

    #[inline(always)]
    fn encode(&mut self, echo: &Echo, reply: Reply<'_>, out: &mut Vec<u8>) {
        match reply {
            Reply::Item(item) => match self.encode_around(echo, &item, out) {
                Some(_) => out.extend_from_slice(item.value),
                None => self.refuse_long_reply(echo, out),
            },
            Reply::Stored { version } if echo.command == command::STORE => {
                self.begin(echo.id, code::OK, 8, out);
                out.extend_from_slice(&version.to_be_bytes());
            }
            Reply::Done | Reply::Stored { .. } => {
                self.greeted |= echo.command == command::HELLO;
                self.begin(echo.id, code::OK, 0, out);
            }
            Reply::NotFound => {
                let is_read = matches!(echo.command, command::GET | command::FETCH);
                let code = if is_read && echo.flags & flag::CACHE_ONLY != 0 { code::MISS } else { code::NOTIN };
                self.begin(echo.id, code, 0, out);
            }
            Reply::Conflict => self.begin(echo.id, code::NOMATCH, 0, out),
            Reply::Integer(number) => {
                self.greeted |= echo.command == command::HELLO;
                self.with_blob(echo, &number.to_be_bytes(), out);
            }
            Reply::Bytes(bytes) => self.with_blob(echo, bytes, out),
            Reply::Counters(counters) => {
                let bytes: Vec<u8> = counters.iter().flat_map(|counter| counter.to_be_bytes()).collect();
                self.with_blob(echo, &bytes, out);
            }
            Reply::Keys { cursor, keys } => {
                let payload_bytes = 12 + keys.iter().map(|key| 4 + key.len()).sum::<usize>();
                if !self.carries(payload_bytes) {
                    return self.refuse_long_reply(echo, out);
                }
                self.begin(echo.id, code::OK, payload_bytes, out);
                out.extend_from_slice(&cursor.to_be_bytes());
                out.extend_from_slice(&(keys.len() as u32).to_be_bytes());
                keys.iter().for_each(|key| put_blob(out, key));
            }
            // These answer only requests that this wire never decodes.
            Reply::Redis(_) | Reply::Memcached(_) => {}
        }
    }

    #[inline]
    fn tag(echo: &Echo) -> Tag {
        Tag(u64::from(echo.flags & flag::DIRECT) << 48 | u64::from(echo.command) << 32 | u64::from(echo.id))
    }

    fn refuse(&self, tag: Tag, refusal: &Refusal, out: &mut Vec<u8>) {
        let extended = self.is_extended((tag.0 >> 32) as u16) || tag.0 >> 48 != 0;
        let message_bytes = if extended { 4 + refusal.message.len() } else { 0 };
        self.begin(tag.0 as u32, code::ERR, 4 + message_bytes, out);
        out.extend_from_slice(&error_number(refusal.kind, extended).to_be_bytes());
        if extended {
            put_blob(out, refusal.message.as_bytes());
        }
    }

    fn dialect(&self, echo: &Echo) -> Option<Dialect> {
        let dialect = match self.datagram_bytes_max {
            Some(bytes_max) => Dialect::NmdbDatagram { reply_bytes_max: bytes_max as u32 },
            None => Dialect::NmdbStream { greeted: self.greeted },
        };
        (echo.flags & flag::DIRECT == 0).then_some(dialect)
    }

    #[inline]
    fn peek<'a>(&self, input: &'a [u8], mut key: impl FnMut(&'a [u8])) -> Option<usize> {
        let length = Fields(input).u32()? as usize;
        let mut fields = Fields(input.get(LENGTH_BYTES + 4..length)?);
        let (command, _flags) = (fields.u16()?, fields.u16()?);
        match decode_request(command, &mut fields)? {
            Request::Get { key: name }
            | Request::Set { key: name, .. }
            | Request::Delete { key: name }
            | Request::Swap { key: name, .. }
            | Request::AddPadded { key: name, .. }
            | Request::Touch { key: name, .. } => key(name),
            _ => return None,
        }
        Some(length)
    }
}
