//! Damage that fjall would make worse by opening, and how a copy is made to open all the same.
//!
//! fjall cuts its own journal at the first batch that it cannot parse, and deletes a keyspace whose
//! description is gone. A batch of fjall 3, as nmdb writes them, is a start marker, one item and an end
//! marker with the item's XXH3.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::STAMP;
use crate::Sequence;
use crate::bytes::Reader;
use crate::error::{Doing, Error, Result};
use crate::store::decode_stamp;

const START: u8 = 1;
const END: u8 = 3;
const TRAILER: [u8; 4] = *b"FJL\x03";
/// Of a batch, before its key and after its value.
const HEAD_BYTES: usize = 34;
const TAIL_BYTES: usize = 13;
const STAMP_BATCH_BYTES: usize = HEAD_BYTES + STAMP.len() + 8 + TAIL_BYTES;
const READ_BYTES: u64 = 256 << 10;
/// The keyspace that describes the others.
const DESCRIPTIONS: &str = "keyspaces/0";
const VERSION: &str = "version";

struct Batch<'a> {
    length: usize,
    key: &'a [u8],
    value: &'a [u8],
}

pub fn inspect(store: &Path, applied: Sequence) -> Result<()> {
    let needed = [VERSION, "keyspaces/0/current", "keyspaces/1/current"].map(|name| store.join(name));
    if let Some(missing) = needed.iter().find(|path| !path.exists()) {
        return Err(Error::Corrupt(format!("{} is missing", missing.display())));
    }
    for path in journals(store)? {
        if is_damaged(&path, applied).doing("read", &path)? {
            return Err(Error::Corrupt(format!("{} is garbled before its last synced write", path.display())));
        }
    }
    Ok(())
}

/// Takes the damaged batches out of the journal, and describes the keyspace afresh.
pub fn rescue(store: &Path) -> Result<()> {
    for path in journals(store)? {
        let bytes = fs::read(&path).doing("read", &path)?;
        let (mut rest, mut kept) = (&bytes[..], Vec::new());
        while let Some(start) = memchr::memchr(START, rest) {
            let length = batch(&rest[start..]).map(|batch| batch.length);
            kept.extend_from_slice(&rest[start..][..length.unwrap_or(0)]);
            rest = &rest[start + length.unwrap_or(1)..];
        }
        fs::write(&path, kept).doing("write", &path)?;
    }
    let (fresh, old) = (store.join("fresh"), store.join(DESCRIPTIONS));
    drop(super::open(&fresh, 0)?);
    fs::create_dir_all(&old).and_then(|()| fs::remove_dir_all(&old)).doing("remove", &old)?;
    for name in [DESCRIPTIONS, VERSION] {
        fs::rename(fresh.join(name), store.join(name)).doing("replace", &store.join(name))?;
    }
    Ok(())
}

fn journals(store: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(store).doing("list", store)?.flatten().map(|file| file.path());
    Ok(paths.filter(|path| path.extension().is_some_and(|suffix| suffix == "jnl")).collect())
}

/// Whether a stamp that was synced lies behind a break. Any other break is a torn end.
fn is_damaged(journal: &Path, applied: Sequence) -> io::Result<bool> {
    let (mut file, mut bytes, mut is_broken) = (File::open(journal)?, Vec::new(), false);
    let mut unread = file.metadata()?.len() as usize;
    while let read @ 1.. = file.by_ref().take(READ_BYTES).read_to_end(&mut bytes)? {
        unread = unread.saturating_sub(read);
        let mut rest = &bytes[..];
        while let Some(batch) = batch(rest).filter(|_| !is_broken) {
            rest = &rest[batch.length..];
        }
        is_broken |= stated_length(rest).is_some_and(|length| length <= rest.len() || length > rest.len() + unread);
        if is_broken {
            let ends = memchr::memmem::find_iter(rest, &TRAILER).map(|trailer| trailer + TRAILER.len());
            let mut batches = ends.filter_map(|end| batch(&rest[end.checked_sub(STAMP_BATCH_BYTES)?..]));
            if batches.any(|batch| batch.key == STAMP && decode_stamp(Some(batch.value)) <= applied) {
                return Ok(true);
            }
            rest = &rest[rest.len().saturating_sub(STAMP_BATCH_BYTES)..];
        }
        bytes.drain(..bytes.len() - rest.len());
    }
    Ok(false)
}

/// The lengths of the key and the value, which end the head with the value's uncompressed one between them.
fn stated_lengths(bytes: &[u8]) -> Option<(usize, usize)> {
    let mut reader = Reader(bytes.get(HEAD_BYTES - 10..)?);
    let (key, _plain, value) = (u16::from_le_bytes(reader.array()?), reader.u32()?, reader.u32()?);
    Some((key.into(), value as usize))
}

fn stated_length(bytes: &[u8]) -> Option<usize> {
    stated_lengths(bytes).map(|(key, value)| HEAD_BYTES + key + value + TAIL_BYTES)
}

/// The batch that `bytes` start with, if it is whole.
fn batch(bytes: &[u8]) -> Option<Batch<'_>> {
    let ((key_bytes, _), length) = (stated_lengths(bytes)?, stated_length(bytes)?);
    let mut reader = Reader(bytes.get(..length)?);
    let (start, items, _sequence) = (reader.u8()?, reader.u32()?, reader.u64()?);
    let item = reader.take(reader.0.len() - TAIL_BYTES)?;
    let (end, checksum, trailer) = (reader.u8()?, reader.u64()?, reader.array()?);
    let is_whole =
        (start, items, end, trailer) == (START, 1, END, TRAILER) && checksum == xxhash_rust::xxh3::xxh3_64(item);
    let (key, value) = bytes[HEAD_BYTES..length - TAIL_BYTES].split_at(key_bytes);
    is_whole.then_some(Batch { length, key, value })
}
