//! Replies as Lua values, and Lua values as replies, by Redis's rules.

use mlua::prelude::*;
use nmdb_transport::Reply;
use nmdb_transport::wire::resp::{Part, format_double};

use super::budget::{Budget, NESTING_MAX};
use crate::sink::Sink;
use nmdb_view::Halt;

/// A table of one field, which is how a script sees a status, an error or a map.
pub fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> LuaResult<LuaValue> {
    lua.create_table_from([(tag, value)]).map(LuaValue::Table)
}

/// A container that still lacks elements.
struct Open {
    table: LuaTable,
    missing: usize,
    /// For a map in RESP3: the key whose value comes next.
    key: Option<LuaValue>,
    /// The field under which a map or a set is given in RESP3.
    tag: Option<&'static str>,
}

/// Builds a Lua value from the parts of a reply.
pub struct Builder<'a> {
    lua: &'a Lua,
    resp3: bool,
    open: Vec<Open>,
    pub value: LuaResult<LuaValue>,
}

impl<'a> Builder<'a> {
    pub fn new(lua: &'a Lua, resp3: bool) -> Self {
        Self { lua, resp3, open: Vec::new(), value: Ok(LuaNil) }
    }

    fn begin(&mut self, missing: usize, tag: Option<&'static str>) -> LuaResult<()> {
        self.open.push(Open { table: self.lua.create_table()?, missing, key: None, tag });
        self.close()
    }

    fn close(&mut self) -> LuaResult<()> {
        match self.open.pop_if(|open| open.missing == 0) {
            Some(Open { table, tag: Some(tag), .. }) => self.add(tagged(self.lua, tag, table)?),
            Some(Open { table, .. }) => self.add(LuaValue::Table(table)),
            None => Ok(()),
        }
    }

    fn add(&mut self, value: LuaValue) -> LuaResult<()> {
        let Some(open) = self.open.last_mut() else {
            self.value = Ok(value);
            return Ok(());
        };
        match open.key.take() {
            Some(key) => open.table.raw_set(key, value)?,
            None if open.tag == Some("set") => open.table.raw_set(value, true)?,
            None if open.tag.is_some() => open.key = Some(value),
            None => open.table.raw_push(value)?,
        }
        open.missing -= 1;
        self.close()
    }

    fn build(&mut self, reply: Reply<'_>) -> LuaResult<()> {
        let lua = self.lua;
        let string = |bytes: &[u8]| lua.create_string(bytes).map(LuaValue::String);
        match reply {
            Reply::Done => self.add(tagged(lua, "ok", "OK")?),
            Reply::Integer(number) => self.add(LuaValue::Number(number as f64)),
            Reply::Bytes(bytes) | Reply::Redis(Part::Text(bytes)) => self.add(string(bytes)?),
            Reply::Keys { cursor, keys } => {
                self.begin(2, None)?;
                self.add(cursor.to_string().into_lua(lua)?)?;
                self.begin(keys.len(), None)?;
                keys.iter().try_for_each(|key| self.add(string(key)?))
            }
            Reply::Redis(Part::Status(text)) => self.add(tagged(lua, "ok", string(text)?)?),
            Reply::Redis(Part::Array(count)) => self.begin(count, None),
            Reply::Redis(Part::Set(count)) => self.begin(count, self.resp3.then_some("set")),
            Reply::Redis(Part::Keyed(count)) if !self.resp3 => self.begin(count, None),
            Reply::Redis(Part::Map(count) | Part::Keyed(count)) => self.begin(2 * count, self.resp3.then_some("map")),
            Reply::Redis(Part::Double(number)) if self.resp3 => self.add(tagged(lua, "double", number)?),
            Reply::Redis(Part::Double(number)) => self.add(string(format_double(number).as_bytes())?),
            Reply::Redis(Part::Decimal(text)) if self.resp3 => {
                self.add(tagged(lua, "double", lua.coerce_number(string(text)?)?)?)
            }
            Reply::Redis(Part::Decimal(text)) => self.add(string(text)?),
            Reply::Redis(Part::Key) if !self.resp3 => self.begin(2, None),
            Reply::Redis(Part::Pairs(count)) => self.begin(if self.resp3 { count } else { 2 * count }, None),
            Reply::Redis(Part::Pair) if self.resp3 => self.begin(2, None),
            Reply::Redis(Part::Pair | Part::Key) => Ok(()),
            _ => self.add(if self.resp3 { LuaNil } else { LuaValue::Boolean(false) }),
        }
    }
}

impl Sink for Builder<'_> {
    fn send(&mut self, reply: Reply<'_>) {
        if self.value.is_ok()
            && let Err(error) = self.build(reply)
        {
            self.value = Err(error);
        }
    }

    fn check(&self) -> Result<(), Halt> {
        Ok(())
    }
}

/// Sends what a script returned. Any failure halts the request, as part of the reply may be out.
pub fn send(value: LuaValue, resp3: bool, depth: usize, budget: &Budget, out: &mut dyn Sink) -> LuaResult<()> {
    out.check().map_err(|halt| budget.stop(halt))?;
    budget.check()?;
    match value {
        LuaValue::String(text) => out.send(Reply::Bytes(&text.as_bytes())),
        LuaValue::Integer(number) => out.send(Reply::Integer(number)),
        LuaValue::Number(number) => out.send(Reply::Integer(number as i64)),
        LuaValue::Boolean(truth) if resp3 => out.send(Reply::Redis(Part::Boolean(truth))),
        LuaValue::Boolean(true) => out.send(Reply::Integer(1)),
        LuaValue::Table(_) if depth >= NESTING_MAX => {
            out.send(Reply::Redis(Part::Error(b"ERR reached lua stack limit")))
        }
        LuaValue::Table(table) => return send_table(&table, resp3, depth + 1, budget, out),
        _ => out.send(Reply::NotFound),
    }
    Ok(())
}

fn send_table(table: &LuaTable, resp3: bool, depth: usize, budget: &Budget, out: &mut dyn Sink) -> LuaResult<()> {
    let mut part = |part: Part<'_>| out.send(Reply::Redis(part));
    let pairs = |table: &LuaTable| table.pairs::<LuaValue, LuaValue>().count();
    if let LuaValue::String(text) = table.raw_get("err")? {
        part(Part::Error(&text.as_bytes()));
    } else if let LuaValue::String(text) = table.raw_get("ok")? {
        part(Part::Status(&text.as_bytes()));
    } else if let value @ (LuaValue::Integer(_) | LuaValue::Number(_)) = table.raw_get("double")? {
        part(Part::Double(value.as_integer().map(|integer| integer as f64).or(value.as_number()).unwrap_or_default()));
    } else if let LuaValue::String(digits) = table.raw_get("big_number")? {
        part(Part::BigNumber(&digits.as_bytes()));
    } else if let LuaValue::Table(verbatim) = table.raw_get("verbatim_string")?
        && let LuaValue::String(format) = verbatim.raw_get("format")?
        && let LuaValue::String(text) = verbatim.raw_get("string")?
    {
        let format = std::array::from_fn(|at| format.as_bytes().get(at).copied().unwrap_or(b' '));
        part(Part::Verbatim(&format, &text.as_bytes()));
    } else if let LuaValue::Table(map) = table.raw_get("map")? {
        part(Part::Map(pairs(&map)));
        map.for_each(|key, value| [key, value].into_iter().try_for_each(|half| send(half, resp3, depth, budget, out)))?;
    } else if let LuaValue::Table(set) = table.raw_get("set")? {
        part(Part::Set(pairs(&set)));
        set.for_each(|member, _: LuaValue| send(member, resp3, depth, budget, out))?;
    } else {
        part(Part::Array(table.sequence_values::<LuaValue>().count()));
        table.sequence_values().try_for_each(|value| send(value?, resp3, depth, budget, out))?;
    }
    Ok(())
}
