//! `XCLAIM` and `XAUTOCLAIM`: giving pending entries to another consumer.

use nmdb_backend::collection::{Consumer, Group, Groups, Pending, Stream, StreamId};
use nmdb_view::{Opened, View};

use super::groups::{admit_pending, open_group};
use super::ids::{first_id, id, send_by_id, send_id};
use crate::redis::collections::open::{each, take};
use crate::redis::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use crate::redis::words::{Keyword, operand, parse_integer};

/// `XAUTOCLAIM` looks at this many entries for each that it is to claim.
const ATTEMPTS_PER_CLAIM: u64 = 10;

#[derive(Default)]
struct Terms {
    idle_ms: i64,
    delivered_ms: u64,
    deliveries: Option<u64>,
    only_ids: bool,
    /// An entry that is not pending is claimed all the same.
    forces: bool,
}

struct Claims {
    stream: Opened,
    group: Group,
    consumer: Consumer,
    terms: Terms,
    claimed: Vec<StreamId>,
    /// They were pending, but are no longer in the stream.
    deleted: Vec<StreamId>,
}

impl Claims {
    fn begin(
        cx: &mut Context,
        key: &[u8],
        (mut stream, group): (Opened, Group),
        consumer: &[u8],
        terms: Terms,
    ) -> Outcome<Self> {
        if cx.connection.is_watched {
            super::groups::is_new_consumer(cx, key, &mut stream, (&group, consumer))?;
        }
        let now_ms = cx.view.now_ms();
        let consumer = Groups::of(&mut stream, cx.view).meet_consumer(&group, consumer, now_ms)?;
        Ok(Self { stream, group, consumer, terms, claimed: Vec::new(), deleted: Vec::new() })
    }

    fn preload(&mut self, view: &mut View, ids: impl Iterator<Item = StreamId>) -> Outcome {
        if !view.may_have_to_load(&self.stream) {
            return Ok(());
        }
        each(ids, |id| {
            let pending = Groups::of(&mut self.stream, view).pending(&self.group, id);
            Ok(Stream::of(&mut self.stream, view).get(id).map(drop).and(pending).map(drop)?)
        })
    }

    fn claim(&mut self, view: &mut View, id: StreamId, pending: Option<Pending>) -> Outcome {
        let (exists, now_ms, terms) =
            (Stream::of(&mut self.stream, view).get(id)?.is_some(), view.now_ms(), &self.terms);
        let mut groups = Groups::of(&mut self.stream, view);
        let is_due = |pending: &Pending| now_ms.saturating_sub(pending.delivered_ms).cast_signed() >= terms.idle_ms;
        if !exists {
            self.deleted.extend(groups.acknowledge(&self.group, id)?.then_some(id));
        } else if pending.as_ref().map_or(terms.forces, is_due) {
            let counted = pending.map_or(1, |pending| pending.deliveries).saturating_add((!terms.only_ids).into());
            groups.deliver(&self.group, &self.consumer, id, terms.delivered_ms, terms.deliveries.unwrap_or(counted))?;
            self.consumer.active_ms = Some(now_ms);
            self.claimed.push(id);
        }
        Ok(())
    }

    /// Saves all, and replies with what was claimed.
    fn end(&mut self, cx: &mut Context, key: &[u8]) -> Outcome {
        Groups::of(&mut self.stream, cx.view).save_consumer(&self.group, &self.consumer)?;
        cx.view.save(key, &mut self.stream)?;
        if self.terms.only_ids { send_ids(cx, &self.claimed) } else { send_by_id(cx, &mut self.stream, &self.claimed) }
    }
}

fn send_ids(cx: &mut Context, ids: &[StreamId]) -> Outcome {
    cx.out.array(ids.len())?;
    ids.iter().try_for_each(|&id| send_id(&mut cx.out, id))
}

fn number(word: &[u8], what: &str, command: &str) -> Outcome<i64> {
    parse_integer(word).ok_or_else(|| complaint(format_args!("Invalid {what} argument for {command}")))
}

pub fn xclaim(cx: &mut Context, words: Words) -> Outcome {
    let (mut opened, now_ms) = (open_group(cx.view, &words[1..], "")?, cx.view.now_ms());
    let mut terms = Terms { idle_ms: number(words[4], "min-idle-time", "XCLAIM")?, ..Terms::default() };
    let ids: Vec<_> = words[5..].iter().map_while(|word| id(word).ok()).collect();
    let (mut options, mut at_ms, mut last) = (&words[5 + ids.len()..], -1, StreamId::ZERO);
    while let Some(option) = options.split_off_first() {
        let has_operand = !options.is_empty();
        let mut read = |what| number(operand(&mut options)?, what, "XCLAIM");
        match Keyword::new(option).get() {
            b"force" => terms.forces = true,
            b"justid" => terms.only_ids = true,
            b"idle" if has_operand => at_ms = now_ms.cast_signed().saturating_sub(read("IDLE option")?),
            b"time" if has_operand => at_ms = read("TIME option")?,
            b"retrycount" if has_operand => terms.deliveries = read("RETRYCOUNT option")?.try_into().ok(),
            b"lastid" if has_operand => last = id(operand(&mut options)?)?,
            _ => return Err(complaint(format_args!("Unrecognized XCLAIM option '{}'", shown(option)))),
        }
    }
    terms.delivered_ms = at_ms.cast_unsigned().min(now_ms);
    if last > opened.1.last {
        opened.1.last = last;
        Groups::of(&mut opened.0, cx.view).save_group(&opened.1)?;
    }
    let mut claims = Claims::begin(cx, words[1], opened, words[3], terms)?;
    claims.preload(cx.view, ids.iter().copied())?;
    for id in ids {
        let pending = Groups::of(&mut claims.stream, cx.view).pending(&claims.group, id)?;
        claims.claim(cx.view, id, pending)?;
    }
    claims.end(cx, words[1])
}

pub fn xautoclaim(cx: &mut Context, words: Words) -> Outcome {
    let idle_ms = number(words[4], "min-idle-time", "XAUTOCLAIM")?;
    let mut terms = Terms { idle_ms, delivered_ms: cx.view.now_ms(), ..Terms::default() };
    let (first, mut options, mut most) = (first_id(words[5])?, &words[6..], 100);
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"justid" => terms.only_ids = true,
            b"count" => {
                let count = parse_integer(operand(&mut options)?).filter(|count| (1..=i64::MAX / 16).contains(count));
                most = count.ok_or(error("ERR COUNT must be > 0"))?.cast_unsigned();
            }
            _ => return Err(SYNTAX),
        }
    }
    let opened = open_group(cx.view, &words[1..], "")?;
    let mut claims = Claims::begin(cx, words[1], opened, words[3], terms)?;
    let mut groups = Groups::of(&mut claims.stream, cx.view);
    // One more than is looked at says where the next call goes on.
    let ranks =
        take(groups.pending_ranks(&claims.group, None, first..=StreamId::MAX)?, most * ATTEMPTS_PER_CLAIM + 1, false);
    admit_pending(cx.view, &ranks)?;
    let all = Groups::of(&mut claims.stream, cx.view).pending_at(&claims.group, None, ranks)?;
    claims.preload(cx.view, all.iter().map(|pending| pending.id))?;
    let mut all = all.into_iter().zip(0..).peekable();
    while let Some((pending, _)) = all.next_if(|&(_, tried)| {
        tried < most * ATTEMPTS_PER_CLAIM && ((claims.claimed.len() + claims.deleted.len()) as u64) < most
    }) {
        claims.claim(cx.view, pending.id, Some(pending))?;
    }
    cx.out.array(3)?;
    send_id(&mut cx.out, all.next().map_or(StreamId::ZERO, |(next, _)| next.id))?;
    claims.end(cx, words[1])?;
    send_ids(cx, &claims.deleted)
}
