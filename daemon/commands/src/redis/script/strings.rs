//! The functions of Lua's `string` library that are replaced by ones that keep to a script's limits.

use std::ops::Range;
use std::rc::Rc;

use mlua::prelude::*;

use super::budget::{Budget, check_length};
use super::matcher::{Capture, Matcher};
use super::sandbox::with_budget;

/// Capture `index`. A pattern without captures has the whole match as its first.
fn capture(lua: &Lua, matcher: &Matcher, index: usize, whole: &Range<usize>) -> LuaResult<LuaValue> {
    let range = match matcher.captures.get(index) {
        Some(Capture::Text(range)) => range,
        Some(Capture::Position(at)) => return (at + 1).into_lua(lua),
        Some(Capture::Open(_)) => return Err(LuaError::runtime("unfinished capture")),
        None if index == 0 => whole,
        None => return Err(LuaError::runtime("invalid capture index")),
    };
    lua.create_string(&matcher.text[range.clone()]).map(LuaValue::String)
}

fn captures(lua: &Lua, matcher: &Matcher, whole: &Range<usize>, at_least: usize) -> LuaResult<LuaMultiValue> {
    (0..matcher.captures.len().max(at_least)).map(|index| capture(lua, matcher, index, whole)).collect()
}

/// Lua counts from 1, and backwards from the end if negative.
fn start(index: Option<f64>, text: &[u8]) -> usize {
    let index = index.unwrap_or(1.0).trunc();
    (if index < 0.0 { text.len() as f64 + index } else { index - 1.0 } as usize).min(text.len())
}

type Search = (LuaString, LuaString, Option<f64>, bool);

fn find(lua: &Lua, budget: &Budget, (text, pattern, from, is_plain): Search) -> LuaResult<LuaMultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let (from, mut matcher) = (start(from, &text), Matcher::new(&text, &pattern, true, budget));
    let found = match is_plain || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte)) {
        true => memchr::memmem::find(&text[from..], &pattern).map(|at| from + at..from + at + pattern.len()),
        false => matcher.search(from)?,
    };
    match found {
        Some(whole) => (whole.start + 1, whole.end, captures(lua, &matcher, &whole, 0)?).into_lua_multi(lua),
        None => LuaNil.into_lua_multi(lua),
    }
}

fn first_match(lua: &Lua, budget: &Budget, (text, pattern, from, _): Search) -> LuaResult<LuaMultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, &pattern, true, budget);
    match matcher.search(start(from, &text))? {
        Some(whole) => captures(lua, &matcher, &whole, 1),
        None => LuaNil.into_lua_multi(lua),
    }
}

/// Where to look for the match after `whole`.
fn after(whole: &Range<usize>) -> usize {
    whole.end + usize::from(whole.is_empty())
}

/// One step of `gmatch`. `state` holds the text, the pattern and the position.
fn next_match(lua: &Lua, budget: &Budget, state: LuaTable) -> LuaResult<LuaMultiValue> {
    let (text, pattern) = (state.raw_get::<LuaString>(1)?, state.raw_get::<LuaString>(2)?);
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, &pattern, false, budget);
    let Some(whole) = matcher.search(state.raw_get(3)?)? else { return Ok(LuaMultiValue::new()) };
    state.raw_set(3, after(&whole))?;
    captures(lua, &matcher, &whole, 1)
}

fn append(lua: &Lua, value: LuaValue, out: &mut Vec<u8>) -> LuaResult<()> {
    let text = lua.coerce_string(value)?.ok_or_else(|| LuaError::runtime("invalid replacement value"))?;
    out.extend_from_slice(&text.as_bytes());
    check_length(out.len())
}

fn replace(
    lua: &Lua,
    matcher: &mut Matcher,
    whole: &Range<usize>,
    with: &LuaValue,
    out: &mut Vec<u8>,
) -> LuaResult<()> {
    let matched = &matcher.text[whole.clone()];
    let value = match with {
        LuaValue::Function(function) => function.call(captures(lua, matcher, whole, 1)?)?,
        LuaValue::Table(table) => table.get(capture(lua, matcher, 0, whole)?)?,
        LuaValue::String(template) => {
            let template = template.as_bytes();
            let mut bytes = template.iter().copied();
            while let Some(byte) = bytes.next() {
                let escaped = if byte == b'%' { bytes.next() } else { None };
                match escaped {
                    Some(b'0') => out.extend_from_slice(matched),
                    Some(digit @ b'1'..=b'9') => {
                        append(lua, capture(lua, matcher, (digit - b'1').into(), whole)?, out)?
                    }
                    _ => out.push(escaped.unwrap_or(byte)),
                }
                matcher.spend(0).and(check_length(out.len()))?;
            }
            return Ok(());
        }
        other => other.clone(),
    };
    match value {
        LuaValue::Nil | LuaValue::Boolean(false) => out.extend_from_slice(matched),
        value => append(lua, value, out)?,
    }
    // The replacement may be written in C, where no hook looks at the clock.
    matcher.spend(64)
}

type Substitution = (LuaString, LuaString, LuaValue, Option<f64>);

fn gsub(lua: &Lua, budget: &Budget, (text, pattern, with, most): Substitution) -> LuaResult<(LuaString, usize)> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(&text, &pattern, true, budget);
    let most = most.map_or(usize::MAX, |most| most as usize).min(if matcher.anchored { 1 } else { usize::MAX });
    let (mut out, mut copied, mut from, mut count) = (Vec::new(), 0, 0, 0);
    while count < most
        && let Some(whole) = matcher.search(from)?
    {
        out.extend_from_slice(&text[copied..whole.start]);
        replace(lua, &mut matcher, &whole, &with, &mut out)?;
        (copied, from, count) = (whole.end, after(&whole), count + 1);
    }
    out.extend_from_slice(&text[copied..]);
    Ok((lua.create_string(out)?, count))
}

pub fn install(lua: &Lua, budget: &Rc<Budget>, library: &LuaTable) -> LuaResult<()> {
    library.set("find", with_budget(lua, budget, find)?)?;
    library.set("match", with_budget(lua, budget, first_match)?)?;
    library.set("gsub", with_budget(lua, budget, gsub)?)?;
    let step = with_budget(lua, budget, next_match)?;
    let gmatch = move |lua: &Lua, (text, pattern): (LuaString, LuaString)| {
        step.bind(lua.create_sequence_from((text, pattern, 0).into_lua_multi(lua)?)?)
    };
    library.set("gmatch", lua.create_function(gmatch)?)?;
    let repeat = |lua: &Lua, (text, times): (LuaString, f64)| {
        check_length(text.as_bytes().len().saturating_mul(times as usize))?;
        lua.create_string(text.as_bytes().repeat(times as usize))
    };
    library.set("rep", lua.create_function(repeat)?)?;
    library.set("gfind", library.get::<LuaValue>("gmatch")?)
}
