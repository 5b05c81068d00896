//! Commands on one set.

use nmdb_backend::Kind;
use nmdb_backend::collection::Members;
use nmdb_backend::page;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use super::open::{each, find, open, send_ranks};
use crate::redis::context::{Context, Outcome, Words};

/// Adds or removes each of these members, and returns how many of them that has changed.
pub fn change(
    view: &mut View,
    set: &mut Opened,
    members: &[impl AsRef<[u8]>],
    change: fn(&mut Members, &[u8]) -> page::Result<bool>,
) -> Outcome<usize> {
    if members.len() > 1 && view.may_have_to_load(set) {
        each(members, |member| -> Outcome { Ok(Members::of(set, view).score(member.as_ref()).map(drop)?) })?;
    }
    members.iter().map(|member| Ok(usize::from(change(&mut Members::of(set, view), member.as_ref())?))).sum()
}

/// `SADD` and `SREM`.
pub fn edit(cx: &mut Context, words: Words, edit: fn(&mut Members, &[u8]) -> page::Result<bool>) -> Outcome {
    let mut set = open(cx.view, words[1], Kind::Set)?;
    let changed = change(cx.view, &mut set, &words[2..], edit)?;
    if changed > 0 {
        cx.view.save(words[1], &mut set)?;
    }
    cx.out.integer(changed)
}

/// `SISMEMBER`, and `SMISMEMBER`, which replies with an array.
pub fn is_member(cx: &mut Context, words: Words, is_array: bool) -> Outcome {
    let mut set = open(cx.view, words[1], Kind::Set)?;
    if is_array {
        cx.out.array(words.len() - 2)?;
    }
    each(&words[2..], |member| cx.out.integer(Members::of(&mut set, cx.view).score(member)?.is_some()))
}

pub fn send_all(cx: &mut Context, set: &mut Opened) -> Outcome {
    cx.out.part(Part::Set(set.count() as usize))?;
    send_ranks(cx, set, (0..set.count(), false), "page through it with SSCAN", |out, member| out.bulk(member.name))
}

pub fn smembers(cx: &mut Context, words: Words) -> Outcome {
    let mut set = open(cx.view, words[1], Kind::Set)?;
    send_all(cx, &mut set)
}

pub fn smove(cx: &mut Context, words: Words) -> Outcome {
    let (from, to, member) = (words[1], words[2], words[3]);
    cx.view.preload([from, to])?;
    let Some(mut source) = find(cx.view, from, Kind::Set)? else { return cx.out.integer(0) };
    if from == to {
        return cx.out.integer(Members::of(&mut source, cx.view).score(member)?.is_some());
    }
    let mut target = open(cx.view, to, Kind::Set)?;
    let was_there = Members::of(&mut source, cx.view).remove(member)?;
    if was_there {
        cx.view.save(from, &mut source)?;
        if Members::of(&mut target, cx.view).add(member)? {
            cx.view.save(to, &mut target)?;
        }
    }
    cx.out.integer(was_there)
}
