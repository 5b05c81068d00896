//! Reading the journal from a given sequence, for a mirror that is behind.

use std::fs::File;
use std::io::{BufReader, Read};

use super::Journal;
use super::recover::after;
use super::segment::HEADER_BYTES;
use crate::Sequence;
use crate::error::{Doing, Result};

impl Journal {
    /// About `bytes` of the entries after `position`, and the last sequence that they cover, which
    /// is at most `last`. `None` if the journal has dropped the first of them.
    pub fn read(&self, mut position: Sequence, last: Sequence, bytes: usize) -> Result<Option<(Vec<u8>, Sequence)>> {
        let (start, mut run, mut batch) = (position, Vec::new(), Vec::new());
        for used in self.used.iter().filter(|used| used.last > start) {
            let path = &used.name.path;
            let mut file = BufReader::with_capacity(64 << 10, File::open(path).doing("open", path)?);
            let mut head = [0; HEADER_BYTES];
            // After a failed write a segment ends in damage, and the next one repeats those batches.
            while run.len() < bytes
                && position < last
                && file.read_exact(&mut head).is_ok()
                && let Some((header, length, checksum)) = used.name.header(&head)
                && header.after <= position
            {
                if header.last <= position {
                    file.seek_relative(length as i64).doing("read", path)?;
                    continue;
                }
                batch.resize(length, 0);
                if file.read_exact(&mut batch).is_err() || crc32fast::hash(&batch) != checksum {
                    break;
                }
                run.extend_from_slice(after(&batch, position));
                position = header.last;
            }
            if run.len() >= bytes {
                break;
            }
        }
        Ok((position > start || start >= last).then_some((run, position)))
    }
}
