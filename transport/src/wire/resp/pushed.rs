//! A message that is encoded apart from any connection's output.

use super::encode::{Part, put_bulk, put_integer, put_part};

/// Enough for the framing and the title of a message.
const HEAD_BYTES: usize = 80;

pub struct Pushed {
    bytes: Vec<u8>,
    resp3: bool,
}

impl Pushed {
    /// `bytes` is a guess at the length of its strings.
    pub fn new(resp3: bool, bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(HEAD_BYTES + bytes), resp3 }
    }

    pub fn part(&mut self, part: Part<'_>) -> &mut Self {
        put_part(&mut self.bytes, part, self.resp3);
        self
    }

    pub fn bulk(&mut self, bytes: &[u8]) -> &mut Self {
        put_bulk(&mut self.bytes, bytes);
        self
    }

    pub fn integer(&mut self, number: i64) -> &mut Self {
        put_integer(&mut self.bytes, number);
        self
    }

    pub fn null(&mut self) -> &mut Self {
        self.bytes.extend_from_slice(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" });
        self
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}
