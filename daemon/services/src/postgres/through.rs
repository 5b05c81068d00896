//! Transactions on their way through to a table.
//!
//! Each holds the keys that it writes or locks, and other commands on those wait for its end. Nothing
//! of a write is visible before PostgreSQL has committed it.

use foldhash::HashMap;
use nmdb_backend::Record;
use nmdb_backend::postgres::{Decision, Failure, Job, Plan, Rows, Strategy, Transaction};
use nmdb_core::{Core, Halt, Responder, Waker};
use nmdb_transport::Refusal;
use nmdb_view::Run;

use super::command::{Stage, WeakCommand};
use super::copies::RowCopy;
use super::refusal;
use super::table::Table;
use crate::service::AdminResponder;

/// Who waits for a transaction's end.
pub enum Owner {
    /// A command that will run again once it has the locks.
    Locking(WeakCommand),
    /// The held reply of a command that has ended.
    Writing(Responder<Result<(), Refusal>>),
    Operator(AdminResponder),
}

struct OpenTransaction {
    owner: Owner,
    keys: Vec<String>,
    /// What each written row is to have beside it in the cache.
    abouts: Vec<(String, Record<'static>)>,
    waiters: Vec<Waker>,
    bytes: usize,
}

#[derive(Default)]
pub struct OpenTransactions {
    by_id: HashMap<u64, OpenTransaction>,
    held: HashMap<String, u64>,
    pub last_id: u64,
    /// The values of all together.
    pub bytes: usize,
}

impl OpenTransactions {
    #[inline]
    pub fn hold_nothing(&self) -> bool {
        self.held.is_empty()
    }

    pub fn have_ended_up_to(&self, id: u64) -> bool {
        self.by_id.keys().all(|&open| open > id)
    }

    /// Parks the command while a transaction holds the key.
    pub fn wait_for_holder(&mut self, run: &mut Run<'_>, key: &str) -> Result<(), Halt> {
        let holder = if self.hold_nothing() { None } else { self.held.get(key) };
        let Some(holder) = holder.and_then(|id| self.by_id.get_mut(id)) else { return Ok(()) };
        let waker = run.waker();
        if holder.waiters.last().is_none_or(|last| last.ticket() != waker.ticket()) {
            holder.waiters.push(waker);
        }
        Err(Halt::Park)
    }

    pub fn note_writes(
        &mut self,
        id: u64,
        responder: Responder<Result<(), Refusal>>,
        abouts: Vec<(String, Record<'static>)>,
        bytes: usize,
    ) {
        if let Some(open) = self.by_id.get_mut(&id) {
            (open.owner, open.abouts, open.bytes) = (Owner::Writing(responder), abouts, bytes);
            self.bytes += bytes;
        }
    }

    /// Frees a transaction's keys, and wakes those that wait for them.
    fn close(&mut self, id: u64) -> Option<OpenTransaction> {
        let open = self.by_id.remove(&id)?;
        self.bytes -= open.bytes;
        open.keys.iter().for_each(|key| _ = self.held.remove(key));
        open.waiters.iter().for_each(Waker::wake);
        Some(open)
    }
}

impl Table {
    /// Posts a job, and holds `keys`, which must be free, until it has ended.
    pub fn post_job(&mut self, owner: Owner, keys: Vec<String>, job: impl FnOnce(u64) -> Job) -> Result<u64, Failure> {
        let (id, open) = (self.transactions.last_id + 1, &mut self.transactions);
        self.thread.post(self.bucket, job(id))?;
        open.last_id = id;
        open.held.extend(keys.iter().map(|key| (key.clone(), id)));
        open.by_id.insert(id, OpenTransaction { owner, keys, abouts: Vec::new(), waiters: Vec::new(), bytes: 0 });
        Ok(id)
    }

    pub fn begin_transaction(&mut self, core: &Core, owner: Owner, plan: Plan) -> Result<u64, Failure> {
        let keys = match &plan {
            Plan::Write { writes, .. } => writes.iter().map(|write| write.key.clone()).collect(),
            Plan::Lock(keys) => keys.clone(),
        };
        let transaction = Transaction { plan, begin_by: core.now().instant + self.settings.timeout };
        self.post_job(owner, keys, |id| Job::Write { id, transaction })
    }

    pub fn take_locks(&mut self, core: &mut Core, id: u64, mut rows: Rows, decision: Decision) {
        let Some(OpenTransaction { owner: Owner::Locking(command), keys, .. }) = self.transactions.by_id.get(&id)
        else {
            return;
        };
        let (command, mut pins) = (command.upgrade(), HashMap::default());
        let mut has_changed = false;
        for key in keys.clone() {
            let copy = self.copy_of(core, &key, rows.remove(&key).flatten());
            has_changed |= self.cached_record(core, &key).is_some_and(|record| RowCopy::of(&record).row != copy.row);
            if self.cached_record(core, &key).is_none_or(|record| record.version != copy.about.version) {
                self.cache_copy(core, &key, &copy, true);
            }
            pins.insert(key, Some(Ok(copy)));
        }
        self.strategy.note(Strategy::Locked, has_changed);
        if let Some(mut command) = command.as_ref().map(|command| command.borrow_mut())
            && matches!(command.stage, Stage::Locking(own) if own == id)
        {
            (command.pins, command.missing, command.stage) = (pins, 0, Stage::Locked(id, decision));
            command.waker.wake();
        }
    }

    pub fn end_transaction(&mut self, core: &mut Core, id: u64, mut rows: Result<Rows, Failure>) {
        let Some(OpenTransaction { owner, abouts, .. }) = self.transactions.close(id) else { return };
        let mut written = HashMap::default();
        for (key, about) in abouts {
            let row = rows.as_mut().ok().map(|rows| rows.remove(&key).flatten());
            written.insert(key, row.map(|row| RowCopy { row, is_partial: false, about }));
        }
        if let Ok(_) | Err(Failure::Conflict(_)) = rows {
            self.strategy.note(Strategy::Optimistic, rows.is_err());
        }
        match &rows {
            Ok(_) => core.counters_mut().postgres_commits += 1,
            Err(Failure::Conflict(key)) => {
                core.counters_mut().postgres_conflicts += 1;
                written.insert(key.clone(), None);
            }
            Err(Failure::Unknown(_)) => self.doubt_copies(core),
            Err(_) => written.clear(),
        }
        self.note_written(core, &written);
        match owner {
            Owner::Writing(responder) => responder.answer(rows.map(drop).map_err(|failure| refusal(&failure))),
            Owner::Locking(command) => {
                let Some(command) = command.upgrade() else { return };
                let command = &mut *command.borrow_mut();
                if let (Stage::Locking(own) | Stage::Locked(own, _), Err(failure)) = (&command.stage, rows)
                    && *own == id
                {
                    command.stage = Stage::Failed(failure);
                }
                command.waker.wake();
            }
            Owner::Operator(_) => {}
        }
    }

    pub fn take_answer(&mut self, core: &mut Core, id: u64, answer: Result<serde_json::Value, Failure>) {
        let Some(OpenTransaction { owner: Owner::Operator(responder), .. }) = self.transactions.close(id) else {
            return;
        };
        if matches!(answer, Err(Failure::Unknown(_))) {
            self.doubt_copies(core);
        }
        let resolved = answer.iter().filter_map(|answer| answer["keys"].as_array()).flatten();
        self.note_written(core, &resolved.filter_map(|key| Some((key.as_str()?.into(), None))).collect());
        responder.answer(answer.map_err(|failure| refusal(&failure)));
    }
}
