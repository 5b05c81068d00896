//! fjall's own journal, which release 1.0.0 wrote to: taking it over, damage that fjall would make worse by opening,
//! and how a copy is made to open all the same.
//!
//! fjall cuts its own journal at the first batch that it cannot parse, and deletes a keyspace whose
//! description is gone. And it takes a batch for damage whose middle a power cut has left unwritten. A batch
//! of fjall 3, as nmdb wrote them, is a start marker, one item and an end marker with the item's XXH3.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use fjall::{Database, KeyspaceCreateOptions};
use lsm_tree::AbstractTree;

use super::STAMP;
use crate::Sequence;
use crate::bytes::Reader;
use crate::error::{Doing, Error, Result};
use crate::store::{Expected, decode_stamp};
use crate::sync::sync_directory;

const KEYSPACES: &str = "keyspaces";
const START: u8 = 1;
const END: u8 = 3;
const TRAILER: [u8; 4] = *b"FJL\x03";
/// Of a batch, before its key and after its value.
const HEAD_BYTES: usize = 34;
const TAIL_BYTES: usize = 13;
const STAMP_BATCH_BYTES: usize = HEAD_BYTES + STAMP.len() + 8 + TAIL_BYTES;
const SECTOR_BYTES: usize = 512;
const READ_BYTES: u64 = 256 << 10;
/// The keyspace that describes the others.
const DESCRIPTIONS: &str = "keyspaces/0";
const VERSION: &str = "version";

struct Batch<'a> {
    length: usize,
    key: &'a [u8],
    value: &'a [u8],
}

/// Where a journal's chain of batches ends, and what follows.
#[derive(Default)]
struct Break {
    offset: u64,
    /// The batch there has a sector of zeros.
    has_hole: bool,
    /// The end of some batch follows.
    has_remains: bool,
    /// A stamp that was synced follows, and did not come before.
    hides_stamp: bool,
}

impl From<fjall::Error> for Error {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(cause) => Self::of_store(&cause),
            fjall::Error::Storage(error) => error.into(),
            fjall::Error::Locked => Self::Store("fjall's files are still in use".into()),
            fjall::Error::JournalRecovery(_) => Self::Corrupt("fjall's own journal is garbled".into()),
            _ => Self::Corrupt("a file of fjall's is missing or garbled".into()),
        }
    }
}

/// Has fjall make the store, or move what its journal holds into the tree of records. Returns that tree's folder.
pub fn take_over(store: &Path) -> Result<PathBuf> {
    let is_empty = |path: &PathBuf| fs::metadata(path).is_ok_and(|file| file.len() == 0);
    let tree = || store.join(KEYSPACES).join(records_id(store).to_string());
    if tree().join("current").exists() && journals(store)?.iter().all(is_empty) {
        return Ok(tree());
    }
    {
        let database = Database::builder(store).worker_threads_unchecked(0).cache_size(1 << 20).open()?;
        database.keyspace("records", KeyspaceCreateOptions::default)?.tree.flush_active_memtable(0)?;
    }
    // fjall syncs a new keyspace's folder, and not the one that names it.
    sync_directory(&store.join(KEYSPACES))?;
    // The files stay, since without one fjall would number its writes from 0 again.
    for path in journals(store)? {
        File::create(&path).and_then(|file| file.sync_all()).doing("cut", &path)?;
    }
    Ok(tree())
}

pub fn inspect(store: &Path, expected: Expected) -> Result<()> {
    let records = format!("{KEYSPACES}/{}/current", records_id(store));
    let needed = [VERSION, "keyspaces/0/current", &records].map(|name| store.join(name));
    if let Some(missing) = needed.iter().find(|path| !path.exists()) {
        return Err(Error::Corrupt(format!("{} is missing", missing.display())));
    }
    let journals = journals(store)?;
    for path in &journals {
        let end = find_break(path, expected.applied).doing("read", path)?;
        // fjall syncs a journal before it begins the next.
        if end.hides_stamp || (end.has_remains && Some(path) != journals.last()) {
            return Err(Error::Corrupt(format!("{} is garbled before its last synced write", path.display())));
        }
        // Without a stamp, only a hole tells a torn end from a flipped bit.
        if end.has_remains && (expected.is_stamped || expected.applied == Sequence(0) || end.has_hole) {
            log::warn!("cutting the torn end of {} at offset {}", path.display(), end.offset);
            let file = File::options().write(true).open(path).doing("open", path)?;
            file.set_len(end.offset).and_then(|()| file.sync_all()).doing("cut", path)?;
        }
    }
    Ok(())
}

/// The id of the keyspace with the records. It is 1, unless a crash came while the store was being made.
fn records_id(store: &Path) -> u64 {
    let names = fs::read_dir(store.join(KEYSPACES)).into_iter().flatten().flatten().map(|file| file.file_name());
    names.filter_map(|name| name.to_str()?.parse().ok()).fold(1, u64::max)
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
    if let id @ 2.. = records_id(store) {
        // fjall numbers a new keyspace after the highest folder that it finds.
        drop(Database::builder(&fresh).open()?);
        let lower = fresh.join(KEYSPACES).join((id - 1).to_string());
        fs::create_dir(&lower).doing("create", &lower)?;
    }
    take_over(&fresh)?;
    fs::create_dir_all(&old).and_then(|()| fs::remove_dir_all(&old)).doing("remove", &old)?;
    for name in [DESCRIPTIONS, VERSION] {
        fs::rename(fresh.join(name), store.join(name)).doing("replace", &store.join(name))?;
    }
    Ok(())
}

/// Oldest first.
fn journals(store: &Path) -> Result<Vec<PathBuf>> {
    let number = |path: &PathBuf| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok();
    let paths = fs::read_dir(store).doing("list", store)?.flatten().map(|file| file.path());
    let mut journals: Vec<_> = paths.filter(|path| number(path).is_some()).collect();
    journals.sort_by_key(number);
    Ok(journals)
}

fn find_break(journal: &Path, applied: Sequence) -> io::Result<Break> {
    let (mut file, mut bytes, mut found) = (File::open(journal)?, Vec::new(), Break::default());
    let (mut unread, mut is_broken, mut has_reached) = (file.metadata()?.len() as usize, false, false);
    let stamp = |batch: &Batch<'_>| (batch.key == STAMP).then(|| decode_stamp(Some(batch.value)));
    while let read @ 1.. = file.by_ref().take(READ_BYTES).read_to_end(&mut bytes)? {
        unread = unread.saturating_sub(read);
        let mut rest = &bytes[..];
        while !is_broken && let Some(batch) = batch(rest) {
            has_reached |= stamp(&batch) >= Some(applied);
            found.offset += batch.length as u64;
            rest = &rest[batch.length..];
        }
        let is_final = |length: &usize| !is_broken && (*length <= rest.len() || *length > rest.len() + unread);
        if let Some(length) = stated_length(rest).filter(is_final) {
            let mut zeros = rest[..length.min(rest.len())].split(|byte| *byte != 0);
            (is_broken, found.has_hole) = (true, zeros.any(|zeros| zeros.len() >= SECTOR_BYTES));
        }
        if is_broken {
            for end in memchr::memmem::find_iter(rest, &TRAILER).map(|trailer| trailer + TRAILER.len()) {
                let stamp = end.checked_sub(STAMP_BATCH_BYTES).and_then(|start| stamp(&batch(&rest[start..])?));
                found.hides_stamp |= !has_reached && stamp.is_some_and(|stamp| stamp <= applied);
                found.has_remains = true;
            }
            rest = &rest[rest.len().saturating_sub(STAMP_BATCH_BYTES)..];
        }
        bytes.drain(..bytes.len() - rest.len());
    }
    Ok(found)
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
