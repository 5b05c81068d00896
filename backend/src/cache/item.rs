//! An item's bytes: a small header, the key, the value.
//!
//! The header is a byte of bits, a 16-bit stamp, a 48-bit version, three varints (keyspace, key
//! length, value length) and the record's optional fields. That is 12 bytes for a small string.

use crate::bytes::{Reader, put_varint};
use crate::{KeyspaceId, Record};

/// The version is too far from the cache's base for 48 bits, and two more bytes follow the lengths.
const LONG_VERSION: u8 = 1 << 5;
const CACHE_ONLY: u8 = 1 << 6;
const FETCHED: u8 = 1 << 7;
const FIXED_BYTES: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Residence {
    /// A copy of the stored record.
    Stored,
    /// Nowhere else. It shadows any stored record.
    CacheOnly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    pub keyspace: KeyspaceId,
    pub key: &'a [u8],
    pub record: Record<'a>,
    pub residence: Residence,
}

impl<'a> Item<'a> {
    /// Replaces `header` with this item's.
    #[inline(always)]
    pub(super) fn encode_header(&self, version_base: u64, header: &mut Vec<u8>) {
        let version = self.record.version.wrapping_sub(version_base);
        let is_long = version >> 48 != 0;
        let bits = self.record.present()
            | if is_long { LONG_VERSION } else { 0 }
            | if self.residence == Residence::CacheOnly { CACHE_ONLY } else { 0 };
        let mut fixed = [bits; FIXED_BYTES];
        fixed[1..].copy_from_slice(&(version << 16).to_le_bytes());
        header.clear();
        header.extend_from_slice(&fixed);
        put_varint(header, self.keyspace.0);
        put_varint(header, self.key.len() as u32);
        put_varint(header, self.record.value.len() as u32);
        if is_long {
            header.extend_from_slice(&version.to_le_bytes()[6..]);
        }
        self.record.encode_optional(header);
    }

    #[inline(always)]
    pub(super) fn decode(cell: &'a [u8], version_base: u64) -> Self {
        Self::read(&mut Reader(cell), version_base).expect("a cell holds a whole item")
    }

    #[inline(always)]
    fn read(reader: &mut Reader<'a>, version_base: u64) -> Option<Self> {
        let (bits, mut version) = (reader.u8()?, reader.u64()? >> 16);
        let (keyspace, key_bytes, value_bytes) = (reader.varint()?, reader.varint()?, reader.varint()?);
        if bits & LONG_VERSION != 0 {
            version |= u64::from(u16::from_le_bytes(reader.array()?)) << 48;
        }
        let record = Record::decode_optional(bits, reader)?;
        let (key, value) = (reader.take(key_bytes as usize)?, reader.take(value_bytes as usize)?);
        Some(Self {
            keyspace: KeyspaceId(keyspace),
            key,
            record: Record { value, version: version.wrapping_add(version_base), ..record },
            residence: if bits & CACHE_ONLY != 0 { Residence::CacheOnly } else { Residence::Stored },
        })
    }
}

#[inline]
pub(super) fn stamp(cell: &[u8]) -> u16 {
    u16::from_le_bytes([cell[1], cell[2]])
}

#[inline]
pub(super) fn set_stamp(cell: &mut [u8], stamp: u16) {
    cell[1..3].copy_from_slice(&stamp.to_le_bytes());
}

#[inline]
pub(super) fn is_fetched(cell: &[u8]) -> bool {
    cell[0] & FETCHED != 0
}

#[inline]
pub(super) fn set_fetched(cell: &mut [u8]) {
    cell[0] |= FETCHED;
}
