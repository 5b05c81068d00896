//! The channel between the event loop and the database thread.
//!
//! The loop never blocks on it: what doesn't fit stays in the outbox. Batches there are bounded by the queue's
//! budget, and questions by the parked commands that ask them.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, Sender, TrySendError};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::message::{Job, Report};
use crate::writer::{Batches, Writer};

/// Lists of jobs, and of reports, that can be on their way.
const CHANNEL_LENGTH: usize = 64;
/// Async batches gather to this size, or until the next tick, before they wake the thread.
const GATHER_BYTES: usize = 256 << 10;

pub struct WorkerEnd {
    pub jobs: Receiver<Vec<Job>>,
    pub reports: Sender<Vec<Report>>,
    pub batches: Batches,
    pub wake: Arc<EventFd>,
}

pub struct LoopEnd {
    jobs: Sender<Vec<Job>>,
    reports: Receiver<Vec<Report>>,
    pub wake: Arc<EventFd>,
    outbox: Vec<Job>,
    gathered_bytes: usize,
    is_urgent: bool,
    /// `None` while the worker is stepped by hand.
    pub thread: Option<JoinHandle<nmdb_backend::Result<()>>>,
}

pub fn channel() -> Result<(LoopEnd, Writer, WorkerEnd)> {
    let (jobs, job_receiver) = crossbeam_channel::bounded(CHANNEL_LENGTH);
    let (report_sender, reports) = crossbeam_channel::bounded(CHANNEL_LENGTH);
    let flags = EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC;
    let wake = Arc::new(EventFd::from_flags(flags).context("cannot make an eventfd")?);
    let (writer, batches) = Writer::new();
    let worker = WorkerEnd { jobs: job_receiver, reports: report_sender, batches, wake: Arc::clone(&wake) };
    Ok((
        LoopEnd { jobs, reports, wake, outbox: Vec::new(), gathered_bytes: 0, is_urgent: false, thread: None },
        writer,
        worker,
    ))
}

impl LoopEnd {
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }

    pub fn push(&mut self, job: Job) {
        match &job {
            Job::Appended { bytes, wants_sync: false } => self.gathered_bytes += bytes,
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
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    pub fn receive(&mut self) -> Vec<Report> {
        // It fails only when there is nothing to read.
        let _ = self.wake.read();
        self.reports.try_iter().flatten().collect()
    }

    pub fn stop(mut self) -> Result<()> {
        drop(self.reports);
        self.outbox.push(Job::Stop);
        // A thread that has ended already says why below.
        let _ = self.jobs.send(self.outbox);
        let Some(thread) = self.thread else { return Ok(()) };
        thread.thread().unpark();
        Ok(thread.join().map_err(|_| anyhow!("the database thread panicked"))??)
    }
}
