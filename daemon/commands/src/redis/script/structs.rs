//! The `struct` library: values as the bytes of a C structure, by a format such as `>I2s`.

use std::rc::Rc;

use mlua::prelude::*;

use super::budget::{Budget, RESULTS_MAX, check_length};
use super::sandbox::{giving_list, taking_list, with_budget};

const INTEGER_BYTES_MAX: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With size 0, its length is the string's own, or the number that was read before it.
    Chars,
    ZeroEnded,
}

struct Format<'a> {
    budget: &'a Budget,
    rest: &'a [u8],
    is_little: bool,
    alignment: usize,
}

fn fail<T>(text: impl std::fmt::Display) -> LuaResult<T> {
    Err(LuaError::runtime(text))
}

impl<'a> Format<'a> {
    fn new(budget: &'a Budget, rest: &'a [u8]) -> Self {
        Self { budget, rest, is_little: cfg!(target_endian = "little"), alignment: 1 }
    }

    fn number(&mut self, default: usize) -> LuaResult<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if digits.is_empty() => Ok(default),
            number => number.map_or_else(|_| fail("integral size overflow"), |number| Ok(number as usize)),
        }
    }

    /// The next field's kind, where it starts if the one before ends at `end`, and its size.
    fn field(&mut self, end: usize) -> LuaResult<Option<(Kind, usize, usize)>> {
        while let Some(&letter) = self.rest.split_off_first() {
            self.budget.check()?;
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(4)? {
                    size @ ..=INTEGER_BYTES_MAX => (integer, size),
                    size => return fail(format!("integral size {size} is larger than limit of {INTEGER_BYTES_MAX}")),
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b's' => (Kind::ZeroEnded, 0),
                b'c' => return Ok(Some((Kind::Chars, end, self.number(1)?))),
                _ => {
                    self.control(letter)?;
                    continue;
                }
            };
            let mask = size.clamp(1, self.alignment) - 1;
            return Ok(Some((kind, end + ((mask + 1 - (end & mask)) & mask), size)));
        }
        Ok(None)
    }

    fn control(&mut self, letter: u8) -> LuaResult<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_little = letter == b'<',
            b'!' => match self.number(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => return fail(format!("alignment {alignment} is not a power of 2")),
            },
            _ => return fail(format!("invalid format option '{}'", letter.escape_ascii())),
        }
        Ok(())
    }

    /// Turns little-endian bytes into those of the format, or back.
    fn ordered(&self, bytes: impl Iterator<Item = u8>) -> Vec<u8> {
        let bytes: Vec<_> = bytes.collect();
        if self.is_little { bytes } else { bytes.into_iter().rev().collect() }
    }
}

fn pack(lua: &Lua, budget: &Budget, (list, _): (LuaTable, usize)) -> LuaResult<LuaString> {
    let (text, mut out, mut index) = (list.raw_get::<LuaString>(1)?.as_bytes(), Vec::new(), 1);
    let mut format = Format::new(budget, &text);
    while let Some((kind, start, size)) = format.field(out.len())? {
        out.resize(start, 0);
        index += usize::from(kind != Kind::Padding);
        let value: LuaValue = list.raw_get(index)?;
        let bad = |index: usize, cause: &str| LuaError::runtime(format!("bad argument #{index} to 'pack' ({cause})"));
        let expected = |what: &str| bad(index, &format!("{what} expected, got {}", value.type_name()));
        match kind {
            Kind::Padding => out.push(0),
            Kind::Chars | Kind::ZeroEnded => {
                let text = lua.coerce_string(value.clone())?.ok_or_else(|| expected("string"))?.as_bytes();
                let taken = text.get(..if size == 0 { text.len() } else { size });
                // Valkey has counted on to the next argument when it reports this.
                out.extend_from_slice(taken.ok_or_else(|| bad(index + 1, "string too short"))?);
                out.extend((kind == Kind::ZeroEnded).then_some(0));
            }
            _ => {
                let number = lua.coerce_number(value.clone())?.ok_or_else(|| expected("number"))?;
                let bits = match kind {
                    Kind::Float if size == 4 => (number as f32).to_bits().into(),
                    Kind::Float => number.to_bits(),
                    _ if number < 0.0 => (number as i64).cast_unsigned(),
                    _ => number as u64,
                };
                out.extend(format.ordered(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size)));
            }
        }
        check_length(out.len())?;
    }
    lua.create_string(out)
}

fn read_number(format: &Format, kind: Kind, bytes: &[u8]) -> f64 {
    let bits = format.ordered(bytes.iter().copied()).iter().rfold(0, |bits, &byte| bits << 8 | u64::from(byte));
    let unused = 64usize.saturating_sub(8 * bytes.len()) as u32;
    match kind {
        Kind::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Signed => bits.cast_signed().wrapping_shl(unused).wrapping_shr(unused) as f64,
        _ => bits as f64,
    }
}

type Unpacking = (LuaString, LuaString, Option<i64>);

/// The values are followed by the position after them.
fn unpack(lua: &Lua, budget: &Budget, (text, data, from): Unpacking) -> LuaResult<(LuaTable, usize, usize)> {
    let (text, data, list) = (text.as_bytes(), data.as_bytes(), lua.create_table()?);
    let mut format = Format::new(budget, &text);
    let Some(mut end) = usize::try_from(from.unwrap_or(1)).ok().and_then(|from| from.checked_sub(1)) else {
        return fail("bad argument #3 to 'unpack' (offset must be 1 or greater)");
    };
    while let Some((kind, start, mut size)) = format.field(end)? {
        let too_short = || LuaError::runtime("bad argument #2 to 'unpack' (data string too short)");
        let rest = data.get(start..).ok_or_else(too_short)?;
        if kind == Kind::ZeroEnded {
            size = memchr::memchr(0, rest).map_or_else(|| fail("unfinished string in data"), Ok)?;
        } else if kind == Kind::Chars && size == 0 {
            let length = lua.coerce_number(list.raw_pop()?)?.filter(|&length| length >= 0.0);
            size = length.map_or_else(|| fail("format 'c0' needs a previous size"), |length| Ok(length as usize))?;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        match kind {
            _ if list.raw_len() >= RESULTS_MAX => return fail("too many results"),
            Kind::Padding => {}
            Kind::Chars | Kind::ZeroEnded => list.raw_push(lua.create_string(bytes)?)?,
            _ => list.raw_push(read_number(&format, kind, bytes))?,
        }
        end = start + size + usize::from(kind == Kind::ZeroEnded);
    }
    list.raw_push(end + 1)?;
    let count = list.raw_len();
    Ok((list, 1, count))
}

fn size(_: &Lua, budget: &Budget, text: LuaString) -> LuaResult<usize> {
    let (text, mut end) = (text.as_bytes(), 0);
    let mut format = Format::new(budget, &text);
    while let Some(field) = format.field(end)? {
        end = match field {
            (Kind::ZeroEnded, ..) => return fail("bad argument #1 to 'size' (option 's' has no fixed size)"),
            (Kind::Chars, _, 0) => return fail("bad argument #1 to 'size' (option 'c0' has no fixed size)"),
            (_, start, size) => start + size,
        };
    }
    Ok(end)
}

pub fn library(lua: &Lua, budget: &Rc<Budget>) -> LuaResult<LuaTable> {
    lua.create_table_from([
        ("pack", taking_list(lua, with_budget(lua, budget, pack)?)?),
        ("unpack", giving_list(lua, with_budget(lua, budget, unpack)?)?),
        ("size", with_budget(lua, budget, size)?),
    ])
}
