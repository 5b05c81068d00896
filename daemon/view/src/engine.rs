//! The core together with what views need beside it. The layers above own one, and open views on it.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::Watermarks;
use nmdb_core::{Core, Shortcut, Ticket, Waker};
use nmdb_transport::Scope;

use crate::blocked::{Place, Unblocked};
use crate::job::Jobs;
use crate::loans::Loans;
use crate::locks::Locks;
use crate::mounts::{Mount, Mounts};
use crate::run::Run;
use crate::source::Source;
use crate::span::Span;
use crate::view::View;
use crate::workspace::Workspace;

/// Whose command a view is for.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub bucket: usize,
    pub database: u8,
    pub scope: Scope,
    /// A mirror may answer its reads.
    pub stale_ok: bool,
    /// The client takes the cluster for one server.
    pub is_unaware: bool,
}

impl Origin {
    /// That of a service's own command.
    pub fn local(bucket: usize, database: u8, scope: Scope) -> Self {
        Self { bucket, database, scope, stale_ok: false, is_unaware: false }
    }
}

pub struct Engine {
    pub core: Core,
    workspace: Workspace,
    sources: Sources,
}

/// By bucket. `None` is the store.
type Sources = Vec<Option<Rc<RefCell<dyn Source>>>>;

impl Engine {
    pub fn new(core: Core) -> Self {
        Self { sources: vec![None; core.buckets().len()], core, workspace: Workspace::default() }
    }

    /// For a bucket whose settings say that it has one.
    pub fn set_source(&mut self, bucket: usize, source: Rc<RefCell<dyn Source>>) {
        self.sources[bucket] = Some(source);
    }

    /// Has a bucket without a source serve those of these buckets, each under its prefix.
    pub fn mount(&mut self, host: usize, prefixes: &[(String, usize)]) {
        let mount = |(prefix, bucket): &(String, usize)| {
            let source = self.sources[*bucket].clone()?;
            Some(Mount { prefix: prefix.as_bytes().into(), bucket: *bucket, source, is_used: false })
        };
        let mounts = Mounts(prefixes.iter().filter_map(mount).collect());
        if !mounts.0.is_empty() {
            self.core.set_row_prefixes(host, mounts.0.iter().map(|mount| mount.prefix[..].into()).collect());
            self.set_source(host, Rc::new(RefCell::new(mounts)));
        }
    }

    /// `ticket` is `None` until the command first parks. Its owner releases it when the command has ended.
    #[inline(always)]
    pub fn view<'a>(&'a mut self, ticket: &'a mut Option<Ticket>, origin: Origin) -> View<'a> {
        let (run, sources) = self.begin_run(ticket, origin);
        View::new(run, sources[origin.bucket].as_deref(), None)
    }

    /// For a command whose keys are in several partitions.
    pub fn view_of_span<'a>(
        &'a mut self,
        ticket: &'a mut Option<Ticket>,
        origin: Origin,
        span: &'a RefCell<Span>,
    ) -> View<'a> {
        // What it has begun in slices, while its keys seemed to be here, is of no more use.
        self.core.lasting_memory::<Jobs>(ticket).0.clear();
        span.borrow_mut().begin_run();
        let (run, _) = self.begin_run(ticket, origin);
        View::new(Run { has_keys_anywhere: true, ..run }, Some(span), Some(span))
    }

    pub fn locks(&mut self) -> (&mut Locks, &mut Core) {
        (&mut self.workspace.locks, &mut self.core)
    }

    pub fn loans(&mut self) -> (&mut Loans, &mut Core) {
        (&mut self.workspace.loans, &mut self.core)
    }

    pub fn is_wanted(&self, lock_name: &[u8]) -> bool {
        self.workspace.locks.is_wanted(lock_name)
    }

    #[inline(always)]
    fn begin_run<'a>(&'a mut self, ticket: &'a mut Option<Ticket>, origin: Origin) -> (Run<'a>, &'a Sources) {
        let Origin { bucket, database, scope, stale_ok, is_unaware } = origin;
        let run = Run {
            last_version: self.core.catalog().highest_version(),
            core: &mut self.core,
            workspace: &mut self.workspace,
            ticket,
            bucket,
            database,
            scope,
            stale_ok,
            is_unaware,
            need: Watermarks::default(),
            has_looked: false,
            means_to_write: false,
            has_used_source: false,
            has_keys_here: false,
            has_keys_anywhere: false,
            passes_locks: false,
            is_shrinking: false,
            jobs_met: 0,
            job: None,
        };
        (run, &self.sources)
    }

    #[inline]
    pub fn shortcut(&self, bucket: usize, database: u8) -> Option<Shortcut> {
        match &self.sources[bucket] {
            Some(source) => Shortcut::open(&self.core, bucket, database, Some(source.borrow().freshness()?), false),
            None => Shortcut::open(&self.core, bucket, database, None, self.workspace.pauses.is_empty()),
        }
    }

    /// Gives each listing and count of a parked command a slice. Returns whether writers that were made to wait for
    /// a long command should be tried again.
    #[inline]
    pub fn advance(&mut self) -> bool {
        self.workspace.blocked.advance(&self.core);
        self.workspace.tasks.advance(&mut self.core);
        self.workspace.pauses.prune()
    }

    /// Whether the next turn has work without waiting.
    #[inline]
    pub fn has_work(&self) -> bool {
        let Workspace { tasks, pauses, .. } = &self.workspace;
        tasks.has_more() || self.core.has_woken() || pauses.has_ended_one() || self.has_signalled()
    }

    /// Whether a key has changed that a blocked command waits for. That one should run before any other does.
    #[inline]
    pub fn has_signalled(&self) -> bool {
        self.workspace.blocked.has_signalled()
    }

    /// Ends the wait of a command that has blocked, ahead of its time.
    pub fn unblock(&mut self, ticket: Ticket, ending: Unblocked) {
        self.core.lasting_memory::<Option<Place>>(&mut Some(ticket)).iter().for_each(|place| place.waiter.end(ending));
    }

    /// Those commands. The caller runs them, or wakes them.
    pub fn take_signalled(&mut self) -> Vec<Waker> {
        self.workspace.blocked.take_signalled()
    }
}
