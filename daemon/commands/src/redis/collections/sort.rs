//! `SORT` and `SORT_RO`. Each element gets a key whose bytes sort as it should. For a reply the keys are sorted in memory.
//! For `STORE` they are sorted in a tree that no key ever has, so the result may be larger than memory.

use std::collections::BTreeMap;
use std::ops::Range;

use nmdb_backend::tree::Size;
use nmdb_backend::{Kind, Slot};
use nmdb_view::{Halt, Holding, Opened, View, Work, halt};

use super::hash_table::with_field;
use super::open::{admit_bytes, admit_ranks, each, mirrored, size};
use super::results::{Batch, Item, store, visit_portion};
use super::scores::parse_score;
use crate::redis::context::{Context, Failure, Outcome, SYNTAX, WRONG_KIND, Words, complaint, error, string};
use crate::redis::words::{Keyword, integer, operand};

const REMEDY: &str = "give SORT a LIMIT or STORE";
/// What an element that is being sorted takes beside its key.
const SORTED_BYTES: u64 = 64;

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alphabetic: bool,
    target: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(is_kept_to_slot: bool, words: Words<'a>, may_store: bool) -> Outcome<Self> {
        let (mut options, mut rest) = (Self::default(), &words[2..]);
        let pattern = |rest: &mut Words<'a>, name: &str| match operand(rest)? {
            pattern if is_kept_to_slot && !stays_in_slot(pattern, Slot::of(words[1])) => Err(complaint(format_args!(
                "{name} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
            ))),
            pattern => Ok(pattern),
        };
        while let Some(word) = rest.split_off_first() {
            match Keyword::new(word).get() {
                b"asc" => options.is_descending = false,
                b"desc" => options.is_descending = true,
                b"alpha" => options.is_alphabetic = true,
                b"limit" if rest.len() >= 2 => {
                    options.limit = Some((integer(operand(&mut rest)?)?, integer(operand(&mut rest)?)?))
                }
                b"store" if may_store => options.target = Some(operand(&mut rest)?),
                b"get" => options.gets.push(pattern(&mut rest, "GET")?),
                b"by" => options.keeps_order |= !options.by.insert(pattern(&mut rest, "BY")?).contains(&b'*'),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    /// Which of `count` elements the result has, counted in its own order.
    fn wanted(&self, count: u64) -> Range<u64> {
        let (offset, most) = self.limit.unwrap_or((0, -1));
        let start = offset.max(0).cast_unsigned().min(count);
        start..start.saturating_add(most.cast_unsigned()).min(count)
    }

    /// `None` if the element's weight is no number.
    fn key(&self, view: &mut View, element: &[u8], rank: u64) -> Result<Option<Vec<u8>>, Halt> {
        let (weight, mut key) =
            (self.by.map_or(Ok(Some(element.into())), |by| look_up(view, by, element))?, Vec::new());
        if !self.is_alphabetic {
            let text = weight.as_deref().unwrap_or(b"0").trim_ascii_start();
            let Some(number) = parse_score(text) else { return Ok(None) };
            let bits = (number + 0.0).to_bits();
            key.extend((if number < 0.0 { !bits } else { bits | 1 << 63 }).to_be_bytes());
        } else if self.by.is_some() {
            key.push(weight.is_some().into());
            push_text(&mut key, &weight.unwrap_or_default());
        }
        push_text(&mut key, element);
        key.extend(rank.to_be_bytes());
        Ok(Some(key))
    }

    /// What the result has for these elements.
    fn expand(&self, view: &mut View, elements: Vec<Vec<u8>>) -> Result<Vec<Option<Vec<u8>>>, Halt> {
        if self.gets.is_empty() {
            return Ok(elements.into_iter().map(Some).collect());
        }
        let (mut values, mut bytes) = (Vec::new(), 0);
        each(elements.iter().flat_map(|element| self.gets.iter().map(move |get| (get, element))), |(get, element)| {
            admit_bytes(view, bytes, REMEDY)?;
            let value = look_up(view, get, element).inspect_err(|_| bytes += SORTED_BYTES)?;
            bytes += SORTED_BYTES + value.as_ref().map_or(0, Vec::len) as u64;
            values.push(value);
            Ok::<_, Halt>(())
        })?;
        Ok(values)
    }
}

/// Whether every key that a pattern makes is in this slot.
fn stays_in_slot(pattern: &[u8], slot: Slot) -> bool {
    let fixed = pattern.split(|&byte| byte == b'*').next().unwrap_or_default();
    fixed == pattern || [&b"a"[..], b"b"].iter().all(|end| Slot::of(&[fixed, end].concat()) == slot)
}

/// Appends text so that no text is the start of another.
fn push_text(key: &mut Vec<u8>, text: &[u8]) {
    key.extend(text.iter().flat_map(|&byte| [byte, 1].into_iter().take(1 + usize::from(byte == 0))).chain([0, 0]));
}

/// The string, or after `->` the field, that a pattern names for an element.
fn look_up(view: &mut View, pattern: &[u8], element: &[u8]) -> Result<Option<Vec<u8>>, Halt> {
    let Some(star) = pattern.iter().position(|&byte| byte == b'*') else {
        return Ok((pattern == b"#").then(|| element.into()));
    };
    let rest = &pattern[star + 1..];
    let arrow = rest.windows(2).position(|pair| pair == b"->").filter(|at| at + 2 < rest.len());
    let key = [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    let found = match arrow {
        Some(at) => with_field(view, &key, &rest[at + 2..], |field| field.map(|field| field.value.to_vec())),
        None => string(view, &key).map(|record| record.map(|record| record.value.to_vec())),
    };
    found.or_else(|failure| if let Failure::Halt(halt) = failure { Err(halt) } else { Ok(None) })
}

struct Sorting {
    done: u64,
    has_bad_weight: bool,
    /// With each key its element.
    tree: Opened,
    memory: BTreeMap<Vec<u8>, Vec<u8>>,
    bytes: u64,
}

impl Sorting {
    fn step(&mut self, view: &mut View, source: &mut Opened, options: &Options, most: Size) -> Result<bool, Halt> {
        let (mut done, mut elements, mut keys) = (self.done, Vec::new(), Vec::new());
        let is_last = visit_portion(view, source, (0..source.count(), false), (&mut done, most), &mut |it| {
            elements.push(it.name.to_vec())
        })?;
        each(elements.iter().zip(self.done..), |(element, rank)| {
            options.key(view, element, rank).map(|key| keys.push(key))
        })?;
        let Some(keys) = keys.into_iter().collect::<Option<Vec<_>>>() else {
            self.has_bad_weight = true;
            return Ok(true);
        };
        if options.target.is_some() && !(self.done == 0 && is_last) {
            let mut sorted = self.tree.clone();
            let mut tree = sorted.tree(0, view);
            tree.preload_keys(&mut keys.iter().map(Vec::as_slice)).map_err(halt)?;
            keys.iter()
                .zip(&elements)
                .try_for_each(|(key, element)| tree.insert(key, element).map(drop))
                .map_err(halt)?;
            self.tree = sorted;
        } else {
            admit_bytes(view, self.bytes, REMEDY)?;
            let weigh = |key: &Vec<u8>| 2 * key.len() as u64 + SORTED_BYTES;
            self.bytes += keys.iter().map(weigh).sum::<u64>();
            self.memory.extend(keys.into_iter().zip(elements));
            while self.memory.len() as u64 > options.wanted(source.count()).end {
                let unwanted = if options.is_descending { self.memory.pop_first() } else { self.memory.pop_last() };
                self.bytes -= unwanted.map_or(0, |(key, _)| weigh(&key));
            }
        }
        self.done = done;
        Ok(is_last)
    }
}

/// `None` stands for a `GET` of a missing key.
type Results = Vec<Option<Vec<u8>>>;

/// The elements in their order.
enum Ordered {
    Listed(Vec<Vec<u8>>),
    /// Those of a source that stays in its order, or the values of a [`Sorting`]'s tree.
    Tree {
        tree: Box<Opened>,
        is_source: bool,
    },
}

impl Ordered {
    fn count(&self) -> u64 {
        match self {
            Self::Listed(elements) => elements.len() as u64,
            Self::Tree { tree, .. } => tree.count(),
        }
    }

    /// The next part of the result, and whether it is the last.
    fn next(
        &mut self,
        view: &mut View,
        options: &Options,
        done: &mut u64,
        most: Size,
    ) -> Result<(Results, bool), Halt> {
        let (wanted, count, mut elements) = (options.wanted(self.count()), self.count(), Vec::new());
        let most = Size { count: most.count / options.gets.len().max(1) as u64 + 1, ..most };
        let is_last = match self {
            Self::Listed(all) => {
                let left = &all[(wanted.start + *done) as usize..wanted.end as usize];
                elements.extend(left.iter().take(most.count as usize).cloned());
                *done += elements.len() as u64;
                elements.len() == left.len()
            }
            Self::Tree { tree, is_source } => {
                let ranks = (mirrored(wanted, count, options.is_descending), options.is_descending);
                visit_portion(view, tree, ranks, (done, most), &mut |it| {
                    elements.push(if *is_source { it.name } else { it.value }.to_vec())
                })?
            }
        };
        Ok((options.expand(view, elements)?, is_last))
    }
}

fn order(view: &mut View, work: &Work, mut source: Opened, options: &Options) -> Outcome<Ordered> {
    if options.keeps_order {
        return Ok(Ordered::Tree { tree: Box::new(source), is_source: true });
    }
    // A stream's tree takes any keys and values.
    let tree = Opened::new(Kind::Stream, work.sources[0]);
    let start = || Sorting { done: 0, has_bad_weight: false, tree, memory: BTreeMap::new(), bytes: 0 };
    let sorting = view.in_slices(work, start, |view, sorting, most| sorting.step(view, &mut source, options, most))?;
    let sorting = sorting.borrow();
    if sorting.has_bad_weight {
        Err(error("ERR One or more scores can't be converted into double"))
    } else if sorting.tree.count() > 0 {
        Ok(Ordered::Tree { tree: Box::new(sorting.tree.clone()), is_source: false })
    } else if options.is_descending {
        Ok(Ordered::Listed(sorting.memory.values().rev().cloned().collect()))
    } else {
        Ok(Ordered::Listed(sorting.memory.values().cloned().collect()))
    }
}

pub fn sort(cx: &mut Context, words: Words, may_store: bool) -> Outcome {
    let mut options = Options::parse(cx.view.is_in_cluster() && !cx.client.may_span(), words, may_store)?;
    let source = match cx.view.open(words[1])? {
        Holding::Collection(source) if matches!(source.kind(), Kind::List | Kind::Set | Kind::SortedSet) => source,
        Holding::Nothing => Opened::new(Kind::List, words[1]),
        _ => return Err(WRONG_KIND),
    };
    if source.kind() == Kind::Set && options.keeps_order {
        // A set has no order, so one is chosen wherever the result is kept or worked on.
        let is_kept = options.target.is_some() || cx.is_scripted;
        (options.keeps_order, options.is_alphabetic, options.by) = (!is_kept, true, None);
        options.is_descending &= is_kept;
    }
    let reads_any_key = options.by.iter().chain(&options.gets).any(|pattern| pattern.contains(&b'*'));
    let mut work = Work { name: words, sources: &words[1..2], reads_any_key, size: size(&source) };
    let mut ordered = order(cx.view, &work, source, &options)?;
    let wanted = options.wanted(ordered.count());
    let count = wanted.end - wanted.start;
    if let Some(target) = options.target {
        work.size.bytes = work.size.bytes / work.size.count.max(1) * count;
        work.size.count = count.saturating_mul(options.gets.len().max(1) as u64);
        let produce = |view: &mut View, done: &mut u64, most| {
            let (values, is_last) = ordered.next(view, &options, done, most)?;
            let items = values.into_iter().map(|value| Item { name: value.unwrap_or_default(), score: 0.0 });
            Ok(Batch { items: items.collect(), is_last })
        };
        return cx.out.integer(store(cx.view, &work, produce, Kind::List, target)?);
    } else if let Ordered::Tree { tree, .. } = &mut ordered {
        admit_ranks(cx.view, tree, &mirrored(wanted, tree.count(), options.is_descending), REMEDY)?;
    }
    let (values, _) = ordered.next(cx.view, &options, &mut 0, Size { count: u64::MAX - 1, bytes: u64::MAX })?;
    cx.out.array(values.len())?;
    values.iter().try_for_each(|value| cx.out.bulk_or_null(value.as_deref()))
}
