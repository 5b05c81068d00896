//! One zstd stream that is cut into messages. Each can be read as soon as it has come, and refers back to the earlier.

use zstd_safe::zstd_sys::ZSTD_EndDirective;
use zstd_safe::{CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer};

const LEVEL: i32 = 3;
/// Both ends keep this many bytes of the past, as a power of 2.
const WINDOW_LOG: u32 = 20;
const STEP_BYTES: usize = 64 << 10;

pub struct Compressor(CCtx<'static>);

pub struct Decompressor(DCtx<'static>);

impl Compressor {
    pub fn new() -> Option<Self> {
        let mut context = CCtx::try_create()?;
        context.set_parameter(CParameter::CompressionLevel(LEVEL)).ok()?;
        context.set_parameter(CParameter::WindowLog(WINDOW_LOG)).ok()?;
        Some(Self(context))
    }

    /// The message that is made of these parts.
    pub fn compress(&mut self, parts: [&[u8]; 2]) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        for (part, end) in parts.into_iter().zip([ZSTD_EndDirective::ZSTD_e_continue, ZSTD_EndDirective::ZSTD_e_flush])
        {
            let mut input = InBuffer::around(part);
            loop {
                out.reserve(STEP_BYTES.min(part.len()) + 512);
                let length = out.len();
                let left =
                    self.0.compress_stream2(&mut OutBuffer::around_pos(&mut out, length), &mut input, end).ok()?;
                if input.pos() == part.len() && (left == 0 || end == ZSTD_EndDirective::ZSTD_e_continue) {
                    break;
                }
            }
        }
        Some(out)
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.sizeof()
    }
}

impl Decompressor {
    pub fn new() -> Option<Self> {
        let mut context = DCtx::try_create()?;
        context.set_parameter(DParameter::WindowLogMax(WINDOW_LOG)).ok()?;
        Some(Self(context))
    }

    /// `None` if the message is garbled, or is longer than `bytes_max`.
    pub fn decompress(&mut self, message: &[u8], bytes_max: usize) -> Option<Vec<u8>> {
        let (mut input, mut out) = (InBuffer::around(message), Vec::new());
        while out.len() <= bytes_max {
            out.reserve(STEP_BYTES.min(8 * message.len()) + 512);
            let length = out.len();
            self.0.decompress_stream(&mut OutBuffer::around_pos(&mut out, length), &mut input).ok()?;
            if input.pos() == message.len() && out.len() < out.capacity() {
                return Some(out).filter(|out| out.len() <= bytes_max);
            }
        }
        None
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.sizeof()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_message_is_read_whole_and_a_repeat_costs_little() {
        let (mut compressor, mut decompressor) = (Compressor::new().unwrap(), Decompressor::new().unwrap());
        let noise: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(300_000).collect();
        let mut lengths = Vec::new();
        for body in [&noise[..], &[], &[7; 1 << 20], &noise[..4000], &noise[..4000]] {
            let message = compressor.compress([b"head", body]).unwrap();
            assert!(decompressor.decompress(&message, 2 << 20).unwrap() == [b"head", body].concat());
            lengths.push(message.len());
        }
        assert!(lengths[3] > 4000 && lengths[4] < 400, "{lengths:?}");
        assert_eq!(decompressor.decompress(&compressor.compress([b"", &[7; 1 << 20]]).unwrap(), 1000), None);
    }
}
