//! Reading scores, and ranges of scores or of members.

use std::ops::Range;

use nmdb_backend::collection::Sorted;
use nmdb_view::{Opened, View};

use crate::redis::context::{Outcome, error};
use crate::redis::float::NOT_A_FLOAT;

fn number(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// Refuses a number that is too large or too small to hold, unless it says `inf`.
pub fn parse_score(word: &[u8]) -> Option<f64> {
    let has_digits = || word.iter().take_while(|byte| !b"eE".contains(byte)).any(|byte| matches!(byte, b'1'..=b'9'));
    number(word).filter(|&score| score != 0.0 && score.is_finite() || !has_digits())
}

pub fn score(word: &[u8]) -> Outcome<f64> {
    parse_score(word).ok_or(NOT_A_FLOAT)
}

/// A place between the members of a sorted set.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    End,
    Score { score: f64, is_after: bool },
    Member { member: &'a [u8], is_after: bool },
}

#[derive(Clone, Copy)]
pub struct Bounds<'a>([Cut<'a>; 2]);

/// How many members come before this name. The set is not empty.
fn rank_of_name(view: &mut View, set: &mut Opened, name: &[u8]) -> Outcome<u64> {
    let (score, mut ranks) = (set.element(view, 0)?.score, 0..set.count());
    if score == set.element(view, ranks.end - 1)?.score {
        return Ok(Sorted::of(set, view).rank_before(score, name)?);
    }
    while !ranks.is_empty() {
        let middle = ranks.start.midpoint(ranks.end);
        ranks = if set.element(view, middle)?.name < name { middle + 1..ranks.end } else { ranks.start..middle };
    }
    Ok(ranks.start)
}

impl<'a> Bounds<'a> {
    pub fn of_scores(low: &[u8], high: &[u8]) -> Outcome<Self> {
        let cut = |word: &[u8], is_high: bool| {
            let (is_open, word) = word.strip_prefix(b"(").map_or((false, word), |rest| (true, rest));
            let score = if word.is_empty() { Some(0.0) } else { number(word) };
            score
                .map(|score| Cut::Score { score, is_after: is_open != is_high })
                .ok_or(error("ERR min or max is not a float"))
        };
        Ok(Self([cut(low, false)?, cut(high, true)?]))
    }

    /// They mean something only where the members are in the order of their names.
    pub fn of_members(low: &'a [u8], high: &'a [u8]) -> Outcome<Self> {
        let cut = |word: &'a [u8], is_high: bool| match word {
            b"-" => Ok(Cut::Start),
            b"+" => Ok(Cut::End),
            [bracket @ (b'(' | b'['), member @ ..] => {
                Ok(Cut::Member { member, is_after: (*bracket == b'(') != is_high })
            }
            _ => Err(error("ERR min or max not valid string range item")),
        };
        Ok(Self([cut(low, false)?, cut(high, true)?]))
    }

    pub fn ranks(&self, view: &mut View, set: &mut Opened) -> Outcome<Range<u64>> {
        let mut rank = |cut: Cut| -> Outcome<u64> {
            Ok(match cut {
                Cut::Start => 0,
                Cut::End => set.count(),
                _ if !set.exists() => 0,
                Cut::Score { score, is_after: true } => Sorted::of(set, view).rank_after(score)?,
                Cut::Score { score, is_after: false } => Sorted::of(set, view).rank_before(score, &[])?,
                Cut::Member { member, is_after } => {
                    rank_of_name(view, set, &[member, &[0][..is_after.into()]].concat())?
                }
            })
        };
        let (start, end) = (rank(self.0[0]), rank(self.0[1]));
        let start = start?;
        Ok(start..end?.max(start))
    }
}
