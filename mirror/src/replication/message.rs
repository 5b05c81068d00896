//! The replication protocol's messages.
//!
//! A frame is a little-endian `u32` length, then that many bytes: a kind and its fields. Frequent
//! messages are binary; the others are JSON, whose unknown fields are ignored.

use nmdb_backend::bytes::Reader;
use nmdb_backend::{Sequence, Watermarks, entry};
use serde::{Deserialize, Serialize};

use super::{Roster, Standing, Term};

/// The name, with the version, that a LINK request gives.
pub const PROTOCOL: &str = "replication/1";
/// A client writes in bulk with the same frames. In each `Records`, a keyspace entry says where the
/// records after it go, and `Ack` answers it. `Whole` is echoed once all is synced and acknowledged.
pub const LOAD_PROTOCOL: &str = "load/1";

/// What a source knows that its log does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub acknowledged: Watermarks,
    /// A reply waits for the log to be synced up to here.
    pub sync_through: Sequence,
}

/// The log's entries after `after`, up to and including `through`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batch<'a> {
    pub after: Sequence,
    pub through: Sequence,
    pub run: &'a [u8],
}

impl Batch<'_> {
    /// The part that follows `position`, which is at least `after`.
    #[must_use]
    pub fn past(self, position: Sequence) -> Self {
        if position == self.after {
            return self;
        }
        let known = entry::entries(self.run).take_while(|(entry, _)| entry.sequence <= position);
        let known_bytes: usize = known.map(|(_, bytes)| bytes.len()).sum();
        Self { after: position, through: self.through, run: &self.run[known_bytes..] }
    }

    fn is_sound(&self) -> bool {
        let (mut last, mut decoded) = (Sequence(self.after.0.saturating_add(1)), 0);
        for (entry, bytes) in entry::entries(self.run) {
            if entry.sequence < last || entry.sequence > self.through {
                return false;
            }
            (last, decoded) = (entry.sequence, decoded + bytes.len());
        }
        decoded == self.run.len() && self.after <= self.through && self.through.0 < 1 << 63
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Start {
    /// Go on after a sequence up to which both logs are the same.
    Resume {
        after: u64,
        cache_is_whole: bool,
    },
    Copy,
    /// A copy for a reader that is no mirror. The link ends after `Whole`.
    Snapshot,
    /// The same, but the log goes on until the reader closes the link.
    OpenSnapshot,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    pub marks: Watermarks,
    /// The sum of [`Message::weight`] over all that was taken off this link and dealt with.
    pub consumed: u64,
    /// The stamp of the latest beat, which grants the lease.
    pub stamp: u64,
    /// The mirror lacks nothing up to its marks, so they count.
    pub in_sync: bool,
    /// It can listen for multicast, and it has heard this epoch's.
    pub listens: bool,
    pub hears: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Standing(Standing),
    /// Asks for a promise to follow no earlier term. Answered by `Standing`.
    Claim(Term),
    Start(Start),
    Roster(Roster),
    /// Says why the link is about to close.
    Refuse(&'a str),
    /// `epoch` is the id of the sender's current epoch.
    Log {
        epoch: u64,
        progress: Progress,
        batch: Batch<'a>,
    },
    /// `sent` is how far this mirror should have got, `stamp` the sender's clock in microseconds.
    Beat {
        progress: Progress,
        sent: Sequence,
        end: Sequence,
        stamp: u64,
    },
    Ack(Ack),
    /// Multicast left a gap, so the stream must go on after this.
    Repair(Sequence),
    /// A full copy starts from this catalog, and the log goes on after `at`.
    Copy {
        at: Sequence,
        catalog: &'a [u8],
    },
    Records(&'a [u8]),
    /// The copy is the store as of the log so far, whose last `cache_only` sequences stored nothing.
    Install {
        cache_only: u64,
    },
    /// Cache-only entries will be missing from the log, so the cache cannot be trusted.
    DropCache,
    Cache(&'a [u8]),
    /// Nothing is missing, as of the log so far.
    Whole,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMessage {
    #[error("a replication message of {0} bytes exceeds the limit of {max}", max = Message::BYTES_MAX)]
    TooLarge(usize),
    #[error("a replication message is garbled, or is of a kind that this release does not know")]
    Garbled,
}

mod kind {
    pub const STANDING: u8 = 1;
    pub const CLAIM: u8 = 2;
    pub const START: u8 = 3;
    pub const ROSTER: u8 = 4;
    pub const REFUSE: u8 = 5;
    pub const LOG: u8 = 6;
    pub const BEAT: u8 = 7;
    pub const ACK: u8 = 8;
    pub const REPAIR: u8 = 9;
    pub const COPY: u8 = 10;
    pub const RECORDS: u8 = 11;
    pub const INSTALL: u8 = 12;
    pub const DROP_CACHE: u8 = 13;
    pub const CACHE: u8 = 14;
    pub const WHOLE: u8 = 15;
}

impl<'a> Message<'a> {
    pub const BYTES_MAX: usize = 1 << 30;

    /// What it counts against a link's window. Only messages that a mirror may have to queue count.
    pub fn weight(&self) -> u64 {
        const OVERHEAD: u64 = 128;
        match self {
            Self::Log { batch: Batch { run: bytes, .. }, .. }
            | Self::Copy { catalog: bytes, .. }
            | Self::Records(bytes)
            | Self::Cache(bytes) => OVERHEAD + bytes.len() as u64,
            Self::Install { .. } | Self::DropCache | Self::Whole => OVERHEAD,
            _ => 0,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        match self {
            Self::Standing(standing) => put_json(out, kind::STANDING, standing),
            Self::Claim(term) => put_json(out, kind::CLAIM, term),
            Self::Start(start) => put_json(out, kind::START, start),
            Self::Roster(roster) => put_json(out, kind::ROSTER, roster),
            Self::Refuse(reason) => put(out, kind::REFUSE, &[], reason.as_bytes()),
            Self::Log { epoch, progress, batch } => {
                put(out, kind::LOG, &[&progress.fields(), &[*epoch, batch.after.0, batch.through.0]], batch.run);
            }
            Self::Beat { progress, sent, end, stamp } => {
                put(out, kind::BEAT, &[&progress.fields(), &[sent.0, end.0, *stamp]], &[]);
            }
            Self::Ack(ack) => {
                let flags = u8::from(ack.in_sync) | u8::from(ack.listens) << 1 | u8::from(ack.hears) << 2;
                let Watermarks { cached, written, synced } = ack.marks;
                put(out, kind::ACK, &[&[cached.0, written.0, synced.0, ack.consumed, ack.stamp]], &[flags]);
            }
            Self::Repair(after) => put(out, kind::REPAIR, &[&[after.0]], &[]),
            Self::Copy { at, catalog } => put(out, kind::COPY, &[&[at.0]], catalog),
            Self::Records(run) => put(out, kind::RECORDS, &[], run),
            Self::Install { cache_only: 0 } => out.push(kind::INSTALL),
            Self::Install { cache_only } => put(out, kind::INSTALL, &[&[*cache_only]], &[]),
            Self::DropCache => out.push(kind::DROP_CACHE),
            Self::Cache(run) => put(out, kind::CACHE, &[], run),
            Self::Whole => out.push(kind::WHOLE),
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// The length of the frame that starts `bytes`, as soon as that is known.
    pub fn frame_bytes(bytes: &[u8]) -> Option<usize> {
        Reader(bytes).u32().map(|length| 4 + length as usize)
    }

    /// Decodes the frame at the start of `bytes`, and returns it with its length; `None` until it is
    /// all there. Every run of entries in it has been checked.
    pub fn decode(bytes: &'a [u8]) -> Result<Option<(Self, usize)>, BadMessage> {
        let mut reader = Reader(bytes);
        let Some(length) = reader.u32().map(|length| length as usize) else { return Ok(None) };
        if length > Self::BYTES_MAX {
            return Err(BadMessage::TooLarge(length));
        }
        let Some(body) = reader.take(length) else { return Ok(None) };
        Ok(Some((Self::read(Reader(body)).ok_or(BadMessage::Garbled)?, 4 + length)))
    }

    fn read(mut reader: Reader<'a>) -> Option<Self> {
        let reader = &mut reader;
        let checked = |run: &'a [u8]| entry::check(run).ok().map(|()| run);
        Some(match reader.u8()? {
            kind::STANDING => Self::Standing(serde_json::from_slice(reader.0).ok()?),
            kind::CLAIM => Self::Claim(serde_json::from_slice(reader.0).ok()?),
            kind::START => Self::Start(serde_json::from_slice(reader.0).ok()?),
            kind::ROSTER => Self::Roster(serde_json::from_slice(reader.0).ok()?),
            kind::REFUSE => Self::Refuse(str::from_utf8(reader.0).ok()?),
            kind::LOG => {
                let (progress, epoch) = (Progress::read(reader)?, reader.u64()?);
                let batch = Batch { after: sequence(reader)?, through: sequence(reader)?, run: reader.0 };
                Self::Log { epoch, progress, batch: Some(batch).filter(Batch::is_sound)? }
            }
            kind::BEAT => {
                let progress = Progress::read(reader)?;
                Self::Beat { progress, sent: sequence(reader)?, end: sequence(reader)?, stamp: reader.u64()? }
            }
            kind::ACK => {
                let (marks, consumed, stamp, flags) = (marks(reader)?, reader.u64()?, reader.u64()?, reader.u8()?);
                let [in_sync, listens, hears] = [1, 2, 4].map(|bit| flags & bit != 0);
                Self::Ack(Ack { marks, consumed, stamp, in_sync, listens, hears })
            }
            kind::REPAIR => Self::Repair(sequence(reader)?),
            kind::COPY => Self::Copy { at: sequence(reader)?, catalog: reader.0 },
            kind::RECORDS => Self::Records(checked(reader.0)?),
            kind::INSTALL => Self::Install { cache_only: reader.u64().unwrap_or(0) },
            kind::DROP_CACHE => Self::DropCache,
            kind::CACHE => Self::Cache(checked(reader.0)?),
            kind::WHOLE => Self::Whole,
            _ => return None,
        })
    }
}

impl Progress {
    fn fields(&self) -> [u64; 4] {
        let Watermarks { cached, written, synced } = self.acknowledged;
        [cached.0, written.0, synced.0, self.sync_through.0]
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { acknowledged: marks(reader)?, sync_through: sequence(reader)? })
    }
}

fn sequence(reader: &mut Reader<'_>) -> Option<Sequence> {
    reader.u64().map(Sequence)
}

fn marks(reader: &mut Reader<'_>) -> Option<Watermarks> {
    Some(Watermarks { cached: sequence(reader)?, written: sequence(reader)?, synced: sequence(reader)? })
}

fn put(out: &mut Vec<u8>, kind: u8, numbers: &[&[u64]], rest: &[u8]) {
    out.push(kind);
    for number in numbers.iter().copied().flatten() {
        out.extend_from_slice(&number.to_le_bytes());
    }
    out.extend_from_slice(rest);
}

fn put_json(out: &mut Vec<u8>, kind: u8, value: &impl Serialize) {
    out.push(kind);
    serde_json::to_writer(out, value).expect("these types have no maps, and a Vec takes any write");
}
