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
mod queries;
mod rows;
mod strategy;
mod table;
mod through;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use nmdb_backend::postgres::{Failure, Inbox, Settings, Thread};
use nmdb_core::{Core, Halt};
use nmdb_requests::Executor;
use nmdb_transport::reactor::{Event, WatchId};
use nmdb_transport::{Refusal, RefusalKind};
use serde_json::Value;

use self::operator::Conflicts;
pub use self::queries::{AwaitWrites, SearchTable, SlotsArrive};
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

/// For each bucket, the prefixes under which it serves the tables of others, with those buckets.
pub fn mounts(core: &Core, configured: &[Option<Settings>]) -> Vec<Vec<(String, usize)>> {
    let tables = || configured.iter().enumerate().filter_map(|(bucket, settings)| Some((settings.as_ref()?, bucket)));
    let within = |host: &str| -> Vec<_> {
        let own = tables().filter(|(settings, _)| settings.within.as_deref() == Some(host));
        own.map(|(settings, bucket)| (settings.prefix.clone(), bucket)).collect()
    };
    core.buckets().iter().map(|host| within(host.name())).collect()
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

    fn answer(&mut self, cx: &mut Context<'_>) {
        for (AwaitWrites { bucket }, responder) in cx.core().receive() {
            self.tables[&bucket].borrow_mut().queries.await_writes(responder);
        }
        for (SlotsArrive, _) in cx.core().receive() {
            self.tables.values().for_each(|table| table.borrow_mut().take_over_slots(cx.executor.core()));
        }
        for (query, responder) in cx.core().receive::<SearchTable>() {
            self.tables[&query.bucket].borrow_mut().begin_search(cx.core(), query, responder);
        }
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        let mut is_awaited = false;
        for mut table in self.tables.values().map(|table| table.borrow_mut()) {
            table.request_rows(cx.core());
            if table.queries.has_waiters() && table.answer_waiters(cx.core()) {
                cx.turn.wake_within(Duration::ZERO);
            }
            is_awaited |= table.queries.has_waiters();
        }
        let is_due = cx.turn.is_tick || is_awaited;
        self.databases.iter().for_each(|tables| backlog::write_behind(tables, cx.executor.core(), is_due));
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
