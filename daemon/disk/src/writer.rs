//! The thread that writes batches to the journal's file. The kernel may hold such a write up for any time, as on a frozen
//! file system, and the loop then goes on with the requests that need no write.

use std::sync::Arc;
use std::thread::Thread;

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender, TryRecvError};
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
        // These fail only while the process ends.
        let _ = self.outcomes.send(Outcome { appender, result: failure.clone().map_or(Ok(batch.last()), Err) });
        let _ = self.batches.send((batch, failure));
        let _ = self.wake.write(1);
    }
}

/// Its channels are bounded by the budget for batches that are not synced.
pub struct Writer {
    /// Until there is a thread, the caller writes.
    appends: Option<Appends>,
    orders: Option<(Sender<(u64, Batch)>, Thread)>,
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
        // It parks itself, because the channel's own wait would first spin, on a core that the loop may need.
        let work = move || {
            loop {
                match orders.try_recv() {
                    Ok((appender, batch)) => appends.write(appender, batch),
                    Err(TryRecvError::Empty) => std::thread::park(),
                    Err(TryRecvError::Disconnected) => return,
                }
            }
        };
        let thread = std::thread::Builder::new().name("journal".into()).spawn(work).context("cannot start a thread")?;
        self.orders = Some((sender, thread.thread().clone()));
        Ok(())
    }

    pub fn write(&mut self, appender: u64, batch: Batch) {
        match (&self.orders, &mut self.appends) {
            (Some((orders, thread)), _) => orders.send((appender, batch)).iter().for_each(|()| thread.unpark()),
            (None, appends) => appends.as_mut().expect("it has them until it has a thread").write(appender, batch),
        }
    }
}
