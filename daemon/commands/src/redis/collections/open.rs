//! What the commands of all kinds of collection share: opening a key, ranks, and the limit of a reply.

use std::ops::Range;

use nmdb_backend::Kind;
use nmdb_backend::collection::Element;
use nmdb_backend::tree::Size;
use nmdb_transport::RefusalKind;
use nmdb_view::{Halt, Holding, Opened, View};

use crate::redis::context::{Context, Failure, Out, Outcome, SYNTAX, WRONG_KIND, Words, error};
use crate::redis::words::{is, parse_integer};

/// What an element takes in a reply, beside its bytes.
pub const FRAMING_BYTES: u64 = 8;

#[inline]
pub fn find(view: &mut View, key: &[u8], kind: Kind) -> Outcome<Option<Opened>> {
    match view.open(key)? {
        Holding::Collection(collection) if collection.kind() == kind => Ok(Some(collection)),
        Holding::Nothing => Ok(None),
        _ => Err(WRONG_KIND),
    }
}

/// A missing key reads as an empty collection.
#[inline]
pub fn open(view: &mut View, key: &[u8], kind: Kind) -> Outcome<Opened> {
    Ok(find(view, key, kind)?.unwrap_or_else(|| Opened::new(kind, key)))
}

pub fn length(cx: &mut Context, key: &[u8], kind: Kind) -> Outcome {
    cx.out.integer(find(cx.view, key, kind)?.map_or(0, |collection| collection.count()))
}

pub fn size(collection: &Opened) -> Size {
    Size { count: collection.count(), bytes: collection.bytes() }
}

/// The ranks from one index to another, both included. A negative index counts from the end.
pub fn ranks(first: i64, last: i64, count: u64) -> Range<u64> {
    let rank = |index: i64| i128::from(index) + if index < 0 { i128::from(count) } else { 0 };
    let [start, end] = [rank(first), rank(last) + 1].map(|rank| rank.clamp(0, count.into()) as u64);
    if start < end { start..end } else { 0..0 }
}

/// At most `most` of these ranks, from their start or from their end.
pub fn take(ranks: Range<u64>, most: u64, is_reverse: bool) -> Range<u64> {
    let count = most.min(ranks.end.saturating_sub(ranks.start));
    if is_reverse { ranks.end - count..ranks.end } else { ranks.start..ranks.start + count }
}

/// The same number of ranks, counted from the other end if `is_reverse`.
pub fn mirrored(ranks: Range<u64>, count: u64, is_reverse: bool) -> Range<u64> {
    if is_reverse { count - ranks.end..count - ranks.start } else { ranks }
}

/// Refuses a reply of this many bytes of elements, which are all in memory at once. `remedy` names a way round.
pub fn admit_bytes(view: &View, bytes: u64, remedy: &str) -> Result<(), Halt> {
    let limit = view.budget().elements_bytes_max;
    if bytes <= limit as u64 {
        return Ok(());
    }
    Err(Halt::refuse(
        RefusalKind::ReplyTooLarge,
        format!("the reply exceeds {limit} bytes; {remedy}, or raise --memory"),
    ))
}

/// The same for the elements of these ranks, none of which it reads. A single one is always let through.
pub fn admit_ranks(view: &mut View, collection: &mut Opened, ranks: &Range<u64>, remedy: &str) -> Outcome {
    let framing = FRAMING_BYTES * (ranks.end - ranks.start);
    if framing > FRAMING_BYTES && collection.bytes() + framing > view.budget().elements_bytes_max as u64 {
        let bytes = collection.tree(0, view).weigh(ranks.clone())?;
        admit_bytes(view, bytes.saturating_add(framing), remedy)?;
    }
    Ok(())
}

/// Has `send` reply with each element of these ranks.
pub fn send_ranks(
    cx: &mut Context,
    collection: &mut Opened,
    (ranks, is_reverse): (Range<u64>, bool),
    remedy: &str,
    mut send: impl FnMut(&mut Out, Element) -> Outcome,
) -> Outcome {
    admit_ranks(cx.view, collection, &ranks, remedy)?;
    Ok(collection.visit(cx.view, ranks, is_reverse, &mut |element| drop(send(&mut cx.out, element)))?)
}

/// Does something that only reads for each item. It goes on after one has parked, so that all their loads start at once.
pub fn each<T, E: MayPark>(
    items: impl IntoIterator<Item = T>,
    mut read: impl FnMut(T) -> Result<(), E>,
) -> Result<(), E> {
    let mut outcome = Ok(());
    for item in items {
        match read(item) {
            Err(park) if park.is_park() => outcome = Err(park),
            other => other?,
        }
    }
    outcome
}

pub trait MayPark {
    fn is_park(&self) -> bool;
}

impl MayPark for Halt {
    fn is_park(&self) -> bool {
        *self == Self::Park
    }
}

impl MayPark for Failure {
    fn is_park(&self) -> bool {
        matches!(self, Self::Halt(Halt::Park))
    }
}

/// An integer that is at least `least`. Anything else gets this error.
pub fn at_least(word: &[u8], least: i64, complaint: &'static str) -> Outcome<u64> {
    parse_integer(word).filter(|&number| number >= least).map(i64::cast_unsigned).ok_or(error(complaint))
}

/// The optional last word of the commands that pop.
pub fn pop_count(word: Option<&&[u8]>) -> Outcome<Option<u64>> {
    word.map(|word| at_least(word, 0, "ERR value is out of range, must be positive")).transpose()
}

/// Whether `word` is the second of two names.
pub fn choice(word: &[u8], names: [&str; 2]) -> Outcome<bool> {
    names.iter().position(|name| is(word, name)).map(|index| index == 1).ok_or(SYNTAX)
}

/// Reads `numkeys key... END [COUNT count]`, where `ends` are the names of the two ends.
pub fn pop_arguments<'a>(words: Words<'a>, ends: [&str; 2]) -> Outcome<(Words<'a>, bool, u64)> {
    let count = at_least(words[0], 1, "ERR numkeys should be greater than 0")?;
    let Some((keys, [end, options @ ..])) = words[1..].split_at_checked(count as usize) else { return Err(SYNTAX) };
    let is_reverse = choice(end, ends)?;
    match options {
        [] => Ok((keys, is_reverse, 1)),
        [name, count, rest @ ..] if is(name, "count") => {
            let count = at_least(count, 1, "ERR count should be greater than 0")?;
            if rest.is_empty() { Ok((keys, is_reverse, count)) } else { Err(SYNTAX) }
        }
        _ => Err(SYNTAX),
    }
}

/// The first of these keys that exists. A command that has blocked waits on if a key gets another kind.
pub fn first_awaited<'a>(cx: &mut Context, keys: Words<'a>, kind: Kind) -> Outcome<Option<(&'a [u8], Opened)>> {
    if keys.len() > 1 {
        cx.view.preload(keys.iter().copied())?;
    }
    for &key in keys {
        match find(cx.view, key, kind) {
            Ok(None) => {}
            Err(Failure::Error(_)) if cx.view.has_blocked() => {}
            found => return found.map(|found| Some((key, found?))),
        }
    }
    Ok(None)
}
