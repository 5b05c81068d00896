//! `EVAL` and `SCRIPT`. Each bucket has an interpreter and a cache of scripts of its own.
//!
//! A script that needs a key from the store is abandoned with its writes, and runs again from the
//! top when the key is there.

mod budget;
mod cache;
mod interpreter;
mod json;
mod matcher;
mod sandbox;
mod strings;
mod values;

use std::rc::Rc;

use super::context::{Context, Failure, Outcome, Words, complaint, error, shown};
use super::words::{integer, is};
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

/// Reads a first line such as `#!lua flags=no-writes`. Returns the rest, and whether it may write.
fn read_shebang(source: &[u8]) -> Outcome<(&[u8], bool)> {
    let Some(rest) = source.strip_prefix(b"#!") else { return Ok((source, true)) };
    let (line, body) = rest.split_at(memchr::memchr(b'\n', rest).ok_or(error("ERR Invalid script shebang"))?);
    let mut words = line.split(u8::is_ascii_whitespace);
    let engine = words.next().unwrap_or_default();
    let mut may_write = true;
    for option in words.filter(|word| !word.is_empty()) {
        let Some(flags) = option.strip_prefix(b"flags=") else {
            return Err(complaint(format_args!("Unknown lua shebang option: {}", shown(option))));
        };
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            match flag {
                b"no-writes" => may_write = false,
                b"allow-oom" | b"allow-stale" | b"allow-cross-slot-keys" | b"no-cluster" => {}
                _ => return Err(complaint(format_args!("Unexpected flag in script shebang: {}", shown(flag)))),
            }
        }
    }
    if !is(engine, "lua") {
        return Err(complaint(format_args!("Could not find scripting engine '{}'", shown(engine))));
    }
    Ok((body, may_write))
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
    let (body, may_write) = read_shebang(source)?;
    let script = Script { function: scripts.interpreter()?.compile(body)?.into(), source: source.into(), may_write };
    scripts.add(cx.view, digest, script.clone());
    Ok((digest, script))
}

/// `EVAL`, `EVALSHA` and their read-only forms.
pub fn eval(cx: &mut Context, words: Words, by_digest: bool, may_write: bool) -> Outcome {
    let count = usize::try_from(integer(words[2])?).or(Err(error("ERR Number of keys can't be negative")))?;
    let split = words[3..].split_at_checked(count);
    let (keys, arguments) = split.ok_or(error("ERR Number of keys can't be greater than number of args"))?;
    let (digest, script) = &if by_digest { find(cx, words[1]).ok_or(NO_SCRIPT)? } else { compile(cx, words[1])? };
    cx.view.preload(keys.iter().copied())?;
    let (may_write, scripts) = (may_write && script.may_write, Rc::clone(&cx.connection.scripts));
    scripts.interpreter()?.run(cx, &Invocation { function: &script.function, digest, keys, arguments, may_write })
}

pub fn load(cx: &mut Context, words: Words) -> Outcome {
    let (digest, _) = compile(cx, words[2])?;
    cx.out.bulk(digest)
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
