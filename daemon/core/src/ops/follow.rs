//! Following another server's log: taking in its entries, cutting the tail, and starting afresh from a full copy.

use std::time::Instant;

use nmdb_backend::cache::{Item, Residence};
use nmdb_backend::database::Database;
use nmdb_backend::directory::Directory;
use nmdb_backend::entry::entries;
use nmdb_backend::{Catalog, Change, Sequence, Watermarks};
use nmdb_disk::{Answer, Disk, Job, MirrorJob, Question, Rewritten};
use nmdb_transport::Level;

use super::Core;
use crate::bucket::KEYSPACES;
use crate::log::Mix;
use crate::unconfirmed::Unconfirmed;

/// Entries whose sets and items are prefetched together.
const PREFETCH_ENTRIES: usize = 32;
/// A full copy's entries that may wait for the database thread. Beyond it the source's window fills.
const STAGED_BYTES_MAX: usize = 2 << 20;

#[derive(Default)]
pub struct Following {
    /// Replies held since then or before may depend on entries that are gone.
    pub cut_at: Option<Instant>,
    /// Cuts and switches to a copy: those that are under way, and those that were done.
    unfinished: usize,
    rewrites: u64,
    cache_drops: u64,
    copy_bytes: usize,
    /// With the null store, all there is of a full copy.
    copy_catalog: Catalog,
    failure: Option<String>,
    /// `None` until that is known.
    has_mirrors: Option<bool>,
}

impl Core {
    /// Applies replicated groups, and moves the log's end to `through`. `on_note` is called for each note that is
    /// set, with the log right after the note's group. No [`LogReader`](crate::LogReader) gets these entries.
    pub fn replicate(&mut self, run: &[u8], through: Sequence, mut on_note: impl FnMut(&mut Self, &str, &[u8])) {
        let readers = std::mem::take(&mut self.log.readers);
        let (mut rest, mut hashes, mut notes) = (entries(run).peekable(), Vec::new(), Vec::new());
        let (mut from, mut until) = (0, 0);
        while let Some((entry, bytes)) = rest.next() {
            until += bytes.len();
            match entry.change {
                Change::Stored { keyspace, key, .. } | Change::Cached { keyspace, key, .. } => {
                    let (hash, bucket) = (self.hasher.hash(keyspace, key), self.bucket_of(keyspace));
                    bucket.inspect(|&bucket| self.buckets[bucket].cache.prefetch_sets(hash));
                    hashes.push((hash, bucket));
                }
                Change::Note { name, value: Some(value) } => notes.push((name, value)),
                _ => {}
            }
            let is_enough = hashes.len() >= PREFETCH_ENTRIES || !notes.is_empty();
            if rest.peek().is_none_or(|(next, _)| is_enough && next.sequence != entry.sequence) {
                for &(hash, bucket) in &hashes {
                    bucket.inspect(|&bucket| _ = self.buckets[bucket].cache.prefetch_item(hash));
                }
                self.log.buffer.extend_from_slice(&run[std::mem::replace(&mut from, until)..until]);
                self.commit(hashes.drain(..).map(|(hash, _)| hash), Level::Async);
                notes.drain(..).for_each(|(name, value)| on_note(self, name, value));
            }
        }
        self.log.enter(through, Mix::default(), Level::Cache);
        self.log.readers = readers;
    }

    /// Puts cache-only entries in the caches, and not in the log.
    pub fn fill_cache(&mut self, run: &[u8]) {
        for (entry, _) in entries(run) {
            if let Change::Cached { keyspace, key, record: Some(record) } = entry.change
                && let Some(bucket) = self.bucket_of(keyspace)
            {
                let item = Item { keyspace, key, record, residence: Residence::CacheOnly };
                self.buckets[bucket].cache.insert(self.hasher.hash(keyspace, key), &item);
            }
        }
    }

    pub fn drop_caches(&mut self) {
        self.buckets.iter_mut().for_each(|bucket| bucket.cache.clear());
        self.following.cache_drops += 1;
    }

    /// How often all caches have been emptied.
    pub fn cache_drops(&self) -> u64 {
        self.following.cache_drops
    }

    /// How often the log has been cut or replaced. What was read from the store before the last time is void.
    pub fn rewrites(&self) -> u64 {
        self.following.rewrites
    }

    /// Whether a cut, or the switch to a full copy, is not on disk yet.
    pub fn is_rewriting(&self) -> bool {
        self.following.unfinished > 0
    }

    /// Why the last cut or full copy failed, until that is taken.
    pub fn follow_failure(&mut self) -> &mut Option<String> {
        &mut self.following.failure
    }

    pub fn has_follow_failure(&self) -> bool {
        self.following.failure.is_some()
    }

    /// Removes the log's entries after `keep`, empties the caches and fails every reply that waits.
    pub fn cut(&mut self, keep: Sequence) {
        self.rewrite(MirrorJob::Cut(keep));
    }

    /// Starts a second store beside the one in use.
    pub fn begin_copy(&mut self, catalog: Catalog) {
        if self.has_store() {
            self.post(Job::Mirror(MirrorJob::BeginCopy(catalog)));
        } else {
            self.following.copy_catalog = catalog;
        }
    }

    /// The full copy's entries that wait for the database thread.
    pub(super) fn copy_bytes(&self) -> usize {
        self.following.copy_bytes
    }

    pub fn has_room_for_copy(&self) -> bool {
        self.following.copy_bytes < STAGED_BYTES_MAX && self.following.failure.is_none()
    }

    pub fn add_to_copy(&mut self, run: &[u8]) {
        if self.has_store() {
            self.following.copy_bytes += run.len();
            self.post(Job::Mirror(MirrorJob::Stage(run.to_vec())));
        } else {
            entries(run).for_each(|(entry, _)| self.following.copy_catalog.apply(&entry));
        }
    }

    /// Switches to the second store, as the log up to `at`. Like a cut, it empties the caches and fails replies.
    pub fn install_copy(&mut self, at: Sequence) {
        if self.has_store() {
            return self.rewrite(MirrorJob::Install(at));
        }
        self.begin_rewrite();
        let catalog = std::mem::take(&mut self.following.copy_catalog);
        self.finish_rewrite(Some(Rewritten { last: at, touched: Sequence(0), catalog }));
    }

    pub fn abandon_copy(&mut self) {
        self.post(Job::Mirror(MirrorJob::AbandonCopy));
    }

    /// Whether journal segments that the store has stay for those who follow this log.
    pub fn retain_journal(&mut self, retains: bool) {
        self.following.has_mirrors = Some(retains);
        self.tell_retention();
    }

    /// They stay for other sites too.
    pub(super) fn tell_retention(&mut self) {
        if let Some(has_mirrors) = self.following.has_mirrors {
            self.post(Job::Mirror(MirrorJob::Retain(has_mirrors || self.site().id != 0)));
        }
    }

    /// As `ask`, but `read` sees no later entry.
    pub fn ask_exactly<T: Send + 'static>(
        &mut self,
        read: impl FnOnce(&mut Database) -> T + Send + 'static,
    ) -> Answer<T> {
        let (question, answer) = Question::read(read);
        self.log.end_batch();
        self.post(Job::Mirror(MirrorJob::AskExactly(question)));
        self.log.send(false);
        answer
    }

    /// Has a file in the database's directory written, on the database thread.
    pub fn save<T: Send + 'static>(&mut self, write: impl FnOnce(&Directory) -> T + Send + 'static) -> Answer<T> {
        let (question, answer) = Question::write(|database| write(&database.directory));
        self.post(Job::Mirror(MirrorJob::Save(question)));
        answer
    }

    pub(super) fn note_staged(&mut self, bytes: usize, failure: Option<String>) {
        self.following.copy_bytes -= bytes;
        self.following.failure = self.following.failure.take().or(failure);
    }

    fn begin_rewrite(&mut self) {
        self.following.unfinished += 1;
        self.following.cut_at = Some(self.now.instant);
    }

    fn rewrite(&mut self, job: MirrorJob) {
        self.begin_rewrite();
        self.log.end_batch();
        if self.log.disk.as_mut().is_some_and(Disk::suspend) {
            self.post(Job::Mirror(job));
        } else {
            self.abandon_copy();
            self.finish_rewrite(None);
        }
    }

    /// Forgets all that was known of the old log. `None` says that the log could not be rewritten.
    pub(super) fn finish_rewrite(&mut self, rewritten: Option<Rewritten>) {
        self.following.unfinished -= 1;
        let Some(Rewritten { last, catalog, .. }) = rewritten else {
            self.following.failure.get_or_insert_with(|| "the log could not be cut or replaced".into());
            return;
        };
        self.following.rewrites += 1;
        self.log.start_again(last);
        for bucket in &mut self.buckets {
            (0..KEYSPACES as u8).for_each(|number| bucket.assign(number, None, false));
            bucket.flush_need = Watermarks::default();
        }
        (self.catalog, self.unconfirmed) = (catalog, Unconfirmed::default());
        self.follow_catalog(&[]);
        self.parking.loads.void_all();
        self.drop_caches();
    }
}
