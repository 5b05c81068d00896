//! The thread that writes batches to the journal's file. The kernel may hold such a write up for any time, as on a frozen
//! file system, and the loop then goes on with the requests that need no write.
//!
//! The database thread writes a batch itself if it comes to it first. So one that only waits for a sync wakes one thread.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread::Thread;

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::EventFd;
use nmdb_backend::Sequence;
use nmdb_backend::journal::Batch;

/// A batch on its way to the database thread, and why it could not be written.
type Written = (Batch, Option<String>);

/// What the loop hears of a batch.
pub struct Outcome {
    /// Counts the appenders that the loop has had.
    pub appender: u64,
    pub result: Result<Sequence, String>,
}

/// Its channels are bounded by the budget for batches that are not synced.
struct Appends {
    orders: Receiver<(u64, Batch)>,
    outcomes: Sender<Outcome>,
    written: Sender<Written>,
    /// Nothing of that appender is written behind a batch that has failed.
    failure: Mutex<Option<(u64, String)>>,
}

impl Appends {
    /// Writes one batch, unless there is no need any more by the time that it is this thread's turn. Returns whether more
    /// were waiting then.
    fn write_next(&self, is_done: impl FnOnce() -> bool) -> bool {
        let mut failure = self.failure.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(Ok((appender, mut batch))) = (!is_done()).then(|| self.orders.try_recv()) else { return false };
        if failure.as_ref().is_none_or(|(failed, _)| *failed != appender) {
            *failure = batch.write().err().map(|error| (appender, format!("cannot write to it: {error}")));
        }
        let cause = failure.as_ref().map(|(_, cause)| cause.clone());
        // Either fails only while the process ends.
        let _ = self.outcomes.send(Outcome { appender, result: cause.clone().map_or(Ok(batch.last()), Err) });
        let _ = self.written.send((batch, cause));
        !self.orders.is_empty()
    }
}

/// The database thread's end, which has the batches in their order.
pub struct Batches {
    appends: Arc<Appends>,
    written: Receiver<Written>,
}

impl Batches {
    /// The loop must have said that there is one.
    pub fn next(&self) -> Option<Written> {
        if self.written.is_empty() {
            self.appends.write_next(|| !self.written.is_empty());
        }
        self.written.try_recv().ok()
    }
}

/// The loop's end.
pub struct Writer {
    appends: Arc<Appends>,
    orders: Sender<(u64, Batch)>,
    pub outcomes: Receiver<Outcome>,
    /// Until there is one, the caller writes.
    thread: Option<Thread>,
}

impl Writer {
    pub fn new() -> (Self, Batches) {
        use crossbeam_channel::unbounded;
        let ((order, orders), (outcome, outcomes), (batch, written)) = (unbounded(), unbounded(), unbounded());
        let appends = Arc::new(Appends { orders, outcomes: outcome, written: batch, failure: Mutex::default() });
        (Self { appends: Arc::clone(&appends), orders: order, outcomes, thread: None }, Batches { appends, written })
    }

    pub fn spawn(&mut self, wake: Arc<EventFd>) -> Result<()> {
        let appends = Arc::clone(&self.appends);
        let work = move || {
            loop {
                let has_more = appends.write_next(|| false);
                // The loop is woken even if the database thread has done the work.
                let _ = wake.write(1);
                if !has_more {
                    std::thread::park();
                }
            }
        };
        let thread = std::thread::Builder::new().name("journal".into()).spawn(work).context("cannot start a thread")?;
        self.thread = Some(thread.thread().clone());
        Ok(())
    }

    /// Unless `is_awaited`, the batch may be left to the database thread.
    pub fn write(&mut self, appender: u64, batch: Batch, is_awaited: bool) {
        // Its receiver lives as long as this does.
        let _ = self.orders.send((appender, batch));
        match &self.thread {
            Some(thread) if is_awaited => thread.unpark(),
            Some(_) => {}
            None => _ = self.appends.write_next(|| false),
        }
    }
}
