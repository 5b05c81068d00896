//! What `nmdb-cli verify` asks of a server, and what it is told.

use serde::{Deserialize, Serialize};

/// The log's note that carries a question, as JSON. The same group removes it again.
pub const NOTE: &str = "verify";
/// Each server reclaims expired records by its own clock, so those this close to expiry are left out.
const EXPIRY_MARGIN_MS: u64 = 30_000;

/// Asks for the digest of one range of a keyspace's stored records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub id: u64,
    pub bucket: String,
    pub number: u8,
    pub after: Option<Vec<u8>>,
    /// Records that expire by then are left out.
    pub now_ms: u64,
    pub with_versions: bool,
    pub with_rows: bool,
}

impl Question {
    pub fn renew(&mut self, id: u64, now_ms: u64) {
        (self.id, self.now_ms) = (id, now_ms + EXPIRY_MARGIN_MS);
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub hash: String,
    pub count: u64,
    /// The range's last key, unless the keyspace ends with it.
    pub next_after: Option<Vec<u8>>,
    /// If asked for, each key with a hash of its record.
    pub rows: Vec<(Vec<u8>, u64)>,
}
