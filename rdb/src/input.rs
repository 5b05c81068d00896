//! The format's lengths, numbers and strings, from any source of bytes.

use std::io::{ErrorKind, Read};

use crc::{Digest, Table};

use crate::error::{Error, Result};
use crate::format::CRC;

/// LZF makes at most 264 bytes of three.
const LZF_RATIO_MAX: usize = 88;

pub struct Input<R> {
    source: R,
    offset: u64,
    digest: Digest<'static, u64, Table<16>>,
    /// Also of the strings that hold many elements.
    string_bytes_max: usize,
}

enum Length {
    Plain(u64),
    /// A string that is an integer, or is compressed.
    Encoded(u8),
}

impl<R: Read> Input<R> {
    pub fn new(source: R, string_bytes_max: usize) -> Self {
        Self { source, offset: 0, digest: CRC.digest(), string_bytes_max }
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn into_source(self) -> R {
        self.source
    }

    pub(crate) fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    fn note(&mut self, bytes: &[u8]) {
        self.digest.update(bytes);
        self.offset += bytes.len() as u64;
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        match self.source.read_exact(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(Error::Truncated),
            outcome => outcome?,
        }
        self.note(&bytes);
        Ok(bytes)
    }

    pub(crate) fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A time in milliseconds.
    pub(crate) fn time(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    pub(crate) fn admit(&self, bytes: u64) -> Result<usize> {
        let limit = self.string_bytes_max;
        usize::try_from(bytes).ok().filter(|&bytes| bytes <= limit).ok_or(Error::TooLarge { bytes, limit })
    }

    pub(crate) fn bytes(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.admit(length)?.min(4096));
        self.source.by_ref().take(length).read_to_end(&mut bytes)?;
        self.note(&bytes);
        if bytes.len() as u64 == length { Ok(bytes) } else { Err(Error::Truncated) }
    }

    fn any_length(&mut self) -> Result<Length> {
        Ok(Length::Plain(match self.byte()? {
            short @ ..0x40 => short.into(),
            high @ 0x40..0x80 => u16::from_be_bytes([high & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            encoding => return Ok(Length::Encoded(encoding)),
        }))
    }

    /// A length, a count or any other unsigned number.
    pub(crate) fn number(&mut self) -> Result<u64> {
        let Length::Plain(number) = self.any_length()? else { return Err(Error::Damaged("a length is none")) };
        Ok(number)
    }

    pub(crate) fn skip_numbers(&mut self, count: u64) -> Result {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    pub(crate) fn string(&mut self) -> Result<Vec<u8>> {
        let integer = match self.any_length()? {
            Length::Plain(length) => return self.bytes(length),
            Length::Encoded(0xc0) => i8::from_le_bytes(self.array()?).into(),
            Length::Encoded(0xc1) => i16::from_le_bytes(self.array()?).into(),
            Length::Encoded(0xc2) => i32::from_le_bytes(self.array()?),
            Length::Encoded(0xc3) => {
                let (packed, plain) = (self.number()?, self.number()?);
                let (packed, length) = (self.bytes(packed)?, self.admit(plain)?);
                let plain = (length / LZF_RATIO_MAX <= packed.len()).then(|| lzf::decompress(&packed, length).ok());
                return plain
                    .flatten()
                    .filter(|plain| plain.len() == length)
                    .ok_or(Error::Damaged("a compressed string does not unpack"));
            }
            Length::Encoded(_) => return Err(Error::Damaged("a string has an unknown encoding")),
        };
        Ok(itoa::Buffer::new().format(integer).into())
    }

    /// The name of a module's type, which is packed into its id.
    pub(crate) fn module_name(&mut self) -> Result<String> {
        const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let id = self.number()?;
        Ok((0..9).map(|index| char::from(LETTERS[(id >> (58 - 6 * index)) as usize & 63])).collect())
    }

    /// Each piece of a module's data says what it is, so that it can be passed over without the module.
    pub(crate) fn skip_module_data(&mut self) -> Result {
        loop {
            match self.number()? {
                0 => return Ok(()),
                1 | 2 => _ = self.number()?,
                3 => _ = self.array::<4>()?,
                4 => _ = self.array::<8>()?,
                5 => _ = self.string()?,
                _ => return Err(Error::Damaged("a module's data has a piece of an unknown kind")),
            }
        }
    }
}
