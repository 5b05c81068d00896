//! What other services ask of a table: that it has this server's writes, and the answer to a client's query.

use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;
use nmdb_backend::postgres::{Failure, Position, Read, Selection, TextRows};
use nmdb_core::{Core, Query, Responder};
use nmdb_search::{Plan, Schema, sql};
use nmdb_transport::{Refusal, RefusalKind};

use super::refusal;
use super::table::Table;

/// It is answered once PostgreSQL has all that was written to the bucket here so far.
pub struct AwaitWrites {
    pub bucket: usize,
}

impl Query for AwaitWrites {
    /// A number that stays the same only while the table does. `None` if its changes are not heard of.
    type Answer = Result<Option<u64>, Refusal>;
}

/// Slots are about to be served here, and their last owner has no more writes under way.
pub struct SlotsArrive;

impl Query for SlotsArrive {
    type Answer = ();
}

pub struct SearchTable {
    pub bucket: usize,
    pub schema: Rc<Schema>,
    /// Without one, it is only checked that the table has the schema's columns.
    pub plan: Option<Rc<Plan>>,
    pub with_rows: bool,
    pub deadline: Instant,
}

impl Query for SearchTable {
    type Answer = Result<TextRows, Refusal>;
}

struct Waiter {
    responder: Responder<<AwaitWrites as Query>::Answer>,
    /// The last lazy write and the last transaction that it waits for, once the lazy writes are known.
    until: Option<(Option<Position>, u64)>,
}

#[derive(Default)]
pub struct TableQueries {
    waiters: Vec<Waiter>,
    searches: HashMap<u64, Responder<<SearchTable as Query>::Answer>>,
    last_id: u64,
    /// What `AwaitWrites` has been answered with since the table last changed.
    stamp: Option<u64>,
}

impl TableQueries {
    pub fn await_writes(&mut self, responder: Responder<<AwaitWrites as Query>::Answer>) {
        self.waiters.push(Waiter { responder, until: None });
    }

    pub fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub fn note_change(&mut self) {
        self.stamp = None;
    }
}

fn malformed(error: nmdb_search::Error) -> Refusal {
    Refusal::new(RefusalKind::Malformed, error.0)
}

impl Table {
    /// Returns whether it has answered any.
    pub fn answer_waiters(&mut self, core: &mut Core) -> bool {
        let count = self.queries.waiters.len();
        let mut waiters = std::mem::take(&mut self.queries.waiters);
        waiters.retain_mut(|waiter| {
            let outcome = self.has_written(waiter);
            outcome.clone().into_iter().for_each(|outcome| waiter.responder.answer(outcome.map(|()| self.stamp(core))));
            outcome.is_none() && waiter.responder.is_awaited()
        });
        self.queries.waiters = waiters;
        self.queries.waiters.len() < count
    }

    fn has_written(&self, waiter: &mut Waiter) -> Option<Result<(), Refusal>> {
        let failed = self.backlog.failure.as_ref().map(|failure| Err(refusal(failure)));
        if self.backlog.admit_command().is_err() || self.shape.is_none() && self.outage.is_none() {
            return failed;
        }
        let pending = self.backlog.pending_positions();
        let (lazy, transaction) =
            *waiter.until.get_or_insert((pending.map(|[_, last]| last), self.transactions.last_id));
        if pending.is_some_and(|[first, _]| Some(first) <= lazy) {
            return failed;
        }
        self.transactions.have_ended_up_to(transaction).then_some(Ok(()))
    }

    fn stamp(&mut self, core: &mut Core) -> Option<u64> {
        let is_followed = self.shape.as_ref().is_some_and(|shape| shape.has_trigger) && self.outage.is_none();
        if self.queries.stamp.is_none() && is_followed && self.settings.read == Read::Cached {
            self.queries.stamp = Some(self.new_row_version(core));
        }
        self.queries.stamp
    }

    pub fn begin_search(
        &mut self,
        core: &mut Core,
        query: SearchTable,
        responder: Responder<Result<TextRows, Refusal>>,
    ) {
        let SearchTable { schema, plan, with_rows, deadline, .. } = query;
        let unknown = || refusal(self.outage.as_ref().unwrap_or(&Failure::Unavailable("not connected yet".into())));
        let (shape, id) = (self.shape.as_ref().ok_or_else(unknown), self.queries.last_id + 1);
        let Some(plan) = plan else {
            let checked = shape.and_then(|shape| sql::check(&schema, shape).map_err(malformed));
            return responder.answer(checked.map(|()| TextRows::new()));
        };
        let statement = shape.and_then(|shape| sql::statement(&schema, &plan, shape, with_rows).map_err(malformed));
        let selection = |statement| Selection { id, statement, deadline, bytes_max: core.budget().elements_bytes_max };
        match statement.and_then(|it| self.thread.select(self.bucket, selection(it)).map_err(|it| refusal(&it))) {
            Ok(()) => {
                core.counters_mut().postgres_queries += 1;
                self.queries.last_id = id;
                self.queries.searches.insert(id, responder);
            }
            Err(refusal) => responder.answer(Err(refusal)),
        }
    }

    pub fn take_selected(&mut self, id: u64, rows: Result<TextRows, Failure>) {
        if let Some(responder) = self.queries.searches.remove(&id) {
            responder.answer(rows.map_err(|failure| refusal(&failure)));
        }
    }
}
