//! The thread that writes batches to the journal's file. The kernel may hold such a write up for any time, as on a frozen
//! file system, and the loop then goes on with the requests that need no write.

use std::sync::Arc;

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::EventFd;
use nmdb_backend::Sequence;
use nmdb_backend::journal::Batch;

/// A batch on its way to the database thread, and why it could not be written.
pub type Written = (Batch, Option<String>);

/// What the loop hears of a batch.
pub struct Outcome {
    /// Counts the appenders that the loop has had.
    pub appender: u64,
    pub result: Result<Sequence, String>,
}

struct Appends {
    outcomes: Sender<Outcome>,
    batches: Sender<Written>,
    wake: Arc<EventFd>,
    /// Nothing of that appender is written behind a batch that has failed.
    failure: Option<(u64, String)>,
}

impl Appends {
    fn write(&mut self, appender: u64, mut batch: Batch) {
        if self.failure.as_ref().is_none_or(|(failed, _)| *failed != appender) {
            self.failure = batch.write().err().map(|error| (appender, format!("cannot write to it: {error}")));
        }
        let failure = self.failure.as_ref().map(|(_, cause)| cause.clone());
        // Either fails only while the process ends.
        let _ = self.outcomes.send(Outcome { appender, result: failure.clone().map_or(Ok(batch.last()), Err) });
        let _ = self.batches.send((batch, failure));
    }
}

/// Its channels are bounded by the budget for batches that are not synced.
pub struct Writer {
    /// Until there is a thread, the caller writes.
    appends: Option<Appends>,
    orders: Option<Sender<(u64, Batch)>>,
    pub outcomes: Receiver<Outcome>,
}

impl Writer {
    /// Also returns the database thread's end, which has the batches in their order.
    pub fn new(wake: Arc<EventFd>) -> (Self, Receiver<Written>) {
        let ((outcome, outcomes), (batches, written)) =
            (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        (
            Self { appends: Some(Appends { outcomes: outcome, batches, wake, failure: None }), orders: None, outcomes },
            written,
        )
    }

    pub fn spawn(&mut self) -> Result<()> {
        let (sender, orders) = crossbeam_channel::unbounded();
        let Some(mut appends) = self.appends.take() else { return Ok(()) };
        self.orders = Some(sender);
        let work = move || {
            for (appender, batch) in &orders {
                appends.write(appender, batch);
                let _ = appends.wake.write(1);
            }
        };
        std::thread::Builder::new().name("journal".into()).spawn(work).map(drop).context("cannot start a thread")
    }

    pub fn write(&mut self, appender: u64, batch: Batch) {
        match (&self.orders, &mut self.appends) {
            (Some(orders), _) => drop(orders.send((appender, batch))),
            (None, appends) => appends.as_mut().expect("it has them until it has a thread").write(appender, batch),
        }
    }
}
