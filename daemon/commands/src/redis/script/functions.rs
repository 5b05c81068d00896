//! `FCALL` and `FUNCTION`.

use std::collections::HashSet;
use std::rc::Rc;

use nmdb_backend::glob;
use nmdb_rdb::{Payload, dump_libraries};
use nmdb_transport::wire::resp::Part;

use super::interpreter::Invocation;
use super::libraries::{self, Current};
use super::library::{Library, read_first_line};
use super::split_keys;
use crate::redis::context::{Context, Failure, Outcome, Words, bad_subcommand, complaint, error, shown};
use crate::redis::words::{Keyword, is, parse_integer};

const NO_FUNCTION: Failure = error("ERR Function not found");

/// `FCALL` and `FCALL_RO`.
pub fn call(cx: &mut Context, words: Words, may_write: bool) -> Outcome {
    let count = parse_integer(words[2]).ok_or(error("ERR Bad number of keys provided"))?;
    let (keys, arguments) = split_keys(words, count)?;
    // This comes first, so that a node which is in no partition, and has no libraries, forwards the call.
    cx.view.preload(keys.iter().copied())?;
    let (scripts, name) = (Rc::clone(&cx.connection.scripts), String::from_utf8_lossy(words[1]).to_ascii_lowercase());
    let library = Current::of(cx)?.owner_of(cx.view, &name).ok_or(NO_FUNCTION)?;
    library.restart_if_spoilt(scripts.interpreter()?)?;
    let function = library.functions.borrow().get(&name).cloned().ok_or(NO_FUNCTION)?;
    let may_write = function.flags.admit(cx.view, may_write)?;
    let invocation = Invocation { function: &function.callback, is_of_library: true, keys, arguments, may_write };
    let outcome = scripts.interpreter()?.run(cx, &invocation);
    library.is_spoilt.set(matches!(outcome, Err(Failure::Halt(_))));
    outcome
}

pub fn load(cx: &mut Context, words: Words) -> Outcome {
    let (options, source) = (&words[2..words.len() - 1], words[words.len() - 1]);
    if let Some(option) = options.iter().find(|option| !is(option, "replace")) {
        return Err(complaint(format_args!("Unknown option given: {}", shown(option))));
    }
    cx.view.admit_definitions()?;
    let (current, (name, _)) = (Current::of(cx)?, read_first_line(source)?);
    if options.is_empty() && current.named(cx.view, &name).is_some() {
        return Err(complaint(format_args!("Library '{name}' already exists")));
    }
    let interpreter = cx.connection.scripts.interpreter()?;
    interpreter.begin_loading();
    current.add(cx.view, &[Library::load(interpreter, source)?], false)?;
    cx.out.bulk(name)
}

pub fn delete(cx: &mut Context, words: Words) -> Outcome {
    cx.view.admit_definitions()?;
    let current = Current::of(cx)?;
    let library = current.named(cx.view, &String::from_utf8_lossy(words[2])).ok_or(error("ERR Library not found"))?;
    current.delete(cx.view, &library.name)?;
    cx.out.ok()
}

pub fn flush(cx: &mut Context, words: Words) -> Outcome {
    match words {
        [_, _, mode] if !is(mode, "sync") && !is(mode, "async") => {
            return Err(error("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
        }
        [_, _, _, _, ..] => return Err(bad_subcommand(words)),
        _ => cx.view.admit_definitions()?,
    }
    libraries::delete_all(cx.view, &cx.connection.scripts)?;
    cx.out.ok()
}

fn put_library(cx: &mut Context, library: &Library, with_code: bool) -> Outcome {
    let (out, functions) = (&mut cx.out, library.functions.borrow());
    out.part(Part::Map(3 + usize::from(with_code)))?;
    ["library_name", &library.name, "engine", "LUA", "functions"].iter().try_for_each(|word| out.bulk(word))?;
    out.array(functions.len())?;
    for function in functions.values() {
        let interpreter = cx.connection.scripts.interpreter()?;
        out.0.check()?;
        out.part(Part::Map(3))?;
        ["name", &function.name, "description"].iter().try_for_each(|word| out.bulk(word))?;
        out.bulk_or_null(function.description.as_ref().and_then(|text| interpreter.text(text)).as_deref())?;
        out.bulk("flags")?;
        out.part(Part::Set(function.flags.names().count()))?;
        function.flags.names().try_for_each(|name| out.status(name))?;
    }
    if with_code { out.bulk("library_code").and(out.bulk(&library.source)) } else { Ok(()) }
}

pub fn list(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut with_code, mut pattern) = (words[2..].iter(), false, None);
    while let Some(option) = options.next() {
        match Keyword::new(option).get() {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if pattern.is_none() => {
                pattern = Some(options.next().ok_or(error("ERR library name argument was not given"))?);
            }
            _ => return Err(complaint(format_args!("Unknown argument {}", shown(option)))),
        }
    }
    let (mut all, pattern) = (Current::of(cx)?.all(cx.view), pattern.map(|pattern| pattern.to_ascii_lowercase()));
    all.retain(|it| pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, it.name.to_lowercase().as_bytes())));
    cx.out.array(all.len())?;
    all.iter().try_for_each(|library| put_library(cx, library, with_code))
}

/// No other command runs while a function does.
pub fn stats(cx: &mut Context, _: Words) -> Outcome {
    let (all, out) = (Current::of(cx)?.all(cx.view), &mut cx.out);
    out.part(Part::Map(2)).and(out.bulk("running_script")).and(out.null())?;
    out.bulk("engines").and(out.part(Part::Map(1))).and(out.bulk("LUA")).and(out.part(Part::Map(2)))?;
    out.bulk("libraries_count").and(out.integer(all.len())).and(out.bulk("functions_count"))?;
    out.integer(all.iter().map(|library| library.functions.borrow().len()).sum::<usize>())
}

pub fn dump(cx: &mut Context, _: Words) -> Outcome {
    let all = Current::of(cx)?.all(cx.view);
    cx.out.bulk(dump_libraries(all.iter().map(|library| &library.source[..])))
}

pub fn restore(cx: &mut Context, words: Words) -> Outcome {
    let policy = Keyword::new(words.get(3).copied().unwrap_or(b"append"));
    let (replaces, replaces_all) = match policy.get() {
        _ if words.len() > 4 => return Err(bad_subcommand(words)),
        b"append" => (false, false),
        b"replace" => (true, false),
        b"flush" => (true, true),
        _ => return Err(error("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")),
    };
    cx.view.admit_definitions()?;
    let (sources, current, mut names) = (sources(words[2])?, Current::of(cx)?, HashSet::new());
    let interpreter = cx.connection.scripts.interpreter()?;
    interpreter.begin_loading();
    let added = sources.iter().map(|source| Library::load(interpreter, source)).collect::<Outcome<Vec<_>>>()?;
    for Library { name, .. } in added.iter().map(|library| &**library) {
        if !names.insert(name) || !replaces && current.named(cx.view, name).is_some() {
            return Err(complaint(format_args!("Library {name} already exists")));
        }
    }
    current.add(cx.view, &added, replaces_all)?;
    cx.out.ok()
}

fn sources(bytes: &[u8]) -> Outcome<Vec<Vec<u8>>> {
    let payload = Payload::new(bytes).filter(Payload::has_right_checksum);
    let payload = payload.ok_or(error("ERR DUMP payload version or checksum are wrong"))?;
    let garbled =
        |cause| complaint(format_args!("the payload is garbled, or has more source than a bucket can hold: {cause}"));
    payload
        .libraries(super::budget::SOURCE_BYTES_MAX)
        .map_err(garbled)?
        .ok_or(error("ERR given type is not a function"))
}
