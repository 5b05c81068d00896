//! All that the event loop knows of the data: the caches, the head of the log, and parked commands.
//!
//! It decides every write and touches no socket. Commands reach it through a `View`.

mod apply;
mod bucket;
mod follow;
mod halt;
mod loads;
mod log;
mod memory;
mod parking;
mod unconfirmed;
mod warming;
mod written;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
pub use bucket::{Bucket, DATABASES};
pub use follow::Rewritten;
pub use halt::Halt;
pub use loads::Loads;
use memory::Heap;
use nmdb_backend::database::{self, Database};
use nmdb_backend::{Catalog, Change, KeyHasher, Sequence, Watermarks};
use nmdb_transport::Level;
use parking::Parking;
pub use parking::{Parked, Ticket};
use unconfirmed::Unconfirmed;
use warming::Warming;
pub use written::WrittenSince;

use self::log::{Disk, Log};
use crate::budget::Budget;
use crate::clock::Now;
use crate::compression::Compression;
use crate::config::Config;
use crate::counters::Counters;
use crate::database::{DatabaseThread, Job, News};
use crate::monitor::Monitor;
use crate::replication;
use crate::view::{Group, Resumes};

/// A new epoch's versions start this far above the highest known one, as cache-only writes that
/// nobody remembers may have used those between.
const VERSION_GAP: u64 = 1 << 40;
/// They also start above the time multiplied by this, which no server can keep up with, for one
/// that has kept nothing at all.
const VERSIONS_PER_MS: u64 = 1 << 16;

/// What the server knows and the engine reports.
#[derive(Clone, Debug, Default)]
pub struct Gauges {
    pub connections: usize,
    pub buffered_bytes: usize,
    /// What the process holds beyond what its parts count.
    pub uncounted_bytes: usize,
    pub datagram_drops: u64,
    pub datagram_send_drops: u64,
    /// The part of `datagram_drops` that fell while the server was passive.
    pub passive_drops: u64,
    pub rdma: nmdb_transport::reactor::RdmaUsage,
}

pub struct Engine {
    pub buckets: Vec<Bucket>,
    pub hasher: KeyHasher,
    pub catalog: Catalog,
    pub log: Log,
    pub replication: replication::State,
    /// Only on a managed server.
    pub cluster: Option<Box<crate::cluster::Gate>>,
    pub unconfirmed: Unconfirmed,
    pub parking: Parking,
    pub warming: Warming,
    pub compression: Compression,
    /// The running command's writes.
    pub group: Group,
    pub resumes: Resumes,
    /// As of the last look at the log: replies that need no more than this may leave.
    pub acknowledged: Watermarks,
    pub now: Now,
    pub started: Instant,
    pub budget: Budget,
    heap: Heap,
    pub write_timeout: Duration,
    pub store_name: &'static str,
    pub counters: Counters,
    pub gauges: Gauges,
    pub monitor: Monitor,
    /// Executes every request and answers none.
    pub is_passive: bool,
    pub is_read_only: bool,
}

impl Engine {
    /// Reads the journal back and opens a new epoch. The store opens, and the caches warm, behind.
    pub fn open(config: &Config) -> Result<Self> {
        let database = config.store.map(|engine| {
            let settings = database::Settings {
                kind: engine,
                store_memory_bytes: config.budget.store,
                pending_bytes_max: config.budget.pending,
                journal_bytes_max: config.journal_bytes_max,
            };
            Database::open(&config.directory, settings)
        });
        let database = database.transpose()?;
        let catalog = database.as_ref().map(|database| database.catalog().clone()).unwrap_or_default();
        let (hasher, now) = (KeyHasher::default(), Now::read());
        let mut buckets = Vec::new();
        for bucket in &config.buckets {
            let mut bucket = Bucket::new(bucket, config, &hasher, version_floor(&catalog, now))?;
            for (name, number, keyspace) in catalog.keyspaces() {
                if name == bucket.config.name {
                    bucket.assign(
                        number,
                        keyspace,
                        !database.as_ref().is_some_and(|database| database.may_hold(keyspace)),
                    );
                }
            }
            buckets.push(bucket);
        }
        let last = database.as_ref().map_or(Sequence(0), Database::last);
        let replication = replication::State::open(config, database.as_ref())?;
        let disk = database.map(|database| start_disk(database, config.budget.queue)).transpose()?;
        let mut engine = Self {
            buckets,
            hasher,
            catalog,
            log: Log::new(last, disk),
            replication,
            cluster: None,
            unconfirmed: Unconfirmed::default(),
            parking: Parking::default(),
            warming: Warming::default(),
            compression: Compression::default(),
            group: Group::default(),
            resumes: Resumes::default(),
            acknowledged: Watermarks::all(last),
            now,
            started: now.instant,
            budget: config.budget,
            heap: Heap::new(),
            write_timeout: config.write_timeout,
            store_name: config.store.map_or("null", |engine| engine.name),
            counters: Counters::default(),
            gauges: Gauges::default(),
            monitor: Monitor::new(config.buckets.len(), now.instant),
            is_passive: config.passive,
            is_read_only: config.read_only,
        };
        engine.begin_turn();
        engine.compression.follow(&engine.catalog);
        if engine.replication.is_primary() {
            engine.open_epoch(engine.catalog.epochs().last().map_or(1, |epoch| epoch.number + 1), None);
        }
        if !engine.replication.is_primary() || config.replication.min_mirrors > 0 {
            // Nothing may reach the store before the mirrors or the primary have been heard.
            engine.log.mirrored = Some(Watermarks::default());
        }
        engine.start_warming();
        engine.end_turn(true);
        Ok(engine)
    }

    /// `note` is logged in the same group.
    pub fn open_epoch(&mut self, number: u64, note: Option<Change<'_>>) {
        let version_floor = version_floor(&self.catalog, self.now);
        let epoch = Change::Epoch { number, id: fastrand::u64(1..), version_floor };
        self.write(&[epoch].into_iter().chain(note).collect::<Vec<_>>(), Level::Sync);
    }

    pub fn begin_turn(&mut self) {
        self.now = Now::read();
        self.buckets.iter_mut().for_each(|bucket| bucket.cache.set_time(self.now.unix_ms));
    }

    /// Takes in what the database thread has to tell.
    pub fn hear_database(&mut self) -> Result<()> {
        let all = self.log.disk.as_mut().map(|disk| disk.thread.receive()).unwrap_or_default();
        for news in all {
            match self.log.disk.as_mut().and_then(|disk| disk.hear(news)) {
                Some(News::Answer(answer)) => answer(self),
                Some(News::Fatal(error)) => bail!(error),
                _ => {}
            }
        }
        self.refresh_marks();
        Ok(())
    }

    /// Writes the turn's entries to the journal, and hands them and the turn's questions on.
    pub fn end_turn(&mut self, is_tick: bool) {
        self.request_loads();
        self.request_warm_page();
        self.log.end_turn();
        self.log.send(is_tick);
        self.refresh_marks();
    }

    pub fn refresh_marks(&mut self) {
        self.acknowledged = self.log.acknowledged();
        self.unconfirmed.confirm(&self.acknowledged);
    }

    /// Queues a job behind every entry so far.
    pub fn post(&mut self, job: Job) {
        if let Some(disk) = &mut self.log.disk {
            disk.after_batch.push(job);
        }
    }

    /// Runs `question` on the database thread, where it sees every entry so far, and later `then`
    /// here with its result. With the null store neither runs.
    pub fn ask<T: Send + 'static>(
        &mut self,
        question: impl FnOnce(&mut Database) -> T + Send + 'static,
        then: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        self.post(Job::Ask(Box::new(|database| {
            let result = question(database);
            Box::new(|engine| then(engine, result))
        })));
    }

    /// One slice of each cache's background work. Returns whether more is waiting.
    pub fn maintain(&mut self) -> bool {
        let is_more = self.tend_compression();
        self.buckets.iter_mut().fold(is_more, |is_more, bucket| bucket.cache.maintain() | is_more)
    }

    pub fn check_database_thread(&mut self) -> Result<()> {
        if self.log.disk.as_ref().is_some_and(|disk| disk.thread.has_ended()) {
            self.hear_database()?;
            bail!("the database thread has ended");
        }
        Ok(())
    }

    /// Waits until everything is synced and the store is closed.
    pub fn close(mut self) -> Result<()> {
        self.end_turn(true);
        self.log.disk.map_or(Ok(()), |disk| disk.thread.stop())
    }
}

fn version_floor(catalog: &Catalog, now: Now) -> u64 {
    (catalog.highest_version() + VERSION_GAP).max(now.unix_ms * VERSIONS_PER_MS)
}

/// A journal that takes no writes does not stop the start: reads go on.
fn start_disk(mut database: Database, queue_bytes_max: usize) -> Result<Disk> {
    let (last, touched) = (database.last(), database.checkpoint().touched);
    let appender = database.journal.repair(&database.directory).map_err(|error| error.to_string());
    let failure = appender.as_ref().err().cloned().inspect(|cause| ::log::error!("the journal fails: {cause}"));
    let mut disk =
        Disk::new(DatabaseThread::start(database, failure, queue_bytes_max)?, appender, last, queue_bytes_max);
    disk.progress.touched = touched;
    Ok(disk)
}
