//! The quick format: a value as copies from a dictionary and from itself, in whole bytes.
//!
//! zstd takes as long to decode a small value as a cache takes to serve several, because of its
//! entropy coding. This format has none, except that decimal and hexadecimal digits take half a byte.
//! It is used only where it comes close to zstd's size. `docs/storage.md` has the layout.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use encode::Index;

use super::VALUE_BYTES;

/// Opens a dictionary for this format, where one for zstd has zstd's magic number.
pub const MAGIC: [u8; 4] = *b"nmq1";

const DISTANCE_BITS: u32 = 17;
const DICTIONARY_BYTES_MAX: usize = 1 << DISTANCE_BITS;
const COPY_BYTES_MIN: usize = 5;
/// These codes in a step's head say that a byte with the length follows.
const LONG_COPY: usize = 15;
const LONG_LITERAL: usize = 7;
/// Set in a literal's length byte if it is all `DIGITS`, two to a byte.
const PACKED: usize = 0x80;
const DIGITS: &[u8; 16] = b"0123456789abcdef";
/// Bytes are read and written in blocks, which reach this far beyond their end at most.
const MARGIN_BYTES: usize = 512;
const VALUE_BYTES_MAX: usize = *VALUE_BYTES.end();
const WINDOW_BYTES: usize = DICTIONARY_BYTES_MAX + VALUE_BYTES_MAX + MARGIN_BYTES;

/// The dictionary, and right behind it the value that is being encoded or decoded.
type Window = [u8; WINDOW_BYTES];

pub struct Quick {
    window: Box<Window>,
    dictionary_bytes: usize,
    /// The frame that is being decoded, with a margin.
    frame: Vec<u8>,
    /// Built for the first value to be compressed.
    index: Option<Index>,
}

impl Quick {
    /// `None` unless the dictionary is one for this format.
    pub fn new(dictionary: &[u8]) -> Option<Self> {
        if !dictionary.starts_with(&MAGIC) || dictionary.len() > DICTIONARY_BYTES_MAX {
            return None;
        }
        let mut window: Box<Window> = vec![0; WINDOW_BYTES].try_into().ok()?;
        window[..dictionary.len()].copy_from_slice(dictionary);
        Some(Self { window, dictionary_bytes: dictionary.len(), frame: Vec::new(), index: None })
    }

    /// Appends the frame of a value whose length is in `VALUE_BYTES`.
    pub fn compress(&mut self, value: &[u8], out: &mut Vec<u8>) {
        let (start, end) = (self.dictionary_bytes, self.dictionary_bytes + value.len());
        let index = self.index.get_or_insert_with(|| Index::new(&self.window, start));
        self.window[start..end].copy_from_slice(value);
        encode::encode(&self.window, index, start..end, out);
    }

    #[inline]
    pub fn decompress(&mut self, frame: &[u8]) -> Option<&[u8]> {
        let room = frame.len() + MARGIN_BYTES;
        self.frame.resize(room.max(self.frame.len()), 0);
        self.frame[..frame.len()].copy_from_slice(frame);
        let end = decode::decode(&mut self.window, self.dictionary_bytes, &self.frame, frame.len())?;
        Some(&self.window[self.dictionary_bytes..end])
    }

    pub fn memory_bytes(&self) -> usize {
        WINDOW_BYTES + self.frame.capacity() + self.index.as_ref().map_or(0, |_| Index::BYTES)
    }
}
