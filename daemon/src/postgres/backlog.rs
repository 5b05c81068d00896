//! Lazy writes that PostgreSQL does not have yet.
//!
//! Each command's writes are one stored record in a keyspace that no client can select, so they are
//! journaled and mirrored as any other, and they are deleted through the log once PostgreSQL has them.
//! A primary also holds them all in memory, with the rows that they make; it reads them back from the
//! store before it serves the bucket. They go to the table in order, and only when acknowledged.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_backend::database::{Database, Scan};
use nmdb_backend::postgres::{Applied, Batch, Failure, Group, Job, Position, Row, Strategy};
use nmdb_backend::{Change, KeyspaceId, Record, StoredKey, Watermarks};
use nmdb_transport::{Level, RefusalKind};
use serde::{Deserialize, Serialize};

use super::RowCopy;
use crate::engine::{Engine, Halt};

/// The `SELECT` number of the backlog's keyspace.
pub const BACKLOG_NUMBER: u8 = u8::MAX;
/// A bucket's backlog may take one part in this many of `--memory`. Then writers wait or, if the
/// database takes nothing, are refused.
const MEMORY_PARTS: usize = 8;
/// A batch ends with the group that takes it past either of these. A smaller one waits for a tick.
const BATCH_WRITES: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
/// What a write costs in memory, beside twice its stored form.
const WRITE_BYTES: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const PAGE_ROWS: usize = 1024;

/// The value of a record in the backlog's keyspace, as JSON. A new form gets a new name.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Stored<G> {
    Group(G),
    /// See `Applied::carried`.
    Carried {
        key: String,
        row: Row,
    },
}

fn group_key(Position { epoch, sequence }: Position) -> String {
    format!("{{lazy}}group {epoch:016x} {sequence:016x}")
}

fn carried_key(key: &str) -> String {
    format!("{{lazy}}carried {key}")
}

/// The key and the value of a group's record.
pub fn stored_group(group: &Group) -> (String, String) {
    (group_key(group.position), serde_json::json!(Stored::Group(group)).to_string())
}

struct Pending {
    group: Group,
    need: Watermarks,
    bytes: usize,
}

/// A row with pending writes, as reads show it.
pub struct Dirty {
    pub copy: RowCopy,
    pub need: Watermarks,
    last: Position,
    carried: Option<Row>,
}

#[derive(Default, PartialEq)]
enum State {
    #[default]
    Unread,
    Reading,
    Ready,
}

#[derive(Default)]
pub struct Backlog {
    /// The id of the epoch in which this server is the primary, or `None` if it is not.
    term: Option<u64>,
    /// Rises with each change of `term`, and tells answers from before one.
    run: u64,
    state: State,
    pending: VecDeque<Pending>,
    pub dirty: HashMap<String, Dirty>,
    pub bytes: usize,
    /// How many groups the batch under way has.
    sent: Option<usize>,
    has_fence: bool,
    /// Changes to the records that the log has yet to take, and what the last ones need.
    unlogged: Vec<(String, Option<String>)>,
    logged: Watermarks,
    retry_at: Option<Instant>,
    /// Why the last batch, or the reading, failed.
    pub failure: Option<Failure>,
}

impl Backlog {
    pub fn groups(&self) -> usize {
        self.pending.len()
    }

    #[inline]
    pub fn is_known_empty(&self) -> bool {
        self.state == State::Ready && self.dirty.is_empty()
    }

    /// No command may use the table until the pending writes are known.
    #[inline]
    pub fn admit_command(&self) -> Result<(), Halt> {
        match &self.failure {
            _ if self.state == State::Ready => Ok(()),
            Some(failure) => Err(failure.clone().into()),
            None => Err(Halt::Stall),
        }
    }

    /// Whether a write may be added or, where the bucket is no longer lazy, go past.
    pub fn admit_write(&self, strategy: Strategy, memory_bytes: usize) -> Result<(), Halt> {
        let bytes_max = if strategy == Strategy::Lazy { memory_bytes / MEMORY_PARTS } else { 1 };
        match &self.failure {
            Some(deposed @ Failure::Deposed(_)) => Err(deposed.clone().into()),
            _ if self.bytes < bytes_max => Ok(()),
            None => Err(Halt::Stall),
            Some(failure) => Err(Halt::refuse(
                RefusalKind::Busy,
                format!("{} bytes of lazy writes are pending, and no more fit; {failure}", self.bytes),
            )),
        }
    }

    /// `copies` are the rows that the group's writes leave.
    pub fn push(&mut self, group: Group, copies: Vec<RowCopy>, stored_bytes: usize, need: Watermarks) {
        let mut bytes = stored_bytes + WRITE_BYTES * copies.len();
        for (write, copy) in group.writes.iter().zip(copies) {
            bytes += copy.row.as_ref().map_or(0, String::len);
            let carried = self.dirty.remove(&write.key).and_then(|dirty| dirty.carried);
            self.dirty.insert(write.key.clone(), Dirty { copy, need, last: group.position, carried });
        }
        self.bytes += bytes;
        self.pending.push_back(Pending { group, need, bytes });
    }
}

impl Engine {
    pub fn backlog_keyspace(&self, bucket: usize) -> Option<KeyspaceId> {
        let name = &self.buckets[bucket].config.name;
        let mut keyspaces = self.catalog.keyspaces();
        keyspaces.find(|&(other, number, _)| other == name && number == BACKLOG_NUMBER).map(|(.., id)| id)
    }

    fn backlog(&mut self, bucket: usize) -> &mut Backlog {
        &mut self.buckets[bucket].table_mut().backlog
    }

    /// Starts afresh if this server has become the primary, or has ceased to be.
    pub(super) fn follow_role(&mut self, bucket: usize) {
        let term = self.catalog.epochs().last().filter(|_| self.replication.is_primary()).map(|epoch| epoch.id);
        if self.backlog(bucket).term != term {
            self.drop_copies(bucket);
            let backlog = self.backlog(bucket);
            *backlog = Backlog { term, run: backlog.run + 1, ..Backlog::default() };
        }
        let now = self.now.instant;
        let backlog = self.backlog(bucket);
        if backlog.state != State::Unread || backlog.retry_at.is_some_and(|at| now < at) {
            return;
        }
        let run = backlog.run;
        match self.backlog_keyspace(bucket).filter(|_| term.is_some() && self.log.disk.is_some()) {
            Some(keyspace) => self.read_backlog(bucket, run, StoredKey::start_of(keyspace), Vec::new()),
            None => self.backlog(bucket).state = State::Ready,
        }
    }

    fn read_backlog(&mut self, bucket: usize, run: u64, from: StoredKey, mut found: Vec<(Stored<Group>, usize)>) {
        self.backlog(bucket).state = State::Reading;
        let read = move |database: &mut Database| {
            let until = StoredKey::end_of(from.keyspace());
            let scan = Scan { from, until, rows_max: PAGE_ROWS, bytes_max: BATCH_BYTES, with_values: true };
            let page = database.scan(&scan, 0).map_err(|error| error.to_string())?;
            for value in page.rows.iter().map(|row| row.record().value) {
                found.push((serde_json::from_slice(value).map_err(|error| error.to_string())?, value.len()));
            }
            Ok::<_, String>((found, page.next))
        };
        self.ask(read, move |engine, page| {
            let done = match page {
                _ if engine.backlog(bucket).run != run => return,
                Ok((found, Some(next))) => return engine.read_backlog(bucket, run, next, found),
                Ok((found, None)) => engine.restore_backlog(bucket, found).map_err(|failure| failure.to_string()),
                Err(cause) => Err(cause),
            };
            let (term, failure) = (engine.backlog(bucket).term, engine.backlog(bucket).failure.take());
            match done {
                Ok(()) => engine.backlog(bucket).state = State::Ready,
                Err(cause) => {
                    *engine.backlog(bucket) = Backlog { term, run, failure, ..Backlog::default() };
                    engine.fail_backlog(bucket, Failure::Unavailable(format!("cannot read the lazy writes: {cause}")));
                }
            }
        });
    }

    /// `found` is in the order of its keys, which is that of the groups.
    fn restore_backlog(&mut self, bucket: usize, found: Vec<(Stored<Group>, usize)>) -> Result<(), Failure> {
        let (need, mut carried) = (Watermarks { written: self.log.sequence(), ..Watermarks::default() }, Vec::new());
        for (stored, bytes) in found {
            let group = match stored {
                Stored::Group(group) => group,
                Stored::Carried { key, row } => {
                    carried.push((key, row));
                    continue;
                }
            };
            let mut copies = Vec::new();
            for write in &group.writes {
                let about = Record { version: self.new_row_version(bucket), ..Record::default() };
                let table = self.buckets[bucket].table();
                let earlier = table.backlog.dirty.get(&write.key).and_then(|dirty| dirty.copy.row.as_deref());
                let (row, is_partial) = table.row_after(write, earlier)?;
                copies.push(RowCopy { row, is_partial, about });
            }
            self.backlog(bucket).push(group, copies, bytes, need);
        }
        for (key, row) in carried {
            self.backlog(bucket).dirty.entry(key).and_modify(|dirty| dirty.carried = Some(row));
        }
        Ok(())
    }

    fn fail_backlog(&mut self, bucket: usize, failure: Failure) {
        if self.backlog(bucket).failure.as_ref() != Some(&failure) {
            log::warn!("the lazy writes of the bucket {} must wait: {failure}", self.buckets[bucket].config.name);
        }
        (self.backlog(bucket).failure, self.backlog(bucket).retry_at) =
            (Some(failure), Some(self.now.instant + RETRY_PAUSE));
    }

    /// Logs what the last batch has settled, and sends the next.
    pub(super) fn write_behind(&mut self, bucket: usize, is_tick: bool) {
        let table = self.buckets[bucket].table();
        let backlog = &table.backlog;
        let is_due = !backlog.unlogged.is_empty()
            || backlog.pending.len() >= BATCH_WRITES
            || backlog.bytes >= BATCH_BYTES
            || is_tick && (!backlog.pending.is_empty() || !backlog.has_fence && table.settings.write == Strategy::Lazy);
        let is_free = backlog.state == State::Ready && backlog.term.is_some() && backlog.sent.is_none();
        if !is_due || !is_free || self.is_passive || self.replication.admit_write().is_err() {
            return;
        }
        if !backlog.unlogged.is_empty() {
            self.log_settled(bucket);
        }
        let table = self.buckets[bucket].table();
        let (backlog, epochs) = (&table.backlog, self.catalog.epochs());
        // The fence must never name an epoch that a crash or a failover could take back.
        let is_ready = backlog.unlogged.is_empty()
            && self.acknowledged.covers(&backlog.logged)
            && epochs.last().is_some_and(|epoch| self.acknowledged.synced >= epoch.first)
            && backlog.retry_at.is_none_or(|at| self.now.instant >= at);
        let (mut writes, mut bytes) = (0, 0);
        let batch = backlog.pending.iter().take_while(|pending| {
            let has_room = is_ready && writes < BATCH_WRITES && bytes < BATCH_BYTES;
            (writes, bytes) = (writes + pending.group.writes.len(), bytes + pending.bytes);
            has_room && self.acknowledged.covers(&pending.need)
        });
        let groups: Vec<_> = batch.map(|pending| pending.group.clone()).collect();
        if !is_ready || groups.is_empty() && backlog.has_fence {
            return;
        }
        let keys = groups.iter().flat_map(|group| &group.writes).map(|write| &write.key);
        let carried = keys.filter_map(|key| Some((key.clone(), backlog.dirty.get(key)?.carried.clone()?))).collect();
        let (count, name) = (groups.len(), self.buckets[bucket].config.name.clone());
        let batch = Batch { bucket: name, epochs: epochs.to_vec(), groups, carried };
        match table.thread.post(bucket, Job::Apply { id: backlog.run, batch }) {
            Ok(()) => self.backlog(bucket).sent = Some(count),
            Err(failure) => self.fail_backlog(bucket, failure),
        }
    }

    fn log_settled(&mut self, bucket: usize) {
        let Some(keyspace) = self.backlog_keyspace(bucket).filter(|_| self.log.admit().is_ok()) else { return };
        let unlogged = std::mem::take(&mut self.backlog(bucket).unlogged);
        let changes = unlogged.iter().map(|(key, value)| Change::Stored {
            keyspace,
            key: key.as_bytes(),
            record: value.as_ref().map(|value| Record::new(value.as_bytes())),
        });
        self.backlog(bucket).logged = self.write(&changes.collect::<Vec<_>>(), Level::Async);
    }

    pub(super) fn take_applied(&mut self, bucket: usize, run: u64, applied: Result<Applied, Failure>) {
        let backlog = self.backlog(bucket);
        let is_current = backlog.run == run;
        let (count, mut applied) = match (backlog.sent.take_if(|_| is_current), applied) {
            (Some(count), Ok(applied)) => (count, applied),
            (None, _) => return self.doubt_copies(bucket),
            (Some(_), Err(failure)) => {
                if matches!(failure, Failure::Unknown(_)) {
                    self.doubt_copies(bucket);
                }
                return self.fail_backlog(bucket, failure);
            }
        };
        (backlog.has_fence, backlog.failure, backlog.retry_at) = (true, None, None);
        let (mut written, mut done) = (HashMap::default(), Position::default());
        for Pending { group, bytes, .. } in backlog.pending.drain(..count) {
            backlog.bytes -= bytes;
            backlog.unlogged.push((group_key(group.position), None));
            written.extend(group.writes.into_iter().map(|write| (write.key, None)));
            done = group.position;
        }
        for (key, copy) in &mut written {
            let Some(mut dirty) = self.backlog(bucket).dirty.remove(key) else { continue };
            let (row, is_clean) = (applied.rows.remove(key).flatten(), dirty.last <= done);
            let carried = applied.carried.remove(key).filter(|_| !is_clean);
            if carried != dirty.carried {
                let stored = |row| serde_json::json!(Stored::<Group>::Carried { key: key.clone(), row }).to_string();
                self.backlog(bucket).unlogged.push((carried_key(key), carried.clone().map(stored)));
                dirty.carried = carried;
            }
            // A version stands for one value, so it changes if the database has made anything else of the row.
            let is_as_shown = is_clean && row == dirty.copy.row;
            let version = if is_as_shown { dirty.copy.about.version } else { self.new_row_version(bucket) };
            *copy = Some(RowCopy { row, is_partial: false, about: Record { version, ..dirty.copy.about } });
            if !is_clean {
                self.backlog(bucket).dirty.insert(key.clone(), dirty);
            }
        }
        self.note_written(bucket, &written);
        self.count_applied(bucket, &applied);
    }

    fn count_applied(&mut self, bucket: usize, applied: &Applied) {
        self.counters.lazy_batches += 1;
        self.counters.lazy_written += applied.written;
        self.counters.lazy_parked += applied.parked;
        self.counters.lazy_discarded += applied.discarded.len() as u64;
        let name = &self.buckets[bucket].config.name;
        if applied.parked > 0 {
            log::warn!("the bucket {name} has parked {} lazy writes; see `nmdb-cli conflicts`", applied.parked);
        }
        if !applied.discarded.is_empty() {
            log::warn!("in the bucket {name}, the table's rows win over lazy writes to {:?}", applied.discarded);
        }
    }
}
