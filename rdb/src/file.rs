//! Reading a file: a header, keys with their values among other parts, an end mark and a checksum.

use std::io::Read;

use crate::error::{Error, Result, ensure};
use crate::format::{FLAGS_NAME, VALKEY_9, opcode, types};
use crate::input::Input;
use crate::value::Value;

/// Twice what Redis lets a client send.
const STRING_BYTES_MAX: usize = 1 << 30;
/// Older files end without one.
const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

pub struct Key {
    pub database: u64,
    pub name: Vec<u8>,
    /// 0 for never.
    pub expires_ms: u64,
    /// A memcached client's.
    pub flags: u32,
}

pub enum Part {
    /// The value must be read from the [input](FileReader::input) before the next part is asked for.
    Key(Key, Value),
    /// A key with a module's type of this name. Its value has been passed over.
    ModuleKey(Key, String),
    /// What such a module keeps beside its keys.
    ModuleData(String),
    /// The code of a library of functions.
    Library(Vec<u8>),
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
}

pub struct FileReader<R> {
    pub input: Input<R>,
    version: Option<u16>,
    database: u64,
}

/// Whether a file that starts so is meant to be one of these.
pub fn is_rdb(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

fn parse<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

impl<R: Read> FileReader<R> {
    /// It reads little at a time, and nothing beyond the checksum.
    pub fn new(source: R) -> Self {
        Self { input: Input::new(source, STRING_BYTES_MAX), version: None, database: 0 }
    }

    fn read_header(&mut self) -> Result<u16> {
        let header: [u8; 9] = self.input.array()?;
        let version = match (header.strip_prefix(b"REDIS"), header.strip_prefix(b"VALKEY")) {
            (Some(digits), _) => parse(digits).filter(|version| (1..VALKEY_9).contains(version)),
            (_, digits) => digits.and_then(parse).filter(|&version| version >= VALKEY_9),
        };
        Ok(*self.version.insert(version.ok_or(Error::Damaged("it does not start as a Redis dump does"))?))
    }

    /// `None` at the end, once the checksum has shown that all was sound.
    pub fn next_part(&mut self) -> Result<Option<Part>> {
        let version = self.version.map_or_else(|| self.read_header(), Ok)?;
        let (input, mut expires_ms, mut flags) = (&mut self.input, 0, 0);
        loop {
            match input.byte()? {
                opcode::END if version < FIRST_VERSION_WITH_CHECKSUM => return Ok(None),
                opcode::END => {
                    // A server can be told to write a zero instead.
                    let (computed, stated) = (input.checksum(), u64::from_le_bytes(input.array()?));
                    return ensure(stated == computed || stated == 0, "its checksum is wrong").map(|()| None);
                }
                opcode::SELECT => self.database = input.number()?,
                opcode::EXPIRY_S => expires_ms = (1000 * u64::from(u32::from_le_bytes(input.array()?))).max(1),
                opcode::EXPIRY_MS => expires_ms = input.time()?.max(1).cast_unsigned(),
                opcode::FREQUENCY => _ = input.byte()?,
                opcode::IDLE => input.skip_numbers(1)?,
                opcode::SIZES => input.skip_numbers(2)?,
                opcode::SLOT_INFO => input.skip_numbers(3)?,
                opcode::SLOT_IMPORT_OR_KEY_META if version >= VALKEY_9 => {
                    input.string()?;
                    (0..input.number()?).try_for_each(|_| input.skip_numbers(2))?;
                }
                opcode::SLOT_IMPORT_OR_KEY_META => return Err(Error::Unsupported("module data on keys".into())),
                opcode::EARLY_FUNCTION => return Err(Error::Unsupported("functions of Redis 7.0's previews".into())),
                opcode::LIBRARY => return Ok(Some(Part::Library(input.string()?))),
                opcode::MODULE_AUX => {
                    let name = input.module_name()?;
                    return input.skip_module_data().map(|()| Some(Part::ModuleData(name)));
                }
                opcode::AUX => match (input.string()?, input.string()?) {
                    (name, value) if name != FLAGS_NAME => return Ok(Some(Part::Aux { name, value })),
                    (_, value) => flags = parse(&value).ok_or(Error::Damaged("a key's flags are no number"))?,
                },
                form => {
                    let key = Key { database: self.database, name: input.string()?, expires_ms, flags };
                    if form != types::MODULE {
                        return Ok(Some(Part::Key(key, Value::open(form, version, input)?)));
                    }
                    let name = input.module_name()?;
                    return input.skip_module_data().map(|()| Some(Part::ModuleKey(key, name)));
                }
            }
        }
    }
}
