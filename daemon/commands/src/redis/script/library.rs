//! One library: its first line, and the functions that its code registers.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use mlua::prelude::*;
use nmdb_transport::wire::resp::split_inline;

use super::errors::{LIBRARY_SOURCE, reply_error};
use super::flags::Flags;
use super::interpreter::Interpreter;
use super::sandbox::taking_list;
use crate::redis::context::{Outcome, complaint, error, shown};
use crate::redis::words::is;

/// In a bucket, and so in one library.
pub const FUNCTIONS_MAX: usize = 1 << 16;
const NAME_BYTES_MAX: usize = 256;

pub struct Function {
    pub name: String,
    pub flags: Flags,
    pub callback: LuaRegistryKey,
    pub description: Option<LuaRegistryKey>,
}

/// By their names in lower case.
pub type Functions = BTreeMap<String, Rc<Function>>;

pub struct Library {
    pub name: String,
    pub source: Vec<u8>,
    code: LuaRegistryKey,
    pub functions: RefCell<Functions>,
    /// A run was abandoned, and may have left the library's variables half changed.
    pub is_spoilt: Cell<bool>,
}

/// `what` is `Library` or `Function`.
fn checked_name(what: &str, name: &[u8]) -> Result<String, String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        let rule = "can only contain letters, numbers, or underscores(_) and must be at least one character long";
        return Err(format!("{what} names {rule}"));
    } else if name.len() > NAME_BYTES_MAX {
        return Err(format!("{what} names cannot be longer than {NAME_BYTES_MAX} bytes"));
    }
    Ok(String::from_utf8_lossy(name).into())
}

/// Reads `#!lua name=NAME`. Returns the name and the rest, which starts with that line's end.
pub fn read_first_line(source: &[u8]) -> Outcome<(String, &[u8])> {
    let (invalid, mut name) = (|| error("ERR Invalid library metadata"), None);
    source.strip_prefix(b"#!").ok_or(error("ERR Missing library metadata"))?;
    let (line, body) = source.split_at(memchr::memchr(b'\n', source).ok_or_else(invalid)?);
    let words = split_inline(line).ok_or_else(invalid)?;
    for word in words.iter().skip(1) {
        let Some((_, value)) = word.split_at_checked("name=".len()).filter(|(key, _)| is(key, "name=")) else {
            return Err(complaint(format_args!("Invalid metadata value given: {}", shown(word))));
        };
        if name.replace(value).is_some() {
            return Err(error("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = checked_name("Library", name.ok_or(error("ERR Library name was not given"))?).map_err(complaint)?;
    match words.iter().next().and_then(|word| word.get(2..)).unwrap_or_default() {
        engine if is(engine, "lua") => Ok((name, body)),
        engine => Err(complaint(format_args!("Engine '{}' not found", shown(engine)))),
    }
}

impl Library {
    /// It takes its time from what [`Interpreter::begin_loading`] has started.
    pub fn load(interpreter: &Interpreter, source: &[u8]) -> Outcome<Rc<Self>> {
        let (name, body) = read_first_line(source)?;
        let code = interpreter.compile(body, LIBRARY_SOURCE);
        let code = code.map_err(|text| complaint(format_args!("Error compiling function: {text}")))?;
        let functions = interpreter.register(&code)?;
        if functions.is_empty() {
            return Err(error("ERR No functions registered"));
        }
        Ok(Rc::new(Self { name, source: source.into(), code, functions: functions.into(), is_spoilt: false.into() }))
    }

    /// Its code can see nothing that varies, so it registers the same names again.
    pub fn restart_if_spoilt(&self, interpreter: &Interpreter) -> Outcome {
        if self.is_spoilt.get() {
            interpreter.begin_loading();
            self.functions.replace(interpreter.register(&self.code)?);
            self.is_spoilt.set(false);
        }
        Ok(())
    }
}

/// What `redis.register_function` has been given, while a library loads.
#[derive(Clone, Default)]
pub struct Registrar(Rc<RefCell<Option<Functions>>>);

#[derive(Default)]
struct Arguments {
    name: Option<LuaString>,
    callback: Option<LuaFunction>,
    description: Option<LuaString>,
    flags: Flags,
}

fn refuse<T>(text: impl std::fmt::Display) -> LuaResult<T> {
    Err(reply_error(format!("ERR {text}")))
}

fn named_arguments(table: &LuaTable) -> LuaResult<Arguments> {
    let mut arguments = Arguments::default();
    let mistyped = |key, kind| refuse(format!("{key} argument given to server.register_function must be a {kind}"));
    for pair in table.pairs() {
        let (LuaValue::String(key), value) = pair? else {
            return refuse("named argument key given to server.register_function is not a string");
        };
        match (&key.as_bytes().to_ascii_lowercase()[..], value) {
            (b"function_name", LuaValue::String(name)) => arguments.name = Some(name),
            (b"function_name", _) => return mistyped("function_name", "string"),
            (b"description", LuaValue::String(text)) => arguments.description = Some(text),
            (b"description", _) => return mistyped("description", "string"),
            (b"callback", LuaValue::Function(callback)) => arguments.callback = Some(callback),
            (b"callback", _) => return mistyped("callback", "function"),
            (b"flags", LuaValue::Table(names)) => {
                for name in names.sequence_values::<LuaString>() {
                    let flags = name.ok().and_then(|name| arguments.flags.with(&name.as_bytes().to_ascii_lowercase()));
                    arguments.flags = flags.map_or_else(|| refuse("unknown flag given"), Ok)?;
                }
            }
            (b"flags", _) => {
                return refuse(
                    "flags argument to server.register_function must be a table representing function flags",
                );
            }
            _ => return refuse("unknown argument given to server.register_function"),
        }
    }
    Ok(arguments)
}

fn arguments(list: &LuaTable, count: usize) -> LuaResult<Arguments> {
    match (count, list.raw_get(1)?, list.raw_get(2)?) {
        (1, LuaValue::Table(table), _) => named_arguments(&table),
        (1, ..) => refuse(
            "calling server.register_function with a single argument is only applicable to Lua table \
             (representing named arguments).",
        ),
        (2, LuaValue::String(name), LuaValue::Function(callback)) => {
            Ok(Arguments { name: Some(name), callback: Some(callback), ..Arguments::default() })
        }
        (2, LuaValue::String(_), _) => refuse("second argument to server.register_function must be a function"),
        (2, ..) => refuse("first argument to server.register_function must be a string"),
        _ => refuse("wrong number of arguments to server.register_function"),
    }
}

impl Registrar {
    pub fn install(lua: &Lua, redis: &LuaTable) -> LuaResult<Self> {
        let registrar = Self::default();
        let shared = registrar.clone();
        let register = lua.create_function(move |lua, (list, count)| shared.add(lua, arguments(&list, count)?))?;
        redis.set("register_function", taking_list(lua, register)?).map(|()| registrar)
    }

    pub fn collect<T>(&self, load: impl FnOnce() -> T) -> (T, Functions) {
        self.0.replace(Some(Functions::new()));
        (load(), self.0.take().unwrap_or_default())
    }

    fn add(&self, lua: &Lua, Arguments { name, callback, description, flags }: Arguments) -> LuaResult<()> {
        let Some(functions) = &mut *self.0.borrow_mut() else {
            return refuse("server.register_function can only be called on FUNCTION LOAD command");
        };
        let Some(name) = name else { return refuse("server.register_function must get a function name argument") };
        let Some(callback) = callback else { return refuse("server.register_function must get a callback argument") };
        let name = checked_name("Function", &name.as_bytes()).or_else(refuse)?;
        if functions.len() == FUNCTIONS_MAX {
            return refuse(format!("a bucket can have at most {FUNCTIONS_MAX} functions"));
        }
        let description = description.map(|text| lua.create_registry_value(text)).transpose()?;
        let function = Function { name, flags, callback: lua.create_registry_value(callback)?, description };
        match functions.insert(function.name.to_ascii_lowercase(), function.into()) {
            Some(_) => refuse("Function already exists in the library"),
            None => Ok(()),
        }
    }
}
