//! What becomes of an error in a script: the value that `pcall` returns, or the text that the client gets.

use mlua::prelude::*;

use super::values::tagged;

/// The names under which source is compiled.
pub const SCRIPT_SOURCE: &str = "user_script";
pub const LIBRARY_SOURCE: &str = "user_function";
pub const OWN_SOURCE: &str = "sandbox";
/// How far up the stack the client's own code is looked for.
const LEVELS_MAX: usize = 16;

/// What the functions of `redis` throw. It starts with its code.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct ReplyError(String);

pub fn reply_error(text: impl Into<String>) -> LuaError {
    LuaError::external(ReplyError(text.into()))
}

/// The error inside those that `mlua` wraps around it on its way through Rust.
fn root_cause(error: &LuaError) -> &LuaError {
    match error {
        LuaError::CallbackError { cause, .. } => root_cause(cause),
        _ => error,
    }
}

fn is_reply(error: &LuaError) -> bool {
    root_cause(error).downcast_ref::<ReplyError>().is_some()
}

pub fn message(error: &LuaError) -> String {
    match root_cause(error) {
        LuaError::RuntimeError(text) | LuaError::MemoryError(text) | LuaError::SyntaxError { message: text, .. } => {
            text.split("\nstack traceback").next().unwrap_or_default().into()
        }
        other => other.to_string(),
    }
}

/// What a script gets of an error that it has caught. An error reply is a table, which only `pcall` turns into text.
pub fn caught(lua: &Lua, (thrown, keeps_tables): (LuaValue, bool)) -> LuaResult<LuaValue> {
    match thrown {
        LuaValue::Error(error) if keeps_tables && is_reply(&error) => tagged(lua, "err", message(&error)),
        LuaValue::Error(error) => message(&error).into_lua(lua),
        LuaValue::Table(table) if !keeps_tables && let Ok(text @ LuaValue::String(_)) = table.raw_get("err") => {
            Ok(text)
        }
        other => Ok(other),
    }
}

/// The innermost line of the client's code. A call in a `return` statement has taken its caller off the stack.
fn place(lua: &Lua) -> Option<String> {
    (1..=LEVELS_MAX).find_map(|level| {
        lua.inspect_stack(level, |frame| {
            let name = frame.source().short_src.filter(|name| [SCRIPT_SOURCE, LIBRARY_SOURCE].contains(&&**name))?;
            Some(format!("{name}:{}", frame.current_line()?))
        })?
    })
}

/// The handler of errors that end a script. Returns the reply's text, and the place if that is known.
pub fn uncaught(lua: &Lua, thrown: LuaValue) -> LuaResult<LuaTable> {
    let place = place(lua);
    let placed = |text: &str| match &place {
        Some(place) if !text.starts_with(SCRIPT_SOURCE) && !text.starts_with(LIBRARY_SOURCE) => {
            format!("ERR {place}: {text}")
        }
        _ => format!("ERR {text}"),
    };
    let text = match thrown {
        LuaValue::Error(error) if is_reply(&error) => message(&error),
        LuaValue::Error(error) => placed(&message(&error)),
        LuaValue::Table(table) => {
            table.raw_get("err").map_or("ERR unknown error".into(), |text: LuaString| text.to_string_lossy())
        }
        LuaValue::String(text) => {
            let text = text.to_string_lossy();
            let own = text.strip_prefix(OWN_SOURCE).and_then(|rest| rest.strip_prefix(':')?.split_once(": "));
            own.map_or_else(|| format!("ERR {text}"), |(_, text)| placed(text))
        }
        other => format!("ERR {}", other.to_string()?),
    };
    lua.create_sequence_from([text].into_iter().chain(place))
}

/// The text and the place in what [`uncaught`] has returned. Lua calls no handler when it is out of memory.
pub fn read_uncaught(result: LuaValue) -> (String, Option<String>) {
    match result {
        LuaValue::Table(table) => (table.raw_get(1).unwrap_or_default(), table.raw_get(2).ok()),
        LuaValue::Error(error) => (format!("ERR {}", message(&error)), None),
        other => (format!("ERR {}", other.to_string().unwrap_or_default()), None),
    }
}
