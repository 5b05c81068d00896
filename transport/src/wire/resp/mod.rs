//! The server's side of the Redis protocol: RESP2, RESP3 and inline commands.
//!
//! A request is a flat array of bulk strings, so nothing nests. A plain `GET` or `SET` outside a
//! transaction decodes to the shared request of that name; any other command is passed on as its words.

mod arguments;
mod encode;
mod inline;
mod pushed;

pub use arguments::{Arguments, OwnedArguments};
pub use encode::{Part, format_double};
pub use inline::split_inline;
pub use pushed::Pushed;

use super::text::{LineFinder, is_http, put_line, trim_line};
use super::{Decoded, Dialect, Limits, Tag, Wire};
use crate::{Call, Condition, Expiry, Item, Refusal, RefusalKind, Reply, Request};
use arguments::{DIGITS_MAX, bulk, length_line};
use encode::{put_bulk, put_header, put_integer, put_part};

/// A longer inline command closes the connection.
const INLINE_BYTES_MAX: usize = 64 << 10;
/// A command of more words closes the connection.
const WORDS_MAX: usize = 1 << 20;
/// The length of `$0\r\n\r\n`.
const BULK_BYTES_MIN: usize = 6;
/// `peek` runs whenever more bytes arrive, so it leaves long commands alone.
const PEEK_WORDS_MAX: usize = 64;
/// Marks the rest of a request that was already refused.
const SILENT: Tag = Tag(1);

/// Which of a command's words are keys.
#[derive(Clone, Copy, Debug)]
pub enum KeyPositions {
    None,
    /// Every `step`th from `first` to `last`, where -1 is the last word.
    Range {
        first: usize,
        last: isize,
        step: usize,
    },
    /// Word `at` says how many follow it, `step` apart.
    Counted {
        at: usize,
        step: usize,
    },
    /// Word 1, and as many after word 2 as that says.
    FirstAndCounted,
    /// Word 1, and the word after the last `STORE` or `STOREDIST` from word `from` on.
    FirstAndStore {
        from: usize,
    },
    /// Word 3, or if that is empty the words after the option `KEYS`.
    Migrated,
    /// Half of the words after the first `STREAMS` from word `from` on.
    Streams {
        from: usize,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Resp {
    /// Tells `peek` the keys of a command by its name. Without it only those of a plain `GET` or `SET` are known.
    keys_of: Option<fn(&[u8]) -> KeyPositions>,
    resp3: bool,
    queueing: bool,
    /// How far the incomplete request at the start of the input has been checked.
    progress: Option<Progress>,
    line: LineFinder,
    /// Words of an oversized request that have yet to be dropped.
    words_to_skip: usize,
}

#[derive(Clone, Copy, Debug)]
struct Progress {
    at: usize,
    words_left: usize,
}

#[inline]
fn complete(request: Request<'_>, used: usize) -> Decoded<'_, ()> {
    Decoded::Complete { call: Call::on_bucket(request), echo: (), used }
}

#[cold]
fn protocol_error<'a>(cause: &str) -> Decoded<'a, ()> {
    Decoded::Fatal(Some((Tag::default(), Refusal::new(RefusalKind::Malformed, format!("Protocol error: {cause}")))))
}

/// Says why `length_line` found no line at `at`.
#[cold]
fn no_length_line<'a>(input: &[u8], at: usize, marker: u8) -> Decoded<'a, ()> {
    let incomplete = Decoded::Incomplete { needed: input.len() + 1 };
    let Some((&found, rest)) = input[at..].split_first() else { return incomplete };
    if found != marker {
        return protocol_error(&format!("expected '$', got '{}'", found.escape_ascii()));
    }
    let digits = rest.iter().take(DIGITS_MAX).take_while(|byte| byte.is_ascii_digit()).count();
    match (&rest[digits..], marker) {
        ([] | [b'\r'], _) => incomplete,
        (_, b'*') => protocol_error("invalid multibulk length"),
        _ => protocol_error("invalid bulk length"),
    }
}

/// Recognises a whole `GET key` or `SET key value`, in either case.
#[inline(always)]
fn plain_request(input: &[u8]) -> Option<(Request<'_>, usize)> {
    const fn head(bytes: &[u8; 16]) -> u128 {
        u128::from_le_bytes(*bytes)
    }
    const HEAD_BYTES: usize = 13;
    const HEAD: u128 = (1 << (8 * HEAD_BYTES)) - 1;
    const LOWER_CASE: u128 = head(b"\0\0\0\0\0\0\0\0   \0\0\0\0\0");
    const GET: u128 = head(b"*2\r\n$3\r\nget\r\n\0\0\0");
    const SET: u128 = head(b"*3\r\n$3\r\nset\r\n\0\0\0");
    match head(input.first_chunk()?) & HEAD | LOWER_CASE {
        GET => bulk(input, HEAD_BYTES).map(|(key, used)| (Request::Get { key }, used)),
        SET => {
            let (key, at) = bulk(input, HEAD_BYTES)?;
            let (value, used) = bulk(input, at)?;
            Some((Request::Set { key, value, flags: 0, expiry: Expiry::Never, condition: Condition::Always }, used))
        }
        _ => None,
    }
}

impl Resp {
    pub fn with_keys(keys_of: fn(&[u8]) -> KeyPositions) -> Self {
        Self { keys_of: Some(keys_of), ..Self::default() }
    }

    pub fn speaking(resp3: bool) -> Self {
        Self { resp3, ..Self::default() }
    }

    fn decode_array<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Decoded<'a, ()> {
        let Some((count, start)) = length_line(input, 0, b'*') else { return no_length_line(input, 0, b'*') };
        if count > WORDS_MAX.min(limits.request_bytes / BULK_BYTES_MIN) {
            return protocol_error("invalid multibulk length");
        }
        let Progress { mut at, mut words_left } =
            self.progress.take().unwrap_or(Progress { at: start, words_left: count });
        while words_left > 0 {
            let Some((length, start)) = length_line(input, at, b'$') else {
                self.progress = Some(Progress { at, words_left });
                return no_length_line(input, at, b'$');
            };
            let end = start + length + 2;
            if end > limits.request_bytes {
                return self.refuse_oversized(words_left - 1, end, limits);
            }
            match input.get(end - 2..end) {
                Some(b"\r\n") => (at, words_left) = (end, words_left - 1),
                Some(_) => return protocol_error("invalid CRLF in request"),
                None => {
                    self.progress = Some(Progress { at, words_left });
                    return Decoded::Incomplete { needed: end };
                }
            }
        }
        complete(Request::Redis(Arguments { bytes: &input[start..at], count }), at)
    }

    #[cold]
    fn refuse_oversized<'a>(&mut self, words_left: usize, used: usize, limits: &Limits) -> Decoded<'a, ()> {
        let limit = limits.request_bytes;
        let message = format!("the request exceeds {limit} bytes; log in, send less or raise --max-value");
        let refusal = Refusal::new(RefusalKind::TooLarge, message);
        // The daemon never sees this command, and would run the rest of its transaction without it.
        if self.queueing {
            return Decoded::Fatal(Some((Tag::default(), refusal)));
        }
        self.words_to_skip = words_left;
        Decoded::Invalid { tag: Tag::default(), refusal, used }
    }

    #[cold]
    fn skip_word<'a>(&mut self, input: &[u8]) -> Decoded<'a, ()> {
        let Some((length, start)) = length_line(input, 0, b'$') else { return no_length_line(input, 0, b'$') };
        self.words_to_skip -= 1;
        Decoded::Invalid { tag: SILENT, refusal: Refusal::new(RefusalKind::TooLarge, ""), used: start + length + 2 }
    }

    fn decode_inline<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Decoded<'a, ()> {
        let found = self.line.find(input);
        let used = found.unwrap_or(input.len() + 1);
        if used > INLINE_BYTES_MAX.min(limits.request_bytes) {
            return protocol_error("too big inline request");
        }
        if found.is_none() {
            return Decoded::Incomplete { needed: used };
        }
        let line = trim_line(&input[..used]);
        if is_http(line) {
            return protocol_error("this port speaks the Redis protocol, not HTTP");
        }
        if memchr::memchr2(b'"', b'\'', line).is_some() && split_inline(line).is_none() {
            return protocol_error("unbalanced quotes in request");
        }
        complete(Request::RedisInline { line }, used)
    }
}

impl Wire for Resp {
    type Echo<'a> = ();

    #[inline]
    fn decode<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Decoded<'a, ()> {
        if self.words_to_skip > 0 {
            return self.skip_word(input);
        }
        if let Some((call, echo, used)) = self.decode_plain(input, limits) {
            return Decoded::Complete { call, echo, used };
        }
        match input.first() {
            None => Decoded::Incomplete { needed: 1 },
            // An array of negative length counts as a blank line.
            Some(b'*') if input.get(1) == Some(&b'-') => match self.decode_inline(input, limits) {
                Decoded::Complete { used, .. } => complete(Request::RedisInline { line: b"" }, used),
                other => other,
            },
            Some(b'*') => self.decode_array(input, limits),
            Some(_) => self.decode_inline(input, limits),
        }
    }

    #[inline(always)]
    fn decode_plain<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Option<(Call<'a>, (), usize)> {
        let (request, used) = plain_request(input)?;
        if used > limits.request_bytes || self.queueing || self.words_to_skip > 0 {
            return None;
        }
        self.progress = None;
        Some((Call::on_bucket(request), (), used))
    }

    #[inline(always)]
    fn encode_around(&self, (): &(), item: &Item<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        put_header(out, b'$', item.value.len());
        Some(b"\r\n")
    }

    #[inline(always)]
    fn encode(&mut self, _: &(), reply: Reply<'_>, out: &mut Vec<u8>) {
        match reply {
            Reply::Item(item) => put_bulk(out, item.value),
            Reply::Bytes(bytes) => put_bulk(out, bytes),
            Reply::Done | Reply::Stored { .. } => out.extend_from_slice(b"+OK\r\n"),
            Reply::Integer(number) => put_integer(out, number),
            Reply::Keys { cursor, keys } => {
                put_header(out, b'*', 2);
                put_bulk(out, itoa::Buffer::new().format(cursor).as_bytes());
                put_header(out, b'*', keys.len());
                keys.iter().for_each(|key| put_bulk(out, key));
            }
            Reply::Redis(Part::UseResp3(resp3)) => self.resp3 = resp3,
            Reply::Redis(Part::Queueing(queueing)) => self.queueing = queueing,
            Reply::Redis(part) => put_part(out, part, self.resp3),
            _ if self.resp3 => out.extend_from_slice(b"_\r\n"),
            _ => out.extend_from_slice(b"$-1\r\n"),
        }
    }

    #[inline]
    fn tag(_: &()) -> Tag {
        Tag::default()
    }

    fn refuse(&self, tag: Tag, refusal: &Refusal, out: &mut Vec<u8>) {
        if tag != SILENT {
            out.push(b'-');
            put_line(out, error_text(refusal).as_bytes());
        }
    }

    fn dialect(&self, (): &()) -> Option<Dialect> {
        Some(Dialect::Redis { resp3: self.resp3 })
    }

    #[inline]
    fn peek<'a>(&self, input: &'a [u8], mut key: impl FnMut(&'a [u8])) -> Option<usize> {
        if let Some((Request::Get { key: name } | Request::Set { key: name, .. }, used)) = plain_request(input) {
            key(name);
            return Some(used);
        }
        let (count, start) = length_line(input, 0, b'*').filter(|&(count, _)| count <= PEEK_WORDS_MAX)?;
        let (name, mut at) = bulk(input, start)?;
        let (counted_at, mut next, mut last, step) =
            match self.keys_of.map_or(KeyPositions::None, |keys_of| keys_of(name)) {
                KeyPositions::None | KeyPositions::Migrated | KeyPositions::Streams { .. } => (0, 0, 0, 0),
                KeyPositions::FirstAndCounted => (2, 3, 0, 1),
                KeyPositions::FirstAndStore { .. } => (0, 1, 1, 1),
                KeyPositions::Range { first, last, step } => (0, first, last as usize, step),
                KeyPositions::Counted { at, step } => (at, at + 1, 0, step),
            };
        for position in 1..count {
            let (word, end) = bulk(input, at)?;
            if position == next && position <= last {
                key(word);
                next += step;
            } else if position == counted_at {
                let keys = str::from_utf8(word).ok().and_then(|text| text.parse::<u8>().ok());
                last = position + step * usize::from(keys.unwrap_or(0));
            }
            at = end;
        }
        Some(at)
    }
}

/// A refusal as Redis words it. Clients branch on the first word.
pub fn error_text(refusal: &Refusal) -> String {
    let code = match refusal.kind {
        RefusalKind::WrongKind => return "WRONGTYPE Operation against a key holding the wrong kind of value".into(),
        RefusalKind::Unauthenticated => return "NOAUTH Authentication required.".into(),
        RefusalKind::ReadOnly | RefusalKind::NotPrimary => "READONLY",
        RefusalKind::OutOfMemory => "OOM",
        RefusalKind::Busy => "TRYAGAIN",
        RefusalKind::Store => "MISCONF",
        RefusalKind::Conflict => "CONFLICT",
        RefusalKind::Moved => "MOVED",
        RefusalKind::CrossSlot => "CROSSSLOT",
        RefusalKind::Unavailable => "CLUSTERDOWN",
        _ => "ERR",
    };
    format!("{code} {refusal}")
}
