//! Lists, by their ends and by index.

use nmdb_backend::Kind;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use super::open::{choice, find, first_awaited, open, pop_arguments, pop_count, ranks, send_ranks, take};
use crate::redis::blocking::{self, Patience, wait_for_turn};
use crate::redis::context::{Context, Outcome, Words, error, shown, wrong_arity};
use crate::redis::words::integer;

const ENDS: [&str; 2] = ["left", "right"];

pub fn insert(view: &mut View, list: &mut Opened, rank: u64, element: &[u8]) -> Outcome {
    let mut tree = list.tree(0, view);
    let spot = tree.gap(rank)?;
    Ok(tree.put(&spot, element, [&[]; 2])?)
}

/// `LPUSH` and `RPUSH`, and their forms with an `X`, for which the list must exist.
pub fn push(cx: &mut Context, words: Words, is_right: bool, must_exist: bool) -> Outcome {
    let mut list = open(cx.view, words[1], Kind::List)?;
    if list.exists() || !must_exist {
        for element in &words[2..] {
            let rank = if is_right { list.count() } else { 0 };
            insert(cx.view, &mut list, rank, element)?;
        }
        cx.view.save(words[1], &mut list)?;
    }
    cx.out.integer(list.count())
}

/// Takes the element at one end of a list that exists, and shows it to `look`.
fn pop_one<T>(view: &mut View, list: &mut Opened, is_right: bool, look: impl FnOnce(&[u8]) -> T) -> Outcome<T> {
    let mut tree = list.tree(0, view);
    let spot = tree.at(if is_right { tree.count().saturating_sub(1) } else { 0 })?;
    let seen = look(tree.entry(&spot)?.key);
    tree.remove_at(&spot)?;
    Ok(seen)
}

fn pop_many(cx: &mut Context, key: &[u8], list: &mut Opened, is_right: bool, most: u64) -> Outcome {
    let ranks = take(0..list.count(), most, is_right);
    cx.out.array((ranks.end - ranks.start) as usize)?;
    send_ranks(cx, list, (ranks.clone(), is_right), "pop fewer", |out, element| out.bulk(element.name))?;
    list.remove_ranks(cx.view, ranks)?;
    if most > 0 { Ok(cx.view.save(key, list)?) } else { Ok(()) }
}

pub fn pop(cx: &mut Context, words: Words, is_right: bool) -> Outcome {
    if words.len() > 3 {
        return Err(wrong_arity(&shown(words[0]).to_lowercase()));
    }
    match (pop_count(words.get(2))?, find(cx.view, words[1], Kind::List)?) {
        (None, None) => cx.out.null(),
        (Some(_), None) => cx.out.part(Part::NullArray),
        (Some(most), Some(mut list)) => pop_many(cx, words[1], &mut list, is_right, most),
        (None, Some(mut list)) => {
            pop_one(cx.view, &mut list, is_right, |element| cx.out.bulk(element))??;
            Ok(cx.view.save(words[1], &mut list)?)
        }
    }
}

/// `BLPOP` and `BRPOP`.
pub fn blocking_pop(cx: &mut Context, words: Words, is_right: bool) -> Outcome {
    let (keys, patience) = (&words[1..words.len() - 1], blocking::seconds(cx, words[words.len() - 1])?);
    let Some((key, mut list)) = first_awaited(cx, keys, Kind::List)? else {
        return wait_for_turn(cx, keys, Kind::List, patience);
    };
    cx.out.array(2)?;
    cx.out.bulk(key)?;
    pop_one(cx.view, &mut list, is_right, |element| cx.out.bulk(element))??;
    Ok(cx.view.save(key, &mut list)?)
}

/// `LMPOP`, and `BLMPOP`, whose second word is its timeout.
pub fn lmpop(cx: &mut Context, words: Words, may_wait: bool) -> Outcome {
    let (keys, is_right, most) = pop_arguments(&words[1 + usize::from(may_wait)..], ENDS)?;
    let patience = may_wait.then(|| blocking::seconds(cx, words[1])).transpose()?;
    let Some((key, mut list)) = first_awaited(cx, keys, Kind::List)? else {
        let Some(patience) = patience else { return cx.out.part(Part::NullArray) };
        return wait_for_turn(cx, keys, Kind::List, patience);
    };
    cx.out.array(2)?;
    cx.out.bulk(key)?;
    pop_many(cx, key, &mut list, is_right, most)
}

/// `LMOVE`, and `BLMOVE`, which has one more word.
pub fn lmove(cx: &mut Context, words: Words) -> Outcome {
    move_element(cx, words, [choice(words[3], ENDS)?, choice(words[4], ENDS)?], words.get(5))
}

/// `RPOPLPUSH` and `BRPOPLPUSH`.
pub fn rpoplpush(cx: &mut Context, words: Words) -> Outcome {
    move_element(cx, words, [true, false], words.get(3))
}

fn move_element(cx: &mut Context, words: Words, [from_right, to_right]: [bool; 2], timeout: Option<&&[u8]>) -> Outcome {
    let patience: Option<Patience> = timeout.map(|word| blocking::seconds(cx, word)).transpose()?;
    let (from, to) = (words[1], words[2]);
    cx.view.preload([from, to])?;
    let Some((_, mut source)) = first_awaited(cx, &words[1..2], Kind::List)? else {
        let Some(patience) = patience.filter(|_| !cx.is_nested) else { return cx.out.null() };
        return wait_for_turn(cx, &words[1..2], Kind::List, patience);
    };
    let mut other = (from != to).then(|| open(cx.view, to, Kind::List)).transpose()?;
    let element = pop_one(cx.view, &mut source, from_right, <[u8]>::to_vec)?;
    let target = other.as_mut().unwrap_or(&mut source);
    insert(cx.view, target, if to_right { target.count() } else { 0 }, &element)?;
    cx.view.save(from, &mut source)?;
    other.map(|mut target| cx.view.save(to, &mut target)).transpose()?;
    cx.out.bulk(element)
}

fn rank(word: &[u8], list: &Opened) -> Outcome<Option<u64>> {
    integer(word).map(|index| ranks(index, index, list.count()).next())
}

pub fn lindex(cx: &mut Context, words: Words) -> Outcome {
    let Some(mut list) = find(cx.view, words[1], Kind::List)? else { return cx.out.null() };
    let Some(rank) = rank(words[2], &list)? else { return cx.out.null() };
    cx.out.bulk(list.element(cx.view, rank)?.name)
}

pub fn lset(cx: &mut Context, words: Words) -> Outcome {
    let mut list = find(cx.view, words[1], Kind::List)?.ok_or(error("ERR no such key"))?;
    let rank = rank(words[2], &list)?.ok_or(error("ERR index out of range"))?;
    let mut tree = list.tree(0, cx.view);
    tree.at(rank).and_then(|spot| tree.put(&spot, words[3], [&[]; 2]))?;
    cx.view.save(words[1], &mut list)?;
    cx.out.ok()
}

pub fn lrange(cx: &mut Context, words: Words) -> Outcome {
    let (first, last, mut list) = (integer(words[2])?, integer(words[3])?, open(cx.view, words[1], Kind::List)?);
    let ranks = ranks(first, last, list.count());
    cx.out.array((ranks.end - ranks.start) as usize)?;
    send_ranks(cx, &mut list, (ranks, false), "give LRANGE a shorter range", |out, element| out.bulk(element.name))
}

pub fn ltrim(cx: &mut Context, words: Words) -> Outcome {
    let (first, last, mut list) = (integer(words[2])?, integer(words[3])?, open(cx.view, words[1], Kind::List)?);
    let (kept, count) = (ranks(first, last, list.count()), list.count());
    if kept.is_empty() && count > 0 {
        cx.view.delete(words[1])?;
    } else if kept != (0..count) {
        [kept.end..count, 0..kept.start].into_iter().try_for_each(|ranks| list.remove_ranks(cx.view, ranks))?;
        cx.view.save(words[1], &mut list)?;
    }
    cx.out.ok()
}
