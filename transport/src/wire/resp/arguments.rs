//! A Redis command's words, held as the bulk strings that carried them.

use super::encode::put_bulk;

/// A command's name and arguments. `bytes` always holds exactly `count` well-formed bulk strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arguments<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) count: usize,
}

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (word, end) = bulk(self.bytes, 0)?;
        self.bytes = &self.bytes[end..];
        self.count -= 1;
        Some(word)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Arguments<'_> {}

/// Arguments that outlive their input: a queued command, or an inline one after unquoting.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnedArguments {
    bytes: Vec<u8>,
    count: usize,
}

impl OwnedArguments {
    pub fn push(&mut self, word: &[u8]) {
        put_bulk(&mut self.bytes, word);
        self.count += 1;
    }

    pub fn iter(&self) -> Arguments<'_> {
        Arguments { bytes: &self.bytes, count: self.count }
    }

    /// As a client would send them.
    pub fn to_request(&self) -> Vec<u8> {
        [format!("*{}\r\n", self.count).as_bytes(), &self.bytes].concat()
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.capacity()
    }
}

impl<'a> FromIterator<&'a [u8]> for OwnedArguments {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(words: I) -> Self {
        let mut arguments = Self::default();
        words.into_iter().for_each(|word| arguments.push(word));
        arguments
    }
}

/// The most digits in a length. Ten reach past every limit and can't overflow.
pub(super) const DIGITS_MAX: usize = 10;

/// Reads the line `<marker><digits>\r\n` at `at`, and returns the number and the line's end.
#[inline(always)]
pub(super) fn length_line(input: &[u8], at: usize, marker: u8) -> Option<(usize, usize)> {
    let &[found, first @ b'0'..=b'9', ..] = input.get(at..)? else { return None };
    let (mut number, mut next) = (usize::from(first - b'0'), at + 2);
    loop {
        match *input.get(next..)? {
            [b'\r', b'\n', ..] if found == marker => return Some((number, next + 2)),
            [digit @ b'0'..=b'9', ..] if next - at <= DIGITS_MAX => number = number * 10 + usize::from(digit - b'0'),
            _ => return None,
        }
        next += 1;
    }
}

/// The bulk string at `at` and its end, if it is whole and well-formed.
#[inline(always)]
pub(super) fn bulk(input: &[u8], at: usize) -> Option<(&[u8], usize)> {
    let (length, start) = length_line(input, at, b'$')?;
    let word = input.get(start..start + length + 2)?.strip_suffix(b"\r\n")?;
    Some((word, start + length + 2))
}
