//! The table `redis`, which is also called `server`.

use std::cell::Cell;
use std::rc::Rc;

use mlua::prelude::*;

use super::digest;
use super::errors::reply_error;
use super::sandbox::{in_lua, taking_list};
use super::values::tagged;
use crate::redis::REDIS_VERSION;

/// The release whose commands and errors nmdb follows.
const VALKEY_VERSION: &str = "9.1.0";

/// What a script wants done with a command's words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wish {
    Call,
    ProtectedCall,
    CheckAccess,
}

impl Wish {
    pub const ALL: [(&str, Self); 3] =
        [("call", Self::Call), ("pcall", Self::ProtectedCall), ("acl_check_cmd", Self::CheckAccess)];
}

fn refuse<T>(text: &str) -> LuaResult<T> {
    Err(reply_error(format!("ERR {text}")))
}

/// `ok` or `err`. An error gets `ERR` before it if it has no code of its own.
fn reply(lua: &Lua, tag: &str, (text, extra): (LuaValue, Option<LuaValue>)) -> LuaResult<LuaValue> {
    let (LuaValue::String(text), None) = (text, extra) else {
        return tagged(lua, "err", "ERR wrong number or type of arguments");
    };
    if tag == "ok" {
        return tagged(lua, tag, text);
    }
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text).trim_ascii_end();
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    tagged(lua, tag, lua.create_string([code, text].concat())?)
}

fn sha1hex(lua: &Lua, (list, count): (LuaTable, usize)) -> LuaResult<LuaString> {
    if count != 1 {
        return refuse("wrong number of arguments");
    }
    let text = lua.coerce_string(list.raw_get(1)?)?;
    lua.create_string(text.map_or_else(|| digest(b""), |text| digest(&text.as_bytes())))
}

/// Clients can't write to the daemon's log.
fn log(lua: &Lua, (list, count): (LuaTable, usize)) -> LuaResult<()> {
    match lua.coerce_number(list.raw_get(1)?)? {
        _ if count < 2 => refuse("server.log() requires two arguments or more."),
        None => refuse("First argument must be a number (log level)."),
        Some(0.0..4.0) => Ok(()),
        Some(_) => refuse("Invalid log level."),
    }
}

fn only_number(lua: &Lua, name: &str, arguments: (Option<LuaValue>, Option<LuaValue>)) -> LuaResult<i64> {
    let (Some(value), None) = arguments else { return refuse(&format!("server.{name}() requires one argument.")) };
    Ok(lua.coerce_number(value)?.unwrap_or(0.0) as i64)
}

/// Mirrors and the journal get every write, whatever is asked.
fn set_repl(lua: &Lua, arguments: (Option<LuaValue>, Option<LuaValue>)) -> LuaResult<()> {
    match only_number(lua, "set_repl", arguments)? {
        0..=3 => Ok(()),
        _ => refuse("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."),
    }
}

/// What a library has too, while it loads.
pub fn install_basics(lua: &Lua, redis: &LuaTable) -> LuaResult<()> {
    redis.set("log", taking_list(lua, lua.create_function(log)?)?)?;
    redis.set("SERVER_NAME", "nmdb")?;
    for (name, version) in [("REDIS_VERSION", REDIS_VERSION), ("VALKEY_VERSION", VALKEY_VERSION)] {
        let number = version.split('.').fold(0, |number, part| number << 8 | part.parse::<u32>().unwrap_or(0));
        redis.set(name, version).and(redis.set(format!("{name}_NUM"), number))?;
    }
    let levels = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
    levels.into_iter().zip(0..).try_for_each(|(name, level)| redis.set(name, level))
}

/// `bridge.run` is given a command's words as a list, their number, and an index into [`Wish::ALL`].
pub fn install(lua: &Lua, redis: &LuaTable, bridge: &LuaTable, resp3: Rc<Cell<bool>>) -> LuaResult<()> {
    let call = "local select, bridge, wish = select, ...
        return function(...) return bridge.run({...}, select('#', ...), wish) end";
    for (index, (name, _)) in Wish::ALL.into_iter().enumerate() {
        redis.set(name, in_lua::<LuaFunction>(lua, call, (bridge, index))?)?;
    }
    redis.set("error_reply", lua.create_function(|lua, arguments| reply(lua, "err", arguments))?)?;
    redis.set("status_reply", lua.create_function(|lua, arguments| reply(lua, "ok", arguments))?)?;
    redis.set("sha1hex", taking_list(lua, lua.create_function(sha1hex)?)?)?;
    let setresp = move |lua: &Lua, arguments| match only_number(lua, "setresp", arguments)? {
        version @ (2 | 3) => {
            resp3.set(version == 3);
            Ok(())
        }
        _ => refuse("RESP version must be 2 or 3."),
    };
    redis.set("setresp", lua.create_function(setresp)?)?;
    redis.set("set_repl", lua.create_function(set_repl)?)?;
    // The log always holds effects, and without a debugger the other two do nothing in Valkey either.
    redis.set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    redis.set("breakpoint", lua.create_function(|_, ()| Ok(false))?)?;
    redis.set("debug", lua.create_function(|_, ()| Ok(()))?)?;
    let targets = [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];
    targets.into_iter().try_for_each(|(name, bits)| redis.set(name, bits))?;
    install_basics(lua, redis)
}
