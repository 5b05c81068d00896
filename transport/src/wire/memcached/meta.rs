//! memcached's meta commands: `mg`, `ms`, `md`, `ma`, `me` and `mn`.

use super::text::{BAD_FORMAT, Line, NOT_NUMERIC, TOO_LARGE, block_length, exptime, put_block, unsigned};
use super::{Command, Count, Fetch, Key, Mode, Operation, Outcome, Parse, Parsed, Remove, Status, Store, Words};
use crate::Expiry;
use crate::wire::Limits;
use crate::wire::text::put_number;

const OPAQUE_BYTES_MAX: usize = 32;
const BAD_TOKEN: &str = "bad token in command line format";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo<'a> {
    /// The second letter of the command's name.
    command: u8,
    key: Key<'a>,
    /// The reply repeats or answers these, in their order.
    flags: Words<'a>,
}

/// A request's flags. Every command accepts all of them, and ignores those that aren't its own.
#[derive(Default)]
struct Flags {
    /// A bit for each letter that was given.
    given: u128,
    touch: Option<Expiry>,
    create: Option<Expiry>,
    recache: Option<Expiry>,
    version: Option<u64>,
    client_flags: u32,
    delta: Option<u64>,
    initial: u64,
    mode: Option<u8>,
}

impl Flags {
    fn has(&self, letter: u8) -> bool {
        letter.is_ascii() && self.given >> letter & 1 != 0
    }

    fn parse(words: Words<'_>) -> Result<Self, &'static str> {
        let mut flags = Self::default();
        for (&letter, token) in words.filter_map(<[u8]>::split_first) {
            if flags.has(letter) {
                return Err("duplicate flag");
            }
            match letter {
                b'T' => flags.touch = Some(exptime(token).ok_or(BAD_TOKEN)?),
                b'N' => flags.create = Some(exptime(token).ok_or(BAD_TOKEN)?),
                b'R' => flags.recache = Some(exptime(token).ok_or(BAD_TOKEN)?),
                b'C' => flags.version = Some(unsigned(token).ok_or(BAD_TOKEN)?),
                b'F' => flags.client_flags = unsigned(token).and_then(|bits| bits.try_into().ok()).ok_or(BAD_FORMAT)?,
                b'D' => flags.delta = Some(unsigned(token).ok_or("invalid numeric delta value")?),
                b'J' => flags.initial = unsigned(token).ok_or("invalid numeric initial value")?,
                b'M' if token.len() == 1 => flags.mode = Some(token[0]),
                b'M' => return Err("incorrect length for M token"),
                b'O' if token.len() > OPAQUE_BYTES_MAX => return Err("opaque token too long"),
                _ if b"bcfhklqstuvxILOP".contains(&letter) => {}
                _ => return Err("invalid flag"),
            }
            flags.given |= 1 << letter;
        }
        Ok(flags)
    }
}

pub(super) fn parse<'a>(line: Line<'a>, command: u8, mut words: Words<'a>, limits: &Limits) -> Parse<'a> {
    let echo = |key, flags| super::Echo::Meta(Echo { command, key, flags });
    let key = match (command, words.next()) {
        (b'n', _) => {
            return Ok(Parsed { command: Command::Nothing, echo: echo(Key::default(), words), used: line.length });
        }
        (b'g' | b's' | b'd' | b'a' | b'e', Some(key)) => line.key(key)?,
        (b'e', None) => return Err(line.malformed(BAD_FORMAT)),
        _ => return Err(line.unknown()),
    };
    let value_bytes = match command {
        b's' => Some(words.next().and_then(block_length).ok_or_else(|| line.malformed(BAD_FORMAT))?),
        _ => None,
    };
    let whole = value_bytes.map_or(line, |value_bytes| line.with_block(value_bytes));
    let bad_flag =
        |cause| whole.malformed(if matches!(command, b'd' | b'a') { "invalid or duplicate flag" } else { cause });
    let flags = Flags::parse(words).map_err(bad_flag)?;
    let key = match flags.has(b'b') {
        true => Key::from_base64(key.text).ok_or_else(|| bad_flag("error decoding key"))?,
        false => key,
    };
    let Flags { touch, create, recache, version, .. } = flags;
    let invalidate = flags.has(b'I');
    let operation = match (command, value_bytes) {
        (_, Some(value_bytes)) => {
            let mode = match flags.mode {
                None | Some(b'S') => Mode::Set,
                Some(b'E') => Mode::Add,
                Some(b'R') => Mode::Replace,
                Some(b'A') => Mode::Append,
                Some(b'P') => Mode::Prepend,
                Some(_) => return Err(whole.malformed("invalid mode for ms M token")),
            };
            let expiry = touch.unwrap_or(Expiry::Never);
            let how = Store { mode, value: b"", flags: flags.client_flags, expiry, version, invalidate, create };
            line.store(how, value_bytes, limits)?
        }
        (b'g', _) => Operation::Fetch(Fetch { touch, unnoticed: flags.has(b'u'), may_win: true, create, recache }),
        (b'd', _) => Operation::Remove(Remove { version, invalidate, touch, only_value: flags.has(b'x') }),
        (b'a', _) => {
            let down = match flags.mode {
                None | Some(b'I' | b'+') => false,
                Some(b'D' | b'-') => true,
                Some(_) => return Err(line.malformed("invalid mode for ma M token")),
            };
            let create = create.map(|expiry| (flags.initial, expiry));
            Operation::Count(Count { delta: flags.delta.unwrap_or(1), down, version, touch, create })
        }
        _ => Operation::Fetch(Fetch { unnoticed: true, ..Fetch::default() }),
    };
    Ok(Parsed { command: Command::OnKey(key, operation), echo: echo(key, words), used: whole.length })
}

fn seconds(ttl_ms: Option<u64>) -> i128 {
    ttl_ms.map_or(-1, |ttl_ms| ttl_ms.div_ceil(1000).into())
}

pub(super) fn encode(echo: &Echo<'_>, outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    let has = |letter| { echo.flags }.any(|word| word[0] == letter);
    let is_done = outcome.status == Status::Done;
    // With `C`, a get leaves out a value that the client already has.
    let is_known = |word: &[u8]| word.strip_prefix(b"C").and_then(unsigned) == Some(outcome.item.version);
    let with_value =
        is_done && has(b'v') && (echo.command == b'a' || echo.command == b'g' && !{ echo.flags }.any(is_known));
    let code = match (echo.command, outcome.status) {
        (b'n', _) => return out.extend_from_slice(b"MN\r\n"),
        (b'e', Status::Done) => return put_description(echo, outcome, out),
        (b'g', Status::NotFound) | (b's' | b'd' | b'a', Status::Done) if has(b'q') => return,
        (b'g' | b'e', Status::NotFound) => b"EN",
        (_, Status::Done) if with_value => b"VA",
        (_, Status::Done) => b"HD",
        (_, Status::NotFound) => b"NF",
        (_, Status::NotStored) => b"NS",
        (_, Status::Changed) => b"EX",
        (_, Status::NotNumeric) => return out.extend_from_slice(NOT_NUMERIC),
        (_, Status::TooLarge) => return out.extend_from_slice(TOO_LARGE.as_bytes()),
    };
    out.extend_from_slice(code);
    if with_value {
        out.push(b' ');
        put_number(out, outcome.item.value.len());
    }
    put_flags(echo, outcome, out);
    if with_value { put_block(outcome.item.value, out) } else { out.extend_from_slice(b"\r\n") }
}

fn put_flags(echo: &Echo<'_>, outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    let item = &outcome.item;
    // Flags act in their order, so a `t` sees only the `T` that precedes it.
    let mut ttl_ms = outcome.old_ttl_ms;
    for word in echo.flags {
        let number: i128 = match (word[0], echo.command, outcome.status) {
            (b'O', ..) => {
                out.push(b' ');
                out.extend_from_slice(word);
                continue;
            }
            (b'k', ..) => {
                out.extend_from_slice(b" k");
                out.extend_from_slice(echo.key.text);
                out.extend_from_slice(if echo.key.base64 { b" b" } else { b"" });
                continue;
            }
            (b'T', ..) => {
                ttl_ms = item.ttl_ms;
                continue;
            }
            (b'c', b's', _) | (b'c', b'g' | b'a', Status::Done) => item.version.into(),
            (b't', b'g' | b'a', Status::Done) => seconds(ttl_ms),
            (b's', b'g' | b's', Status::Done) => item.value.len() as i128,
            (b'f', b'g', Status::Done) => item.flags.into(),
            (b'h', b'g', Status::Done) => outcome.fetched.into(),
            (b'l', b'g', Status::Done) => outcome.idle_s.into(),
            _ => continue,
        };
        out.extend_from_slice(&[b' ', word[0]]);
        put_number(out, number);
    }
    for (is_set, flag) in [(outcome.lost, b" Z"), (outcome.stale, b" X"), (outcome.won, b" W")] {
        if is_set {
            out.extend_from_slice(flag);
        }
    }
}

fn put_description(echo: &Echo<'_>, outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    let (ttl, idle, version) = (seconds(outcome.item.ttl_ms), outcome.idle_s, outcome.item.version);
    let fetched = if outcome.fetched { "yes" } else { "no" };
    let size = echo.key.bytes().len() + outcome.item.value.len();
    let fields = format!(" exp={ttl} la={idle} cas={version} fetch={fetched} cls=1 size={size}\r\n");
    out.extend_from_slice(&[b"ME ", echo.key.text, fields.as_bytes()].concat());
}
