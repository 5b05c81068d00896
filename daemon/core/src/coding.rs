//! The dictionaries and classes that the catalog names. Values are compressed on their way into the log, and
//! decompressed on their way to a command.

use nmdb_backend::compression::{Classes, Codecs, VALUE_BYTES};
use nmdb_backend::{Catalog, Record};

#[derive(Default)]
pub struct Coding {
    pub codecs: Codecs,
    pub classes: Classes,
    /// For a compressed value on its way into an entry or an item.
    pub buffer: Vec<u8>,
    /// If not, no stored record is compressed.
    pub has_dictionaries: bool,
    /// Rises with each `follow`.
    pub revision: u64,
}

impl Coding {
    /// Call it after one of the catalog's notes on compression has changed, or all of it was replaced.
    pub fn follow(&mut self, catalog: &Catalog) {
        self.codecs.learn(catalog);
        self.classes = Classes::of(catalog);
        self.has_dictionaries = Codecs::listed(catalog).next().is_some();
        self.revision += 1;
    }

    /// The dictionary that a record should have, or 0 for none.
    #[inline]
    pub fn codec_for(&self, bucket: &str, key: &[u8], record: &Record<'_>) -> u32 {
        if self.classes.classes.is_empty() || record.codec == 0 && !VALUE_BYTES.contains(&record.value.len()) {
            return 0;
        }
        self.classes.codec_for(bucket, key)
    }
}
