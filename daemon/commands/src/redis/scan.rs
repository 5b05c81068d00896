//! Commands that walk a keyspace.

use nmdb_backend::Kind;
use nmdb_transport::Reply;

use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::words::{Keyword, integer, is, operand};
use nmdb_view::{Filter, cursors_near};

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

pub fn scan(cx: &mut Context, words: Words) -> Outcome {
    let start = cursor(words[1])?;
    let ScanOptions { pattern, count, kind, .. } = ScanOptions::parse(&words[2..], None)?;
    let (cursor, keys) = cx.view.scan(start, count, &Filter { pattern: Some(pattern), kind })?;
    cx.out.send(Reply::Keys { cursor, keys: &keys })
}

pub fn keys(cx: &mut Context, words: Words) -> Outcome {
    cx.out.bulks(&cx.view.scan(0, usize::MAX, &Filter { pattern: Some(words[1]), kind: None })?.1)
}

pub fn dbsize(cx: &mut Context, _: Words) -> Outcome {
    cx.out.integer(cx.view.count(cx.is_nested)?)
}

/// The first key after a random place, so keys that follow a gap come up more often.
pub fn randomkey(cx: &mut Context, _: Words) -> Outcome {
    const STEP_KEYS: usize = 16;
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
