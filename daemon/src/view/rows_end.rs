//! The end of a command on a table: its writes become one transaction, or one group of the backlog.
//!
//! A write-through is the one case in which a command parks after it has had its effects on its
//! connection. It is not run again: its reply is kept, and leaves when PostgreSQL has committed.

use nmdb_backend::postgres::{Failure, Group, Plan, Position, Seen, Strategy, Write};
use nmdb_backend::{Change, Record, Watermarks};
use nmdb_transport::{Level, RefusalKind};

use super::View;
use super::rows::Draft;
use crate::engine::Halt;
use crate::postgres::{BACKLOG_NUMBER, RowCopy, Stage, stored_group};

/// A command is refused if it finds more rows to lock this often.
const LOCK_TRIES_MAX: u8 = 16;

impl View<'_> {
    /// The reply, or else the halt, of a command that has run to its end and was written through.
    #[inline]
    pub fn written_through(&mut self) -> Option<Result<Vec<u8>, Halt>> {
        let stage = &mut self.errand()?.stage;
        match stage {
            Stage::Committing(..) => Some(Err(Halt::Park)),
            Stage::Ended(outcome) => {
                Some(outcome.as_mut().map(std::mem::take).map_err(|failure| failure.clone().into()))
            }
            _ => None,
        }
    }

    /// Halts if the command must run again for the table's sake. Ask before any effect on the connection.
    #[inline]
    pub fn admit_rows(&mut self) -> Result<(), Halt> {
        if self.is_on_table { self.admit_run() } else { Ok(()) }
    }

    /// Sends the command's writes on their way. After `Halt::Park`, see `written_through`.
    #[inline]
    pub fn end_rows(&mut self, reply: &[u8]) -> Result<(), Halt> {
        if self.is_on_table { self.admit_run().and_then(|()| self.end_run(reply)) } else { Ok(()) }
    }

    fn admit_run(&mut self) -> Result<(), Halt> {
        let (budget, table) = (self.engine.budget, self.engine.buckets[self.bucket].table());
        let (strategy, writes) = (table.settings.write, table.run.drafts.iter().any(|draft| draft.write.is_some()));
        if table.run.is_short {
            return Err(Halt::Park);
        } else if writes {
            table.backlog.admit_write(strategy, budget.total)?;
            if table.flights.bytes > budget.buffers {
                return Err(Halt::Stall);
            }
        }
        match strategy {
            Strategy::Lazy if writes => self.engine.log.admit(),
            Strategy::Checked if writes => self.note_unchanged(),
            // Even a write that came to nothing may have done so only because its copy was old.
            Strategy::Locked if self.means_to_write.get() => self.lock_rows(),
            _ => Ok(()),
        }
    }

    fn note_unchanged(&mut self) -> Result<(), Halt> {
        for key in std::mem::take(&mut self.table().run.read).split_terminator('\0') {
            let row = self.find_clean_row(key, false).map(|source| self.copy_at(source).row);
            // A write's own row is checked with it, and may have been read from the write alone.
            if self.table().run.draft(key).is_none_or(|draft| draft.write.is_none()) {
                self.table().run.unchanged.insert(key.into(), row?);
            }
        }
        Ok(())
    }

    /// Locks every row that this run or an earlier one has used, unless that is done.
    fn lock_rows(&mut self) -> Result<(), Halt> {
        let run = &self.bucket().table().run;
        let used = run.read.split_terminator('\0').chain(run.drafts.iter().map(|draft| draft.key.as_str()));
        let mut keys: Vec<_> = used.map(String::from).collect();
        let (ticket, parked) = self.parked();
        if keys.is_empty() || matches!(parked.errand.stage, Stage::Locked(..)) {
            return Ok(());
        } else if parked.errand.lock_tries == LOCK_TRIES_MAX {
            return Err(Halt::refuse(RefusalKind::Busy, "the command uses other rows each time that they are locked"));
        }
        keys.extend_from_slice(&parked.errand.locks);
        keys.sort_unstable();
        keys.dedup();
        keys.iter().try_for_each(|key| self.wait_for_holder(key))?;
        let id = self.engine.begin_transaction(self.bucket, ticket, Plan::Lock(keys.clone()))?;
        let (bucket, errand) = (self.bucket, &mut self.parked().1.errand);
        (errand.bucket, errand.stage, errand.locks) = (bucket, Stage::Locking(id), keys);
        errand.lock_tries += 1;
        Err(Halt::Park)
    }

    fn end_run(&mut self, reply: &[u8]) -> Result<(), Halt> {
        if self.table().run.drafts.is_empty() {
            return Ok(());
        }
        let run = std::mem::take(&mut self.table().run);
        let (mut writes, mut copies) = (Vec::new(), Vec::new());
        for Draft { key, copy, write } in run.drafts {
            match write {
                Some(write) => {
                    writes.push(write);
                    copies.push(copy);
                }
                None => self.engine.touch_copy(self.bucket, &key, copy.about),
            }
        }
        match self.table().settings.write {
            _ if writes.is_empty() => return Ok(()),
            Strategy::Lazy => return self.log_lazily(writes, copies),
            Strategy::Overwrite => writes.iter_mut().for_each(|write| write.seen = Seen::Unknown),
            Strategy::Optimistic | Strategy::Locked | Strategy::Checked => {}
        }
        let abouts = writes.iter().zip(copies).map(|(write, copy)| (write.key.clone(), copy.about)).collect();
        let (ticket, parked) = self.parked();
        let id = match std::mem::take(&mut parked.errand.stage) {
            Stage::Locked(id, decision) => {
                let expired = |_| Failure::Unavailable("the locks have timed out".into());
                decision.send(writes).map(|()| id).map_err(expired)?
            }
            _ => {
                self.engine.begin_transaction(self.bucket, ticket, Plan::Write { writes, unchanged: run.unchanged })?
            }
        };
        self.table().flights.note_writes(id, abouts, run.bytes + reply.len());
        self.parked().1.errand.stage = Stage::Committing(id, reply.to_vec());
        Err(Halt::Park)
    }

    /// The view's commit, which follows at once, enters the record in the log.
    fn log_lazily(&mut self, writes: Vec<Write>, copies: Vec<RowCopy>) -> Result<(), Halt> {
        let keyspace = self.engine.backlog_keyspace(self.bucket).map_or_else(|| self.assign(BACKLOG_NUMBER), Ok)?;
        let epoch = self.engine.catalog.epochs().last().map_or(0, |epoch| epoch.number);
        let sequence = self.engine.log.sequence().next();
        let group = Group { position: Position { epoch, sequence: sequence.0 }, writes };
        let (key, value) = stored_group(&group);
        let (key, record) = (key.as_bytes(), Some(Record::new(value.as_bytes())));
        self.check_sizes(key, value.len())?;
        self.push(self.engine.hasher.hash(keyspace, key), Change::Stored { keyspace, key, record });
        let mut need = Watermarks::default();
        *if self.level() == Level::Sync { &mut need.synced } else { &mut need.written } = sequence;
        self.table().backlog.push(group, copies, value.len(), need);
        Ok(())
    }
}
