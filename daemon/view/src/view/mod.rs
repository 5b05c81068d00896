//! The [`View`]: reading and writing keys, waiting, effects, and the end of a run.

mod blocking;
mod changes;
mod collections;
mod definitions;
mod held;
mod keyspace;
mod pages;
mod rows;
mod server;
mod sites;
mod slices;

use std::cell::RefCell;

use nmdb_backend::{Record, Watermarks};
use nmdb_base::CommandCounts;
use nmdb_core::{DATABASES, Halt, Location, Purpose, Query, Reads};
use nmdb_transport::{RefusalKind, Scope};

pub use self::blocking::Block;
pub use self::changes::Written;
pub use self::collections::{Holding, Opened};
pub use self::keyspace::{Expiries, Glimpse};
pub use self::pages::halt;
pub use self::server::BucketFigures;
pub use self::sites::{Arrival, FLUSHED_NOTE};
pub use self::slices::Work;
use crate::effects::{Effect, Effects};
use crate::run::{Located, Run};
use crate::source::{Amendment, Confirmation, Source};
use crate::span::{Span, refuse_in_span};
use crate::stamps;
use crate::stored::Stored;
use crate::watch::{self, Watch};

/// Calls a method of the bucket's source. The usual one is called directly, so that it is compiled into the command.
macro_rules! ask_source {
    ($view:ident.$method:ident($($argument:expr),*)) => {
        match $view.source {
            None => Stored.$method($($argument),*),
            Some(source) => source.borrow_mut().$method($($argument),*),
        }
    };
}

use ask_source;

/// Dropping it abandons the run.
pub struct View<'a> {
    run: Run<'a>,
    source: Option<&'a RefCell<dyn Source>>,
    /// It is then the source too.
    span: Option<&'a RefCell<Span>>,
    /// Counted only for the run that gets to its end.
    reads: Reads,
}

#[derive(Clone, Copy, Debug)]
pub struct Found<'a> {
    pub record: Record<'a>,
    /// False if it had to be loaded.
    pub cached: bool,
}

/// The record as its client wrote it, unless it has expired.
#[inline(always)]
fn resolve<'a>(run: &'a mut Run<'_>, located: Located, key: &[u8]) -> Result<Option<Found<'a>>, Halt> {
    Ok(match located {
        Located::At(location) => {
            let cached = !matches!(location, Location::Loaded(..));
            run.core.record_at(run.bucket, location, key)?.map(|record| Found { record, cached })
        }
        Located::Supplied { was_loaded } => {
            let (about, value) = &run.workspace.supplied;
            Some(Found { record: about.with_value(value), cached: !was_loaded })
        }
    })
}

#[inline(always)]
fn count_read(reads: &mut Reads, found: Option<&Found<'_>>) {
    *match found {
        Some(Found { cached: true, .. }) => &mut reads.cached,
        Some(Found { cached: false, .. }) => &mut reads.loaded,
        None => &mut reads.absent,
    } += 1;
}

impl<'a> View<'a> {
    #[inline(always)]
    pub(crate) fn new(run: Run<'a>, source: Option<&'a RefCell<dyn Source>>, span: Option<&'a RefCell<Span>>) -> Self {
        Self { run, source, span, reads: Reads::default() }
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.run.now_ms()
    }

    #[inline]
    pub fn scope(&self) -> Scope {
        self.run.scope
    }

    /// The `SELECT` number, which the connection keeps once the command has ended.
    #[inline]
    pub fn database(&self) -> u8 {
        self.run.database
    }

    /// Switches to a `SELECT` number below `DATABASES`.
    pub fn select(&mut self, number: u8) {
        assert!(usize::from(number) < DATABASES, "the caller checks the number");
        self.run.database = number;
    }

    #[inline(always)]
    fn locate(&mut self, key: &[u8], is_use: bool) -> Result<Located, Halt> {
        self.run.admit_key(key)?;
        ask_source!(self.locate(&mut self.run, key, is_use))
    }

    /// The key's record, unless it is absent or expired. Under `Scope::CacheOnly` the store is not
    /// looked at. It counts as a hit or a miss, and as a use of the key.
    #[inline(always)]
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Found<'_>>, Halt> {
        self.read(key, true)
    }

    /// As `get`, for a command that only asks about the key: its idle time goes on.
    pub fn inspect(&mut self, key: &[u8]) -> Result<Option<Record<'_>>, Halt> {
        Ok(self.read(key, false)?.map(|found| found.record))
    }

    #[inline(always)]
    fn read(&mut self, key: &[u8], is_use: bool) -> Result<Option<Found<'_>>, Halt> {
        let located = self.locate(key, is_use)?;
        let found = resolve(&mut self.run, located, key)?;
        count_read(&mut self.reads, found.as_ref());
        Ok(found)
    }

    /// As `get`, for a read that is part of a write: it counts as nothing.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Result<Option<Record<'_>>, Halt> {
        let located = self.locate(key, false)?;
        Ok(resolve(&mut self.run, located, key)?.map(|found| found.record))
    }

    /// Whether the key's record is in the cache alone, and so may go without a write.
    pub fn is_evictable(&mut self, key: &[u8]) -> Result<bool, Halt> {
        let located = self.locate(key, false)?;
        Ok(matches!(located, Located::At(at) if self.run.core.is_cache_only(self.run.bucket, at)))
    }

    /// Whether an existing key was read since it was cached, and for how many seconds it has been idle.
    pub fn usage(&mut self, key: &[u8]) -> Result<Option<(bool, u32)>, Halt> {
        Ok(match self.locate(key, false)? {
            Located::At(Location::Cache(cell)) => Some(self.run.own_bucket().cache().usage(cell)),
            located => {
                let written = self.run.keyspace().map(|keyspace| (keyspace, key.to_vec()));
                let idle_s = written.and_then(|key| self.run.workspace.usage.idle_times.get(&key).copied());
                resolve(&mut self.run, located, key)?.map(|_| (false, idle_s.unwrap_or(0)))
            }
        })
    }

    /// Makes a key that the command has written count as unused for that long, in this server's cache.
    pub fn set_idle(&mut self, key: &[u8], idle_s: u32) {
        if let Some(keyspace) = self.run.keyspace() {
            self.run.workspace.usage.idle_times.insert((keyspace, key.to_vec()), idle_s);
        }
    }

    /// Adds to the bucket's counts, if the run commits.
    #[inline]
    pub fn tally(&mut self, count: fn(&mut CommandCounts)) {
        self.run.workspace.usage.counts.push(count);
    }

    /// Whether what `get` finds is a cache-only value that nmdb's flag has laid over the store.
    pub fn is_shadowed(&mut self, key: &[u8]) -> Result<bool, Halt> {
        let Located::At(location @ Location::Cache(_)) = self.locate(key, false)? else { return Ok(false) };
        let Run { core, bucket, scope, .. } = &self.run;
        Ok(core.has_store() && matches!(scope, Scope::Async | Scope::Sync) && core.is_cache_only(*bucket, location))
    }

    /// As `peek`, but behind any shadow.
    pub fn peek_stored(&mut self, key: &[u8]) -> Result<Option<Record<'_>>, Halt> {
        let (true, Some(keyspace)) = (self.is_shadowed(key)?, self.run.keyspace()) else { return self.peek(key) };
        let Run { core, ticket, bucket, .. } = &mut self.run;
        let location = core.find_stored(ticket, *bucket, core.key(keyspace, key))?;
        core.record_at(*bucket, location, key)
    }

    /// Loads all of these keys that are not resident in one round trip, where `get` would take one each.
    #[inline]
    pub fn preload<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) -> Result<(), Halt> {
        // The identity lets the keys' lifetime shrink to that of the call.
        ask_source!(self.preload(&mut self.run, &mut keys.into_iter().map(|key| -> &[u8] { key })))
    }

    /// Starts to load a key of the parked request, or of one that follows it in a pipeline.
    pub fn load_ahead(&mut self, key: &[u8], is_of_parked: bool) {
        ask_source!(self.load_ahead(&mut self.run, key, is_of_parked));
    }

    /// Every write passes this. A command may ask first, to be refused before it looks at any key.
    #[inline]
    pub fn admit_write(&mut self) -> Result<(), Halt> {
        self.run.admit_write()
    }

    /// Says that the command will probably write, so that in a span it need not ask twice for its keys.
    pub fn expect_writes(&mut self) {
        self.run.means_to_write |= self.span.is_some();
    }

    #[inline]
    fn write(&mut self, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt> {
        self.run.admit_written_key(key, record.map_or(0, |record| record.value.len()))?;
        ask_source!(self.write(&mut self.run, key, record))
    }

    /// Writes a record under a new version, which it returns. If it has expired already, the key is deleted.
    #[inline]
    pub fn put(&mut self, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        self.write(key, Some(record))
    }

    /// Lays a cache-only value over the stored one, whatever the scope.
    pub fn put_shadow(&mut self, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        let scope = std::mem::replace(&mut self.run.scope, Scope::CacheOnly);
        let version = self.put(key, record);
        self.run.scope = scope;
        version
    }

    /// Call it on a miss too: a mirror may hold a cache-only value that this server has evicted.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) -> Result<(), Halt> {
        self.write(key, None).map(drop)
    }

    /// Deletes a value that its client could not replace. What another source keeps is not out of date, and stays.
    pub fn discard(&mut self, key: &[u8]) -> Result<(), Halt> {
        if self.is_row(key) || self.span.is_some() { Ok(()) } else { self.delete(key) }
    }

    /// Sets a key's expiry, with 0 for never, and does nothing to a missing key. A string keeps its version, and
    /// stays stored or cache-only as it is.
    pub fn set_expiry(&mut self, key: &[u8], expires_ms: u64) -> Result<(), Halt> {
        self.amend(key, Amendment::ExpiresMs(expires_ms))
    }

    /// Sets `Record::state` in the same way.
    pub fn set_state(&mut self, key: &[u8], state: u8) -> Result<(), Halt> {
        self.amend(key, Amendment::State(state))
    }

    fn amend(&mut self, key: &[u8], amendment: Amendment) -> Result<(), Halt> {
        self.run.admit_written_key(key, 0)?;
        ask_source!(self.amend(&mut self.run, key, amendment))
    }

    /// Empties a `SELECT` number, which is below `DATABASES`.
    pub fn flush(&mut self, number: u8) -> Result<(), Halt> {
        self.admit_write_of_bucket()?;
        self.share_flush()?;
        ask_source!(self.flush(&mut self.run, number))?;
        let is_used = |other: u8| other != number && self.run.core.staged_keyspace(self.run.bucket, other).is_some();
        // A transaction may have promised the first key of another number.
        if (0..DATABASES as u8).any(is_used) || !self.run.workspace.locks.is_empty() {
            Ok(())
        } else {
            self.flush_pages()
        }
    }

    /// Empties every `SELECT` number.
    pub fn flush_all(&mut self) -> Result<(), Halt> {
        self.admit_write_of_bucket()?;
        self.share_flush()?;
        (0..DATABASES as u8).try_for_each(|number| ask_source!(self.flush(&mut self.run, number)))?;
        self.flush_pages()
    }

    /// Gives each of two `SELECT` numbers the other's keys.
    pub fn swap(&mut self, numbers: [u8; 2]) -> Result<(), Halt> {
        self.admit_write_of_bucket()?;
        if self.is_table() {
            return Err(Halt::refuse(RefusalKind::Malformed, "a bucket with a table has only one database"));
        } else if self.run.own_bucket().is_shared() {
            return Err(Halt::refuse(RefusalKind::Malformed, "a site cannot swap the databases of a shared bucket"));
        }
        self.run.core.require_newest_format(self.run.ticket)?;
        self.run.admit_to_journal(Purpose::Write).map(|()| self.run.core.stage_swap(self.run.bucket, numbers))
    }

    /// Throws away the writes so far, for a run that has halted and goes on only to start the loads that it will need.
    pub fn forget_writes(&mut self) {
        self.run.core.discard_staged();
        self.span.iter().for_each(|span| span.borrow_mut().forget_writes());
    }

    /// Sets or removes a fact that is kept with the data, as the catalog's note of `prefix` and the bucket's name. In a
    /// cluster it reaches the partitions that a flush does.
    pub fn set_note(&mut self, prefix: &str, value: Option<&[u8]>) -> Result<(), Halt> {
        self.admit_write_of_bucket()?;
        stamps::admit_write(&self.run)?;
        let name = format!("{prefix}{}", self.bucket_name());
        if self.run.core.catalog().note(&name) != value {
            self.run.admit_to_journal(Purpose::Flush)?;
            self.run.core.stage_note(&name, value);
        }
        Ok(())
    }

    fn admit_write_of_bucket(&mut self) -> Result<(), Halt> {
        self.run.admit_write()?;
        if self.span.is_some() {
            return Err(refuse_in_span("flush, or change what all keys share"));
        }
        self.run.core.admission().admit_flush(self.run.is_unaware)?;
        if self.run.workspace.loans.bar_flush() { Err(Halt::Stall) } else { Ok(()) }
    }

    pub fn watch(&mut self, key: &[u8]) -> Result<Watch, Halt> {
        let (stamp, run) = (watch::stamp(self.peek(key)?), &mut self.run);
        Ok(run.workspace.watches.add(run.core, (run.bucket, run.database), key, stamp))
    }

    /// The watch's `SELECT` number must be the current one.
    pub fn has_changed(&mut self, watch: &Watch) -> Result<bool, Halt> {
        Ok(watch.was_written() || watch::stamp(self.peek(watch.key())?) != watch.stamp())
    }

    /// Parks the command until a service answers the query, its time is up or the client leaves. A command may wait for
    /// many queries. Equal ones share one answer, which all its later runs get too.
    pub fn wait_for<Q: Query<Answer: Clone> + Clone + PartialEq>(&mut self, query: Q) -> Result<Q::Answer, Halt> {
        self.run.core.wait_for(self.run.ticket, query)
    }

    /// What this run is to bring about, as far as it has got.
    #[inline]
    pub fn effect<E: Effect>(&self) -> Option<&E> {
        self.run.workspace.effects.get()
    }

    pub fn effect_mut<E: Effect>(&mut self, new: impl FnOnce() -> E) -> &mut E {
        self.run.workspace.effects.get_or_insert_with(new)
    }

    /// For whoever ends the run, to apply once it counts.
    #[inline]
    pub fn take_effects(&mut self) -> Option<Effects> {
        let effects = &mut self.run.workspace.effects;
        (!effects.is_empty()).then(|| std::mem::take(effects))
    }

    /// The last step that may halt, for a command that has run to its end with a reply of this length. Unless it does,
    /// [`commit`](Self::commit) must follow. The reply and the effects wait for any confirmation.
    #[inline]
    pub fn prepare(&mut self, reply_bytes: usize) -> Result<Option<Confirmation>, Halt> {
        if self.run.has_looked {
            self.run.core.admission().admit_read(self.run.stale_ok)?;
        }
        if self.run.has_used_source { ask_source!(self.end_run(&mut self.run, reply_bytes)) } else { Ok(None) }
    }

    /// Enters the command's writes in the log. Returns what its reply must wait for.
    #[inline(always)]
    pub fn commit(mut self) -> Watermarks {
        let run = &mut self.run;
        run.core.count_reads(run.bucket, run.scope, self.reads);
        if run.core.staged_bytes() > 0 {
            run.core.use_version(run.last_version);
            run.need = run.core.commit_staged(run.bucket, run.level(), run.need);
        }
        if !run.workspace.usage.is_empty() {
            run.workspace.usage.apply(run.core, run.bucket);
        }
        run.need
    }

    /// Throws the command's writes and effects away. Returns what a refusal must wait for.
    pub fn abandon(self) -> Watermarks {
        self.run.need
    }
}

impl Drop for View<'_> {
    #[inline]
    fn drop(&mut self) {
        self.run.core.discard_staged();
        drop(self.take_effects());
        if !self.run.workspace.usage.is_empty() {
            self.run.workspace.usage.clear();
        }
    }
}
