//! A leaf is its entries, one after the other.
//!
//! ```text
//! entry = varint(key length * 2 + has a value) [varint(value length)] key value
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::SmallVec;

use crate::bytes::Reader;
use crate::page::{Result, Stop};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub(super) fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let mut read = || {
            let head = reader.varint()?;
            let value_length = if head % 2 == 1 { reader.varint()? } else { 0 };
            Some(Self { key: reader.take(head as usize / 2)?, value: reader.take(value_length as usize)? })
        };
        read().ok_or(Stop::Damaged)
    }
}

/// What comes before an entry's key.
#[inline]
pub fn header(key_length: usize, value_length: usize) -> SmallVec<[u8; 16]> {
    let mut header = SmallVec::new();
    let lengths = [key_length * 2 + usize::from(value_length > 0), value_length];
    for mut number in lengths.into_iter().take(1 + usize::from(value_length > 0)) {
        while number >= 0x80 {
            header.push(number as u8 | 0x80);
            number >>= 7;
        }
        header.push(number as u8);
    }
    header
}

/// The order of byte strings. Most keys differ early, which this finds out without a call.
#[inline(always)]
pub fn compare(left: &[u8], right: &[u8]) -> Ordering {
    match (left.first_chunk(), right.first_chunk()) {
        (Some(a), Some(b)) if a != b => u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b)),
        _ => left.cmp(right),
    }
}

/// The first entry that is not below `key`: its index, and its bytes if it has that very key. Else the stretch is empty.
#[inline]
pub fn search(leaf: &[u8], key: &[u8]) -> Result<(u64, Range<usize>)> {
    let (mut reader, mut index) = (Reader(leaf), 0);
    while !reader.0.is_empty() {
        let start = leaf.len() - reader.0.len();
        match compare(Entry::read(&mut reader)?.key, key) {
            Ordering::Less => index += 1,
            Ordering::Equal => return Ok((index, start..leaf.len() - reader.0.len())),
            Ordering::Greater => return Ok((index, start..start)),
        }
    }
    Ok((index, leaf.len()..leaf.len()))
}

/// The bytes of these entries.
#[inline]
pub fn stretch(leaf: &[u8], indices: Range<u64>) -> Result<Range<usize>> {
    let mut reader = Reader(leaf);
    let mut skip = |count: u64| {
        (0..count).try_for_each(|_| Entry::read(&mut reader).map(drop)).map(|()| leaf.len() - reader.0.len())
    };
    Ok(skip(indices.start)?..skip(indices.end - indices.start)?)
}

/// Each entry with its bytes.
pub fn entries(leaf: &[u8]) -> Result<Vec<(Entry<'_>, Range<usize>)>> {
    let (mut reader, mut entries) = (Reader(leaf), Vec::with_capacity(64));
    while !reader.0.is_empty() {
        let start = leaf.len() - reader.0.len();
        entries.push((Entry::read(&mut reader)?, start..leaf.len() - reader.0.len()));
    }
    Ok(entries)
}
