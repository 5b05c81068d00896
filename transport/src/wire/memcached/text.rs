//! memcached's classic text commands.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::command::expiry;
use super::{
    Cached, Command, Count, Detail, Fetch, KEY_BYTES_MAX, Key, Listed, Mode, Operation, Outcome, Remove, Status, Store,
    Words,
};
use super::{Parse, Parsed, Stop, is_oversized, meta};
use crate::wire::text::{digits, ends_with_http_version, is_http, put_line, put_number, trim_line};
use crate::wire::{Limits, Tag};
use crate::{Condition, Request};
use crate::{Expiry, Item, Refusal, RefusalKind};

/// A longer line closes the connection, unless it lists keys to get.
const LINE_BYTES_MAX: usize = 8 << 10;
/// memcached takes a longer length for a mistake, and does not wait for that much data.
const BLOCK_BYTES_MAX: u64 = i32::MAX as u64 - 2;
/// Marks a `noreply` request. Its client reads nothing, so an error would pass for the next reply.
const SILENT: Tag = Tag(1);

pub(super) const BAD_FORMAT: &str = "bad command line format";
pub(super) const NOT_NUMERIC: &[u8] = b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
pub(super) const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";
const BAD_EXPIRY: &str = "invalid exptime argument";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo<'a> {
    form: Form,
    key: &'a [u8],
    noreply: bool,
}

/// The shape of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    Get,
    GetWithVersion,
    Store,
    Login,
    Delete,
    Touch,
    Count,
    Version,
    /// Success is this line.
    Fixed(&'static str),
}

impl Echo<'_> {
    pub(super) fn is_login(&self) -> bool {
        self.form == Form::Login
    }

    #[inline(always)]
    pub(super) fn is_answered_store(&self) -> bool {
        self.form == Form::Store && !self.noreply
    }

    pub(super) fn tag(&self) -> Tag {
        if self.noreply { SILENT } else { Tag::default() }
    }
}

#[inline]
pub(super) fn line_bytes_max(input: &[u8]) -> usize {
    if input.starts_with(b"get") || input.starts_with(b"gat") { usize::MAX } else { LINE_BYTES_MAX }
}

#[inline]
pub(super) fn unsigned(word: &[u8]) -> Option<u64> {
    digits(word.strip_prefix(b"+").unwrap_or(word))
}

#[inline]
pub(super) fn exptime(word: &[u8]) -> Option<Expiry> {
    let seconds = match word.strip_prefix(b"-") {
        Some(magnitude) => -i64::try_from(digits(magnitude)?).ok()?,
        None => i64::try_from(unsigned(word)?).ok()?,
    };
    Some(expiry(seconds))
}

#[inline]
pub(super) fn block_length(word: &[u8]) -> Option<usize> {
    unsigned(word).filter(|&length| length <= BLOCK_BYTES_MAX).map(|length| length as usize)
}

/// A command line, at the start of the input that may also hold its data block.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub input: &'a [u8],
    pub length: usize,
    pub tag: Tag,
}

impl<'a> Line<'a> {
    #[cold]
    pub fn unknown(&self) -> Stop {
        let line = trim_line(&self.input[..self.length]);
        if is_http(line) || ends_with_http_version(line) {
            return Stop::Fatal(None);
        }
        let refusal = Refusal::new(RefusalKind::UnknownCommand, "unknown command");
        Stop::Invalid { tag: Tag::default(), refusal, used: self.length }
    }

    #[cold]
    pub fn malformed(&self, message: &'static str) -> Stop {
        Stop::Invalid { tag: self.tag, refusal: Refusal::new(RefusalKind::Malformed, message), used: self.length }
    }

    /// The same line, but an error drops a data block along with it.
    pub fn with_block(self, value_bytes: usize) -> Self {
        Self { length: self.length + value_bytes + 2, ..self }
    }

    #[inline]
    pub fn key(&self, word: &'a [u8]) -> Result<Key<'a>, Stop> {
        if word.len() <= KEY_BYTES_MAX { Ok(Key::plain(word)) } else { Err(self.malformed(BAD_FORMAT)) }
    }

    /// `how` with the data block as its value.
    #[inline]
    pub fn store(&self, how: Store<'a>, value_bytes: usize, limits: &Limits) -> Result<Operation<'a>, Stop> {
        let whole = self.with_block(value_bytes);
        if is_oversized(value_bytes, whole.length, limits) {
            return Ok(Operation::Oversized { outdates: how.mode == Mode::Set && how.version.is_none() });
        }
        let block = self.input.get(self.length..whole.length).ok_or(Stop::Incomplete { needed: whole.length })?;
        let value = block.strip_suffix(b"\r\n").ok_or_else(|| whole.malformed("bad data chunk"))?;
        Ok(Operation::Store(Store { value, ..how }))
    }

    #[inline]
    fn parsed(&self, command: Command<'a>, form: Form, key: &'a [u8]) -> Parsed<'a> {
        let echo = super::Echo::Text(Echo { form, key, noreply: self.tag == SILENT });
        Parsed { command, echo, used: self.length }
    }
}

#[inline]
pub(super) fn parse<'a>(input: &'a [u8], line_bytes: usize, limits: &Limits) -> Parse<'a> {
    let mut line = Line { input, length: line_bytes, tag: Tag::default() };
    let mut words = Words(trim_line(&input[..line_bytes]));
    let name = words.next().unwrap_or_default();
    match name {
        b"get" | b"gets" | b"gat" | b"gats" => return parse_get(line, name, words),
        [b'm', letter] => return meta::parse(line, *letter, words, limits),
        _ => {}
    }
    let (mut arguments, mut count) = ([&[][..]; 7], 0);
    for (argument, word) in arguments.iter_mut().zip(words) {
        (*argument, count) = (word, count + 1);
    }
    let arguments = &arguments[..count];
    if arguments.last().is_some_and(|&last| last == b"noreply") {
        line.tag = SILENT;
    }
    let mode = match name {
        b"set" | b"cas" => Mode::Set,
        b"add" => Mode::Add,
        b"replace" => Mode::Replace,
        b"append" => Mode::Append,
        b"prepend" => Mode::Prepend,
        _ => return parse_other(line, name, arguments),
    };
    let (key, flags, expiry, length, version) = match (name == b"cas", arguments) {
        (false, &[key, flags, expiry, length] | &[key, flags, expiry, length, _]) => (key, flags, expiry, length, None),
        (true, &[key, flags, expiry, length, version] | &[key, flags, expiry, length, version, _]) => {
            (key, flags, expiry, length, Some(version))
        }
        _ => return Err(line.unknown()),
    };
    let bad_format = || line.malformed(BAD_FORMAT);
    let key = line.key(key)?;
    let flags = unsigned(flags).and_then(|flags| u32::try_from(flags).ok()).ok_or_else(bad_format)?;
    let expiry = exptime(expiry).ok_or_else(bad_format)?;
    let version = version.map(|word| unsigned(word).ok_or_else(bad_format)).transpose()?;
    let value_bytes = block_length(length).ok_or_else(bad_format)?;
    let operation = line.store(Store::new(mode, b"", flags, expiry, version), value_bytes, limits)?;
    Ok(line.with_block(value_bytes).parsed(Command::OnKey(key, operation), Form::Store, key.text))
}

/// The key, echo and length of a whole `get` of one key.
#[inline(always)]
pub(super) fn plain_get(input: &[u8]) -> Option<(&[u8], Echo<'_>, usize)> {
    let rest = input.strip_prefix(b"get ")?;
    let (key, end) = plain_key(rest)?;
    let echo = Echo { form: Form::Get, key, noreply: false };
    end.starts_with(b"\r\n").then_some((key, echo, key.len() + "get \r\n".len()))
}

/// A whole `set` in the form that clients write: single spaces, and numbers of a few digits without a sign.
#[inline(always)]
pub(super) fn plain_set(input: &[u8]) -> Option<(Request<'_>, Echo<'_>, usize)> {
    let rest = input.strip_prefix(b"set ")?;
    let (key, rest) = plain_key(rest)?;
    let (flags, seconds, rest) = match rest {
        [b' ', b'0', b' ', b'0', b' ', ..] => (0, 0, &rest[4..]),
        _ => plain_number(rest)
            .and_then(|(flags, rest)| plain_number(rest).map(|(seconds, rest)| (flags, seconds, rest)))?,
    };
    let (length, rest) = plain_number(rest)?;
    let (noreply, rest) = rest.strip_prefix(b" noreply").map_or((false, rest), |rest| (true, rest));
    let (value, rest) = rest.strip_prefix(b"\r\n")?.split_at_checked(length as usize)?;
    let used = input.len() - rest.strip_prefix(b"\r\n")?.len();
    let request = Request::Set { key, value, flags, expiry: expiry(seconds.into()), condition: Condition::Always };
    Some((request, Echo { form: Form::Store, key, noreply }, used))
}

/// A key up to its first space or control character, and what follows it. It looks at eight bytes at a time, which for
/// keys of the usual length is quicker than a call of `memchr`.
#[inline(always)]
fn plain_key(input: &[u8]) -> Option<(&[u8], &[u8])> {
    const EACH: u64 = u64::MAX / 0xff;
    let mut length = 0;
    loop {
        let Some(&word) = input.get(length..)?.first_chunk().filter(|_| length <= KEY_BYTES_MAX) else {
            length += input[length..].iter().take(8).position(|&byte| byte <= b' ')?;
            break;
        };
        let word = u64::from_le_bytes(word);
        let below = word.wrapping_sub(EACH * u64::from(b'!')) & !word & (EACH * 0x80);
        length += below.trailing_zeros() as usize / 8;
        if below != 0 {
            break;
        }
    }
    input.split_at_checked(length).filter(|_| (1..=KEY_BYTES_MAX).contains(&length))
}

/// A space and a number of up to nine digits, and what follows them.
#[inline(always)]
fn plain_number(input: &[u8]) -> Option<(u32, &[u8])> {
    let [b' ', first @ b'0'..=b'9', rest @ ..] = input else { return None };
    let (mut number, mut rest) = (u32::from(first - b'0'), rest);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (number, rest) = (Some(number).filter(|&it| it < 100_000_000)? * 10 + u32::from(digit - b'0'), after);
    }
    Some((number, rest))
}

#[inline]
fn parse_get<'a>(line: Line<'a>, name: &[u8], mut keys: Words<'a>) -> Parse<'a> {
    let form = if name.ends_with(b"s") { Form::GetWithVersion } else { Form::Get };
    let mut rest = keys;
    let first = rest.next().ok_or_else(|| line.unknown())?;
    let mut touch = None;
    if name.starts_with(b"gat") {
        touch = Some(exptime(first).ok_or_else(|| line.malformed(BAD_EXPIRY))?);
        keys = rest;
    } else if rest.0.is_empty() {
        return Ok(line.parsed(Command::OnKey(line.key(first)?, Operation::Fetch(Fetch::default())), form, first));
    }
    { keys }.try_for_each(|key| line.key(key).map(drop))?;
    Ok(line.parsed(Command::GetMany { keys, touch }, form, b""))
}

fn parse_other<'a>(line: Line<'a>, name: &[u8], arguments: &[&'a [u8]]) -> Parse<'a> {
    let on_key = |key, operation, form| Ok(line.parsed(Command::OnKey(line.key(key)?, operation), form, key));
    let fixed = |command, reply| Ok(line.parsed(command, Form::Fixed(reply), b""));
    // These have no quiet form.
    let answered = |command, form| Ok(Line { tag: Tag::default(), ..line }.parsed(command, form, b""));
    let expiry = |word| exptime(word).ok_or_else(|| line.malformed(BAD_EXPIRY));
    let remove = Operation::Remove(Remove::default());
    match (name, arguments) {
        // Here `noreply` is a key.
        (b"delete", &[key]) => answered(Command::OnKey(line.key(key)?, remove), Form::Delete),
        (b"delete", &[key, b"0" | b"noreply"] | &[key, b"0", b"noreply"]) => on_key(key, remove, Form::Delete),
        (b"delete", [_, _] | [_, _, _]) => {
            Err(line.malformed("bad command line format.  Usage: delete <key> [noreply]"))
        }
        (b"incr" | b"decr", &[key, delta] | &[key, delta, _]) => {
            let delta = unsigned(delta).ok_or_else(|| line.malformed("invalid numeric delta argument"))?;
            on_key(key, Operation::Count(Count { delta, down: name == b"decr", ..Count::default() }), Form::Count)
        }
        (b"touch", &[key, when] | &[key, when, _]) => {
            on_key(key, Operation::Fetch(Fetch { touch: Some(expiry(when)?), ..Fetch::default() }), Form::Touch)
        }
        (b"flush_all", [] | [b"noreply"]) => fixed(Command::Flush { when: Expiry::Never }, "OK\r\n"),
        (b"flush_all", &[when] | &[when, _]) => fixed(Command::Flush { when: expiry(when)? }, "OK\r\n"),
        (b"verbosity", &[level] | &[level, _]) => {
            unsigned(level).ok_or_else(|| line.malformed(BAD_FORMAT))?;
            fixed(Command::Nothing, "OK\r\n")
        }
        (b"stats", [b"detail", rest @ ..]) => {
            let detail = rest.first().and_then(|word| Detail::parse(word));
            let detail = detail.ok_or_else(|| line.malformed("usage: stats detail on|off|dump"))?;
            answered(Command::Detail(detail), Form::Fixed(if detail == Detail::Dump { "END\r\n" } else { "OK\r\n" }))
        }
        (b"stats", _) => {
            let group = arguments.first().copied().unwrap_or_default();
            answered(Command::Stats { group }, Form::Fixed(if group == b"reset" { "RESET\r\n" } else { "END\r\n" }))
        }
        (b"lru_crawler", [b"metadump", classes]) => {
            let has_first_class = classes.split(|&byte| byte == b',').any(|it| matches!(it, b"all" | b"hash" | b"1"));
            answered(Command::List { has_first_class }, Form::Fixed("END\r\n"))
        }
        (b"version", _) => answered(Command::Version, Form::Version),
        (b"quit", _) => fixed(Command::Quit, ""),
        _ => Err(line.unknown()),
    }
}

/// Turns a `set` whose value is `user password` into a login.
pub(super) fn read_as_login(parsed: &mut Parsed<'_>) {
    if let (Command::OnKey(_, Operation::Store(store)), super::Echo::Text(echo)) = (parsed.command, &mut parsed.echo)
        && store.mode == Mode::Set
    {
        let password = store.value.splitn(2, |&byte| byte == b' ').nth(1).unwrap_or_default();
        parsed.command = Command::Login { password };
        echo.form = Form::Login;
    }
}

#[inline]
pub(super) fn peek<'a>(input: &'a [u8], mut key: impl FnMut(&'a [u8])) -> Option<usize> {
    if let Some((name, _, used)) = plain_get(input) {
        key(name);
        return Some(used);
    } else if let Some((_, echo, used)) = plain_set(input) {
        key(echo.key);
        return Some(used);
    }
    let line_bytes = memchr::memchr(b'\n', &input[..input.len().min(LINE_BYTES_MAX)])? + 1;
    let mut words = Words(trim_line(&input[..line_bytes]));
    let name = words.next()?;
    key(words.next()?);
    let words_before_length = match name {
        b"get" | b"gets" => {
            words.for_each(key);
            return Some(line_bytes);
        }
        b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => 2,
        b"ms" => 0,
        _ => return Some(line_bytes),
    };
    Some(line_bytes + block_length(words.nth(words_before_length)?)? + 2).filter(|&used| used <= input.len())
}

#[inline]
pub(super) fn put_block(value: &[u8], out: &mut Vec<u8>) {
    // Room for what follows too, or a last few bytes would double a large buffer.
    out.reserve(value.len() + 16);
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(super) fn put_value(echo: &super::Echo<'_>, key: &[u8], item: &Item<'_>, out: &mut Vec<u8>) {
    put_value_line(key, item, matches!(echo, super::Echo::Text(Echo { form: Form::GetWithVersion, .. })), out);
    put_block(item.value, out);
}

#[inline(always)]
pub(super) fn encode_around(echo: &Echo<'_>, item: &Item<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
    if echo.form != Form::Get || echo.key.is_empty() {
        return None;
    }
    put_value_line(echo.key, item, false, out);
    out.extend_from_slice(b"\r\n");
    Some(b"\r\nEND\r\n")
}

#[inline]
fn put_value_line(key: &[u8], item: &Item<'_>, with_version: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    out.push(b' ');
    put_number(out, item.flags);
    out.push(b' ');
    put_number(out, item.value.len());
    if with_version {
        out.push(b' ');
        put_number(out, item.version);
    }
}

/// Unlike all others, these lines end without a carriage return.
pub(super) fn put_listed(listed: &Listed<'_>, out: &mut Vec<u8>) {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    let (name, expires) = (percent_encode(listed.key, ESCAPED), listed.expires_s.map_or(-1, i128::from));
    let line = match listed.cached {
        Some(Cached { used_s, version, fetched, value_bytes, flags }) => {
            let (fetched, size) = (if fetched { "yes" } else { "no" }, listed.key.len() + value_bytes);
            format!(
                "key={name} exp={expires} la={used_s} cas={version} fetch={fetched} cls=1 size={size} flags={flags}\n"
            )
        }
        None => format!("key={name} exp={expires} fetch=no cls=1\n"),
    };
    out.extend_from_slice(line.as_bytes());
}

pub(super) fn put_stat(name: &str, value: &str, out: &mut Vec<u8>) {
    put_line(out, format!("STAT {name} {value}").as_bytes());
}

#[inline]
pub(super) fn encode(echo: &Echo<'_>, outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    if echo.noreply {
        return;
    }
    let line: &[u8] = match (echo.form, outcome.status) {
        (Form::Get | Form::GetWithVersion, status) => {
            // Without a key, this ends a list whose values are already written.
            if status == Status::Done && !echo.key.is_empty() {
                put_value(&super::Echo::Text(*echo), echo.key, &outcome.item, out);
            }
            b"END\r\n"
        }
        (_, Status::NotFound) => b"NOT_FOUND\r\n",
        (_, Status::NotStored) => b"NOT_STORED\r\n",
        (_, Status::Changed) => b"EXISTS\r\n",
        (_, Status::NotNumeric) => NOT_NUMERIC,
        (_, Status::TooLarge) => TOO_LARGE.as_bytes(),
        (Form::Store | Form::Login, Status::Done) => b"STORED\r\n",
        (Form::Delete, Status::Done) => b"DELETED\r\n",
        (Form::Touch, Status::Done) => b"TOUCHED\r\n",
        (Form::Fixed(line), Status::Done) => line.as_bytes(),
        (Form::Count, Status::Done) => return put_line(out, outcome.item.value),
        (Form::Version, Status::Done) => return put_line(out, &[b"VERSION ", outcome.item.value].concat()),
    };
    out.extend_from_slice(line);
}

pub(super) fn refuse(tag: Tag, refusal: &Refusal, out: &mut Vec<u8>) {
    let line = match refusal.kind {
        _ if tag == SILENT => return,
        RefusalKind::UnknownCommand => "ERROR".into(),
        // Clients match these words.
        RefusalKind::TooLarge => TOO_LARGE.trim_end().into(),
        RefusalKind::Malformed | RefusalKind::Unauthenticated | RefusalKind::WrongKind => {
            format!("CLIENT_ERROR {refusal}")
        }
        _ => format!("SERVER_ERROR {refusal}"),
    };
    put_line(out, line.as_bytes());
}
