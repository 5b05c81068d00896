//! The steps of a COMMIT, for both sides.

use super::{Fields, put_blob};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// The key must have this version, or with 0 be absent.
    Check {
        key: &'a [u8],
        version: u64,
    },
    /// A `ttl_ms` of 0 means for ever.
    Put {
        key: &'a [u8],
        value: &'a [u8],
        flags: u32,
        ttl_ms: u64,
    },
    Delete {
        key: &'a [u8],
    },
}

const CHECK: u32 = 1;
const PUT: u32 = 2;
const DELETE: u32 = 3;

impl<'a> Step<'a> {
    pub fn key(&self) -> &'a [u8] {
        let (Self::Check { key, .. } | Self::Put { key, .. } | Self::Delete { key }) = self;
        key
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let kind = match self {
            Self::Check { .. } => CHECK,
            Self::Put { .. } => PUT,
            Self::Delete { .. } => DELETE,
        };
        out.extend_from_slice(&kind.to_be_bytes());
        put_blob(out, self.key());
        match *self {
            Self::Check { version, .. } => out.extend_from_slice(&version.to_be_bytes()),
            Self::Put { value, flags, ttl_ms, .. } => {
                out.extend_from_slice(&ttl_ms.to_be_bytes());
                out.extend_from_slice(&flags.to_be_bytes());
                put_blob(out, value);
            }
            Self::Delete { .. } => {}
        }
    }

    fn decode(fields: &mut Fields<'a>) -> Option<Self> {
        Some(match (fields.u32()?, fields.blob()?) {
            (CHECK, key) => Self::Check { key, version: fields.u64()? },
            (PUT, key) => Self::Put { key, ttl_ms: fields.u64()?, flags: fields.u32()?, value: fields.blob()? },
            (DELETE, key) => Self::Delete { key },
            _ => return None,
        })
    }
}

/// Encoded steps, which are known to be whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batch<'a>(&'a [u8]);

impl<'a> Batch<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        while !fields.0.is_empty() {
            Step::decode(&mut fields)?;
        }
        Some(Self(bytes))
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn steps(self) -> impl Iterator<Item = Step<'a>> {
        let mut fields = Fields(self.0);
        std::iter::from_fn(move || Step::decode(&mut fields))
    }
}
