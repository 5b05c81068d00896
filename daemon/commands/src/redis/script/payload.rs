//! The payload of `FUNCTION DUMP`, as Redis has it: an opcode and a string for each library, a version and a checksum.

use super::budget::SOURCE_BYTES_MAX;
use crate::redis::context::{Outcome, error};

const LIBRARY: u8 = 245;
/// That of Redis 7.0, which brought functions. No later one has changed them.
const VERSION: u16 = 10;
/// The first bytes of a string that tell of a 32-bit length, and of compression.
const LONG: u8 = 0x80;
const COMPRESSED: u8 = 0xc3;

static CHECKSUM: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);

pub fn encode<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    for source in sources {
        out.extend([LIBRARY, LONG].into_iter().chain((source.len() as u32).to_be_bytes()));
        out.extend_from_slice(source);
    }
    out.extend(VERSION.to_le_bytes());
    out.extend(CHECKSUM.checksum(&out).to_le_bytes());
    out
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    let (high, more) = match *rest.split_off_first()? {
        first @ ..LONG => (first & 0x3f, first >> 6),
        LONG => (0, 4),
        _ => return None,
    };
    Some(rest.split_off(..usize::from(more))?.iter().fold(high.into(), |length, &byte| length << 8 | usize::from(byte)))
}

fn string(rest: &mut &[u8], bytes_max: usize) -> Option<Vec<u8>> {
    let is_compressed = rest.strip_prefix(&[COMPRESSED]).map(|after| *rest = after).is_some();
    let stored = length(rest)?;
    let plain = Some(if is_compressed { length(rest)? } else { stored }).filter(|&plain| plain <= bytes_max)?;
    let bytes = rest.split_off(..stored)?;
    if is_compressed { lzf::decompress(bytes, plain).ok() } else { Some(bytes.into()) }
}

pub fn decode(payload: &[u8]) -> Outcome<Vec<Vec<u8>>> {
    let checked = payload.split_last_chunk().filter(|(body, sum)| CHECKSUM.checksum(body).to_le_bytes() == **sum);
    let body = checked.and_then(|(body, _)| body.split_last_chunk::<2>());
    let (mut rest, _) = body.ok_or(error("ERR DUMP payload version or checksum are wrong"))?;
    let (mut sources, mut room) = (Vec::new(), SOURCE_BYTES_MAX);
    while let Some(&opcode) = rest.split_off_first() {
        if opcode != LIBRARY {
            return Err(error("ERR given type is not a function"));
        }
        let source = string(&mut rest, room).filter(|source| !source.is_empty());
        let source = source.ok_or(error("ERR the payload is garbled, or has more source than a bucket can hold"))?;
        room -= source.len();
        sources.push(source);
    }
    Ok(sources)
}
