//! Reads a command's arguments as Redis does: integers, option names and expiry times.

use super::context::{Failure, Outcome, SYNTAX, Words, complaint, error, shown};

pub const NOT_AN_INTEGER: Failure = error("ERR value is not an integer or out of range");

/// Accepts only the way in which the number would be printed: no `+`, spaces or leading zeros.
pub fn parse_integer(word: &[u8]) -> Option<i64> {
    match word {
        b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if word.len() <= 20 => {
            str::from_utf8(word).ok()?.parse().ok()
        }
        _ => None,
    }
}

pub fn integer(word: &[u8]) -> Outcome<i64> {
    parse_integer(word).ok_or(NOT_AN_INTEGER)
}

pub fn add(number: i64, delta: i64) -> Outcome<i64> {
    number.checked_add(delta).ok_or(error("ERR increment or decrement would overflow"))
}

pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

/// A word in lower case, for matching against names. One too long for any name comes out empty.
pub struct Keyword {
    bytes: [u8; Self::BYTES_MAX],
    length: usize,
}

impl Keyword {
    pub const BYTES_MAX: usize = 16;

    /// It is gathered in registers, since a wide read of bytes that were just stored one by one stalls the processor.
    #[inline]
    pub fn new(word: &[u8]) -> Self {
        let word = if word.len() <= Self::BYTES_MAX { word } else { &[] };
        let packed = word.iter().rfold(0, |packed, byte| packed << 8 | u128::from(byte.to_ascii_lowercase()));
        Self { bytes: packed.to_le_bytes(), length: word.len() }
    }

    pub fn get(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// Its bytes and then NULs, as one number.
    pub fn padded(&self) -> u128 {
        u128::from_le_bytes(self.bytes)
    }
}

/// Takes the word that an option needs after it.
pub fn operand<'a>(words: &mut Words<'a>) -> Outcome<&'a [u8]> {
    words.split_off_first().copied().ok_or(SYNTAX)
}

/// The four ways to give a time, named after the options of `SET`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Ex,
    Px,
    ExAt,
    PxAt,
}

impl Clock {
    fn unit_ms(self) -> i64 {
        if matches!(self, Self::Ex | Self::ExAt) { 1000 } else { 1 }
    }

    fn origin_ms(self, now_ms: u64) -> u64 {
        if matches!(self, Self::Ex | Self::Px) { now_ms } else { 0 }
    }

    /// The Unix time in milliseconds that `word` means, and never 0. `word` must be at least `least`.
    pub fn read(self, word: &[u8], least: i64, now_ms: u64, command: &[u8]) -> Outcome<u64> {
        Some(integer(word)?)
            .filter(|&time| time >= least)
            .and_then(|time| time.checked_mul(self.unit_ms())?.checked_add_unsigned(self.origin_ms(now_ms)))
            .map(|at_ms| at_ms.max(1).cast_unsigned())
            .ok_or_else(|| {
                complaint(format_args!("invalid expire time in '{}' command", shown(command).to_lowercase()))
            })
    }

    /// An expiry as `TTL` and its relatives report it: rounded, and -1 for none.
    pub fn show(self, expires_ms: u64, now_ms: u64) -> i64 {
        let time_ms = i64::try_from(expires_ms.saturating_sub(self.origin_ms(now_ms))).unwrap_or(i64::MAX);
        if expires_ms == 0 { -1 } else { time_ms.saturating_add(self.unit_ms() / 2) / self.unit_ms() }
    }
}

/// What the options of a write say about expiry.
#[derive(Clone, Copy, Default)]
pub enum Lifetime<'a> {
    #[default]
    Unsaid,
    /// `KEEPTTL`, or `PERSIST` where keeping is the default.
    Flag,
    Timed(Clock, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Reads `option`, which must be `flag` or a time, and must agree with those read before.
    pub fn accept(&mut self, option: &[u8], flag: &str, rest: &mut Words<'a>) -> Outcome {
        let clock = match Keyword::new(option).get() {
            b"ex" => Some(Clock::Ex),
            b"px" => Some(Clock::Px),
            b"exat" => Some(Clock::ExAt),
            b"pxat" => Some(Clock::PxAt),
            _ if is(option, flag) => None,
            _ => return Err(SYNTAX),
        };
        *self = match (*self, clock) {
            (Self::Unsaid | Self::Flag, None) => Self::Flag,
            (Self::Unsaid, Some(clock)) => Self::Timed(clock, operand(rest)?),
            (Self::Timed(earlier, _), Some(clock)) if earlier == clock => Self::Timed(clock, operand(rest)?),
            _ => return Err(SYNTAX),
        };
        Ok(())
    }

    /// For a write: the new expiry, or `None` to keep the old one.
    pub fn on_write(self, least: i64, now_ms: u64, command: &[u8]) -> Outcome<Option<u64>> {
        match self {
            Self::Unsaid => Ok(Some(0)),
            Self::Flag => Ok(None),
            Self::Timed(clock, word) => clock.read(word, least, now_ms, command).map(Some),
        }
    }

    /// For a read: the new expiry, or `None` to keep the old one.
    pub fn on_read(self, least: i64, now_ms: u64, command: &[u8]) -> Outcome<Option<u64>> {
        match self {
            Self::Unsaid => Ok(None),
            Self::Flag => Ok(Some(0)),
            Self::Timed(..) => self.on_write(least, now_ms, command),
        }
    }
}

/// Records that `NX` (`false`) or `XX` (`true`) was given. They exclude each other.
pub fn require(must_exist: &mut Option<bool>, exists: bool) -> Outcome {
    if must_exist.replace(exists) == Some(!exists) { Err(SYNTAX) } else { Ok(()) }
}

/// The `NX`, `XX`, `GT` and `LT` of the `EXPIRE` commands.
#[derive(Default)]
pub struct ExpiryGuard {
    none: bool,
    some: bool,
    later: bool,
    sooner: bool,
}

impl ExpiryGuard {
    pub fn parse(options: Words<'_>) -> Outcome<Self> {
        let mut guard = Self::default();
        for option in options {
            match Keyword::new(option).get() {
                b"nx" => guard.none = true,
                b"xx" => guard.some = true,
                b"gt" => guard.later = true,
                b"lt" => guard.sooner = true,
                _ => return Err(complaint(format_args!("Unsupported option {}", shown(option)))),
            }
        }
        if guard.none && (guard.some || guard.later || guard.sooner) {
            return Err(error("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if guard.later && guard.sooner {
            return Err(error("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(guard)
    }

    pub fn allows(&self, old_ms: u64, new_ms: u64) -> bool {
        match old_ms {
            0 => !self.some && !self.later,
            _ => !self.none && (!self.later || new_ms > old_ms) && (!self.sooner || new_ms < old_ms),
        }
    }
}
