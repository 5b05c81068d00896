//! The end of the log, kept in memory for the sites that follow it, and how far behind a position is.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_backend::Sequence;
use nmdb_core::{Core, LogReader};

use super::message::Lag;

/// A lag is known to this precision. Beyond so many marks, every other one goes.
const MARK_PERIOD: Duration = Duration::from_millis(10);
const MARKS_MAX: usize = 4096;

/// Entries that end with the journaled group `last`, and lack none after `after`.
pub struct Chunk {
    pub after: Sequence,
    pub last: Sequence,
    pub run: Vec<u8>,
}

/// When the entries after `after` began, and how many bytes the log had had.
struct Mark {
    after: Sequence,
    at: Instant,
    bytes: u64,
}

pub struct Backlog {
    reader: LogReader,
    buffer: Vec<u8>,
    chunks: VecDeque<Rc<Chunk>>,
    end: Sequence,
    /// Beyond the limit the oldest chunks go, and a follower that needs them is served from the journal.
    bytes: usize,
    bytes_max: usize,
    all_bytes: u64,
    marks: VecDeque<Mark>,
}

impl Backlog {
    pub fn new(core: &mut Core) -> Self {
        let marks = [Mark { after: Sequence(0), at: core.now().instant, bytes: 0 }].into();
        let bytes_max = (core.budget().total / 32).clamp(1 << 20, 64 << 20);
        let (reader, end) = (core.read_log(), core.journaled());
        Self { reader, buffer: Vec::new(), chunks: VecDeque::new(), end, bytes: 0, bytes_max, all_bytes: 0, marks }
    }

    /// Takes the log's new entries, and drops those up to `needed_after`.
    pub fn extend(&mut self, core: &Core, needed_after: Sequence) {
        self.reader.read(&mut self.buffer);
        let (after, now) = (std::mem::replace(&mut self.end, core.journaled()), core.now().instant);
        if after != self.end {
            if self.marks.back().is_none_or(|mark| now - mark.at >= MARK_PERIOD) {
                self.marks.push_back(Mark { after, at: now, bytes: self.all_bytes });
            }
            if self.marks.len() > MARKS_MAX {
                self.marks = std::mem::take(&mut self.marks).into_iter().step_by(2).collect();
            }
            self.all_bytes += self.buffer.len() as u64;
            if needed_after < self.end {
                self.bytes += self.buffer.len();
                self.chunks.push_back(Rc::new(Chunk { after, last: self.end, run: self.buffer.clone() }));
            }
        }
        while let Some(chunk) = self.chunks.pop_front_if(|it| it.last <= needed_after || self.bytes > self.bytes_max) {
            self.bytes -= chunk.run.len();
        }
    }

    /// The chunk with the entries that follow `position`.
    pub fn after(&self, position: Sequence) -> Option<Rc<Chunk>> {
        let chunk = self.chunks.get(self.chunks.partition_point(|chunk| chunk.last <= position))?;
        (chunk.after <= position).then(|| Rc::clone(chunk))
    }

    /// For a position from before this server became the primary, it counts from then.
    pub fn lag(&self, position: Sequence, now: Instant) -> Lag {
        let mark = self.marks.partition_point(|mark| mark.after <= position).checked_sub(1).map(|at| &self.marks[at]);
        let behind = |mark: &Mark| Lag { ms: (now - mark.at).as_millis() as u64, bytes: self.all_bytes - mark.bytes };
        mark.filter(|_| position < self.end).map(behind).unwrap_or_default()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes + self.buffer.capacity()
    }
}
