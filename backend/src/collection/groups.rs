//! A stream's consumer groups, which all lie in its second tree. Groups and consumers have numbers, which are big-endian
//! in keys. Other numbers are varints, and one that may be unknown is stored plus one.
//!
//! | key | value |
//! |---|---|
//! | `0` name | the group's number, its last id, the entries that it has read |
//! | `1` group name | the consumer's number, when it was seen, when it was active |
//! | `2` group id | a pending entry's consumer, last delivery and deliveries, and the consumer's name |
//! | `3` group consumer id | nothing: it lists a consumer's pending entries |

use std::ops::{Range, RangeInclusive};

use super::members::{Key, joined};
use super::{Collection, StreamId};
use crate::bytes::{Reader, put_varint64};
use crate::page::{PageStore, Result, Stop};
use crate::tree::Tree;

const GROUP: u8 = 0;
const CONSUMER: u8 = 1;
const PENDING: u8 = 2;
const OWNED: u8 = 3;

#[derive(Clone, Debug)]
pub struct Group {
    pub name: Vec<u8>,
    number: u64,
    /// The last id that was delivered.
    pub last: StreamId,
    pub entries_read: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Consumer {
    pub name: Vec<u8>,
    number: u64,
    pub seen_ms: u64,
    pub active_ms: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Pending {
    pub id: StreamId,
    pub consumer: Vec<u8>,
    consumer_number: u64,
    pub delivered_ms: u64,
    pub deliveries: u64,
}

/// The start of the keys of one kind under these numbers.
fn prefix(kind: u8, numbers: &[u64]) -> Key {
    [kind].into_iter().chain(numbers.iter().flat_map(|number| number.to_be_bytes().into_iter().skip(2))).collect()
}

fn pack(numbers: &[u64], rest: &[u8]) -> Vec<u8> {
    let mut value = Vec::with_capacity(32 + rest.len());
    numbers.iter().for_each(|&number| put_varint64(&mut value, number));
    value.extend_from_slice(rest);
    value
}

fn unpack<const N: usize>(value: &[u8]) -> Option<([u64; N], &[u8])> {
    let (mut reader, mut numbers) = (Reader(value), [0; N]);
    numbers.iter_mut().try_for_each(|number| reader.varint64().map(|read| *number = read))?;
    Some((numbers, reader.0))
}

fn plus_one(number: Option<u64>) -> u64 {
    number.map_or(0, |number| number.saturating_add(1))
}

/// Each of these reads what follows the prefix of a key, and its value.
type Parse<T> = fn(&[u8], &[u8]) -> Option<T>;

const READ_GROUP: Parse<Group> = |name, value| {
    let ([number, ms, sequence, read], _) = unpack(value)?;
    Some(Group { name: name.into(), number, last: StreamId::new(ms, sequence), entries_read: read.checked_sub(1) })
};

const READ_CONSUMER: Parse<Consumer> = |name, value| {
    let ([number, seen_ms, active], _) = unpack(value)?;
    Some(Consumer { name: name.into(), number, seen_ms, active_ms: active.checked_sub(1) })
};

const READ_PENDING: Parse<Pending> = |id, value| {
    let ([consumer_number, delivered_ms, deliveries], name) = unpack(value)?;
    Some(Pending { id: StreamId::ending(id), consumer: name.into(), consumer_number, delivered_ms, deliveries })
};

pub struct Groups<'a> {
    collection: &'a mut Collection,
    store: &'a mut dyn PageStore,
}

impl<'a> Groups<'a> {
    pub fn of(collection: &'a mut Collection, store: &'a mut dyn PageStore) -> Self {
        Self { collection, store }
    }

    fn tree(&mut self) -> Tree<'_> {
        self.collection.tree(1, self.store)
    }

    fn new_number(&mut self) -> u64 {
        self.collection.stream.last_number = self.collection.stream.last_number.wrapping_add(1);
        self.collection.stream.last_number
    }

    fn find<T>(&mut self, prefix: &[u8], rest: &[u8], parse: Parse<T>) -> Result<Option<T>> {
        self.tree().get(&joined(prefix, rest))?.map(|value| parse(rest, value).ok_or(Stop::Damaged)).transpose()
    }

    /// The ranks of all keys of one kind under these numbers.
    fn ranks(&mut self, kind: u8, numbers: &[u64]) -> Result<Range<u64>> {
        let after = match numbers {
            [] => prefix(kind + 1, &[]),
            [front @ .., last] => prefix(kind, &[front, &[last.wrapping_add(1)]].concat()),
        };
        let start = self.tree().rank_of(&prefix(kind, numbers))?;
        Ok(start..self.tree().rank_of(&after)?.max(start))
    }

    fn list<T>(&mut self, prefix: &[u8], ranks: Range<u64>, parse: Parse<T>) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.tree().walk(ranks, false, &mut |entry| {
            found.push(entry.key.strip_prefix(prefix).and_then(|rest| parse(rest, entry.value)));
        })?;
        found.into_iter().collect::<Option<_>>().ok_or(Stop::Damaged)
    }

    pub fn group(&mut self, name: &[u8]) -> Result<Option<Group>> {
        self.find(&[GROUP], name, READ_GROUP)
    }

    pub fn groups(&mut self) -> Result<Vec<Group>> {
        let ranks = self.ranks(GROUP, &[])?;
        self.list(&[GROUP], ranks, READ_GROUP)
    }

    /// It exists once it is saved.
    pub fn new_group(&mut self, name: &[u8], last: StreamId, entries_read: Option<u64>) -> Group {
        Group { name: name.into(), number: self.new_number(), last, entries_read }
    }

    pub fn save_group(&mut self, group: &Group) -> Result {
        let value = pack(&[group.number, group.last.ms(), group.last.sequence(), plus_one(group.entries_read)], &[]);
        self.tree().insert(&joined(&[GROUP], &group.name), &value).map(drop)
    }

    pub fn remove_group(&mut self, group: &Group) -> Result {
        for kind in [CONSUMER, PENDING, OWNED] {
            let ranks = self.ranks(kind, &[group.number])?;
            self.tree().remove_ranks(ranks)?;
        }
        self.tree().remove(&joined(&[GROUP], &group.name)).map(drop)
    }

    pub fn consumer(&mut self, group: &Group, name: &[u8]) -> Result<Option<Consumer>> {
        self.find(&prefix(CONSUMER, &[group.number]), name, READ_CONSUMER)
    }

    pub fn consumer_count(&mut self, group: &Group) -> Result<u64> {
        self.ranks(CONSUMER, &[group.number]).map(|ranks| ranks.end - ranks.start)
    }

    pub fn consumers(&mut self, group: &Group) -> Result<Vec<Consumer>> {
        let ranks = self.ranks(CONSUMER, &[group.number])?;
        self.list(&prefix(CONSUMER, &[group.number]), ranks, READ_CONSUMER)
    }

    /// The consumer of this name, which may be new, as seen at this time. That counts once it is saved.
    pub fn meet_consumer(&mut self, group: &Group, name: &[u8], seen_ms: u64) -> Result<Consumer> {
        Ok(match self.consumer(group, name)? {
            Some(known) => Consumer { seen_ms, ..known },
            None => Consumer { name: name.into(), number: self.new_number(), seen_ms, active_ms: None },
        })
    }

    pub fn save_consumer(&mut self, group: &Group, consumer: &Consumer) -> Result {
        let value = pack(&[consumer.number, consumer.seen_ms, plus_one(consumer.active_ms)], &[]);
        self.tree().insert(&joined(&prefix(CONSUMER, &[group.number]), &consumer.name), &value).map(drop)
    }

    /// Its pending entries go with it. Returns how many they were.
    pub fn remove_consumer(&mut self, group: &Group, consumer: &Consumer) -> Result<u64> {
        let ranks = self.ranks(OWNED, &[group.number, consumer.number])?;
        let keys = self.owned_keys(group, ranks.clone())?;
        self.tree().remove_ranks(ranks)?;
        keys.iter().try_for_each(|key| self.tree().remove(key).map(drop))?;
        self.tree().remove(&joined(&prefix(CONSUMER, &[group.number]), &consumer.name))?;
        Ok(keys.len() as u64)
    }

    /// The group's keys of the pending entries that a consumer has at these ranks. Their pages are loaded.
    fn owned_keys(&mut self, group: &Group, ranks: Range<u64>) -> Result<Vec<Vec<u8>>> {
        let (front, ids) =
            (prefix(PENDING, &[group.number]), self.list(&[], ranks, |key, _| Some(StreamId::ending(key)))?);
        let keys: Vec<_> = ids.into_iter().map(|id| [&front[..], &id.key()].concat()).collect();
        self.tree().preload_keys(&mut keys.iter().map(Vec::as_slice)).map(|()| keys)
    }

    pub fn pending(&mut self, group: &Group, id: StreamId) -> Result<Option<Pending>> {
        self.find(&prefix(PENDING, &[group.number]), &id.key(), READ_PENDING)
    }

    /// Where the pending entries with these ids lie: those of a consumer, or of the whole group.
    pub fn pending_ranks(
        &mut self,
        group: &Group,
        of: Option<&Consumer>,
        ids: RangeInclusive<StreamId>,
    ) -> Result<Range<u64>> {
        let front = of.map_or(prefix(PENDING, &[group.number]), |of| prefix(OWNED, &[group.number, of.number]));
        let start = self.tree().rank_of(&joined(&front, &ids.start().key()))?;
        Ok(start..self.tree().rank_of(&joined(&joined(&front, &ids.end().key()), &[0]))?.max(start))
    }

    pub fn pending_count(&mut self, group: &Group, of: Option<&Consumer>) -> Result<u64> {
        self.pending_ranks(group, of, StreamId::ZERO..=StreamId::MAX).map(|ranks| ranks.end - ranks.start)
    }

    /// The ranks are among those that [`pending_ranks`](Self::pending_ranks) gave for the same consumer, or none.
    pub fn pending_at(&mut self, group: &Group, of: Option<&Consumer>, ranks: Range<u64>) -> Result<Vec<Pending>> {
        if of.is_none() {
            return self.list(&prefix(PENDING, &[group.number]), ranks, READ_PENDING);
        }
        let keys = self.owned_keys(group, ranks)?;
        keys.iter().map(|key| self.pending(group, StreamId::ending(key))?.ok_or(Stop::Damaged)).collect()
    }

    /// Makes an entry pending for this consumer, and for no other.
    pub fn deliver(&mut self, group: &Group, to: &Consumer, id: StreamId, at_ms: u64, deliveries: u64) -> Result {
        let owned = |consumer| joined(&prefix(OWNED, &[group.number, consumer]), &id.key());
        let before = self.pending(group, id)?.map(|pending| pending.consumer_number);
        if before != Some(to.number) {
            before.map(|consumer| self.tree().remove(&owned(consumer))).transpose()?;
            self.tree().insert(&owned(to.number), &[])?;
        }
        let value = pack(&[to.number, at_ms, deliveries], &to.name);
        self.tree().insert(&joined(&prefix(PENDING, &[group.number]), &id.key()), &value).map(drop)
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, group: &Group, id: StreamId) -> Result<bool> {
        let Some(pending) = self.pending(group, id)? else { return Ok(false) };
        self.tree().remove(&joined(&prefix(OWNED, &[group.number, pending.consumer_number]), &id.key()))?;
        self.tree().remove(&joined(&prefix(PENDING, &[group.number]), &id.key()))
    }
}
