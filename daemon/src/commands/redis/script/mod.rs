//! `EVAL` and `SCRIPT`. Each bucket has an interpreter and a cache of scripts of its own.
//!
//! A script that needs a key from the store is abandoned with its writes, and runs again from the
//! top when the key is there.

mod budget;
mod interpreter;
mod json;
mod matcher;
mod sandbox;
mod strings;
mod values;

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use mlua::Function;

use super::context::{Context, Failure, Outcome, Words, complaint, error, shown};
use super::words::{integer, is};
use interpreter::{Interpreter, Invocation};

/// The most source in a bucket's cache, and so in one script.
const CACHE_BYTES_MAX: usize = 4 << 20;
/// What a script counts as, beside its source.
const OVERHEAD_BYTES: usize = 512;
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

#[derive(Clone)]
struct Script {
    function: Function,
    source: Rc<[u8]>,
    may_write: bool,
}

#[derive(Default)]
struct Cache {
    scripts: HashMap<Digest, Script>,
    /// Oldest first, with their sizes.
    order: VecDeque<(Digest, usize)>,
    bytes: usize,
}

#[derive(Default)]
pub struct Scripts {
    cache: RefCell<Cache>,
    interpreter: OnceCell<mlua::Result<Interpreter>>,
}

/// Reads a first line such as `#!lua flags=no-writes`. Returns the rest, and whether it may write.
fn read_shebang(source: &[u8]) -> Outcome<(&[u8], bool)> {
    let Some(rest) = source.strip_prefix(b"#!") else { return Ok((source, true)) };
    let (line, body) = rest.split_at(memchr::memchr(b'\n', rest).unwrap_or(rest.len()));
    let mut words = line.split(|byte| b" ,=\r".contains(byte)).filter(|word| !word.is_empty());
    if words.next() != Some(b"lua") {
        return Err(complaint(format_args!("Unexpected engine in script shebang: #!{}", shown(line))));
    }
    Ok((body, !words.any(|word| word == b"no-writes")))
}

/// A bucket's equal part of what all may keep. Beyond it the oldest scripts are forgotten, and clients load
/// them again on `NOSCRIPT`.
fn cache_bytes_max(cx: &mut Context) -> usize {
    let engine = cx.view.engine();
    (engine.budget.buffers / 4 / engine.buckets.len()).min(CACHE_BYTES_MAX)
}

impl Scripts {
    fn interpreter(&self) -> Outcome<&Interpreter> {
        self.interpreter.get_or_init(Interpreter::new).as_ref().map_err(complaint)
    }

    fn find(&self, digest: &Digest) -> Option<Script> {
        self.cache.borrow().scripts.get(digest).cloned()
    }

    pub fn source(&self, digest: &[u8]) -> Option<Rc<[u8]>> {
        Some(self.find(&parse_digest(digest)?)?.source)
    }

    /// The newest script stays even if it alone exceeds `bytes_max`.
    fn load(&self, source: &[u8], bytes_max: usize) -> Outcome<Digest> {
        let (digest, bytes) = (digest(source), source.len() + OVERHEAD_BYTES);
        if self.find(&digest).is_some() {
            return Ok(digest);
        }
        if bytes > CACHE_BYTES_MAX {
            return Err(complaint(format_args!("a script must be smaller than {CACHE_BYTES_MAX} bytes")));
        }
        let (body, may_write) = read_shebang(source)?;
        let script = Script { function: self.interpreter()?.compile(body)?, source: source.into(), may_write };
        let cache = &mut *self.cache.borrow_mut();
        while cache.bytes + bytes > bytes_max
            && let Some((oldest, freed)) = cache.order.pop_front()
        {
            cache.scripts.remove(&oldest);
            cache.bytes -= freed;
        }
        cache.scripts.insert(digest, script);
        cache.order.push_back((digest, bytes));
        cache.bytes += bytes;
        Ok(digest)
    }
}

/// `EVAL`, `EVALSHA` and their read-only forms.
pub fn eval(cx: &mut Context, words: Words, by_digest: bool, may_write: bool) -> Outcome {
    let count = usize::try_from(integer(words[2])?).or(Err(error("ERR Number of keys can't be negative")))?;
    let split = words[3..].split_at_checked(count);
    let (keys, arguments) = split.ok_or(error("ERR Number of keys can't be greater than number of args"))?;
    let scripts = Rc::clone(&cx.view.bucket().scripts);
    let digest = &if by_digest {
        parse_digest(words[1]).ok_or(NO_SCRIPT)?
    } else {
        scripts.load(words[1], cache_bytes_max(cx))?
    };
    let script = scripts.find(digest).ok_or(NO_SCRIPT)?;
    cx.view.preload(keys.iter().copied())?;
    let may_write = may_write && script.may_write;
    scripts.interpreter()?.run(cx, &Invocation { function: &script.function, digest, keys, arguments, may_write })
}

pub fn load(cx: &mut Context, words: Words) -> Outcome {
    let bytes_max = cache_bytes_max(cx);
    cx.out.bulk(cx.view.bucket().scripts.load(words[2], bytes_max)?)
}

pub fn exists(cx: &mut Context, words: Words) -> Outcome {
    let scripts = Rc::clone(&cx.view.bucket().scripts);
    cx.out.array(words.len() - 2)?;
    words[2..].iter().try_for_each(|word| cx.out.integer(parse_digest(word).and_then(|it| scripts.find(&it)).is_some()))
}

pub fn flush(cx: &mut Context, words: Words) -> Outcome {
    if words.len() > 3 || words.get(2).is_some_and(|mode| !is(mode, "sync") && !is(mode, "async")) {
        return Err(error("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.view.bucket().scripts.cache.take();
    cx.out.ok()
}

/// No other command runs while a script does, so there never is one to kill.
pub fn kill(_: &mut Context, _: Words) -> Outcome {
    Err(error("NOTBUSY No scripts in execution right now."))
}
