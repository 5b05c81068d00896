//! The sled store.
//!
//! sled reads, writes and caches whole tree nodes of up to 16 values, so a record longer than
//! `CHUNK_BYTES` is stored as a stub under its key, and as chunks under a digest of that key. A
//! stub is written before its chunks and removed after them, so a crash leaves no stray chunk.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Engine, Head, Store};
use crate::error::{Error, Result};
use crate::{Record, StoredKey};

pub const ENGINE: Engine = Engine { name: "sled", key_bytes_max: usize::MAX, open };

const CHUNK_BYTES: usize = 4096;
/// Starts a stub, and no record. The record's length as a `u32` and its first bytes follow.
const STUB: u8 = 0xff;
/// Holds all of a record's fields but the value.
const STUB_START_BYTES: usize = 32;
/// Starts a chunk's key, and no stored key.
const CHUNK: u8 = 0xff;
/// sled tells its LRU of page accesses 64 at a time in each of 256 shards, so 16,384 pages escape
/// its limit. One more access for this much of a value keeps those pages to some 30 MB.
const BYTES_PER_ACCESS: usize = 256;

struct Sled {
    db: sled::Db,
    has_chunks: AtomicBool,
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        Self::Store(error.to_string())
    }
}

fn open(path: &Path, memory_bytes: usize) -> Result<Arc<dyn Store>> {
    // sled counts a page at its size on disk, which is about a third of what it takes in memory.
    let db = sled::Config::new().path(path).cache_capacity((memory_bytes as u64 / 4).max(1 << 16)).open()?;
    let has_chunks = db.range([CHUNK]..).next().transpose()?.is_some().into();
    Ok(Arc::new(Sled { db, has_chunks }))
}

/// What is under a record's key, as the record's first bytes and its length.
fn head(stored: &[u8]) -> (&[u8], usize) {
    match stored {
        [STUB, a, b, c, d, start @ ..] => (start, u32::from_le_bytes([*a, *b, *c, *d]) as usize),
        whole => (whole, whole.len()),
    }
}

fn chunk_count(length: usize) -> usize {
    if length > CHUNK_BYTES { length.div_ceil(CHUNK_BYTES) } else { 0 }
}

fn chunk_keys(key: &StoredKey) -> impl Fn(usize) -> [u8; 21] {
    let digest = blake3::hash(key.as_bytes());
    move |index| {
        let mut chunk_key = [CHUNK; 21];
        chunk_key[1..17].copy_from_slice(&digest.as_bytes()[..16]);
        chunk_key[17..].copy_from_slice(&(index as u32).to_be_bytes());
        chunk_key
    }
}

impl Sled {
    fn read(&self, key: &[u8]) -> Result<Option<sled::IVec>> {
        let value = self.db.get(key)?;
        self.report_access(key, value.as_ref().map_or(0, |value| value.len()))?;
        Ok(value)
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<Option<sled::IVec>> {
        let old = match value {
            Some(value) => self.db.insert(key, value)?,
            None => self.db.remove(key)?,
        };
        self.report_access(key, value.or(old.as_deref()).map_or(0, <[u8]>::len))?;
        Ok(old)
    }

    fn report_access(&self, key: &[u8], value_bytes: usize) -> Result<()> {
        (0..value_bytes / BYTES_PER_ACCESS).try_for_each(|_| self.db.contains_key(key).map(drop).map_err(Error::from))
    }

    fn put_chunked(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>> {
        let old_length = self.db.get(key.as_bytes())?.map(|old| head(&old).1);
        let (old_chunks, chunks) = (chunk_count(old_length.unwrap_or(0)), chunk_count(record.map_or(0, <[u8]>::len)));
        if old_chunks + chunks == 0 {
            return self.write(key.as_bytes(), record).map(|_| old_length);
        }
        let chunk_key = chunk_keys(key);
        for index in chunks..old_chunks {
            self.write(&chunk_key(index), None)?;
        }
        let Some(record) = record.filter(|_| chunks > 0) else {
            return self.write(key.as_bytes(), record).map(|_| old_length);
        };
        let stub = [&[STUB][..], &(record.len() as u32).to_le_bytes(), &record[..STUB_START_BYTES]].concat();
        self.write(key.as_bytes(), Some(&stub))?;
        for (index, chunk) in record.chunks(CHUNK_BYTES).enumerate() {
            self.write(&chunk_key(index), Some(chunk))?;
        }
        Ok(old_length)
    }
}

impl Store for Sled {
    fn get(&self, key: &StoredKey) -> Result<Option<Vec<u8>>> {
        let Some(stored) = self.read(key.as_bytes())? else { return Ok(None) };
        let (start, length) = head(&stored);
        if start.len() == length {
            return Ok(Some(start.to_vec()));
        }
        let (chunk_key, mut record) = (chunk_keys(key), Vec::with_capacity(length));
        for index in 0..chunk_count(length) {
            record.extend_from_slice(&self.read(&chunk_key(index))?.unwrap_or_default());
        }
        if record.len() == length {
            return Ok(Some(record));
        }
        // A crash cut short the reclaiming of an expired record; no other can be incomplete.
        match Record::decode(start) {
            Some(record) if record.expires_ms != 0 => Ok(None),
            _ => Err(Error::Store(format!("a chunk of the key \"{}\" is missing", key.key().escape_ascii()))),
        }
    }

    fn contains(&self, key: &StoredKey) -> Result<bool> {
        Ok(self.read(key.as_bytes())?.is_some())
    }

    fn put(&self, key: &StoredKey, record: Option<&[u8]>) -> Result<Option<usize>> {
        if record.is_some_and(|record| record.len() > CHUNK_BYTES) {
            self.has_chunks.store(true, Ordering::Relaxed);
        }
        if self.has_chunks.load(Ordering::Relaxed) {
            return self.put_chunked(key, record);
        }
        Ok(self.write(key.as_bytes(), record)?.map(|old| old.len()))
    }

    fn scan(&self, from: &StoredKey, visit: &mut dyn FnMut(Head<'_>) -> ControlFlow<()>) -> Result<()> {
        for pair in self.db.range(from.as_bytes()..&[CHUNK][..]) {
            let (key, stored) = pair?;
            self.report_access(&key, stored.len())?;
            let (start, length) = head(&stored);
            if visit(Head::new(&key, start, length)?).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// `sled_sync` is what makes this durable.
    fn sync(&self) -> Result<()> {
        Ok(self.db.flush().map(drop)?)
    }
}
