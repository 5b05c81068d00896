//! Work on whole collections, which goes in slices so that other clients are served meanwhile.
//!
//! Each run of the command does one slice and parks. The pages that a slice writes are committed at once, under an id
//! that no key has yet; the last run only gives a key that head. Writers of the sources wait until then, so it ends
//! however busy they are.

use std::any::Any;
use std::cell::RefCell;
use std::hash::BuildHasher;
use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::tree::Size;
use nmdb_core::{Halt, Purpose};
use nmdb_transport::{Level, RefusalKind};

use super::View;
use crate::job::{Footing, Job, Jobs};

/// A slice takes about a millisecond at most.
const SLICE: Size = Size { count: 512, bytes: 128 << 10 };
/// A mirror cannot make its primary wait, so it gives up when the sources have changed this often. On a primary it is a
/// script's words that change, with the time say, and the work is then done in one go.
const RESTARTS_MAX: u32 = 8;
/// Each slice runs the whole script or transaction again, so only so many of its commands go in slices.
const JOBS_MAX: usize = 16;

pub struct Work<'a> {
    /// The command's words.
    pub name: &'a [&'a [u8]],
    /// The keys that it reads, under the selected number.
    pub sources: &'a [&'a [u8]],
    /// It may read any other key there too.
    pub reads_any_key: bool,
    /// How much of them it may have to go through.
    pub size: Size,
}

impl View<'_> {
    /// Calls `step` until it returns true, and then returns its state. A step goes through about as much as it is told.
    /// It must not change the state before its last call that may halt, and it writes no keys.
    pub fn in_slices<S: Any>(
        &mut self,
        work: &Work<'_>,
        start: impl FnOnce() -> S,
        mut step: impl FnMut(&mut Self, &mut S, Size) -> Result<bool, Halt>,
    ) -> Result<Rc<RefCell<S>>, Halt> {
        let mut start = Some(start);
        let mut start = || start.take().expect("a run either begins a job or does without one")();
        let is_small = work.size.count <= 2 * SLICE.count && work.size.bytes <= 2 * SLICE.bytes;
        // What a transaction has written so far exists only in this run, so work on that is done in this run.
        let is_sliced =
            !is_small && self.span.is_none() && self.run.jobs_met < JOBS_MAX && !self.has_written_sources(work);
        let job = is_sliced.then(|| self.find_job(work, || Rc::new(RefCell::new(start())))).transpose()?;
        let Some(index) = job.flatten() else {
            let mut state = start();
            while !step(self, &mut state, Size { count: 64 * SLICE.count, bytes: 16 * SLICE.bytes })? {}
            return Ok(Rc::new(RefCell::new(state)));
        };
        let job = &self.jobs()[index];
        let (is_done, count) = (job.is_done, job.slice_count);
        let state = Rc::clone(&job.state).downcast::<RefCell<S>>().expect("a command's words decide its job's type");
        if is_done {
            return if self.run.core.admit_to_disk(self.run.bucket, Purpose::Write) == Err(Halt::Stall) {
                Err(self.rest())
            } else {
                Ok(state)
            };
        }
        self.run.core.discard_staged();
        self.run.job = Some(index);
        let outcome = step(self, &mut state.borrow_mut(), Size { count, ..SLICE });
        self.run.job = None;
        self.end_slice(index, outcome)
    }

    /// In place of a stall, after which a forwarded command would start afresh.
    fn rest(&mut self) -> Halt {
        self.run.core.wake_after(self.run.ticket, Duration::from_millis(2));
        Halt::Park
    }

    fn has_written_sources(&mut self, work: &Work<'_>) -> bool {
        let (Some(keyspace), core) = (self.run.keyspace(), &mut *self.run.core) else { return false };
        work.reads_any_key && core.staged_bytes() > 0
            || work.sources.iter().any(|key| core.find_staged(core.key(keyspace, key)).is_some())
            || core.has_staged_flush()
    }

    pub(super) fn jobs(&mut self) -> &mut Vec<Job> {
        &mut self.run.core.lasting_memory::<Jobs>(self.run.ticket).0
    }

    /// Returns the index of the job that earlier runs have begun, or of a new one. `None` if it has begun too often.
    fn find_job(&mut self, work: &Work<'_>, start: impl FnOnce() -> Rc<dyn Any>) -> Result<Option<usize>, Halt> {
        let (keyspace, name) = (self.run.keyspace(), foldhash::quality::FixedState::default().hash_one(work.name));
        let sources = work.sources.iter().map(|key| Ok(keyspace.zip(self.peek(key)?.map(|record| record.version))));
        let footing =
            Footing { name, sources: sources.collect::<Result<_, Halt>>()?, rewrites: self.run.core.rewrites() };
        let (index, pages) = (self.run.jobs_met, self.run.own_bucket().keyspace(PAGES_NUMBER));
        self.run.jobs_met += 1;
        let earlier = self.jobs().get(index);
        if earlier.is_none_or(|job| job.footing != footing || job.keyspace.is_some() && job.keyspace != pages) {
            let restarts = earlier.map_or(0, |job| job.restarts + 1);
            if restarts > RESTARTS_MAX && self.is_primary() {
                return Ok(None);
            } else if restarts > RESTARTS_MAX {
                return Err(Halt::refuse(
                    RefusalKind::Busy,
                    "the keys keep changing while this mirror reads them; ask the primary",
                ));
            }
            let keys = work.sources.iter().map(|&key| Some(key)).chain(work.reads_any_key.then_some(None));
            let (pauses, holder) = (&mut self.run.workspace.pauses, *self.run.ticket);
            let pauses = keys.filter_map(|key| Some(pauses.begin(holder, keyspace?, key))).collect();
            let (state, slice_count, building) = (start(), SLICE.count, Vec::new());
            self.jobs().truncate(index);
            self.jobs().push(Job {
                footing,
                keyspace: None,
                state,
                is_done: false,
                slice_count,
                restarts,
                pauses,
                building,
            });
        }
        let now = self.now();
        self.jobs()[index].pauses.iter().for_each(|pause| pause.renew(now));
        Ok(Some(index))
    }

    fn end_slice<T>(&mut self, index: usize, outcome: Result<bool, Halt>) -> Result<T, Halt> {
        let count = self.jobs()[index].slice_count;
        let (is_done, slice_count) = match outcome {
            Ok(is_done) => (is_done, SLICE.count.min(2 * count)),
            // Its elements may have been too large to be held together.
            Err(Halt::Refuse(_)) if count > 1 => {
                self.run.core.discard_staged();
                (false, 1)
            }
            Err(Halt::Stall) => return Err(self.rest()),
            Err(halt) => return Err(halt),
        };
        let run = &mut self.run;
        if run.core.staged_bytes() > 0 {
            run.core.commit_staged(run.bucket, run.level().min(Level::Async), run.need);
        }
        run.core.release_loads(run.ticket);
        run.waker().wake();
        let (keyspace, job) = (run.own_bucket().keyspace(PAGES_NUMBER), &mut self.jobs()[index]);
        (job.is_done, job.slice_count, job.keyspace) =
            (is_done, slice_count, keyspace.filter(|_| !job.building.is_empty()));
        Err(Halt::Park)
    }
}
