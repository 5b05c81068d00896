//! What two sites say to each other.
//!
//! ```text
//!  follower                                source
//!     ---- Hello (who, its slots) -------->
//!     <--- Welcome (who, which log) -------   or Refuse; a server that is no primary offers no log
//!     ---- Start (its position) ---------->
//!     <--- Batch (items, how far) ... -----   the log's writes, and slices of a copy of the slots that it lacks
//!     ---- Ack, Barrier ... -------------->
//!
//! message = varint(length) json item*
//! item    = bits:u8 bucket:u8 number:u8 varint(length) key varint(length) stamp [varint(length) record]
//! ```
//!
//! All that the source sends after the `Start` is one zstd stream.

use nmdb_backend::Record;
use nmdb_backend::bytes::{Reader, put_blob, put_varint};
use nmdb_backend::stamp::SiteId;
use nmdb_mirror::cluster::Slots;
use serde::{Deserialize, Serialize};

/// What a LINK request names.
pub const PROTOCOL: &str = "site/1";
pub const GARBLED: &str = "the other site sent a garbled message";
/// In place of a keyspace's number, for a library of functions.
pub const LIBRARY_NUMBER: u8 = u8::MAX;

const BEGINS_GROUP: u8 = 1;
const HAS_RECORD: u8 = 1 << 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub name: String,
    pub id: SiteId,
    pub now_ms: u64,
    pub buckets: Vec<String>,
}

/// Where a node of a cluster is reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeAddress {
    pub tcp: String,
    pub tls: Option<String>,
}

/// A primary's log, and the part of it that the follower can use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// Names the log. A node that has mirrored one partition may lead another, with the same first epoch.
    pub history: u64,
    /// Of two primaries with one history, the greater has replaced the other.
    pub rank: (u64, u64),
    pub slots: Slots,
    /// Items name their bucket by its index here.
    pub buckets: Vec<String>,
}

/// A follower has all that the `covered` slots held at this place of the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u64,
    pub through: u64,
    pub covered: Slots,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lag {
    pub ms: u64,
    /// Of the source's log.
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub epoch: u64,
    pub through: u64,
    /// Only if they have changed.
    pub covered: Option<Slots>,
    /// Replies wait for the follower's acknowledgement.
    pub is_urgent: bool,
    /// The last that the follower has asked for, once all is sent that the source had by then.
    pub barrier: u64,
    /// The follower is to save a position from here on, even if no item has come since its last.
    pub save_from: u64,
    pub lag: Lag,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ack {
    pub applied: u64,
    /// It has applied the whole copy.
    pub is_whole: bool,
    /// How far the follower has all slots of the link, and will keep them through a power cut or a failover.
    pub lasting: u64,
    /// The position that it would then start from. No item lies between this and `lasting`.
    pub saved: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Welcome {
    pub site: Greeting,
    /// The sites that it has links with, and all whose writes it may hold.
    pub peers: Vec<SiteId>,
    pub origins: Vec<SiteId>,
    pub nodes: Vec<NodeAddress>,
    pub offer: Option<Offer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Hello {
        site: Greeting,
        slots: Slots,
    },
    Welcome(Box<Welcome>),
    Refuse(String),
    Start(Option<Position>),
    Batch(Batch),
    /// The source's cluster has other nodes now.
    Nodes(Vec<NodeAddress>),
    /// The source may hold the writes of more sites now.
    Origins(Vec<SiteId>),
    Ack(Ack),
    Barrier(u64),
    Beat,
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        put_blob(&mut bytes, &serde_json::to_vec(self).expect("a message has no map"));
        bytes
    }

    /// Also returns where the items start.
    pub fn decode(bytes: &[u8]) -> Result<(Self, usize), String> {
        let mut reader = Reader(bytes);
        let message = reader.blob().and_then(|json| serde_json::from_slice(json).ok()).ok_or(GARBLED)?;
        Ok((message, bytes.len() - reader.0.len()))
    }
}

/// The state of one key at the source.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    /// If not, it was written together with the item before it.
    pub begins_group: bool,
    pub bucket: u8,
    pub number: u8,
    pub key: &'a [u8],
    pub stamp: &'a [u8],
    /// Its value is not compressed.
    pub record: Option<Record<'a>>,
}

impl<'a> Item<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let bits = if self.begins_group { BEGINS_GROUP } else { 0 } | self.record.map_or(0, |_| HAS_RECORD);
        out.extend_from_slice(&[bits, self.bucket, self.number]);
        put_blob(out, self.key);
        put_blob(out, self.stamp);
        if let Some(record) = self.record.map(|record| Record { version: 0, ..record }) {
            put_varint(out, record.encoded_length() as u32);
            record.encode(out);
        }
    }

    pub fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        let [bits, bucket, number] = reader.array()?;
        let (key, stamp) = (reader.blob()?, reader.blob()?);
        let record = match bits & HAS_RECORD {
            0 => None,
            _ => Some(Record::decode(reader.blob()?).filter(|record| record.codec == 0)?),
        };
        Some(Self { begins_group: bits & BEGINS_GROUP != 0, bucket, number, key, stamp, record })
    }
}
