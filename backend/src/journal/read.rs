//! Reading the journal from a given sequence, for a mirror that is behind.

use std::fs::File;
use std::io::{BufReader, Read};
use std::ops::ControlFlow;

use super::Journal;
use super::recover::after;
use super::segment::HEADER_BYTES;
use crate::Sequence;
use crate::error::{Doing, Result};

/// How much `read_through` holds at a time.
const RUN_BYTES: usize = 2 << 20;

impl Journal {
    /// The earliest position, from `after` on, from which the journal can be read up to `last` without a break.
    pub(crate) fn readable_after(&self, after: Sequence, last: Sequence) -> Result<Sequence> {
        let mut start = after;
        loop {
            let reached = self.read_through(start, last, |_| ControlFlow::Continue(()))?;
            if reached >= last {
                return Ok(start);
            }
            let mut starts = self.used.iter().filter_map(|used| Some(used.name.first_header()?.after));
            start = starts.find(|start| *start > reached).map_or(last, |start| start.min(last));
        }
    }

    /// Visits the entries after `position` in runs, up to `last` or a break, and returns how far it got.
    pub(crate) fn read_through(
        &self,
        mut position: Sequence,
        last: Sequence,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<Sequence> {
        while position < last
            && let Some((run, through)) = self.read(position, last, RUN_BYTES)?
            && visit(&run).is_continue()
        {
            position = through;
        }
        Ok(position)
    }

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
