//! A record and its stored form: a byte that says which fields follow, those fields, the value.

use crate::bytes::{Reader, put_varint};

/// The numbers are stored. Format 1 has only the first two kinds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    String = 0,
    /// A hash that lies whole in its record.
    Hash = 1,
    /// These are the heads of [collections](crate::collection).
    LargeHash = 2,
    List = 3,
    Set = 4,
    SortedSet = 5,
    Stream = 6,
    /// No client sees these: a [page](crate::page) or an owner record, and a [patch](crate::patch).
    Page = 7,
    Patch = 8,
}

impl Kind {
    /// By number.
    pub const ALL: [Self; 9] = {
        use Kind::{Hash, LargeHash, List, Page, Patch, Set, SortedSet, Stream, String};
        [String, Hash, LargeHash, List, Set, SortedSet, Stream, Page, Patch]
    };

    #[inline]
    pub fn is_collection(self) -> bool {
        matches!(self, Self::LargeHash | Self::List | Self::Set | Self::SortedSet | Self::Stream)
    }

    #[inline]
    pub fn is_in_format_1(self) -> bool {
        matches!(self, Self::String | Self::Hash)
    }

    /// As Redis's `TYPE` has it.
    pub fn name(self) -> &'static str {
        ["string", "hash", "hash", "list", "set", "zset", "stream", "page", "patch"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record<'a> {
    pub value: &'a [u8],
    pub kind: Kind,
    /// The client's own 32 bits.
    pub flags: u32,
    /// The compare-and-swap token. It never repeats for a key.
    pub version: u64,
    /// Unix time in milliseconds from which the record is gone, or 0 for never.
    pub expires_ms: u64,
    /// How `value` is compressed, or 0 for not at all.
    pub codec: u32,
    /// State bits that commands keep with the value, such as memcached's stale mark.
    pub state: u8,
}

/// Bits of the first byte. The cache's items use the same ones for the optional fields.
pub(crate) mod has {
    /// In the stored form, this says that the kind is `Hash`. Any later kind is a field.
    pub const HASH: u8 = 1;
    pub const FLAGS: u8 = 1 << 1;
    pub const EXPIRY: u8 = 1 << 2;
    pub const CODEC: u8 = 1 << 3;
    pub const STATE: u8 = 1 << 4;
    pub const KIND: u8 = 1 << 5;
    pub const OPTIONAL_FIELDS: u8 = FLAGS | EXPIRY | CODEC | STATE;
}

impl<'a> Record<'a> {
    /// A string that never expires.
    #[inline]
    pub fn new(value: &'a [u8]) -> Self {
        Self { value, ..Self::default() }
    }

    /// This record's other fields, with another value.
    #[inline]
    pub fn with_value<'b>(&self, value: &'b [u8]) -> Record<'b> {
        let Self { kind, flags, version, expires_ms, codec, state, .. } = *self;
        Record { value, kind, flags, version, expires_ms, codec, state }
    }

    #[inline]
    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.expires_ms != 0 && self.expires_ms <= now_ms
    }

    #[inline(always)]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let kind_bit = match self.kind {
            Kind::String => 0,
            Kind::Hash => has::HASH,
            _ => has::KIND,
        };
        let mut head = [self.present() | kind_bit; 9];
        head[1..].copy_from_slice(&self.version.to_le_bytes());
        out.extend_from_slice(&head);
        if kind_bit == has::KIND {
            out.push(self.kind as u8);
        }
        self.encode_optional(out);
        out.extend_from_slice(self.value);
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.encoded_length());
        self.encode(&mut bytes);
        bytes
    }

    #[inline]
    pub fn encoded_length(&self) -> usize {
        let varint = |number: u32| (32 - number.leading_zeros() as usize).div_ceil(7);
        let single_bytes = usize::from(self.state != 0) + usize::from(!self.kind.is_in_format_1());
        let optional = varint(self.flags) + varint(self.codec) + single_bytes;
        9 + optional + if self.expires_ms != 0 { 8 } else { 0 } + self.value.len()
    }

    /// The kind of an encoded record, unless it is one of format 1.
    #[inline]
    pub(crate) fn kind_of(bytes: &[u8]) -> Option<Kind> {
        bytes.first().filter(|&present| present & has::KIND != 0)?;
        Kind::ALL.get(usize::from(*bytes.get(9)?)).copied()
    }

    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (present, version) = (reader.u8()?, reader.u64()?);
        let kind = match present & !has::OPTIONAL_FIELDS {
            0 => Kind::String,
            has::HASH => Kind::Hash,
            has::KIND => *Kind::ALL.get(usize::from(reader.u8()?))?,
            _ => return None,
        };
        let record = Self::decode_optional(present, &mut reader)?;
        Some(Self { kind, version, value: reader.0, ..record })
    }

    /// The bits of its optional fields.
    #[inline]
    pub(crate) fn present(&self) -> u8 {
        let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        bit(self.flags != 0, has::FLAGS)
            | bit(self.expires_ms != 0, has::EXPIRY)
            | bit(self.codec != 0, has::CODEC)
            | bit(self.state != 0, has::STATE)
    }

    #[inline(always)]
    pub(crate) fn encode_optional(&self, out: &mut Vec<u8>) {
        if self.flags != 0 {
            put_varint(out, self.flags);
        }
        if self.expires_ms != 0 {
            out.extend_from_slice(&self.expires_ms.to_le_bytes());
        }
        if self.codec != 0 {
            put_varint(out, self.codec);
        }
        if self.state != 0 {
            out.push(self.state);
        }
    }

    #[inline(always)]
    pub(crate) fn decode_optional(present: u8, reader: &mut Reader<'_>) -> Option<Self> {
        let mut record = Self::default();
        if present & has::OPTIONAL_FIELDS != 0 {
            record.flags = if present & has::FLAGS != 0 { reader.varint()? } else { 0 };
            record.expires_ms = if present & has::EXPIRY != 0 { reader.u64()? } else { 0 };
            record.codec = if present & has::CODEC != 0 { reader.varint()? } else { 0 };
            record.state = if present & has::STATE != 0 { reader.u8()? } else { 0 };
        }
        Some(record)
    }
}
