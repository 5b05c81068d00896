//! An item's bytes: a small header, the key, the value.
//!
//! The header is a byte of bits, a 16-bit stamp, a 48-bit version, three varints (keyspace, key
//! length, value length), the kind of anything but a string, and the record's optional fields.
//! That is 12 bytes for a small string.

use crate::bytes::{Reader, put_varint};
use crate::record::has;
use crate::{KeyspaceId, Kind, Record};

const KIND: u8 = 1;
/// The version is too far from the cache's base for 48 bits, and two more bytes follow the lengths.
const LONG_VERSION: u8 = 1 << 5;
const CACHE_ONLY: u8 = 1 << 6;
const FETCHED: u8 = 1 << 7;
/// The bits and the stamp, which change when the item is used.
const USAGE_BYTES: usize = 3;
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
    /// The bits, no stamp yet, and the version's low 48 bits; and the version's other 16.
    #[inline(always)]
    fn fixed_header(&self, version_base: u64) -> ([u8; FIXED_BYTES], u16) {
        let version = self.record.version.wrapping_sub(version_base);
        let bits = self.record.present()
            | if self.record.kind == Kind::String { 0 } else { KIND }
            | if version >> 48 != 0 { LONG_VERSION } else { 0 }
            | if self.residence == Residence::CacheOnly { CACHE_ONLY } else { 0 };
        let mut fixed = [bits; FIXED_BYTES];
        fixed[1..].copy_from_slice(&(version << 16).to_le_bytes());
        (fixed, (version >> 48) as u16)
    }

    /// What `encode_header` makes, if that is as short as can be.
    #[inline(always)]
    pub(super) fn short_header(&self, version_base: u64) -> Option<[u8; FIXED_BYTES + 3]> {
        let (fixed, _) = self.fixed_header(version_base);
        let numbers = [self.keyspace.0 as usize, self.key.len(), self.record.value.len()];
        if fixed[0] & (KIND | LONG_VERSION | has::OPTIONAL_FIELDS) != 0 || numbers[0] | numbers[1] | numbers[2] >= 0x80
        {
            return None;
        }
        let mut header = [0; _];
        header[..FIXED_BYTES].copy_from_slice(&fixed);
        header[FIXED_BYTES..].copy_from_slice(&numbers.map(|number| number as u8));
        Some(header)
    }

    /// Replaces `header` with this item's.
    #[inline(always)]
    pub(super) fn encode_header(&self, version_base: u64, header: &mut Vec<u8>) {
        let (fixed, high_version) = self.fixed_header(version_base);
        header.clear();
        header.extend_from_slice(&fixed);
        put_varint(header, self.keyspace.0);
        put_varint(header, self.key.len() as u32);
        put_varint(header, self.record.value.len() as u32);
        if high_version != 0 {
            header.extend_from_slice(&high_version.to_le_bytes());
        }
        if self.record.kind != Kind::String {
            header.push(self.record.kind as u8);
        }
        self.record.encode_optional(header);
    }

    #[inline(always)]
    pub(super) fn decode(cell: &'a [u8], version_base: u64) -> Self {
        Self::decode_rest(cell[0], &cell[USAGE_BYTES..], version_base)
    }

    /// Also returns the cell's first bytes, which are all that the functions below look at.
    #[inline(always)]
    pub(super) fn decode_for_use(cell: &'a mut [u8], version_base: u64) -> (Self, &'a mut [u8]) {
        let (usage, rest) = cell.split_at_mut(USAGE_BYTES);
        (Self::decode_rest(usage[0], rest, version_base), usage)
    }

    #[inline(always)]
    fn decode_rest(bits: u8, rest: &'a [u8], version_base: u64) -> Self {
        Self::read(bits, &mut Reader(rest), version_base).expect("a cell holds a whole item")
    }

    #[inline(always)]
    fn read(bits: u8, reader: &mut Reader<'a>, version_base: u64) -> Option<Self> {
        let mut version = u64::from(reader.u32()?) | u64::from(u16::from_le_bytes(reader.array()?)) << 32;
        let (keyspace, key_bytes, value_bytes) = (reader.varint()?, reader.varint()?, reader.varint()?);
        let mut kind = Kind::String;
        if bits & (LONG_VERSION | KIND) != 0 {
            if bits & LONG_VERSION != 0 {
                version |= u64::from(u16::from_le_bytes(reader.array()?)) << 48;
            }
            if bits & KIND != 0 {
                kind = *Kind::ALL.get(usize::from(reader.u8()?))?;
            }
        }
        let record = Record::decode_optional(bits, reader)?;
        let (key, value) = (reader.take(key_bytes as usize)?, reader.take(value_bytes as usize)?);
        Some(Self {
            keyspace: KeyspaceId(keyspace),
            key,
            record: Record { value, kind, version: version.wrapping_add(version_base), ..record },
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

#[inline]
pub(super) fn has_expiry(cell: &[u8]) -> bool {
    cell[0] & has::EXPIRY != 0
}
