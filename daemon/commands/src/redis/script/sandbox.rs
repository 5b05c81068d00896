//! What a script can see: a read-only set of globals, with no files, no loading of code, no
//! coroutines or finalizers, and no function that could outlast the time limit or catch a halt.

use std::rc::Rc;

use mlua::prelude::*;
use mlua::{HookTriggers, StdLib, Variadic, VmState};

use super::budget::{Budget, MEMORY_BYTES_MAX};
use super::{json, strings};

const INSTRUCTIONS_PER_CHECK: u32 = 100;
/// Lua's own limit on the values that one call can return.
const RESULTS_MAX: f64 = 8000.0;
const READ_ONLY: &str = "Attempt to modify a readonly table";

const HARMLESS_GLOBALS: &str =
    "_VERSION assert error getmetatable ipairs next pairs rawequal rawget select setmetatable tonumber tostring type";

pub struct Sandbox {
    pub lua: Lua,
    /// The environment of every script: a read-only view of `globals`.
    pub environment: LuaTable,
    pub globals: LuaTable,
    /// What `redis` and `server` show.
    pub redis: LuaTable,
    /// Lua's own, which returns errors as they were thrown.
    pub pcall: LuaFunction,
}

pub fn with_budget<A: FromLuaMulti + 'static, R: IntoLuaMulti + 'static>(
    lua: &Lua,
    budget: &Rc<Budget>,
    function: fn(&Lua, &Budget, A) -> LuaResult<R>,
) -> LuaResult<LuaFunction> {
    let budget = Rc::clone(budget);
    lua.create_function(move |lua, arguments| function(lua, &budget, arguments))
}

/// The error inside those that `mlua` wraps around it on its way through Rust.
pub fn root_cause(error: &LuaError) -> &LuaError {
    match error {
        LuaError::CallbackError { cause, .. } => root_cause(cause),
        _ => error,
    }
}

pub fn message(error: &LuaError) -> String {
    match root_cause(error) {
        LuaError::RuntimeError(text) | LuaError::MemoryError(text) | LuaError::SyntaxError { message: text, .. } => {
            text.split("\nstack traceback").next().unwrap_or_default().into()
        }
        other => other.to_string(),
    }
}

fn read_only(lua: &Lua, table: &LuaTable) -> LuaResult<LuaTable> {
    let (view, rules) = (lua.create_table()?, lua.create_table()?);
    rules.set("__index", table)?;
    rules.set("__newindex", lua.create_function(|_, ()| Err::<(), _>(LuaError::runtime(READ_ONLY)))?)?;
    rules.set("__metatable", READ_ONLY)?;
    view.set_metatable(Some(rules))?;
    Ok(view)
}

fn check_writable(table: Option<&LuaValue>) -> LuaResult<()> {
    let rules = table.and_then(LuaValue::as_table).and_then(LuaTable::metatable);
    match rules.and_then(|rules| rules.raw_get::<LuaString>("__metatable").ok()) {
        Some(mark) if mark == READ_ONLY => Err(LuaError::runtime(READ_ONLY)),
        _ => Ok(()),
    }
}

/// `function`, behind a check that may also change its arguments.
fn guarded(
    lua: &Lua,
    function: LuaFunction,
    check: impl Fn(&Lua, &mut LuaMultiValue) -> LuaResult<()> + 'static,
) -> LuaResult<LuaFunction> {
    lua.create_function(move |lua, mut arguments| {
        check(lua, &mut arguments)?;
        function.call::<LuaMultiValue>(arguments)
    })
}

/// The function that `source` returns. Whatever passes on many values is written in Lua, because those that Rust holds
/// share one stack of `RESULTS_MAX` places.
pub fn in_lua(lua: &Lua, source: &str, arguments: impl IntoLuaMulti) -> LuaResult<LuaFunction> {
    lua.load(source).set_name("=sandbox").call(arguments)
}

fn number_at(lua: &Lua, arguments: &LuaMultiValue, at: usize) -> LuaResult<Option<f64>> {
    lua.coerce_number(arguments.get(at).cloned().unwrap_or_default())
}

/// Lua 5.1 overflows an integer on a huge range in `unpack`, and walks the whole gap in `table.insert`.
fn install_table_guards(lua: &Lua, globals: &LuaTable, library: &LuaTable) -> LuaResult<()> {
    let check_range = lua.create_function(|lua, (first, last): (LuaValue, LuaValue)| {
        for index in [first, last] {
            if !lua.coerce_number(index)?.is_none_or(|index| index.abs() < RESULTS_MAX * RESULTS_MAX) {
                return Err(LuaError::runtime("too many results to unpack"));
            }
        }
        Ok(())
    })?;
    let unpack = "local unpack, check_range = unpack, ...
        return function(...)
            local _, first, last = ...
            if first or last then check_range(first, last) end
            return unpack(...)
        end";
    globals.set("unpack", in_lua(lua, unpack, check_range)?)?;
    globals.set("rawset", guarded(lua, lua.globals().get("rawset")?, |_, all| check_writable(all.front()))?)?;
    let insert = guarded(lua, library.get("insert")?, |lua, arguments| {
        let is_sane = |position| (0.0..f64::from(i32::MAX)).contains(&position);
        if arguments.len() > 2 && !number_at(lua, arguments, 1)?.is_none_or(is_sane) {
            return Err(LuaError::runtime("position out of bounds"));
        }
        check_writable(arguments.front())
    })?;
    library.set("insert", insert)?;
    // Comparing in Lua lets the hook see a long sort.
    let less: LuaValue = lua.load("return function(a, b) return a < b end").eval()?;
    let sort = guarded(lua, library.get("sort")?, move |_, arguments| {
        if arguments.get(1).is_none_or(LuaValue::is_nil) {
            arguments.resize(2, LuaNil);
            arguments[1] = less.clone();
        }
        Ok(())
    })?;
    library.set("sort", sort)
}

/// `pcall` and `xpcall` catch what a script throws, but not a halt.
fn install_protected_calls(lua: &Lua, budget: &Rc<Budget>, globals: &LuaTable, pcall: LuaFunction) -> LuaResult<()> {
    let check = with_budget(lua, budget, |_, budget, ()| budget.check())?;
    let as_text = lua.create_function(|lua, thrown| match thrown {
        LuaValue::Error(error) => message(&error).into_lua(lua),
        other => Ok(other),
    })?;
    let protected = "local pcall, check, as_text = ...
        local function finish(succeeded, ...)
            check()
            if succeeded then return true, ... end
            return false, as_text((...))
        end
        return function(...) return finish(pcall(...)) end";
    let protected = in_lua(lua, protected, (pcall, check, as_text))?;
    let with_handler = "local pcall = ...
        local function finish(handler, succeeded, ...)
            if succeeded then return true, ... end
            return false, (handler(...))
        end
        return function(body, handler) return finish(handler, pcall(body)) end";
    globals.set("xpcall", in_lua(lua, with_handler, &protected)?)?;
    globals.set("pcall", protected)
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

/// The `bit` library: operations on 32-bit integers.
fn bit_library(lua: &Lua) -> LuaResult<LuaTable> {
    type Fold = fn(i32, i32) -> i32;
    let bits = |number: f64| number.round_ties_even() as i64 as i32;
    let folds: [(&str, Fold); 8] = [
        ("band", |left, right| left & right),
        ("bor", |left, right| left | right),
        ("bxor", |left, right| left ^ right),
        ("lshift", |left, by| left.wrapping_shl(by as u32)),
        ("rshift", |left, by| (left as u32).wrapping_shr(by as u32) as i32),
        ("arshift", |left, by| left.wrapping_shr(by as u32)),
        ("rol", |left, by| left.rotate_left(by as u32)),
        ("ror", |left, by| left.rotate_right(by as u32)),
    ];
    let library = lua.create_table()?;
    for (name, fold) in folds {
        let apply =
            move |_: &Lua, (first, rest): (f64, Variadic<f64>)| Ok(rest.into_iter().map(bits).fold(bits(first), fold));
        library.set(name, lua.create_function(apply)?)?;
    }
    library.set("tobit", lua.create_function(move |_, number| Ok(bits(number)))?)?;
    library.set("bnot", lua.create_function(move |_, number| Ok(!bits(number)))?)?;
    library.set("bswap", lua.create_function(move |_, number| Ok(bits(number).swap_bytes()))?)?;
    let tohex = move |_: &Lua, (number, digits): (f64, Option<i32>)| {
        let digits = digits.unwrap_or(8);
        let text = format!("{:08x}", bits(number)).split_off(8 - digits.unsigned_abs().min(8) as usize);
        Ok(if digits < 0 { text.to_uppercase() } else { text })
    };
    library.set("tohex", lua.create_function(tohex)?)?;
    Ok(library)
}

impl Sandbox {
    pub fn new(budget: &Rc<Budget>) -> LuaResult<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let (standard, globals, redis) = (lua.globals(), lua.create_table()?, lua.create_table()?);
        HARMLESS_GLOBALS.split(' ').try_for_each(|name| globals.set(name, standard.get::<LuaValue>(name)?))?;
        let pcall: LuaFunction = standard.get("pcall")?;
        install_protected_calls(&lua, budget, &globals, pcall.clone())?;

        let (string, table, math): (_, _, LuaTable) =
            (standard.get("string")?, standard.get("table")?, standard.get("math")?);
        strings::install(&lua, budget, &string)?;
        lua.load("getmetatable('').__metatable = false").exec()?;
        install_table_guards(&lua, &globals, &table)?;
        math.set("random", with_budget(&lua, budget, random)?)?;
        math.set("randomseed", with_budget(&lua, budget, randomseed)?)?;
        let (cjson, bit) = (json::library(&lua, budget)?, bit_library(&lua)?);
        let libraries = [&string, &table, &math, &cjson, &bit, &redis, &redis];
        for (name, library) in ["string", "table", "math", "cjson", "bit", "redis", "server"].into_iter().zip(libraries)
        {
            globals.set(name, read_only(&lua, library)?)?;
        }

        let environment = read_only(&lua, &globals)?;
        globals.set("_G", &environment)?;
        let missing = lua.create_function(|_, (_, name): (LuaValue, String)| {
            Err::<(), _>(LuaError::runtime(format!("Script attempted to access nonexistent global variable '{name}'")))
        })?;
        globals.set_metatable(Some(lua.create_table_from([("__index", missing)])?))?;

        let budget = Rc::clone(budget);
        let often = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_hook(often, move |_, _| budget.check().map(|()| VmState::Continue))?;
        lua.set_memory_limit(MEMORY_BYTES_MAX)?;
        Ok(Self { lua, environment, globals, redis, pcall })
    }
}
