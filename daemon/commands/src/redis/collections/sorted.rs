//! Commands on single members of a sorted set, and on its ends.

use nmdb_backend::Kind;
use nmdb_backend::collection::{Element, Members, Sorted};
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Halt, Opened, View, halt};

use super::open::{each, first_awaited, open, pop_arguments, pop_count, send_ranks, take};
use super::scores::score;
use crate::redis::blocking::{self, wait_for_turn};
use crate::redis::context::{Context, Out, Outcome, SYNTAX, Words, error, shown, wrong_arity};
use crate::redis::words::{Keyword, is};

pub fn send_pair(out: &mut Out, member: Element) -> Outcome {
    out.part(Part::Pair)?;
    out.bulk(member.name)?;
    out.double(member.score)
}

/// Loads in one go what giving these members these scores, or none, will need.
pub fn preload<'a>(
    view: &mut View,
    set: &mut Opened,
    members: impl Iterator<Item = (&'a [u8], Option<f64>)>,
) -> Result<(), Halt> {
    each(members, |(member, score)| {
        let new = score.map(|score| Sorted::of(set, view).rank_before(score, member)).transpose();
        Sorted::of(set, view).rank(member).and(new).map(drop).map_err(halt)
    })
}

#[derive(Default)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_old: bool,
    only_greater: bool,
    only_less: bool,
    pub counts_changes: bool,
    increments: bool,
}

impl AddOptions {
    fn allows(&self, old: Option<f64>, new: f64) -> bool {
        old.map_or(!self.only_old, |old| {
            !self.only_new && (!self.only_greater || new > old) && (!self.only_less || new < old)
        })
    }

    /// Does what `ZADD` does, and replies. `member` gives the member for each score's index.
    pub fn add<'a>(&self, cx: &mut Context, key: &[u8], scores: &[f64], member: impl Fn(usize) -> &'a [u8]) -> Outcome {
        let (mut set, mut added, mut changed, mut last) = (open(cx.view, key, Kind::SortedSet)?, 0, 0, None);
        if scores.len() > 1 && cx.view.may_have_to_load(&set) {
            preload(cx.view, &mut set, scores.iter().enumerate().map(|(index, &score)| (member(index), Some(score))))?;
        }
        for (index, &score) in scores.iter().enumerate() {
            let mut new = score;
            let old = Sorted::of(&mut set, cx.view).update(member(index), |old| {
                new += old.filter(|_| self.increments && !self.only_new).unwrap_or(0.0);
                last = Some(new).filter(|new| !new.is_nan() && self.allows(old, *new));
                last
            })?;
            if new.is_nan() {
                return Err(error("ERR resulting score is not a number (NaN)"));
            }
            added += usize::from(last.is_some() && old.is_none());
            changed += usize::from(last.is_some() && last != old);
        }
        if changed > 0 {
            cx.view.save(key, &mut set)?;
        }
        if self.increments {
            cx.out.double_or_null(last)
        } else {
            cx.out.integer(if self.counts_changes { changed } else { added })
        }
    }
}

pub fn zadd(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut rest) = (AddOptions::default(), &words[2..]);
    while let [word @ [b'A'..=b'z', ..], others @ ..] = rest {
        *match Keyword::new(word).get() {
            b"nx" => &mut options.only_new,
            b"xx" => &mut options.only_old,
            b"gt" => &mut options.only_greater,
            b"lt" => &mut options.only_less,
            b"ch" => &mut options.counts_changes,
            b"incr" => &mut options.increments,
            _ => break,
        } = true;
        rest = others;
    }
    let (pairs @ [_, ..], []) = rest.as_chunks::<2>() else { return Err(SYNTAX) };
    let AddOptions { only_new, only_old, only_greater, only_less, .. } = options;
    if only_new && only_old {
        return Err(error("ERR XX and NX options at the same time are not compatible"));
    } else if u8::from(only_new) + u8::from(only_greater) + u8::from(only_less) > 1 {
        return Err(error("ERR GT, LT, and/or NX options at the same time are not compatible"));
    } else if let [[word, member]] = pairs {
        return options.add(cx, words[1], &[score(word)?], |_| member);
    } else if options.increments {
        return Err(error("ERR INCR option supports a single increment-element pair"));
    }
    let scores = pairs.iter().map(|[word, _]| score(word)).collect::<Outcome<Vec<_>>>()?;
    options.add(cx, words[1], &scores, |index| pairs[index][1])
}

pub fn zincrby(cx: &mut Context, words: Words) -> Outcome {
    AddOptions { increments: true, ..AddOptions::default() }.add(cx, words[1], &[score(words[2])?], |_| words[3])
}

pub fn zrem(cx: &mut Context, words: Words) -> Outcome {
    let (mut set, mut removed) = (open(cx.view, words[1], Kind::SortedSet)?, 0);
    if words.len() > 3 && cx.view.may_have_to_load(&set) {
        preload(cx.view, &mut set, words[2..].iter().map(|&member| (member, None)))?;
    }
    for member in &words[2..] {
        removed += usize::from(Sorted::of(&mut set, cx.view).remove(member)?);
    }
    if removed > 0 {
        cx.view.save(words[1], &mut set)?;
    }
    cx.out.integer(removed)
}

/// `ZSCORE`, and `ZMSCORE`, which replies with an array.
pub fn zscore(cx: &mut Context, words: Words, is_array: bool) -> Outcome {
    let mut set = open(cx.view, words[1], Kind::SortedSet)?;
    if is_array {
        cx.out.array(words.len() - 2)?;
    }
    each(&words[2..], |member| cx.out.double_or_null(Members::of(&mut set, cx.view).score(member)?))
}

pub fn zrank(cx: &mut Context, words: Words, is_reverse: bool) -> Outcome {
    let with_score = match words[3..] {
        [] => false,
        [option] if is(option, "withscore") => true,
        [_] => return Err(SYNTAX),
        _ => return Err(wrong_arity(&shown(words[0]).to_lowercase())),
    };
    let mut set = open(cx.view, words[1], Kind::SortedSet)?;
    let Some((rank, score)) = Sorted::of(&mut set, cx.view).rank(words[2])? else {
        return if with_score { cx.out.part(Part::NullArray) } else { cx.out.null() };
    };
    let rank = if is_reverse { set.count().saturating_sub(rank + 1) } else { rank };
    if with_score { cx.out.array(2).and(cx.out.integer(rank)).and(cx.out.double(score)) } else { cx.out.integer(rank) }
}

/// Pops up to `most` members. `open` starts the reply for their number, and `pair` that of each.
fn pop_members(
    cx: &mut Context,
    (key, set): (&[u8], &mut Opened),
    (most, is_max): (u64, bool),
    open: fn(usize) -> Option<Part<'static>>,
    pair: Option<Part>,
) -> Outcome {
    let ranks = take(0..set.count(), most, is_max);
    open((ranks.end - ranks.start) as usize).map(|part| cx.out.part(part)).transpose()?;
    send_ranks(cx, set, (ranks.clone(), is_max), "pop fewer", |out, member| {
        pair.map(|pair| out.part(pair)).transpose().and(out.bulk(member.name)).and(out.double(member.score))
    })?;
    if !ranks.is_empty() {
        set.remove_ranks(cx.view, ranks)?;
        cx.view.save(key, set)?;
    }
    Ok(())
}

pub fn zpop(cx: &mut Context, words: Words, is_max: bool) -> Outcome {
    let count = if words.len() > 3 { Err(SYNTAX) } else { pop_count(words.get(2)) }?;
    let mut set = open(cx.view, words[1], Kind::SortedSet)?;
    match count {
        Some(most) => {
            pop_members(cx, (words[1], &mut set), (most, is_max), |count| Some(Part::Pairs(count)), Some(Part::Pair))
        }
        None => pop_members(cx, (words[1], &mut set), (1, is_max), |count| Some(Part::Array(2 * count)), None),
    }
}

/// `BZPOPMIN` and `BZPOPMAX`.
pub fn blocking_zpop(cx: &mut Context, words: Words, is_max: bool) -> Outcome {
    let (keys, patience) = (&words[1..words.len() - 1], blocking::seconds(cx, words[words.len() - 1])?);
    let Some((key, mut set)) = first_awaited(cx, keys, Kind::SortedSet)? else {
        return wait_for_turn(cx, keys, Kind::SortedSet, patience);
    };
    cx.out.array(3)?;
    cx.out.bulk(key)?;
    pop_members(cx, (key, &mut set), (1, is_max), |_| None, None)
}

/// `ZMPOP`, and `BZMPOP`, whose second word is its timeout.
pub fn zmpop(cx: &mut Context, words: Words, may_wait: bool) -> Outcome {
    let (keys, is_max, most) = pop_arguments(&words[1 + usize::from(may_wait)..], ["min", "max"])?;
    let patience = may_wait.then(|| blocking::seconds(cx, words[1])).transpose()?;
    let Some((key, mut set)) = first_awaited(cx, keys, Kind::SortedSet)? else {
        let Some(patience) = patience else { return cx.out.part(Part::NullArray) };
        return wait_for_turn(cx, keys, Kind::SortedSet, patience);
    };
    cx.out.array(2)?;
    cx.out.bulk(key)?;
    pop_members(cx, (key, &mut set), (most, is_max), |count| Some(Part::Array(count)), Some(Part::Array(2)))
}
