//! The end of the log in memory, cache-only entries included.
//!
//! Its batches are contiguous. Mirrors are fed from it by cursor, so a slow one has no queue of its own.

use std::collections::VecDeque;

use nmdb_backend::Sequence;

use super::Batch;

/// What a batch costs beside its entries.
const BATCH_OVERHEAD_BYTES: usize = 64;

pub struct ReplicationBacklog {
    /// Each batch's last sequence and entries.
    batches: VecDeque<(Sequence, Box<[u8]>)>,
    /// The sequence before the first batch.
    start: Sequence,
    bytes: usize,
    bytes_max: usize,
}

impl ReplicationBacklog {
    pub fn new(end: Sequence, bytes_max: usize) -> Self {
        Self { batches: VecDeque::new(), start: end, bytes: 0, bytes_max }
    }

    pub fn reset(&mut self, end: Sequence) {
        *self = Self::new(end, self.bytes_max);
    }

    pub fn end(&self) -> Sequence {
        self.batches.back().map_or(self.start, |(through, _)| *through)
    }

    /// Whether all that follows `position` is here.
    pub fn reaches(&self, position: Sequence) -> bool {
        position >= self.start
    }

    pub fn push(&mut self, run: &[u8], through: Sequence) {
        self.bytes += run.len() + BATCH_OVERHEAD_BYTES;
        self.batches.push_back((through, run.into()));
    }

    /// The batch that follows `position`.
    pub fn after(&self, position: Sequence) -> Option<Batch<'_>> {
        let index = self.batches.partition_point(|(through, _)| *through <= position);
        let (through, run) = self.batches.get(index).filter(|_| self.reaches(position))?;
        let after = index.checked_sub(1).map_or(self.start, |before| self.batches[before].0);
        Some(Batch { after, through: *through, run }.past(position))
    }

    /// Drops the oldest batches down to the limit, but none that follows `needed_after`.
    pub fn trim(&mut self, needed_after: Sequence) {
        while self.is_over_limit()
            && let Some((through, run)) = self.batches.pop_front_if(|(through, _)| *through <= needed_after)
        {
            self.bytes -= run.len() + BATCH_OVERHEAD_BYTES;
            self.start = through;
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_over_limit(&self) -> bool {
        self.bytes > self.bytes_max
    }
}
