//! Checks LevelDB's files against their checksums, since its reader passes over damage in silence.

use nmdb_backend::bytes::Reader;
use rusty_leveldb::compressor::{Compressor, CompressorId, NoneCompressor, SnappyCompressor};

const TABLE_MAGIC: u64 = 0xdb47_7524_8b80_fb57;
const FOOTER_BYTES: usize = 48;
const LOG_BLOCK_BYTES: usize = 32 << 10;

/// Whether a table was written to its end.
pub fn is_finished(table: &[u8]) -> bool {
    table.ends_with(&TABLE_MAGIC.to_le_bytes())
}

/// `None` if the index of a finished table, or a block that it lists, is damaged.
pub fn check_table(table: &[u8]) -> Option<()> {
    let mut footer = Reader(table.last_chunk::<FOOTER_BYTES>()?);
    block(table, &mut footer)?;
    let index = block(table, &mut footer)?;
    let (index, restarts) = index.split_last_chunk()?;
    let mut entries = Reader(&index[..index.len().checked_sub(4 * u32::from_le_bytes(*restarts) as usize)?]);
    while !entries.0.is_empty() {
        let [_shared, key_bytes, handle_bytes] = [entries.varint()?, entries.varint()?, entries.varint()?];
        entries.take(key_bytes as usize)?;
        block(table, &mut Reader(entries.take(handle_bytes as usize)?))?;
    }
    Some(())
}

/// Takes an offset and a length from `handle`, and returns what the block there holds.
fn block(table: &[u8], handle: &mut Reader<'_>) -> Option<Vec<u8>> {
    let (offset, length) = (handle.varint()? as usize, handle.varint()? as usize);
    let mut rest = Reader(table.get(offset..)?);
    let (&compression, data) =
        rest.take(length + 1).filter(|covered| rest.u32() == Some(sum(covered)))?.split_last()?;
    match compression {
        NoneCompressor::ID => Some(data.to_vec()),
        SnappyCompressor::ID => SnappyCompressor.decode(data.to_vec()).ok(),
        _ => None,
    }
}

/// `None` if a record of a log or a manifest is damaged. The last may be cut short, as a crash leaves it.
pub fn check_log(log: &[u8]) -> Option<()> {
    for block in log.chunks(LOG_BLOCK_BYTES) {
        let mut rest = Reader(block);
        while rest.0.iter().any(|&byte| byte != 0)
            && let (Some(stated), Some(length)) = (rest.u32(), rest.array().map(u16::from_le_bytes))
        {
            match rest.take(1 + usize::from(length)) {
                Some(covered) if sum(covered) == stated => {}
                None if block.len() < LOG_BLOCK_BYTES => break,
                _ => return None,
            }
        }
    }
    Some(())
}

/// CRC-32C, masked as LevelDB stores it.
fn sum(bytes: &[u8]) -> u32 {
    crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8)
}
