//! The database thread's work for replication.

use std::collections::VecDeque;

use nmdb_backend::Result;
use nmdb_backend::database::Staging;

use super::{Worker, note};
use crate::message::{DiskEvent, MirrorJob, Report, Rewritten};

pub struct Mirroring {
    pub retains: bool,
    staging: Option<Staging>,
    /// Runs of entries for `staging`. The loop bounds them.
    runs: VecDeque<Vec<u8>>,
}

impl Default for Mirroring {
    /// Nothing is dropped before the loop has said whether there are mirrors.
    fn default() -> Self {
        Self { retains: true, staging: None, runs: VecDeque::new() }
    }
}

impl Worker {
    /// An error is fatal: it left the files half rewritten, which the next start puts right.
    pub(super) fn take_mirror_job(&mut self, job: MirrorJob) -> Result<()> {
        match job {
            MirrorJob::Sync => self.sync_at = Some(self.now.instant),
            MirrorJob::Retain(retains) => self.mirroring.retains = retains,
            MirrorJob::AskExactly(question) => {
                self.await_side_work(|worker| !worker.can_answer())?;
                self.answer(question);
            }
            MirrorJob::Save(question) => self.answer(question),
            MirrorJob::BeginCopy(catalog) => {
                self.mirroring.staging = None;
                while self.stage_run() {}
                let begun = self.database.begin_copy(catalog).map(|staging| self.mirroring.staging = Some(staging));
                self.note_staged(0, begun);
            }
            MirrorJob::Stage(run) => self.mirroring.runs.push_back(run),
            MirrorJob::AbandonCopy => self.abandon_copy(),
            MirrorJob::Install(at) => {
                self.await_side_work(|worker| worker.side.is_some())?;
                while self.stage_run() {}
                let installed = self.mirroring.staging.take().map(|staging| self.database.install(staging, at));
                self.finish_rewrite(installed.transpose()?.is_some());
            }
            MirrorJob::Cut(keep) => {
                self.await_side_work(|worker| worker.side.is_some())?;
                // A round may have begun since the loop last heard.
                let can_cut = self.database.checkpoint().touched <= keep && self.troubles.journal.is_none();
                can_cut.then(|| self.database.cut(keep)).transpose()?;
                self.finish_rewrite(can_cut);
            }
        }
        Ok(())
    }

    fn await_side_work(&mut self, must_wait: impl Fn(&Self) -> bool) -> Result<()> {
        while must_wait(self) {
            std::thread::sleep(std::time::Duration::from_millis(1));
            self.tend_side_work()?;
        }
        Ok(())
    }

    /// Returns whether there was anything to do.
    pub(super) fn stage_slice(&mut self) -> bool {
        let Mirroring { staging, runs, .. } = &self.mirroring;
        let must_wait = !runs.is_empty() && staging.as_ref().is_some_and(Staging::is_congested);
        self.is_store_congested |= must_wait;
        !must_wait && self.stage_run()
    }

    /// Stages the oldest run, or drops it if its copy is gone. Returns whether there was one.
    fn stage_run(&mut self) -> bool {
        let Some(run) = self.mirroring.runs.pop_front() else { return false };
        let staged = self.mirroring.staging.as_mut().map_or(Ok(()), |staging| self.database.stage(staging, &run));
        self.note_staged(run.len(), staged);
        true
    }

    fn note_staged(&mut self, bytes: usize, result: Result<()>) {
        let failure = result.err().map(|error| format!("the full copy failed: {error}"));
        if failure.is_some() {
            self.abandon_copy();
        }
        self.reports.push(Report::Event(DiskEvent::Staged { bytes, failure }));
    }

    fn abandon_copy(&mut self) {
        self.mirroring.staging = None;
        if let Err(error) = self.database.remove_copy() {
            log::warn!("an abandoned copy stays on the disk: {error}");
        }
    }

    fn finish_rewrite(&mut self, is_done: bool) {
        let repaired = self.database.journal.repair(&self.database.directory);
        let appender = note(&mut self.troubles.journal, "the journal", repaired);
        self.may_repair = appender.is_none();
        self.acknowledged = self.database.checkpoint().touched;
        let (last, catalog) = (self.database.last(), self.database.catalog().clone());
        let rewritten = is_done.then_some(Rewritten { last, catalog, touched: self.acknowledged });
        self.reports.push(Report::Event(DiskEvent::Rewritten(rewritten)));
        self.reports.extend(appender.map(Report::Repaired));
    }
}
