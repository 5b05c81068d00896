//! `EVAL`, `SCRIPT`, `FCALL` and `FUNCTION`. Each bucket has an interpreter, a cache of scripts and libraries of its own.
//!
//! A script that needs a key from the store is abandoned with its writes, and runs again from the
//! top when the key is there.

mod api;
mod bit;
mod budget;
mod cache;
mod errors;
mod flags;
pub mod functions;
mod interpreter;
mod json;
mod json_parser;
mod libraries;
mod library;
mod matcher;
mod msgpack;
mod sandbox;
mod strings;
mod structs;
mod values;

use std::rc::Rc;

use super::context::{Context, Failure, Outcome, Words, complaint, error};
use super::words::{Keyword, integer, is};
pub use cache::Scripts;
use cache::{CACHE_BYTES_MAX, OVERHEAD_BYTES, Script};
use interpreter::Invocation;

const NO_SCRIPT: Failure = error("NOSCRIPT No matching script. Please use EVAL.");

/// SHA-1, in lower-case hexadecimal.
type Digest = [u8; 40];

fn digest(source: &[u8]) -> Digest {
    let text = sha1_smol::Sha1::from(source).digest().to_string();
    std::array::from_fn(|at| text.as_bytes()[at])
}

fn parse_digest(word: &[u8]) -> Option<Digest> {
    Digest::try_from(word).ok().map(|digest| digest.map(|digit| digit.to_ascii_lowercase()))
}

fn find(cx: &Context, word: &[u8]) -> Option<(Digest, Script)> {
    let digest = parse_digest(word)?;
    Some((digest, cx.connection.scripts.find(cx.view, &digest)?))
}

pub fn source(cx: &Context, digest: &[u8]) -> Option<Rc<[u8]>> {
    find(cx, digest).map(|(_, script)| script.source)
}

/// Compiles a script and caches it, unless it is there already.
fn compile(cx: &mut Context, source: &[u8]) -> Outcome<(Digest, Script)> {
    let (digest, scripts) = (digest(source), &cx.connection.scripts);
    if let Some(script) = scripts.find(cx.view, &digest) {
        return Ok((digest, script));
    }
    if source.len() + OVERHEAD_BYTES > CACHE_BYTES_MAX {
        return Err(complaint(format_args!("a script must be smaller than {CACHE_BYTES_MAX} bytes")));
    }
    let (body, flags) = flags::read_shebang(source)?;
    let compiled = scripts.interpreter()?.compile(body, errors::SCRIPT_SOURCE);
    let function = compiled.map_err(|text| complaint(format_args!("Error compiling script (new function): {text}")))?;
    let script = Script { function: function.into(), source: source.into(), flags };
    scripts.add(cx.view, digest, script.clone());
    Ok((digest, script))
}

/// The keys and the arguments of a call with `count` keys.
fn split_keys<'a>(words: Words<'a>, count: i64) -> Outcome<(Words<'a>, Words<'a>)> {
    let count = usize::try_from(count).or(Err(error("ERR Number of keys can't be negative")))?;
    words[3..].split_at_checked(count).ok_or(error("ERR Number of keys can't be greater than number of args"))
}

/// `EVAL`, `EVALSHA` and their read-only forms.
pub fn eval(cx: &mut Context, words: Words, by_digest: bool, may_write: bool) -> Outcome {
    let (keys, arguments) = split_keys(words, integer(words[2])?)?;
    let (_, script) = &if by_digest { find(cx, words[1]).ok_or(NO_SCRIPT)? } else { compile(cx, words[1])? };
    let may_write = script.flags.map_or(Ok(may_write), |flags| flags.admit(cx.view, may_write))?;
    cx.view.preload(keys.iter().copied())?;
    let invocation = Invocation { function: &script.function, is_of_library: false, keys, arguments, may_write };
    Rc::clone(&cx.connection.scripts).interpreter()?.run(cx, &invocation)
}

pub fn load(cx: &mut Context, words: Words) -> Outcome {
    let (digest, _) = compile(cx, words[2])?;
    cx.out.bulk(digest)
}

pub fn show(cx: &mut Context, words: Words) -> Outcome {
    let source = source(cx, words[2]).ok_or(NO_SCRIPT)?;
    cx.out.bulk(source)
}

pub fn debug(cx: &mut Context, words: Words) -> Outcome {
    match Keyword::new(words[2]).get() {
        b"no" => cx.out.ok(),
        b"yes" | b"sync" => Err(error("ERR nmdb has no debugger for scripts")),
        _ => Err(error("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}

pub fn exists(cx: &mut Context, words: Words) -> Outcome {
    cx.out.array(words.len() - 2)?;
    words[2..].iter().try_for_each(|word| {
        let is_there = find(cx, word).is_some();
        cx.out.integer(is_there)
    })
}

pub fn flush(cx: &mut Context, words: Words) -> Outcome {
    if words.len() > 3 || words.get(2).is_some_and(|mode| !is(mode, "sync") && !is(mode, "async")) {
        return Err(error("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.connection.scripts.flush(cx.view);
    cx.out.ok()
}

/// No other command runs while a script does, so there never is one to kill.
pub fn kill(_: &mut Context, _: Words) -> Outcome {
    Err(error("NOTBUSY No scripts in execution right now."))
}
