//! Writing one value, in the plainest form of its type, which every release reads.

use std::ops::Range;

use nmdb_backend::collection::{Collection, Consumer, Element, Fields, Group, Groups, Pending};
use nmdb_backend::collection::{Stream, StreamFields, StreamId};
use nmdb_backend::hash::{Field, Hash};
use nmdb_backend::page::PageStore;
use nmdb_backend::tree::Size;
use nmdb_backend::{Kind, Record};

use crate::error::Result;
use crate::format::{FieldExpiry, PLAIN_VERSION, REDIS_7_0, REDIS_7_2, REDIS_7_4, VALKEY_9, entry, types};
use crate::packed::Listpack;

/// What is written between two calls of a [`Spill`].
const PORTION: Size = Size { count: 1024, bytes: 256 << 10 };
const STREAM_NODE: Size = Size { count: 100, bytes: 16 << 10 };

/// It may take the output so far away.
pub type Spill<'a> = &'a mut dyn FnMut(&mut Vec<u8>) -> Result;

/// What a key holds.
pub enum Held<'a> {
    /// A string or a small hash, not compressed.
    Plain(Record<'a>),
    Collection(&'a mut Collection, &'a mut dyn PageStore),
}

pub struct Shape {
    pub form: u8,
    /// The oldest that has this form.
    pub version: u16,
    count: u64,
    /// When a hash's first field expires, or 0.
    first_expiry_ms: u64,
}

pub fn put_number(out: &mut Vec<u8>, number: u64) {
    let bytes = number.to_be_bytes();
    match number {
        ..0x40 => out.push(bytes[7]),
        0x40..0x4000 => out.extend([0x40 | bytes[6], bytes[7]]),
        0x4000..=0xffff_ffff => out.extend([0x80].iter().chain(&bytes[4..])),
        _ => out.extend([0x81].iter().chain(&bytes)),
    }
}

pub fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// No time is written as -1.
pub fn put_time(out: &mut Vec<u8>, time_ms: Option<u64>) {
    out.extend(time_ms.map_or(-1, |time| time.try_into().unwrap_or(i64::MAX)).to_le_bytes());
}

fn put_id(out: &mut Vec<u8>, id: StreamId) {
    put_number(out, id.ms());
    put_number(out, id.sequence());
}

impl Shape {
    fn put_field(&self, out: &mut Vec<u8>, Field { name, value, expires_ms }: Field<'_>) {
        let expires_ms = Some(expires_ms).filter(|&time| time != 0);
        if self.form == types::TIMED_HASH {
            put_number(out, expires_ms.map_or(0, |time| time.saturating_sub(self.first_expiry_ms) + 1));
        }
        put_string(out, name);
        put_string(out, value);
        if self.form == types::VALKEY_TIMED_HASH {
            put_time(out, expires_ms);
        }
    }
}

impl Held<'_> {
    pub(crate) fn flags(&self) -> u32 {
        if let Self::Plain(record) = self { record.flags } else { 0 }
    }

    /// `None` if it is a hash whose fields have all expired.
    pub(crate) fn shape(&mut self, now_ms: u64, field_expiry: FieldExpiry) -> Result<Option<Shape>> {
        let shape = |form, version, count| Ok(Some(Shape { form, version, count, first_expiry_ms: 0 }));
        let (count, first_expiry_ms) = match self {
            Self::Plain(record) if record.kind == Kind::Hash => {
                let times = || Hash::new(record, now_ms).fields().map(|field| field.expires_ms);
                (times().count() as u64, times().filter(|&time| time != 0).min().unwrap_or(0))
            }
            Self::Plain(_) => return shape(types::STRING, PLAIN_VERSION, 1),
            Self::Collection(collection, store) => match (collection.kind(), collection.count()) {
                (Kind::List, count) => return shape(types::LIST, PLAIN_VERSION, count),
                (Kind::Set, count) => return shape(types::SET, PLAIN_VERSION, count),
                (Kind::SortedSet, count) => return shape(types::SORTED, PLAIN_VERSION, count),
                (Kind::Stream, count) if tells_activity(Groups::of(collection, *store))? => {
                    return shape(types::STREAM_3, REDIS_7_2, count);
                }
                (Kind::Stream, count) => return shape(types::STREAM_2, REDIS_7_0, count),
                (_, count) => {
                    let expired = Fields::of(collection, *store, now_ms).expired()?;
                    let has_more = collection.tree(1, *store).count() > expired;
                    (count - expired, if has_more { collection.first_field_expiry_ms() } else { 0 })
                }
            },
        };
        let (form, version) = match field_expiry {
            _ if first_expiry_ms == 0 => (types::HASH, PLAIN_VERSION),
            FieldExpiry::Valkey => (types::VALKEY_TIMED_HASH, VALKEY_9),
            FieldExpiry::Redis => (types::TIMED_HASH, REDIS_7_4),
        };
        Ok((count > 0).then_some(Shape { form, version, count, first_expiry_ms }))
    }

    /// Appends all that follows the type.
    pub(crate) fn write(&mut self, shape: &Shape, now_ms: u64, out: &mut Vec<u8>, spill: Spill<'_>) -> Result {
        if shape.form == types::TIMED_HASH {
            put_time(out, Some(shape.first_expiry_ms));
        }
        match self {
            Self::Plain(record) if shape.form == types::STRING => put_string(out, record.value),
            Self::Plain(record) => {
                put_number(out, shape.count);
                Hash::new(record, now_ms).fields().for_each(|field| shape.put_field(out, field));
            }
            Self::Collection(stream, store) if stream.kind() == Kind::Stream => {
                write_entries(stream, *store, out, spill)?;
                write_groups(Groups::of(stream, *store), shape.form, out, spill)?;
            }
            Self::Collection(collection, store) => {
                put_number(out, shape.count);
                for_portions(collection, *store, PORTION, |collection, store, ranks| {
                    collection.visit(store, ranks, false, &mut |element| match shape.form {
                        types::LIST | types::SET => put_string(out, element.name),
                        types::SORTED => {
                            put_string(out, element.name);
                            out.extend(element.score.to_le_bytes());
                        }
                        _ if element.as_field().is_live(now_ms) => shape.put_field(out, element.as_field()),
                        _ => {}
                    })?;
                    spill(out)
                })?;
            }
        }
        spill(out)
    }
}

/// The older form of a stream takes each consumer to have been active when it was last seen.
fn tells_activity(mut groups: Groups<'_>) -> Result<bool> {
    for group in groups.groups()? {
        if groups.consumers(&group)?.iter().any(|consumer| consumer.active_ms != Some(consumer.seen_ms)) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn for_portions(
    collection: &mut Collection,
    store: &mut dyn PageStore,
    most: Size,
    mut work: impl FnMut(&mut Collection, &mut dyn PageStore, Range<u64>) -> Result,
) -> Result {
    let mut left = 0..collection.count();
    while !left.is_empty() {
        let ranks = collection.tree(0, store).portion(left.clone(), false, most)?;
        left.start = ranks.end;
        work(collection, store, ranks)?;
    }
    Ok(())
}

fn write_entries(stream: &mut Collection, store: &mut dyn PageStore, out: &mut Vec<u8>, spill: Spill<'_>) -> Result {
    let mut nodes = 0;
    for_portions(stream, store, STREAM_NODE, |_, _, _| {
        nodes += 1;
        Ok(())
    })?;
    put_number(out, nodes);
    for_portions(stream, store, STREAM_NODE, |stream, store, ranks| {
        let (count, mut node) = (ranks.end - ranks.start, None);
        stream.visit(store, ranks, false, &mut |Element { name, value, .. }| {
            let (id, fields) = (StreamId::ending(name), StreamFields(value));
            node.get_or_insert_with(|| Node::new(count, id, fields)).push(id, fields);
        })?;
        if let Some(Node { base, cells, .. }) = node {
            put_string(out, &base.key());
            put_string(out, &cells.finish());
        }
        spill(out)
    })?;
    put_number(out, stream.count());
    let (first, state) = (Stream::of(stream, store).first_id()?, stream.stream);
    [state.last, first, state.deleted].into_iter().for_each(|id| put_id(out, id));
    put_number(out, state.added);
    Ok(())
}

/// Entries that have the field names of the first leave them out.
struct Node {
    base: StreamId,
    names: Vec<Vec<u8>>,
    cells: Listpack,
}

impl Node {
    fn new(count: u64, base: StreamId, fields: StreamFields<'_>) -> Self {
        let (names, mut cells): (Vec<_>, _) = (fields.step_by(2).map(Vec::from).collect(), Listpack::new());
        [count as i64, 0, names.len() as i64].into_iter().for_each(|number| cells.integer(number));
        names.iter().for_each(|name| cells.string(name));
        cells.integer(0);
        Self { base, names, cells }
    }

    fn push(&mut self, id: StreamId, fields: StreamFields<'_>) {
        let (cells, pairs) = (&mut self.cells, fields.count() as i64 / 2);
        let is_same = fields.step_by(2).eq(self.names.iter().map(Vec::as_slice));
        cells.integer(if is_same { entry::SAME_FIELDS } else { 0 });
        cells.integer(id.ms().wrapping_sub(self.base.ms()).cast_signed());
        cells.integer(id.sequence().wrapping_sub(self.base.sequence()).cast_signed());
        if is_same {
            fields.skip(1).step_by(2).for_each(|value| cells.string(value));
        } else {
            cells.integer(pairs);
            fields.for_each(|word| cells.string(word));
        }
        // The number of the entry's cells, for reading backwards.
        cells.integer(if is_same { pairs + 3 } else { 2 * pairs + 4 });
    }
}

fn write_groups(mut groups: Groups<'_>, form: u8, out: &mut Vec<u8>, spill: Spill<'_>) -> Result {
    let all = groups.groups()?;
    put_number(out, all.len() as u64);
    for group in all {
        put_string(out, &group.name);
        put_id(out, group.last);
        put_number(out, group.entries_read.unwrap_or(u64::MAX));
        write_pending(&mut groups, &group, None, out, spill)?;
        let consumers = groups.consumers(&group)?;
        put_number(out, consumers.len() as u64);
        for consumer in consumers {
            put_string(out, &consumer.name);
            put_time(out, Some(consumer.seen_ms));
            if form == types::STREAM_3 {
                put_time(out, consumer.active_ms);
            }
            write_pending(&mut groups, &group, Some(&consumer), out, spill)?;
        }
    }
    Ok(())
}

/// A group's pending entries are written whole, and a consumer's as their ids.
fn write_pending(
    groups: &mut Groups<'_>,
    group: &Group,
    of: Option<&Consumer>,
    out: &mut Vec<u8>,
    spill: Spill<'_>,
) -> Result {
    let ranks = groups.pending_ranks(group, of, StreamId::ZERO..=StreamId::MAX)?;
    put_number(out, ranks.end - ranks.start);
    for start in ranks.clone().step_by(PORTION.count as usize) {
        let portion = start..ranks.end.min(start + PORTION.count);
        for Pending { id, delivered_ms, deliveries, .. } in groups.pending_at(group, of, portion)? {
            out.extend(id.key());
            if of.is_none() {
                put_time(out, Some(delivered_ms));
                put_number(out, deliveries);
            }
        }
        spill(out)?;
    }
    Ok(())
}
