//! Commands that walk a keyspace.

use nmdb_backend::Kind;
use nmdb_transport::Reply;
use nmdb_view::{Filter, cursors_near};

use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::words::{Keyword, integer, is, operand};
use crate::listing;

/// A larger `COUNT` is taken as this, so that one step of a scan stays short.
const COUNT_MAX: i64 = 100_000;

pub struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub with_values: bool,
    pub count: usize,
    kind: Option<Kind>,
}

impl<'a> ScanOptions<'a> {
    /// `of` is the kind of the collection that is scanned, if it is not a keyspace.
    pub fn parse(mut words: Words<'a>, of: Option<Kind>) -> Outcome<Self> {
        let mut options = Self { pattern: b"*", with_values: true, count: 10, kind: None };
        while let Some(option) = words.split_off_first() {
            match (Keyword::new(option).get(), of) {
                (b"match", _) => options.pattern = operand(&mut words)?,
                (b"count", _) => match integer(operand(&mut words)?)? {
                    count @ 1.. => options.count = count.min(COUNT_MAX) as usize,
                    _ => return Err(SYNTAX),
                },
                (b"type", None) => {
                    let name = operand(&mut words)?;
                    let kind =
                        Kind::ALL.into_iter().take_while(|&kind| kind != Kind::Page).find(|kind| is(name, kind.name()));
                    options.kind =
                        Some(kind.ok_or_else(|| complaint(format_args!("unknown type name '{}'", shown(name))))?);
                }
                (b"novalues", Some(Kind::Hash)) | (b"noscores", Some(Kind::SortedSet)) => options.with_values = false,
                (b"novalues", _) => return Err(error("ERR NOVALUES option can only be used in HSCAN")),
                (b"noscores", _) => return Err(error("ERR NOSCORES option can only be used in ZSCAN")),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

pub fn cursor(word: &[u8]) -> Outcome<u64> {
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or(error("ERR invalid cursor"))
}

fn spans_cluster(cx: &Context) -> Outcome<bool> {
    Ok(listing::spans_cluster(cx.view, cx.client, cx.is_nested)?)
}

fn list(cx: &mut Context, cursor: u64, count: usize, filter: &Filter<'_>) -> Outcome<(u64, Vec<Vec<u8>>)> {
    Ok(match spans_cluster(cx)? {
        true => listing::scan(cx.view, cx.client, cursor, count, filter)?,
        false => cx.view.scan(cursor, count, filter)?,
    })
}

pub fn scan(cx: &mut Context, words: Words) -> Outcome {
    let start = cursor(words[1])?;
    let ScanOptions { pattern, count, kind, .. } = ScanOptions::parse(&words[2..], None)?;
    let (cursor, keys) = list(cx, start, count, &Filter { pattern: Some(pattern), kind })?;
    cx.out.send(Reply::Keys { cursor, keys: &keys })
}

pub fn keys(cx: &mut Context, words: Words) -> Outcome {
    let (_, keys) = list(cx, 0, usize::MAX, &Filter { pattern: Some(words[1]), kind: None })?;
    cx.out.bulks(&keys)
}

pub fn dbsize(cx: &mut Context, _: Words) -> Outcome {
    let keys = if spans_cluster(cx)? { listing::count(cx.view, cx.client) } else { cx.view.count(cx.is_nested) };
    cx.out.integer(keys?)
}

/// The first key after a random place, so keys that follow a gap come up more often.
pub fn randomkey(cx: &mut Context, _: Words) -> Outcome {
    const STEP_KEYS: usize = 16;
    if spans_cluster(cx)? {
        let keys = listing::sample(cx.view, cx.client, cx.connection.random.u32(..))?;
        return match cx.connection.random.choice(keys) {
            Some(key) => cx.out.bulk(key),
            None => cx.out.null(),
        };
    }
    for mut cursor in cursors_near(cx.connection.random.u32(..)) {
        loop {
            let keys;
            (cursor, keys) = cx.view.scan(cursor, STEP_KEYS, &Filter::default())?;
            if let Some(key) = cx.connection.random.choice(keys) {
                return cx.out.bulk(key);
            } else if cursor == 0 {
                break;
            }
        }
    }
    cx.out.null()
}
