//! The end of the journal that is appended to: one `pwrite` to the page cache for each turn, never a sync.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::segment::{HEADER_BYTES, Header, Segment};
use crate::Sequence;

/// One turn's entries, on their way to the database thread.
pub struct Batch {
    pub(super) segment: Arc<Segment>,
    offset: u64,
    pub(super) header: Header,
    pub(super) bytes: Vec<u8>,
}

impl Batch {
    /// The length of a buffer with no entries.
    pub const EMPTY_BYTES: usize = HEADER_BYTES;

    /// An empty buffer for `Appender::append`. Entries are added at its end.
    pub fn buffer(capacity: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + capacity);
        bytes.resize(HEADER_BYTES, 0);
        bytes
    }

    /// After an error the batch must still go to the database thread, which writes it again.
    pub fn write(&mut self) -> io::Result<()> {
        self.segment.name.seal(self.header, &mut self.bytes);
        self.segment.file.write_all_at(&self.bytes, self.offset)
    }

    pub fn entries(&self) -> &[u8] {
        &self.bytes[HEADER_BYTES..]
    }

    pub fn last(&self) -> Sequence {
        self.header.last
    }

    /// The memory that the batch holds.
    pub fn bytes(&self) -> usize {
        self.bytes.capacity()
    }
}

pub struct Appender {
    segment: Arc<Segment>,
    offset: u64,
    spare: Option<Arc<Segment>>,
    last: Sequence,
    /// The highest synced position that a batch states.
    stated: Sequence,
}

impl Appender {
    pub(super) fn new(segment: Arc<Segment>, offset: u64, last: Sequence) -> Self {
        Self { segment, offset, spare: None, last, stated: Sequence(0) }
    }

    pub fn add_spare(&mut self, spare: Arc<Segment>) {
        self.spare = Some(spare);
    }

    /// Whether the next batch starts in allocated space.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.offset < self.segment.capacity || self.spare.is_some()
    }

    /// The last journaled sequence.
    pub fn last(&self) -> Sequence {
        self.last
    }

    /// Whether an empty batch should state `synced`, so that damage before it can't pass for a torn tail.
    pub fn should_state(&self, synced: Sequence) -> bool {
        self.stated < synced.min(self.last) && self.has_room()
    }

    /// Places and writes a batch in one go.
    #[cfg(test)]
    pub fn append(&mut self, bytes: Vec<u8>, last: Sequence, synced: Sequence) -> (Batch, io::Result<()>) {
        let mut batch = self.place(bytes, last, synced);
        let written = batch.write();
        (batch, written)
    }

    /// Gives a buffer from `Batch::buffer`, whose last entry has the sequence `last`, its place in the journal.
    pub fn place(&mut self, bytes: Vec<u8>, last: Sequence, synced: Sequence) -> Batch {
        if self.offset > 0
            && self.offset + bytes.len() as u64 > self.segment.capacity
            && let Some(spare) = self.spare.take()
        {
            (self.segment, self.offset) = (spare, 0);
        }
        let header = Header { after: self.last, last, synced: synced.min(self.last) };
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        (self.last, self.stated) = (last, header.synced);
        Batch { segment: Arc::clone(&self.segment), offset, header, bytes }
    }
}
