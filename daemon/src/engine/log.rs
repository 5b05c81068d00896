//! The head of the one ordered log: sequences, the turn's batch, and how far entries have got.

use nmdb_backend::entry::entries;
use nmdb_backend::journal::{Appender, Batch};
use nmdb_backend::{Entry, Sequence, Watermarks};
use nmdb_transport::{Level, RefusalKind};

use super::Halt;
use crate::database::{DatabaseThread, Job, News, Progress};

/// The turn's buffer keeps this much capacity at most.
const BUFFER_BYTES_KEPT: usize = 4 << 20;

pub struct Log {
    sequence: Sequence,
    /// The turn's journaled entries, and behind them those of the group that is being written.
    pub buffer: Vec<u8>,
    /// The length of the turn's journaled entries.
    entered_bytes: usize,
    /// The last sequence in `buffer`.
    buffered: Sequence,
    wants_sync: bool,
    /// While this is `Some`, every entry is added to it, cache-only ones too. Its reader empties it.
    pub tap: Option<Vec<u8>>,
    /// The same, for a slot move.
    pub move_tap: Option<Vec<u8>>,
    /// How far the mirrors that must acknowledge have got, if any must.
    pub mirrored: Option<Watermarks>,
    /// `None` with the null store.
    pub disk: Option<Disk>,
}

/// The journal and the database thread behind it.
pub struct Disk {
    pub thread: DatabaseThread,
    pub progress: Progress,
    /// Jobs that go to the thread behind the turn's batch.
    pub after_batch: Vec<Job>,
    /// Writes are refused, for the reason given, until the database thread has repaired the journal.
    appender: Result<Appender, String>,
    /// The last sequence that was written without an error, and the last that was tried.
    written: Sequence,
    appended: Sequence,
    appended_bytes: u64,
    queue_bytes_max: usize,
    released: Sequence,
}

impl Disk {
    pub fn new(
        thread: DatabaseThread,
        appender: Result<Appender, String>,
        last: Sequence,
        queue_bytes_max: usize,
    ) -> Self {
        let progress = Progress { synced: last, has_room: true, ..Progress::default() };
        Self {
            thread,
            progress,
            after_batch: Vec::new(),
            appender,
            written: last,
            appended: last,
            appended_bytes: 0,
            queue_bytes_max,
            released: Sequence(0),
        }
    }

    /// Batches that are not synced yet.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        (self.appended_bytes - self.progress.freed_bytes) as usize
    }

    pub fn failure(&self) -> Option<&str> {
        self.appender.as_ref().err().map(String::as_str)
    }

    fn append(&mut self, bytes: Vec<u8>, last: Sequence, wants_sync: bool) {
        let Ok(appender) = &mut self.appender else { return };
        let (batch, written) = appender.append(bytes, last, self.progress.synced);
        let failure = written.err().map(|error| format!("cannot write to it: {error}"));
        self.appended_bytes += batch.bytes() as u64;
        self.appended = last;
        self.thread.push(Job::Appended { batch, failure: failure.clone(), wants_sync });
        match failure {
            Some(cause) => self.give_up_appender(cause),
            None => self.written = last,
        }
    }

    fn give_up_appender(&mut self, cause: String) {
        if std::mem::replace(&mut self.appender, Err(cause)).is_ok() {
            self.thread.push(Job::Repair);
        }
    }

    /// Takes the news that is about the journal, and hands back any other.
    pub fn hear(&mut self, news: News) -> Option<News> {
        match news {
            News::Progress(progress) => {
                if let Some(cause) = &progress.failure {
                    self.give_up_appender(cause.clone());
                }
                self.progress = *progress;
            }
            News::Spare(spare) => self.appender.iter_mut().for_each(|appender| appender.add_spare(spare.clone())),
            News::Repaired(appender) => (self.written, self.appender) = (appender.last(), Ok(appender)),
            other => return Some(other),
        }
        None
    }
}

impl Log {
    pub fn new(last: Sequence, disk: Option<Disk>) -> Self {
        Self {
            sequence: last,
            buffer: Batch::buffer(0),
            entered_bytes: 0,
            buffered: last,
            wants_sync: false,
            tap: None,
            move_tap: None,
            mirrored: None,
            disk,
        }
    }

    /// That of the last group.
    #[inline]
    pub fn sequence(&self) -> Sequence {
        self.sequence
    }

    #[inline]
    pub fn is_tapped(&self) -> bool {
        self.tap.is_some() || self.move_tap.is_some()
    }

    /// Whether an entry for the journal may be written now.
    #[inline]
    pub fn admit(&self) -> Result<(), Halt> {
        let Some(disk) = &self.disk else { return Ok(()) };
        let cause = match &disk.appender {
            Ok(appender) if appender.has_room() && disk.progress.has_room => {
                // The running command's own entries don't count, or a large group could wait for ever behind small ones.
                let is_short = disk.queued_bytes() + self.entered_bytes < disk.queue_bytes_max;
                return if is_short { Ok(()) } else { Err(Halt::Stall) };
            }
            Ok(_) => disk.progress.shortage.as_ref().ok_or(Halt::Stall)?,
            Err(cause) => cause,
        };
        Err(Halt::refuse(RefusalKind::Store, format!("the journal takes no writes: {cause}")))
    }

    /// Enters the groups from `start` on in `buffer`, the last of which has `sequence`. Returns
    /// what a reply that depends on them needs.
    #[inline(always)]
    pub fn enter(&mut self, start: usize, sequence: Sequence, mix: Mix, level: Level) -> Watermarks {
        self.sequence = sequence;
        if let Some(tap) = &mut self.tap {
            tap.extend_from_slice(&self.buffer[start..]);
        }
        if let Some(tap) = &mut self.move_tap {
            tap.extend_from_slice(&self.buffer[start..]);
        }
        let mut need = Watermarks::default();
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
        (self.buffered, self.entered_bytes) = (mix.last_journaled, self.buffer.len() - Batch::EMPTY_BYTES);
        self.wants_sync |= level == Level::Sync;
        *if level == Level::Sync { &mut need.synced } else { &mut need.written } = sequence;
        need
    }

    /// Writes the turn's entries to the journal, and queues them for the database thread. While the
    /// journal fails they stay in the buffer, where only the daemon's own few entries are then added.
    pub fn end_turn(&mut self) {
        let length = self.buffer.len();
        if let Some(disk) = self.disk.as_mut().filter(|disk| length > Batch::EMPTY_BYTES && disk.appender.is_ok()) {
            // A batch lives until it is synced, so it gets no more memory than it needs.
            let bytes = if length < self.buffer.capacity() / 2 {
                let exact = self.buffer.clone();
                self.buffer.truncate(Batch::EMPTY_BYTES);
                exact
            } else {
                std::mem::replace(&mut self.buffer, Batch::buffer((length + length / 4).min(BUFFER_BYTES_KEPT)))
            };
            self.entered_bytes = 0;
            disk.append(bytes, self.buffered, std::mem::take(&mut self.wants_sync));
        }
        if self.buffer.capacity() > BUFFER_BYTES_KEPT + Batch::EMPTY_BYTES {
            self.buffer.shrink_to(BUFFER_BYTES_KEPT);
        }
    }

    /// Hands the queued jobs to the database thread. On a tick nothing is held back.
    pub fn send(&mut self, is_tick: bool) {
        // What a power cut elsewhere could take back must stay where it can be cut.
        let acknowledged = self.local().written.min(self.mirrored.map_or(self.sequence, |mirrored| mirrored.synced));
        let Some(disk) = &mut self.disk else { return };
        if is_tick && disk.appender.as_ref().is_ok_and(|appender| appender.should_state(disk.progress.synced)) {
            disk.append(Batch::buffer(0), disk.appended, false);
        }
        disk.after_batch.drain(..).for_each(|job| disk.thread.push(job));
        let acknowledged = acknowledged.min(disk.appended);
        if disk.released != acknowledged {
            disk.released = acknowledged;
            disk.thread.push(Job::Acknowledged(acknowledged));
        }
        disk.thread.send(is_tick || disk.queued_bytes() >= disk.queue_bytes_max / 2);
    }

    /// Stops appending until the database thread has rewritten the journal. False if the journal is failing.
    pub fn suspend(&mut self) -> bool {
        self.end_turn();
        let working = self.disk.as_mut().filter(|disk| disk.appender.is_ok());
        working.map(|disk| disk.appender = Err("it is being rewritten to match the primary's".into())).is_some()
    }

    /// Goes on from a log that was cut or replaced, and is synced up to its end, `last`.
    pub fn start_again(&mut self, last: Sequence, touched: Sequence) {
        (self.sequence, self.buffered) = (last, last);
        if let Some(disk) = &mut self.disk {
            (disk.written, disk.appended, disk.released) = (last, last, touched);
            (disk.progress.synced, disk.progress.touched) = (last, touched);
        }
    }

    /// How far the log has got on this server. Cache-only entries hold up no mark.
    pub fn local(&self) -> Watermarks {
        let Some(disk) = &self.disk else { return Watermarks::all(self.sequence) };
        let reach = |journaled: Sequence| if journaled >= self.buffered { self.sequence } else { journaled };
        Watermarks { cached: self.sequence, written: reach(disk.written), synced: reach(disk.progress.synced) }
    }

    /// How far replies may leave.
    pub fn acknowledged(&self) -> Watermarks {
        self.mirrored.map_or(self.local(), |mirrored| self.local().min(mirrored))
    }
}

/// What kinds of entry a run holds.
#[derive(Clone, Copy, Default)]
pub struct Mix {
    last_journaled: Sequence,
    has_cache_only: bool,
}

impl Mix {
    #[inline(always)]
    pub fn add(&mut self, entry: &Entry<'_>) {
        if entry.change.is_journaled() {
            self.last_journaled = entry.sequence;
        } else {
            self.has_cache_only = true;
        }
    }
}
