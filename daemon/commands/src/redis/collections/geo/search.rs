//! `GEOSEARCH`, `GEOSEARCHSTORE`, and the older `GEORADIUS` commands.

use nmdb_backend::Kind;
use nmdb_backend::collection::Sorted;
use nmdb_backend::tree::Size;
use nmdb_view::{Opened, View, Work};

use super::earth::{Place, Shape};
use super::{place, place_of, send_distance, send_place, unit};
use crate::redis::collections::open::{each, open};
use crate::redis::collections::results::{Batch, Gathered, Item, fold, of_ranks, store};
use crate::redis::collections::scores::parse_score;
use crate::redis::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use crate::redis::words::{Keyword, integer, operand, parse_integer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// `GEORADIUS` around a place or a member, and whether it takes `STORE`.
    Radius {
        of_member: bool,
        may_store: bool,
    },
    Search,
    SearchStore,
}

#[derive(Default)]
struct Search<'a> {
    /// With whether a member gave it.
    centre: Option<(Place, bool)>,
    shape: Option<Shape>,
    unit: f64,
    with_distance: bool,
    with_score: bool,
    with_place: bool,
    is_descending: Option<bool>,
    most: Option<usize>,
    /// The first that are found will do.
    takes_any: bool,
    target: Option<&'a [u8]>,
    stores_distance: bool,
}

fn length(word: &[u8], what: &str) -> Outcome<f64> {
    parse_score(word).ok_or_else(|| complaint(format_args!("need numeric {what}")))
}

impl<'a> Search<'a> {
    fn set_member(&mut self, view: &mut View, set: &mut Opened, member: &[u8]) -> Outcome {
        let missing = || complaint(format_args!("member {} does not exist", shown(member)));
        let found = place_of(view, set, member)?.or((!set.exists()).then(Place::default));
        self.centre = Some((found.ok_or_else(missing)?, true));
        Ok(())
    }

    fn set_circle(&mut self, rest: &mut Words<'a>) -> Outcome {
        let radius = length(operand(rest)?, "radius")?;
        self.unit = if radius < 0.0 { Err(error("ERR radius cannot be negative")) } else { unit(operand(rest)?) }?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn set_box(&mut self, rest: &mut Words<'a>) -> Outcome {
        let (width, height) = (length(operand(rest)?, "width")?, length(operand(rest)?, "height")?);
        self.unit = if width.min(height) < 0.0 {
            Err(error("ERR height or width cannot be negative"))
        } else {
            unit(operand(rest)?)
        }?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }

    fn set_polygon(&mut self, rest: &mut Words<'a>) -> Outcome {
        let count = parse_integer(operand(rest)?)
            .and_then(|it| i32::try_from(it).ok())
            .ok_or(error("ERR invalid number of vertices"))?;
        let words = Some(count).filter(|&count| count >= 3).and_then(|count| rest.split_off(..2 * count as usize));
        let pairs = words.ok_or(error("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"))?.as_chunks().0;
        let corners =
            pairs.iter().map(|[longitude, latitude]| place(longitude, latitude)).collect::<Outcome<Vec<_>>>()?;
        (self.centre, self.unit, self.shape) =
            (Some((Place::centroid(&corners), false)), 1.0, Some(Shape::Polygon(corners)));
        Ok(())
    }

    /// `rest` is what follows the key.
    fn parse(view: &mut View, set: &mut Opened, mut rest: Words<'a>, form: Form) -> Outcome<Self> {
        let mut search = Self::default();
        match form {
            Form::Radius { of_member: true, .. } if !set.exists() => rest = &rest[3..],
            Form::Radius { of_member: true, .. } => {
                search.set_member(view, set, operand(&mut rest)?).and_then(|()| search.set_circle(&mut rest))?
            }
            Form::Radius { .. } => {
                search.centre = Some((place(operand(&mut rest)?, operand(&mut rest)?)?, false));
                search.set_circle(&mut rest)?;
            }
            Form::Search | Form::SearchStore => {}
        }
        while let Some(option) = rest.split_off_first() {
            let (is_polygon, is_member) =
                (matches!(search.shape, Some(Shape::Polygon(_))), search.centre.map(|(_, it)| it));
            let (option, is_search) = (Keyword::new(option), !matches!(form, Form::Radius { .. }));
            match (option.get(), rest.len(), &search.shape) {
                (b"withdist", ..) => search.with_distance = true,
                (b"withhash", ..) => search.with_score = true,
                (b"withcoord", ..) => search.with_place = true,
                (b"any", ..) => search.takes_any = true,
                (name @ (b"asc" | b"desc"), ..) => search.is_descending = Some(name == b"desc"),
                (b"count", ..) => match integer(operand(&mut rest)?)? {
                    count @ 1.. => search.most = Some(count as usize),
                    _ => return Err(error("ERR COUNT must be > 0")),
                },
                (name @ (b"store" | b"storedist"), ..) if matches!(form, Form::Radius { may_store: true, .. }) => {
                    (search.target, search.stores_distance) = (Some(operand(&mut rest)?), name == b"storedist");
                }
                (b"storedist", ..) if form == Form::SearchStore => search.stores_distance = true,
                _ if !is_search => return Err(SYNTAX),
                (b"frommember", ..) if is_member != Some(false) => search.set_member(view, set, operand(&mut rest)?)?,
                (b"fromlonlat", 2.., _) if is_member != Some(true) && !is_polygon => {
                    search.centre = Some((place(operand(&mut rest)?, operand(&mut rest)?)?, false));
                }
                (b"byradius", 2.., None | Some(Shape::Circle { .. })) => search.set_circle(&mut rest)?,
                (b"bybox", 3.., None | Some(Shape::Box { .. })) => search.set_box(&mut rest)?,
                (b"bypolygon", 2.., shape) if is_polygon || shape.is_none() && is_member.is_none() => {
                    search.set_polygon(&mut rest)?
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(search)
    }

    fn check(&self, name: &[u8], form: Form) -> Outcome {
        let (name, is_search) = (shown(name), !matches!(form, Form::Radius { .. }));
        if self.target.is_some() && (self.with_distance || self.with_score || self.with_place) {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(complaint(format_args!("{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")))
        } else if is_search && self.centre.is_none() {
            Err(complaint(format_args!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")))
        } else if is_search && self.shape.is_none() {
            Err(complaint(format_args!("exactly one of BYRADIUS, BYBOX and BYPOLYGON can be specified for {name}")))
        } else if self.takes_any && self.most.is_none() {
            Err(error("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn centre(&self) -> Place {
        self.centre.unwrap_or_default().0
    }

    fn distance(&self, item: &Item) -> f64 {
        self.centre().distance(Place::of_score(item.score)) / self.unit
    }

    /// Puts the items in their order, and keeps as many as are wanted.
    fn choose(&self, found: &mut Gathered) {
        let most = self.most.unwrap_or(usize::MAX);
        if self.takes_any {
            found.truncate(most);
        }
        if let Some(is_descending) = self.is_descending.or((self.most.is_some() && !self.takes_any).then_some(false)) {
            found
                .items
                .sort_by_cached_key(|item| self.distance(item).to_bits() ^ if is_descending { u64::MAX } else { 0 });
        }
        found.truncate(most);
    }

    fn as_stored(&self, batch: Batch) -> Batch {
        let items = batch
            .items
            .into_iter()
            .map(|it| Item { score: if self.stores_distance { self.distance(&it) } else { it.score }, ..it });
        Batch { items: items.collect(), is_last: batch.is_last }
    }

    fn send(&self, cx: &mut Context, item: &Item) -> Outcome {
        let extras = [self.with_distance, self.with_score, self.with_place].into_iter().filter(|&with| with).count();
        (extras > 0).then(|| cx.out.array(1 + extras)).transpose()?;
        cx.out.bulk(&item.name)?;
        self.with_distance.then(|| send_distance(&mut cx.out, self.distance(item))).transpose()?;
        self.with_score.then(|| cx.out.integer(item.score as i64)).transpose()?;
        self.with_place.then(|| send_place(&mut cx.out, Place::of_score(item.score))).transpose().map(drop)
    }
}

pub fn search(cx: &mut Context, words: Words, form: Form) -> Outcome {
    let at = 1 + usize::from(form == Form::SearchStore);
    let mut set = open(cx.view, words[at], Kind::SortedSet)?;
    let mut search = Search::parse(cx.view, &mut set, &words[at + 1..], form)?;
    search.target = search.target.or((form == Form::SearchStore).then_some(words[1]));
    search.check(words[0], form)?;
    let (centre, shape) = (search.centre(), search.shape.take().unwrap_or(Shape::Circle { radius: 0.0 }));
    let mut ranges = Vec::new();
    each(shape.cover(centre), |scores| -> Outcome {
        let mut rank = |score: u64| Sorted::of(&mut set, cx.view).rank_before(score as f64, &[]);
        let (start, end) = (rank(scores.start), rank(scores.end));
        start.and_then(|start| end.map(|end| ranges.push(start..end.max(start)))).map_err(Into::into)
    })?;
    let count: u64 = ranges.iter().map(|ranks| ranks.end - ranks.start).sum();
    let size = Size { count, bytes: count.saturating_mul(set.bytes() / set.count().max(1)) };
    let mut work = Work { name: words, sources: &words[at..=at], reads_any_key: false, size };
    let mut candidates = of_ranks(&mut set, &ranges, false);
    let mut inside = |view: &mut View, done: &mut u64, most| {
        let mut batch = candidates(view, done, most)?;
        batch.items.retain(|item| shape.contains(centre, Place::of_score(item.score)));
        Ok(batch)
    };
    if let (Some(target), None) = (search.target, search.most) {
        let produce =
            |view: &mut View, done: &mut u64, most| inside(view, done, most).map(|batch| search.as_stored(batch));
        return cx.out.integer(store(cx.view, &work, produce, Kind::SortedSet, target)?);
    }
    let most = search.most.unwrap_or(usize::MAX);
    let found = fold(cx.view, &work, Gathered::default, inside, |view, found, items| {
        found.add(view, items, "give it a COUNT, or store the result")?;
        if found.items.len() / 2 > most {
            search.choose(found);
        }
        Ok(search.takes_any && found.items.len() >= most)
    })?;
    let found = &mut found.borrow_mut().1;
    search.choose(found);
    let Some(target) = search.target else {
        cx.out.array(found.items.len())?;
        return found.items.iter().try_for_each(|item| search.send(cx, item));
    };
    work.size = Size { count: found.items.len() as u64, bytes: 0 };
    let produce = |_: &mut View, done: &mut u64, most: Size| {
        let items: Vec<_> = found.items.iter().skip(*done as usize).take(most.count as usize).cloned().collect();
        *done += items.len() as u64;
        Ok(search.as_stored(Batch { items, is_last: *done as usize == found.items.len() }))
    };
    cx.out.integer(store(cx.view, &work, produce, Kind::SortedSet, target)?)
}
