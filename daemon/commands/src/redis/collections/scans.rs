//! `SSCAN`, `ZSCAN` and `HSCAN`. The cursor is a position among the hashes of the names, so whatever is there from the
//! start of a scan to its end is returned exactly once. A small collection is returned whole.

use nmdb_backend::collection::{Element, Members, POSITION_END};
use nmdb_backend::tree::Size;
use nmdb_backend::{Kind, glob};
use nmdb_transport::Reply;
use nmdb_transport::wire::resp::format_double;

use super::hash_table::AnyHash;
use super::open::open;
use crate::redis::context::{Context, Outcome, Words};
use crate::redis::scan::{ScanOptions, cursor};

/// A step ends at about this many bytes, whatever its `COUNT`.
const STEP_BYTES: u64 = 1 << 20;

pub fn scan(cx: &mut Context, words: Words, kind: Kind) -> Outcome {
    let (start, now_ms, mut copy) = (cursor(words[2])?, cx.view.now_ms(), Vec::new());
    let mut table = match kind {
        Kind::Hash => AnyHash::open(cx.view, words[1], &mut copy)?,
        _ => AnyHash::Large(open(cx.view, words[1], kind)?),
    };
    if table.is_empty() {
        return cx.out.send(Reply::Keys { cursor: 0, keys: &[] });
    }
    let (options, mut found, mut next) = (ScanOptions::parse(&words[3..], Some(kind))?, Vec::new(), POSITION_END);
    let mut visit = |element: Element| {
        if element.as_field().is_live(now_ms) && glob::matches(options.pattern, element.name) {
            found.push(element.name.to_vec());
            match kind {
                Kind::Hash if options.with_values => found.push(element.value.into()),
                Kind::SortedSet if options.with_values => found.push(format_double(element.score).into()),
                _ => {}
            }
        }
    };
    match &mut table {
        AnyHash::Large(collection) if !collection.is_flat() => {
            let mut members = Members::of(collection, cx.view);
            next = members.advance(start, Size { count: options.count as u64, bytes: STEP_BYTES })?;
            members.visit(start.min(next)..next, &mut visit)?;
        }
        whole => whole.visit(cx.view, &mut visit)?,
    }
    cx.out.send(Reply::Keys { cursor: next % POSITION_END, keys: &found })
}
