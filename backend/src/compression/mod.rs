//! Learned compression: small values barely compress alone, but those of one class are alike.
//!
//! Dictionaries and classes are notes in the log, so they are durable before any record that uses
//! them, and reach mirrors and backups with the data. A record's codec is its dictionary's number,
//! which is never used twice, and its value is a zstd frame without the magic number.

mod classes;
#[cfg(test)]
mod tests;
mod training;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use classes::{Class, Classes};
pub use training::{Choice, Review, Sample, Verdict};
use zstd_safe::{CCtx, CDict, CParameter, DCtx, DDict, DParameter, FrameFormat};

use crate::{Catalog, Record};

/// Shorter values can't gain, and longer ones would hold up the event loop.
pub const VALUE_BYTES: std::ops::RangeInclusive<usize> = 32..=64 << 10;
const LEVEL: i32 = 3;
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

/// One dictionary, ready for use in both directions. Each direction is set up on first use.
pub struct Codec {
    dictionary: Arc<[u8]>,
    // A context refers to its prepared dictionary, so it is declared, and dropped, first.
    compressor: Option<(CCtx<'static>, CDict<'static>)>,
    decompressor: Option<(DCtx<'static>, DDict<'static>)>,
}

impl Codec {
    pub fn new(dictionary: Arc<[u8]>) -> Self {
        Self { dictionary, compressor: None, decompressor: None }
    }

    /// Replaces `out` with the compressed value, and returns whether that is shorter.
    pub fn compress(&mut self, value: &[u8], out: &mut Vec<u8>) -> bool {
        if self.compressor.is_none() {
            self.compressor = self.new_compressor();
        }
        out.clear();
        out.reserve(zstd_safe::compress_bound(value.len()));
        // The record's codec field takes a byte or two as well.
        let mut compressed = self.compressor.iter_mut().map(|(context, _)| context.compress2(out, value));
        compressed.any(|length| length.is_ok_and(|length| length + 2 < value.len()))
    }

    fn new_compressor(&self) -> Option<(CCtx<'static>, CDict<'static>)> {
        let (mut context, prepared) = (CCtx::try_create()?, CDict::try_create(&self.dictionary, LEVEL)?);
        context.set_parameter(CParameter::Format(FrameFormat::Magicless)).ok()?;
        context.set_parameter(CParameter::DictIdFlag(false)).ok()?;
        context.ref_cdict(&prepared).ok()?;
        Some((context, prepared))
    }

    /// Replaces `out` with the value.
    fn decompress(&mut self, frame: &[u8], out: &mut Vec<u8>) -> Option<()> {
        if self.decompressor.is_none() {
            let mut context = DCtx::try_create()?;
            context.set_parameter(DParameter::Format(FrameFormat::Magicless)).ok()?;
            self.decompressor = Some((context, DDict::try_create(&self.dictionary)?));
        }
        let (context, prepared) = self.decompressor.as_mut()?;
        out.clear();
        out.reserve(*VALUE_BYTES.end());
        context.decompress_using_ddict(out, frame, prepared).ok().map(drop)
    }

    fn memory_bytes(&self) -> usize {
        let compressor = self.compressor.as_ref().map_or(0, |(context, prepared)| context.sizeof() + prepared.sizeof());
        let decompressor =
            self.decompressor.as_ref().map_or(0, |(context, prepared)| context.sizeof() + prepared.sizeof());
        self.dictionary.len() + compressor + decompressor
    }
}

/// The dictionaries that records may use.
#[derive(Default)]
pub struct Codecs {
    codecs: BTreeMap<u32, Codec>,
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
    #[inline]
    pub fn plain<'a>(&'a mut self, record: Record<'a>) -> Result<Record<'a>, Undecodable> {
        if record.codec == 0 {
            return Ok(record);
        }
        let codec = self.codecs.get_mut(&record.codec);
        codec.and_then(|codec| codec.decompress(record.value, &mut self.buffer)).ok_or(Undecodable(record.codec))?;
        Ok(Record { value: &self.buffer, codec: 0, ..record })
    }

    /// A record in any form, compressed into `out` with dictionary `number`. It stays plain if it
    /// would not shrink, or if `number` is 0.
    pub fn recode<'a>(
        &mut self,
        record: Record<'_>,
        number: u32,
        out: &'a mut Vec<u8>,
    ) -> Result<Record<'a>, Undecodable> {
        let is_compressed = self.plain(record)?.codec != record.codec;
        let value = if is_compressed { &self.buffer } else { record.value };
        let codec = self.codecs.get_mut(&number).filter(|_| VALUE_BYTES.contains(&value.len()));
        let has_shrunk = codec.is_some_and(|codec| codec.compress(value, out));
        if !has_shrunk {
            value.clone_into(out);
        }
        Ok(Record { codec: if has_shrunk { number } else { 0 }, ..record.with_value(out) })
    }
}
