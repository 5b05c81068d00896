//! A pass over the caches that brings each item to the dictionary of its class.

use nmdb_backend::KeyspaceId;
use nmdb_backend::compression::VALUE_BYTES;
use nmdb_core::{Core, Pace, Part, Values, Visit, Walk};

/// A slice looks at this many items, or recompresses this many bytes.
const PACE: Pace = Pace { records: 256, bytes: 16 << 10 };

#[derive(Default)]
pub struct Recode {
    bucket: usize,
    walk: Option<Walk>,
    /// Found by the walk, and not done yet.
    keys: Vec<(KeyspaceId, Vec<u8>)>,
}

impl Recode {
    /// One slice. Returns whether the pass goes on.
    pub fn advance(&mut self, core: &mut Core) -> bool {
        let Some(bucket) = core.buckets().get(self.bucket) else { return false };
        let walk = self.walk.get_or_insert_with(|| Walk::new([Part::whole_cache(self.bucket)], PACE, Values::AsHeld));
        if self.keys.is_empty() && walk.is_done() || bucket.settings().has_source {
            *self = Self { bucket: self.bucket + 1, ..Self::default() };
        } else if self.keys.is_empty() {
            let (name, classes) = (bucket.name().to_owned(), core.classes().clone());
            // A walk of the cache fails only if it decompresses.
            let _ = walk.advance(core, |Visit { keyspace, key, record, .. }| {
                let may_shrink = record.codec != 0 || VALUE_BYTES.contains(&record.value.len());
                if may_shrink && record.codec != classes.codec_for(&name, key) {
                    self.keys.push((keyspace, key.to_vec()));
                }
            });
        }
        let mut bytes = 0;
        while let Some((keyspace, key)) = self.keys.pop_if(|_| bytes < PACE.bytes) {
            bytes += core.recode_cached(self.bucket, core.key(keyspace, &key));
        }
        true
    }
}
