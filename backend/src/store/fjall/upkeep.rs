//! The two threads behind the tree: one flushes full memtables, and the other compacts.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use lsm_tree::AbstractTree;

use super::tree::{Aim, Tree};
use crate::Amount;
use crate::background::{Rank, give_way};
use crate::error::{Error, Result};

/// Less garbage than this is not worth a compaction.
const GARBAGE_BYTES_MIN: u64 = 1 << 20;

pub struct Upkeep {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    tree: Arc<Tree>,
    state: Mutex<State>,
    changed: Condvar,
    /// Since the last flush.
    reads: AtomicU64,
}

#[derive(Default)]
struct State {
    wants_flush: bool,
    wants_compaction: bool,
    wants_drop: bool,
    /// The fresh tables are to be merged, however few they are.
    wants_merge: bool,
    trim: Option<Trim>,
    is_compacting: bool,
    /// What was live when garbage was last trimmed, and what the tables took then. It is not trimmed twice.
    trimmed: Option<(Amount, u64)>,
    /// The store takes no more writes, and must be opened again.
    failure: Option<String>,
    /// A compaction has met damage. There are no more of them, and the store still takes writes.
    damage: Option<String>,
    is_closing: bool,
}

#[derive(Clone, Copy)]
struct Trim {
    live: Amount,
    /// The disk has room for a second copy of all that is live.
    may_rewrite: bool,
}

impl Upkeep {
    pub fn start(tree: &Arc<Tree>) -> Result<Self> {
        let state = Mutex::new(State { wants_compaction: true, ..State::default() });
        let shared = Arc::new(Shared { tree: tree.clone(), state, changed: Condvar::new(), reads: AtomicU64::new(0) });
        let mut upkeep = Self { shared, threads: Vec::new() };
        for (name, work) in [("flush", Shared::keep_flushing as fn(&Shared)), ("compaction", Shared::keep_compacting)] {
            let shared = upkeep.shared.clone();
            let thread = std::thread::Builder::new().name(name.into()).spawn(move || work(&shared));
            upkeep.threads.push(thread.map_err(|error| Error::Store(format!("cannot start its thread: {error}")))?);
        }
        Ok(upkeep)
    }

    pub fn check(&self) -> Result<()> {
        self.shared.state().failure.clone().map_or(Ok(()), |cause| Err(Error::Store(cause)))
    }

    /// Has the memtable flushed. It waits only for a writer that has not heeded `is_congested`.
    pub fn flush_behind(&self) -> Result<()> {
        if self.shared.tree.has_sealed_memtable() {
            return self.flush_all();
        }
        self.shared.tree.seal_memtable();
        self.shared.change(|state| state.wants_flush = true);
        Ok(())
    }

    pub fn flush_all(&self) -> Result<()> {
        self.shared.tree.seal_memtable();
        self.shared.flush();
        self.check()
    }

    pub fn is_congested(&self) -> bool {
        let tree = &self.shared.tree;
        let is_working = |state: &State| state.failure.is_none();
        let is_compacting = |state: &State| state.is_compacting || state.wants_compaction && state.damage.is_none();
        tree.is_memtable_half_full() && tree.has_sealed_memtable() && is_working(&self.shared.state())
            || is_compacting(&self.shared.state()) && tree.is_backlogged()
    }

    pub fn note_read(&self) {
        let reads = self.shared.reads.fetch_add(1, Ordering::Relaxed) + 1;
        if reads.is_multiple_of(1024) && self.shared.tree.are_reads_slowed(reads) {
            self.shared.reads.store(0, Ordering::Relaxed);
            self.shared.change(|state| (state.wants_merge, state.wants_compaction) = (true, true));
        }
    }

    pub fn drop_flushed(&self) {
        self.shared.change(|state| state.wants_drop = true);
    }

    /// Under a stream of writes the usual compactions keep up with the garbage. This gets at what deletions leave behind.
    pub fn trim(&self, live: Amount, free_bytes: u64, is_urgent: bool) -> Result<()> {
        let (taken, mut state) = (self.shared.tree.records.disk_space(), self.shared.state());
        if let Some(damage) = &state.damage {
            return Err(Error::Corrupt(damage.clone()));
        }
        let needed = live.bytes_in_store();
        let is_due = |needed: u64| taken > needed + GARBAGE_BYTES_MIN + needed / if is_urgent { 16 } else { 2 };
        // The overhead is only a guess, so the last trim's outcome counts too.
        let is_new = state.trimmed.is_none_or(|(then, took)| is_due(took.saturating_sub(then.bytes) + live.bytes));
        if is_due(needed) && is_new && !state.is_compacting {
            state.trim = Some(Trim { live, may_rewrite: free_bytes > needed + needed / 8 });
            self.shared.changed.notify_all();
        }
        Ok(())
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.shared.change(|state| state.is_closing = true);
        self.shared.tree.compactions.must_stop.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.changed.notify_all();
    }

    /// `None` once the store closes.
    fn wait_for(&self, has_work: impl Fn(&State) -> bool) -> Option<MutexGuard<'_, State>> {
        let is_idle = |state: &mut State| !state.is_closing && (state.failure.is_some() || !has_work(state));
        let state = self.changed.wait_while(self.state(), is_idle).unwrap_or_else(PoisonError::into_inner);
        Some(state).filter(|state| !state.is_closing)
    }

    fn flush(&self) {
        let flushed = self.tree.flush();
        self.reads.store(0, Ordering::Relaxed);
        self.change(|state| match flushed {
            Ok(()) => state.wants_compaction = true,
            Err(error) => state.fail(error),
        });
    }

    fn keep_flushing(&self) {
        give_way(Rank::Upkeep);
        while self.wait_for(|state| state.wants_flush).map(|mut state| state.wants_flush = false).is_some() {
            self.flush();
        }
    }

    fn keep_compacting(&self) {
        give_way(Rank::Upkeep);
        let has_work = |it: &State| it.damage.is_none() && (it.wants_compaction || it.wants_drop || it.trim.is_some());
        while let Some(mut state) = self.wait_for(has_work) {
            let (wants_drop, trim) = (std::mem::take(&mut state.wants_drop), state.trim.take());
            let wants_merge = std::mem::take(&mut state.wants_merge);
            (state.wants_compaction, state.is_compacting) = (false, true);
            drop(state);
            let done = match trim {
                _ if wants_drop => self.tree.drop_flushed_tables().map(|()| true),
                Some(trim) => self.trim(trim).map(|()| true),
                None => self
                    .tree
                    .compact(if wants_merge { Aim::Reads } else { Aim::Writes })
                    .map(|is_more| is_more || wants_merge),
            };
            let mut state = self.state();
            state.is_compacting = false;
            match done {
                Ok(may_be_more) => state.wants_compaction |= may_be_more,
                Err(Error::Corrupt(cause)) => state.damage = Some(cause),
                Err(error) => state.fail(error),
            }
        }
    }

    fn trim(&self, Trim { live, may_rewrite }: Trim) -> Result<()> {
        if may_rewrite {
            self.tree.rewrite()?;
        } else {
            while !self.state().is_closing && self.tree.compact(Aim::Space)? {}
        }
        let taken = self.tree.records.disk_space();
        // Without a rewrite, garbage may be left that one would get at.
        self.state().trimmed = may_rewrite.then_some((live, taken));
        Ok(())
    }
}

impl State {
    fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(if let Error::Store(cause) = error { cause } else { error.to_string() });
    }
}
