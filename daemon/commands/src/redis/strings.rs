//! String commands.

use nmdb_backend::{Kind, Record};

use super::context::{Context, Draft, Outcome, SYNTAX, Words, error, record, string, wrong_arity};
use super::float::{Float, NOT_A_FLOAT};
use super::words::{Clock, Keyword, Lifetime, add, integer, operand, parse_integer, require};
use nmdb_view::View;

/// Refuses a length before a value is grown to it.
pub fn checked_length(view: &mut View, length: u64) -> Outcome<usize> {
    let fits = usize::try_from(length).ok().filter(|&length| length <= view.budget().value_bytes_max);
    fits.ok_or(error("ERR string exceeds maximum allowed size (--max-value)"))
}

pub fn draft(view: &mut View, key: &[u8]) -> Outcome<Draft> {
    Ok(string(view, key)?.map(Draft::of).unwrap_or_default())
}

/// The value of a string, which is empty for a missing key.
pub fn value<'a>(view: &'a mut View, key: &[u8]) -> Outcome<&'a [u8]> {
    Ok(string(view, key)?.unwrap_or_default().value)
}

/// Replaces whatever the key holds. Without `expires_ms`, it keeps its expiry.
fn overwrite(view: &mut View, key: &[u8], value: &[u8], expires_ms: Option<u64>) -> Outcome {
    let expires_ms = match expires_ms {
        Some(expires_ms) => expires_ms,
        None => super::expiry::of_key(view, key)?.unwrap_or(0),
    };
    view.put(key, Record { expires_ms, ..Record::new(value) })?;
    Ok(())
}

pub fn get(cx: &mut Context, words: Words) -> Outcome {
    cx.out.bulk_or_null(string(cx.view, words[1])?.map(|record| record.value))
}

pub fn set(cx: &mut Context, words: Words) -> Outcome {
    let (key, mut options) = (words[1], &words[3..]);
    let (mut must_exist, mut must_equal, mut return_old, mut lifetime) = (None, None, false, Lifetime::default());
    while let Some(&option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"nx" if must_equal.is_none() => require(&mut must_exist, false)?,
            b"xx" if must_equal.is_none() => require(&mut must_exist, true)?,
            b"ifeq" if must_exist.is_none() && must_equal.is_none() => must_equal = Some(operand(&mut options)?),
            b"get" => return_old = true,
            _ => lifetime.accept(option, "keepttl", &mut options)?,
        }
    }
    let expires_ms = lifetime.on_write(1, cx.view.now_ms(), words[0])?;
    let old = match (return_old || must_equal.is_some(), must_exist) {
        (true, _) => string(cx.view, key)?,
        (false, Some(_)) => record(cx.view, key)?,
        (false, None) => None,
    };
    let old = old.map(|record| record.value);
    let allowed =
        must_exist.is_none_or(|wanted| wanted == old.is_some()) && (must_equal.is_none() || must_equal == old);
    match (return_old, allowed) {
        (true, _) => cx.out.bulk_or_null(old)?,
        (false, true) => cx.out.ok()?,
        (false, false) => cx.out.null()?,
    }
    if allowed { overwrite(cx.view, key, words[2], expires_ms) } else { Ok(()) }
}

pub fn setex(cx: &mut Context, words: Words, clock: Clock) -> Outcome {
    let expires_ms = clock.read(words[2], 1, cx.view.now_ms(), words[0])?;
    overwrite(cx.view, words[1], words[3], Some(expires_ms))?;
    cx.out.ok()
}

pub fn getset(cx: &mut Context, words: Words) -> Outcome {
    get(cx, words)?;
    overwrite(cx.view, words[1], words[2], Some(0))
}

pub fn getdel(cx: &mut Context, words: Words) -> Outcome {
    get(cx, words)?;
    Ok(cx.view.delete(words[1])?)
}

pub fn getex(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut lifetime) = (&words[2..], Lifetime::default());
    while let Some(&option) = options.split_off_first() {
        lifetime.accept(option, "persist", &mut options)?;
    }
    let expires_ms = lifetime.on_read(1, cx.view.now_ms(), words[0])?;
    get(cx, words)?;
    expires_ms.map_or(Ok(()), |expires_ms| super::expiry::change(cx.view, words[1], expires_ms))
}

pub fn delifeq(cx: &mut Context, words: Words) -> Outcome {
    let is_equal = string(cx.view, words[1])?.is_some_and(|record| record.value == words[2]);
    if is_equal {
        cx.view.delete(words[1])?;
    }
    cx.out.integer(is_equal)
}

pub fn mget(cx: &mut Context, words: Words) -> Outcome {
    cx.view.preload(words[1..].iter().copied())?;
    cx.out.array(words.len() - 1)?;
    words[1..].iter().try_for_each(|key| {
        let found = record(cx.view, key)?.filter(|record| record.kind == Kind::String);
        cx.out.bulk_or_null(found.map(|record| record.value))
    })
}

/// Writes all of the pairs or, if one of their keys fails `must_exist`, none.
fn set_all(view: &mut View, pairs: Words, must_exist: Option<bool>, expires_ms: Option<u64>) -> Outcome<bool> {
    let keys = pairs.iter().copied().step_by(2);
    if must_exist.is_some() || expires_ms.is_none() {
        view.preload(keys.clone())?;
    }
    for key in keys.filter(|_| must_exist.is_some()) {
        if Some(record(view, key)?.is_some()) != must_exist {
            return Ok(false);
        }
    }
    pairs.chunks_exact(2).try_for_each(|pair| overwrite(view, pair[0], pair[1], expires_ms))?;
    Ok(true)
}

pub fn mset(cx: &mut Context, words: Words) -> Outcome {
    if words.len().is_multiple_of(2) {
        return Err(wrong_arity("mset"));
    }
    set_all(cx.view, &words[1..], None, Some(0))?;
    cx.out.ok()
}

/// Also `SETNX`.
pub fn msetnx(cx: &mut Context, words: Words) -> Outcome {
    if words.len().is_multiple_of(2) {
        return Err(wrong_arity("msetnx"));
    }
    cx.out.integer(set_all(cx.view, &words[1..], Some(false), Some(0))?)
}

pub fn msetex(cx: &mut Context, words: Words) -> Outcome {
    let count = parse_integer(words[1]).filter(|count| (1..=i32::MAX.into()).contains(count));
    let count = count.ok_or(error("ERR invalid numkeys value or out of range"))?;
    let (pairs, mut options) = words[2..].split_at_checked(2 * count as usize).ok_or(SYNTAX)?;
    let (mut must_exist, mut lifetime) = (None, Lifetime::default());
    while let Some(&option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"nx" => require(&mut must_exist, false)?,
            b"xx" => require(&mut must_exist, true)?,
            _ => lifetime.accept(option, "keepttl", &mut options)?,
        }
    }
    let expires_ms = lifetime.on_write(1, cx.view.now_ms(), words[0])?;
    cx.out.integer(set_all(cx.view, pairs, must_exist, expires_ms)?)
}

pub fn increment(cx: &mut Context, key: &[u8], delta: i64) -> Outcome {
    let old = string(cx.view, key)?.unwrap_or(Record::new(b"0"));
    let (sum, flags, expires_ms) = (add(integer(old.value)?, delta)?, old.flags, old.expires_ms);
    cx.view.put_sum(key, Record { flags, expires_ms, ..Record::new(itoa::Buffer::new().format(sum).as_bytes()) })?;
    cx.out.integer(sum)
}

pub fn decrby(cx: &mut Context, words: Words) -> Outcome {
    let delta = integer(words[2])?.checked_neg().ok_or(error("ERR decrement would overflow"))?;
    increment(cx, words[1], delta)
}

pub fn incrbyfloat(cx: &mut Context, words: Words) -> Outcome {
    let old = string(cx.view, words[1])?.unwrap_or(Record::new(b"0"));
    let (number, delta) = Float::parse(old.value).zip(Float::parse(words[2])).ok_or(NOT_A_FLOAT)?;
    let new = Draft { value: number.sum_as_text(delta)?.into(), ..Draft::of(old) };
    new.store(cx.view, words[1])?;
    cx.out.bulk(new.value)
}

pub fn append(cx: &mut Context, words: Words) -> Outcome {
    let mut new = draft(cx.view, words[1])?;
    checked_length(cx.view, (new.value.len() + words[2].len()) as u64)?;
    new.value.extend_from_slice(words[2]);
    new.store(cx.view, words[1])?;
    cx.out.integer(new.value.len())
}

pub fn strlen(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(value(cx.view, words[1])?.len())
}

/// The positions from `first` to `last`, where negative ones count from the end.
pub fn span(first: i64, last: i64, length: usize) -> std::ops::Range<usize> {
    let place = |index: i64| if index < 0 { (index + length as i64).max(0) } else { index } as usize;
    let end = (place(last) + 1).min(length);
    place(first).min(end)..end
}

pub fn getrange(cx: &mut Context, words: Words) -> Outcome {
    let (first, last) = (integer(words[2])?, integer(words[3])?);
    let value = value(cx.view, words[1])?;
    cx.out.bulk(if first < 0 && first > last { &[] } else { &value[span(first, last, value.len())] })
}

pub fn setrange(cx: &mut Context, words: Words) -> Outcome {
    let offset = u64::try_from(integer(words[2])?).or(Err(error("ERR offset is out of range")))?;
    let (mut new, patch) = (draft(cx.view, words[1])?, words[3]);
    if !patch.is_empty() {
        let end = checked_length(cx.view, offset + patch.len() as u64)?;
        new.value.resize(new.value.len().max(end), 0);
        new.value[end - patch.len()..end].copy_from_slice(patch);
        new.store(cx.view, words[1])?;
    }
    cx.out.integer(new.value.len())
}
