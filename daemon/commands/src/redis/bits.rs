//! Commands that treat a string as an array of bits. Bit 0 is the highest of the first byte.

use std::ops::Range;

use nmdb_backend::Record;

use super::context::{Context, Outcome, SYNTAX, Words, error, string};
use super::strings::{checked_length, draft, span, value};
use super::words::{Keyword, integer, is, operand, parse_integer};
use nmdb_view::View;

/// Bits past the end are 0.
fn bit(bytes: &[u8], at: usize) -> bool {
    bytes.get(at / 8).is_some_and(|byte| byte & 0x80 >> (at % 8) != 0)
}

fn set_bit(bytes: &mut [u8], at: usize, is_set: bool) {
    let mask = 0x80 >> (at % 8);
    bytes[at / 8] = if is_set { bytes[at / 8] | mask } else { bytes[at / 8] & !mask };
}

fn offset(word: &[u8], unit: usize) -> Outcome<usize> {
    let at = parse_integer(word).and_then(|at| u32::try_from(at.checked_mul(unit as i64)?).ok());
    at.map(|at| at as usize).ok_or(error("ERR bit offset is not an integer or out of range"))
}

fn grow(view: &mut View, bytes: &mut Vec<u8>, bits: usize) -> Outcome {
    bytes.resize(checked_length(view, bytes.len().max(bits.div_ceil(8)) as u64)?, 0);
    Ok(())
}

pub fn getbit(cx: &mut Context, words: Words) -> Outcome {
    let at = offset(words[2], 1)?;
    cx.out.integer(bit(value(cx.view, words[1])?, at))
}

pub fn setbit(cx: &mut Context, words: Words) -> Outcome {
    let at = offset(words[2], 1)?;
    let [digit @ (b'0' | b'1')] = words[3] else { return Err(error("ERR bit is not an integer or out of range")) };
    let mut new = draft(cx.view, words[1])?;
    let old = bit(&new.value, at);
    grow(cx.view, &mut new.value, at + 1)?;
    set_bit(&mut new.value, at, *digit == b'1');
    new.store(cx.view, words[1])?;
    cx.out.integer(old)
}

/// `[first [last [BYTE|BIT]]]`.
struct Window {
    first: i64,
    last: i64,
    unit_bits: usize,
}

impl Window {
    fn parse(words: Words) -> Outcome<Self> {
        let number = |at: usize, default| words.get(at).map_or(Ok(default), |word| integer(word));
        let unit_bits = match words.get(2..).unwrap_or_default() {
            [] => 8,
            [unit] if is(unit, "byte") => 8,
            [unit] if is(unit, "bit") => 1,
            _ => return Err(SYNTAX),
        };
        Ok(Self { first: number(0, 0)?, last: number(1, -1)?, unit_bits })
    }

    fn bits(&self, bytes: &[u8]) -> Range<usize> {
        let units = span(self.first, self.last, bytes.len() * 8 / self.unit_bits);
        units.start * self.unit_bits..units.end * self.unit_bits
    }
}

/// The position of each byte that `bits` touches, and a mask of the bits that it covers there.
fn masks(bits: Range<usize>) -> impl Iterator<Item = (usize, u8)> {
    (bits.start / 8..bits.end.div_ceil(8)).map(move |at| {
        let (before, after) = (bits.start.saturating_sub(at * 8), (at * 8 + 8).saturating_sub(bits.end));
        (at, 0xff >> before & 0xff << after)
    })
}

pub fn bitcount(cx: &mut Context, words: Words) -> Outcome {
    let window = Window::parse(&words[2..])?;
    let bytes = value(cx.view, words[1])?;
    let bits = if window.first < 0 && window.first > window.last { 0..0 } else { window.bits(bytes) };
    cx.out.integer(masks(bits).map(|(at, mask)| u64::from((bytes[at] & mask).count_ones())).sum::<u64>())
}

pub fn bitpos(cx: &mut Context, words: Words) -> Outcome {
    let flip = match integer(words[2])? {
        0 => 0xff,
        1 => 0,
        _ => return Err(error("ERR The bit argument must be 1 or 0.")),
    };
    let window = Window::parse(&words[3..])?;
    let Some(Record { value: bytes, .. }) = string(cx.view, words[1])? else {
        return cx.out.integer(if flip == 0 { -1 } else { 0 });
    };
    let bits = window.bits(bytes);
    // Unless the range has a stated end, zeros follow the string.
    let beyond = (flip != 0 && words.len() < 5 && !bits.is_empty()).then_some(bits.end);
    let hit = masks(bits).map(|(at, mask)| (at, (bytes[at] ^ flip) & mask)).find(|&(_, wanted)| wanted != 0);
    let position = hit.map(|(at, wanted)| at * 8 + wanted.leading_zeros() as usize).or(beyond);
    cx.out.integer(position.map_or(-1, |position| position as i64))
}

pub fn bitop(cx: &mut Context, words: Words) -> Outcome {
    let (target, sources, negate) = (words[2], &words[3..], is(words[1], "not"));
    let combine: fn(u8, u8) -> u8 = match Keyword::new(words[1]).get() {
        b"and" => |left, right| left & right,
        b"or" => |left, right| left | right,
        b"not" if sources.len() > 1 => return Err(error("ERR BITOP NOT must be called with a single source key.")),
        b"xor" | b"not" => |left, right| left ^ right,
        _ => return Err(SYNTAX),
    };
    cx.view.preload(sources.iter().copied())?;
    let mut result = value(cx.view, sources[0])?.to_vec();
    for source in &sources[1..] {
        let bytes = value(cx.view, source)?;
        result.resize(result.len().max(bytes.len()), 0);
        let padded = bytes.iter().chain(std::iter::repeat(&0));
        result.iter_mut().zip(padded).for_each(|(left, &right)| *left = combine(*left, right));
    }
    if negate {
        result.iter_mut().for_each(|byte| *byte = !*byte);
    }
    if result.is_empty() {
        cx.view.delete(target)?;
    } else {
        cx.view.put(target, Record::new(&result))?;
    }
    cx.out.integer(result.len())
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

/// One step of `BITFIELD`, on an integer that lies anywhere in the string.
struct Step {
    action: Action,
    bits: Range<usize>,
    signed: bool,
    overflow: Overflow,
}

impl Step {
    fn parse(name: &[u8], rest: &mut Words, overflow: Overflow) -> Outcome<Self> {
        let (action, operands): (fn(i64) -> Action, _) = match name {
            b"get" => (|_| Action::Get, 2),
            b"set" => (Action::Set, 3),
            b"incrby" => (Action::Add, 3),
            _ => return Err(SYNTAX),
        };
        let operands = rest.split_off(..operands).ok_or(SYNTAX)?;
        let (signed, width) = match operands[0].split_first().map(|(sign, width)| (sign, parse_integer(width))) {
            Some((b'i' | b'I', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u' | b'U', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return Err(error(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let at = operands[1].strip_prefix(b"#").map_or_else(|| offset(operands[1], 1), |index| offset(index, width))?;
        let number = operands.get(2).map_or(Ok(0), |word| integer(word))?;
        Ok(Self { action: action(number), bits: at..at + width, signed, overflow })
    }

    /// `None` if the step overflows and must not.
    fn apply(&self, bytes: &mut [u8]) -> Option<i64> {
        let size = 1i128 << self.bits.len();
        let least = if self.signed { -size / 2 } else { 0 };
        let wrap = |number: i128| (number - least).rem_euclid(size) + least;
        let old = wrap(self.bits.clone().fold(0, |number, at| number << 1 | i128::from(bit(bytes, at))));
        let wanted = match self.action {
            Action::Get => return Some(old as i64),
            Action::Set(number) if self.signed => number.into(),
            Action::Set(number) => number.cast_unsigned().into(),
            Action::Add(delta) => old + i128::from(delta),
        };
        let new = match self.overflow {
            Overflow::Wrap => wrap(wanted),
            Overflow::Saturate => wanted.clamp(least, least + size - 1),
            Overflow::Fail => Some(wanted).filter(|&wanted| wanted == wrap(wanted))?,
        };
        self.bits.clone().rev().enumerate().for_each(|(place, at)| set_bit(bytes, at, new >> place & 1 == 1));
        Some(if matches!(self.action, Action::Set(_)) { old } else { new } as i64)
    }
}

pub fn bitfield(cx: &mut Context, words: Words, may_write: bool) -> Outcome {
    let (mut rest, mut steps, mut overflow) = (&words[2..], Vec::new(), Overflow::Wrap);
    while let Some(name) = rest.split_off_first() {
        if !is(name, "overflow") {
            steps.push(Step::parse(Keyword::new(name).get(), &mut rest, overflow)?);
            continue;
        }
        overflow = match Keyword::new(operand(&mut rest)?).get() {
            b"wrap" => Overflow::Wrap,
            b"sat" => Overflow::Saturate,
            b"fail" => Overflow::Fail,
            _ => return Err(error("ERR Invalid OVERFLOW type specified")),
        };
    }
    let written_bits = steps.iter().filter(|step| step.action != Action::Get).map(|step| step.bits.end).max();
    if written_bits.is_some() && !may_write {
        return Err(error("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let mut new = draft(cx.view, words[1])?;
    grow(cx.view, &mut new.value, written_bits.unwrap_or(0))?;
    cx.out.array(steps.len())?;
    for step in steps {
        match step.apply(&mut new.value) {
            Some(number) => cx.out.integer(number)?,
            None => cx.out.null()?,
        }
    }
    if written_bits.is_some() { new.store(cx.view, words[1]) } else { Ok(()) }
}
