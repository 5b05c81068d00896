//! Commands that walk a keyspace.

use nmdb_backend::Kind;
use nmdb_transport::Reply;

use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::words::{Keyword, integer, operand};
use nmdb_view::{Filter, cursors_near};

/// A larger `COUNT` is taken as this, so that one step of a scan stays short.
const COUNT_MAX: i64 = 100_000;

pub struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub with_values: bool,
    count: usize,
    kind: Option<Kind>,
    /// `TYPE` names a kind of value that Redis has and nmdb lacks.
    foreign_kind: bool,
}

impl<'a> ScanOptions<'a> {
    pub fn parse(mut words: Words<'a>, of_hash: bool) -> Outcome<Self> {
        let mut options = Self { pattern: b"*", with_values: true, count: 10, kind: None, foreign_kind: false };
        while let Some(option) = words.split_off_first() {
            match Keyword::new(option).get() {
                b"match" => options.pattern = operand(&mut words)?,
                b"count" => match integer(operand(&mut words)?)? {
                    count @ 1.. => options.count = count.min(COUNT_MAX) as usize,
                    _ => return Err(SYNTAX),
                },
                b"type" if !of_hash => {
                    let name = operand(&mut words)?;
                    options.kind = match Keyword::new(name).get() {
                        b"string" => Some(Kind::String),
                        b"hash" => Some(Kind::Hash),
                        b"list" | b"set" | b"zset" | b"stream" => None,
                        _ => return Err(complaint(format_args!("unknown type name '{}'", shown(name)))),
                    };
                    options.foreign_kind = options.kind.is_none();
                }
                b"novalues" if of_hash => options.with_values = false,
                b"novalues" => return Err(error("ERR NOVALUES option can only be used in HSCAN")),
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
    let ScanOptions { pattern, count, kind, foreign_kind, .. } = ScanOptions::parse(&words[2..], false)?;
    let (cursor, keys) = if foreign_kind {
        (0, Vec::new())
    } else {
        cx.view.scan(start, count, &Filter { pattern: Some(pattern), kind })?
    };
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
