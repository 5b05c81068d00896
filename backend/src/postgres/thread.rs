//! A database's thread, and what it trades with the event loop. The loop never waits for it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::mpsc;

use super::hosts::Hosts;
use super::{
    Applied, Batch, Decision, Failure, Outcome, Request, Rows, Selection, Settings, Shape, TextRows, Transaction,
};

/// A job beyond this many is refused.
const JOBS_MAX: usize = 4096;
/// A query beyond this many is refused.
const SELECTIONS_MAX: usize = 1024;
/// At this many events the threads wait for the loop.
const EVENTS_MAX: usize = 256;

/// The tables of one database, by the numbers that the loop knows them by.
pub(super) type Tables = BTreeMap<usize, Settings>;

/// Each table has one under way at most.
pub struct RowQuery {
    pub keys: Vec<String>,
    /// Some were just written by this server, so the notifications of that are to be told first.
    pub follows_write: bool,
}

/// One table's lazy writes. `id` comes back with its event.
pub struct TableBatch {
    pub table: usize,
    pub id: u64,
    pub batch: Batch,
}

pub(super) enum Work {
    Job(usize, Job),
    Apply(Vec<TableBatch>),
}

/// Work for the writer. `id` comes back with its event.
pub enum Job {
    Write { id: u64, transaction: Transaction },
    Conflicts { id: u64, bucket: String, request: Request },
}

pub enum TableEvent {
    /// Whatever was loaded before is in doubt. With a shape, changes are heard of from now on.
    Reset(Outcome<Shape>),
    /// These rows have changed, or with `None` any may have. A load is never older than an earlier event of this kind.
    Changed(Option<Vec<String>>),
    /// A key that no row can have is left out.
    Loaded(Outcome<Rows>),
    Locked {
        id: u64,
        rows: Rows,
        decision: Decision,
    },
    /// The rows as they were committed.
    Written {
        id: u64,
        rows: Outcome<Rows>,
    },
    Applied {
        id: u64,
        applied: Outcome<Applied>,
    },
    Answered {
        id: u64,
        answer: Outcome<serde_json::Value>,
    },
    Selected {
        id: u64,
        rows: Outcome<TextRows>,
    },
}

#[derive(Clone)]
pub(super) struct Outbox {
    sender: mpsc::Sender<(usize, TableEvent)>,
    wake: Arc<EventFd>,
}

impl Outbox {
    pub async fn tell(&self, table: usize, event: TableEvent) {
        // These fail only when the loop has gone, or has been woken already.
        let _ = self.sender.send((table, event)).await;
        let _ = self.wake.write(1);
    }
}

/// The events of all threads, each with its table's number.
pub struct Inbox {
    receiver: mpsc::Receiver<(usize, TableEvent)>,
    outbox: Outbox,
}

impl Inbox {
    pub fn new() -> io::Result<Self> {
        let (sender, receiver) = mpsc::channel(EVENTS_MAX);
        let wake = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        Ok(Self { receiver, outbox: Outbox { sender, wake } })
    }

    /// Readable when there are events.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.outbox.wake.as_fd()
    }

    pub fn receive(&mut self) -> Vec<(usize, TableEvent)> {
        // It fails only when there is nothing to read.
        let _ = self.outbox.wake.read();
        std::iter::from_fn(|| self.receiver.try_recv().ok()).take(EVENTS_MAX).collect()
    }
}

/// The thread ends with the last clone of this.
#[derive(Clone)]
pub struct Thread {
    loads: mpsc::Sender<(usize, RowQuery)>,
    jobs: mpsc::Sender<Work>,
    selections: mpsc::Sender<(usize, Selection)>,
}

impl Thread {
    /// There must be a table, and all must share their database.
    pub fn start(tables: BTreeMap<usize, Settings>, inbox: &Inbox) -> io::Result<Self> {
        let ((loads, load_queue), (jobs, job_queue)) = (mpsc::channel(tables.len()), mpsc::channel(JOBS_MAX));
        let (selections, selection_queue) = mpsc::channel(SELECTIONS_MAX);
        let (outbox, runtime) = (inbox.outbox.clone(), runtime()?);
        std::thread::Builder::new().name("postgres".into()).spawn(move || {
            let hosts = Hosts::new(tables.values().next().expect("a thread has a table"));
            let reader = super::reader::run(&hosts, &tables, load_queue, &outbox);
            let writer = super::writer::run(&hosts, &tables, job_queue, &outbox);
            let searcher = super::searcher::run(&hosts, selection_queue, &outbox);
            runtime.block_on(futures_util::future::join3(reader, writer, searcher));
        })?;
        Ok(Self { loads, jobs, selections })
    }

    pub fn load(&self, table: usize, load: RowQuery) -> Outcome<()> {
        self.loads.try_send((table, load)).map_err(|_| overloaded())
    }

    pub fn post(&self, table: usize, job: Job) -> Outcome<()> {
        self.jobs.try_send(Work::Job(table, job)).map_err(|_| overloaded())
    }

    pub fn select(&self, table: usize, selection: Selection) -> Outcome<()> {
        let full = |_| Failure::Unavailable(format!("{SELECTIONS_MAX} queries are waiting already"));
        self.selections.try_send((table, selection)).map_err(full)
    }

    /// To keep their order, these must be the batches of all the thread's tables that have pending writes.
    pub fn apply(&self, batches: Vec<TableBatch>) -> Outcome<()> {
        self.jobs.try_send(Work::Apply(batches)).map_err(|_| overloaded())
    }
}

fn overloaded() -> Failure {
    Failure::Unavailable(format!("{JOBS_MAX} transactions are waiting already; write more slowly"))
}

pub(super) fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}
