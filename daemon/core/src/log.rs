//! The head of the one ordered log: sequences, the turn's batch, and how far entries have got.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::entry::entries;
use nmdb_backend::journal::Batch;
use nmdb_backend::{Entry, Sequence, Watermarks};
use nmdb_disk::{Disk, Purpose, Room, Wants};
use nmdb_transport::{Level, RefusalKind};

use crate::halt::Halt;

/// The turn's buffer, and a reader's, keep this much capacity at most.
const BUFFER_BYTES_KEPT: usize = 4 << 20;
const READER_BYTES_KEPT: usize = 512 << 10;

/// Gets every entry that is written on this server while it lives, cache-only ones too. Its owner empties it in
/// every turn, or drops it.
#[derive(Default)]
pub struct LogReader(Rc<RefCell<Vec<u8>>>);

impl LogReader {
    /// Replaces the contents of `run` with the entries since the last call.
    pub fn read(&self, run: &mut Vec<u8>) {
        run.clear();
        run.shrink_to(READER_BYTES_KEPT);
        std::mem::swap(run, &mut self.0.borrow_mut());
    }
}

/// A group that several commands add to. They have taken effect, but it has not entered the log yet.
struct OpenGroup {
    start: usize,
    mix: Mix,
    level: Level,
}

pub struct Log {
    sequence: Sequence,
    /// The turn's journaled entries, and behind them those of the group that is being written.
    pub buffer: Vec<u8>,
    /// Where that group starts. While one is open, this is where the running command's entries start.
    group_start: usize,
    open: Option<OpenGroup>,
    /// The last sequence in `buffer`.
    buffered: Sequence,
    wants: Wants,
    pub readers: Vec<LogReader>,
    /// How far the mirrors that must acknowledge have got, if any must.
    pub mirrored: Option<Watermarks>,
    /// `None` with the null store.
    pub disk: Option<Disk>,
}

impl Log {
    pub fn new(last: Sequence, disk: Option<Disk>) -> Self {
        Self {
            sequence: last,
            buffer: Batch::buffer(0),
            group_start: Batch::EMPTY_BYTES,
            open: None,
            buffered: last,
            wants: Wants::default(),
            readers: Vec::new(),
            mirrored: None,
            disk,
        }
    }

    /// That of the last group.
    #[inline]
    pub fn sequence(&self) -> Sequence {
        self.sequence
    }

    /// That of the last group with an entry for the journal.
    pub fn journaled(&self) -> Sequence {
        self.buffered
    }

    #[inline]
    pub fn group_start(&self) -> usize {
        self.group_start
    }

    pub fn add_reader(&mut self) -> LogReader {
        let reader = LogReader::default();
        self.readers.push(LogReader(Rc::clone(&reader.0)));
        reader
    }

    /// Whether an entry for the journal may be written now.
    #[inline]
    pub fn admit(&self, purpose: Purpose) -> Result<(), Halt> {
        // The running command's own entries don't count, or a large group could wait for ever behind small ones.
        match self.disk.as_ref().map_or(Room::Now, |disk| disk.room(purpose, self.group_start - Batch::EMPTY_BYTES)) {
            Room::Now => Ok(()),
            Room::Later => Err(Halt::Stall),
            Room::Failing(cause) => Err(failing(cause)),
        }
    }

    /// Makes whatever is entered next part of one group, up to `close_group`.
    #[inline]
    pub fn open_group(&mut self) {
        self.open.get_or_insert(OpenGroup { start: self.group_start, mix: Mix::default(), level: Level::Cache });
    }

    #[inline]
    pub fn open_bytes(&self) -> usize {
        self.open.as_ref().map_or(0, |open| self.buffer.len() - open.start)
    }

    /// `last` is the mix of the entries that were added behind those of the last command.
    pub fn close_group(&mut self, last: Mix) {
        if let Some(OpenGroup { start, mix, level }) = self.open.take() {
            self.group_start = start;
            self.enter(self.sequence.next(), mix.with(last), level);
        }
    }

    #[inline(never)]
    fn join(&mut self, mix: Mix, level: Level) -> Watermarks {
        let (sequence, mut need) = (self.sequence.next(), Watermarks::default());
        let is_journaled = self.disk.is_some() && mix.last_journaled != Sequence(0);
        if let Some(open) = &mut self.open {
            (open.mix, open.level) =
                (open.mix.with(mix), if is_journaled { open.level.max(level) } else { open.level });
        }
        self.group_start = self.buffer.len();
        if is_journaled {
            *if level == Level::Sync { &mut need.synced } else { &mut need.written } = sequence;
        } else if self.mirrored.is_some() {
            need.cached = sequence;
        }
        need
    }

    /// Enters the groups at the end of `buffer`, the last of which has `sequence`. Returns what a reply that
    /// depends on them needs.
    #[inline(always)]
    pub fn enter(&mut self, sequence: Sequence, mix: Mix, level: Level) -> Watermarks {
        if self.open.is_some() {
            return self.join(mix, level);
        }
        let (start, mut need) = (self.group_start, Watermarks::default());
        self.sequence = sequence;
        for reader in &self.readers {
            reader.0.borrow_mut().extend_from_slice(&self.buffer[start..]);
        }
        if self.disk.is_none() || mix.last_journaled == Sequence(0) {
            self.buffer.truncate(start);
            need.cached = if self.mirrored.is_some() { sequence } else { Sequence(0) };
            return need;
        }
        if mix.has_cache_only {
            let all = self.buffer.split_off(start);
            let journaled = entries(&all).filter(|(entry, _)| entry.change.is_journaled());
            journaled.for_each(|(_, bytes)| self.buffer.extend_from_slice(bytes));
        }
        (self.buffered, self.group_start) = (mix.last_journaled, self.buffer.len());
        *if level == Level::Sync { &mut self.wants.sync } else { &mut self.wants.write } = true;
        *if level == Level::Sync { &mut need.synced } else { &mut need.written } = sequence;
        need
    }

    /// Writes the turn's entries to the journal, and queues them for the database thread. While the
    /// journal fails they stay in the buffer, where only the daemon's own few entries are then added.
    pub fn end_batch(&mut self) {
        let length = self.buffer.len();
        if let Some(disk) = self.disk.as_mut().filter(|disk| length > Batch::EMPTY_BYTES && disk.failure().is_none()) {
            // A batch lives until it is synced, so it gets no more memory than it needs.
            let bytes = if length < self.buffer.capacity() / 2 {
                let exact = self.buffer.clone();
                self.buffer.truncate(Batch::EMPTY_BYTES);
                exact
            } else {
                std::mem::replace(&mut self.buffer, Batch::buffer((length + length / 4).min(BUFFER_BYTES_KEPT)))
            };
            self.group_start = Batch::EMPTY_BYTES;
            disk.append(bytes, self.buffered, std::mem::take(&mut self.wants));
        }
        if self.buffer.capacity() > BUFFER_BYTES_KEPT + Batch::EMPTY_BYTES {
            self.buffer.shrink_to(BUFFER_BYTES_KEPT);
        }
        self.readers.retain(|reader| Rc::strong_count(&reader.0) > 1);
    }

    /// Hands the queued jobs to the database thread. On a tick nothing is held back.
    pub fn send(&mut self, is_tick: bool) {
        // What a power cut elsewhere could take back must stay where it can be cut.
        let acknowledged = self.local().written.min(self.mirrored.map_or(self.sequence, |mirrored| mirrored.synced));
        self.disk.iter_mut().for_each(|disk| disk.send(acknowledged, is_tick));
    }

    /// Goes on from a log that was cut or replaced, and is synced up to its end, `last`.
    pub fn start_again(&mut self, last: Sequence) {
        (self.sequence, self.buffered) = (last, last);
    }

    /// How far the log has got on this server. Cache-only entries hold up no watermark.
    pub fn local(&self) -> Watermarks {
        let Some(disk) = &self.disk else { return Watermarks::all(self.sequence) };
        let reach = |journaled: Sequence| if journaled >= self.buffered { self.sequence } else { journaled };
        Watermarks { cached: self.sequence, written: reach(disk.written()), synced: reach(disk.progress().synced) }
    }

    /// How far replies may leave.
    pub fn acknowledged(&self) -> Watermarks {
        self.mirrored.map_or(self.local(), |mirrored| self.local().min(mirrored))
    }
}

#[cold]
fn failing(cause: &str) -> Halt {
    Halt::refuse(RefusalKind::Store, format!("the journal takes no writes: {cause}"))
}

/// What kinds of entry a run holds.
#[derive(Clone, Copy, Default)]
pub struct Mix {
    last_journaled: Sequence,
    has_cache_only: bool,
}

impl Mix {
    fn with(self, other: Self) -> Self {
        let last_journaled = self.last_journaled.max(other.last_journaled);
        Self { last_journaled, has_cache_only: self.has_cache_only || other.has_cache_only }
    }

    #[inline(always)]
    pub fn add(&mut self, entry: &Entry<'_>) {
        if entry.change.is_journaled() {
            self.last_journaled = entry.sequence;
        } else {
            self.has_cache_only = true;
        }
    }
}
