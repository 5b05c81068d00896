//! `XGROUP`, `XACK` and `XPENDING`.

use std::ops::Range;

use nmdb_backend::Kind;
use nmdb_backend::collection::{Group, Groups, StreamId};
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use super::ids::{id, id_or_end, interval, send_id};
use crate::redis::collections::open::{admit_bytes, each, find, take};
use crate::redis::context::{Context, Failure, Outcome, SYNTAX, Words, bad_subcommand, error, shown};
use crate::redis::words::{Keyword, integer, is, operand};

const NO_KEY: Failure = error(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);
/// What a pending entry takes in memory while it is listed.
const PENDING_BYTES: u64 = 128;
/// Pending entries that are read together, where not all of them are wanted.
const PENDING_STEP: u64 = 4096;

pub fn admit_pending(view: &View, ranks: &Range<u64>) -> Outcome {
    Ok(admit_bytes(view, (ranks.end - ranks.start).saturating_mul(PENDING_BYTES), "give it a lower count")?)
}

/// The stream under `words[0]`, and its group `words[1]`.
pub fn open_group(view: &mut View, words: Words, context: &str) -> Outcome<(Opened, Group)> {
    let mut stream = find(view, words[0], Kind::Stream)?;
    let group = stream.as_mut().map(|stream| Groups::of(stream, view).group(words[1])).transpose()?.flatten();
    let (key, name) = (shown(words[0]), shown(words[1]));
    stream.zip(group).ok_or_else(|| {
        Failure::Error(format!("NOGROUP No such key '{key}' or consumer group '{name}'{context}").into())
    })
}

/// The same, for a subcommand that has found the stream already.
pub fn group_of(view: &mut View, stream: &mut Opened, words: Words) -> Outcome<Group> {
    let (key, name) = (shown(words[2]), shown(words[3]));
    let missing = || Failure::Error(format!("NOGROUP No such consumer group '{name}' for key name '{key}'").into());
    Groups::of(stream, view).group(words[3])?.ok_or_else(missing)
}

/// Reads `[MKSTREAM] [ENTRIESREAD n]`.
fn options(words: Words, may_make: bool) -> Outcome<(bool, Option<u64>)> {
    let (mut rest, mut makes, mut read) = (&words[5..], false, None);
    while let Some(option) = rest.split_off_first() {
        match Keyword::new(option).get() {
            b"mkstream" if may_make => makes = true,
            b"entriesread" if !rest.is_empty() => match integer(operand(&mut rest)?)? {
                ..-1 => return Err(error("ERR value for ENTRIESREAD must be positive or -1")),
                number => read = number.try_into().ok(),
            },
            _ => return Err(bad_subcommand(words)),
        }
    }
    Ok((makes, read))
}

pub fn create(cx: &mut Context, words: Words) -> Outcome {
    let (makes, read) = options(words, true)?;
    let stream = find(cx.view, words[2], Kind::Stream)?;
    let mut stream = stream.or_else(|| makes.then(|| Opened::new(Kind::Stream, words[2]))).ok_or(NO_KEY)?;
    let last = if words[4] == b"$" { stream.stream.last } else { id(words[4])? };
    let mut groups = Groups::of(&mut stream, cx.view);
    if groups.group(words[3])?.is_some() {
        return Err(error("BUSYGROUP Consumer Group name already exists"));
    }
    let group = groups.new_group(words[3], last, read);
    groups.save_group(&group)?;
    cx.view.save(words[2], &mut stream)?;
    cx.out.ok()
}

pub fn setid(cx: &mut Context, words: Words) -> Outcome {
    let ((_, read), mut stream) = (options(words, false)?, find(cx.view, words[2], Kind::Stream)?.ok_or(NO_KEY)?);
    let mut group = group_of(cx.view, &mut stream, words)?;
    (group.last, group.entries_read) =
        (if words[4] == b"$" { stream.stream.last } else { id_or_end(words[4], 0)? }, read);
    Groups::of(&mut stream, cx.view).save_group(&group)?;
    cx.view.save(words[2], &mut stream)?;
    cx.out.ok()
}

pub fn destroy(cx: &mut Context, words: Words) -> Outcome {
    let mut stream = find(cx.view, words[2], Kind::Stream)?.ok_or(NO_KEY)?;
    let Some(group) = Groups::of(&mut stream, cx.view).group(words[3])? else { return cx.out.integer(0) };
    Groups::of(&mut stream, cx.view).remove_group(&group)?;
    cx.view.save(words[2], &mut stream)?;
    cx.out.integer(1)
}

/// `XGROUP CREATECONSUMER` and `XGROUP DELCONSUMER`.
pub fn change_consumer(cx: &mut Context, words: Words, is_creation: bool) -> Outcome {
    let (mut stream, now_ms) = (find(cx.view, words[2], Kind::Stream)?.ok_or(NO_KEY)?, cx.view.now_ms());
    let group = group_of(cx.view, &mut stream, words)?;
    let mut groups = Groups::of(&mut stream, cx.view);
    let answer = match groups.consumer(&group, words[4])? {
        None if is_creation => groups
            .meet_consumer(&group, words[4], now_ms)
            .and_then(|it| groups.save_consumer(&group, &it))
            .map(|()| 1)?,
        Some(consumer) if !is_creation => groups.remove_consumer(&group, &consumer)?,
        _ => return cx.out.integer(0),
    };
    cx.view.save(words[2], &mut stream)?;
    cx.out.integer(answer)
}

pub fn xack(cx: &mut Context, words: Words) -> Outcome {
    let Some(mut stream) = find(cx.view, words[1], Kind::Stream)? else { return cx.out.integer(0) };
    let Some(group) = Groups::of(&mut stream, cx.view).group(words[2])? else { return cx.out.integer(0) };
    let (ids, mut acknowledged) = (words[3..].iter().map(|word| id(word)).collect::<Outcome<Vec<_>>>()?, 0);
    if ids.len() > 1 && cx.view.may_have_to_load(&stream) {
        each(&ids, |&id| -> Outcome { Ok(Groups::of(&mut stream, cx.view).pending(&group, id).map(drop)?) })?;
    }
    for id in ids {
        acknowledged += usize::from(Groups::of(&mut stream, cx.view).acknowledge(&group, id)?);
    }
    if acknowledged > 0 {
        cx.view.save(words[1], &mut stream)?;
    }
    cx.out.integer(acknowledged)
}

pub fn xpending(cx: &mut Context, words: Words) -> Outcome {
    let (idle_ms, rest) = match &words[3..] {
        [] => return summarise(cx, words),
        rest if !(3..=6).contains(&rest.len()) => return Err(SYNTAX),
        [option, idle, rest @ ..] if is(option, "idle") => (integer(idle)?, rest),
        rest => (0, rest),
    };
    let [first, last, count, consumer @ ..] = rest else { return Err(SYNTAX) };
    let (most, ids, now_ms) = (integer(count)?.max(0).cast_unsigned(), interval(first, last)?, cx.view.now_ms());
    let ((mut stream, group), mut found) = (open_group(cx.view, &words[1..], "")?, Vec::new());
    let consumer =
        match consumer.first().map(|name| Groups::of(&mut stream, cx.view).consumer(&group, name)).transpose()? {
            Some(None) => return cx.out.array(0),
            consumer => consumer.flatten(),
        };
    let mut left = Groups::of(&mut stream, cx.view).pending_ranks(&group, consumer.as_ref(), ids)?;
    while !left.is_empty() && (found.len() as u64) < most {
        admit_pending(cx.view, &(0..found.len() as u64))?;
        let ranks = take(left.clone(), if idle_ms > 0 { PENDING_STEP } else { PENDING_STEP.min(most) }, false);
        left.start = ranks.end;
        let all = Groups::of(&mut stream, cx.view).pending_at(&group, consumer.as_ref(), ranks)?;
        found.extend(all.into_iter().filter(|it| now_ms.saturating_sub(it.delivered_ms).cast_signed() >= idle_ms));
    }
    found.truncate(most as usize);
    cx.out.array(found.len())?;
    found.into_iter().try_for_each(|pending| {
        cx.out.array(4).and(send_id(&mut cx.out, pending.id)).and(cx.out.bulk(&pending.consumer))?;
        cx.out.integer(now_ms.saturating_sub(pending.delivered_ms)).and(cx.out.integer(pending.deliveries))
    })
}

fn summarise(cx: &mut Context, words: Words) -> Outcome {
    let (mut stream, group) = open_group(cx.view, &words[1..], "")?;
    let (mut groups, mut counts) = (Groups::of(&mut stream, cx.view), Vec::new());
    let ranks = groups.pending_ranks(&group, None, StreamId::ZERO..=StreamId::MAX)?;
    cx.out.array(4).and(cx.out.integer(ranks.end - ranks.start))?;
    if ranks.is_empty() {
        return cx.out.null().and(cx.out.null()).and(cx.out.part(Part::NullArray));
    }
    for is_last in [false, true] {
        let ends = groups.pending_at(&group, None, take(ranks.clone(), 1, is_last))?;
        ends.iter().try_for_each(|end| send_id(&mut cx.out, end.id))?;
    }
    each(groups.consumers(&group)?, |consumer| -> Outcome {
        let count = groups.pending_count(&group, Some(&consumer))?;
        counts.extend((count > 0).then(|| [consumer.name, count.to_string().into()]));
        Ok(())
    })?;
    cx.out.array(counts.len())?;
    counts.iter().try_for_each(|pair| cx.out.bulks(pair))
}

/// For a command that is about to make the consumer if it is missing.
pub fn is_new_consumer(
    cx: &mut Context,
    key: &[u8],
    stream: &mut Opened,
    (group, name): (&Group, &[u8]),
) -> Outcome<bool> {
    let is_new = Groups::of(stream, cx.view).consumer(group, name)?.is_none();
    if is_new {
        crate::redis::events::say(cx, key, "xgroup-createconsumer");
    }
    Ok(is_new)
}
