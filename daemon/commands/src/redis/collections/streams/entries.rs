//! Adding, reading, deleting and trimming a stream's entries.

use nmdb_backend::Kind;
use nmdb_backend::collection::{Stream, StreamFields, StreamId};
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use super::ids::{INVALID_ID, id, interval, number, send_entries, send_id};
use crate::redis::collections::open::{each, find, take};
use crate::redis::context::{Context, Outcome, SYNTAX, Words, error, wrong_arity};
use crate::redis::words::{Keyword, integer, operand};

/// Trimming with `~` stops at every hundredth entry that was added, and removes ten thousand at most, as Valkey does by default.
const ROUGH_STEP: u64 = 100;
const ROUGH_LIMIT: u64 = 10_000;

#[derive(Clone, Copy)]
enum Threshold {
    Length(u64),
    Id(StreamId),
}

#[derive(Default)]
struct Options {
    threshold: Option<Threshold>,
    is_rough: bool,
    limit: Option<u64>,
    must_exist: bool,
}

impl Options {
    /// For `XADD` it stops at the id.
    fn parse(words: &mut Words, is_add: bool) -> Outcome<Self> {
        let mut options = Self::default();
        let whole = |word, complaint| u64::try_from(integer(word)?).map_err(|_| error(complaint));
        while let [word, rest @ ..] = *words {
            let (keyword, mut rest) = (Keyword::new(word), rest);
            match keyword.get() {
                b"maxlen" | b"minid" if !rest.is_empty() => {
                    if options.threshold.is_some() {
                        return Err(error(
                            "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                        ));
                    } else if let [sign @ (b"~" | b"="), _, ..] = *rest {
                        (options.is_rough, rest) = (sign == b"~", &rest[1..]);
                    }
                    options.threshold = Some(match (keyword.get(), operand(&mut rest)?) {
                        (b"minid", word) => Threshold::Id(id(word)?),
                        (_, word) => Threshold::Length(whole(word, "ERR The MAXLEN argument must be >= 0.")?),
                    });
                }
                b"limit" if !rest.is_empty() => {
                    options.limit = Some(whole(operand(&mut rest)?, "ERR The LIMIT argument must be >= 0.")?);
                }
                b"nomkstream" if is_add => options.must_exist = true,
                _ if is_add => break,
                _ => return Err(SYNTAX),
            }
            *words = rest;
        }
        Ok(options)
    }

    fn check(&self, is_add: bool) -> Outcome {
        Err(error(match (self.threshold, self.limit) {
            (None, Some(1..)) => "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if !is_add => "ERR syntax error, XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_rough => "ERR syntax error, LIMIT cannot be used without the special ~ option",
            _ => return Ok(()),
        }))
    }

    /// Returns how many entries it has removed.
    fn trim(&self, view: &mut View, stream: &mut Opened) -> Outcome<u64> {
        let mut excess = match self.threshold {
            None => return Ok(0),
            Some(Threshold::Length(length)) => stream.count().saturating_sub(length),
            Some(Threshold::Id(id)) => Stream::of(stream, view).rank_of(id)?,
        };
        if self.is_rough {
            excess = excess.min(self.limit.map_or(ROUGH_LIMIT, |limit| if limit == 0 { u64::MAX } else { limit }));
            if excess < stream.count() {
                let gone = stream.stream.added.saturating_sub(stream.count() - excess);
                excess = excess.saturating_sub(gone % ROUGH_STEP);
            }
        }
        stream.remove_ranks(view, 0..excess)?;
        Ok(excess)
    }
}

/// The id that `XADD` is given: the milliseconds and the sequence, where they are not `*`.
fn wanted_id(word: &[u8]) -> Outcome<(Option<u64>, Option<u64>)> {
    match word {
        b"*" => Ok((None, None)),
        [ms @ .., b'-', b'*'] => Ok((Some(number(ms).ok_or(INVALID_ID)?), None)),
        _ => id(word).map(|id| (Some(id.ms()), Some(id.sequence()))),
    }
}

pub fn xadd(cx: &mut Context, words: Words) -> Outcome {
    let mut rest = &words[2..];
    let (options, wanted) =
        (Options::parse(&mut rest, true)?, rest.split_off_first().map(|word| wanted_id(word)).transpose()?);
    options.check(true)?;
    let Some(wanted) = wanted.filter(|_| !rest.is_empty() && rest.len().is_multiple_of(2)) else {
        return Err(wrong_arity("xadd"));
    };
    if wanted == (Some(0), Some(0)) {
        return Err(error("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let mut stream = match find(cx.view, words[1], Kind::Stream)? {
        None if options.must_exist => return cx.out.null(),
        found => found.unwrap_or_else(|| Opened::new(Kind::Stream, words[1])),
    };
    let lowest = stream
        .stream
        .last
        .next()
        .ok_or(error("ERR The stream has exhausted the last possible ID, unable to add more items"))?;
    let id = StreamId::new(wanted.0.unwrap_or(cx.view.now_ms()), wanted.1.unwrap_or(0));
    let id = if wanted.0.is_none() || wanted == (Some(lowest.ms()), None) { id.max(lowest) } else { id };
    if id < lowest {
        return Err(error("ERR The ID specified in XADD is equal or smaller than the target stream top item"));
    }
    Stream::of(&mut stream, cx.view).append(id, StreamFields(&StreamFields::pack(rest)))?;
    if options.trim(cx.view, &mut stream)? > 0 {
        crate::redis::events::say(cx, words[1], "xtrim");
    }
    cx.view.save(words[1], &mut stream)?;
    send_id(&mut cx.out, id)
}

pub fn xtrim(cx: &mut Context, words: Words) -> Outcome {
    let options = Options::parse(&mut &words[2..], false)?;
    options.check(false)?;
    let Some(mut stream) = find(cx.view, words[1], Kind::Stream)? else { return cx.out.integer(0) };
    let removed = options.trim(cx.view, &mut stream)?;
    if removed > 0 {
        cx.view.save(words[1], &mut stream)?;
    }
    cx.out.integer(removed)
}

pub fn xrange(cx: &mut Context, words: Words, is_reverse: bool) -> Outcome {
    let ids = if is_reverse { interval(words[3], words[2]) } else { interval(words[2], words[3]) }?;
    let (mut options, mut most) = (&words[4..], u64::MAX);
    while let Some(option) = options.split_off_first() {
        let count = if Keyword::new(option).get() == b"count" { operand(&mut options) } else { Err(SYNTAX) };
        most = integer(count?)?.max(0).cast_unsigned();
    }
    let Some(mut stream) = find(cx.view, words[1], Kind::Stream)? else { return cx.out.array(0) };
    let ranks = take(Stream::of(&mut stream, cx.view).ranks(ids)?, most, is_reverse);
    if most == 0 { cx.out.part(Part::NullArray) } else { send_entries(cx, &mut stream, ranks, is_reverse) }
}

pub fn xdel(cx: &mut Context, words: Words) -> Outcome {
    let Some(mut stream) = find(cx.view, words[1], Kind::Stream)? else { return cx.out.integer(0) };
    let (ids, mut deleted) = (words[2..].iter().map(|word| id(word)).collect::<Outcome<Vec<_>>>()?, 0);
    if cx.view.may_have_to_load(&stream) {
        each(&ids, |&id| -> Outcome { Ok(Stream::of(&mut stream, cx.view).get(id).map(drop)?) })?;
    }
    for id in ids {
        deleted += usize::from(Stream::of(&mut stream, cx.view).delete(id)?);
    }
    if deleted > 0 {
        cx.view.save(words[1], &mut stream)?;
    }
    cx.out.integer(deleted)
}

pub fn xsetid(cx: &mut Context, words: Words) -> Outcome {
    let (last, mut options, mut added, mut deleted) = (id(words[2])?, &words[3..], None, StreamId::ZERO);
    while let Some(option) = options.split_off_first() {
        match (Keyword::new(option).get(), operand(&mut options)?) {
            (b"entriesadded", word) => {
                added = Some(u64::try_from(integer(word)?).or(Err(error("ERR entries_added must be positive")))?)
            }
            (b"maxdeletedid", word) => deleted = id(word)?,
            _ => return Err(SYNTAX),
        }
        if last < deleted {
            return Err(error("ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id"));
        }
    }
    let mut stream = find(cx.view, words[1], Kind::Stream)?.ok_or(error("ERR no such key"))?;
    let count = stream.count();
    if last < stream.stream.deleted {
        return Err(error("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id"));
    } else if count > 0 && last < Stream::of(&mut stream, cx.view).id_at(count - 1)? {
        return Err(error("ERR The ID specified in XSETID is smaller than the target stream top item"));
    } else if added.is_some_and(|added| added < count) {
        return Err(error("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    let state = &mut stream.stream;
    (state.last, state.added) = (last, added.unwrap_or(state.added));
    state.deleted = if deleted == StreamId::ZERO { state.deleted } else { deleted };
    cx.view.save(words[1], &mut stream)?;
    cx.out.ok()
}
