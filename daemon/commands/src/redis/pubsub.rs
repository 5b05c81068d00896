//! Subscribing, publishing and `PUBSUB`.

use std::any::Any;
use std::collections::BTreeMap;
use std::rc::Rc;

use nmdb_backend::glob;
use nmdb_transport::wire::resp::Part;
use nmdb_view::Effect;

use super::cluster::require_one_server;
use super::connection::Connection;
use super::context::{Context, Outcome, Words, bad_subcommand, complaint};
use crate::hub::channels::{Family, SUBSCRIPTION_BYTES};
use crate::hub::{Audience, Card, Message};
use crate::notices;

/// The subscriptions that a run has made or ended, by family.
struct Changes {
    names: [BTreeMap<Rc<[u8]>, bool>; 3],
    /// How many the connection then has.
    counts: [usize; 3],
    added_bytes: usize,
}

impl Effect for Changes {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let connection = Connection::of_effect(client);
        let mut channels = connection.hub.channels.borrow_mut();
        for (family, names) in Family::ALL.into_iter().zip(self.names) {
            for (name, joins) in names {
                match joins {
                    true => channels.join(&connection.card, family, name),
                    false => channels.leave(&connection.card, family, &name),
                }
            }
        }
        connection.review();
    }
}

impl Changes {
    fn of<'a>(cx: &'a mut Context) -> (&'a mut Self, &'a Card) {
        let card = &*cx.connection.card;
        let counts = || card.subscriptions.each_ref().map(|names| names.borrow().len());
        (cx.view.effect_mut(|| Self { names: Default::default(), counts: counts(), added_bytes: 0 }), card)
    }

    /// Returns the count that the client is told.
    fn set(&mut self, card: &Card, family: Family, name: Option<&[u8]>, joins: bool) -> usize {
        let at = family as usize;
        if let Some(name) = name {
            let had = self.names[at]
                .insert(name.into(), joins)
                .unwrap_or_else(|| card.subscriptions[at].borrow().contains(name));
            self.counts[at] = self.counts[at] + usize::from(joins) - usize::from(had);
            self.added_bytes += if joins && !had { name.len() + SUBSCRIPTION_BYTES } else { 0 };
        }
        let [channels, patterns, shards] = self.counts;
        if family == Family::Shards { shards } else { channels + patterns }
    }
}

fn confirm(cx: &mut Context, family: Family, name: Option<&[u8]>, joins: bool) -> Outcome {
    let (changes, card) = Changes::of(cx);
    let count = changes.set(card, family, name, joins);
    cx.client.drops_reply = false;
    cx.out.part(Part::Push(3))?;
    cx.out.bulk(format!("{}{}subscribe", family.prefix(), if joins { "" } else { "un" }))?;
    cx.out.bulk_or_null(name)?;
    cx.out.integer(count)
}

/// A sharded channel belongs to its slot's partition, unless the client knows of no partitions.
fn admit(cx: &mut Context, family: Family, names: Words) -> Outcome {
    let are_placed = family == Family::Shards && !cx.client.is_unaware;
    Ok(names.iter().filter(|_| are_placed).try_for_each(|name| cx.view.admit_channel(name))?)
}

pub fn subscribe(cx: &mut Context, words: Words, family: Family) -> Outcome {
    admit(cx, family, &words[1..])?;
    let asked: usize = words[1..].iter().map(|name| name.len() + SUBSCRIPTION_BYTES).sum();
    let (held, bytes_max) = (cx.connection.hub.channels.borrow().bytes(), cx.view.budget().total.max(64 << 20) / 8);
    if held + Changes::of(cx).0.added_bytes + asked > bytes_max {
        return Err(complaint(format_args!(
            "the bucket's subscriptions would exceed {bytes_max} bytes; raise --memory"
        )));
    }
    words[1..].iter().try_for_each(|name| confirm(cx, family, Some(name), true))
}

pub fn unsubscribe(cx: &mut Context, words: Words, family: Family) -> Outcome {
    if words.len() > 1 {
        return words[1..].iter().try_for_each(|name| confirm(cx, family, Some(name), false));
    }
    let (changes, card) = Changes::of(cx);
    let mut all: BTreeMap<_, _> =
        card.subscriptions[family as usize].borrow().iter().map(|it| (Rc::clone(it), true)).collect();
    all.extend(changes.names[family as usize].clone());
    all.retain(|_, is_joined| *is_joined);
    if all.is_empty() {
        return confirm(cx, family, None, false);
    }
    all.keys().try_for_each(|name| confirm(cx, family, Some(name), false))
}

pub fn publish(cx: &mut Context, words: Words, family: Family) -> Outcome {
    admit(cx, family, &words[1..2])?;
    cx.view.admit_elements(words)?;
    let audience = if family == Family::Shards { Audience::Shard } else { Audience::Everyone };
    let message = Message { audience, channel: words[1].into(), payload: words[2].into() };
    let bytes_max = cx.view.budget().message_bytes_max;
    if notices::publish(cx.view, message) > bytes_max {
        let message = format!("the messages of one request exceed {bytes_max} bytes; split it or raise --memory");
        return Err(nmdb_view::Halt::refuse(nmdb_transport::RefusalKind::TooLarge, message).into());
    }
    cx.out.integer(cx.connection.hub.channels.borrow().receivers(audience, words[1]))
}

pub fn channels(cx: &mut Context, words: Words, family: Family) -> Outcome {
    require_one_server(cx, "PUBSUB")?;
    if words.len() > 3 {
        return Err(bad_subcommand(words));
    }
    let channels = cx.connection.hub.channels.borrow();
    let names = channels.names(family).filter(|name| words.get(2).is_none_or(|pattern| glob::matches(pattern, name)));
    cx.out.bulks(&names.collect::<Vec<_>>())
}

pub fn numsub(cx: &mut Context, words: Words, family: Family) -> Outcome {
    require_one_server(cx, "PUBSUB")?;
    let channels = cx.connection.hub.channels.borrow();
    cx.out.array(2 * (words.len() - 2))?;
    words[2..].iter().try_for_each(|name| cx.out.bulk(name).and(cx.out.integer(channels.count(family, name))))
}

pub fn numpat(cx: &mut Context, _: Words) -> Outcome {
    require_one_server(cx, "PUBSUB")?;
    cx.out.integer(cx.connection.hub.channels.borrow().names(Family::Patterns).len())
}
