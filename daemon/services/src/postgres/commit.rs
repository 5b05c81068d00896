//! The end of a command on a table: its writes become one transaction, or one group of the backlog.

use std::rc::Rc;

use nmdb_backend::page::BACKLOG_NUMBER;
use nmdb_backend::postgres::{Failure, Group, Plan, Position, Seen, Strategy, Write};
use nmdb_backend::{Record, Watermarks};
use nmdb_core::{Halt, Pending, Purpose};
use nmdb_transport::{Level, RefusalKind};
use nmdb_view::{Confirmation, Run, Source as _};

use super::backlog::stored_group;
use super::command::Stage;
use super::copies::RowCopy;
use super::halt;
use super::rows::Draft;
use super::table::Table;
use super::through::Owner;

/// A command is refused if it finds more rows to lock this often.
const LOCK_TRIES_MAX: u8 = 16;

impl Table {
    /// Halts if the command must run again for the table's sake.
    pub fn admit_run(&mut self, run: &mut Run<'_>) -> Result<(), Halt> {
        let (budget, writes) = (run.core.budget(), self.has_writes());
        if self.run.is_short {
            return Err(Halt::Park);
        } else if writes {
            self.backlog.admit_write(self.strategy.current, budget.total)?;
            if self.transactions.bytes > budget.buffers {
                return Err(Halt::Stall);
            }
        }
        match self.strategy.current {
            Strategy::Lazy if writes => run.core.admit_to_journal(Purpose::Write),
            Strategy::Checked if writes => self.note_unchanged(run),
            // Even a write that came to nothing may have done so only because its copy was old.
            Strategy::Locked if run.means_to_write => self.lock_rows(run),
            _ => Ok(()),
        }
    }

    fn note_unchanged(&mut self, run: &mut Run<'_>) -> Result<(), Halt> {
        for key in std::mem::take(&mut self.run.read).split_terminator('\0') {
            // A write's own row is checked with it, and may have been read from the write alone.
            if self.run.draft(key).is_none_or(|draft| draft.write.is_none()) {
                let row = self.find_clean_row(run, key, false)?.into_copy(run).row;
                self.run.unchanged.insert(key.into(), row);
            }
        }
        Ok(())
    }

    /// Locks every row that this run or an earlier one has used, unless that is done.
    fn lock_rows(&mut self, run: &mut Run<'_>) -> Result<(), Halt> {
        let used = self.run.read.split_terminator('\0').chain(self.run.drafts.iter().map(|draft| draft.key.as_str()));
        let mut keys: Vec<_> = used.map(String::from).collect();
        let shared = self.commands.enter(run);
        let command = &mut *shared.borrow_mut();
        if keys.is_empty() || matches!(command.stage, Stage::Locked(..)) {
            return Ok(());
        } else if command.lock_tries == LOCK_TRIES_MAX {
            return Err(Halt::refuse(RefusalKind::Busy, "the command uses other rows each time that they are locked"));
        }
        keys.extend_from_slice(&command.locks);
        keys.sort_unstable();
        keys.dedup();
        keys.iter().try_for_each(|key| self.transactions.wait_for_holder(run, key))?;
        let owner = Owner::Locking(Rc::downgrade(&shared));
        let id = self.begin_transaction(run.core, owner, Plan::Lock(keys.clone())).map_err(halt)?;
        (command.stage, command.locks, command.lock_tries) = (Stage::Locking(id), keys, command.lock_tries + 1);
        Err(Halt::Park)
    }

    pub fn commit_run(&mut self, run: &mut Run<'_>, reply_bytes: usize) -> Result<Option<Confirmation>, Halt> {
        std::mem::take(&mut self.run.dropped).iter().for_each(|key| self.drop_copy(run.core, key));
        if self.run.drafts.is_empty() {
            return Ok(None);
        }
        let ended = std::mem::take(&mut self.run);
        let (mut writes, mut copies) = (Vec::new(), Vec::new());
        for Draft { key, copy, write } in ended.drafts {
            match write {
                Some(write) => {
                    writes.push(write);
                    copies.push(copy);
                }
                None => self.touch_copy(run.core, &key, copy.about),
            }
        }
        match self.strategy.current {
            _ if writes.is_empty() => return Ok(None),
            Strategy::Lazy => return self.log_lazily(run, writes, copies).map(|()| None),
            Strategy::Overwrite => writes.iter_mut().for_each(|write| write.seen = Seen::Unknown),
            Strategy::Optimistic | Strategy::Locked | Strategy::Checked | Strategy::Auto => {}
        }
        let abouts = writes.iter().zip(copies).map(|(write, copy)| (write.key.clone(), copy.about)).collect();
        let (responder, confirmation) = Pending::new();
        let id = match self.commands.recall(run).map(|command| std::mem::take(&mut command.borrow_mut().stage)) {
            Some(Stage::Locked(id, decision)) => {
                decision.send(writes).map(|()| id).map_err(|_| Failure::Unavailable("the locks have timed out".into()))
            }
            _ => {
                let plan = Plan::Write { writes, unchanged: ended.unchanged };
                self.begin_transaction(run.core, Owner::Writing(responder.clone()), plan)
            }
        };
        self.transactions.note_writes(id.map_err(halt)?, responder, abouts, ended.bytes + reply_bytes);
        Ok(Some(confirmation))
    }

    /// The view's commit, which follows at once, enters the record in the log.
    fn log_lazily(&mut self, run: &mut Run<'_>, writes: Vec<Write>, copies: Vec<RowCopy>) -> Result<(), Halt> {
        let keyspace = self.backlog_keyspace(run.core).map_or_else(|| run.assign(BACKLOG_NUMBER), Ok)?;
        let epoch = run.core.catalog().epochs().last().map_or(0, |epoch| epoch.number);
        let sequence = run.core.sequence().next();
        let group = Group { position: Position { epoch, sequence: sequence.0 }, writes };
        let (key, value) = stored_group(&group);
        run.check_sizes(key.as_bytes(), value.len())?;
        run.core.stage(run.core.key(keyspace, key.as_bytes()), Some(Record::new(value.as_bytes())), true);
        let mut need = Watermarks::default();
        *if run.level() == Level::Sync { &mut need.synced } else { &mut need.written } = sequence;
        self.backlog.push(group, copies, value.len(), need);
        Ok(())
    }
}
