//! Digests of ranges of stored records, for comparing two servers.

use super::{Database, Scan};
use crate::error::Result;
use crate::{KeyspaceId, Record, StoredKey};

/// A range ends with the record that reaches either of these.
const RANGE_ROWS: usize = 2048;
const RANGE_BYTES: usize = 2 << 20;

pub struct DigestRange {
    pub keyspace: KeyspaceId,
    /// The range starts after this key, in the store's order, or else at the first.
    pub after: Option<Vec<u8>>,
    /// Records that have expired by then are left out, whether or not they were reclaimed yet.
    pub now_ms: u64,
    /// Servers that share no log give the same record different versions.
    pub with_versions: bool,
}

#[derive(Default)]
pub struct Digest {
    /// Each key in the store's order, with a hash of its record.
    pub rows: Vec<(Vec<u8>, u64)>,
    /// Whether the keyspace may go on.
    pub has_more: bool,
}

impl Digest {
    pub fn hash(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for (key, hash) in &self.rows {
            hasher.update(&key.len().to_le_bytes()).update(key).update(&hash.to_le_bytes());
        }
        hasher.finalize().to_string()
    }
}

impl Database {
    /// Where the range ends depends on the records alone, so equal servers give equal digests.
    pub fn digest(&mut self, range: &DigestRange) -> Result<Digest> {
        let start = |key: &Vec<u8>| StoredKey::new(range.keyspace, key).successor();
        let mut next = Some(range.after.as_ref().map_or_else(|| StoredKey::start_of(range.keyspace), start));
        let (mut digest, mut bytes, mut encoded) = (Digest::default(), 0, Vec::new());
        while let Some(from) = next {
            let until = StoredKey::end_of(range.keyspace);
            let scan = Scan { from, until, rows_max: RANGE_ROWS / 4, bytes_max: RANGE_BYTES / 4, with_values: true };
            let page = self.scan(&scan, range.now_ms)?;
            for row in &page.rows {
                let record = row.record();
                encoded.clear();
                Record { version: if range.with_versions { record.version } else { 0 }, ..record }.encode(&mut encoded);
                let hash =
                    blake3::hash(&encoded).as_bytes().first_chunk().map_or(0, |start| u64::from_le_bytes(*start));
                digest.rows.push((row.key.key().to_vec(), hash));
                bytes += row.key.key().len() + encoded.len();
                if digest.rows.len() == RANGE_ROWS || bytes >= RANGE_BYTES {
                    return Ok(Digest { has_more: true, ..digest });
                }
            }
            next = page.next;
        }
        Ok(digest)
    }
}
