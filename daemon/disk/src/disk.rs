//! The event loop's end: it places batches in the journal, and knows how far the database thread has got.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use crossbeam_channel::Receiver;
use nmdb_backend::database::Database;
use nmdb_backend::journal::{Appender, Batch};
use nmdb_backend::{Catalog, KeyspaceId, Sequence};
use nmdb_base::Histogram;

use crate::channel::{LoopEnd, channel};
use crate::message::{DiskEvent, DiskFigures, Job, Progress, Report};
use crate::readers::{Fetched, Readers, Results, Tag};
use crate::worker::Worker;
use crate::writer::{Outcome, Writer};

pub struct Disk {
    channel: LoopEnd,
    writer: Writer,
    /// What the writer says of an earlier appender's batches no longer counts.
    appenders_lost: u64,
    readers: Arc<Readers>,
    loaded: Receiver<Results>,
    read_times: Histogram,
    progress: Progress,
    /// Jobs that go to the thread behind the turn's batch.
    after_batch: Vec<Job>,
    /// Writes are refused, for the reason given, until the database thread has repaired the journal.
    appender: Result<Appender, String>,
    /// The last sequence that was written without an error, and the last that was tried.
    written: Sequence,
    appended: Sequence,
    appended_bytes: u64,
    queue_bytes_max: usize,
    released: Sequence,
    hurried: Sequence,
    capacity: Option<u64>,
    bytes_max: Option<u64>,
    contents: Contents,
}

/// What the database held when it was opened.
#[derive(Default)]
pub struct Contents {
    pub catalog: Catalog,
    pub last: Sequence,
    /// Those that surely have no stored key.
    pub empty_keyspaces: Vec<KeyspaceId>,
}

/// What the replies to a batch's entries wait for.
#[derive(Clone, Copy, Default)]
pub struct Wants {
    pub write: bool,
    pub sync: bool,
}

/// What an entry does to the data. A full disk takes only those that make room.
#[derive(Clone, Copy)]
pub enum Purpose {
    Write,
    Deletion,
    Flush,
}

/// Whether the journal can take another entry.
pub enum Room<'a> {
    Now,
    Later,
    /// Waiting will not help, for this reason.
    Failing(&'a str),
}

/// Writers wait while `queue_bytes_max` of their batches are not synced. A journal that takes no writes does not
/// stop the start: reads go on.
pub fn open(mut database: Database, queue_bytes_max: usize) -> Result<(Disk, Worker)> {
    let (last, touched, catalog) = (database.last(), database.checkpoint().touched, database.catalog().clone());
    let empty_keyspaces = catalog.keyspaces().map(|(.., id)| id).filter(|&id| !database.may_hold(id)).collect();
    let appender = database.start_journal().map_err(|error| error.to_string());
    let (fullness, is_at_limit) = (database.fullness().map(|full| full.to_string()), database.is_at_limit());
    let failure = appender.as_ref().err().cloned().inspect(|cause| log::error!("the journal fails: {cause}"));
    let ((channel, writer, worker_end), format) = (channel()?, database.directory.format());
    let (readers, loaded) = Readers::new(database.store_reader(), worker_end.wake.clone());
    let figures = DiskFigures { keyspaces: database.best_census().keyspaces.clone(), ..DiskFigures::default() };
    let disk = Disk {
        readers: readers.clone(),
        loaded,
        read_times: Histogram::default(),
        channel,
        writer,
        appenders_lost: 0,
        progress: Progress {
            synced: last,
            touched,
            has_room: true,
            fullness,
            is_at_limit,
            format,
            figures,
            ..Progress::default()
        },
        after_batch: Vec::new(),
        appender,
        written: last,
        appended: last,
        appended_bytes: 0,
        queue_bytes_max,
        released: Sequence(0),
        hurried: Sequence(0),
        bytes_max: database.directory.bytes_max(),
        capacity: database.capacity(),
        contents: Contents { catalog, last, empty_keyspaces },
    };
    Ok((disk, Worker::new(database, worker_end, readers, failure, queue_bytes_max)))
}

impl Disk {
    /// Gives the worker its thread, and the journal's writer too.
    pub fn spawn(&mut self, worker: Worker) -> Result<()> {
        self.writer.spawn(Arc::clone(&self.channel.wake))?;
        self.readers.allow_threads(worker.readers_max());
        let thread = std::thread::Builder::new().name("database".into()).spawn(|| worker.run());
        self.channel.thread = Some(thread.context("cannot start a thread")?);
        Ok(())
    }

    pub fn take_contents(&mut self) -> Contents {
        std::mem::take(&mut self.contents)
    }

    /// Readable when there is something to [`receive`](Self::receive).
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.channel.fd()
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// The limit on the directory.
    pub fn bytes_max(&self) -> Option<u64> {
        self.bytes_max
    }

    /// The bytes of records, with their overhead, that this limit has room for.
    pub fn capacity(&self) -> Option<u64> {
        self.capacity
    }

    /// Has what was appended so far taken to the store, without waiting for more.
    pub fn hurry(&mut self) {
        if std::mem::replace(&mut self.hurried, self.appended) != self.appended {
            self.post(Job::Hurry(self.appended));
        }
    }

    /// The kernel has the journal up to here.
    pub fn written(&self) -> Sequence {
        self.written
    }

    /// Batches that are not synced yet.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        (self.appended_bytes - self.progress.freed_bytes) as usize
    }

    /// Why nothing can be appended.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.appender.as_ref().err().map(String::as_str)
    }

    /// Why writes are refused, or will be once the journal has filled up.
    pub fn trouble(&self) -> Option<&str> {
        self.failure().or(self.progress.fullness.as_deref()).or(self.progress.shortage.as_deref())
    }

    /// `entered_bytes` are about to be appended.
    #[inline]
    pub fn room(&self, purpose: Purpose, entered_bytes: usize) -> Room<'_> {
        let has_room = match (&self.appender, &self.progress.fullness, purpose) {
            (Err(cause), ..) | (_, Some(cause), Purpose::Write) => return Room::Failing(cause),
            // It is one small entry, and goes beyond the journal's last segment if it must.
            (_, Some(_), Purpose::Flush) => true,
            (Ok(appender), ..) => appender.has_room() && self.progress.has_room,
        };
        if !has_room {
            return self.progress.shortage.as_deref().map_or(Room::Later, Room::Failing);
        }
        if self.queued_bytes() + entered_bytes < self.queue_bytes_max { Room::Now } else { Room::Later }
    }

    /// Has a batch written whose last entry has the sequence `last`, unless there is a [`failure`](Self::failure).
    pub fn append(&mut self, bytes: Vec<u8>, last: Sequence, wants: Wants) {
        let Ok(appender) = &mut self.appender else { return };
        let batch = appender.place(bytes, last, self.progress.synced);
        self.appended_bytes += batch.bytes() as u64;
        self.appended = last;
        self.channel.push(Job::Appended { bytes: batch.bytes(), wants_sync: wants.sync });
        self.writer.write(self.appenders_lost, batch, wants.write || !wants.sync);
        self.hear_writer();
    }

    fn hear_writer(&mut self) {
        while let Ok(Outcome { appender, result }) = self.writer.outcomes.try_recv() {
            match result {
                _ if appender != self.appenders_lost => {}
                Ok(last) => self.written = last,
                Err(cause) => self.give_up_appender(cause),
            }
        }
    }

    fn give_up_appender(&mut self, cause: String) {
        if std::mem::replace(&mut self.appender, Err(cause)).is_ok() {
            self.appenders_lost += 1;
            self.channel.push(Job::Repair);
        }
    }

    /// Queues a job behind the batch that is appended next.
    pub fn post(&mut self, job: Job) {
        self.after_batch.push(job);
    }

    /// Hands the queued jobs on, and lets the store have the entries up to `acknowledged`. On a tick nothing is
    /// held back.
    pub fn send(&mut self, acknowledged: Sequence, is_tick: bool) {
        if is_tick && self.appender.as_ref().is_ok_and(|appender| appender.should_state(self.progress.synced)) {
            self.append(Batch::buffer(0), self.appended, Wants::default());
        }
        self.after_batch.drain(..).for_each(|job| self.channel.push(job));
        let acknowledged = acknowledged.min(self.appended);
        if self.released != acknowledged {
            self.released = acknowledged;
            self.channel.push(Job::Acknowledged(acknowledged));
        }
        self.channel.send(is_tick || self.queued_bytes() >= self.queue_bytes_max / 2);
    }

    /// Takes in what the database thread has reported, and returns what is left to act on.
    pub fn receive(&mut self) -> Vec<DiskEvent> {
        let (mut events, reports) = (Vec::new(), self.channel.receive());
        self.hear_writer();
        for report in reports {
            match report {
                Report::Progress(progress) => {
                    if let Some(cause) = &progress.failure {
                        self.give_up_appender(cause.clone());
                    }
                    self.progress = *progress;
                }
                Report::Spare(spare) => self.appender.iter_mut().for_each(|appender| appender.add_spare(spare.clone())),
                Report::Repaired(appender) => (self.written, self.appender) = (appender.last(), Ok(appender)),
                Report::Answered => {}
                Report::Event(event) => {
                    if let DiskEvent::Rewritten(Some(rewritten)) = &event {
                        self.start_again(rewritten.last, rewritten.touched);
                    }
                    events.push(event);
                }
            }
        }
        events
    }

    /// What has come of [`Job::Load`]. Call it after each `receive`.
    pub fn take_loaded(&mut self) -> Vec<(Tag, Fetched)> {
        let mut all = Vec::new();
        for Results { fetched, times } in self.loaded.try_iter() {
            all.extend(fetched);
            times.into_iter().for_each(|time| self.read_times.record(time, 1));
        }
        all
    }

    /// Of the loads that had to read the store.
    pub fn read_times(&self) -> Histogram {
        self.read_times
    }

    /// Stops appending until the database thread has rewritten the journal. False if the journal is failing.
    pub fn suspend(&mut self) -> bool {
        let works = self.appender.is_ok();
        if works {
            self.appenders_lost += 1;
            self.appender = Err("it is being rewritten to match the primary's".into());
        }
        works
    }

    fn start_again(&mut self, last: Sequence, touched: Sequence) {
        (self.written, self.appended, self.released) = (last, last, touched);
        (self.progress.synced, self.progress.touched) = (last, touched);
    }

    pub fn has_ended(&self) -> bool {
        self.channel.thread.as_ref().is_some_and(|thread| thread.is_finished())
    }

    /// Waits until all is synced and the store is closed.
    pub fn stop(self) -> Result<()> {
        self.channel.stop()
    }
}
