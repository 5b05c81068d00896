//! Hash commands that take a `FIELDS` list, most of them for the expiry of single fields.

use nmdb_backend::hash::Field;

use super::hash_table::{AnyHash, count_expired};
use crate::redis::context::{Context, Failure, Out, Outcome, SYNTAX, Words, error};
use crate::redis::events;
use crate::redis::words::{Clock, ExpiryGuard, Keyword, Lifetime, integer, is, require};

const BAD_COUNT: Failure = error("ERR numfields should be greater than 0 and match the provided number of fields");
const NO_FIELD: i64 = -2;

/// What a command does to a field that exists.
#[derive(Clone, Copy)]
enum Change {
    /// With 0 for none.
    Expiry(u64),
    Removal,
}

/// Reads `count word...`, with `width` words for each field.
fn counted<'a>(words: Words<'a>, width: usize, mismatch: Failure) -> Outcome<Words<'a>> {
    let Some((count, list)) = words.split_first() else { return Err(mismatch) };
    let count = usize::try_from(integer(count)?).unwrap_or(0);
    if count > 0 && count.checked_mul(width) == Some(list.len()) { Ok(list) } else { Err(mismatch) }
}

/// Reads `FIELDS count name...`.
fn named<'a>(words: Words<'a>, mismatch: Failure) -> Outcome<Words<'a>> {
    if is(words[0], "fields") { counted(&words[1..], 1, mismatch) } else { Err(SYNTAX) }
}

/// Reads `option... FIELDS count word...`, and returns the words. `option` takes what it needs.
fn after_options<'a>(
    mut words: Words<'a>,
    width: usize,
    mut option: impl FnMut(&'a [u8], &mut Words<'a>) -> Outcome,
) -> Outcome<Words<'a>> {
    let end = words.iter().position(|word| is(word, "fields")).ok_or(BAD_COUNT)?;
    let mut options = words.split_off(..end).unwrap_or_default();
    while let Some(word) = options.split_off_first() {
        option(word, &mut options)?;
    }
    counted(&words[1..], width, BAD_COUNT)
}

pub fn hexpire(cx: &mut Context, words: Words, clock: Clock) -> Outcome {
    let mut options = Vec::new();
    let names = after_options(&words[3..], 1, |word, _| {
        options.push(word);
        Ok(())
    })?;
    let (guard, now_ms) = (ExpiryGuard::parse(&options)?, cx.view.now_ms());
    let expires_ms = clock.read(words[2], 0, now_ms, words[0])?;
    change_each(cx, words[1], names, |field| match guard.allows(field.expires_ms, expires_ms) {
        false => (0, None),
        true => (if expires_ms <= now_ms { 2 } else { 1 }, Some(expires_ms)),
    })
}

pub fn hpersist(cx: &mut Context, words: Words) -> Outcome {
    let names = named(&words[2..], BAD_COUNT)?;
    change_each(cx, words[1], names, |field| if field.expires_ms == 0 { (-1, None) } else { (1, Some(0)) })
}

pub fn httl(cx: &mut Context, words: Words, clock: Clock) -> Outcome {
    let (names, now_ms) = (named(&words[2..], SYNTAX)?, cx.view.now_ms());
    change_each(cx, words[1], names, |field| (clock.show(field.expires_ms, now_ms), None))
}

/// Replies with a number for each field. `decide` gives that number, and perhaps a new expiry.
fn change_each(cx: &mut Context, key: &[u8], names: Words, decide: impl Fn(Field) -> (i64, Option<u64>)) -> Outcome {
    visit(cx, key, names, |field, out| {
        let (number, expires_ms) = field.map_or((NO_FIELD, None), &decide);
        out.integer(number).map(|()| expires_ms.map(Change::Expiry))
    })
}

/// Replies with an array, in which `reply` writes an element for each name and may return a change.
fn visit(
    cx: &mut Context,
    key: &[u8],
    names: Words,
    reply: impl Fn(Option<Field>, &mut Out) -> Outcome<Option<Change>>,
) -> Outcome {
    let (mut copy, mut changed) = (Vec::new(), false);
    let mut table = AnyHash::open(cx.view, key, &mut copy)?;
    table.preload(cx.view, names, 1)?;
    cx.out.array(names.len())?;
    for name in names {
        let field = table.get(cx.view, name)?;
        let Some(change) = reply(field, &mut cx.out)?.filter(|_| field.is_some()) else { continue };
        changed = true;
        match change {
            Change::Expiry(expires_ms) => {
                note_expiry(cx, key, expires_ms, 1);
                table.set_expiry(cx.view, name, expires_ms)?;
            }
            Change::Removal => _ = table.remove(cx.view, name)?,
        }
    }
    if changed { table.save(cx.view, key) } else { Ok(()) }
}

/// Tells the listeners and the statistics that this many fields have got a new expiry.
fn note_expiry(cx: &mut Context, key: &[u8], expires_ms: u64, fields: u64) {
    match expires_ms {
        0 => events::say(cx, key, "hpersist"),
        _ if expires_ms > cx.view.now_ms() => events::say(cx, key, "hexpire"),
        _ => {
            events::say(cx, key, "hexpired");
            count_expired(cx.view, fields);
        }
    }
}

fn get_and_change(cx: &mut Context, key: &[u8], names: Words, change: Option<Change>) -> Outcome {
    visit(cx, key, names, |field, out| out.bulk_or_null(field.map(|field| field.value)).map(|()| change))
}

pub fn hgetex(cx: &mut Context, words: Words) -> Outcome {
    let mut lifetime = Lifetime::default();
    let names = after_options(&words[2..], 1, |option, rest| lifetime.accept(option, "persist", rest))?;
    let expires_ms = lifetime.on_read(0, cx.view.now_ms(), words[0])?;
    get_and_change(cx, words[1], names, expires_ms.map(Change::Expiry))
}

pub fn hgetdel(cx: &mut Context, words: Words) -> Outcome {
    get_and_change(cx, words[1], named(&words[2..], BAD_COUNT)?, Some(Change::Removal))
}

pub fn hsetex(cx: &mut Context, words: Words) -> Outcome {
    let (mut key_must_exist, mut fields_must_exist, mut lifetime) = (None, None, Lifetime::default());
    let pairs = after_options(&words[2..], 2, |option, rest| match Keyword::new(option).get() {
        b"nx" => require(&mut key_must_exist, false),
        b"xx" => require(&mut key_must_exist, true),
        b"fnx" => require(&mut fields_must_exist, false),
        b"fxx" => require(&mut fields_must_exist, true),
        _ => lifetime.accept(option, "keepttl", rest),
    })?;
    let mut copy = Vec::new();
    let mut table = AnyHash::open(cx.view, words[1], &mut copy)?;
    let new_ms = lifetime.on_write(0, cx.view.now_ms(), words[0])?;
    table.preload(cx.view, pairs, 2)?;
    let (pairs, mut is_allowed) = (pairs.as_chunks().0, key_must_exist != Some(table.is_empty()));
    for [name, _] in pairs.iter().filter(|_| fields_must_exist.is_some()) {
        is_allowed &= fields_must_exist == Some(table.get(cx.view, name)?.is_some());
    }
    if !is_allowed {
        return cx.out.integer(0);
    }
    for &[name, value] in pairs {
        let old_ms = table.get(cx.view, name)?.map_or(0, |field| field.expires_ms);
        table.set(cx.view, Field { name, value, expires_ms: new_ms.unwrap_or(old_ms) })?;
    }
    if let Some(new_ms @ 1..) = new_ms {
        // Fields that come expired count as given an expiry too.
        events::say(cx, words[1], "hexpire");
        note_expiry(cx, words[1], new_ms, pairs.len() as u64);
    }
    table.save(cx.view, words[1])?;
    cx.out.integer(1)
}
