//! The `cjson` library of Redis scripts.

use std::rc::Rc;

use mlua::prelude::*;
use serde_json::Value as Json;

use super::budget::{Budget, NESTING_MAX, check_length};
use super::sandbox::with_budget;

/// Parsed JSON takes many times the room of its text, outside the interpreter's limit.
const DECODE_BYTES_MAX: usize = 4 << 20;

fn put_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in text {
        match b"\"\\/\x08\x0c\n\r\t".iter().position(|&special| special == byte) {
            Some(at) => out.extend([b'\\', b"\"\\/bfnrt"[at]]),
            None if byte.is_ascii_control() => out.extend(format!("\\u{byte:04x}").bytes()),
            None => out.push(byte),
        }
    }
    out.push(b'"');
}

/// The highest key, if all keys are positive integers.
fn array_length(table: &LuaTable) -> LuaResult<Option<i64>> {
    let (mut highest, mut count) = (0, 0);
    for pair in table.pairs::<LuaValue, LuaValue>() {
        let LuaValue::Integer(index @ 1..) = pair?.0 else { return Ok(None) };
        (highest, count) = (highest.max(index), count + 1);
    }
    if highest > 10.max(2 * count) {
        return Err(LuaError::runtime("Cannot serialise table: excessively sparse array"));
    }
    Ok((count > 0).then_some(highest))
}

fn put(lua: &Lua, budget: &Budget, value: LuaValue, depth: usize, out: &mut Vec<u8>) -> LuaResult<()> {
    let cannot = |what: &str| LuaError::runtime(format!("Cannot serialise {what}"));
    let text = |value| lua.coerce_string(value)?.ok_or_else(|| cannot("table key: must be a number or string"));
    budget.check().and(check_length(out.len()))?;
    match value {
        _ if value.is_nil() || value.is_null() => out.extend(b"null"),
        LuaValue::Boolean(truth) => out.extend(truth.to_string().bytes()),
        LuaValue::Number(number) if !number.is_finite() => return Err(cannot("number: must not be NaN or Inf")),
        LuaValue::Integer(_) | LuaValue::Number(_) => out.extend_from_slice(&text(value)?.as_bytes()),
        LuaValue::String(string) => put_string(&string.as_bytes(), out),
        LuaValue::Table(_) if depth >= NESTING_MAX => return Err(cannot("table: excessive nesting")),
        LuaValue::Table(table) if let Some(length) = array_length(&table)? => {
            for index in 1..=length {
                out.push(if index == 1 { b'[' } else { b',' });
                put(lua, budget, table.raw_get(index)?, depth + 1, out)?;
            }
            out.push(b']');
        }
        LuaValue::Table(table) => {
            out.push(b'{');
            for (index, pair) in table.pairs::<LuaValue, LuaValue>().enumerate() {
                let (key, value) = pair?;
                out.extend((index > 0).then_some(b','));
                put_string(&text(key)?.as_bytes(), out);
                out.push(b':');
                put(lua, budget, value, depth + 1, out)?;
            }
            out.push(b'}');
        }
        other => return Err(cannot(other.type_name())),
    }
    Ok(())
}

fn encode(lua: &Lua, budget: &Budget, value: LuaValue) -> LuaResult<LuaString> {
    let mut out = Vec::new();
    put(lua, budget, value, 0, &mut out)?;
    lua.create_string(out)
}

fn from_json(lua: &Lua, json: Json) -> LuaResult<LuaValue> {
    match json {
        Json::Null => Ok(LuaValue::NULL),
        Json::Bool(truth) => truth.into_lua(lua),
        Json::Number(number) => number.as_f64().into_lua(lua),
        Json::String(text) => text.into_lua(lua),
        Json::Array(values) => {
            let table = lua.create_table()?;
            values.into_iter().try_for_each(|value| table.raw_push(from_json(lua, value)?))?;
            table.into_lua(lua)
        }
        Json::Object(members) => {
            let table = lua.create_table()?;
            members.into_iter().try_for_each(|(name, value)| table.raw_set(name, from_json(lua, value)?))?;
            table.into_lua(lua)
        }
    }
}

fn decode(lua: &Lua, budget: &Budget, text: LuaString) -> LuaResult<LuaValue> {
    budget.check()?;
    if text.as_bytes().len() > DECODE_BYTES_MAX {
        return Err(LuaError::runtime(format!("cjson.decode takes at most {DECODE_BYTES_MAX} bytes")));
    }
    from_json(lua, serde_json::from_slice(&text.as_bytes()).map_err(LuaError::runtime)?)
}

pub fn library(lua: &Lua, budget: &Rc<Budget>) -> LuaResult<LuaTable> {
    let library = lua.create_table()?;
    library.set("encode", with_budget(lua, budget, encode)?)?;
    library.set("decode", with_budget(lua, budget, decode)?)?;
    library.set("null", LuaValue::NULL)?;
    Ok(library)
}
