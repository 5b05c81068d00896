//! The journal's files and the batches in them. `docs/storage.md` has the layout.
//!
//! A file's name holds its number and a random salt, which goes into every batch's checksum. So
//! neither a client's value nor what is left in a reused file can pass for a batch.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::Sequence;
use crate::bytes::Reader;
use crate::error::{Doing, Result};

pub const HEADER_BYTES: usize = 40;
const MAGIC: [u8; 4] = *b"\x89nmj";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub number: u64,
    salt: u32,
    pub path: PathBuf,
}

impl Name {
    pub fn new(folder: &Path, number: u64) -> Self {
        let salt = fastrand::u32(..);
        Self { number, salt, path: folder.join(format!("{number:012}-{salt:08x}.log")) }
    }

    fn parse(path: PathBuf) -> Option<Self> {
        let (number, salt) = path.file_name()?.to_str()?.strip_suffix(".log")?.split_once('-')?;
        Some(Self { number: number.parse().ok()?, salt: u32::from_str_radix(salt, 16).ok()?, path })
    }

    /// The segments in a folder, oldest first.
    pub fn list(folder: &Path) -> Result<Vec<Self>> {
        let mut names = Vec::new();
        for file in fs::read_dir(folder).doing("list", folder)? {
            names.extend(Self::parse(file.doing("list", folder)?.path()));
        }
        names.sort();
        Ok(names)
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        fs::read(&self.path).doing("read", &self.path)
    }

    pub fn first_header(&self) -> Option<Header> {
        let mut bytes = [0; HEADER_BYTES];
        File::open(&self.path).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        self.header(&bytes).map(|(header, ..)| header)
    }

    fn header_checksum(&self, header: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.salt);
        hasher.update(&header[..HEADER_BYTES - 4]);
        hasher.finalize().to_le_bytes()
    }

    /// Fills in the first `HEADER_BYTES` of a batch.
    pub fn seal(&self, header: Header, batch: &mut [u8]) {
        let (head, entries) = batch.split_at_mut(HEADER_BYTES);
        head[..4].copy_from_slice(&MAGIC);
        head[4..8].copy_from_slice(&(entries.len() as u32).to_le_bytes());
        head[8..16].copy_from_slice(&header.after.0.to_le_bytes());
        head[16..24].copy_from_slice(&header.last.0.to_le_bytes());
        head[24..32].copy_from_slice(&header.synced.0.to_le_bytes());
        head[32..36].copy_from_slice(&crc32fast::hash(entries).to_le_bytes());
        let checksum = self.header_checksum(head);
        head[36..].copy_from_slice(&checksum);
    }

    /// The header at the start of `bytes`, with the length and the checksum of its entries.
    pub fn header(&self, bytes: &[u8]) -> Option<(Header, usize, u32)> {
        let mut reader = Reader(bytes);
        let (magic, length) = (reader.array()?, reader.u32()?);
        let mut sequence = || reader.u64().map(Sequence);
        let header = Header { after: sequence()?, last: sequence()?, synced: sequence()? };
        let checksum = reader.u32()?;
        (magic == MAGIC && reader.array()? == self.header_checksum(bytes)).then_some((
            header,
            length as usize,
            checksum,
        ))
    }

    /// Every batch in a segment's bytes whose header is whole, also those behind damage.
    pub fn batches<'a>(&self, bytes: &'a [u8]) -> impl Iterator<Item = Found<'a>> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            loop {
                offset += memchr::memmem::find(bytes.get(offset..)?, &MAGIC)?;
                let Some((header, length, checksum)) = self.header(&bytes[offset..]) else {
                    offset += 1;
                    continue;
                };
                let (start, end) = (offset, offset + HEADER_BYTES + length);
                let entries = bytes.get(start + HEADER_BYTES..end).filter(|run| crc32fast::hash(run) == checksum);
                offset = if entries.is_some() { end } else { start + HEADER_BYTES };
                return Some(Found { header, entries, start, end });
            }
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The `last` of the batch before. Sequences between the two belong to cache-only entries.
    pub after: Sequence,
    pub last: Sequence,
    /// What had been synced when this batch was written.
    pub synced: Sequence,
}

pub struct Found<'a> {
    pub header: Header,
    /// `None` if they are damaged.
    pub entries: Option<&'a [u8]>,
    pub start: usize,
    pub end: usize,
}

/// A segment that is open for writing.
#[derive(Debug)]
pub struct Segment {
    pub name: Name,
    pub file: File,
    /// How much of it is allocated. A batch that starts before this may reach beyond it.
    pub capacity: u64,
}
