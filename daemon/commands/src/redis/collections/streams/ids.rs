//! Stream ids and entries, as requests and replies have them.

use std::ops::{Range, RangeInclusive};

use nmdb_backend::collection::{Stream, StreamFields, StreamId};
use nmdb_transport::wire::resp::Part;
use nmdb_view::Opened;

use crate::redis::collections::open::{each, send_ranks};
use crate::redis::context::{Context, Failure, Out, Outcome, error};

pub const INVALID_ID: Failure = error("ERR Invalid stream ID specified as stream command argument");

pub fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// `missing` is the sequence of an id that has only milliseconds.
fn parse(word: &[u8], missing: u64) -> Outcome<StreamId> {
    let mut parts = word.splitn(2, |&byte| byte == b'-').map(number);
    let (ms, sequence) = (parts.next().flatten(), parts.next().unwrap_or(Some(missing)));
    ms.zip(sequence).map(|(ms, sequence)| StreamId::new(ms, sequence)).ok_or(INVALID_ID)
}

pub fn id(word: &[u8]) -> Outcome<StreamId> {
    parse(word, 0)
}

/// Also takes `-` and `+`.
pub fn id_or_end(word: &[u8], missing: u64) -> Outcome<StreamId> {
    match word {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => parse(word, missing),
    }
}

/// The first id of a range. A `(` leaves out the one that is given.
pub fn first_id(word: &[u8]) -> Outcome<StreamId> {
    let [b'(', open @ ..] = word else { return id_or_end(word, 0) };
    id(open)?.next().ok_or(error("ERR invalid start ID for the interval"))
}

pub fn interval(first: &[u8], last: &[u8]) -> Outcome<RangeInclusive<StreamId>> {
    let (first, [b'(', open @ ..]) = (first_id(first)?, last) else {
        return Ok(first_id(first)?..=id_or_end(last, u64::MAX)?);
    };
    Ok(first
        ..=parse(open, u64::MAX)?.0.checked_sub(1).map(StreamId).ok_or(error("ERR invalid end ID for the interval"))?)
}

pub fn send_id(out: &mut Out, id: StreamId) -> Outcome {
    let (mut text, mut length) = ([b'-'; 42], 0);
    for number in [id.ms(), id.sequence()] {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        text[length..length + digits.len()].copy_from_slice(digits);
        length += digits.len() + 1;
    }
    out.bulk(&text[..length - 1])
}

/// An entry that was deleted has no fields.
pub fn send_entry(out: &mut Out, id: StreamId, fields: Option<StreamFields>) -> Outcome {
    out.array(2)?;
    send_id(out, id)?;
    let Some(mut fields) = fields else { return out.part(Part::NullArray) };
    out.array(fields.count())?;
    fields.try_for_each(|word| out.bulk(word))
}

/// Replies with an array of the entries of these ranks.
pub fn send_entries(cx: &mut Context, stream: &mut Opened, ranks: Range<u64>, is_reverse: bool) -> Outcome {
    cx.out.array((ranks.end - ranks.start) as usize)?;
    send_ranks(cx, stream, (ranks, is_reverse), "give it a COUNT, or a lower one", |out, entry| {
        send_entry(out, StreamId::ending(entry.name), Some(StreamFields(entry.value)))
    })
}

/// Replies with an array of the entries that have these ids.
pub fn send_by_id(cx: &mut Context, stream: &mut Opened, ids: &[StreamId]) -> Outcome {
    cx.out.array(ids.len())?;
    each(ids, |&id| {
        send_entry(&mut cx.out, id, Stream::of(stream, cx.view).get(id)?)?;
        Ok(cx.out.0.check()?)
    })
}
