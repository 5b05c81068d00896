//! `XINFO`.

use nmdb_backend::Kind;
use nmdb_backend::collection::{Consumer, Group, Groups, StreamFields, StreamId};
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Opened, View};

use super::groups::{admit_pending, group_of};
use super::ids::{send_entries, send_entry, send_id};
use super::progress::Progress;
use crate::redis::collections::open::{find, take};
use crate::redis::context::{Context, Out, Outcome, Words, bad_subcommand, error};
use crate::redis::words::{integer, is};

fn open(view: &mut View, words: Words) -> Outcome<Opened> {
    find(view, words[2], Kind::Stream)?.ok_or(error("ERR no such key"))
}

/// Sends a name of a map, and returns where its value goes.
fn named<'a, 'o>(out: &'a mut Out<'o>, name: &str) -> &'a mut Out<'o> {
    out.0.send(nmdb_transport::Reply::Bytes(name.as_bytes()));
    out
}

fn send_progress(out: &mut Out, progress: &Progress, group: &Group) -> Outcome {
    send_id(named(out, "last-delivered-id"), group.last)?;
    for (name, number) in [("entries-read", group.entries_read.map(u64::cast_signed)), ("lag", progress.lag(group))] {
        let out = named(out, name);
        if let Some(number) = number { out.integer(number) } else { out.null() }?;
    }
    Ok(())
}

pub fn groups(cx: &mut Context, words: Words) -> Outcome {
    let mut stream = open(cx.view, words)?;
    let (progress, mut groups, out) =
        (Progress::of(cx.view, &mut stream)?, Groups::of(&mut stream, cx.view), &mut cx.out);
    let all = groups.groups()?;
    out.array(all.len())?;
    all.iter().try_for_each(|group| {
        out.part(Part::Map(6))?;
        named(out, "name").bulk(&group.name)?;
        named(out, "consumers").integer(groups.consumer_count(group)?)?;
        named(out, "pending").integer(groups.pending_count(group, None)?)?;
        send_progress(out, &progress, group)
    })
}

pub fn consumers(cx: &mut Context, words: Words) -> Outcome {
    let (mut stream, now_ms) = (open(cx.view, words)?, cx.view.now_ms());
    let (group, mut groups, out) =
        (group_of(cx.view, &mut stream, words)?, Groups::of(&mut stream, cx.view), &mut cx.out);
    let all = groups.consumers(&group)?;
    out.array(all.len())?;
    all.iter().try_for_each(|consumer| {
        out.part(Part::Map(4))?;
        named(out, "name").bulk(&consumer.name)?;
        named(out, "pending").integer(groups.pending_count(&group, Some(consumer))?)?;
        named(out, "idle").integer(now_ms.saturating_sub(consumer.seen_ms))?;
        named(out, "inactive")
            .integer(consumer.active_ms.map_or(-1, |at_ms| now_ms.saturating_sub(at_ms).cast_signed()))
    })
}

pub fn stream(cx: &mut Context, words: Words) -> Outcome {
    let mut stream = open(cx.view, words)?;
    let most = match words[3..] {
        [] => None,
        [full] if is(full, "full") => Some(10),
        [full, option, count] if is(full, "full") && is(option, "count") => Some(match integer(count)? {
            ..0 => 10,
            0 => u64::MAX,
            count => count.cast_unsigned(),
        }),
        _ => return Err(bad_subcommand(words)),
    };
    let (progress, count, out) = (Progress::of(cx.view, &mut stream)?, stream.count(), &mut cx.out);
    out.part(Part::Map(if most.is_some() { 9 } else { 10 }))?;
    named(out, "length").integer(count)?;
    // There is no radix tree. These are what Valkey's would roughly have.
    named(out, "radix-tree-keys").integer(count.div_ceil(100))?;
    named(out, "radix-tree-nodes").integer(count.div_ceil(100) + 1)?;
    send_id(named(out, "last-generated-id"), stream.stream.last)?;
    send_id(named(out, "max-deleted-entry-id"), stream.stream.deleted)?;
    named(out, "entries-added").integer(stream.stream.added)?;
    send_id(named(out, "recorded-first-entry-id"), progress.first)?;
    let groups = Groups::of(&mut stream, cx.view).groups()?;
    if let Some(most) = most {
        named(out, "entries");
        send_entries(cx, &mut stream, take(0..count, most, false), false)?;
        named(&mut cx.out, "groups").array(groups.len())?;
        return groups.iter().try_for_each(|group| send_group(cx, &mut stream, group, &progress, most));
    }
    named(out, "groups").integer(groups.len())?;
    [("first-entry", 0), ("last-entry", count.saturating_sub(1))].into_iter().try_for_each(|(name, rank)| {
        let (out, entry) = (named(out, name), (count > 0).then(|| stream.element(cx.view, rank)).transpose()?);
        if let Some(it) = entry {
            send_entry(out, StreamId::ending(it.name), Some(StreamFields(it.value)))
        } else {
            out.null()
        }
    })
}

fn send_group(cx: &mut Context, stream: &mut Opened, group: &Group, progress: &Progress, most: u64) -> Outcome {
    cx.out.part(Part::Map(7))?;
    named(&mut cx.out, "name").bulk(&group.name)?;
    send_progress(&mut cx.out, progress, group)?;
    send_pending(cx, stream, group, None, most)?;
    let consumers = Groups::of(stream, cx.view).consumers(group)?;
    named(&mut cx.out, "consumers").array(consumers.len())?;
    consumers.iter().try_for_each(|consumer| {
        cx.out.part(Part::Map(5))?;
        named(&mut cx.out, "name").bulk(&consumer.name)?;
        named(&mut cx.out, "seen-time").integer(consumer.seen_ms)?;
        named(&mut cx.out, "active-time").integer(consumer.active_ms.map_or(-1, u64::cast_signed))?;
        send_pending(cx, stream, group, Some(consumer), most)
    })
}

fn send_pending(cx: &mut Context, stream: &mut Opened, group: &Group, of: Option<&Consumer>, most: u64) -> Outcome {
    let (all, out) =
        (Groups::of(stream, cx.view).pending_ranks(group, of, StreamId::ZERO..=StreamId::MAX)?, &mut cx.out);
    named(out, "pel-count").integer(all.end - all.start)?;
    let ranks = take(all, most, false);
    admit_pending(cx.view, &ranks)?;
    let listed = Groups::of(stream, cx.view).pending_at(group, of, ranks)?;
    named(out, "pending").array(listed.len())?;
    listed.iter().try_for_each(|pending| {
        out.array(if of.is_some() { 3 } else { 4 }).and(send_id(out, pending.id))?;
        of.is_none().then(|| out.bulk(&pending.consumer)).transpose()?;
        out.integer(pending.delivered_ms).and(out.integer(pending.deliveries))
    })
}
