//! The `cjson` library: its settings, and encoding.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::prelude::*;

use super::budget::{Budget, DEPTH_MAX, check_length};
use super::json_parser::Parser;

const OFF: usize = 0;
const AS_NULL: usize = 2;

/// A switch is an index into `off`, `on` and `null`.
#[derive(Clone, Copy)]
pub struct Settings {
    converts_sparse: usize,
    sparse_ratio: usize,
    sparse_safe: usize,
    encode_depth: usize,
    decode_depth: usize,
    precision: usize,
    keeps_buffer: usize,
    encodes_invalid: usize,
    decodes_invalid: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            converts_sparse: OFF,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: DEPTH_MAX,
            decode_depth: DEPTH_MAX,
            precision: 14,
            keeps_buffer: 1,
            encodes_invalid: OFF,
            decodes_invalid: 1,
        }
    }
}

/// Each run of a script starts from the defaults.
pub type SharedSettings = Rc<Cell<Settings>>;

enum Values {
    Switch(&'static [&'static str]),
    Numbers(RangeInclusive<usize>),
}

type Setting = (fn(&mut Settings) -> &mut usize, Values);

const SWITCH: Values = Values::Switch(&["off", "on"]);
const COUNT: Values = Values::Numbers(0..=i32::MAX as usize);
const DEPTH: Values = Values::Numbers(1..=i32::MAX as usize);

/// Each function sets those of its settings that it is given a value for, and returns them all.
const SETTERS: [(&str, &[Setting]); 7] = [
    (
        "encode_sparse_array",
        &[
            (|it| &mut it.converts_sparse, SWITCH),
            (|it| &mut it.sparse_ratio, COUNT),
            (|it| &mut it.sparse_safe, COUNT),
        ],
    ),
    ("encode_max_depth", &[(|it| &mut it.encode_depth, DEPTH)]),
    ("decode_max_depth", &[(|it| &mut it.decode_depth, DEPTH)]),
    ("encode_number_precision", &[(|it| &mut it.precision, Values::Numbers(1..=14))]),
    ("encode_keep_buffer", &[(|it| &mut it.keeps_buffer, SWITCH)]),
    ("encode_invalid_numbers", &[(|it| &mut it.encodes_invalid, Values::Switch(&["off", "on", "null"]))]),
    ("decode_invalid_numbers", &[(|it| &mut it.decodes_invalid, SWITCH)]),
];

/// Sets `value` unless `given` is nil, and returns it as a script sees it.
fn configure(lua: &Lua, value: &mut usize, values: &Values, given: LuaValue) -> LuaResult<LuaValue> {
    *value = match (values, given) {
        (_, LuaNil) => *value,
        (Values::Switch(_), LuaValue::Boolean(is_on)) => is_on.into(),
        (Values::Switch(names), given) => {
            let position = names.iter().position(|name| given.as_string().is_some_and(|given| *given == *name));
            position.ok_or_else(|| LuaError::runtime(format!("invalid option; use {}", names.join(", "))))?
        }
        (Values::Numbers(range), given) => {
            let number = lua.coerce_number(given)?.filter(|&it| it >= 0.0).map(|it| it as usize);
            let expected = || format!("expected integer between {} and {}", range.start(), range.end());
            number.filter(|number| range.contains(number)).ok_or_else(|| LuaError::runtime(expected()))?
        }
    };
    match values {
        Values::Switch(names) if *value == AS_NULL => names[AS_NULL].into_lua(lua),
        Values::Switch(_) => (*value != OFF).into_lua(lua),
        Values::Numbers(_) => value.into_lua(lua),
    }
}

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

/// As C's `%g` with this precision.
fn format_general(number: f64, precision: usize) -> String {
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    let scientific = format!("{number:.0$e}", precision - 1);
    let Some((digits, exponent)) = scientific.split_once('e') else { return scientific.to_lowercase() };
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent if (-4..precision as i32).contains(&exponent) => {
            trimmed(&format!("{number:.0$}", (precision as i32 - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", trimmed(digits)),
    }
}

fn cannot<T>(what: &str, cause: &str) -> LuaResult<T> {
    Err(LuaError::runtime(format!("Cannot serialise {what}: {cause}")))
}

struct Encoder<'a> {
    budget: &'a Budget,
    settings: Settings,
    out: Vec<u8>,
}

impl Encoder<'_> {
    /// The highest key, if all keys are positive integers of 32 bits.
    fn array_length(&self, table: &LuaTable) -> LuaResult<Option<usize>> {
        let (mut highest, mut count, Settings { sparse_ratio, sparse_safe, .. }) = (0, 0, self.settings);
        for pair in table.pairs::<LuaValue, LuaValue>() {
            let LuaValue::Integer(index @ 1..=0x7fff_ffff) = pair?.0 else { return Ok(None) };
            (highest, count) = (highest.max(index as usize), count + 1);
        }
        match sparse_ratio > 0 && highest > sparse_safe.max(sparse_ratio * count) {
            true if self.settings.converts_sparse == OFF => cannot("table", "excessively sparse array"),
            is_sparse => Ok((count > 0 && !is_sparse).then_some(highest)),
        }
    }

    fn number(&self, number: f64) -> LuaResult<String> {
        match self.settings.encodes_invalid {
            OFF if !number.is_finite() => cannot("number", "must not be NaN or Inf"),
            AS_NULL if !number.is_finite() => Ok("null".into()),
            _ => Ok(format_general(number, self.settings.precision)),
        }
    }

    fn put_object(&mut self, table: &LuaTable, depth: usize) -> LuaResult<()> {
        self.out.push(b'{');
        for (index, pair) in table.pairs::<LuaValue, LuaValue>().enumerate() {
            let (key, value) = pair?;
            self.out.extend((index > 0).then_some(b','));
            match key {
                LuaValue::String(text) => put_string(&text.as_bytes(), &mut self.out),
                LuaValue::Integer(number) => put_string(self.number(number as f64)?.as_bytes(), &mut self.out),
                LuaValue::Number(number) => put_string(self.number(number)?.as_bytes(), &mut self.out),
                other => return cannot(other.type_name(), "table key must be a number or string"),
            }
            self.out.push(b':');
            self.put(value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn put(&mut self, value: LuaValue, depth: usize) -> LuaResult<()> {
        self.budget.check().and(check_length(self.out.len()))?;
        match value {
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            LuaValue::Boolean(truth) => self.out.extend(truth.to_string().bytes()),
            LuaValue::Integer(number) => self.out.extend(self.number(number as f64)?.bytes()),
            LuaValue::Number(number) => self.out.extend(self.number(number)?.bytes()),
            LuaValue::String(string) => put_string(&string.as_bytes(), &mut self.out),
            LuaValue::Table(_) if depth >= self.settings.encode_depth.min(DEPTH_MAX) => {
                return Err(LuaError::runtime(format!("Cannot serialise, excessive nesting ({})", depth + 1)));
            }
            LuaValue::Table(table) if let Some(length) = self.array_length(&table)? => {
                for index in 1..=length {
                    self.out.push(if index == 1 { b'[' } else { b',' });
                    self.put(table.raw_get(index)?, depth + 1)?;
                }
                self.out.push(b']');
            }
            LuaValue::Table(table) => self.put_object(&table, depth + 1)?,
            other => return cannot(other.type_name(), "type not supported"),
        }
        Ok(())
    }
}

pub fn library(lua: &Lua, budget: &Rc<Budget>, settings: &SharedSettings) -> LuaResult<LuaTable> {
    let (library, shares) = (lua.create_table()?, || (Rc::clone(budget), Rc::clone(settings)));
    let (budget, settings) = shares();
    let encode = move |lua: &Lua, value| {
        let mut encoder = Encoder { budget: &budget, settings: settings.get(), out: Vec::new() };
        encoder.put(value, 0).and_then(|()| lua.create_string(encoder.out))
    };
    library.set("encode", lua.create_function(encode)?)?;
    let (budget, settings) = shares();
    let decode = move |lua: &Lua, text: LuaString| {
        let Settings { decode_depth, decodes_invalid, .. } = settings.get();
        Parser::new(lua, &budget, &text.as_bytes(), decode_depth.min(DEPTH_MAX), decodes_invalid != OFF).parse()
    };
    library.set("decode", lua.create_function(decode)?)?;
    for (name, setter) in SETTERS {
        let (_, shared) = shares();
        let set = move |lua: &Lua, (first, second, third)| {
            let (mut settings, given) = (shared.get(), setter.iter().zip([first, second, third]));
            let values = given.map(|((field, values), given)| configure(lua, field(&mut settings), values, given));
            values.collect::<LuaResult<LuaMultiValue>>().inspect(|_| shared.set(settings))
        };
        library.set(name, lua.create_function(set)?)?;
    }
    let (budget, _) = shares();
    library.set("new", lua.create_function(move |lua, ()| self::library(lua, &budget, &Rc::default()))?)?;
    library.set("null", LuaValue::NULL).and(library.set("_NAME", "cjson")).and(library.set("_VERSION", "2.1.0"))?;
    Ok(library)
}
