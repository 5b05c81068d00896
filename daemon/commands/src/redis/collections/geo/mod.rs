//! Places, which are the members of a sorted set.

mod earth;
pub mod search;

use nmdb_backend::Kind;
use nmdb_backend::collection::Members;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use self::earth::{LATITUDE_MAX, Place};
use super::open::{each, open};
use super::scores::score;
use super::sorted::AddOptions;
use crate::redis::context::{Context, Out, Outcome, SYNTAX, Words, complaint, error};
use crate::redis::words::Keyword;

fn place(longitude: &[u8], latitude: &[u8]) -> Outcome<Place> {
    let (longitude, latitude) = (score(longitude)?, score(latitude)?);
    if longitude.abs() > 180.0 || latitude.abs() > LATITUDE_MAX {
        return Err(complaint(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(Place { longitude, latitude })
}

/// In metres.
fn unit(word: &[u8]) -> Outcome<f64> {
    match Keyword::new(word).get() {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err(error("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn place_of(view: &mut View, set: &mut Opened, member: &[u8]) -> Outcome<Option<Place>> {
    Ok(Members::of(set, view).score(member)?.map(Place::of_score))
}

fn send_place(out: &mut Out, place: Place) -> Outcome {
    out.array(2)?;
    [place.longitude, place.latitude].into_iter().try_for_each(|degrees| {
        out.part(Part::Decimal(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes()))
    })
}

fn send_distance(out: &mut Out, distance: f64) -> Outcome {
    out.bulk(format!("{distance:.4}"))
}

pub fn geoadd(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut rest) = (AddOptions::default(), &words[2..]);
    while let [word, others @ ..] = rest {
        *match Keyword::new(word).get() {
            b"nx" => &mut options.only_new,
            b"xx" => &mut options.only_old,
            b"ch" => &mut options.counts_changes,
            _ => break,
        } = true;
        rest = others;
    }
    let ((triples @ [_, ..], []), false) = (rest.as_chunks::<3>(), options.only_new && options.only_old) else {
        return Err(SYNTAX);
    };
    let scores = triples.iter().map(|[longitude, latitude, _]| place(longitude, latitude).map(Place::score));
    options.add(cx, words[1], &scores.collect::<Outcome<Vec<_>>>()?, |index| triples[index][2])
}

/// `GEOPOS`, and `GEOHASH`.
pub fn places(cx: &mut Context, words: Words, as_hashes: bool) -> Outcome {
    let mut set = open(cx.view, words[1], Kind::SortedSet)?;
    cx.out.array(words.len() - 2)?;
    each(&words[2..], |member| match place_of(cx.view, &mut set, member)? {
        place if as_hashes => cx.out.bulk_or_null(place.map(Place::geohash).as_deref()),
        Some(place) => send_place(&mut cx.out, place),
        None => cx.out.part(Part::NullArray),
    })
}

pub fn geodist(cx: &mut Context, words: Words) -> Outcome {
    let unit = match words[4..] {
        [] => 1.0,
        [word] => unit(word)?,
        _ => return Err(SYNTAX),
    };
    let mut set = open(cx.view, words[1], Kind::SortedSet)?;
    match place_of(cx.view, &mut set, words[2])?.zip(place_of(cx.view, &mut set, words[3])?) {
        Some((from, to)) => send_distance(&mut cx.out, from.distance(to) / unit),
        None => cx.out.null(),
    }
}
