//! Compression at work in the engine. Clients never see a compressed value: a `View` compresses
//! what it writes and decompresses what it reads.
//!
//! Behind that, one task at a time runs in slices. `review` samples a bucket and, on a primary, logs
//! new dictionaries and classes. `recode` then brings the cached items to their class's dictionary;
//! that is each server's own affair and is not logged. `retire` rewrites the stored records that use
//! a dictionary of no class, and at last removes it.

mod recode;
mod retire;
mod review;

use nmdb_backend::compression::{Classes, Codecs, VALUE_BYTES};
use nmdb_backend::{Catalog, KeyHash, Record};
use recode::Recode;
use retire::Retire;
use review::Reviews;
use serde_json::{Value, json};

use crate::engine::Engine;

#[derive(Default)]
pub struct Compression {
    pub codecs: Codecs,
    classes: Classes,
    /// For a compressed value on its way into an entry or an item.
    pub buffer: Vec<u8>,
    reviews: Reviews,
    recode: Option<Recode>,
    retire: Retire,
}

impl Compression {
    /// Follows the catalog, after one of its notes on compression changed or all of it was replaced.
    pub fn follow(&mut self, catalog: &Catalog) {
        self.codecs.learn(catalog);
        self.classes = Classes::of(catalog);
        self.recode = (self.classes.last_codec > 0).then(Recode::default);
        self.retire.start_again();
    }

    /// The dictionary for a record that is about to be written, if there is one.
    #[inline]
    pub fn codec_for(&self, bucket: &str, key: &[u8], record: &Record<'_>) -> Option<u32> {
        if self.classes.classes.is_empty() || !VALUE_BYTES.contains(&record.value.len()) {
            return None;
        }
        Some(self.classes.codec_for(bucket, key)).filter(|&codec| codec != 0)
    }

    #[inline]
    pub fn note_write(&mut self, hash: KeyHash) {
        self.retire.written.note(hash);
    }

    /// Each class of a bucket, with its ratio in the latest sample.
    pub fn report(&self, bucket: &str) -> Value {
        let classes = self.classes.classes.iter().filter(|class| class.bucket == bucket).map(|class| {
            json!({
                "pattern": class.pattern,
                "dictionary": (class.codec != 0).then_some(class.codec),
                "ratio": self.reviews.ratio(class).map(|ratio| (ratio * 100.0).round() / 100.0),
            })
        });
        classes.collect()
    }
}

impl Engine {
    /// One slice of the task in hand. Returns whether more is waiting.
    pub fn tend_compression(&mut self) -> bool {
        if self.compression.recode.is_some() {
            self.recode_slice();
            return true;
        }
        self.request_retire_page();
        self.review_slice()
    }

    /// Whether the daemon may log entries of its own now.
    fn may_log(&self) -> bool {
        !self.is_read_only && self.replication.admit_write().is_ok() && self.log.admit().is_ok()
    }
}
