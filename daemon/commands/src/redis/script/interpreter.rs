//! Runs compiled scripts in a sandbox, and gives them `redis.call`.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use mlua::prelude::*;
use nmdb_transport::wire::resp::{OwnedArguments, format_double};

use super::budget::{Budget, MEMORY_BYTES_MAX, check_length};
use super::sandbox::{Sandbox, in_lua, message, root_cause};
use super::values::{self, Builder, tagged};
use super::{Digest, digest};
use crate::redis::context::{Context, Failure, Out, Outcome, Words, complaint, error};
use crate::redis::table::{self, flag};

/// An error reply that `redis.call` throws. It starts with its code.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct CommandError(String);

pub struct Interpreter {
    sandbox: Sandbox,
    budget: Rc<Budget>,
    /// Its `run` takes a command's words as a list, for as long as a script runs.
    bridge: LuaTable,
    /// The running script has called `redis.setresp(3)`.
    resp3: Rc<Cell<bool>>,
}

pub struct Invocation<'a> {
    pub function: &'a LuaRegistryKey,
    pub digest: &'a Digest,
    pub keys: Words<'a>,
    pub arguments: Words<'a>,
    pub may_write: bool,
}

/// Puts `ERR` before a message that has no code of its own.
fn error_reply(lua: &Lua, text: LuaString) -> LuaResult<LuaValue> {
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text).trim_ascii_end();
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    tagged(lua, "err", lua.create_string([code, text].concat())?)
}

fn install_helpers(lua: &Lua, redis: &LuaTable, resp3: Rc<Cell<bool>>) -> LuaResult<()> {
    redis.set("error_reply", lua.create_function(error_reply)?)?;
    redis.set("status_reply", lua.create_function(|lua, text: LuaString| tagged(lua, "ok", text))?)?;
    redis.set("sha1hex", lua.create_function(|lua, text: LuaString| lua.create_string(digest(&text.as_bytes())))?)?;
    let setresp = move |_: &Lua, version: u8| {
        resp3.set(version == 3);
        if matches!(version, 2 | 3) { Ok(()) } else { Err(LuaError::runtime("RESP version must be 2 or 3.")) }
    };
    redis.set("setresp", lua.create_function(setresp)?)?;
    // Clients can't write to the daemon's log, and the log of writes always holds effects.
    redis.set("log", lua.create_function(|_, ()| Ok(()))?)?;
    redis.set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    redis.set("REDIS_VERSION", crate::redis::REDIS_VERSION)?;
    let levels = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
    levels.into_iter().zip(0..).try_for_each(|(name, level)| redis.set(name, level))
}

fn install_calls(lua: &Lua, redis: &LuaTable, bridge: &LuaTable) -> LuaResult<()> {
    let call = "local select, bridge, throws = select, ...
        return function(...) return bridge.run({...}, select('#', ...), throws) end";
    redis.set("call", in_lua(lua, call, (bridge, true))?)?;
    redis.set("pcall", in_lua(lua, call, (bridge, false))?)
}

/// A number prints with all its digits, which Lua's own 14 would not do.
fn words_of(list: &LuaTable, count: usize) -> Outcome<OwnedArguments> {
    let (mut words, failed) = (OwnedArguments::default(), |error| complaint(message(&error)));
    for index in 1..=count {
        match list.raw_get(index).map_err(failed)? {
            LuaValue::String(text) => words.push(&text.as_bytes()),
            LuaValue::Integer(number) => words.push(format_double(number as f64).as_bytes()),
            // Adding turns a negative zero into 0.
            LuaValue::Number(number) => words.push(format_double(number + 0.0).as_bytes()),
            _ => return Err(error("ERR Command arguments must be strings or integers")),
        }
        check_length(words.size_bytes() / 2).map_err(failed)?;
    }
    Ok(words)
}

impl Interpreter {
    pub fn new() -> LuaResult<Self> {
        let (budget, resp3) = (Rc::new(Budget::new()), Rc::default());
        let sandbox = Sandbox::new(&budget)?;
        install_helpers(&sandbox.lua, &sandbox.redis, Rc::clone(&resp3))?;
        let bridge = sandbox.lua.create_table()?;
        install_calls(&sandbox.lua, &sandbox.redis, &bridge)?;
        Ok(Self { sandbox, budget, bridge, resp3 })
    }

    /// The function is kept in Lua's registry, since Rust can hold only some thousands of them itself.
    pub fn compile(&self, source: &[u8]) -> Outcome<LuaRegistryKey> {
        self.sandbox.lua.expire_registry_values();
        let chunk = self.sandbox.lua.load(source).set_name("@user_script").set_mode(mlua::chunk::ChunkMode::Text);
        let compiled = chunk.set_environment(self.sandbox.environment.clone()).into_function();
        let compiled = compiled.and_then(|function| self.sandbox.lua.create_registry_value(function));
        self.tidy();
        compiled.map_err(|error| complaint(format_args!("Error compiling script (new function): {}", message(&error))))
    }

    /// Lua 5.1 doesn't collect when memory runs out, so one script's garbage could fail the next.
    fn tidy(&self) {
        if self.sandbox.lua.used_memory() > MEMORY_BYTES_MAX / 4 {
            // With no finalizers, collecting can fail only to shrink a buffer.
            _ = self.sandbox.lua.gc_collect();
        }
    }

    /// Runs one command for a script.
    fn command(&self, cx: &mut Context, words: &OwnedArguments, may_write: bool) -> Outcome<LuaResult<LuaValue>> {
        let (lua, words) = (&self.sandbox.lua, words.iter().collect::<Vec<_>>());
        if words.is_empty() {
            return Err(error("ERR Please specify at least one argument for this call"));
        }
        let command = table::resolve(&words)?;
        if command.has(flag::NO_SCRIPT) {
            return Err(error("ERR This command is not allowed from script"));
        }
        if command.has(flag::WRITE) && !may_write {
            return Err(error("ERR Write commands are not allowed from read-only scripts."));
        }
        let mut builder = Builder::new(lua, self.resp3.get());
        let (view, client, connection) = (&mut *cx.view, &mut *cx.client, &mut *cx.connection);
        command.run(
            &mut Context { view, client, connection, out: Out(&mut builder), is_nested: true, is_scripted: true },
            &words,
        )?;
        Ok(builder.value)
    }

    /// Returns whether the script ran to its end, and what it returned or threw.
    fn call(&self, cx: &mut Context, invocation: &Invocation) -> LuaResult<(bool, LuaValue)> {
        let Sandbox { lua, globals, pcall, .. } = &self.sandbox;
        for (name, words) in [("KEYS", invocation.keys), ("ARGV", invocation.arguments)] {
            let list = lua.create_table()?;
            words.iter().try_for_each(|word| list.raw_push(lua.create_string(word)?))?;
            globals.raw_set(name, list)?;
        }
        let cx = &RefCell::new(cx);
        lua.scope(|scope| {
            let run = scope.create_function(move |lua, (list, count, throws): (LuaTable, usize, bool)| {
                self.budget.check()?;
                let run = |words| self.command(&mut cx.borrow_mut(), &words, invocation.may_write);
                match words_of(&list, count).and_then(run) {
                    Ok(value) => value,
                    Err(Failure::Halt(halt)) => Err(self.budget.stop(halt)),
                    Err(Failure::Error(text)) if throws => Err(LuaError::external(CommandError(text.into()))),
                    Err(Failure::Error(text)) => tagged(lua, "err", &*text),
                }
            })?;
            self.bridge.raw_set("run", run)?;
            pcall.call(lua.registry_value::<LuaFunction>(invocation.function)?)
        })
    }

    pub fn run(&self, cx: &mut Context, invocation: &Invocation) -> Outcome {
        self.budget.start(cx.connection.random.u64(..));
        self.resp3.set(false);
        let selected = cx.view.database();
        let outcome = match self.call(cx, invocation) {
            Ok((true, value)) => {
                if let Err(error) = values::send(value, self.resp3.get(), 0, &self.budget, cx.out.0) {
                    self.budget.refuse(message(&error));
                }
                Ok(())
            }
            Ok((false, thrown)) => Err(thrown_text(&thrown)),
            Err(error) => Err(format!("ERR {}", message(&error))),
        };
        cx.view.select(selected);
        ["KEYS", "ARGV"].into_iter().for_each(|name| _ = self.sandbox.globals.raw_set(name, false));
        self.tidy();
        match self.budget.finish() {
            Some(halt) => Err(halt.into()),
            None => outcome
                .map_err(|text| Failure::Error(format!("{text} script: {}", invocation.digest.escape_ascii()).into())),
        }
    }
}

fn thrown_text(thrown: &LuaValue) -> String {
    match thrown {
        LuaValue::Error(error) if root_cause(error).downcast_ref::<CommandError>().is_some() => message(error),
        LuaValue::Error(error) => format!("ERR {}", message(error)),
        LuaValue::Table(table) if let Ok(text) = table.raw_get::<LuaString>("err") => text.to_string_lossy(),
        LuaValue::String(text) => format!("ERR {}", text.to_string_lossy()),
        other => format!("ERR the script threw a value of type {}", other.type_name()),
    }
}
