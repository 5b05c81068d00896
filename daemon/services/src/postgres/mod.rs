//! Buckets in front of PostgreSQL tables, as the event loop sees them.
//!
//! The table is the truth, and is its bucket's source behind the view: commands come in by [`rows`] and end in
//! [`commit`]. A bucket's cache holds only clean [`copies`] of rows, which are local to each server and never logged;
//! [`loads`] bring them. Writes go [`through`] to the table, or wait in the [`backlog`], which is in the log.

mod backlog;
mod command;
mod commit;
mod copies;
mod loads;
mod operator;
mod rows;
mod table;
mod through;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context as _, Result};
use nmdb_backend::postgres::{Failure, Inbox, Settings, Thread};
use nmdb_core::Halt;
use nmdb_requests::Executor;
use nmdb_transport::reactor::{Event, WatchId};
use nmdb_transport::{Refusal, RefusalKind};
use serde_json::Value;

pub use self::backlog::BACKLOG_NUMBER;
use self::operator::Conflicts;
use self::table::Table;
use crate::service::{AdminRequest, Context, Service};

pub struct Postgres {
    inbox: Inbox,
    watch: WatchId,
    /// By bucket. Each is shared with the views of its bucket's commands.
    tables: BTreeMap<usize, Rc<RefCell<Table>>>,
    /// The same, by the database that they are in.
    databases: Vec<Vec<Rc<RefCell<Table>>>>,
}

impl Postgres {
    /// Starts a thread for each database, and gives the buckets their tables. `None` if no bucket has one.
    pub fn start(configured: Vec<Option<Settings>>, cx: &mut Context<'_>) -> Result<Option<Self>> {
        let configured = configured.into_iter().enumerate();
        let mut rest: BTreeMap<_, _> = configured.filter_map(|(bucket, settings)| Some((bucket, settings?))).collect();
        if rest.is_empty() {
            return Ok(None);
        }
        let (inbox, mut tables, mut databases) = (Inbox::new()?, BTreeMap::new(), Vec::new());
        while let Some(first) = rest.values().next().cloned() {
            let sharing: BTreeMap<_, _> = rest.extract_if(.., |_, other| other.shares_database_with(&first)).collect();
            let thread = Thread::start(sharing.clone(), &inbox).context("cannot start a thread")?;
            let mut database = Vec::new();
            for (bucket, settings) in sharing {
                let table = Rc::new(RefCell::new(Table::new(cx.core(), bucket, settings, thread.clone())));
                cx.executor.engine.set_source(bucket, table.clone());
                database.push(table.clone());
                tables.insert(bucket, table);
            }
            databases.push(database);
        }
        Ok(Some(Self { watch: cx.reactor.watch(inbox.fd())?, inbox, tables, databases }))
    }
}

impl Service for Postgres {
    fn begin_turn(&mut self, cx: &mut Context<'_>, events: &[Event]) {
        for table in self.tables.values() {
            cx.turn.has_made_room |= table.borrow_mut().follow_role(cx.executor.core());
        }
        if events.contains(&Event::Ready(self.watch)) {
            cx.turn.has_made_room = true;
            for (bucket, event) in self.inbox.receive() {
                self.tables[&bucket].borrow_mut().hear(cx.core(), event);
            }
        }
    }

    fn admin(&mut self, cx: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        if request.command != "conflicts" {
            return Ok(false);
        }
        let (conflicts, core): (Conflicts, _) = (request.parse()?, cx.core());
        let found = core.bucket_named(&conflicts.bucket).and_then(|bucket| self.tables.get(&bucket));
        let missing = || format!("there is no bucket {:?} with a table", conflicts.bucket);
        let table = found.ok_or_else(|| Refusal::new(RefusalKind::Malformed, missing()))?;
        conflicts.begin(core, &mut table.borrow_mut(), request).map(|()| true)
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        self.tables.values().for_each(|table| table.borrow_mut().request_rows(cx.executor.core()));
        self.databases.iter().for_each(|tables| backlog::write_behind(tables, cx.executor.core(), cx.turn.is_tick));
    }

    fn report(&self, _: &Executor, shown: Range<usize>, report: &mut Value) {
        for (bucket, table) in self.tables.range(shown.clone()) {
            report["buckets"][bucket - shown.start]["postgres"] = operator::report(&table.borrow());
        }
    }

    fn memory_bytes(&self) -> usize {
        self.tables.values().map(|table| table.borrow().backlog.bytes).sum()
    }
}

fn refusal(failure: &Failure) -> Refusal {
    let kind = match failure {
        Failure::Rejected(_) => RefusalKind::Malformed,
        Failure::Conflict(_) => RefusalKind::Conflict,
        Failure::Unavailable(_) => RefusalKind::Store,
        Failure::Unknown(_) => RefusalKind::Unknown,
        Failure::Deposed(_) => RefusalKind::NotPrimary,
    };
    Refusal::new(kind, failure.to_string())
}

fn halt(failure: Failure) -> Halt {
    refusal(&failure).into()
}
