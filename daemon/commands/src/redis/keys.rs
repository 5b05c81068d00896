//! Commands on keys of any kind, and on the databases that hold them.

use nmdb_backend::Kind;
use nmdb_backend::collection::home_of;

use super::collections::whole;
use super::context::{Context, Draft, Failure, Outcome, SYNTAX, Words, error, record};
use super::words::{Keyword, integer, is, operand, parse_integer};
use nmdb_view::{DATABASES, Holding, View};

const SAME_KEY: Failure = error("ERR source and destination objects are the same");

pub fn del(cx: &mut Context, words: Words) -> Outcome {
    cx.view.preload(words[1..].iter().copied())?;
    let mut deleted = 0;
    for key in &words[1..] {
        deleted += i64::from(record(cx.view, key)?.is_some());
        cx.view.delete(key)?;
    }
    cx.out.integer(deleted)
}

/// `EXISTS`, and `TOUCH`, which alone counts as a use of the keys.
pub fn exists(cx: &mut Context, words: Words, is_use: bool) -> Outcome {
    cx.view.preload(words[1..].iter().copied())?;
    let mut found = 0;
    for key in &words[1..] {
        found += i64::from(if is_use { record(cx.view, key)? } else { cx.view.inspect(key)? }.is_some());
    }
    cx.out.integer(found)
}

pub fn kind(cx: &mut Context, words: Words) -> Outcome {
    cx.out.status(cx.view.inspect(words[1])?.map_or("none", |record| record.kind.name()))
}

/// Runs `work` in another database, and returns to the selected one whatever comes of it.
pub fn in_database<T>(view: &mut View, number: u8, work: impl FnOnce(&mut View) -> Outcome<T>) -> Outcome<T> {
    let selected = view.database();
    view.select(number);
    let outcome = work(view);
    view.select(selected);
    outcome
}

fn database(word: &[u8]) -> Outcome<u8> {
    let number = u8::try_from(integer(word)?).ok().filter(|&number| usize::from(number) < DATABASES);
    number.ok_or(error("ERR DB index is out of range"))
}

/// Gives `target` in database `number` the value of `words[1]`, which is deleted if `moves`. False if that is missing,
/// or the target is in the way.
fn transfer(view: &mut View, words: Words, (number, target): (u8, &[u8]), replace: bool, moves: bool) -> Outcome<bool> {
    if view.peek(words[1])?.is_none()
        || !replace && in_database(view, number, |view| Ok(record(view, target)?.is_some()))?
    {
        return Ok(false);
    }
    match view.open(words[1])? {
        Holding::Nothing => return Ok(false),
        Holding::Other(record) => {
            let copy = Draft::of(record);
            in_database(view, number, |view| copy.store(view, target))?;
        }
        Holding::Collection(source) => {
            let mut copy = whole::for_key(view, words, source, target, moves)?;
            in_database(view, number, |view| Ok(view.save(target, &mut copy)?))?;
        }
    }
    if moves {
        view.delete(words[1])?;
    }
    Ok(true)
}

pub fn rename(cx: &mut Context, words: Words, replace: bool) -> Outcome {
    cx.view.peek(words[1])?.ok_or(error("ERR no such key"))?;
    let moved = words[1] != words[2] && transfer(cx.view, words, (cx.view.database(), words[2]), replace, true)?;
    if replace { cx.out.ok() } else { cx.out.integer(moved) }
}

pub fn copy(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut number, mut replace) = (&words[3..], cx.view.database(), false);
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"replace" => replace = true,
            b"db" => number = database(operand(&mut options)?)?,
            _ => return Err(SYNTAX),
        }
    }
    if words[1] == words[2] && number == cx.view.database() {
        return Err(SAME_KEY);
    }
    cx.out.integer(transfer(cx.view, words, (number, words[2]), replace, false)?)
}

pub fn move_key(cx: &mut Context, words: Words) -> Outcome {
    let number = database(words[2])?;
    if number == cx.view.database() {
        return Err(SAME_KEY);
    }
    cx.out.integer(transfer(cx.view, words, (number, words[1]), false, true)?)
}

pub fn swapdb(cx: &mut Context, words: Words) -> Outcome {
    if cx.view.is_in_cluster() {
        return Err(error("ERR SWAPDB is not allowed in cluster mode"));
    }
    parse_integer(words[1]).ok_or(error("ERR invalid first DB index"))?;
    parse_integer(words[2]).ok_or(error("ERR invalid second DB index"))?;
    let numbers = [database(words[1])?, database(words[2])?];
    if numbers[0] != numbers[1] {
        cx.view.swap(numbers)?;
    }
    cx.out.ok()
}

pub fn select(cx: &mut Context, words: Words) -> Outcome {
    cx.view.select(database(words[1])?);
    cx.out.ok()
}

/// `FLUSHDB`, and `FLUSHALL`, which stays inside the bucket.
pub fn flush(cx: &mut Context, words: Words, all: bool) -> Outcome {
    match words[1..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(SYNTAX),
    }
    if all { cx.view.flush_all() } else { cx.view.flush(cx.view.database()) }?;
    if all || cx.view.database() == 0 {
        super::search::drop_indexes(cx.view)?;
    }
    cx.out.ok()
}

/// The name under which Redis would hold the value. Tools use it to guess at sizes.
pub fn object_encoding(cx: &mut Context, words: Words) -> Outcome {
    let name = cx.view.inspect(words[2])?.map(|record| match record.kind {
        Kind::Stream => "stream",
        Kind::List if home_of(&record).is_some() => "quicklist",
        Kind::SortedSet if home_of(&record).is_some() => "skiplist",
        _ if home_of(&record).is_some() => "hashtable",
        Kind::String if parse_integer(record.value).is_some() => "int",
        Kind::String if record.value.len() <= 44 => "embstr",
        Kind::String => "raw",
        _ => "listpack",
    });
    cx.out.bulk_or_null(name.map(str::as_bytes))
}

/// `OBJECT IDLETIME`, and `OBJECT REFCOUNT`: no value is shared between keys.
pub fn object_number(cx: &mut Context, words: Words) -> Outcome {
    match cx.view.usage(words[2])? {
        Some((_, idle_s)) if is(words[1], "idletime") => cx.out.integer(idle_s),
        Some(_) => cx.out.integer(1),
        None => cx.out.null(),
    }
}
