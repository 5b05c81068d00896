//! Commands on keys of any kind, and on the databases that hold them.

use nmdb_backend::{Kind, Record};

use super::context::{Context, Draft, Failure, Outcome, SYNTAX, Words, error, record};
use super::words::{Clock, Keyword, integer, is, operand, parse_integer};
use nmdb_view::DATABASES;
use nmdb_view::View;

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
    cx.out.status(match cx.view.inspect(words[1])?.map(|record| record.kind) {
        None => "none",
        Some(Kind::String) => "string",
        Some(Kind::Hash) => "hash",
    })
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

/// Copies `source` to `target` in database `number`. False if it is missing, or the target is in the way.
fn copy_key(view: &mut View, source: &[u8], number: u8, target: &[u8], replace: bool) -> Outcome<bool> {
    let Some(copy) = record(view, source)?.map(Draft::of) else { return Ok(false) };
    in_database(view, number, |view| {
        let is_free = replace || record(view, target)?.is_none();
        if is_free {
            copy.store(view, target)?;
        }
        Ok(is_free)
    })
}

pub fn rename(cx: &mut Context, words: Words, replace: bool) -> Outcome {
    let (source, target) = (words[1], words[2]);
    record(cx.view, source)?.ok_or(error("ERR no such key"))?;
    let moved = source != target && copy_key(cx.view, source, cx.view.database(), target, replace)?;
    if moved {
        cx.view.delete(source)?;
    }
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
    cx.out.integer(copy_key(cx.view, words[1], number, words[2], replace)?)
}

pub fn move_key(cx: &mut Context, words: Words) -> Outcome {
    let number = database(words[2])?;
    if number == cx.view.database() {
        return Err(SAME_KEY);
    }
    let moved = copy_key(cx.view, words[1], number, words[1], false)?;
    if moved {
        cx.view.delete(words[1])?;
    }
    cx.out.integer(moved)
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
    let selected = cx.view.database();
    (0..DATABASES as u8).filter(|&number| all || number == selected).try_for_each(|number| cx.view.flush(number))?;
    cx.out.ok()
}

/// The name under which Redis would hold the value. Tools use it to guess at sizes.
pub fn object_encoding(cx: &mut Context, words: Words) -> Outcome {
    let name = cx.view.inspect(words[2])?.map(|record| match record.kind {
        Kind::Hash => "listpack",
        Kind::String if parse_integer(record.value).is_some() => "int",
        Kind::String if record.value.len() <= 44 => "embstr",
        Kind::String => "raw",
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

/// Opens a `DUMP` payload, and names its version. A record's stored form and a CRC-32 follow.
const DUMP_MAGIC: &[u8] = b"nmdb\x01";

pub fn dump(cx: &mut Context, words: Words) -> Outcome {
    let now_ms = cx.view.now_ms();
    let Some(old) = record(cx.view, words[1])? else { return cx.out.null() };
    let Draft { value, kind, flags, .. } = Draft::with_expiry(old, 0, now_ms);
    let mut payload = DUMP_MAGIC.to_vec();
    Record { kind, flags, ..Record::new(&value) }.encode(&mut payload);
    payload.extend(crc32fast::hash(&payload).to_le_bytes());
    cx.out.bulk(payload)
}

pub fn restore(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut replace, mut clock) = (&words[4..], false, Clock::Px);
    let (mut idle_s, mut has_frequency) = (None, false);
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"replace" => replace = true,
            b"absttl" => clock = Clock::PxAt,
            b"idletime" if !has_frequency => match integer(operand(&mut options)?)? {
                ..0 => return Err(error("ERR Invalid IDLETIME value, must be >= 0")),
                seconds => idle_s = Some(u32::try_from(seconds).unwrap_or(u32::MAX)),
            },
            b"freq" if idle_s.is_none() => match integer(operand(&mut options)?)? {
                0..=255 => has_frequency = true,
                _ => return Err(error("ERR Invalid FREQ value, must be >= 0 and <= 255")),
            },
            _ => return Err(SYNTAX),
        }
    }
    if !replace && record(cx.view, words[1])?.is_some() {
        return Err(error("BUSYKEY Target key name already exists."));
    }
    let now_ms = cx.view.now_ms();
    let expires_ms = match integer(words[2])? {
        ..0 => return Err(error("ERR Invalid TTL value, must be >= 0")),
        0 => 0,
        _ => clock.read(words[2], 1, now_ms, words[0])?,
    };
    let dumped = words[3]
        .split_last_chunk()
        .filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum)
        .and_then(|(body, _)| Record::decode(body.strip_prefix(DUMP_MAGIC)?))
        .ok_or(error("ERR DUMP payload version or checksum are wrong"))?;
    Draft::with_expiry(dumped, expires_ms, now_ms).store(cx.view, words[1])?;
    if let Some(idle_s) = idle_s {
        cx.view.set_idle(words[1], idle_s);
    }
    cx.out.ok()
}
