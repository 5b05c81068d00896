//! Results that may be as large as the collections that they come from. They are made in slices.
//!
//! A *producer* yields the next batch of a result. All that it remembers is its cursor, so a slice that halts is simply
//! done again.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use nmdb_backend::Kind;
use nmdb_backend::collection::{Element, Members};
use nmdb_backend::tree::Size;
use nmdb_view::{Halt, Opened, View, Work, halt};

use super::open::{admit_bytes, each};
use super::sorted;

/// What a gathered item takes beside its name.
const ITEM_BYTES: u64 = 48;

#[derive(Clone)]
pub struct Item {
    pub name: Vec<u8>,
    pub score: f64,
}

impl Item {
    pub fn of(element: Element<'_>) -> Self {
        Self { name: element.name.into(), score: element.score }
    }
}

#[derive(Default)]
pub struct Batch {
    pub items: Vec<Item>,
    pub is_last: bool,
}

pub trait Producer: FnMut(&mut View, &mut u64, Size) -> Result<Batch, Halt> {}

impl<P: FnMut(&mut View, &mut u64, Size) -> Result<Batch, Halt>> Producer for P {}

/// Visits the next portion of these ranks, of which `done` are done. Returns whether it was the last.
pub fn visit_portion(
    view: &mut View,
    collection: &mut Opened,
    (ranks, is_reverse): (Range<u64>, bool),
    (done, most): (&mut u64, Size),
    visit: &mut dyn FnMut(Element<'_>),
) -> Result<bool, Halt> {
    let left = if is_reverse { ranks.start..ranks.end - *done } else { ranks.start + *done..ranks.end };
    let portion = collection.tree(0, view).portion(left.clone(), is_reverse, most).map_err(halt)?;
    collection.visit(view, portion.clone(), is_reverse, visit).map_err(halt)?;
    *done += portion.end - portion.start;
    Ok(portion == left)
}

/// Yields the elements of these ranges of ranks.
pub fn of_ranks<'a>(collection: &'a mut Opened, ranges: &'a [Range<u64>], is_reverse: bool) -> impl Producer + 'a {
    move |view: &mut View, cursor: &mut u64, most: Size| {
        let (mut batch, mut done) = (Batch::default(), *cursor);
        for ranks in ranges {
            if let Some(beyond) = done.checked_sub(ranks.end - ranks.start) {
                done = beyond;
                continue;
            }
            let (ranks, items) = ((ranks.clone(), is_reverse), &mut batch.items);
            visit_portion(view, collection, ranks, (&mut done, most), &mut |element| items.push(Item::of(element)))?;
            *cursor += batch.items.len() as u64;
            break;
        }
        Ok(Batch { is_last: *cursor >= ranges.iter().map(|ranks| ranks.end - ranks.start).sum(), ..batch })
    }
}

/// Hands each batch to `consume`, until that says that it has enough. Like a step of a job, it must not change its
/// state before its last call that may halt.
pub fn fold<S: 'static>(
    view: &mut View,
    work: &Work,
    start: impl FnOnce() -> S,
    mut produce: impl Producer,
    mut consume: impl FnMut(&mut View, &mut S, Vec<Item>) -> Result<bool, Halt>,
) -> Result<Rc<RefCell<(u64, S)>>, Halt> {
    view.in_slices(
        work,
        || (0, start()),
        |view, (cursor, state), most| {
            let mut next = *cursor;
            let Batch { items, is_last } = produce(view, &mut next, most)?;
            let has_enough = consume(view, state, items)?;
            *cursor = next;
            Ok(is_last || has_enough)
        },
    )
}

/// Items that are kept in memory, up to the limit of a reply.
#[derive(Default)]
pub struct Gathered {
    pub items: Vec<Item>,
    bytes: u64,
}

impl Gathered {
    fn weigh(items: &[Item]) -> u64 {
        items.iter().map(|item| item.name.len() as u64 + ITEM_BYTES).sum()
    }

    pub fn add(&mut self, view: &View, items: Vec<Item>, remedy: &str) -> Result<(), Halt> {
        let bytes = self.bytes + Self::weigh(&items);
        admit_bytes(view, if self.items.len() + items.len() > 1 { bytes } else { 0 }, remedy)?;
        self.items.extend(items);
        self.bytes = bytes;
        Ok(())
    }

    pub fn truncate(&mut self, count: usize) {
        self.items.truncate(count);
        self.bytes = Self::weigh(&self.items);
    }
}

pub fn gather(
    view: &mut View,
    work: &Work,
    produce: impl Producer,
    remedy: &str,
) -> Result<Rc<RefCell<(u64, Gathered)>>, Halt> {
    fold(view, work, Gathered::default, produce, |view, all, items| all.add(view, items, remedy).map(|()| false))
}

/// Makes a collection of the result, which is to be saved under `key`.
pub fn build(view: &mut View, work: &Work, produce: impl Producer, kind: Kind, key: &[u8]) -> Result<Opened, Halt> {
    let consume = |view: &mut View, built: &mut Opened, items: Vec<Item>| {
        let mut next = built.clone();
        match kind {
            _ if !view.may_have_to_load(&next) => {}
            Kind::SortedSet => sorted::preload(view, &mut next, items.iter().map(|it| (&it.name[..], Some(it.score))))?,
            Kind::Set => each(&items, |item| Members::of(&mut next, view).score(&item.name).map(drop).map_err(halt))?,
            _ => {}
        }
        items.iter().try_for_each(|item| next.add(view, Element::new(&item.name, item.score))).map_err(halt)?;
        *built = next;
        Ok(false)
    };
    Ok(fold(view, work, || Opened::new(kind, key), produce, consume)?.borrow().1.clone())
}

/// Replaces whatever the key holds with the result, and returns its length.
pub fn store(view: &mut View, work: &Work, produce: impl Producer, kind: Kind, key: &[u8]) -> Result<u64, Halt> {
    view.admit_write_of(key)?;
    let mut built = build(view, work, produce, kind, key)?;
    view.save(key, &mut built).map(|()| built.count())
}
