//! Log entries. Each holds the result of a write, never the command.
//!
//! Entries with one sequence are an atomic group. A run of encoded entries, in the journal or on
//! its way to a mirror, always holds whole groups.

use crate::bytes::{Reader, put_blob, put_varint};
use crate::{KeyspaceId, Record, Sequence};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub sequence: Sequence,
    pub change: Change<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Stores a record, or deletes it, and does the same to the cached copy.
    Stored { keyspace: KeyspaceId, key: &'a [u8], record: Option<Record<'a>> },
    /// Sets or drops the cached copy alone. Mirrors get these; the journal does not.
    Cached { keyspace: KeyspaceId, key: &'a [u8], record: Option<Record<'a>> },
    /// Gives a bucket's `SELECT` number a new, empty keyspace. This is also how it is flushed.
    Keyspace { bucket: &'a str, number: u8, id: KeyspaceId },
    /// Opens an epoch, whose records have versions above `version_floor`.
    Epoch { number: u64, id: u64, version_floor: u64 },
    /// Sets or removes a named fact that is kept with the data, such as a dictionary.
    Note { name: &'a str, value: Option<&'a [u8]> },
}

/// An entry with a key, whose record is still encoded.
pub(crate) struct Parts<'a> {
    pub keyspace: KeyspaceId,
    pub key: &'a [u8],
    pub record: Option<&'a [u8]>,
    pub length: usize,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a log entry is garbled, or is of a kind that this release does not know")]
pub struct Garbled;

mod op {
    pub const PUT: u8 = 1;
    pub const DELETE: u8 = 2;
    pub const CACHE: u8 = 3;
    pub const UNCACHE: u8 = 4;
    pub const KEYSPACE: u8 = 5;
    pub const EPOCH: u8 = 6;
    pub const NOTE: u8 = 7;
    pub const UNNOTE: u8 = 8;
}

impl Change<'_> {
    #[inline]
    pub fn is_journaled(&self) -> bool {
        !matches!(self, Self::Cached { .. })
    }

    #[inline]
    fn op(&self) -> u8 {
        match self {
            Self::Stored { record: Some(_), .. } => op::PUT,
            Self::Stored { record: None, .. } => op::DELETE,
            Self::Cached { record: Some(_), .. } => op::CACHE,
            Self::Cached { record: None, .. } => op::UNCACHE,
            Self::Keyspace { .. } => op::KEYSPACE,
            Self::Epoch { .. } => op::EPOCH,
            Self::Note { value: Some(_), .. } => op::NOTE,
            Self::Note { value: None, .. } => op::UNNOTE,
        }
    }
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut head = [self.change.op(); 9];
        head[1..].copy_from_slice(&self.sequence.0.to_le_bytes());
        out.extend_from_slice(&head);
        match self.change {
            Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record } => {
                put_varint(out, keyspace.0);
                put_blob(out, key);
                if let Some(record) = record {
                    put_varint(out, record.encoded_length() as u32);
                    record.encode(out);
                }
            }
            change => Self::encode_keyless(change, out),
        }
    }

    #[cold]
    fn encode_keyless(change: Change<'_>, out: &mut Vec<u8>) {
        match change {
            Change::Stored { .. } | Change::Cached { .. } => {}
            Change::Keyspace { bucket, number, id } => {
                put_blob(out, bucket.as_bytes());
                out.push(number);
                put_varint(out, id.0);
            }
            Change::Epoch { number, id, version_floor } => {
                out.extend([number, id, version_floor].iter().flat_map(|field| field.to_le_bytes()));
            }
            Change::Note { name, value } => {
                put_blob(out, name.as_bytes());
                if let Some(value) = value {
                    put_blob(out, value);
                }
            }
        }
    }

    /// Decodes the entry at the start of `bytes`, and returns it with its length.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Result<(Self, usize), Garbled> {
        let mut reader = Reader(bytes);
        let entry = Self::read(&mut reader).ok_or(Garbled)?;
        Ok((entry, bytes.len() - reader.0.len()))
    }

    /// Less than `decode`, for an entry that is known to be whole and to have a key.
    #[inline(always)]
    pub(crate) fn split(bytes: &'a [u8]) -> Option<Parts<'a>> {
        let mut reader = Reader(bytes);
        let [op, ..] = reader.array::<9>()?;
        let (keyspace, key) = (KeyspaceId(reader.varint()?), reader.blob()?);
        let record = if matches!(op, op::PUT | op::CACHE) { Some(reader.blob()?) } else { None };
        Some(Parts { keyspace, key, record, length: bytes.len() - reader.0.len() })
    }

    #[inline(always)]
    fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let (op, sequence) = (reader.u8()?, Sequence(reader.u64()?));
        let change = match op {
            op::PUT | op::DELETE | op::CACHE | op::UNCACHE => {
                let (keyspace, key) = (KeyspaceId(reader.varint()?), reader.blob()?);
                let record = if matches!(op, op::PUT | op::CACHE) {
                    let bytes = reader.blob()?;
                    Some(Record::decode(bytes).filter(|record| record.encoded_length() == bytes.len())?)
                } else {
                    None
                };
                if op <= op::DELETE {
                    Change::Stored { keyspace, key, record }
                } else {
                    Change::Cached { keyspace, key, record }
                }
            }
            _ => Self::read_keyless(op, reader)?,
        };
        Some(Self { sequence, change })
    }

    #[cold]
    fn read_keyless(op: u8, reader: &mut Reader<'a>) -> Option<Change<'a>> {
        let text = |reader: &mut Reader<'a>| str::from_utf8(reader.blob()?).ok();
        Some(match op {
            op::KEYSPACE => {
                Change::Keyspace { bucket: text(reader)?, number: reader.u8()?, id: KeyspaceId(reader.varint()?) }
            }
            op::EPOCH => Change::Epoch { number: reader.u64()?, id: reader.u64()?, version_floor: reader.u64()? },
            op::NOTE => Change::Note { name: text(reader)?, value: Some(reader.blob()?) },
            op::UNNOTE => Change::Note { name: text(reader)?, value: None },
            _ => return None,
        })
    }
}

/// Each entry of an encoded run, with its bytes. It stops at a garbled one, so a run from another
/// process goes through [`check`] first.
#[inline]
pub fn entries(mut run: &[u8]) -> impl Iterator<Item = (Entry<'_>, &[u8])> {
    std::iter::from_fn(
        #[inline(always)]
        move || {
            let (entry, length) = Entry::decode(run).ok()?;
            Some((entry, run.split_off(..length)?))
        },
    )
}

/// Makes sure that all of `run` decodes.
pub fn check(run: &[u8]) -> Result<(), Garbled> {
    let decoded: usize = entries(run).map(|(_, bytes)| bytes.len()).sum();
    if decoded == run.len() { Ok(()) } else { Err(Garbled) }
}
