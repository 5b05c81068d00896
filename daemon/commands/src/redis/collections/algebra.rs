//! Unions, intersections and differences, of sets and of sorted sets.

use foldhash::HashMap;
use nmdb_backend::Kind;
use nmdb_backend::collection::{Element, Members, POSITION_END};
use nmdb_backend::tree::Size;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Halt, Holding, Opened, View, Work, halt};

use super::open::{at_least, each, size};
use super::results::{Batch, Item, fold, gather, store};
use super::scores::parse_score;
use super::sorted::send_pair;
use crate::redis::context::{Context, Outcome, SYNTAX, WRONG_KIND, Words, complaint, error, shown};
use crate::redis::words::{Keyword, integer, operand, parse_integer};

const REMEDY: &str = "store the result and page through that";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Output {
    Reply,
    Store,
    Count,
}

struct Algebra {
    operation: Operation,
    /// Each with its weight. Unless it is a difference, the smallest comes first.
    sources: Vec<(Opened, f64)>,
    aggregate: fn(f64, f64) -> f64,
}

fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Algebra {
    /// A sorted set's commands take plain sets too.
    fn open(view: &mut View, operation: Operation, keys: Words, kind: Kind) -> Outcome<Self> {
        view.preload(keys.iter().copied())?;
        let source = |&key: &&[u8]| match view.open(key)? {
            Holding::Collection(set) if set.kind() == kind || set.kind() == Kind::Set => Ok((set, 1.0)),
            Holding::Nothing => Ok((Opened::new(Kind::Set, key), 1.0)),
            _ => Err(WRONG_KIND),
        };
        Ok(Self {
            operation,
            sources: keys.iter().map(source).collect::<Outcome<_>>()?,
            aggregate: |a, b| or_zero(a + b),
        })
    }

    fn plan<'a>(&mut self, words: Words<'a>, keys: Words<'a>) -> Work<'a> {
        if self.operation != Operation::Difference {
            self.sources.sort_by_key(|(set, _)| set.count());
        }
        let (first, ways) = (size(&self.sources[0].0), self.sources.len() as u64);
        let size = match self.operation {
            Operation::Union => self.sources.iter().fold(Size::default(), |sum, (set, _)| sum + size(set)),
            _ => Size { count: first.count.saturating_mul(ways), ..first },
        };
        Work { name: words, sources: keys, reads_any_key: false, size }
    }

    fn next(&mut self, view: &mut View, position: &mut u64, most: Size) -> Result<Batch, Halt> {
        let ways = self.sources.len() as u64;
        let most = Size { count: most.count / ways + 1, bytes: most.bytes / ways.min(16) };
        let read = if self.operation == Operation::Union { self.sources.len() } else { 1 };
        let ((read, asked), mut end) = (self.sources.split_at_mut(read), POSITION_END);
        each(&mut *read, |(set, _)| {
            Members::of(set, view).advance(*position, most).map(|next| end = end.min(next)).map_err(halt)
        })?;
        let (mut items, mut indices) = (Vec::<Item>::new(), HashMap::<Vec<u8>, usize>::default());
        each(read, |(set, weight)| {
            let mut add = |Element { name, score, .. }: Element| match indices.get(name) {
                Some(&index) => items[index].score = (self.aggregate)(items[index].score, or_zero(score * *weight)),
                None => {
                    indices.extend((self.operation == Operation::Union).then(|| (name.to_vec(), items.len())));
                    items.push(Item { name: name.into(), score: or_zero(score * *weight) });
                }
            };
            Members::of(set, view).visit(*position..end, &mut add).map_err(halt)
        })?;
        for (set, weight) in asked {
            let mut kept = Vec::new();
            each(items, |item| {
                match (Members::of(set, view).score(&item.name).map_err(halt)?, self.operation) {
                    (None, Operation::Difference) => kept.push(item),
                    (Some(score), Operation::Intersection) => {
                        kept.push(Item { score: or_zero((self.aggregate)(item.score, score * *weight)), ..item });
                    }
                    _ => {}
                }
                Ok::<_, Halt>(())
            })?;
            items = kept;
        }
        *position = end;
        Ok(Batch { items, is_last: end == POSITION_END })
    }

    fn count(mut self, cx: &mut Context, work: &Work, limit: u64) -> Outcome {
        let limit = if limit == 0 { u64::MAX } else { limit };
        let counted = fold(
            cx.view,
            work,
            || 0,
            |view, at, most| self.next(view, at, most),
            |_, count, items| {
                *count += items.len() as u64;
                Ok(*count >= limit)
            },
        )?;
        cx.out.integer(counted.borrow().1.min(limit))
    }
}

fn limit(options: &mut Words) -> Outcome<u64> {
    at_least(operand(options)?, 0, "ERR LIMIT can't be negative")
}

pub fn of_sets(cx: &mut Context, words: Words, operation: Operation, output: Output) -> Outcome {
    let keys = &words[1 + usize::from(output == Output::Store)..];
    let mut algebra = Algebra::open(cx.view, operation, keys, Kind::Set)?;
    let work = algebra.plan(words, keys);
    let produce = |view: &mut View, at: &mut u64, most| algebra.next(view, at, most);
    if output == Output::Store {
        return cx.out.integer(store(cx.view, &work, produce, Kind::Set, words[1])?);
    }
    let gathered = gather(cx.view, &work, produce, REMEDY)?;
    let items = &mut gathered.borrow_mut().1.items;
    // As in a small set, integers come in their order.
    if items.len() <= 512 && items.iter().all(|item| parse_integer(&item.name).is_some()) {
        items.sort_by_key(|item| parse_integer(&item.name));
    }
    cx.out.part(Part::Set(items.len()))?;
    items.iter().try_for_each(|item| cx.out.bulk(&item.name))
}

pub fn sintercard(cx: &mut Context, words: Words) -> Outcome {
    let count = at_least(words[1], 1, "ERR numkeys should be greater than 0")?;
    let split = words[2..].split_at_checked(count as usize);
    let ((keys, mut options), mut most) =
        (split.ok_or(error("ERR Number of keys can't be greater than number of args"))?, 0);
    while let Some(option) = options.split_off_first() {
        most = if Keyword::new(option).get() == b"limit" { limit(&mut options) } else { Err(SYNTAX) }?;
    }
    let mut algebra = Algebra::open(cx.view, Operation::Intersection, keys, Kind::Set)?;
    let work = algebra.plan(words, keys);
    algebra.count(cx, &work, most)
}

pub fn of_sorted(cx: &mut Context, words: Words, operation: Operation, output: Output) -> Outcome {
    let at = 1 + usize::from(output == Output::Store);
    let count @ 1.. = integer(words[at])? else {
        return Err(complaint(format_args!(
            "at least 1 input key is needed for '{}' command",
            shown(words[0]).to_lowercase()
        )));
    };
    let (keys, mut options) = words[at + 1..].split_at_checked(count as usize).ok_or(SYNTAX)?;
    let (mut algebra, mut with_scores, mut most) =
        (Algebra::open(cx.view, operation, keys, Kind::SortedSet)?, false, 0);
    let combines = operation != Operation::Difference && output != Output::Count;
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"weights" if combines && options.len() >= keys.len() => {
                for (_, weight) in &mut algebra.sources {
                    *weight = parse_score(operand(&mut options)?).ok_or(error("ERR weight value is not a float"))?;
                }
            }
            b"aggregate" if combines => {
                algebra.aggregate = match Keyword::new(operand(&mut options)?).get() {
                    b"sum" => |a, b| or_zero(a + b),
                    b"min" => f64::min,
                    b"max" => f64::max,
                    _ => return Err(SYNTAX),
                }
            }
            b"withscores" if output == Output::Reply => with_scores = true,
            b"limit" if output == Output::Count => most = limit(&mut options)?,
            _ => return Err(SYNTAX),
        }
    }
    let work = algebra.plan(words, keys);
    if output == Output::Count {
        return algebra.count(cx, &work, most);
    }
    let produce = |view: &mut View, at: &mut u64, most| algebra.next(view, at, most);
    if output == Output::Store {
        return cx.out.integer(store(cx.view, &work, produce, Kind::SortedSet, words[1])?);
    }
    let gathered = gather(cx.view, &work, produce, REMEDY)?;
    let items = &mut gathered.borrow_mut().1.items;
    items.sort_unstable_by(|a, b| (a.score + 0.0).total_cmp(&(b.score + 0.0)).then_with(|| a.name.cmp(&b.name)));
    cx.out.part(if with_scores { Part::Pairs(items.len()) } else { Part::Array(items.len()) })?;
    let mut members = items.iter().map(|item| Element::new(&item.name, item.score + 0.0));
    members.try_for_each(|member| if with_scores { send_pair(&mut cx.out, member) } else { cx.out.bulk(member.name) })
}
