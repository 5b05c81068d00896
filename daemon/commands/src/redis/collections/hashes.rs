//! Hash commands.

use nmdb_backend::hash::Field;
use nmdb_transport::wire::resp::Part;
use nmdb_view::View;

use super::hash_table::{AnyHash, with_field};
use super::open::each;
use crate::redis::context::{Context, Outcome, Words, error, shown, wrong_arity};
use crate::redis::float::{Float, NOT_A_FLOAT};
use crate::redis::words::{add, integer, parse_integer};

/// Returns how many of the fields are new.
fn insert_pairs(view: &mut View, words: Words) -> Outcome<usize> {
    let (pairs, []) = words[2..].as_chunks() else { return Err(wrong_arity(&shown(words[0]).to_lowercase())) };
    let (mut copy, mut added) = (Vec::new(), 0);
    let mut table = AnyHash::open(view, words[1], &mut copy)?;
    table.preload(view, &words[2..], 2)?;
    for &[name, value] in pairs {
        added += usize::from(table.set(view, Field { name, value, expires_ms: 0 })?);
    }
    table.save(view, words[1]).map(|()| added)
}

pub fn hset(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(insert_pairs(cx.view, words)?)
}

pub fn hmset(cx: &mut Context, words: Words) -> Outcome {
    insert_pairs(cx.view, words)?;
    cx.out.ok()
}

pub fn hsetnx(cx: &mut Context, words: Words) -> Outcome {
    if with_field(cx.view, words[1], words[2], |field| field.is_some())? { cx.out.integer(0) } else { hset(cx, words) }
}

pub fn hget(cx: &mut Context, words: Words) -> Outcome {
    with_field(cx.view, words[1], words[2], |field| cx.out.bulk_or_null(field.map(|field| field.value)))?
}

pub fn hmget(cx: &mut Context, words: Words) -> Outcome {
    let mut copy = Vec::new();
    let mut table = AnyHash::open(cx.view, words[1], &mut copy)?;
    cx.out.array(words.len() - 2)?;
    each(&words[2..], |name| cx.out.bulk_or_null(table.get(cx.view, name)?.map(|field| field.value)))
}

pub fn hdel(cx: &mut Context, words: Words) -> Outcome {
    let (mut copy, mut removed) = (Vec::new(), 0);
    let mut table = AnyHash::open(cx.view, words[1], &mut copy)?;
    table.preload(cx.view, &words[2..], 1)?;
    let is_large = matches!(&table, AnyHash::Large(hash) if hash.first_field_expiry_ms() != 0);
    for name in &words[2..] {
        // An expired field must stay as it is unless the hash is saved.
        if !is_large || table.get(cx.view, name)?.is_some() {
            removed += usize::from(table.remove(cx.view, name)?);
        }
    }
    if removed > 0 {
        table.save(cx.view, words[1])?;
    }
    cx.out.integer(removed)
}

pub fn hlen(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(AnyHash::open(cx.view, words[1], &mut Vec::new())?.count(cx.view)?)
}

pub fn hexists(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(with_field(cx.view, words[1], words[2], |field| field.is_some())?)
}

pub fn hstrlen(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(with_field(cx.view, words[1], words[2], |field| field.map_or(0, |field| field.value.len()))?)
}

/// `HKEYS`, `HVALS` and `HGETALL`.
pub fn list(cx: &mut Context, words: Words, with_names: bool, with_values: bool) -> Outcome {
    let mut copy = Vec::new();
    let mut table = AnyHash::open(cx.view, words[1], &mut copy)?;
    let count = table.count(cx.view)? as usize;
    cx.out.part(if with_names && with_values { Part::Map(count) } else { Part::Array(count) })?;
    table.visit(cx.view, &mut |field| {
        let parts = [with_names.then_some(field.name), with_values.then_some(field.value)];
        parts.into_iter().flatten().for_each(|bytes| drop(cx.out.bulk(bytes)));
    })
}

/// Gives a field the value that `change` makes of its old one, and keeps its expiry.
fn update<T: ToString>(view: &mut View, words: Words, change: impl FnOnce(Option<&[u8]>) -> Outcome<T>) -> Outcome<T> {
    let (mut copy, text, name) = (Vec::new(), &mut String::new(), words[2]);
    let mut table = AnyHash::open(view, words[1], &mut copy)?;
    let old = table.get(view, name)?;
    let (new, expires_ms) = (change(old.map(|field| field.value))?, old.map_or(0, |field| field.expires_ms));
    *text = new.to_string();
    table.set(view, Field { name, value: text.as_bytes(), expires_ms })?;
    table.save(view, words[1]).map(|()| new)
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
