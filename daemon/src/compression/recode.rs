//! A pass over the caches that brings each item to the dictionary of its class.

use nmdb_backend::KeyspaceId;
use nmdb_backend::cache::Item;
use nmdb_backend::compression::VALUE_BYTES;

use super::Compression;
use crate::engine::Engine;

/// A slice looks at this many items, or recompresses this many bytes.
const SLICE_ITEMS: usize = 256;
const SLICE_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Recode {
    bucket: usize,
    cursor: u64,
    /// The walk of `bucket` has ended.
    is_walked: bool,
    /// Found by the walk, and not done yet.
    keys: Vec<(KeyspaceId, Vec<u8>)>,
}

impl Engine {
    pub(super) fn recode_slice(&mut self) {
        let Compression { codecs, classes, buffer, recode: Some(pass), reviews, .. } = &mut self.compression else {
            return;
        };
        let Some(bucket) = self.buckets.get_mut(pass.bucket) else {
            codecs.forget_retired(&self.catalog);
            reviews.note_recoded();
            return self.compression.recode = None;
        };
        let (cache, name) = (&mut bucket.cache, &bucket.config.name);
        if pass.keys.is_empty() && pass.is_walked || bucket.table.is_some() {
            *pass = Recode { bucket: pass.bucket + 1, ..Recode::default() };
        } else if pass.keys.is_empty() {
            let next = cache.walk(pass.cursor, SLICE_ITEMS, |Item { keyspace, key, record, .. }| {
                let may_shrink = record.codec != 0 || VALUE_BYTES.contains(&record.value.len());
                if may_shrink && record.codec != classes.codec_for(name, key) {
                    pass.keys.push((keyspace, key.to_vec()));
                }
            });
            (pass.cursor, pass.is_walked) = (next.unwrap_or(0), next.is_none());
        }
        let mut bytes = 0;
        while let Some((keyspace, key)) = pass.keys.pop_if(|_| bytes < SLICE_BYTES) {
            let hash = self.hasher.hash(keyspace, &key);
            let Some(Item { record, residence, .. }) = cache.peek(hash, keyspace, &key).map(|cell| cache.item(cell))
            else {
                continue;
            };
            bytes += record.value.len();
            match codecs.recode(record, classes.codec_for(name, &key), buffer) {
                Ok(record) => cache.rewrite(hash, &Item { keyspace, key: &key, record, residence }),
                Err(_) => cache.remove(hash, keyspace, &key, true),
            }
        }
    }
}
