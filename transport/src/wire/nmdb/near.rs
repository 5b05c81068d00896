//! The messages between a client's near cache and a server, after a LINK request for [`PROTOCOL`].
//!
//! Each has a `u32` length of its payload, a byte for its kind, and the payload. Every `Keep` is answered, in order.

use super::{Fields, Garbled};

pub const PROTOCOL: &str = "near/1";
const HEAD_BYTES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// The client asks for a key's value, and to be told when that changes.
    Keep(&'a [u8]),
    /// It need not be told any more.
    Forget(&'a [u8]),
    /// With the milliseconds that it has left, or 0 if it does not expire.
    Value {
        ttl_ms: u64,
        value: &'a [u8],
    },
    Absent,
    /// The key is to be read in the usual way.
    Declined,
    /// The key has changed. That is told once for each `Keep`.
    Changed(&'a [u8]),
    /// The same for all keys.
    AllChanged,
}

impl<'a> Message<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let (kind, number, bytes): (u8, Option<u64>, &[u8]) = match *self {
            Self::Keep(key) => (1, None, key),
            Self::Forget(key) => (2, None, key),
            Self::Value { ttl_ms, value } => (3, Some(ttl_ms), value),
            Self::Absent => (4, None, &[]),
            Self::Declined => (5, None, &[]),
            Self::Changed(key) => (6, None, key),
            Self::AllChanged => (7, None, &[]),
        };
        let length = number.map_or(0, |number| size_of_val(&number)) + bytes.len();
        out.extend_from_slice(&(length as u32).to_be_bytes());
        out.push(kind);
        out.extend(number.iter().flat_map(|number| number.to_be_bytes()));
        out.extend_from_slice(bytes);
    }

    /// The message at the start of `bytes` and its length, if it is whole.
    pub fn decode(bytes: &'a [u8]) -> Result<Option<(Self, usize)>, Garbled> {
        let mut fields = Fields(bytes);
        let Some((length, &[kind])) = fields.u32().zip(fields.bytes(1)) else { return Ok(None) };
        let Some(payload) = fields.bytes(length) else { return Ok(None) };
        let message = match kind {
            1 => Self::Keep(payload),
            2 => Self::Forget(payload),
            3 => {
                let (ttl_ms, value) = payload.split_first_chunk().ok_or(Garbled)?;
                Self::Value { ttl_ms: u64::from_be_bytes(*ttl_ms), value }
            }
            4 => Self::Absent,
            5 => Self::Declined,
            6 => Self::Changed(payload),
            7 => Self::AllChanged,
            _ => return Err(Garbled),
        };
        Ok(Some((message, HEAD_BYTES + payload.len())))
    }
}
