//! The server's side of memcached's text, meta and binary protocols.
//!
//! A connection's first byte chooses between binary and text for good; meta commands are text. Each
//! dialect parses to a [`Command`]. Those that a shared request can express decode to it, and the
//! rest travel as a [`Message`], because a `Command` is too large for the hot path.

mod binary;
mod command;
mod meta;
mod text;

pub use command::{
    Cached, Command, Count, Detail, Fetch, Key, Listed, Mode, Operation, Outcome, Part, Remove, Status, Store, Words,
};

use super::text::LineFinder;
use super::{Decoded, Dialect, Limits, Tag, Wire};
use crate::{Call, Condition, Item, Refusal, RefusalKind, Reply, Request};

const KEY_BYTES_MAX: usize = 250;

#[derive(Clone, Debug)]
pub struct Memcached {
    is_binary: Option<bool>,
    /// In the text protocol, a `set` then carries `user password`.
    awaits_login: bool,
    line: LineFinder,
}

/// The bytes of one request, known to parse. An oversized store lacks its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    bytes: &'a [u8],
    /// For text, the length of the command line; for binary, 0.
    line_bytes: usize,
}

impl<'a> Message<'a> {
    pub fn command(&self) -> Command<'a> {
        let limits = Limits { value_bytes: usize::MAX, request_bytes: self.bytes.len() };
        let parsed = match self.line_bytes {
            0 => binary::parse(self.bytes, &limits),
            _ => text::parse(self.bytes, self.line_bytes, &limits),
        };
        parsed.map_or(Command::Nothing, |parsed| parsed.command)
    }
}

/// What a reply needs to know of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Echo<'a> {
    Text(text::Echo<'a>),
    Meta(meta::Echo<'a>),
    Binary(binary::Echo<'a>),
}

struct Parsed<'a> {
    command: Command<'a>,
    echo: Echo<'a>,
    used: usize,
}

/// The cases of [`Decoded`] that hold no request.
enum Stop {
    Incomplete { needed: usize },
    Invalid { tag: Tag, refusal: Refusal, used: usize },
    Fatal(Option<(Tag, Refusal)>),
}

type Parse<'a> = Result<Parsed<'a>, Stop>;

impl Memcached {
    pub fn new(needs_login: bool) -> Self {
        Self { is_binary: None, awaits_login: needs_login, line: LineFinder::default() }
    }

    #[inline]
    fn parse_text<'a>(&mut self, input: &'a [u8], limits: &Limits) -> (usize, Parse<'a>) {
        let found = self.line.find(input);
        let line_bytes = found.unwrap_or(input.len() + 1);
        if line_bytes > text::line_bytes_max(input).min(limits.request_bytes) {
            let refusal = Refusal::new(RefusalKind::Malformed, "line too long");
            return (0, Err(Stop::Fatal(Some((Tag::default(), refusal)))));
        }
        if found.is_none() {
            return (0, Err(Stop::Incomplete { needed: line_bytes }));
        }
        let mut parsed = text::parse(input, line_bytes, limits);
        if self.awaits_login
            && let Ok(parsed) = &mut parsed
        {
            text::read_as_login(parsed);
        }
        (line_bytes, parsed)
    }

    fn encode_any(&mut self, echo: &Echo<'_>, reply: Reply<'_>, out: &mut Vec<u8>) {
        let outcome = match reply {
            Reply::Memcached(Part::Value { key, item }) => return text::put_value(echo, key, item, out),
            Reply::Memcached(Part::Stat { name, value }) => {
                return match echo {
                    Echo::Binary(echo) => binary::put_stat(echo, name, value, out),
                    _ => text::put_stat(name, value, out),
                };
            }
            Reply::Memcached(Part::Prefixes { lines }) => {
                return match echo {
                    Echo::Binary(echo) => binary::put_stat(echo, "detailed", &format!("{lines}END\r\n"), out),
                    _ => out.extend_from_slice(lines.as_bytes()),
                };
            }
            Reply::Memcached(Part::Listed(listed)) => return text::put_listed(listed, out),
            Reply::Memcached(Part::Outcome(outcome)) => *outcome,
            Reply::Item(item) => Outcome { item, ..Outcome::default() },
            Reply::Bytes(value) => Outcome { item: Item { value, ..Item::default() }, ..Outcome::default() },
            Reply::Stored { version } => Outcome { item: Item { version, ..Item::default() }, ..Outcome::default() },
            Reply::NotFound => Status::NotFound.into(),
            Reply::Conflict => Status::Changed.into(),
            _ => Status::Done.into(),
        };
        match echo {
            Echo::Text(echo) => {
                self.awaits_login &= !echo.is_login();
                text::encode(echo, &outcome, out);
            }
            Echo::Meta(echo) => meta::encode(echo, &outcome, out),
            Echo::Binary(echo) => binary::encode(echo, &outcome, out),
        }
    }
}

/// The shared request that does all that `command` asks, and whose reply tells all that `echo` needs.
#[inline]
fn shared_request<'a>(command: &Command<'a>, echo: &Echo<'_>) -> Option<Request<'a>> {
    let (key, operation) = match (command, echo) {
        (&Command::Login { password }, _) => return Some(Request::Login { password }),
        (Command::OnKey(key, operation), Echo::Text(_) | Echo::Binary(_)) => (key.text, operation),
        _ => return None,
    };
    match *operation {
        Operation::Fetch(Fetch { touch: None, .. }) => Some(Request::Get { key }),
        Operation::Remove(Remove { version: None, .. }) => Some(Request::Delete { key }),
        Operation::Store(Store { mode: Mode::Set, value, flags, expiry, version, .. }) => {
            let condition = version.map_or(Condition::Always, Condition::Version);
            Some(Request::Set { key, value, flags, expiry, condition })
        }
        _ => None,
    }
}

/// Whether a request is over a limit, so that its value must not be buffered.
#[inline]
fn is_oversized(value_bytes: usize, used: usize, limits: &Limits) -> bool {
    value_bytes > limits.value_bytes || used > limits.request_bytes
}

impl Wire for Memcached {
    type Echo<'a> = Echo<'a>;

    #[inline]
    fn decode<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Decoded<'a, Echo<'a>> {
        let Some(&first) = input.first() else { return Decoded::Incomplete { needed: 1 } };
        let (line_bytes, parsed) = if *self.is_binary.get_or_insert(first == binary::REQUEST_MAGIC) {
            (0, binary::parse(input, limits))
        } else {
            self.parse_text(input, limits)
        };
        let Parsed { command, echo, used } = match parsed {
            Ok(parsed) => parsed,
            Err(Stop::Incomplete { needed }) => return Decoded::Incomplete { needed },
            Err(Stop::Invalid { tag, refusal, used }) => return Decoded::Invalid { tag, refusal, used },
            Err(Stop::Fatal(answer)) => return Decoded::Fatal(answer),
        };
        let request = shared_request(&command, &echo).unwrap_or_else(|| {
            let known = match command {
                Command::OnKey(_, Operation::Oversized { .. }) if line_bytes == 0 => binary::head_bytes(input),
                Command::OnKey(_, Operation::Oversized { .. }) => line_bytes,
                _ => used,
            };
            Request::Memcached(Message { bytes: &input[..known], line_bytes })
        });
        Decoded::Complete { call: Call::on_bucket(request), echo, used }
    }

    #[inline(always)]
    fn decode_plain<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Option<(Call<'a>, Echo<'a>, usize)> {
        if !self.is_binary? {
            if let Some((key, echo, used)) = text::plain_get(input).filter(|&(.., used)| used <= limits.request_bytes) {
                self.line = LineFinder::default();
                return Some((Call::on_bucket(Request::Get { key }), Echo::Text(echo), used));
            } else if let Some((request @ Request::Set { value, .. }, echo, used)) = text::plain_set(input)
                && !self.awaits_login
                && !is_oversized(value.len(), used, limits)
            {
                self.line = LineFinder::default();
                return Some((Call::on_bucket(request), Echo::Text(echo), used));
            } else if !input.starts_with(b"set ") {
                return None;
            }
        }
        let Decoded::Complete { call, echo, used } = self.decode(input, limits) else { return None };
        matches!(call.request, Request::Get { .. } | Request::Set { .. }).then_some((call, echo, used))
    }

    #[inline(always)]
    fn encode_around(&self, echo: &Echo<'_>, item: &Item<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        let Echo::Text(echo) = echo else { return None };
        text::encode_around(echo, item, out)
    }

    #[inline(always)]
    fn encode(&mut self, echo: &Echo<'_>, reply: Reply<'_>, out: &mut Vec<u8>) {
        match (echo, reply) {
            (Echo::Text(echo), Reply::Stored { .. }) if echo.is_answered_store() => {
                out.extend_from_slice(b"STORED\r\n")
            }
            _ => self.encode_any(echo, reply, out),
        }
    }

    #[inline]
    fn tag(echo: &Echo<'_>) -> Tag {
        match echo {
            Echo::Text(echo) => echo.tag(),
            Echo::Meta(_) => Tag::default(),
            Echo::Binary(echo) => echo.tag(),
        }
    }

    fn refuse(&self, tag: Tag, refusal: &Refusal, out: &mut Vec<u8>) {
        match self.is_binary {
            Some(true) => binary::refuse(tag, refusal, out),
            _ => text::refuse(tag, refusal, out),
        }
    }

    fn dialect(&self, _: &Echo<'_>) -> Option<Dialect> {
        Some(Dialect::Memcached)
    }

    #[inline]
    fn peek<'a>(&self, input: &'a [u8], key: impl FnMut(&'a [u8])) -> Option<usize> {
        if self.is_binary? { binary::peek(input, key) } else { text::peek(input, key) }
    }
}
