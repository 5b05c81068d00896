//! zstd with a dictionary. A frame has no magic number.

use std::sync::Arc;

use zstd_safe::{CCtx, CDict, CParameter, DCtx, DDict, DParameter, FrameFormat};

use super::VALUE_BYTES;

const LEVEL: i32 = 3;

/// Each direction is set up on first use.
pub struct Zstd {
    dictionary: Arc<[u8]>,
    // A context refers to its prepared dictionary, so it is declared, and dropped, first.
    compressor: Option<(CCtx<'static>, CDict<'static>)>,
    decompressor: Option<(DCtx<'static>, DDict<'static>)>,
    value: Vec<u8>,
}

impl Zstd {
    pub fn new(dictionary: Arc<[u8]>) -> Self {
        Self { dictionary, compressor: None, decompressor: None, value: Vec::new() }
    }

    /// Fills the empty `out` with the value's frame.
    pub fn compress(&mut self, value: &[u8], out: &mut Vec<u8>) -> Option<()> {
        if self.compressor.is_none() {
            let (mut context, prepared) = (CCtx::try_create()?, CDict::try_create(&self.dictionary, LEVEL)?);
            context.set_parameter(CParameter::Format(FrameFormat::Magicless)).ok()?;
            context.set_parameter(CParameter::DictIdFlag(false)).ok()?;
            context.ref_cdict(&prepared).ok()?;
            self.compressor = Some((context, prepared));
        }
        out.reserve(zstd_safe::compress_bound(value.len()));
        self.compressor.as_mut()?.0.compress2(out, value).ok().map(drop)
    }

    pub fn decompress(&mut self, frame: &[u8]) -> Option<&[u8]> {
        if self.decompressor.is_none() {
            let mut context = DCtx::try_create()?;
            context.set_parameter(DParameter::Format(FrameFormat::Magicless)).ok()?;
            self.decompressor = Some((context, DDict::try_create(&self.dictionary)?));
        }
        let (context, prepared) = self.decompressor.as_mut()?;
        self.value.clear();
        self.value.reserve(*VALUE_BYTES.end());
        context.decompress_using_ddict(&mut self.value, frame, prepared).ok()?;
        Some(&self.value)
    }

    pub fn memory_bytes(&self) -> usize {
        let compressor = self.compressor.as_ref().map_or(0, |(context, prepared)| context.sizeof() + prepared.sizeof());
        let decompressor =
            self.decompressor.as_ref().map_or(0, |(context, prepared)| context.sizeof() + prepared.sizeof());
        compressor + decompressor + self.value.capacity()
    }
}
