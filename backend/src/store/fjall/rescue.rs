//! Taking the damaged batches out of fjall's own journal, since it refuses to open one that has any.
//!
//! A batch of fjall 3, as nmdb writes them, is a start marker, one item and an end marker with the item's XXH3.

use std::fs;
use std::path::Path;

use crate::bytes::Reader;
use crate::error::{Doing, Result};

const START: u8 = 1;
const END: u8 = 3;
const TRAILER: [u8; 4] = *b"FJL\x03";

pub fn rescue(store: &Path) -> Result<()> {
    for file in fs::read_dir(store).doing("list", store)? {
        let path = file.doing("list", store)?.path();
        if path.extension().is_some_and(|suffix| suffix == "jnl") {
            let bytes = fs::read(&path).doing("read", &path)?;
            let (mut rest, mut kept) = (&bytes[..], Vec::new());
            while let Some(start) = memchr::memchr(START, rest) {
                let length = batch_length(&rest[start..]);
                kept.extend_from_slice(&rest[start..][..length.unwrap_or(0)]);
                rest = &rest[start + length.unwrap_or(1)..];
            }
            fs::write(&path, kept).doing("write", &path)?;
        }
    }
    Ok(())
}

/// The length of the batch that `bytes` start with, if it is whole.
fn batch_length(bytes: &[u8]) -> Option<usize> {
    let mut reader = Reader(bytes);
    let (_start, items, _sequence) = (reader.u8()?, reader.u32()?, reader.u64()?);
    let item = reader.0;
    // Its tag, kind of value, compression and keyspace, and then three lengths.
    reader.take(3 + 8)?;
    let (key_bytes, _plain_bytes, value_bytes) = (u16::from_le_bytes(reader.array()?), reader.u32()?, reader.u32()?);
    reader.take(usize::from(key_bytes) + value_bytes as usize)?;
    let item = &item[..item.len() - reader.0.len()];
    let (end, checksum, trailer) = (reader.u8()?, reader.u64()?, reader.array()?);
    let is_whole = (items, end, trailer) == (1, END, TRAILER) && checksum == xxhash_rust::xxh3::xxh3_64(item);
    is_whole.then_some(bytes.len() - reader.0.len())
}
