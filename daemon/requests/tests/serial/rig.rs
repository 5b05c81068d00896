//! The layers up to requests, with no socket and no thread of their own. The test moves their clock and their disk.

use std::time::{Duration, Instant};

use nmdb_backend::cache::Policy;
use nmdb_backend::database::{Database, Settings};
use nmdb_backend::store::STORES;
use nmdb_base::Now;
use nmdb_commands::Client;
use nmdb_commands::queries::AwaitMirrors;
use nmdb_core::{BucketSettings, Budget, Core, CoreSettings, Responder};
use nmdb_disk::Worker;
use nmdb_requests::{AnyWire, Executor, Next, Pipeline, with_wire};
use nmdb_transport::{Carrier, Level};
use tempfile::TempDir;

use crate::workload::Protocol;

const START_MS: u64 = 1_800_000_000_000;

pub struct Connection {
    pipeline: Pipeline,
    wire: AnyWire,
    pub output: Vec<u8>,
    pub is_parked: bool,
}

impl Connection {
    /// Of the replies that are made, whether they have left or are held.
    pub fn reply_bytes(&self) -> usize {
        self.output.len() + self.pipeline.replies.reply_bytes()
    }
}

pub struct Rig {
    executor: Executor,
    worker: Worker,
    now: Now,
    /// `WAIT`s for a mirror that never comes.
    unanswered: Vec<Responder<usize>>,
    _directory: TempDir,
}

impl Rig {
    pub fn new(cache_items_max: usize) -> Self {
        let (directory, kind) = (tempfile::tempdir().unwrap(), &STORES[0]);
        let budget = Budget::new(16 << 20, 1 << 20, Some(kind));
        // Little may be pending, so that loads find records in the store as well as on their way there.
        let settings = Settings {
            kind,
            store_memory_bytes: budget.store,
            pending_bytes_max: 16 << 10,
            journal_bytes_max: 1 << 20,
            disk_bytes_max: None,
            has_quota: false,
        };
        let (disk, worker) =
            nmdb_disk::open(Database::open(directory.path(), settings).unwrap(), budget.queue).unwrap();
        let bucket = BucketSettings {
            name: "default".into(),
            durability: Level::Async,
            share: 1.0,
            eviction: Policy::Lru,
            evicts_stored: false,
            idle_s: None,
            has_source: false,
        };
        let (buckets, write_timeout) = (vec![bucket], Duration::from_hours(1));
        let settings = CoreSettings { budget, buckets, cache_items_max, write_timeout, lease_clock: Duration::default };
        let now = Now { instant: Instant::now(), unix_ms: START_MS };
        let mut core = Core::new(settings, Some(disk), now).unwrap();
        core.open_epoch(1, None);
        let executor = Executor::new(core, [None]);
        let mut rig = Self { executor, worker, now, unanswered: Vec::new(), _directory: directory };
        rig.work_disk();
        rig.turn([]);
        rig
    }

    pub fn elapsed_ms(&self) -> u64 {
        self.now.unix_ms - START_MS
    }

    pub fn pass_time(&mut self, ms: u64) {
        self.now = Now { instant: self.now.instant + Duration::from_millis(ms), unix_ms: self.now.unix_ms + ms };
        self.executor.core().begin_turn(self.now);
    }

    pub fn connect(&mut self, protocol: Protocol) -> Connection {
        let wire = match protocol {
            Protocol::Nmdb => AnyWire::nmdb(),
            Protocol::Memcached => AnyWire::memcached(false),
            Protocol::Redis => AnyWire::redis(),
        };
        let pipeline = Pipeline::new(Client::new(&self.executor.tenants()[0], Carrier::Tcp, None, true));
        Connection { pipeline, wire, output: Vec::new(), is_parked: false }
    }

    pub fn leave(&mut self, connection: &mut Connection) {
        connection.pipeline.cancel(self.executor.core());
    }

    /// Runs the first request of `input`, as a session does.
    pub fn run(&mut self, connection: &mut Connection, input: &[u8]) -> Next {
        let Connection { pipeline, wire, output, is_parked } = connection;
        let next =
            with_wire!(&mut *wire, wire => pipeline.run_next(&mut self.executor, wire, input, output, usize::MAX));
        match next {
            Next::Parked => with_wire!(&*wire, wire => pipeline.load_ahead(&mut self.executor.engine, wire, input)),
            Next::Stalled => pipeline.suspend(self.executor.core()),
            _ => {}
        }
        *is_parked = next == Next::Parked;
        next
    }

    /// Has the database thread do all that it has been sent. The core hears of that only in its next turn.
    pub fn work_disk(&mut self) {
        self.executor.core().flush(true);
        while self.worker.step(self.now).unwrap() || self.worker.has_side_work() {
            std::thread::yield_now();
        }
    }

    pub fn turn<'a>(&mut self, connections: impl IntoIterator<Item = &'a mut Connection>) {
        let engine = &mut self.executor.engine;
        engine.core.hear_disk().unwrap();
        engine.advance();
        for (AwaitMirrors { count, .. }, responder) in engine.core.receive() {
            if count == 0 { responder.answer(0) } else { self.unanswered.push(responder) }
        }
        engine.core.flush(false);
        let woken = engine.core.take_woken();
        for Connection { pipeline, wire, output, is_parked } in connections {
            *is_parked &= pipeline.ticket().is_some_and(|ticket| !woken.contains(&ticket));
            with_wire!(&*wire, wire => pipeline.release(&mut engine.core, wire, output));
        }
    }

    /// Takes one request to its reply, while nothing else happens. A `WAIT` ends as if its time were up.
    pub fn complete(&mut self, connection: &mut Connection, request: &[u8]) -> Vec<u8> {
        let mut has_ended = false;
        for _ in 0..1000 {
            has_ended = has_ended || !connection.is_parked && matches!(self.run(connection, request), Next::Ended(_));
            self.turn([&mut *connection]);
            if has_ended && connection.pipeline.replies.is_empty() {
                connection.pipeline.suspend(self.executor.core());
                return std::mem::take(&mut connection.output);
            }
            self.unanswered.drain(..).for_each(|responder| responder.answer(0));
            self.work_disk();
        }
        panic!("{} gets no reply", request.escape_ascii());
    }

    /// Call it once all clients have left.
    pub fn assert_nothing_waits(&mut self) {
        let core = self.executor.core();
        assert_eq!((core.parked_count(), core.load_bytes(), core.next_deadline()), (0, 0, None));
        assert!(!self.unanswered.iter().any(Responder::is_awaited));
    }
}
