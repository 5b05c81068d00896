//! Commands on a range of a sorted set. However it is given, it comes down to a range of ranks.

use std::ops::Range;

use nmdb_backend::Kind;
use nmdb_backend::tree::Size;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View, Work};

use super::open::{mirrored, open, ranks, send_ranks, take};
use super::results::{build, of_ranks, store};
use super::scores::Bounds;
use super::sorted::send_pair;
use crate::redis::context::{Context, Outcome, SYNTAX, Words, error};
use crate::redis::words::{Keyword, integer, operand};

/// Removing a member may change a page of about this size.
const PAGE_BYTES: u64 = 4 << 10;
/// So many members are removed one by one, even if fewer stay.
const FEW: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Member,
}

enum Limits<'a> {
    Indices(i64, i64),
    Bounds(Bounds<'a>),
}

impl<'a> Limits<'a> {
    /// In reverse, bounds are given with the higher first.
    fn parse(by: By, [first, last]: [&'a [u8]; 2], is_reverse: bool) -> Outcome<Self> {
        let (low, high) = if is_reverse { (last, first) } else { (first, last) };
        match by {
            By::Rank => Ok(Self::Indices(integer(first)?, integer(last)?)),
            By::Score => Bounds::of_scores(low, high).map(Self::Bounds),
            By::Member => Bounds::of_members(low, high).map(Self::Bounds),
        }
    }

    fn open(&self, view: &mut View, key: &[u8], is_reverse: bool) -> Outcome<(Opened, Range<u64>)> {
        let mut set = open(view, key, Kind::SortedSet)?;
        let ranks = match *self {
            Self::Indices(first, last) => mirrored(ranks(first, last, set.count()), set.count(), is_reverse),
            Self::Bounds(bounds) => bounds.ranks(view, &mut set)?,
        };
        Ok((set, ranks))
    }
}

struct Selection {
    set: Opened,
    ranks: Range<u64>,
    is_reverse: bool,
    with_scores: bool,
}

/// Reads `key first last option...`. `fixed` has what the command's name says, in place of options.
fn select(view: &mut View, words: Words, fixed: Option<(By, bool)>, may_have_scores: bool) -> Outcome<Selection> {
    let (mut by, mut is_reverse) = fixed.unzip();
    let (mut options, mut with_scores, mut offset, mut most) = (&words[3..], false, 0, -1);
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"withscores" if may_have_scores => with_scores = true,
            b"limit" if options.len() >= 2 => {
                (offset, most) = (integer(operand(&mut options)?)?, integer(operand(&mut options)?)?)
            }
            b"rev" if is_reverse.is_none() => is_reverse = Some(true),
            b"byscore" if by.is_none() => by = Some(By::Score),
            b"bylex" if by.is_none() => by = Some(By::Member),
            _ => return Err(SYNTAX),
        }
    }
    let (by, is_reverse) = (by.unwrap_or(By::Rank), is_reverse.unwrap_or(false));
    if by == By::Rank && most != -1 {
        return Err(error("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"));
    } else if by == By::Member && with_scores {
        return Err(error("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
    }
    let (set, mut ranks) = Limits::parse(by, [words[1], words[2]], is_reverse)?.open(view, words[0], is_reverse)?;
    if by != By::Rank {
        // A negative number, taken as a huge one, skips all or takes all.
        let beyond = (ranks.end - ranks.start).saturating_sub(offset.cast_unsigned());
        ranks = take(take(ranks, beyond, !is_reverse), most.cast_unsigned(), is_reverse);
    }
    Ok(Selection { set, ranks, is_reverse, with_scores })
}

pub fn zrange(cx: &mut Context, words: Words, fixed: Option<(By, bool)>) -> Outcome {
    let Selection { mut set, ranks, is_reverse, with_scores } = select(cx.view, &words[1..], fixed, true)?;
    let count = (ranks.end - ranks.start) as usize;
    cx.out.part(if with_scores { Part::Pairs(count) } else { Part::Array(count) })?;
    send_ranks(cx, &mut set, (ranks, is_reverse), "give ZRANGE a shorter range or a LIMIT", |out, member| {
        if with_scores { send_pair(out, member) } else { out.bulk(member.name) }
    })
}

/// How much work it is to go through this many members.
fn share(set: &Opened, count: u64) -> Size {
    Size { count, bytes: count.saturating_mul(set.bytes() / set.count().max(1)) }
}

pub fn zrangestore(cx: &mut Context, words: Words) -> Outcome {
    let Selection { mut set, ranks, .. } = select(cx.view, &words[2..], None, false)?;
    let work =
        Work { name: words, sources: &words[2..3], reads_any_key: false, size: share(&set, ranks.end - ranks.start) };
    cx.out.integer(store(cx.view, &work, of_ranks(&mut set, &[ranks], false), Kind::SortedSet, words[1])?)
}

/// `ZCOUNT` and `ZLEXCOUNT`.
pub fn count(cx: &mut Context, words: Words, by: By) -> Outcome {
    let (_, ranks) = Limits::parse(by, [words[2], words[3]], false)?.open(cx.view, words[1], false)?;
    cx.out.integer(ranks.end - ranks.start)
}

/// Each member that goes must also go from the tree of names. If they are too many, the others make a new set.
pub fn remove(cx: &mut Context, words: Words, by: By) -> Outcome {
    let (mut set, ranks) = Limits::parse(by, [words[2], words[3]], false)?.open(cx.view, words[1], false)?;
    let (removed, all) = (ranks.end - ranks.start, set.count());
    let fits = (removed * PAGE_BYTES).min(set.bytes()) <= cx.view.budget().message_bytes_max as u64 / 2;
    if removed == 0 {
    } else if removed == all {
        cx.view.delete(words[1])?;
    } else if fits && removed <= FEW.max(all - removed) {
        set.remove_ranks(cx.view, ranks)?;
        cx.view.save(words[1], &mut set)?;
    } else {
        let work = Work { name: words, sources: &words[1..2], reads_any_key: false, size: share(&set, all - removed) };
        let kept = [0..ranks.start, ranks.end..all];
        let mut rest = build(cx.view, &work, of_ranks(&mut set, &kept, false), Kind::SortedSet, words[1])?;
        rest.expires_ms = set.expires_ms;
        cx.view.save(words[1], &mut rest)?;
    }
    cx.out.integer(removed)
}
