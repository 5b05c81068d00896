//! Learned compression: small values barely compress alone, but those of one class are alike.
//!
//! Dictionaries and classes are notes in the log, so they are durable before any record that uses
//! them, and reach mirrors and backups with the data. A record's codec is its dictionary's number,
//! which is never used twice, and its value is a frame in the format that the dictionary names.

mod classes;
mod quick;
mod stream;
#[cfg(test)]
mod tests;
mod training;
mod zstd;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use classes::{Class, Classes};
use quick::Quick;
pub use stream::{Compressor, Decompressor};
pub use training::{Choice, Review, Sample, Verdict};
use zstd::Zstd;

use crate::{Catalog, Record};

/// Shorter values can't gain, and longer ones would hold up the event loop.
pub const VALUE_BYTES: std::ops::RangeInclusive<usize> = 32..=64 << 10;
const DICTIONARY_NOTE: &str = "dictionary/";

pub fn dictionary_note(codec: u32) -> String {
    format!("{DICTIONARY_NOTE}{codec}")
}

/// Whether a note is one of those that `Codecs` and `Classes` are read from.
pub fn is_its_note(name: &str) -> bool {
    name.starts_with(DICTIONARY_NOTE) || name == Classes::NOTE
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the value can't be decompressed with dictionary {0}; write or delete the key")]
pub struct Undecodable(u32);

/// One dictionary, ready for use in both directions.
pub struct Codec {
    dictionary: Arc<[u8]>,
    format: Format,
}

enum Format {
    Quick(Quick),
    Zstd(Zstd),
}

impl Codec {
    pub fn new(dictionary: Arc<[u8]>) -> Self {
        let zstd = || Format::Zstd(Zstd::new(Arc::clone(&dictionary)));
        Self { format: Quick::new(&dictionary).map_or_else(zstd, Format::Quick), dictionary }
    }

    /// Replaces `out` with the compressed value, and returns whether that is shorter.
    pub fn compress(&mut self, value: &[u8], out: &mut Vec<u8>) -> bool {
        out.clear();
        let is_done = match &mut self.format {
            _ if !VALUE_BYTES.contains(&value.len()) => false,
            Format::Quick(quick) => {
                quick.compress(value, out);
                true
            }
            Format::Zstd(zstd) => zstd.compress(value, out).is_some(),
        };
        // The record's codec field takes a byte or two as well.
        is_done && out.len() + 2 < value.len()
    }

    #[inline]
    fn decompress(&mut self, frame: &[u8]) -> Option<&[u8]> {
        match &mut self.format {
            Format::Quick(quick) => quick.decompress(frame),
            Format::Zstd(zstd) => zstd.decompress(frame),
        }
    }

    fn memory_bytes(&self) -> usize {
        self.dictionary.len()
            + match &self.format {
                Format::Quick(quick) => quick.memory_bytes(),
                Format::Zstd(zstd) => zstd.memory_bytes(),
            }
    }
}

/// The dictionaries that records may use.
#[derive(Default)]
pub struct Codecs {
    codecs: BTreeMap<u32, Codec>,
    /// For a value between two dictionaries.
    buffer: Vec<u8>,
}

impl Codecs {
    /// The dictionaries that a catalog has.
    pub fn listed(catalog: &Catalog) -> impl Iterator<Item = (u32, &[u8])> {
        catalog
            .notes(DICTIONARY_NOTE)
            .filter_map(|(name, bytes)| Some((name[DICTIONARY_NOTE.len()..].parse().ok()?, bytes)))
    }

    /// Adds the catalog's dictionaries. Those that it has retired stay until `forget_retired`.
    pub fn learn(&mut self, catalog: &Catalog) {
        for (number, dictionary) in Self::listed(catalog) {
            if self.codecs.get(&number).is_none_or(|known| *known.dictionary != *dictionary) {
                self.codecs.insert(number, Codec::new(dictionary.into()));
            }
        }
    }

    pub fn forget_retired(&mut self, catalog: &Catalog) {
        self.codecs.retain(|number, _| Self::listed(catalog).any(|(listed, _)| listed == *number));
    }

    pub fn dictionary(&self, number: u32) -> Option<Arc<[u8]>> {
        self.codecs.get(&number).map(|codec| Arc::clone(&codec.dictionary))
    }

    pub fn memory_bytes(&self) -> usize {
        self.codecs.values().map(Codec::memory_bytes).sum()
    }

    /// The record as its client wrote it.
    #[inline(always)]
    pub fn plain<'a>(&'a mut self, record: Record<'a>) -> Result<Record<'a>, Undecodable> {
        let value = if record.codec == 0 { record.value } else { self.decompress(record.codec, record.value)? };
        Ok(Record { value, codec: 0, ..record })
    }

    fn decompress(&mut self, number: u32, frame: &[u8]) -> Result<&[u8], Undecodable> {
        self.codecs.get_mut(&number).and_then(|codec| codec.decompress(frame)).ok_or(Undecodable(number))
    }

    /// A record in any form, compressed into `out` with dictionary `number`. It stays plain if it
    /// would not shrink, or if `number` is 0.
    pub fn recode<'a>(
        &mut self,
        record: Record<'_>,
        number: u32,
        out: &'a mut Vec<u8>,
    ) -> Result<Record<'a>, Undecodable> {
        let mut value = record.value;
        if record.codec != 0 {
            let plain = self.codecs.get_mut(&record.codec).and_then(|codec| codec.decompress(record.value));
            plain.ok_or(Undecodable(record.codec))?.clone_into(&mut self.buffer);
            value = &self.buffer;
        }
        let has_shrunk = self.codecs.get_mut(&number).is_some_and(|codec| codec.compress(value, out));
        if !has_shrunk {
            value.clone_into(out);
        }
        Ok(Record { codec: if has_shrunk { number } else { 0 }, ..record.with_value(out) })
    }
}
