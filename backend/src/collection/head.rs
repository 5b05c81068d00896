//! The stored form of a head.
//!
//! ```text
//! head  = bits [id:u64 slot:u16 last_page] [key_expiry first_expiry last_expiry] [stream] root [root]
//! root  = entries varint(length) leaf  |  entries bytes height:u8
//! ```
//!
//! Numbers without a width are varints. As with a small hash, a large one whose fields all expire has a record that
//! ends with the last of them.

use super::{Collection, StreamId, StreamState};
use crate::bytes::{Reader, put_blob, put_varint64};
use crate::page::Home;
use crate::tree::{HEIGHT_MAX, Root, Size};
use crate::{Kind, Record, Slot};

mod bit {
    pub const HOME: u8 = 1;
    pub const HASHED: u8 = 1 << 1;
    pub const FIELD_TIMES: u8 = 1 << 2;
    pub const SECOND_TREE: u8 = 1 << 3;
    /// For each tree, whether its root is a page.
    pub const PAGED: [u8; 2] = [1 << 4, 1 << 5];
}

/// Counts and sizes stay below this.
const SIZE_END: u64 = 1 << 48;

fn read_home(reader: &mut Reader<'_>) -> Option<Home> {
    let (id, slot) = (reader.u64()?, Slot(u16::from_le_bytes(reader.array()?)));
    (id != 0 && usize::from(slot.0) < Slot::COUNT).then_some(Home { id, slot, is_stored: true })
}

/// Where the pages are, if this uncompressed record is the head of a collection that has any.
pub fn home_of(record: &Record<'_>) -> Option<Home> {
    let mut reader = Reader(record.value);
    reader.u8().filter(|bits| record.kind.is_collection() && bits & bit::HOME != 0)?;
    read_home(&mut reader)
}

#[inline]
fn read_root(reader: &mut Reader<'_>, is_paged: bool) -> Option<Root> {
    let count = reader.varint64().filter(|&count| count < SIZE_END)?;
    if is_paged {
        let size = Size { count, bytes: reader.varint64().filter(|&bytes| bytes < SIZE_END)? };
        return Some(Root { size, height: reader.u8().filter(|&height| height <= HEIGHT_MAX)?, inline: None });
    }
    let leaf = reader.blob()?;
    // There is room for one more element of the usual kind.
    let mut inline = Vec::with_capacity(leaf.len() + 64);
    inline.extend_from_slice(leaf);
    Some(Root { size: Size { count, bytes: leaf.len() as u64 }, height: 0, inline: Some(inline) })
}

impl Collection {
    /// `None` if the record is no sound head.
    #[inline]
    pub fn decode(record: &Record<'_>) -> Option<Self> {
        let (reader, mut head) = (&mut Reader(record.value), Self::new(record.kind));
        let bits = reader.u8().filter(|_| record.kind.is_collection())?;
        (head.is_hashed, head.expires_ms) = (bits & bit::HASHED != 0, record.expires_ms);
        if bits & bit::HOME != 0 {
            (head.paging.home, head.paging.last_page) = (read_home(reader)?, reader.varint64()?);
        }
        if bits & bit::FIELD_TIMES != 0 {
            (head.expires_ms, head.field_times_ms) = (reader.varint64()?, [reader.varint64()?, reader.varint64()?]);
        }
        if record.kind == Kind::Stream {
            let mut id = || Some(StreamId::new(reader.varint64()?, reader.varint64()?));
            let (last, deleted) = (id()?, id()?);
            head.stream = StreamState { last, deleted, added: reader.varint64()?, last_number: reader.varint64()? };
        }
        head.roots[0] = read_root(reader, bits & bit::PAGED[0] != 0)?;
        if bits & bit::SECOND_TREE != 0 {
            head.roots[1] = read_root(reader, bits & bit::PAGED[1] != 0)?;
        }
        (reader.0.is_empty() && head.has_pages() == (bits & bit::HOME != 0)).then_some(head)
    }

    /// The record of a collection that is [settled](Self::settle), with its value in `out`.
    pub fn encode<'a>(&self, out: &'a mut Vec<u8>) -> Record<'a> {
        let (has_times, has_second) = (self.field_times_ms[0] != 0, self.roots[1] != Root::default());
        let bits = [
            (self.has_pages(), bit::HOME),
            (self.is_hashed, bit::HASHED),
            (has_times, bit::FIELD_TIMES),
            (has_second, bit::SECOND_TREE),
            (self.roots[0].inline.is_none(), bit::PAGED[0]),
            (self.roots[1].inline.is_none(), bit::PAGED[1]),
        ];
        out.clear();
        out.push(bits.into_iter().map(|(is_set, bit)| if is_set { bit } else { 0 }).sum());
        if self.has_pages() {
            out.extend_from_slice(&self.home().id.to_le_bytes());
            out.extend_from_slice(&self.home().slot.0.to_le_bytes());
            put_varint64(out, self.paging.last_page);
        }
        if has_times {
            [self.expires_ms].into_iter().chain(self.field_times_ms).for_each(|time| put_varint64(out, time));
        }
        if self.kind == Kind::Stream {
            let StreamState { last, deleted, added, last_number } = self.stream;
            let numbers = [last.ms(), last.sequence(), deleted.ms(), deleted.sequence(), added, last_number];
            numbers.into_iter().for_each(|number| put_varint64(out, number));
        }
        for root in &self.roots[..1 + usize::from(has_second)] {
            put_varint64(out, root.size.count);
            match &root.inline {
                Some(leaf) => put_blob(out, leaf),
                None => {
                    put_varint64(out, root.size.bytes);
                    out.push(root.height);
                }
            }
        }
        let expires_ms = [self.expires_ms, self.field_times_ms[1]].into_iter().filter(|&time| time != 0).min();
        Record { kind: self.kind, expires_ms: expires_ms.unwrap_or(0), ..Record::new(out) }
    }

    /// When the first of a hash's fields expires, or 0 if none does.
    #[inline]
    pub fn first_field_expiry_ms(&self) -> u64 {
        self.field_times_ms[0]
    }
}
