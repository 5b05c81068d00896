//! Hash commands. A hash is one record, so a change to any field writes all of them.

use nmdb_backend::hash::{Field, FieldMap, Hash, Packed};
use nmdb_backend::{Kind, glob};
use nmdb_transport::wire::resp::Part;

use super::context::{Context, Draft, Outcome, SYNTAX, Words, complaint, error, record_of_kind, shown, wrong_arity};
use super::float::{Float, NOT_A_FLOAT};
use super::scan::{ScanOptions, cursor};
use super::words::{add, integer, is, parse_integer};
use nmdb_view::View;

/// The most fields that `HRANDFIELD` draws with repetition.
const DRAWS_MAX: u64 = 1 << 20;

/// A missing key reads as an empty hash.
pub fn hash<'a>(view: &'a mut View, key: &[u8]) -> Outcome<Hash<'a>> {
    let now_ms = view.now_ms();
    Ok(record_of_kind(view, key, Kind::Hash)?.map(|record| Hash::new(&record, now_ms)).unwrap_or_default())
}

pub fn table<'a>(view: &'a mut View, key: &[u8]) -> Outcome<FieldMap<'a>> {
    hash(view, key).map(FieldMap::new)
}

/// An empty table gives a record that has expired, so storing it deletes the key.
pub fn pack(table: FieldMap<'_>) -> Draft {
    let Packed { value, expires_ms } = table.pack().unwrap_or(Packed::GONE);
    Draft { value, kind: Kind::Hash, flags: 0, expires_ms }
}

/// Returns how many of the fields are new.
fn insert_pairs(view: &mut View, words: Words) -> Outcome<usize> {
    let (pairs, []) = words[2..].as_chunks() else { return Err(wrong_arity(&shown(words[0]).to_lowercase())) };
    let mut table = table(view, words[1])?;
    let added = pairs.iter().filter(|&&[name, value]| table.insert(Field { name, value, expires_ms: 0 }).is_none());
    let added = added.count();
    pack(table).store(view, words[1])?;
    Ok(added)
}

pub fn hset(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(insert_pairs(cx.view, words)?)
}

pub fn hmset(cx: &mut Context, words: Words) -> Outcome {
    insert_pairs(cx.view, words)?;
    cx.out.ok()
}

pub fn hsetnx(cx: &mut Context, words: Words) -> Outcome {
    if hash(cx.view, words[1])?.get(words[2]).is_some() { cx.out.integer(0) } else { hset(cx, words) }
}

pub fn hget(cx: &mut Context, words: Words) -> Outcome {
    cx.out.bulk_or_null(hash(cx.view, words[1])?.get(words[2]).map(|field| field.value))
}

pub fn hmget(cx: &mut Context, words: Words) -> Outcome {
    let mut table = table(cx.view, words[1])?;
    cx.out.array(words.len() - 2)?;
    words[2..].iter().try_for_each(|name| cx.out.bulk_or_null(table.get(name).map(|field| field.value)))
}

pub fn hdel(cx: &mut Context, words: Words) -> Outcome {
    let mut table = table(cx.view, words[1])?;
    let removed = words[2..].iter().filter_map(|name| table.remove(name)).count();
    if removed > 0 {
        pack(table).store(cx.view, words[1])?;
    }
    cx.out.integer(removed)
}

pub fn hlen(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(hash(cx.view, words[1])?.fields().count())
}

pub fn hexists(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(hash(cx.view, words[1])?.get(words[2]).is_some())
}

pub fn hstrlen(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(hash(cx.view, words[1])?.get(words[2]).map_or(0, |field| field.value.len()))
}

/// `HKEYS` and `HVALS`.
pub fn list(cx: &mut Context, words: Words, pick: fn(Field<'_>) -> &[u8]) -> Outcome {
    let hash = hash(cx.view, words[1])?;
    cx.out.array(hash.fields().count())?;
    hash.fields().try_for_each(|field| cx.out.bulk(pick(field)))
}

pub fn hgetall(cx: &mut Context, words: Words) -> Outcome {
    let hash = hash(cx.view, words[1])?;
    cx.out.part(Part::Map(hash.fields().count()))?;
    hash.fields().flat_map(|field| [field.name, field.value]).try_for_each(|bytes| cx.out.bulk(bytes))
}

/// Gives a field the value that `change` makes of its old one, and keeps its expiry.
fn update<T: ToString>(view: &mut View, words: Words, change: impl FnOnce(Option<&[u8]>) -> Outcome<T>) -> Outcome<T> {
    let hash = hash(view, words[1])?;
    let old = hash.get(words[2]);
    let new = change(old.map(|field| field.value))?;
    let text = new.to_string();
    let mut table = FieldMap::new(hash);
    table.insert(Field { name: words[2], value: text.as_bytes(), expires_ms: old.map_or(0, |field| field.expires_ms) });
    pack(table).store(view, words[1])?;
    Ok(new)
}

pub fn hincrby(cx: &mut Context, words: Words) -> Outcome {
    let delta = integer(words[3])?;
    cx.out.integer(update(cx.view, words, |old| {
        add(old.map_or(Some(0), parse_integer).ok_or(error("ERR hash value is not an integer"))?, delta)
    })?)
}

pub fn hincrbyfloat(cx: &mut Context, words: Words) -> Outcome {
    let delta = Float::parse(words[3]).ok_or(NOT_A_FLOAT)?;
    if !delta.is_finite() {
        return Err(error("ERR value is NaN or Infinity"));
    }
    cx.out.bulk(update(cx.view, words, |old| {
        old.map_or(Some(Float::ZERO), Float::parse).ok_or(error("ERR hash value is not a float"))?.sum_as_text(delta)
    })?)
}

pub fn hrandfield(cx: &mut Context, words: Words) -> Outcome {
    let count = words.get(2).map(|word| integer(word)).transpose()?;
    let with_values = match words.get(3..).unwrap_or_default() {
        [] => false,
        [option] if is(option, "withvalues") => true,
        _ => return Err(SYNTAX),
    };
    let mut fields: Vec<Field> = hash(cx.view, words[1])?.fields().collect();
    let random = &mut cx.connection.random;
    match count {
        None => return cx.out.bulk_or_null(random.choice(&fields).map(|field| field.name)),
        Some(count @ 0..) if (count as usize) < fields.len() => {
            random.shuffle(&mut fields);
            fields.truncate(count as usize);
        }
        Some(0..) => {}
        Some(count) if count.unsigned_abs() > DRAWS_MAX => {
            return Err(complaint(format_args!("value is out of range; draw at most {DRAWS_MAX} fields")));
        }
        Some(count) => fields = (count..0).filter_map(|_| random.choice(&fields).copied()).collect(),
    }
    cx.out.part(if with_values { Part::Pairs(fields.len()) } else { Part::Array(fields.len()) })?;
    for field in fields {
        if with_values {
            cx.out.part(Part::Pair)?;
        }
        [field.name, field.value][..1 + usize::from(with_values)].iter().try_for_each(|bytes| cx.out.bulk(bytes))?;
    }
    Ok(())
}

/// Returns the whole hash at once, as Redis does for a small one.
pub fn hscan(cx: &mut Context, words: Words) -> Outcome {
    cursor(words[2])?;
    let mut fields = hash(cx.view, words[1])?.fields().peekable();
    let mut found = Vec::new();
    if fields.peek().is_some() {
        let options = ScanOptions::parse(&words[3..], true)?;
        for field in fields.filter(|field| glob::matches(options.pattern, field.name)) {
            found.extend([field.name, field.value].into_iter().take(1 + usize::from(options.with_values)));
        }
    }
    cx.out.array(2)?;
    cx.out.bulk("0")?;
    cx.out.bulks(&found)
}
