//! The daemon as the node's host.

use std::time::Duration;

use nmdb_backend::cache::Residence;
use nmdb_backend::database::Database;
use nmdb_backend::entry::entries;
use nmdb_backend::{Catalog, Change, Entry, Sequence};
use nmdb_mirror::replication::{Host, LinkId, LogState, Message, Node, Read, SLICE_BYTES, Saved, Term};
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::Reactor;

use super::links::Links;
use super::{digests, saved};
use crate::clock::Now;
use crate::database::{Job, MirrorJob};
use crate::engine::{Engine, Rewritten};

/// A slice of the cache ends after looking at this many items, if it is not full before.
const SLICE_ITEMS: usize = 512;
const STEP_ITEMS: usize = 8;
/// Finding the start in a segment costs more than reading on, so the journal is read in larger slices.
const JOURNAL_SLICE_BYTES: usize = 4 * SLICE_BYTES;
const SAVE_RETRY: Duration = Duration::from_secs(1);
/// The buffer for a turn's entries keeps this much capacity at most.
const TAP_BYTES_KEPT: usize = 1 << 20;

pub struct Server<'a> {
    pub engine: &'a mut Engine,
    pub reactor: &'a mut Reactor,
    pub links: &'a mut Links,
}

pub fn log_state(engine: &Engine) -> LogState<'_> {
    LogState {
        epochs: engine.catalog.epochs(),
        term: Term::from_note(engine.catalog.note(Term::NOTE)),
        marks: engine.log.local(),
        touched: engine.log.disk.as_ref().map_or(Sequence(0), |disk| disk.progress.touched),
        has_data: engine.catalog.keyspaces().next().is_some(),
    }
}

impl Server<'_> {
    /// Hands the node the entries that were written here since the last call.
    pub fn publish(&mut self, now: Duration, node: &mut Node) {
        let mut tap = self.engine.log.tap.take();
        node.publish(now, self, tap.as_deref().unwrap_or_default(), self.engine.unconfirmed.need_of_all().synced);
        if let Some(tap) = &mut tap {
            tap.clear();
            tap.shrink_to(TAP_BYTES_KEPT);
        }
        self.engine.log.tap = tap;
    }

    /// Writes what the node has added to the log to the journal.
    pub fn end_batch(&mut self) {
        self.engine.log.end_turn();
    }

    pub fn learn_address(&mut self, node: &mut Node, peer: &Endpoint) {
        if self.links.learn_address(peer) {
            node.set_address(self.links.address());
        }
    }

    pub fn retry_save(&mut self) {
        let state = &mut self.engine.replication;
        if state.must_save && self.engine.now.instant >= state.save_at {
            let saved = state.saved.clone();
            self.save(&saved);
        }
    }

    fn post(&mut self, job: MirrorJob) {
        self.engine.post(Job::Mirror(job));
    }

    fn has_store(&self) -> bool {
        self.engine.log.disk.is_some()
    }

    fn rewrite(&mut self, job: MirrorJob) {
        self.engine.replication.unsettled += 1;
        self.engine.replication.cut_at = Some(self.engine.now.instant);
        if self.engine.log.suspend() {
            self.post(job);
        } else {
            self.post(MirrorJob::AbandonCopy);
            self.engine.finish_rewrite(None);
        }
    }

    fn read(&mut self, link: LinkId, read: impl FnOnce(&mut Database) -> nmdb_backend::Result<Read> + Send + 'static) {
        self.engine.ask(read, move |engine, read| {
            engine.replication.reads.push((link, read.unwrap_or_else(|error| Read::Failed(error.to_string()))));
        });
    }
}

impl Host for Server<'_> {
    fn connect(&mut self, address: &str) -> LinkId {
        self.links.connect(self.reactor, address)
    }

    fn send(&mut self, link: LinkId, message: &Message<'_>) {
        self.links.send(self.reactor, link, message);
    }

    fn multicast(&mut self, message: &Message<'_>) {
        self.links.multicast(self.reactor, self.engine.catalog.epochs(), message);
    }

    fn close(&mut self, link: LinkId) {
        self.links.close(self.reactor, link);
    }

    fn log(&self) -> LogState<'_> {
        log_state(self.engine)
    }

    fn is_settled(&self) -> bool {
        let state = &self.engine.replication;
        state.unsettled == 0 && !state.must_save && state.failure.is_none()
    }

    fn has_room(&self) -> bool {
        self.engine.log.admit().is_ok() && self.engine.replication.can_stage()
    }

    fn save(&mut self, saved: &Saved) {
        if !self.has_store() {
            return;
        }
        let (state, saved) = (&mut self.engine.replication, saved.clone());
        (state.saved, state.must_save, state.unsettled) = (saved.clone(), false, state.unsettled + 1);
        self.post(MirrorJob::Save(Box::new(|database| {
            let stored = saved::store(&database.directory, saved);
            Box::new(|engine| {
                let state = &mut engine.replication;
                (state.must_save, state.unsettled) = (stored.is_err(), state.unsettled - 1);
                if let Err(error) = stored {
                    log::error!("mirrors and promotions must wait: {error}");
                    state.save_at = engine.now.instant + SAVE_RETRY;
                }
            })
        })));
    }

    fn open_epoch(&mut self, number: u64, term: Term) {
        self.engine.open_epoch(number, Some(Change::Note { name: Term::NOTE, value: Some(&term.to_note()) }));
    }

    fn sync(&mut self) {
        self.post(MirrorJob::Sync);
    }

    fn apply(&mut self, run: &[u8], through: Sequence) {
        self.engine.replicate(run, through, digests::handle_note);
    }

    fn cut(&mut self, keep: Sequence) {
        self.rewrite(MirrorJob::Cut(keep));
    }

    fn drop_cache(&mut self) {
        self.engine.drop_caches();
    }

    fn fill_cache(&mut self, run: &[u8]) {
        self.engine.fill_cache(run);
    }

    fn begin_copy(&mut self, catalog: &[u8]) {
        log::info!("taking a full copy");
        match Catalog::decode(catalog) {
            Ok(catalog) if self.has_store() => self.post(MirrorJob::BeginCopy(catalog)),
            Ok(catalog) => self.engine.replication.staged_catalog = catalog,
            Err(error) => self.engine.replication.failure = Some(error.to_string()),
        }
    }

    fn stage(&mut self, run: &[u8]) {
        if self.has_store() {
            self.engine.replication.staged_bytes += run.len();
            self.post(MirrorJob::Stage(run.to_vec()));
        } else {
            entries(run).for_each(|(entry, _)| self.engine.replication.staged_catalog.apply(&entry));
        }
    }

    fn install_copy(&mut self, at: Sequence) {
        log::info!("switching to the new copy, at sequence {at}");
        if self.has_store() {
            return self.rewrite(MirrorJob::Install(at));
        }
        let state = &mut self.engine.replication;
        (state.unsettled, state.cut_at) = (state.unsettled + 1, Some(self.engine.now.instant));
        let catalog = std::mem::take(&mut state.staged_catalog);
        self.engine.finish_rewrite(Some(Rewritten { last: at, touched: Sequence(0), catalog }));
    }

    fn abandon_copy(&mut self) {
        self.post(MirrorJob::AbandonCopy);
    }

    fn catalog(&self) -> Vec<u8> {
        let mut run = Vec::new();
        self.engine.catalog.encode(&mut run);
        run
    }

    fn read_journal(&mut self, link: LinkId, after: Sequence) {
        if !self.has_store() {
            return self.engine.replication.reads.push((link, Read::Gone));
        }
        let end = self.engine.log.local().written;
        self.read(link, move |database| {
            let last = database.last();
            Ok(match database.journal.read(after, last, JOURNAL_SLICE_BYTES)? {
                // What follows the last journaled entry is cache-only.
                Some((run, through)) => {
                    Read::Journal { run, through: if through >= last { through.max(end) } else { through } }
                }
                None => Read::Gone,
            })
        });
    }

    fn scan_store(&mut self, link: LinkId, cursor: &[u8]) {
        if !self.has_store() {
            return self.engine.replication.reads.push((link, Read::Records { run: Vec::new(), next: None }));
        }
        let cursor = cursor.to_vec();
        self.read(link, move |database| {
            let (run, next) = database.read_records(&cursor, SLICE_BYTES, Now::read().unix_ms)?;
            Ok(Read::Records { run, next })
        });
    }

    /// The cursor is a bucket's index above that cache's own cursor.
    fn walk_cache(&mut self, cursor: u128, run: &mut Vec<u8>) -> Option<u128> {
        let (mut index, mut at, now_ms) = ((cursor >> 64) as usize, cursor as u64, self.engine.now.unix_ms);
        for _ in 0..SLICE_ITEMS / STEP_ITEMS {
            let bucket = self.engine.buckets.get(index)?;
            let mut tallies = bucket.keyspaces.iter().flatten().filter_map(|&keyspace| bucket.cache.tally(keyspace));
            let next = tallies.any(|tally| tally.cache_only > 0).then(|| {
                bucket.cache.walk(at, STEP_ITEMS, |item| {
                    let is_live = !item.record.is_expired(now_ms) && bucket.cache.tally(item.keyspace).is_some();
                    if item.residence == Residence::CacheOnly && is_live {
                        let change =
                            Change::Cached { keyspace: item.keyspace, key: item.key, record: Some(item.record) };
                        Entry { sequence: Sequence(0), change }.encode(run);
                    }
                })
            });
            (index, at) = next.flatten().map_or((index + 1, 0), |next| (index, next));
            if run.len() >= SLICE_BYTES {
                break;
            }
        }
        Some((index as u128) << 64 | u128::from(at))
    }
}
