//! What a command sees of the data, and the one way that it changes it.
//!
//! A command reads through a view and buffers its writes there. If it needs a key that is not
//! resident, it halts with `Halt::Park`, and runs again from its start once the key is loaded; so it
//! must have no other effect until it can no longer halt. Its writes enter the log as one atomic
//! group when the view is committed, and are thrown away when it is dropped.

mod count;
mod group;
mod listing;
mod read;
mod routing;
mod rows;
mod rows_end;
mod shortcut;
mod watch;
mod write;

pub use count::KeyCount;
pub use group::Group;
pub use listing::{Filter, Listing, Resumes, cursors_near};
use nmdb_backend::{KeyHash, KeyspaceId, Watermarks};
use nmdb_transport::{Level, Scope};
pub use rows::RowRun;
pub use shortcut::Shortcut;
pub use watch::{Watch, Watches};

use crate::engine::{Bucket, Engine, Halt, Parked, Ticket};

pub struct View<'a> {
    engine: &'a mut Engine,
    ticket: &'a mut Option<Ticket>,
    bucket: usize,
    database: u8,
    scope: Scope,
    /// Where the command's entries begin in the log's buffer.
    start: usize,
    last_version: u64,
    /// The writes that the command has looked at need this to be acknowledged.
    need: Watermarks,
    reads: Reads,
    has_flushed: bool,
    routing: routing::Routing,
    /// Whether the command has looked at any data.
    has_looked: std::cell::Cell<bool>,
    /// Whether it has used a row of the bucket's table, and whether it has asked if it may write.
    is_on_table: bool,
    means_to_write: std::cell::Cell<bool>,
}

/// Counted only for the run that gets to its end.
#[derive(Default)]
struct Reads {
    cached: u64,
    loaded: u64,
    absent: u64,
}

impl<'a> View<'a> {
    /// `ticket` is `None` until the command first parks.
    #[inline(always)]
    pub fn new(
        engine: &'a mut Engine,
        ticket: &'a mut Option<Ticket>,
        bucket: usize,
        database: u8,
        scope: Scope,
    ) -> Self {
        let (start, last_version) = (engine.log.buffer.len(), engine.catalog.highest_version());
        let (need, reads) = (Watermarks::default(), Reads::default());
        Self {
            engine,
            ticket,
            bucket,
            database,
            scope,
            start,
            last_version,
            need,
            reads,
            has_flushed: false,
            routing: routing::Routing::default(),
            has_looked: false.into(),
            is_on_table: false,
            means_to_write: false.into(),
        }
    }

    /// For what is not data: counters, settings and admin commands.
    #[inline]
    pub fn engine(&mut self) -> &mut Engine {
        self.engine
    }

    #[inline]
    pub fn bucket(&self) -> &Bucket {
        &self.engine.buckets[self.bucket]
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.engine.now.unix_ms
    }

    #[inline]
    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// The `SELECT` number, which the connection keeps once the command has ended.
    #[inline]
    pub fn database(&self) -> u8 {
        self.database
    }

    #[inline]
    fn level(&self) -> Level {
        self.bucket().level(self.scope, self.engine.log.disk.is_some())
    }

    #[inline]
    fn keyspace_of(&self, database: u8) -> Option<KeyspaceId> {
        self.has_looked.set(true);
        let assigned = self.engine.group.assigned.iter().rfind(|(number, _)| *number == database);
        assigned.map(|(_, keyspace)| *keyspace).or(self.bucket().keyspaces[usize::from(database)])
    }

    /// `None` if nothing was ever written under the `SELECT` number.
    #[inline]
    fn keyspace(&self) -> Option<KeyspaceId> {
        self.keyspace_of(self.database)
    }

    /// Whether the keyspace may store a key that is not in the cache as its copy.
    #[inline]
    fn may_store_more(&self, keyspace: KeyspaceId) -> bool {
        self.engine.log.disk.is_some() && self.bucket().cache.tally(keyspace).is_some_and(|tally| !tally.complete)
    }

    /// Every use of a key starts here: it queues behind a command that is parked on the same key.
    #[inline(always)]
    fn enter_key(&mut self, keyspace: KeyspaceId, key: &[u8]) -> Result<KeyHash, Halt> {
        let hash = self.engine.hasher.hash(keyspace, key);
        if self.engine.parking.loads.find(hash, keyspace, key).is_some_and(|load| !load.waiters.is_empty()) {
            self.engine.parking.need(self.ticket, hash, keyspace, key);
            return Err(Halt::Park);
        }
        Ok(hash)
    }

    /// What the command keeps from one of its runs to the next.
    pub fn parked(&mut self) -> (Ticket, &mut Parked) {
        self.engine.parking.entry(self.ticket)
    }

    /// Whether this server may tell what the command has seen. Ask when the command has ended.
    #[inline]
    pub fn admit_read(&self, stale_ok: bool) -> Result<(), Halt> {
        if self.has_looked.take() { self.engine.replication.admit_read(stale_ok) } else { Ok(()) }
    }

    /// Throws the command's writes away. Returns what a refusal must wait for.
    pub fn abandon(self) -> Watermarks {
        self.need
    }

    /// Enters the command's writes in the log. Returns what its reply must wait for.
    #[inline(always)]
    pub fn commit(mut self) -> Watermarks {
        let (reads, counters) = (&self.reads, &mut self.engine.counters);
        counters.cache_hits += reads.cached;
        self.engine.buckets[self.bucket].hits += reads.cached + reads.loaded;
        if reads.loaded + reads.absent > 0 {
            counters.cache_misses += reads.loaded + reads.absent;
            counters.db_hits += reads.loaded;
            counters.db_misses += if self.scope == Scope::CacheOnly { 0 } else { reads.absent };
            self.engine.buckets[self.bucket].misses += reads.absent;
        }
        if self.engine.log.buffer.len() > self.start {
            self.commit_writes();
        }
        self.need
    }

    #[inline]
    fn commit_writes(&mut self) {
        self.count_watched_writes();
        let (level, group) = (self.level(), std::mem::take(&mut self.engine.group));
        self.need = self.need.max(self.engine.commit(self.start, group.hashes(), level));
        self.engine.note_committed(group.hashes(), self.need);
        if self.has_flushed {
            self.engine.buckets[self.bucket].flush_need = self.need;
        }
        self.engine.group = group;
        self.engine.group.clear();
        self.start = self.engine.log.buffer.len();
    }
}

impl Drop for View<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.engine.log.buffer.len() > self.start {
            self.engine.log.buffer.truncate(self.start);
            self.engine.group.clear();
        }
    }
}
