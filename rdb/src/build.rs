//! Making a record or a collection of a value, and checking on the way that its parts agree.

use std::io::Read;

use nmdb_backend::collection::{Collection, Consumer, Element, Group, Groups, Members, Sorted, Stream, StreamId};
use nmdb_backend::hash::{Field, FieldMap, Hash};
use nmdb_backend::page::PageStore;
use nmdb_backend::{Kind, Slot};

use crate::error::{Error, Result, ensure};
use crate::input::Input;
use crate::stream::StreamItem;
use crate::value::{Item, Value};

const TWICE: &str = "a member or a field is there twice";

#[derive(Clone, Copy)]
pub struct Limits {
    /// Of a string, and of each element.
    pub value_bytes: usize,
    /// A larger hash becomes a tree.
    pub small_hash_bytes: usize,
}

pub enum Built {
    /// It had no elements, which Redis too takes for no key.
    Empty,
    /// All its fields have expired.
    Expired,
    Plain {
        kind: Kind,
        value: Vec<u8>,
        expires_ms: u64,
    },
    /// It is not settled yet.
    Collection(Box<Collection>),
}

/// A copy goes on from the same point, as long as the pages are as they were then.
#[derive(Clone)]
pub struct Builder {
    value: Value,
    limits: Limits,
    now_ms: u64,
    collection: Collection,
    /// A string, or the names, values and expiries of a hash that is still small, and what those take.
    plain: Vec<(Vec<u8>, Vec<u8>, u64)>,
    plain_bytes: usize,
    has_expired_fields: bool,
    /// The latest group, with a stand-in that has its pending entries until their consumers are known.
    group: Option<(Group, Consumer)>,
    consumer: Option<Consumer>,
}

impl Builder {
    pub fn new(value: Value, key: &[u8], limits: Limits, now_ms: u64) -> Self {
        let mut collection = Collection::new(if value.kind() == Kind::Hash { Kind::LargeHash } else { value.kind() });
        collection.home_mut().slot = Slot::of(key);
        let (plain, plain_bytes, has_expired_fields) = (Vec::new(), 1, false);
        Self { value, limits, now_ms, collection, plain, plain_bytes, has_expired_fields, group: None, consumer: None }
    }

    pub fn is_done(&self) -> bool {
        self.value.is_done()
    }

    pub fn collection(&self) -> &Collection {
        &self.collection
    }

    /// Reads and adds about this many elements, or bytes of them. Returns `TooLarge` for an element that is, and the
    /// rest of the value can then be [skipped](Self::skip).
    pub fn advance(&mut self, input: &mut Input<impl Read>, store: &mut dyn PageStore, most: [u64; 2]) -> Result {
        let mut value = self.value.clone();
        let outcome = steps(&mut value, input, most, &mut |item| self.add(store, item));
        self.value = value;
        outcome
    }

    pub fn skip(mut self, input: &mut Input<impl Read>) -> Result {
        self.value.skip(input)
    }

    /// Asks the store for the pages that the same call of `advance` will need, and goes on after it has halted.
    pub fn preload(mut self, input: &mut Input<impl Read>, store: &mut dyn PageStore, most: [u64; 2]) -> Result {
        let (collection, mut outcome) = (&mut self.collection, Ok(()));
        steps(&mut self.value, input, most, &mut |item| {
            if let (Item::Element(Element { name, score, .. }), false) = (item, collection.is_flat()) {
                let ranked = (collection.kind() == Kind::SortedSet)
                    .then(|| Sorted::of(collection, store).rank_before(score, name).err());
                if let Some(stop) = Members::of(collection, store).score(name).err().or(ranked.flatten()) {
                    outcome = Err(stop.into());
                }
            }
            Ok(())
        })?;
        outcome
    }

    fn admit(&self, bytes: &[u8]) -> Result {
        let limit = self.limits.value_bytes;
        if bytes.len() <= limit { Ok(()) } else { Err(Error::TooLarge { bytes: bytes.len() as u64, limit }) }
    }

    fn add(&mut self, store: &mut dyn PageStore, item: Item<'_>) -> Result {
        let element = match item {
            Item::Element(element) => element,
            Item::Stream(item) => return self.add_to_stream(store, item),
        };
        let Element { name, value, score, expires_ms } = element;
        self.admit(name).and(self.admit(value))?;
        ensure(!score.is_nan(), "a score is no number")?;
        if !element.as_field().is_live(self.now_ms) {
            self.has_expired_fields = true;
            return Ok(());
        }
        let kind = self.collection.kind();
        self.plain_bytes += name.len() + value.len() + if expires_ms == 0 { 2 } else { 10 };
        if kind == Kind::String || kind == Kind::LargeHash && self.plain_bytes <= self.limits.small_hash_bytes {
            self.plain.push((name.into(), value.into(), expires_ms));
            return Ok(());
        }
        let earlier = std::mem::take(&mut self.plain);
        let earlier = earlier.iter().map(|(name, value, at)| Element { name, value, score, expires_ms: *at });
        earlier.chain([element]).try_for_each(|element| {
            let count = self.collection.count();
            self.collection.add(store, element)?;
            ensure(self.collection.count() > count, TWICE)
        })
    }

    fn add_to_stream(&mut self, store: &mut dyn PageStore, item: StreamItem<'_>) -> Result {
        const UNOWNED: &str = "a stream's pending entries and its consumers disagree";
        if let StreamItem::Entry(_, mut fields) = item {
            fields.try_for_each(|word| self.admit(word))?;
        }
        let stream = &mut self.collection;
        match (item, &self.group) {
            (StreamItem::Entry(id, fields), _) => {
                ensure(id > stream.stream.last, "a stream's ids are out of order")?;
                Stream::of(stream, store).append(id, fields)?;
            }
            (StreamItem::Counters { length, last, deleted, added }, _) => {
                ensure(
                    length == stream.count() && last >= stream.stream.last,
                    "a stream's length or last id is wrong",
                )?;
                (stream.stream.last, stream.stream.deleted, stream.stream.added) = (last, deleted, added);
            }
            (StreamItem::Group { name, last, entries_read }, _) => {
                let mut groups = Groups::of(stream, store);
                ensure(groups.group(name)?.is_none(), "a stream has a group twice")?;
                let group = groups.new_group(name, last, entries_read);
                groups.save_group(&group)?;
                let stand_in = groups.meet_consumer(&group, b"", 0)?;
                self.group = Some((group, stand_in));
            }
            (StreamItem::Pending { id, delivered_ms, deliveries }, Some((group, stand_in))) => {
                Groups::of(stream, store).deliver(group, stand_in, id, delivered_ms, deliveries)?;
            }
            (StreamItem::Consumer { name, seen_ms, active_ms }, Some((group, _))) => {
                let mut groups = Groups::of(stream, store);
                let consumer = self.consumer.insert(groups.meet_consumer(group, name, seen_ms)?);
                consumer.active_ms = active_ms;
                groups.save_consumer(group, consumer)?;
            }
            (StreamItem::Owned(id), Some((group, _))) => {
                let mut groups = Groups::of(stream, store);
                let (pending, to) =
                    groups.pending(group, id)?.zip(self.consumer.as_ref()).ok_or(Error::Damaged(UNOWNED))?;
                groups.deliver(group, to, id, pending.delivered_ms, pending.deliveries)?;
            }
            (_, Some((group, stand_in))) => {
                let all = StreamId::ZERO..=StreamId::MAX;
                ensure(Groups::of(stream, store).pending_ranks(group, Some(stand_in), all)?.is_empty(), UNOWNED)?;
            }
            (_, None) => return Err(Error::Damaged(UNOWNED)),
        }
        Ok(())
    }

    /// Call it when all is read, with the key's expiry.
    pub fn finish(mut self, expires_ms: u64) -> Result<Built> {
        if self.collection.exists() {
            self.collection.expires_ms = expires_ms;
            return Ok(Built::Collection(self.collection.into()));
        } else if let Some((value, ..)) = self.plain.pop_if(|_| self.collection.kind() == Kind::String) {
            return Ok(Built::Plain { kind: Kind::String, value, expires_ms });
        }
        let mut fields = FieldMap::new(Hash::default());
        fields.expires_ms = expires_ms;
        for (name, value, expires_ms) in &self.plain {
            ensure(fields.insert(Field { name, value, expires_ms: *expires_ms }).is_none(), TWICE)?;
        }
        Ok(match fields.pack() {
            Some(packed) => Built::Plain { kind: Kind::Hash, value: packed.value, expires_ms: packed.expires_ms },
            None if self.has_expired_fields => Built::Expired,
            None => Built::Empty,
        })
    }
}

/// Takes steps until about `most` items, or bytes of them, were visited.
fn steps(
    value: &mut Value,
    input: &mut Input<impl Read>,
    most: [u64; 2],
    visit: &mut dyn FnMut(Item<'_>) -> Result,
) -> Result {
    let (mut count, mut bytes) = (0, 0);
    while !value.is_done() && count < most[0] && bytes < most[1] {
        value.step(input, &mut |item| {
            count += 1;
            bytes += match item {
                Item::Element(Element { name, value, .. }) => name.len() + value.len(),
                Item::Stream(StreamItem::Entry(_, fields)) => fields.0.len(),
                Item::Stream(_) => 0,
            } as u64;
            visit(item)
        })?;
    }
    Ok(())
}
