//! `XREAD` and `XREADGROUP`.

use std::ops::Range;

use nmdb_backend::Kind;
use nmdb_backend::collection::{Consumer, Group, Groups, Stream, StreamId};
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Awaited, Block, Opened, View};

use super::groups::{admit_pending, is_new_consumer, open_group};
use super::ids::{id, send_by_id, send_entries};
use super::progress::Progress;
use crate::redis::blocking::{self, Patience};
use crate::redis::collections::open::{admit_ranks, each, open, take};
use crate::redis::context::{Context, Failure, Outcome, SYNTAX, Words, complaint, error, shown};
use crate::redis::words::{Keyword, integer, operand};

#[derive(Default)]
struct Request<'a> {
    keys: Words<'a>,
    ids: Words<'a>,
    most: u64,
    block: Option<Patience>,
    /// The group's name and the consumer's.
    names: Option<[&'a [u8]; 2]>,
    needs_acks: bool,
}

impl<'a> Request<'a> {
    fn parse(cx: &Context, words: Words<'a>, is_group: bool) -> Outcome<Self> {
        let (mut request, mut rest) = (Self { most: u64::MAX, needs_acks: true, ..Self::default() }, &words[1..]);
        while request.keys.is_empty() {
            let option = Keyword::new(operand(&mut rest)?);
            match option.get() {
                b"count" => {
                    request.most =
                        u64::try_from(integer(operand(&mut rest)?)?).ok().filter(|&it| it > 0).unwrap_or(u64::MAX)
                }
                b"block" => request.block = Some(blocking::milliseconds(cx, operand(&mut rest)?)?),
                b"streams" if rest.len() % 2 == 1 => {
                    let (name, symbol) = if is_group { ("xreadgroup", '>') } else { ("xread", '$') };
                    return Err(complaint(format_args!(
                        "Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' must be specified."
                    )));
                }
                b"streams" if !rest.is_empty() => (request.keys, request.ids) = rest.split_at(rest.len() / 2),
                b"group" if is_group => request.names = Some([operand(&mut rest)?, operand(&mut rest)?]),
                b"noack" if is_group => request.needs_acks = false,
                name @ (b"group" | b"noack") if name == b"noack" || rest.len() >= 2 => {
                    let name = shown(name).to_uppercase();
                    return Err(complaint(format_args!(
                        "The {name} option is only supported by XREADGROUP. You called XREAD instead."
                    )));
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(request)
    }

    /// The ranks of as many entries after this id as are wanted.
    fn ranks_after(&self, view: &mut View, stream: &mut Opened, id: StreamId) -> Outcome<Range<u64>> {
        let start = id.next().map_or(Ok(stream.count()), |next| Stream::of(stream, view).rank_of(next))?;
        Ok(take(start..stream.count(), self.most, false))
    }

    fn wait(&self, cx: &mut Context, look_again_ms: Option<u64>) -> Outcome {
        if let Some(patience) = self.block {
            blocking::wait(cx, &Block { keys: self.keys, awaited: Awaited::Change, patience, look_again_ms })?;
        }
        cx.out.part(Part::NullArray)
    }
}

/// The ids that a blocked `XREAD` reads after, as `$` stood when it came.
#[derive(Default)]
struct Afters(Vec<StreamId>);

pub fn xread(cx: &mut Context, words: Words) -> Outcome {
    let (request, mut found) = (Request::parse(cx, words, false)?, Vec::new());
    cx.view.preload(request.keys.iter().copied())?;
    let has_blocked = cx.view.has_blocked();
    let mut afters = if has_blocked { cx.view.kept::<Afters>().0.clone() } else { Vec::new() };
    for (index, (&key, &word)) in request.keys.iter().zip(request.ids).enumerate() {
        let mut stream = match open(cx.view, key, Kind::Stream) {
            Err(Failure::Error(_)) if has_blocked => continue,
            opened => opened?,
        };
        let after = match word {
            _ if has_blocked => afters[index],
            b"$" => stream.stream.last,
            b"+" => StreamId(stream.stream.last.0.saturating_sub(1)),
            b">" => {
                return Err(error(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            _ => id(word)?,
        };
        afters.extend((!has_blocked && request.block.is_some()).then_some(after));
        let ranks = request.ranks_after(cx.view, &mut stream, after)?;
        found.extend((!ranks.is_empty()).then_some((key, stream, ranks)));
    }
    if found.is_empty() {
        if request.block.is_some() && !cx.is_nested {
            cx.view.kept::<Afters>().0 = afters;
        }
        return request.wait(cx, None);
    }
    cx.out.part(Part::Keyed(found.len()))?;
    found.into_iter().try_for_each(|(key, mut stream, ranks)| {
        cx.out.part(Part::Key).and(cx.out.bulk(key))?;
        send_entries(cx, &mut stream, ranks, false)
    })
}

/// What a consumer is to be sent from one stream.
enum Delivery {
    New(Range<u64>),
    /// Its own pending entries, once more.
    Again(Vec<StreamId>),
}

pub fn xreadgroup(cx: &mut Context, words: Words) -> Outcome {
    let (request, mut afters, mut found) = (Request::parse(cx, words, true)?, Vec::new(), Vec::new());
    let [group_name, consumer_name] = request.names.ok_or(error("ERR Missing GROUP option for XREADGROUP"))?;
    cx.view.preload(request.keys.iter().copied())?;
    for (&key, &word) in request.keys.iter().zip(request.ids) {
        open_group(cx.view, &[key, group_name], " in XREADGROUP with GROUP option")?;
        afters.push(match word {
            b"$" | b"+" => {
                let sign = shown(word);
                return Err(complaint(format_args!("The {sign} ID is meaningless in XREADGROUP: give > for new entries, or an ID for this consumer's history")));
            }
            b">" => None,
            _ => Some(id(word)?).filter(|&id| id != StreamId::MAX),
        });
    }
    let (mut has_new_consumer, mut expires_ms) = (false, None);
    for (&key, after) in request.keys.iter().zip(afters) {
        let (mut stream, mut group) = open_group(cx.view, &[key, group_name], " in XREADGROUP with GROUP option")?;
        let now_ms = cx.view.now_ms();
        if (request.block.is_some() || cx.connection.is_watched)
            && is_new_consumer(cx, key, &mut stream, (&group, consumer_name))?
        {
            has_new_consumer = request.block.is_some();
        }
        if request.block.is_some() {
            expires_ms = expires_ms.into_iter().chain(Some(stream.expires_ms).filter(|&ms| ms != 0)).min();
        }
        let mut consumer = Groups::of(&mut stream, cx.view).meet_consumer(&group, consumer_name, now_ms)?;
        let delivery = match after {
            Some(after) => Some(deliver_again(cx.view, &request, &mut stream, (&group, &consumer), after)?),
            None => deliver_new(cx.view, &request, &mut stream, (&mut group, &mut consumer))?,
        };
        Groups::of(&mut stream, cx.view).save_consumer(&group, &consumer)?;
        cx.view.save(key, &mut stream)?;
        found.extend(delivery.map(|delivery| (key, delivery)));
    }
    if found.is_empty() && has_new_consumer && !cx.is_nested {
        // Others are to see the consumer while it waits, so this run counts, and the next one blocks.
        cx.client.has_more_to_send = true;
        return Ok(());
    } else if found.is_empty() {
        return request.wait(cx, expires_ms);
    }
    cx.out.part(Part::Keyed(found.len()))?;
    found.into_iter().try_for_each(|(key, delivery)| {
        let mut stream = open(cx.view, key, Kind::Stream)?;
        cx.out.part(Part::Key).and(cx.out.bulk(key))?;
        match delivery {
            Delivery::New(ranks) => send_entries(cx, &mut stream, ranks, false),
            Delivery::Again(ids) => send_by_id(cx, &mut stream, &ids),
        }
    })
}

fn deliver_new(
    view: &mut View,
    request: &Request,
    stream: &mut Opened,
    (group, consumer): (&mut Group, &mut Consumer),
) -> Outcome<Option<Delivery>> {
    let (ranks, mut ids) = (request.ranks_after(view, stream, group.last)?, Vec::new());
    if ranks.is_empty() {
        return Ok(None);
    }
    admit_ranks(view, stream, &ranks, "give it a COUNT, or a lower one")?;
    stream.visit(view, ranks.clone(), false, &mut |entry| ids.push(StreamId::ending(entry.name)))?;
    let (progress, now_ms) = (Progress::of(view, stream)?, view.now_ms());
    for id in ids {
        progress.deliver(group, id);
        if request.needs_acks {
            Groups::of(stream, view).deliver(group, consumer, id, now_ms, 1)?;
            consumer.active_ms = Some(now_ms);
        }
    }
    Groups::of(stream, view).save_group(group)?;
    Ok(Some(Delivery::New(ranks)))
}

fn deliver_again(
    view: &mut View,
    request: &Request,
    stream: &mut Opened,
    (group, consumer): (&Group, &Consumer),
    after: StreamId,
) -> Outcome<Delivery> {
    let ids = after.next().unwrap_or(after)..=StreamId::MAX;
    let ranks = take(Groups::of(stream, view).pending_ranks(group, Some(consumer), ids)?, request.most, false);
    admit_pending(view, &ranks)?;
    let (all, now_ms) = (Groups::of(stream, view).pending_at(group, Some(consumer), ranks)?, view.now_ms());
    each(&all, |it| -> Outcome { Ok(Stream::of(stream, view).get(it.id).map(drop)?) })?;
    for pending in &all {
        if Stream::of(stream, view).get(pending.id)?.is_some() {
            Groups::of(stream, view).deliver(
                group,
                consumer,
                pending.id,
                now_ms,
                pending.deliveries.saturating_add(1),
            )?;
        }
    }
    Ok(Delivery::Again(all.into_iter().map(|pending| pending.id).collect()))
}
