//! The database thread's loop. In order of urgency it syncs the journal, answers the event loop's
//! questions, and does one slice of work on the store. Opening and syncing the store can't be
//! sliced, so they run on a side thread.

mod mirror;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};
use nmdb_backend::database::{Count, Database, Step};
use nmdb_backend::store::Store;
use nmdb_backend::{Error, Result, Sequence};
use nmdb_base::{Histogram, Now};

use self::mirror::Mirroring;
use crate::channel::WorkerEnd;
use crate::message::{Counted, DiskEvent, DiskFigures, Job, Progress, Report};
use crate::question::{Answerer, Question};
use crate::readers::{Readers, Wanted};

/// An async write is synced after this at the latest. With the loop's tick, that is within a second.
const SYNC_DELAY: Duration = Duration::from_millis(500);
/// A round starts when its table is full, when writes have paused this long, or after `ROUND_AGE_MAX`.
const ROUND_AFTER_QUIET: Duration = Duration::from_secs(2);
const ROUND_AGE_MAX: Duration = Duration::from_secs(300);
const RETRY_DELAY: Duration = Duration::from_millis(500);
const ESTIMATE_AFTER: Duration = Duration::from_millis(800);
const IDLE_WAIT: Duration = Duration::from_millis(100);
const HELD_UP_WAIT: Duration = Duration::from_millis(1);
/// For this long after a load, the sweep has only one slice. A command's next load then seldom waits for it.
const SWEEP_PAUSE: Duration = Duration::from_millis(2);
const SPACE_PERIOD: Duration = Duration::from_millis(20);
const FIGURES_PERIOD: Duration = Duration::from_millis(20);

enum SideWork {
    Opened(Result<Arc<dyn Store>>),
    Synced(Result<()>),
}

struct Counting {
    count: Count,
    estimate_at: Option<Instant>,
    answerer: Answerer<std::result::Result<Counted, String>>,
}

/// Why something failed, and when to try it again.
struct Trouble {
    cause: String,
    retry_at: Instant,
}

#[derive(Default)]
struct Troubles {
    journal: Option<Trouble>,
    spare: Option<Trouble>,
    reserve: Option<Trouble>,
    store: Option<Trouble>,
}

/// Ends the readers with the worker, since they would keep the store open.
struct ReadersInUse(Arc<Readers>);

impl Drop for ReadersInUse {
    fn drop(&mut self) {
        self.0.close();
    }
}

pub struct Worker {
    database: Database,
    channel: WorkerEnd,
    readers: ReadersInUse,
    queue_bytes_max: usize,
    now: Now,
    reports: Vec<Report>,
    reported: Progress,
    reported_at: Instant,
    questions: VecDeque<Question>,
    /// With the room for each batch. They wait here only while the store is being opened.
    loads: Vec<(Vec<Wanted>, usize)>,
    counts: VecDeque<Counting>,
    side: Option<Receiver<SideWork>>,
    troubles: Troubles,
    mirroring: Mirroring,
    /// The loop has no appender, so the journal may be repaired.
    may_repair: bool,
    has_had_store: bool,
    is_store_congested: bool,
    loaded_at: Instant,
    /// When the last slice of the sweep began, if it has left more to do.
    swept_at: Option<Instant>,
    is_stopping: bool,
    acknowledged: Sequence,
    hurried: Sequence,
    sync_at: Option<Instant>,
    written_at: Instant,
    round_began_at: Instant,
    check_space_at: Instant,
    appended_bytes: u64,
    syncs: Histogram,
}

/// Notes a failure or its end, and logs only the change. Returns the result's value.
fn note<T>(trouble: &mut Option<Trouble>, what: &str, result: Result<T>) -> Option<T> {
    let cause = result.as_ref().err().map(Error::to_string);
    match (&cause, &trouble) {
        (Some(cause), old) if old.as_ref().is_none_or(|old| old.cause != *cause) => {
            log::error!("{what} fails: {cause}")
        }
        (None, Some(_)) => log::info!("{what} works again"),
        _ => {}
    }
    *trouble = cause.map(|cause| Trouble { cause, retry_at: Instant::now() + RETRY_DELAY });
    result.ok()
}

impl Worker {
    pub(crate) fn new(
        database: Database,
        channel: WorkerEnd,
        readers: Arc<Readers>,
        failure: Option<String>,
        queue_bytes_max: usize,
    ) -> Self {
        let now = Now::read();
        Self {
            acknowledged: database.checkpoint().applied,
            database,
            channel,
            readers: ReadersInUse(readers),
            loads: Vec::new(),
            queue_bytes_max,
            now,
            reports: Vec::new(),
            reported: Progress::default(),
            reported_at: now.instant,
            questions: VecDeque::new(),
            counts: VecDeque::new(),
            side: None,
            may_repair: failure.is_some(),
            troubles: Troubles {
                journal: failure.map(|cause| Trouble { cause, retry_at: now.instant }),
                ..Troubles::default()
            },
            mirroring: Mirroring::default(),
            has_had_store: false,
            is_store_congested: false,
            loaded_at: now.instant,
            swept_at: None,
            is_stopping: false,
            hurried: Sequence(0),
            sync_at: None,
            written_at: now.instant,
            round_began_at: now.instant,
            check_space_at: now.instant,
            appended_bytes: 0,
            syncs: Histogram::default(),
        }
    }

    pub(crate) fn run(mut self) -> Result<()> {
        let mut is_busy = true;
        loop {
            if !is_busy {
                self.wait();
            }
            match self.step(Now::read()) {
                Ok(is_more) => is_busy = is_more,
                Err(error) if self.is_stopping => return Err(error),
                Err(error) => {
                    self.reports.push(Report::Event(DiskEvent::Fatal(error)));
                    self.report();
                    return self.database.journal.sync();
                }
            }
            if self.is_stopping && !is_busy && self.side.is_none() && !self.is_store_congested {
                return self.close();
            }
        }
    }

    /// One slice of each kind of work. Returns whether more is waiting. After an error the worker is of no use.
    pub fn step(&mut self, now: Now) -> Result<bool> {
        self.now = now;
        self.take_jobs()?;
        self.start_loads();
        self.tend_space();
        // Whoever needs the format waits, and a disk that takes no writes is reported through the journal.
        let _ = self.database.raise_format().inspect_err(|error| log::debug!("cannot raise the format: {error}"));
        let is_filling = self.tend_journal();
        self.tend_side_work()?;
        self.start_loads();
        let is_more =
            is_filling | self.answer_questions() | self.count_slice() | self.store_slice() | self.stage_slice();
        self.report();
        Ok(is_more)
    }

    /// Whether the store is being opened or synced.
    pub fn has_side_work(&self) -> bool {
        self.side.is_some()
    }

    fn answer(&mut self, question: Question) {
        question.run(&mut self.database);
        self.reports.push(Report::Answered);
    }

    /// Whoever sends to this thread also unparks it. A channel's own wait would first spin and yield, which on
    /// a core that it shares with the event loop delays the next sync by up to a time slice.
    fn wait(&self) {
        if self.channel.jobs.is_empty() && self.side.as_ref().is_none_or(Receiver::is_empty) {
            let is_held_up = self.is_store_congested || self.swept_at.is_some();
            std::thread::park_timeout(if is_held_up { HELD_UP_WAIT } else { IDLE_WAIT });
        }
    }

    fn close(mut self) -> Result<()> {
        if self.troubles.journal.is_some() && self.database.journal.unsynced_bytes() > 0 {
            self.database.journal.repair(&self.database.directory)?;
        }
        if self.troubles.store.is_some() { Ok(()) } else { self.database.close() }
    }

    fn take_jobs(&mut self) -> Result<()> {
        for _ in 0..=self.channel.jobs.len() {
            let jobs = match self.channel.jobs.try_recv() {
                Ok(jobs) => jobs,
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => vec![Job::Stop],
            };
            jobs.into_iter().try_for_each(|job| self.take(job))?;
        }
        Ok(())
    }

    fn take(&mut self, job: Job) -> Result<()> {
        let now = self.now.instant;
        match job {
            Job::Appended { wants_sync, .. } => {
                let Some((batch, failure)) = self.channel.batches.next() else { return Ok(()) };
                self.database.take_in(batch.entries())?;
                if !batch.entries().is_empty() {
                    self.written_at = now;
                }
                self.appended_bytes += batch.bytes() as u64;
                self.database.journal.record(batch);
                self.sync_at = Some(if wants_sync { now } else { self.sync_at.unwrap_or(now + SYNC_DELAY) });
                if let Some(cause) = failure {
                    log::error!("the journal fails: {cause}");
                    self.troubles.journal = Some(Trouble { cause, retry_at: now + RETRY_DELAY });
                }
            }
            Job::Repair => self.may_repair = true,
            Job::Acknowledged(sequence) => self.acknowledged = sequence,
            Job::Ask(question) => self.questions.push_back(question),
            Job::Load { wanted, room_bytes } => {
                self.loads.push((wanted, room_bytes));
                self.loaded_at = now;
            }
            Job::Count { may_estimate, answerer } => {
                let estimate_at = may_estimate.then(|| now + ESTIMATE_AFTER);
                self.counts.push_back(Counting { count: self.database.begin_count(), estimate_at, answerer });
            }
            Job::Hurry(sequence) => self.hurried = sequence,
            Job::Mirror(job) => self.take_mirror_job(job)?,
            Job::Stop => {
                self.is_stopping = true;
                self.questions.clear();
                self.loads.clear();
                self.counts.clear();
            }
        }
        Ok(())
    }

    fn is_due(&self, trouble: Option<&Trouble>) -> bool {
        trouble.is_none_or(|trouble| trouble.retry_at <= self.now.instant)
    }

    fn tend_space(&mut self) {
        if self.now.instant >= self.check_space_at {
            self.check_space_at = self.now.instant + SPACE_PERIOD;
            note(&mut self.troubles.reserve, "keeping a reserve on the disk", self.database.check_space());
        }
    }

    /// Returns whether more is waiting.
    fn tend_journal(&mut self) -> bool {
        if self.troubles.journal.is_some() {
            if self.may_repair && self.is_due(self.troubles.journal.as_ref()) {
                let repaired = self.database.journal.repair(&self.database.directory);
                let appender = note(&mut self.troubles.journal, "the journal", repaired);
                self.may_repair = appender.is_none();
                self.reports.extend(appender.map(Report::Repaired));
            }
            return false;
        }
        let is_large = self.database.journal.unsynced_bytes() >= self.queue_bytes_max / 4;
        if self.sync_at.take_if(|at| *at <= self.now.instant || is_large || self.is_stopping).is_some() {
            let began = Instant::now();
            note(&mut self.troubles.journal, "the journal", self.database.journal.sync());
            self.syncs.record(began.elapsed(), 1);
            self.report();
        }
        if self.troubles.journal.is_none() && !self.is_stopping && self.is_due(self.troubles.spare.as_ref()) {
            let spare = self.database.journal.prepare_spare(&self.database.directory);
            self.reports
                .extend(note(&mut self.troubles.spare, "growing the journal", spare).flatten().map(Report::Spare));
            return self.database.journal.is_filling();
        }
        false
    }

    fn on_the_side(&mut self, work: impl FnOnce() -> SideWork + Send + 'static) -> Result<()> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        let worker = std::thread::current();
        let work = move || sender.send(work()).map(|()| worker.unpark());
        let thread = std::thread::Builder::new().name("store".into()).spawn(work);
        thread.map_err(|error| Error::Store(format!("cannot start its thread: {error}")))?;
        self.side = Some(receiver);
        Ok(())
    }

    /// Fails only if the store can't be opened at the start.
    fn tend_side_work(&mut self) -> Result<()> {
        let done = match self.side.as_ref().map(Receiver::try_recv) {
            Some(Ok(done)) => done,
            Some(Err(TryRecvError::Empty)) => return Ok(()),
            Some(Err(TryRecvError::Disconnected)) => SideWork::Opened(Err(Error::Store("its thread panicked".into()))),
            None if self.database.has_store() || !self.is_due(self.troubles.store.as_ref()) => return Ok(()),
            None => {
                let open = self.database.store_opener();
                return self.on_the_side(|| SideWork::Opened(open()));
            }
        };
        self.side = None;
        let outcome = match done {
            SideWork::Opened(Err(error)) if !self.has_had_store => return Err(error),
            SideWork::Opened(opened) => opened.map(|store| self.database.adopt_store(store)),
            SideWork::Synced(synced) => synced.and_then(|()| self.database.finish_round()),
        };
        self.has_had_store = true;
        self.note_store(outcome);
        Ok(())
    }

    fn note_store<T>(&mut self, result: Result<T>) -> Option<T> {
        if matches!(result, Err(Error::Store(_))) && self.side.is_none() {
            self.database.close_store();
        }
        note(&mut self.troubles.store, "updating the store", result)
    }

    /// Questions wait while the store is being opened, but not while it can't be.
    fn can_answer(&self) -> bool {
        self.database.has_store() || self.troubles.store.is_some()
    }

    fn start_loads(&mut self) {
        if self.can_answer() {
            self.loads.drain(..).for_each(|(wanted, room)| self.readers.0.start(&self.database, wanted, room));
        }
    }

    fn answer_questions(&mut self) -> bool {
        let (can_answer, began) = (self.can_answer(), Instant::now());
        while let Some(question) = self.questions.pop_front_if(|_| can_answer) {
            self.answer(question);
            if began.elapsed() > Duration::from_millis(1) {
                break;
            }
        }
        self.report();
        can_answer && !self.questions.is_empty()
    }

    fn count_slice(&mut self) -> bool {
        self.counts.retain(|counting| counting.answerer.is_wanted());
        let Some(counting) = self.counts.pop_front() else { return false };
        let counted =
            if counting.estimate_at.is_some_and(|at| at <= self.now.instant || self.database.is_census_guessed()) {
                Some(Ok(Counted { keys: self.database.counted_keys(), is_exact: false }))
            } else if self.can_answer() {
                let keys = self.database.count_slice(&counting.count, self.now.unix_ms).transpose();
                keys.map(|keys| keys.map(|keys| Counted { keys, is_exact: true }))
            } else {
                None
            };
        match counted {
            Some(counted) => {
                counting.answerer.give(counted.map_err(|error| error.to_string()));
                self.reports.push(Report::Answered);
            }
            None => self.counts.push_back(counting),
        }
        self.can_answer()
    }

    /// Returns whether there was anything to do.
    fn store_slice(&mut self) -> bool {
        self.is_store_congested = false;
        if !self.database.has_store() || !self.is_due(self.troubles.store.as_ref()) {
            self.swept_at = None;
            return false;
        }
        let worked = self.try_store_slice();
        self.note_store(worked).unwrap_or(false)
    }

    fn try_store_slice(&mut self) -> Result<bool> {
        let now = self.now.instant;
        if !self.database.is_behind() {
            self.round_began_at = now;
        } else if !self.database.is_in_round()
            && (self.database.backlog() >= 0.9
                || self.is_stopping
                || self.hurried > self.database.checkpoint().applied
                || self.troubles.spare.is_some()
                || (self.reported.fullness.is_some() && now - self.round_began_at >= RETRY_DELAY)
                || now - self.written_at >= ROUND_AFTER_QUIET
                || now - self.round_began_at >= ROUND_AGE_MAX)
        {
            self.database.begin_round()?;
            self.round_began_at = now;
            self.sync_at = Some(now);
            return Ok(true);
        }
        if self.database.drop_segment(self.mirroring.retains)? {
            return Ok(true);
        }
        // While the store is being synced it must not change, or a failure could go unnoticed.
        self.is_store_congested = self.side.is_none() && self.database.is_store_congested();
        if self.side.is_some() || self.is_store_congested {
            return Ok(false);
        }
        let has_applied = match self.database.apply_slice(self.acknowledged, self.now.unix_ms)? {
            Step::Applied => true,
            Step::Waiting => false,
            Step::Sync(store) => return self.on_the_side(move || SideWork::Synced(store.sync())).map(|()| false),
        };
        Ok(has_applied | (!self.is_stopping && self.sweep_slice()?))
    }

    /// It gives way to loads, unless somebody waits for a count or for room.
    fn sweep_slice(&mut self) -> Result<bool> {
        let (now, is_awaited) = (self.now.instant, !self.counts.is_empty() || self.reported.fullness.is_some());
        if !is_awaited && self.swept_at.is_some_and(|at| now - at.min(self.loaded_at) < SWEEP_PAUSE) {
            return Ok(false);
        }
        self.swept_at = None;
        self.swept_at = self.database.sweep_slice(self.now.unix_ms)?.then_some(now);
        Ok(self.swept_at.is_some())
    }

    pub(crate) fn readers_max(&self) -> usize {
        self.database.readers_max()
    }

    fn report(&mut self) {
        let (database, journal) = (&self.database, &self.database.journal);
        let cause = |trouble: &Option<Trouble>| trouble.as_ref().map(|trouble| trouble.cause.clone());
        let mut progress = Progress {
            synced: journal.synced(),
            touched: database.checkpoint().touched,
            freed_bytes: self.appended_bytes - journal.unsynced_bytes() as u64,
            has_room: database.has_room(),
            failure: cause(&self.troubles.journal),
            shortage: cause(&self.troubles.spare).or_else(|| cause(&self.troubles.store)),
            fullness: database.fullness().map(|full| full.to_string()),
            is_at_limit: database.is_at_limit(),
            damage: database.damage().map(str::to_owned),
            format: database.directory.format(),
            figures: self.reported.figures.clone(),
        };
        let is_new_stage =
            (database.rounds(), database.is_in_round()) != (progress.figures.rounds, progress.figures.in_round);
        if is_new_stage || progress != self.reported || self.now.instant - self.reported_at >= FIGURES_PERIOD {
            self.reported_at = self.now.instant;
            progress.figures = DiskFigures {
                applied: database.checkpoint().applied,
                pending_bytes: database.pending_bytes(),
                buffered_bytes: database.buffered_bytes(),
                stored_bytes: database.stored_bytes(),
                keyspaces: if database.is_in_round() {
                    progress.figures.keyspaces
                } else {
                    database.best_census().keyspaces.clone()
                },
                disk_bytes: database.directory.used_bytes(),
                journal_bytes: journal.bytes_after(Sequence(0)),
                segments: journal.segments(),
                dropped_segments: journal.dropped_segments(),
                rounds: database.rounds(),
                scrubs: database.scrubs(),
                in_round: database.is_in_round(),
                syncs: self.syncs,
            };
        }
        if progress != self.reported {
            self.reported = progress.clone();
            self.reports.push(Report::Progress(Box::new(progress)));
        }
        // The loop always reads its reports, unless it has stopped and wants none.
        if !self.reports.is_empty() && self.channel.reports.send(std::mem::take(&mut self.reports)).is_ok() {
            let _ = self.channel.wake.write(1);
        }
    }
}
