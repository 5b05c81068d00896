//! The database thread as the event loop sees it: what goes there, and what comes back.
//!
//! Jobs are taken in the order of sending, so a question sees every entry appended before it. The
//! loop never blocks on the channel: what doesn't fit stays in the outbox. Batches there are bounded
//! by the queue's budget, and questions by the parked commands that ask them.

mod worker;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, Sender, TrySendError};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nmdb_backend::database::Database;
use nmdb_backend::journal::{Appender, Batch, Segment};
use nmdb_backend::{KeyspaceId, Sequence};

pub use self::worker::MirrorJob;
use crate::engine::Engine;

/// Lists of jobs, and of news, that can be on their way.
const CHANNEL_LENGTH: usize = 64;
/// Async batches gather to this size, or until the next tick, before they wake the thread.
const GATHER_BYTES: usize = 256 << 10;

/// Runs on the event loop, with what a question found.
pub type Answer = Box<dyn FnOnce(&mut Engine) + Send>;
/// Runs on the database thread. It should take well under a millisecond, unless the disk is slow.
pub type Question = Box<dyn FnOnce(&mut Database) -> Answer + Send>;
pub type AfterCount = Box<dyn FnOnce(&mut Engine, nmdb_backend::Result<Counted>) + Send>;

pub enum Job {
    /// A batch that the loop has written to the journal, or failed to.
    Appended {
        batch: Batch,
        failure: Option<String>,
        wants_sync: bool,
    },
    /// The loop has given up its appender, and waits for `News::Repaired`.
    Repair,
    /// Entries up to here may go to the store.
    Acknowledged(Sequence),
    Ask(Question),
    /// Counts the stored keys. If `may_estimate`, the answer comes within a second.
    Count {
        may_estimate: bool,
        then: AfterCount,
    },
    Mirror(MirrorJob),
    /// Syncs, brings the store up to date and ends the thread.
    Stop,
}

pub enum News {
    Progress(Box<Progress>),
    Spare(Arc<Segment>),
    Repaired(Appender),
    Answer(Answer),
    /// The store can't be opened, so the daemon can't go on.
    Fatal(nmdb_backend::Error),
}

#[derive(Clone, Debug)]
pub struct Counted {
    pub keys: BTreeMap<KeyspaceId, u64>,
    pub is_exact: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    pub synced: Sequence,
    /// Nothing after this has reached the store.
    pub touched: Sequence,
    /// The memory of all batches that were ever synced and freed.
    pub freed_bytes: u64,
    /// False while writers must wait for the store.
    pub has_room: bool,
    /// Why the journal takes no writes.
    pub failure: Option<String>,
    /// Why room will not come by waiting.
    pub shortage: Option<String>,
    pub figures: Figures,
}

/// For `status`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Figures {
    pub applied: Sequence,
    pub pending_bytes: usize,
    pub stored_bytes: u64,
    pub journal_bytes: u64,
    pub segments: usize,
    pub dropped_segments: u64,
    pub rounds: u64,
    pub in_round: bool,
    pub syncs: crate::monitor::Histogram,
}

pub struct DatabaseThread {
    jobs: Sender<Vec<Job>>,
    news: Receiver<Vec<News>>,
    wake: Arc<EventFd>,
    outbox: Vec<Job>,
    gathered_bytes: usize,
    is_urgent: bool,
    thread: JoinHandle<nmdb_backend::Result<()>>,
}

impl DatabaseThread {
    /// Without an appender, the thread first tries to repair the journal.
    pub fn start(database: Database, failure: Option<String>, queue_bytes_max: usize) -> Result<Self> {
        let (jobs, job_receiver) = crossbeam_channel::bounded(CHANNEL_LENGTH);
        let (news_sender, news) = crossbeam_channel::bounded(CHANNEL_LENGTH);
        let wake = Arc::new(
            EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC).context("cannot make an eventfd")?,
        );
        let post = worker::Post { jobs: job_receiver, news: news_sender, wake: Arc::clone(&wake) };
        let work = move || worker::Worker::new(database, post, failure, queue_bytes_max).run();
        let thread =
            std::thread::Builder::new().name("database".into()).spawn(work).context("cannot start a thread")?;
        Ok(Self { jobs, news, wake, outbox: Vec::new(), gathered_bytes: 0, is_urgent: false, thread })
    }

    /// Readable when there is news.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }

    pub fn push(&mut self, job: Job) {
        match &job {
            Job::Appended { batch, failure: None, wants_sync: false } => self.gathered_bytes += batch.bytes(),
            Job::Acknowledged(_) => {}
            _ => self.is_urgent = true,
        }
        self.outbox.push(job);
    }

    /// Hands the outbox over, if anyone is waiting for it or it is `due` anyway.
    pub fn send(&mut self, due: bool) {
        if self.outbox.is_empty() || !(due || self.is_urgent || self.gathered_bytes >= GATHER_BYTES) {
            return;
        }
        match self.jobs.try_send(std::mem::take(&mut self.outbox)) {
            Err(TrySendError::Full(jobs)) => self.outbox = jobs,
            Ok(()) | Err(TrySendError::Disconnected(_)) => (self.gathered_bytes, self.is_urgent) = (0, false),
        }
        self.thread.thread().unpark();
    }

    pub fn receive(&mut self) -> Vec<News> {
        // It fails only when there is nothing to read.
        let _ = self.wake.read();
        self.news.try_iter().flatten().collect()
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits until all is synced and the store is closed.
    pub fn stop(mut self) -> Result<()> {
        drop(self.news);
        self.outbox.push(Job::Stop);
        // A thread that has ended already says why below.
        let _ = self.jobs.send(self.outbox);
        self.thread.thread().unpark();
        Ok(self.thread.join().map_err(|_| anyhow!("the database thread panicked"))??)
    }
}
