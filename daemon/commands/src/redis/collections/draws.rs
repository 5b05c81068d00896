//! Drawing members at random. Each is as likely as any other, since a draw is of a rank.

use fastrand::Rng;
use foldhash::HashSet;
use nmdb_backend::Kind;
use nmdb_backend::collection::Element;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use super::hash_table::AnyHash;
use super::open::{FRAMING_BYTES, admit_bytes, each, find, open, pop_count};
use super::sets;
use crate::redis::context::{Context, Out, Outcome, SYNTAX, Words, complaint, error};
use crate::redis::words::{integer, is};

/// The most that is drawn with repetition.
const DRAWS_MAX: u64 = 1 << 20;

/// Draws among `all` elements, which take `bytes` together. A negative count allows repetition.
fn draw(view: &View, random: &mut Rng, count: i64, all: u64, bytes: u64) -> Outcome<Vec<u64>> {
    let wanted = if count < 0 && all > 0 { count.unsigned_abs() } else { all.min(count.cast_unsigned()) };
    if count < 0 && wanted > DRAWS_MAX {
        return Err(complaint(format_args!("value is out of range; draw at most {DRAWS_MAX} at a time")));
    } else if wanted > 1 {
        admit_bytes(view, wanted.saturating_mul(bytes / all + FRAMING_BYTES), "draw fewer")?;
    }
    if count < 0 {
        return Ok((0..wanted).map(|_| random.u64(..all)).collect());
    } else if wanted == all {
        return Ok((0..all).collect());
    }
    // Floyd's way to draw without repetition.
    let mut drawn = HashSet::default();
    let mut ranks = Vec::new();
    for top in all - wanted..all {
        let rank = Some(random.u64(..=top)).filter(|rank| !drawn.contains(rank)).unwrap_or(top);
        drawn.insert(rank);
        ranks.push(rank);
    }
    random.shuffle(&mut ranks);
    Ok(ranks)
}

/// Reads `[count [OPTION]]`.
fn arguments(words: Words, option: Option<&str>) -> Outcome<(Option<i64>, bool)> {
    let count = words.get(2).map(|word| integer(word)).transpose();
    if count.as_ref().is_ok_and(|count| *count == Some(i64::MIN)) {
        return Err(error(
            "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        ));
    }
    match (words.get(3..).unwrap_or_default(), option) {
        ([], _) => Ok((count?, false)),
        ([word], Some(option)) if is(word, option) => match count? {
            Some(count) if count.unsigned_abs() > i64::MAX.cast_unsigned() / 2 => {
                Err(error("ERR value is out of range"))
            }
            count => Ok((count, true)),
        },
        (_, Some(_)) => count.and(Err(SYNTAX)),
        (_, None) => Err(SYNTAX),
    }
}

/// Replies with what is drawn from `all` elements. `send` is given each rank, and whether to send a pair.
fn reply(
    cx: &mut Context,
    (count, is_paired): (Option<i64>, bool),
    (all, bytes): (u64, u64),
    mut send: impl FnMut(&mut Context, u64) -> Outcome,
) -> Outcome {
    let ranks = draw(cx.view, &mut cx.connection.random, count.unwrap_or(1), all, bytes)?;
    match count {
        Some(_) => cx.out.part(if is_paired { Part::Pairs(ranks.len()) } else { Part::Array(ranks.len()) })?,
        None if ranks.is_empty() => cx.out.null()?,
        None => {}
    }
    each(ranks, |rank| send(cx, rank).and_then(|()| Ok(cx.out.0.check()?)))
}

fn send(out: &mut Out, element: Element, kind: Kind, is_paired: bool) -> Outcome {
    match kind {
        _ if !is_paired => out.bulk(element.name),
        Kind::SortedSet => super::sorted::send_pair(out, element),
        _ => out.part(Part::Pair).and_then(|()| out.bulk(element.name)).and_then(|()| out.bulk(element.value)),
    }
}

fn reply_from(cx: &mut Context, arguments: (Option<i64>, bool), collection: &mut Opened) -> Outcome {
    let (kind, size) = (collection.kind(), (collection.count(), collection.bytes()));
    reply(cx, arguments, size, |cx, rank| send(&mut cx.out, collection.element(cx.view, rank)?, kind, arguments.1))
}

/// `SRANDMEMBER` and `ZRANDMEMBER`.
pub fn member(cx: &mut Context, words: Words, kind: Kind) -> Outcome {
    let arguments = arguments(words, (kind == Kind::SortedSet).then_some("withscores"))?;
    let mut collection = open(cx.view, words[1], kind)?;
    reply_from(cx, arguments, &mut collection)
}

pub fn hrandfield(cx: &mut Context, words: Words) -> Outcome {
    let (arguments, mut copy) = (arguments(words, Some("withvalues"))?, Vec::new());
    let mut table = AnyHash::open(cx.view, words[1], &mut copy)?;
    let live = table.count(cx.view)?;
    if let AnyHash::Large(hash) = &mut table
        && hash.count() == live
    {
        return reply_from(cx, arguments, hash);
    }
    let mut fields = Vec::new();
    table.visit(cx.view, &mut |field| fields.push((field.name.to_vec(), field.value.to_vec())))?;
    let bytes = fields.iter().map(|(name, value)| (name.len() + value.len()) as u64).sum();
    reply(cx, arguments, (fields.len() as u64, bytes), |cx, rank| {
        let (name, value) = &fields[rank as usize];
        send(&mut cx.out, Element { value, ..Element::new(name, 0.0) }, Kind::Hash, arguments.1)
    })
}

pub fn spop(cx: &mut Context, words: Words) -> Outcome {
    let count = if words.len() > 3 { Err(SYNTAX) } else { pop_count(words.get(2)) }?;
    let Some(mut set) = find(cx.view, words[1], Kind::Set)?.filter(|_| count != Some(0)) else {
        return if count.is_some() { cx.out.part(Part::Set(0)) } else { cx.out.null() };
    };
    if count >= Some(set.count()) {
        sets::send_all(cx, &mut set)?;
        return Ok(cx.view.delete(words[1])?);
    }
    let ranks = draw(cx.view, &mut cx.connection.random, count.unwrap_or(1).cast_signed(), set.count(), set.bytes())?;
    let mut members = Vec::new();
    each(ranks, |rank| -> Outcome {
        Ok(set.element(cx.view, rank).map(|member| members.push(member.name.to_vec()))?)
    })?;
    sets::change(cx.view, &mut set, &members, |set, member| set.remove(member))?;
    cx.view.save(words[1], &mut set)?;
    if count.is_some() {
        cx.out.part(Part::Set(members.len()))?;
    }
    members.iter().try_for_each(|member| cx.out.bulk(member))
}
