//! The four ways in which Redis packs many elements into one string. Only the listpack is also written.

use crate::error::{Error, Result, ensure};

const END: u8 = 0xff;
const LISTPACK_HEAD_BYTES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Ziplist,
    Listpack,
    Zipmap,
    Intset,
}

impl Packing {
    fn damage(self) -> &'static str {
        match self {
            Self::Ziplist => "a ziplist is garbled",
            Self::Listpack => "a listpack is garbled",
            Self::Zipmap => "a zipmap is garbled",
            Self::Intset => "an intset is garbled",
        }
    }
}

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Cell<'a> {
    pub fn bytes(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(integer) => digits.format(integer).as_bytes(),
        }
    }
}

/// The elements that are left.
#[derive(Clone)]
pub struct Cells<'a> {
    packing: Packing,
    rest: &'a [u8],
    /// Of an intset's integers.
    width: usize,
    /// Every other string of a zipmap is a value, which has padding.
    is_at_value: bool,
}

impl<'a> Cells<'a> {
    pub fn new(packing: Packing, bytes: &'a [u8]) -> Result<Self> {
        let mut cells = Self { packing, rest: bytes, width: 0, is_at_value: false };
        cells.open().ok_or(Error::Damaged(packing.damage())).map(|()| cells)
    }

    fn open(&mut self) -> Option<()> {
        let total = self.rest.len();
        match self.packing {
            Packing::Intset => {
                self.width = self.unsigned(4).filter(|width| matches!(width, 2 | 4 | 8))?;
                return self.unsigned(4).filter(|count| count.checked_mul(self.width) == Some(total - 8)).map(drop);
            }
            Packing::Zipmap => self.take(1)?,
            Packing::Ziplist => self.unsigned(4).filter(|&bytes| bytes == total).and(self.take(6))?,
            Packing::Listpack => self.unsigned(4).filter(|&bytes| bytes == total).and(self.take(2))?,
        };
        self.rest.split_off_last().filter(|&&last| last == END).map(drop)
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn cell(&mut self) -> Result<Cell<'a>> {
        let cell = match self.packing {
            Packing::Ziplist => self.of_ziplist(),
            Packing::Listpack => self.of_listpack(),
            Packing::Zipmap => self.of_zipmap(),
            Packing::Intset => self.signed(self.width),
        };
        cell.ok_or(Error::Damaged(self.packing.damage()))
    }

    pub fn integer(&mut self) -> Result<i64> {
        let Cell::Integer(integer) = self.cell()? else { return Err(Error::Damaged(self.packing.damage())) };
        Ok(integer)
    }

    pub fn count(&mut self) -> Result<i64> {
        self.integer().and_then(|count| ensure(count >= 0, self.packing.damage()).map(|()| count))
    }

    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..length)
    }

    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn unsigned(&mut self, width: usize) -> Option<usize> {
        Some(self.take(width)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    fn signed(&mut self, width: usize) -> Option<Cell<'a>> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.take(width)?);
        Some(Cell::Integer(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
    }

    /// A zipmap's lengths, and that of a ziplist's previous entry.
    fn short_or_long(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            0xfe => self.unsigned(4),
            short => Some(short.into()),
        }
    }

    fn of_zipmap(&mut self) -> Option<Cell<'a>> {
        let length = self.short_or_long()?;
        let padding = if self.is_at_value { self.byte()? } else { 0 };
        self.is_at_value ^= true;
        self.take(length).zip(self.take(padding.into())).map(|(bytes, _)| Cell::Bytes(bytes))
    }

    fn of_ziplist(&mut self) -> Option<Cell<'a>> {
        self.short_or_long()?;
        let length = match self.byte()? {
            short @ ..0x40 => short.into(),
            high @ 0x40..0x80 => u16::from_be_bytes([high & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.take(4)?.try_into().ok()?) as usize,
            0xfe => return self.signed(1),
            0xc0 => return self.signed(2),
            0xf0 => return self.signed(3),
            0xd0 => return self.signed(4),
            0xe0 => return self.signed(8),
            small @ 0xf1..=0xfd => return Some(Cell::Integer((small - 0xf1).into())),
            _ => return None,
        };
        self.take(length).map(Cell::Bytes)
    }

    fn of_listpack(&mut self) -> Option<Cell<'a>> {
        let before = self.rest.len();
        let cell = match self.byte()? {
            small @ ..0x80 => Cell::Integer(small.into()),
            short @ 0x80..0xc0 => Cell::Bytes(self.take((short & 0x3f).into())?),
            high @ 0xc0..0xe0 => Cell::Integer((i16::from_be_bytes([high, self.byte()?]) << 3 >> 3).into()),
            high @ 0xe0..0xf0 => {
                let length = u16::from_be_bytes([high & 0xf, self.byte()?]);
                Cell::Bytes(self.take(length.into())?)
            }
            0xf0 => Cell::Bytes(self.unsigned(4).and_then(|length| self.take(length))?),
            wide @ 0xf1..=0xf3 => self.signed((wide - 0xef).into())?,
            0xf4 => self.signed(8)?,
            _ => return None,
        };
        // The entry's length follows in digits of seven bits. Some releases put a zero before a few lengths.
        let length = before - self.rest.len();
        let digits = self.take(length.ilog2() as usize / 7 + 1 + usize::from(*self.rest.first()? == 0))?;
        (digits.iter().fold(0, |number, &digit| number << 7 | usize::from(digit & 0x7f)) == length).then_some(cell)
    }
}

pub struct Listpack {
    bytes: Vec<u8>,
    count: u16,
}

impl Listpack {
    pub fn new() -> Self {
        Self { bytes: vec![0; LISTPACK_HEAD_BYTES], count: 0 }
    }

    pub fn integer(&mut self, integer: i64) {
        match integer {
            0..0x80 => self.push(&[integer as u8], &[]),
            -0x8000..0x8000 => self.push(&[0xf1], &integer.to_le_bytes()[..2]),
            _ => self.push(&[0xf4], &integer.to_le_bytes()),
        }
    }

    pub fn string(&mut self, bytes: &[u8]) {
        match (bytes.len() as u32).to_le_bytes() {
            [short @ ..0x40, 0, 0, 0] => self.push(&[0x80 | short], bytes),
            [low, high @ ..0x10, 0, 0] => self.push(&[0xe0 | high, low], bytes),
            [a, b, c, d] => self.push(&[0xf0, a, b, c, d], bytes),
        }
    }

    fn push(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        let length = head.len() + body.len();
        let top = length.ilog2() / 7;
        let digit = |place: u32| (length >> (7 * place)) as u8 & 0x7f | if place == top { 0 } else { 0x80 };
        self.bytes.extend((0..=top).rev().map(digit));
        // The highest count stands for any more.
        self.count = self.count.saturating_add(1);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let total = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&total.to_le_bytes());
        self.bytes[4..LISTPACK_HEAD_BYTES].copy_from_slice(&self.count.to_le_bytes());
        self.bytes
    }
}
