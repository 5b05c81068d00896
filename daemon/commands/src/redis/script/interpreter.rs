//! Runs compiled scripts and functions in a sandbox, and their commands for them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use mlua::prelude::*;
use nmdb_transport::wire::resp::{OwnedArguments, format_double};

use super::api::{self, Wish};
use super::budget::{Budget, MEMORY_BYTES_MAX, check_length};
use super::errors::{LIBRARY_SOURCE, SCRIPT_SOURCE, message, read_uncaught, reply_error};
use super::library::{Functions, Registrar};
use super::sandbox::{self, Sandbox};
use super::values::{self, Builder, tagged};
use crate::redis::context::{Context, Failure, Out, Outcome, Words, complaint, error};
use crate::redis::table::{self, Command, flag};

pub struct Interpreter {
    sandbox: Sandbox,
    budget: Rc<Budget>,
    /// Its `run` takes a command's words, for as long as a script runs.
    bridge: LuaTable,
    /// The running script has called `redis.setresp(3)`.
    resp3: Rc<Cell<bool>>,
    registrar: Registrar,
}

pub struct Invocation<'a> {
    pub function: &'a LuaRegistryKey,
    /// It takes the keys and arguments as parameters, and not as globals.
    pub is_of_library: bool,
    pub keys: Words<'a>,
    pub arguments: Words<'a>,
    pub may_write: bool,
}

/// A number prints with all its digits, which Lua's own 14 would not do.
fn words_of(list: &LuaTable, count: usize) -> Outcome<OwnedArguments> {
    let (mut words, failed) = (OwnedArguments::default(), |error| complaint(message(&error)));
    if count == 0 {
        return Err(error("ERR Please specify at least one argument for this call"));
    }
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

/// As `table::resolve`, with the errors that scripts get.
fn resolve(words: Words) -> Outcome<&'static Command> {
    table::resolve(words).map_err(|failure| match table::find(words[0]) {
        None => error("ERR Unknown command called from script"),
        Some(parent)
            if !parent.subcommands.is_empty() && words.get(1).is_some_and(|it| parent.subcommand(it).is_none()) =>
        {
            failure
        }
        Some(_) => error("ERR Wrong number of args calling command from script"),
    })
}

impl Interpreter {
    pub fn new() -> LuaResult<Self> {
        let (budget, resp3) = (Rc::new(Budget::new()), Rc::default());
        let sandbox = Sandbox::new(&budget)?;
        let bridge = sandbox.lua.create_table()?;
        api::install(&sandbox.lua, &sandbox.redis, &bridge, Rc::clone(&resp3))?;
        api::install_basics(&sandbox.lua, &sandbox.loading_redis)?;
        let registrar = Registrar::install(&sandbox.lua, &sandbox.loading_redis)?;
        Ok(Self { sandbox, budget, bridge, resp3, registrar })
    }

    fn used_bytes(&self) -> usize {
        self.sandbox.lua.used_memory()
    }

    /// The function is kept in Lua's registry, since Rust can hold only some thousands of them itself.
    pub fn compile(&self, source: &[u8], name: &str) -> Result<LuaRegistryKey, String> {
        let Sandbox { lua, environment, .. } = &self.sandbox;
        lua.expire_registry_values();
        let compiled = sandbox::compile(lua, source, &format!("@{name}"), environment);
        let compiled = compiled.and_then(|function| lua.create_registry_value(function));
        self.tidy();
        compiled.map_err(|error| message(&error))
    }

    /// Lua 5.1 doesn't collect when memory runs out, so one script's garbage could fail the next.
    fn tidy(&self) {
        if self.used_bytes() > MEMORY_BYTES_MAX / 4 {
            // With no finalizers, collecting can fail only to shrink a buffer.
            _ = self.sandbox.lua.gc_collect();
        }
    }

    /// Starts the time that all later calls of [`register`](Self::register) have together.
    pub fn begin_loading(&self) {
        self.budget.start(0);
    }

    /// Runs a library's own code, and returns the functions that it has registered.
    pub fn register(&self, code: &LuaRegistryKey) -> Outcome<Functions> {
        let Sandbox { lua, globals, loading_globals, protected, .. } = &self.sandbox;
        lua.expire_registry_values();
        let (ran, functions) = self.registrar.collect(|| {
            self.budget.check().and_then(|()| self.sandbox.show(loading_globals))?;
            protected.call::<(bool, LuaValue)>(lua.registry_value::<LuaFunction>(code)?)
        });
        let shown = self.sandbox.show(globals);
        self.tidy();
        let text = match shown.and(ran) {
            _ if self.budget.finish().is_some() => "ERR FUNCTION LOAD timeout".into(),
            Ok((true, _)) => return Ok(functions),
            Ok((false, result)) => read_uncaught(result).0,
            Err(error) => message(&error),
        };
        Err(complaint(format_args!("Error registering functions: {text}")))
    }

    pub fn text(&self, key: &LuaRegistryKey) -> Option<Vec<u8>> {
        self.sandbox.lua.registry_value::<LuaString>(key).ok().map(|text| text.as_bytes().to_vec())
    }

    /// Runs one command for a script.
    fn command(&self, cx: &mut Context, words: Words, may_write: bool) -> Outcome<LuaResult<LuaValue>> {
        let command = resolve(words)?;
        if command.has(flag::NO_SCRIPT) {
            return Err(error("ERR This Valkey command is not allowed from script"));
        }
        if command.has(flag::WRITE | flag::MAY_WRITE) && !may_write {
            return Err(error("ERR Write commands are not allowed from read-only scripts."));
        }
        let mut builder = Builder::new(&self.sandbox.lua, self.resp3.get());
        let (view, client, connection) = (&mut *cx.view, &mut *cx.client, &mut *cx.connection);
        command.run(
            &mut Context { view, client, connection, out: Out(&mut builder), is_nested: true, is_scripted: true },
            words,
        )?;
        Ok(builder.value)
    }

    fn grant(&self, cx: &mut Context, wish: Wish, words: Words, may_write: bool) -> Outcome<LuaResult<LuaValue>> {
        if wish != Wish::CheckAccess {
            return self.command(cx, words, may_write);
        }
        table::find(words[0]).ok_or(error("ERR Invalid command passed to server.acl_check_cmd()"))?;
        Ok(Ok(LuaValue::Boolean(crate::redis::acl::allows(cx, resolve(words)?, words))))
    }

    /// Returns whether the script ran to its end, and what it returned or what became of its error.
    fn call(&self, cx: &mut Context, invocation: &Invocation) -> LuaResult<(bool, LuaValue)> {
        let Sandbox { lua, globals, protected, .. } = &self.sandbox;
        let list = |words: Words| {
            let list = lua.create_table_with_capacity(words.len(), 0)?;
            words.iter().try_for_each(|word| list.raw_push(lua.create_string(word)?)).map(|()| list)
        };
        let mut lists = [Some(list(invocation.keys)?), Some(list(invocation.arguments)?)];
        if !invocation.is_of_library {
            ["KEYS", "ARGV"].into_iter().zip(&mut lists).try_for_each(|(name, it)| globals.raw_set(name, it.take()))?;
        }
        let (cx, [keys, arguments]) = (&RefCell::new(cx), lists);
        lua.scope(|scope| {
            let run = scope.create_function(move |lua, (list, count, wish): (LuaTable, usize, usize)| {
                self.budget.check()?;
                let (_, wish) = Wish::ALL[wish];
                let run = |words: OwnedArguments| {
                    self.grant(&mut cx.borrow_mut(), wish, &words.iter().collect::<Vec<_>>(), invocation.may_write)
                };
                match words_of(&list, count).and_then(run) {
                    Ok(value) => value,
                    Err(Failure::Halt(halt)) => Err(self.budget.stop(halt)),
                    Err(Failure::Error(text)) if wish == Wish::ProtectedCall => tagged(lua, "err", &*text),
                    Err(Failure::Error(text)) => Err(reply_error(text)),
                }
            })?;
            self.bridge.raw_set("run", run)?;
            protected.call((lua.registry_value::<LuaFunction>(invocation.function)?, keys, arguments))
        })
    }

    pub fn run(&self, cx: &mut Context, invocation: &Invocation) -> Outcome {
        crate::redis::clients::obey_pause(cx, invocation.may_write)?;
        self.budget.start(cx.connection.random.u64(..));
        self.resp3.set(false);
        self.sandbox.json_settings.take();
        let selected = cx.view.database();
        let outcome = match self.call(cx, invocation) {
            Ok((true, value)) => {
                cx.connection.errors.extend(value.as_table().and_then(|table| table.raw_get::<String>("err").ok()));
                if let Err(error) = values::send(value, self.resp3.get(), 0, &self.budget, cx.out.0) {
                    self.budget.refuse(message(&error));
                }
                Ok(())
            }
            Ok((false, result)) => Err(read_uncaught(result)),
            Err(error) => Err((format!("ERR {}", message(&error)), None)),
        };
        cx.view.select(selected);
        ["KEYS", "ARGV"].into_iter().for_each(|name| _ = self.sandbox.globals.raw_set(name, LuaNil));
        self.tidy();
        if let Some(halt) = self.budget.finish() {
            return Err(halt.into());
        }
        outcome.map_err(|(text, place)| {
            let source = if invocation.is_of_library { LIBRARY_SOURCE } else { SCRIPT_SOURCE };
            Failure::Error(format!("{text} script: on @{}.", place.as_deref().unwrap_or(source)).into())
        })
    }
}
