//! The `cmsgpack` library.

use std::rc::Rc;

use mlua::prelude::*;
use rmp::{Marker, encode};

use super::budget::{Budget, DEPTH_MAX, RESULTS_MAX, check_length};
use super::sandbox::{giving_list, taking_list, with_budget};

/// A table that lies deeper is packed as nil, which also ends a cycle.
const PACKED_DEPTH_MAX: usize = 16;

fn put_number(number: f64, out: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    if number.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&number) {
        _ = encode::write_sint(out, number as i64);
    } else if f64::from(number as f32) == number {
        _ = encode::write_f32(out, number as f32);
    } else {
        _ = encode::write_f64(out, number);
    }
}

fn put_table(budget: &Budget, table: &LuaTable, depth: usize, out: &mut Vec<u8>) -> LuaResult<()> {
    let (mut count, mut highest) = (0, 0);
    for pair in table.pairs::<LuaValue, LuaValue>() {
        let index = pair?.0.as_integer().filter(|&index| index > 0);
        (count, highest) = (count + 1, highest.max(index.unwrap_or(i64::MAX)));
    }
    if highest == i64::from(count) {
        _ = encode::write_array_len(out, count);
        return (1..=count).try_for_each(|index| put(budget, table.raw_get(index)?, depth, out));
    }
    _ = encode::write_map_len(out, count);
    table.for_each(|key, value| [key, value].into_iter().try_for_each(|half| put(budget, half, depth, out)))
}

fn put(budget: &Budget, value: LuaValue, depth: usize, out: &mut Vec<u8>) -> LuaResult<()> {
    budget.check().and(check_length(out.len()))?;
    match value {
        LuaValue::Boolean(truth) => _ = encode::write_bool(out, truth),
        LuaValue::Integer(number) => put_number(number as f64, out),
        LuaValue::Number(number) => put_number(number, out),
        LuaValue::String(text) => {
            _ = encode::write_str_len(out, text.as_bytes().len() as u32);
            out.extend_from_slice(&text.as_bytes());
        }
        LuaValue::Table(table) if depth < PACKED_DEPTH_MAX => put_table(budget, &table, depth + 1, out)?,
        _ => _ = encode::write_nil(out),
    }
    Ok(())
}

fn pack(lua: &Lua, budget: &Budget, (list, count): (LuaTable, usize)) -> LuaResult<LuaString> {
    if count == 0 {
        return Err(LuaError::runtime("bad argument #0 to 'pack' (MessagePack pack needs input.)"));
    }
    let mut out = Vec::new();
    (1..=count).try_for_each(|index| put(budget, list.raw_get(index)?, 0, &mut out))?;
    lua.create_string(out)
}

struct Reader<'a> {
    lua: &'a Lua,
    budget: &'a Budget,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: u64) -> LuaResult<&'a [u8]> {
        self.rest.split_off(..length as usize).ok_or_else(|| LuaError::runtime("Missing bytes in input."))
    }

    fn unsigned(&mut self, length: u64) -> LuaResult<u64> {
        Ok(self.take(length)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn table(&mut self, count: u64, is_map: bool, depth: usize) -> LuaResult<LuaValue> {
        if depth == DEPTH_MAX {
            return Err(LuaError::runtime(format!("the input nests more than {DEPTH_MAX} tables")));
        }
        let table = self.lua.create_table()?;
        for index in 1..=count {
            let key = if is_map { self.value(depth + 1)? } else { LuaValue::Number(index as f64) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(LuaValue::Table(table))
    }

    fn value(&mut self, depth: usize) -> LuaResult<LuaValue> {
        use Marker::*;
        self.budget.check()?;
        let marker = Marker::from_u8(self.take(1)?[0]);
        let field = match marker {
            FixPos(field) | FixStr(field) | FixArray(field) | FixMap(field) => field.into(),
            U8 | I8 | Str8 => self.unsigned(1)?,
            U16 | I16 | Str16 | Array16 | Map16 => self.unsigned(2)?,
            U32 | I32 | F32 | Str32 | Array32 | Map32 => self.unsigned(4)?,
            U64 | I64 | F64 => self.unsigned(8)?,
            _ => 0,
        };
        Ok(LuaValue::Number(match marker {
            Null => return Ok(LuaNil),
            True | False => return Ok(LuaValue::Boolean(marker == True)),
            FixStr(_) | Str8 | Str16 | Str32 => return self.lua.create_string(self.take(field)?).map(LuaValue::String),
            FixArray(_) | Array16 | Array32 => return self.table(field, false, depth),
            FixMap(_) | Map16 | Map32 => return self.table(field, true, depth),
            FixPos(_) | U8 | U16 | U32 | U64 => field as f64,
            FixNeg(number) => number.into(),
            I8 => (field as i8).into(),
            I16 => (field as i16).into(),
            I32 => (field as i32).into(),
            I64 => field as i64 as f64,
            F32 => f32::from_bits(field as u32).into(),
            F64 => f64::from_bits(field),
            _ => return Err(LuaError::runtime("Bad data format in input.")),
        }))
    }
}

type List = (LuaTable, usize, usize);

/// Unless it is asked for everything, the values follow the next offset, which is -1 at the end.
fn unpack(lua: &Lua, budget: &Budget, (input, limit, offset): (LuaString, i64, Option<i64>)) -> LuaResult<List> {
    let (input, offset, list) = (input.as_bytes(), offset.unwrap_or(0), lua.create_table()?);
    if limit < 0 || offset < 0 {
        return Err(LuaError::runtime(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let beyond = || LuaError::runtime(format!("Start offset {offset} greater than input length {}.", input.len()));
    let mut reader = Reader { lua, budget, rest: input.get(offset as usize..).ok_or_else(beyond)? };
    let (is_all, mut count) = (limit == 0 && offset == 0, 0);
    while !reader.rest.is_empty() && (is_all || count < limit as usize) {
        count += 1;
        if count >= RESULTS_MAX {
            return Err(LuaError::runtime("too many return values at once; use unpack_one or unpack_limit instead."));
        }
        list.raw_set(count, reader.value(0)?)?;
    }
    list.raw_set(0, if reader.rest.is_empty() { -1 } else { (input.len() - reader.rest.len()) as i64 })?;
    Ok((list, is_all.into(), count))
}

pub fn library(lua: &Lua, budget: &Rc<Budget>) -> LuaResult<LuaTable> {
    let all = with_budget(lua, budget, |lua, budget, input| unpack(lua, budget, (input, 0, None)))?;
    let one = with_budget(lua, budget, |lua, budget, (input, offset)| unpack(lua, budget, (input, 1, offset)))?;
    lua.create_table_from([
        ("pack", taking_list(lua, with_budget(lua, budget, pack)?)?),
        ("unpack", giving_list(lua, all)?),
        ("unpack_one", giving_list(lua, one)?),
        ("unpack_limit", giving_list(lua, with_budget(lua, budget, unpack)?)?),
    ])
}
