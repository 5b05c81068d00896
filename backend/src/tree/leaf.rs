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
        Self::parse(reader).ok_or(Stop::Damaged)
    }

    #[inline(always)]
    fn parse(reader: &mut Reader<'a>) -> Option<Self> {
        let head = reader.varint()?;
        let value_length = if head % 2 == 1 { reader.varint()? } else { 0 };
        Some(Self { key: reader.take(head as usize / 2)?, value: reader.take(value_length as usize)? })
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
    let (a, b) = (prefix(left), prefix(right));
    if a == b { left.cmp(right) } else { a.cmp(&b) }
}

/// The first eight bytes, filled up with zeros. A shorter key, as most separators are, is read in overlapping parts.
#[inline(always)]
fn prefix(key: &[u8]) -> u64 {
    let at_end = |part: u64| part << (64 - 8 * key.len());
    if let Some(all) = key.first_chunk() {
        u64::from_be_bytes(*all)
    } else if let (Some(first), Some(last)) = (key.first_chunk(), key.last_chunk()) {
        u64::from(u32::from_be_bytes(*first)) << 32 | at_end(u32::from_be_bytes(*last).into())
    } else if let (Some(first), Some(last)) = (key.first_chunk(), key.last()) {
        u64::from(u16::from_be_bytes(*first)) << 48 | at_end((*last).into())
    } else {
        key.first().map_or(0, |only| u64::from(*only) << 56)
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

#[cfg(test)]
mod tests {
    #[test]
    fn keys_of_any_length_compare_as_their_bytes_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut key = || (0..random.usize(..11)).map(|_| [0, 0, 0, 1, 255][random.usize(..5)]).collect::<Vec<u8>>();
        for (left, right) in std::iter::repeat_with(|| (key(), key())).take(100_000) {
            assert_eq!(super::compare(&left, &right), left.cmp(&right), "{left:?} {right:?}");
        }
    }
}
