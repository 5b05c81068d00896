//! The client's side of the nmdb protocol: commands to bytes, and bytes to answers.

use super::{Batch, Fields, ID_MASK, VERSION, code, command, condition, error_kind, put_blob};
use crate::{Condition, Refusal, RefusalKind};

/// One request. A `ttl_ms` of 0 means for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command<'a> {
    Get { key: &'a [u8] },
    Set { key: &'a [u8], value: &'a [u8] },
    Del { key: &'a [u8] },
    Cas { key: &'a [u8], old: &'a [u8], new: &'a [u8] },
    Incr { key: &'a [u8], delta: i64 },
    Stats,
    FirstKey,
    NextKey { key: &'a [u8] },
    Hello { password: &'a [u8] },
    Fetch { key: &'a [u8] },
    Store { key: &'a [u8], value: &'a [u8], flags: u32, ttl_ms: u64, condition: Condition },
    Touch { key: &'a [u8], ttl_ms: u64 },
    Scan { cursor: u64, count: u32, pattern: &'a [u8] },
    Admin { json: &'a [u8] },
    Link { protocol: &'a [u8] },
    Commit(Batch<'a>),
}

/// What FETCH tells of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetched {
    pub value: Vec<u8>,
    pub version: u64,
    /// Milliseconds left to live, if the key expires.
    pub ttl_ms: Option<u64>,
    pub flags: u32,
    /// False if the store had to be read.
    pub cached: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    NotFound,
    /// The key exists, but not as the command requires.
    Conflict,
    /// GET's value, a key of a walk, or ADMIN's JSON.
    Bytes(Vec<u8>),
    Fetched(Fetched),
    Stored {
        version: u64,
    },
    Integer(i64),
    Counters(Vec<u64>),
    Keys {
        cursor: u64,
        keys: Vec<Vec<u8>>,
    },
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply does not follow the nmdb protocol")]
pub struct Garbled;

impl<'a> Command<'a> {
    pub fn number(&self) -> u16 {
        match self {
            Self::Get { .. } => command::GET,
            Self::Set { .. } => command::SET,
            Self::Del { .. } => command::DEL,
            Self::Cas { .. } => command::CAS,
            Self::Incr { .. } => command::INCR,
            Self::Stats => command::STATS,
            Self::FirstKey => command::FIRSTKEY,
            Self::NextKey { .. } => command::NEXTKEY,
            Self::Hello { .. } => command::HELLO,
            Self::Fetch { .. } => command::FETCH,
            Self::Store { .. } => command::STORE,
            Self::Touch { .. } => command::TOUCH,
            Self::Scan { .. } => command::SCAN,
            Self::Admin { .. } => command::ADMIN,
            Self::Link { .. } => command::LINK,
            Self::Commit(_) => command::COMMIT,
        }
    }

    /// The key that decides which server the command goes to.
    pub fn key(&self) -> Option<&'a [u8]> {
        match *self {
            Self::Get { key }
            | Self::Set { key, .. }
            | Self::Del { key }
            | Self::Cas { key, .. }
            | Self::Incr { key, .. }
            | Self::Fetch { key }
            | Self::Store { key, .. }
            | Self::Touch { key, .. } => Some(key),
            Self::Commit(batch) => batch.steps().next().map(|step| step.key()),
            _ => None,
        }
    }

    /// Appends the request as a stream carries it. The caller keeps it under 4 GiB.
    pub fn encode_frame(&self, id: u32, flags: u16, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        self.encode(id, flags, out);
        let length = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }

    /// Appends the request as a datagram carries it.
    pub fn encode(&self, id: u32, flags: u16, out: &mut Vec<u8>) {
        out.extend_from_slice(&(VERSION << 28 | id & ID_MASK).to_be_bytes());
        out.extend_from_slice(&self.number().to_be_bytes());
        out.extend_from_slice(&flags.to_be_bytes());
        match *self {
            Self::Stats | Self::FirstKey => {}
            Self::Get { key: bytes }
            | Self::Del { key: bytes }
            | Self::NextKey { key: bytes }
            | Self::Fetch { key: bytes }
            | Self::Hello { password: bytes }
            | Self::Admin { json: bytes }
            | Self::Link { protocol: bytes } => put_blob(out, bytes),
            Self::Commit(batch) => put_blob(out, batch.bytes()),
            Self::Set { key, value } => put_sizes_first(out, &[key, value]),
            Self::Cas { key, old, new } => put_sizes_first(out, &[key, old, new]),
            Self::Incr { key, delta } => {
                put_blob(out, key);
                out.extend_from_slice(&delta.to_be_bytes());
            }
            Self::Store { key, value, flags, ttl_ms, condition } => {
                let (condition, version) = match condition {
                    Condition::Always => (condition::ALWAYS, 0),
                    Condition::Absent => (condition::ABSENT, 0),
                    Condition::Present => (condition::PRESENT, 0),
                    Condition::Version(version) => (condition::VERSION, version),
                };
                out.extend_from_slice(&condition.to_be_bytes());
                out.extend_from_slice(&version.to_be_bytes());
                out.extend_from_slice(&ttl_ms.to_be_bytes());
                out.extend_from_slice(&flags.to_be_bytes());
                put_blob(out, key);
                put_blob(out, value);
            }
            Self::Touch { key, ttl_ms } => {
                out.extend_from_slice(&ttl_ms.to_be_bytes());
                put_blob(out, key);
            }
            Self::Scan { cursor, count, pattern } => {
                out.extend_from_slice(&cursor.to_be_bytes());
                out.extend_from_slice(&count.to_be_bytes());
                put_blob(out, pattern);
            }
        }
    }
}

fn put_sizes_first(out: &mut Vec<u8>, fields: &[&[u8]]) {
    fields.iter().for_each(|field| out.extend_from_slice(&(field.len() as u32).to_be_bytes()));
    fields.iter().for_each(|field| out.extend_from_slice(field));
}

/// A reply whose payload is not yet read, since its layout depends on the command that `id` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response<'a> {
    pub id: u32,
    pub code: u32,
    pub payload: &'a [u8],
}

impl<'a> Response<'a> {
    /// Reads a datagram.
    #[inline]
    pub fn decode(message: &'a [u8]) -> Result<Self, Garbled> {
        let mut fields = Fields(message);
        let (id, code) = fields.u32().zip(fields.u32()).ok_or(Garbled)?;
        Ok(Self { id, code, payload: fields.0 })
    }

    /// Reads the reply at the start of a stream's `input`, and its length, if all of it is there.
    #[inline]
    pub fn decode_frame(input: &'a [u8]) -> Result<Option<(Self, usize)>, Garbled> {
        let mut fields = Fields(input);
        let Some(length) = fields.u32().map(|length| length as usize) else { return Ok(None) };
        // Checking the code early tells at once that the peer speaks another protocol.
        let unknown_code = fields.u32().and(fields.u32()).is_some_and(|code| code >> 8 != code::ERR >> 8);
        if length < 12 || unknown_code {
            return Err(Garbled);
        }
        input.get(4..length).map(|message| Ok((Self::decode(message)?, length))).transpose()
    }

    /// What the reply says to a command with this number. Bytes after the last field are ignored.
    pub fn answer(&self, command: u16) -> Result<Answer, Garbled> {
        let mut fields = Fields(self.payload);
        match self.code {
            code::ERR => refusal(&mut fields).map(Answer::Refused),
            code::MISS | code::NOTIN => Some(Answer::NotFound),
            code::NOMATCH => Some(Answer::Conflict),
            code::HIT | code::OK => success(command, self.code == code::HIT, &mut fields),
            _ => None,
        }
        .ok_or(Garbled)
    }
}

fn success(command: u16, cached: bool, fields: &mut Fields<'_>) -> Option<Answer> {
    Some(match command {
        command::GET | command::FIRSTKEY | command::NEXTKEY | command::ADMIN => Answer::Bytes(fields.blob()?.to_vec()),
        command::HELLO if fields.0.is_empty() => Answer::Done,
        command::INCR | command::HELLO => Answer::Integer(i64::from_be_bytes(fields.blob()?.try_into().ok()?)),
        command::STATS => {
            let (counters, []) = fields.blob()?.as_chunks() else { return None };
            Answer::Counters(counters.iter().copied().map(u64::from_be_bytes).collect())
        }
        command::FETCH => {
            let (version, ttl_ms, flags) = (fields.u64()?, fields.u64()?, fields.u32()?);
            let ttl_ms = (ttl_ms != 0).then_some(ttl_ms);
            Answer::Fetched(Fetched { value: fields.blob()?.to_vec(), version, ttl_ms, flags, cached })
        }
        command::STORE => Answer::Stored { version: fields.u64()? },
        command::SCAN => {
            let (cursor, count) = (fields.u64()?, fields.u32()?);
            Answer::Keys { cursor, keys: (0..count).map(|_| Some(fields.blob()?.to_vec())).collect::<Option<_>>()? }
        }
        _ => Answer::Done,
    })
}

fn refusal(fields: &mut Fields<'_>) -> Option<Refusal> {
    let number = fields.u32()?;
    // Nothing can be assumed of an error from a later release.
    let kind = error_kind(number).unwrap_or(RefusalKind::Unknown);
    if let Some(message) = fields.blob() {
        return Some(Refusal::new(kind, String::from_utf8_lossy(message).into_owned()));
    }
    let meaning = match kind {
        RefusalKind::Version => "the server speaks another version of the protocol",
        RefusalKind::ReplyTooLarge => "the reply is too large to send",
        RefusalKind::Malformed => "the request is malformed or too large",
        RefusalKind::UnknownCommand => "the server does not know this command",
        RefusalKind::OutOfMemory => "the server is out of memory",
        RefusalKind::Store => "the server's database failed",
        RefusalKind::ReadOnly => "the server is read-only",
        _ => "the server refused the request",
    };
    Some(Refusal::new(kind, format!("{meaning} (error {number:#x})")))
}
