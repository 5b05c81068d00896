//! List commands that look for an element: `LPOS`, `LINSERT` and `LREM`.

use nmdb_backend::Kind;
use nmdb_backend::tree::Size;
use nmdb_view::{Halt, Opened, View, Work, halt};

use super::lists::insert;
use super::open::{FRAMING_BYTES, admit_bytes, at_least, choice, each, find, open, size, take};
use super::results::visit_portion;
use crate::redis::context::{Context, Failure, Outcome, SYNTAX, Words, error};
use crate::redis::words::{Keyword, integer, operand};

const ZERO_RANK: Failure = error(
    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from \
     the end of the list",
);

/// So much is searched before the list's writers are made to wait for the rest.
const FIRST_LOOK: Size = Size { count: 1024, bytes: 256 << 10 };
/// To remove more elements than this from a long list, it is built anew.
const REMOVALS_MAX: u64 = 1024;

struct Search<'a> {
    element: &'a [u8],
    is_reverse: bool,
    /// Matches to pass over, matches to find then, and elements to look at.
    skip: u64,
    most: u64,
    length: u64,
}

#[derive(Clone, Default)]
struct Found {
    looked_at: u64,
    matches: u64,
    ranks: Vec<u64>,
}

impl Search<'_> {
    fn step(&self, view: &mut View, list: &mut Opened, found: &mut Found, most: Size) -> Result<bool, Halt> {
        admit_bytes(view, 2 * FRAMING_BYTES * found.ranks.len() as u64, "give LPOS a lower COUNT")?;
        let (count, mut done, mut matching) = (list.count(), found.looked_at, Vec::new());
        let (ranks, mut offset) = ((take(0..count, self.length, self.is_reverse), self.is_reverse), done);
        let is_last = visit_portion(view, list, ranks, (&mut done, most), &mut |element| {
            matching.extend((element.name == self.element).then_some(if self.is_reverse {
                count - 1 - offset
            } else {
                offset
            }));
            offset += 1;
        })?;
        let (skip, room) = (self.skip.saturating_sub(found.matches), self.most - found.ranks.len() as u64);
        (found.looked_at, found.matches) = (done, found.matches + matching.len() as u64);
        found.ranks.extend(matching.into_iter().skip(skip as usize).take(room as usize));
        Ok(is_last || found.ranks.len() as u64 == self.most)
    }

    fn run(&self, view: &mut View, words: Words, list: &mut Opened) -> Result<Vec<u64>, Halt> {
        let mut found = Found::default();
        if self.step(view, list, &mut found, FIRST_LOOK)? {
            return Ok(found.ranks);
        }
        let found =
            view.in_slices(&work(words, list), || found, |view, found, most| self.step(view, list, found, most))?;
        Ok(found.borrow().ranks.clone())
    }
}

fn work<'a>(words: Words<'a>, list: &Opened) -> Work<'a> {
    Work { name: words, sources: &words[1..2], reads_any_key: false, size: size(list) }
}

pub fn lpos(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut rank, mut count, mut length) = (&words[3..], 1, None, 0);
    while let Some(option) = options.split_off_first() {
        match (Keyword::new(option).get(), operand(&mut options)?) {
            (b"rank", word) => rank = integer(word)?,
            (b"count", word) => count = Some(at_least(word, 0, "ERR COUNT can't be negative")?),
            (b"maxlen", word) => length = at_least(word, 0, "ERR MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
        match rank {
            0 => return Err(ZERO_RANK),
            i64::MIN => {
                return Err(error(
                    "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
                ));
            }
            _ => {}
        }
    }
    let or_all = |number| if number == 0 { u64::MAX } else { number };
    let (skip, most, length) = (rank.unsigned_abs() - 1, count.map_or(1, or_all), or_all(length));
    let mut list = open(cx.view, words[1], Kind::List)?;
    let ranks =
        Search { element: words[2], is_reverse: rank < 0, skip, most, length }.run(cx.view, words, &mut list)?;
    match count {
        Some(_) => cx.out.array(ranks.len())?,
        None if ranks.is_empty() => cx.out.null()?,
        None => {}
    }
    ranks.into_iter().try_for_each(|rank| cx.out.integer(rank))
}

pub fn linsert(cx: &mut Context, words: Words) -> Outcome {
    let is_after = choice(words[2], ["before", "after"])?;
    let Some(mut list) = find(cx.view, words[1], Kind::List)? else { return cx.out.integer(0) };
    let search = Search { element: words[3], is_reverse: false, skip: 0, most: 1, length: u64::MAX };
    let [rank] = search.run(cx.view, words, &mut list)?[..] else { return cx.out.integer(-1) };
    insert(cx.view, &mut list, rank + u64::from(is_after), words[4])?;
    cx.view.save(words[1], &mut list)?;
    cx.out.integer(list.count())
}

pub fn lrem(cx: &mut Context, words: Words) -> Outcome {
    let (count, mut list) = (integer(words[2])?, open(cx.view, words[1], Kind::List)?);
    let (before, most) = (list.count(), if count == 0 { u64::MAX } else { count.unsigned_abs() });
    let search = Search { element: words[3], is_reverse: count < 0, skip: 0, most, length: u64::MAX };
    let mut ranks = Search { most: most.min(REMOVALS_MAX + 1), ..search }.run(cx.view, words, &mut list)?;
    if ranks.len() as u64 > REMOVALS_MAX {
        list = without(cx.view, words, &mut list, &search)?;
    } else {
        ranks.sort_unstable();
        each(&ranks, |&rank| list.element(cx.view, rank).map(drop).map_err(halt))?;
        ranks.iter().rev().try_for_each(|&rank| list.remove_ranks(cx.view, rank..rank + 1))?;
    }
    if !ranks.is_empty() {
        cx.view.save(words[1], &mut list)?;
    }
    cx.out.integer(before - list.count())
}

/// A new list that lacks the matches.
fn without(view: &mut View, words: Words, list: &mut Opened, search: &Search) -> Result<Opened, Halt> {
    let (work, ranks) = (work(words, list), (0..list.count(), search.is_reverse));
    let start = || (0, Opened::new(Kind::List, words[1]));
    let built = view.in_slices(&work, start, |view, state, most| {
        let ((mut done, mut built), mut kept) = (state.clone(), Vec::new());
        let mut removed = done - built.count();
        let is_last = visit_portion(view, list, ranks.clone(), (&mut done, most), &mut |element| {
            if element.name == search.element && removed < search.most {
                removed += 1
            } else {
                kept.push(element.name.to_vec())
            }
        })?;
        for element in kept {
            let mut tree = built.tree(0, view);
            let spot = tree.gap(if search.is_reverse { 0 } else { tree.count() });
            spot.and_then(|spot| tree.put(&spot, &element, [&[]; 2])).map_err(halt)?;
        }
        *state = (done, built);
        Ok(is_last)
    })?;
    let mut built = built.borrow().1.clone();
    built.expires_ms = list.expires_ms;
    Ok(built)
}
