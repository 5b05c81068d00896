//! Who has subscribed to what, and handing them messages.

use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;
use nmdb_backend::glob;
use nmdb_transport::wire::resp::{Part, Pushed};

use super::Card;
use super::inbox::Push;

/// What a subscription costs beside its name.
pub const SUBSCRIPTION_BYTES: usize = 256;

/// The three kinds of subscription, each with names of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Family {
    Channels,
    Patterns,
    Shards,
}

impl Family {
    pub const ALL: [Self; 3] = [Self::Channels, Self::Patterns, Self::Shards];

    /// What the names of its commands and pushes start with.
    pub fn prefix(self) -> &'static str {
        ["", "p", "s"][self as usize]
    }
}

/// Whom a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// The subscribers of its channel, and of the patterns that match that, on all servers.
    Everyone,
    /// Those of a sharded channel.
    Shard,
    /// A keyspace notification. It is as `Everyone` within its partition.
    Partition,
    /// What that is in the other partitions, where it is only for clients that take the cluster for one server.
    Unaware,
    /// No client: its payload chooses the keyspace notifications, as such a client has asked.
    Servers,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub audience: Audience,
    pub channel: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Message {
    const AUDIENCES: [Audience; 5] =
        [Audience::Everyone, Audience::Shard, Audience::Partition, Audience::Unaware, Audience::Servers];

    /// As it goes to other servers: a byte for the audience, the channel after its length, and the payload.
    pub fn encode(&self) -> Vec<u8> {
        [&[self.audience as u8][..], &(self.channel.len() as u32).to_be_bytes(), &self.channel, &self.payload].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[audience, length @ ..], rest) = bytes.split_first_chunk::<5>()?;
        let (channel, payload) = rest.split_at_checked(u32::from_be_bytes(length) as usize)?;
        Some(Self {
            audience: *Self::AUDIENCES.get(usize::from(audience))?,
            channel: channel.into(),
            payload: payload.into(),
        })
    }
}

type Subscribers = BTreeMap<u64, Rc<Card>>;

#[derive(Default)]
pub struct Channels {
    /// By family.
    subscribers: [HashMap<Rc<[u8]>, Subscribers>; 3],
    bytes: usize,
}

impl Channels {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn join(&mut self, card: &Rc<Card>, family: Family, name: Rc<[u8]>) {
        if card.subscriptions[family as usize].borrow_mut().insert(Rc::clone(&name)) {
            self.bytes += name.len() + SUBSCRIPTION_BYTES;
            self.subscribers[family as usize].entry(name).or_default().insert(card.id, Rc::clone(card));
        }
    }

    pub fn leave(&mut self, card: &Card, family: Family, name: &[u8]) {
        let all = &mut self.subscribers[family as usize];
        let (true, Some(others)) = (card.subscriptions[family as usize].borrow_mut().remove(name), all.get_mut(name))
        else {
            return;
        };
        self.bytes -= name.len() + SUBSCRIPTION_BYTES;
        others.remove(&card.id);
        if others.is_empty() {
            all.remove(name);
        }
    }

    pub fn leave_all(&mut self, card: &Card) {
        for family in Family::ALL {
            let names = card.subscriptions[family as usize].borrow().clone();
            names.iter().for_each(|name| self.leave(card, family, name));
        }
    }

    /// Ends the subscriptions to the sharded channels that this server no longer has, and says so to their clients.
    pub fn drop_shards(&mut self, is_here: impl Fn(&[u8]) -> bool) {
        let gone = self.subscribers[Family::Shards as usize].iter().filter(|(name, _)| !is_here(name));
        let gone = gone.flat_map(|(name, cards)| cards.values().map(|card| (Rc::clone(name), Rc::clone(card))));
        for (name, card) in gone.filter(|(_, card)| !card.is_unaware).collect::<Vec<_>>() {
            self.leave(&card, Family::Shards, &name);
            let left = card.subscriptions[Family::Shards as usize].borrow().len();
            card.push(3, |push| _ = push.bulk(b"sunsubscribe").bulk(&name).integer(left as i64));
        }
    }

    pub fn names(&self, family: Family) -> impl ExactSizeIterator<Item = &[u8]> {
        self.subscribers[family as usize].keys().map(|name| &**name)
    }

    pub fn count(&self, family: Family, name: &[u8]) -> usize {
        self.subscribers[family as usize].get(name).map_or(0, BTreeMap::len)
    }

    /// Shows `look` each group of a message's receivers, with the words that come before the channel in their push.
    fn groups(&self, audience: Audience, channel: &[u8], mut look: impl FnMut(&[&[u8]], &Subscribers)) {
        let (family, title) =
            if audience == Audience::Shard { (Family::Shards, "smessage") } else { (Family::Channels, "message") };
        self.subscribers[family as usize].get(channel).into_iter().for_each(|cards| look(&[title.as_bytes()], cards));
        let patterns = self.subscribers[Family::Patterns as usize].iter().filter(|_| family == Family::Channels);
        patterns.filter(|(it, _)| glob::matches(it, channel)).for_each(|(it, cards)| look(&[b"pmessage", it], cards));
    }

    pub fn receivers(&self, audience: Audience, channel: &[u8]) -> usize {
        let mut count = 0;
        self.groups(audience, channel, |_, cards| count += cards.len());
        count
    }

    pub fn deliver(&self, Message { audience, channel, payload }: &Message) {
        self.groups(*audience, channel, |titles, cards| {
            let mut by_version: [Option<Rc<Push>>; 2] = [None, None];
            for card in cards.values().filter(|card| card.is_unaware || *audience != Audience::Unaware) {
                let Some(inbox) = &card.inbox else { continue };
                inbox.add(by_version[usize::from(card.resp3.get())].get_or_insert_with(|| {
                    let mut push = Pushed::new(card.resp3.get(), channel.len() + payload.len());
                    push.part(Part::Push(titles.len() + 2));
                    titles.iter().chain(&[&channel[..], payload]).for_each(|word| _ = push.bulk(word));
                    inbox.share(push.into_bytes())
                }));
            }
        });
    }
}
