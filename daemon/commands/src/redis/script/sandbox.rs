//! What a script can see: a read-only set of globals, with no files, no compiled code, no finalizers, and no function
//! that could outlast the time limit or catch a halt.

use std::rc::Rc;

use mlua::prelude::*;
use mlua::{HookTriggers, StdLib, VmState};
use nix::time::ClockId;

use super::budget::{Budget, MEMORY_BYTES_MAX, SOURCE_BYTES_MAX};
use super::errors::{self, message};
use super::{bit, json, msgpack, strings, structs};

const INSTRUCTIONS_PER_CHECK: u32 = 100;

pub struct Sandbox {
    pub lua: Lua,
    /// The environment of every script: a read-only view of `globals`.
    pub environment: LuaTable,
    pub globals: LuaTable,
    /// What `redis` and `server` show.
    pub redis: LuaTable,
    /// The only globals while a library loads, and what its `redis` and `server` show.
    pub loading_globals: LuaTable,
    pub loading_redis: LuaTable,
    /// Calls a function, with two arguments or none. Returns `true` and its result, or `false` and the error's text.
    pub protected: LuaFunction,
    pub json_settings: json::SharedSettings,
}

pub fn with_budget<A: FromLuaMulti + 'static, R: IntoLuaMulti + 'static>(
    lua: &Lua,
    budget: &Rc<Budget>,
    function: fn(&Lua, &Budget, A) -> LuaResult<R>,
) -> LuaResult<LuaFunction> {
    let budget = Rc::clone(budget);
    lua.create_function(move |lua, arguments| function(lua, &budget, arguments))
}

/// What `source` returns. Whatever passes on many values is written in Lua, because those that Rust holds share one
/// stack of 8000 places.
pub fn in_lua<R: FromLuaMulti>(lua: &Lua, source: &str, arguments: impl IntoLuaMulti) -> LuaResult<R> {
    lua.load(source).set_name(format!("={}", errors::OWN_SOURCE)).call(arguments)
}

/// `function`, which gets its arguments as a list and their number.
pub fn taking_list(lua: &Lua, function: LuaFunction) -> LuaResult<LuaFunction> {
    in_lua(lua, "local select, f = select, ... return function(...) return f({...}, select('#', ...)) end", function)
}

/// `function`, which gives its results as a list, and the first and the last index in that.
pub fn giving_list(lua: &Lua, function: LuaFunction) -> LuaResult<LuaFunction> {
    in_lua(lua, "local unpack, f = unpack, ... return function(a, b, c) return unpack(f(a, b, c)) end", function)
}

/// Takes only text, since Lua does not check compiled code.
pub fn compile(lua: &Lua, source: &[u8], name: &str, environment: &LuaTable) -> LuaResult<LuaFunction> {
    if source.len() > SOURCE_BYTES_MAX {
        return Err(LuaError::runtime(format!("the source must be smaller than {SOURCE_BYTES_MAX} bytes")));
    }
    let chunk = lua.load(source).set_name(name).set_mode(mlua::chunk::ChunkMode::Text);
    chunk.set_environment(environment.clone()).into_function()
}

/// The parts of `globals.lua` that are written in Rust.
fn helpers(lua: &Lua, budget: &Rc<Budget>) -> LuaResult<LuaTable> {
    let load = |lua: &Lua, (source, name, environment): (LuaString, LuaString, LuaTable)| {
        let compiled = compile(lua, &source.as_bytes(), &name.to_string_lossy(), &environment);
        compiled.map_or_else(|error| (LuaNil, message(&error)).into_lua_multi(lua), |it| it.into_lua_multi(lua))
    };
    let clock = |_: &Lua, ()| {
        let time = ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map_err(LuaError::runtime)?;
        Ok(std::time::Duration::from(time).as_secs_f64())
    };
    lua.create_table_from([
        ("check", with_budget(lua, budget, |_, budget, ()| budget.check())?),
        ("caught", lua.create_function(errors::caught)?),
        ("uncaught", lua.create_function(errors::uncaught)?),
        ("load", lua.create_function(load)?),
        ("clock", lua.create_function(clock)?),
    ])
}

/// Draws from the run's own generator, so that a script that is run again draws the same.
fn random(_: &Lua, budget: &Budget, bounds: (Option<i32>, Option<i32>)) -> LuaResult<f64> {
    let mut random = budget.random.borrow_mut();
    match bounds {
        (None, _) => Ok(random.f64()),
        (Some(high @ 1..), None) => Ok(random.i32(1..=high).into()),
        (Some(low), Some(high)) if low <= high => Ok(random.i32(low..=high).into()),
        _ => Err(LuaError::runtime("bad argument to 'random' (interval is empty)")),
    }
}

fn randomseed(_: &Lua, budget: &Budget, seed: f64) -> LuaResult<()> {
    budget.random.borrow_mut().seed(seed.to_bits());
    Ok(())
}

impl Sandbox {
    pub fn new(budget: &Rc<Budget>) -> LuaResult<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let (string, math): (_, LuaTable) = (lua.globals().get("string")?, lua.globals().get("math")?);
        strings::install(&lua, budget, &string)?;
        math.set("random", with_budget(&lua, budget, random)?)?;
        math.set("randomseed", with_budget(&lua, budget, randomseed)?)?;
        let json_settings = json::SharedSettings::default();
        let libraries = lua.create_table_from([
            ("bit", bit::library(&lua)?),
            ("cjson", json::library(&lua, budget, &json_settings)?),
            ("cmsgpack", msgpack::library(&lua, budget)?),
            ("struct", structs::library(&lua, budget)?),
        ])?;
        let (environment, globals, redis, loading_globals, loading_redis, protected) =
            in_lua(&lua, include_str!("globals.lua"), (libraries, helpers(&lua, budget)?))?;

        let budget = Rc::clone(budget);
        let often = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_global_hook(often, move |_, _| budget.check().map(|()| VmState::Continue))?;
        lua.set_memory_limit(MEMORY_BYTES_MAX)?;
        Ok(Self { lua, environment, globals, redis, loading_globals, loading_redis, protected, json_settings })
    }

    /// Makes `environment` show these globals.
    pub fn show(&self, globals: &LuaTable) -> LuaResult<()> {
        self.environment.metatable().into_iter().try_for_each(|rules| rules.raw_set("__index", globals))
    }
}
