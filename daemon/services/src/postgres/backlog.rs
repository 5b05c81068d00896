//! Lazy writes that PostgreSQL does not have yet.
//!
//! Each command's writes are one stored record in a keyspace that no client can select, so they are
//! journaled and mirrored as any other, and they are deleted through the log once PostgreSQL has them.
//! A primary also holds them all in memory, with the rows that they make; it reads them back from the
//! store before it serves the bucket. They go to the table in order, and only when acknowledged.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_backend::page::BACKLOG_NUMBER;
use nmdb_backend::postgres::{Applied, Batch, Failure, Group, Position, Row, Strategy, TableBatch};
use nmdb_backend::{Change, Epoch, KeyspaceId, Record, Watermarks};
use nmdb_core::{Core, Halt, Pace, Part, Purpose, Values, Walk};
use nmdb_transport::{Level, RefusalKind};
use serde::{Deserialize, Serialize};

use super::copies::RowCopy;
use super::halt;
use super::table::Table;

/// A bucket's backlog may take one part in this many of `--memory`. Then writers wait or, if the
/// database takes nothing, are refused.
const MEMORY_PARTS: usize = 8;
/// A batch ends with the group that takes it past either of these. A smaller one waits for a tick.
const BATCH_WRITES: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
/// What a write costs in memory, beside twice its stored form.
const WRITE_BYTES: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// For reading them back.
const PACE: Pace = Pace { records: 1024, bytes: 256 << 10 };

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

struct PendingGroup {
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

#[derive(Default)]
enum State {
    #[default]
    Unread,
    /// With the records so far, and their lengths.
    Reading(Box<Walk>, Vec<(Stored<Group>, usize)>),
    Ready,
}

#[derive(Default)]
pub struct LazyWrites {
    /// The id of the epoch in which this server is the primary, or `None` if it is not.
    epoch_id: Option<u64>,
    /// Rises with each change of `epoch_id`, and tells answers from before one.
    run: u64,
    state: State,
    pending: VecDeque<PendingGroup>,
    pub dirty: HashMap<String, Dirty>,
    pub bytes: usize,
    /// A batch is under way.
    is_sent: bool,
    has_fence: bool,
    /// Changes to the records that the log has yet to take, and what the last ones need.
    unlogged: Vec<(String, Option<String>)>,
    logged: Watermarks,
    retry_at: Option<Instant>,
    /// Why the last batch, or the reading, failed.
    pub failure: Option<Failure>,
}

impl LazyWrites {
    pub fn groups(&self) -> usize {
        self.pending.len()
    }

    /// Those of the first and the last group.
    pub fn pending_positions(&self) -> Option<[Position; 2]> {
        Some([self.pending.front()?.group.position, self.pending.back()?.group.position])
    }

    #[inline]
    pub fn is_known_empty(&self) -> bool {
        matches!(self.state, State::Ready) && self.dirty.is_empty()
    }

    /// No command may use the table until the pending writes are known.
    #[inline]
    pub fn admit_command(&self) -> Result<(), Halt> {
        match &self.failure {
            _ if matches!(self.state, State::Ready) => Ok(()),
            Some(failure) => Err(halt(failure.clone())),
            None => Err(Halt::Stall),
        }
    }

    /// Whether a write may be added or, where the bucket is no longer lazy, go past.
    pub fn admit_write(&self, strategy: Strategy, memory_bytes: usize) -> Result<(), Halt> {
        let bytes_max = if strategy == Strategy::Lazy { memory_bytes / MEMORY_PARTS } else { 1 };
        match &self.failure {
            Some(deposed @ Failure::Deposed(_)) => Err(halt(deposed.clone())),
            _ if self.bytes < bytes_max => Ok(()),
            None => Err(Halt::Stall),
            Some(failure) => Err(Halt::refuse(
                RefusalKind::Busy,
                format!("{} bytes of lazy writes are pending, and no more fit; {failure}", self.bytes),
            )),
        }
    }

    /// Whether there is a write to send, or a fence to claim.
    fn has_work(&self, strategy: Strategy) -> bool {
        !self.pending.is_empty() || !self.has_fence && strategy == Strategy::Lazy
    }

    fn is_due(&self, strategy: Strategy, is_tick: bool, now: Instant) -> bool {
        let is_full = self.pending.len() >= BATCH_WRITES || self.bytes >= BATCH_BYTES;
        !self.unlogged.is_empty()
            || (is_full || is_tick && self.has_work(strategy)) && self.retry_at.is_none_or(|at| now >= at)
    }

    fn is_free(&self) -> bool {
        matches!(self.state, State::Ready) && self.epoch_id.is_some() && !self.is_sent
    }

    /// The oldest groups, as far as they are acknowledged.
    fn batch(&self, bucket: &str, epochs: &[Epoch], acknowledged: &Watermarks) -> Batch {
        let (mut writes, mut bytes) = (0, 0);
        let first = self.pending.iter().take_while(|pending| {
            let has_room = writes < BATCH_WRITES && bytes < BATCH_BYTES;
            (writes, bytes) = (writes + pending.group.writes.len(), bytes + pending.bytes);
            has_room && acknowledged.covers(&pending.need)
        });
        let groups: Vec<_> = first.map(|pending| pending.group.clone()).collect();
        let rest = self.pending.range(groups.len()..);
        let next = rest.clone().next().map(|pending| pending.group.position);
        let later = groups.first().filter(|_| self.failure.is_some()).and_then(|first| {
            let is_apart = first.is_apart();
            rest.rev().find(|pending| acknowledged.covers(&pending.need) && is_apart(&pending.group))
        });
        let keys = groups.iter().flat_map(|group| &group.writes).map(|write| &write.key);
        let carried = keys.filter_map(|key| Some((key.clone(), self.dirty.get(key)?.carried.clone()?))).collect();
        let later = later.map(|pending| pending.group.clone());
        Batch { bucket: bucket.into(), epochs: epochs.to_vec(), groups, next, later, carried }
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
        self.pending.push_back(PendingGroup { group, need, bytes });
    }
}

/// Logs what the last batches have settled, and sends the next. `tables` are all those of one database, whose writes
/// keep one order.
pub fn write_behind(tables: &[Rc<RefCell<Table>>], core: &mut Core, is_tick: bool) {
    let (now, all) = (core.now().instant, || tables.iter().map(|table| table.borrow_mut()));
    if !all().any(|table| table.backlog.is_due(table.strategy.current, is_tick, now))
        || !all().all(|table| table.backlog.is_free())
        || core.admission().is_passive()
        || !core.admission().role_admits_writes()
    {
        return;
    }
    all().filter(|table| !table.backlog.unlogged.is_empty()).for_each(|mut table| table.log_settled(core));
    let (epochs, acknowledged) = (core.catalog().epochs(), core.acknowledged());
    // A fence must never name an epoch that a crash or a failover could take back.
    if epochs.last().is_none_or(|epoch| acknowledged.synced < epoch.first)
        || !all().all(|table| table.backlog.unlogged.is_empty() && acknowledged.covers(&table.backlog.logged))
    {
        return;
    }
    let mut working: Vec<_> = all().filter(|table| table.backlog.has_work(table.strategy.current)).collect();
    let batches = working.iter().map(|table| TableBatch {
        table: table.bucket,
        id: table.backlog.run,
        batch: table.backlog.batch(core.bucket(table.bucket).name(), epochs, acknowledged),
    });
    let batches: Vec<_> = batches.collect();
    if batches.iter().zip(&working).all(|(one, table)| one.batch.groups.is_empty() && table.backlog.has_fence) {
        return;
    }
    match working[0].thread.apply(batches) {
        Ok(()) => working.iter_mut().for_each(|table| table.backlog.is_sent = true),
        Err(failure) => working.iter_mut().for_each(|table| table.fail_backlog(core, failure.clone())),
    }
}

impl Table {
    pub fn backlog_keyspace(&self, core: &Core) -> Option<KeyspaceId> {
        let name = core.bucket(self.bucket).name();
        let mut keyspaces = core.catalog().keyspaces();
        keyspaces.find(|&(other, number, _)| other == name && number == BACKLOG_NUMBER).map(|(.., id)| id)
    }

    /// Starts afresh if this server has become the primary, or has ceased to be, and then reads the pending writes
    /// back. Returns whether that has just ended.
    pub fn follow_role(&mut self, core: &mut Core) -> bool {
        let epoch_id = core.catalog().epochs().last().filter(|_| core.admission().is_primary()).map(|epoch| epoch.id);
        if self.backlog.epoch_id != epoch_id {
            self.drop_copies(core);
            self.backlog = LazyWrites { epoch_id, run: self.backlog.run + 1, ..LazyWrites::default() };
        }
        match self.backlog.state {
            State::Unread if self.backlog.retry_at.is_none_or(|at| core.now().instant >= at) => {
                let part = self.backlog_keyspace(core).filter(|_| epoch_id.is_some()).map(Part::stored);
                self.backlog.state = State::Reading(Box::new(Walk::new(part, PACE, Values::AsHeld)), Vec::new());
            }
            State::Reading(..) => {}
            State::Unread | State::Ready => return false,
        }
        match self.read_backlog(core) {
            Ok(false) => return false,
            Ok(true) => (self.backlog.state, self.backlog.failure) = (State::Ready, None),
            Err(cause) => {
                let (run, failure) = (self.backlog.run, self.backlog.failure.take());
                self.backlog = LazyWrites { epoch_id, run, failure, ..LazyWrites::default() };
                self.fail_backlog(core, Failure::Unavailable(format!("cannot read the lazy writes: {cause}")));
            }
        }
        true
    }

    /// Returns whether it has read them all.
    fn read_backlog(&mut self, core: &mut Core) -> Result<bool, String> {
        let State::Reading(walk, found) = &mut self.backlog.state else { return Ok(false) };
        while !walk.is_done() {
            let Some(rows) = walk.next_rows(core)? else { return Ok(false) };
            for value in rows.iter().map(|row| row.record().value) {
                found.push((serde_json::from_slice(value).map_err(|error| error.to_string())?, value.len()));
            }
        }
        let found = std::mem::take(found);
        self.restore_backlog(core, found).map(|()| true).map_err(|failure| failure.to_string())
    }

    /// `found` is in the order of its keys, which is that of the groups.
    fn restore_backlog(&mut self, core: &mut Core, found: Vec<(Stored<Group>, usize)>) -> Result<(), Failure> {
        let (need, mut carried) = (Watermarks { written: core.sequence(), ..Watermarks::default() }, Vec::new());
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
                let about = Record { version: self.new_row_version(core), ..Record::default() };
                let earlier = self.backlog.dirty.get(&write.key).and_then(|dirty| dirty.copy.row.as_deref());
                let (row, is_partial) = self.row_after(write, earlier)?;
                copies.push(RowCopy { row, is_partial, about });
            }
            self.backlog.push(group, copies, bytes, need);
        }
        for (key, row) in carried {
            self.backlog.dirty.entry(key).and_modify(|dirty| dirty.carried = Some(row));
        }
        Ok(())
    }

    fn fail_backlog(&mut self, core: &mut Core, failure: Failure) {
        if self.backlog.failure.as_ref() != Some(&failure) {
            log::warn!("the lazy writes of the bucket {} must wait: {failure}", core.bucket(self.bucket).name());
        }
        (self.backlog.failure, self.backlog.retry_at) = (Some(failure), Some(core.now().instant + RETRY_PAUSE));
    }

    fn log_settled(&mut self, core: &mut Core) {
        let Some(keyspace) = self.backlog_keyspace(core).filter(|_| core.admit_to_journal(Purpose::Deletion).is_ok())
        else {
            return;
        };
        let unlogged = std::mem::take(&mut self.backlog.unlogged);
        let changes = unlogged.iter().map(|(key, value)| Change::Stored {
            keyspace,
            key: key.as_bytes(),
            record: value.as_ref().map(|value| Record::new(value.as_bytes())),
        });
        self.backlog.logged = core.write(&changes.collect::<Vec<_>>(), Level::Async);
    }

    pub fn take_applied(&mut self, core: &mut Core, run: u64, applied: Result<Applied, Failure>) {
        let backlog = &mut self.backlog;
        let is_current = backlog.run == run;
        let mut applied = match (is_current && std::mem::take(&mut backlog.is_sent), applied) {
            (true, Ok(applied)) => applied,
            (false, _) => return self.doubt_copies(core),
            (true, Err(failure)) => {
                if matches!(failure, Failure::Unknown(_)) {
                    self.doubt_copies(core);
                }
                return self.fail_backlog(core, failure);
            }
        };
        (backlog.has_fence, backlog.failure, backlog.retry_at) = (true, None, None);
        let (mut written, mut done) = (HashMap::default(), Position::default());
        for PendingGroup { group, bytes, .. } in backlog.pending.drain(..applied.settled) {
            backlog.bytes -= bytes;
            backlog.unlogged.push((group_key(group.position), None));
            written.extend(group.writes.into_iter().map(|write| (write.key, None)));
            done = group.position;
        }
        for (key, copy) in &mut written {
            let Some(mut dirty) = self.backlog.dirty.remove(key) else { continue };
            let (row, is_clean) = (applied.rows.remove(key), dirty.last <= done);
            let carried = applied.carried.remove(key).filter(|_| !is_clean);
            if carried != dirty.carried {
                let stored = |row| serde_json::json!(Stored::<Group>::Carried { key: key.clone(), row }).to_string();
                self.backlog.unlogged.push((carried_key(key), carried.clone().map(stored)));
                dirty.carried = carried;
            }
            // A version stands for one value, so it changes if the database has made anything else of the row.
            let is_as_shown = is_clean && row.as_ref() == Some(&dirty.copy.row);
            let version = if is_as_shown { dirty.copy.about.version } else { self.new_row_version(core) };
            *copy = row.map(|row| RowCopy { row, is_partial: false, about: Record { version, ..dirty.copy.about } });
            if !is_clean {
                self.backlog.dirty.insert(key.clone(), dirty);
            }
        }
        self.note_written(core, &written);
        self.count_applied(core, &applied);
    }

    fn count_applied(&mut self, core: &mut Core, applied: &Applied) {
        core.counters_mut().lazy_batches += 1;
        core.counters_mut().lazy_written += applied.written;
        core.counters_mut().lazy_parked += applied.parked;
        core.counters_mut().lazy_discarded += applied.discarded.len() as u64;
        let name = core.bucket(self.bucket).name();
        if applied.parked > 0 {
            log::warn!("the bucket {name} has parked {} lazy writes; see `nmdb-cli conflicts`", applied.parked);
        }
        if !applied.discarded.is_empty() {
            log::warn!("in the bucket {name}, the table's rows win over lazy writes to {:?}", applied.discarded);
        }
    }
}
