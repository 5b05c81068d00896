//! What `DUMP` returns and `RESTORE` takes: a type, a value, the format's version and a checksum.

use crate::error::{Error, Result};
use crate::format::{CRC, FLAGS_NAME, FieldExpiry, REDIS_7_0, VALKEY_9, opcode};
use crate::input::Input;
use crate::value::Value;
use crate::write::{Held, put_string};

pub struct Payload<'a> {
    checked: &'a [u8],
    checksum: u64,
    body: &'a [u8],
    version: u16,
}

impl<'a> Payload<'a> {
    /// `None` if it is too short, or of a version that is yet to come.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let (checked, checksum) = bytes.split_last_chunk()?;
        let (body, version) = checked.split_last_chunk()?;
        let (checksum, version) = (u64::from_le_bytes(*checksum), u16::from_le_bytes(*version));
        (1..=VALKEY_9).contains(&version).then_some(Self { checked, checksum, body, version })
    }

    pub fn has_right_checksum(&self) -> bool {
        CRC.checksum(self.checked) == self.checksum
    }

    /// The bytes from this offset on.
    pub fn input(&self, offset: usize, string_bytes_max: usize) -> Input<&'a [u8]> {
        Input::new(self.body.get(offset..).unwrap_or_default(), string_bytes_max)
    }

    /// `input` is at the offset 0.
    pub fn open(&self, input: &mut Input<&[u8]>) -> Result<Value> {
        Value::open(input.byte()?, self.version, input)
    }

    /// The sources in what `FUNCTION DUMP` has given, of `bytes_max` together. `None` if it holds something else.
    pub fn libraries(&self, mut bytes_max: usize) -> Result<Option<Vec<Vec<u8>>>> {
        let (mut sources, mut offset) = (Vec::new(), 0);
        while self.body.get(offset) == Some(&opcode::LIBRARY) {
            let input = &mut self.input(offset + 1, bytes_max);
            let source =
                Some(input.string()?).filter(|it| !it.is_empty()).ok_or(Error::Damaged("a library is empty"))?;
            (offset, bytes_max) = (offset + 1 + input.offset() as usize, bytes_max.saturating_sub(source.len()));
            sources.push(source);
        }
        Ok((offset == self.body.len()).then_some(sources))
    }

    /// The memcached flags behind a value that ends at this offset.
    pub fn flags(&self, offset: usize) -> Result<u32> {
        match self.body.get(offset..).unwrap_or_default() {
            [] => Some(0),
            rest => rest.strip_prefix(FLAGS_NAME).and_then(|flags| flags.try_into().ok()).map(u32::from_le_bytes),
        }
        .ok_or(Error::Damaged("more follows its value"))
    }
}

/// The payload has the oldest version that can hold the value. `None` if that is a hash whose fields have all expired.
pub fn dump(mut held: Held<'_>, now_ms: u64) -> Result<Option<Vec<u8>>> {
    let Some(shape) = held.shape(now_ms, FieldExpiry::Valkey)? else { return Ok(None) };
    let mut out = vec![shape.form];
    held.write(&shape, now_ms, &mut out, &mut |_| Ok(()))?;
    if held.flags() != 0 {
        out.extend([FLAGS_NAME, &held.flags().to_le_bytes()].concat());
    }
    Ok(Some(seal(out, shape.version)))
}

pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    for source in sources {
        out.push(opcode::LIBRARY);
        put_string(&mut out, source);
    }
    seal(out, REDIS_7_0)
}

fn seal(mut out: Vec<u8>, version: u16) -> Vec<u8> {
    out.extend(version.to_le_bytes());
    out.extend(CRC.checksum(&out).to_le_bytes());
    out
}
