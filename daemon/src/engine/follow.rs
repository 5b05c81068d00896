//! What only a mirror does to the engine: taking in another server's entries, and starting afresh.

use nmdb_backend::cache::{Item, Residence};
use nmdb_backend::entry::entries;
use nmdb_backend::{Catalog, Change, Sequence, Watermarks};
use nmdb_transport::Level;

use super::Engine;
use super::log::Mix;
use super::unconfirmed::Unconfirmed;

/// Entries whose sets and items are prefetched together.
const PREFETCH_ENTRIES: usize = 32;

/// The database after a cut or a full copy.
pub struct Rewritten {
    pub last: Sequence,
    pub touched: Sequence,
    pub catalog: Catalog,
}

impl Engine {
    /// Applies replicated groups, and moves the log's end to `through`. `on_note` is called for each
    /// note that is set, with the log right after the note's group.
    pub fn replicate(&mut self, run: &[u8], through: Sequence, mut on_note: impl FnMut(&mut Self, &str, &[u8])) {
        let tap = self.log.tap.take();
        let (mut rest, mut hashes, mut notes) = (entries(run).peekable(), Vec::new(), Vec::new());
        let (mut from, mut until) = (0, 0);
        while let Some((entry, bytes)) = rest.next() {
            until += bytes.len();
            match entry.change {
                Change::Stored { keyspace, key, .. } | Change::Cached { keyspace, key, .. } => {
                    let hash = self.hasher.hash(keyspace, key);
                    let bucket = self.buckets.iter().position(|bucket| bucket.cache.tally(keyspace).is_some());
                    bucket.inspect(|&bucket| self.buckets[bucket].cache.prefetch_sets(hash));
                    hashes.push((hash, bucket));
                }
                Change::Note { name, value: Some(value) } => notes.push((name, value)),
                _ => {}
            }
            let is_enough = hashes.len() >= PREFETCH_ENTRIES || !notes.is_empty();
            if rest.peek().is_none_or(|(next, _)| is_enough && next.sequence != entry.sequence) {
                for &(hash, bucket) in &hashes {
                    bucket.inspect(|&bucket| self.buckets[bucket].cache.prefetch_item(hash));
                }
                let start = self.log.buffer.len();
                self.log.buffer.extend_from_slice(&run[std::mem::replace(&mut from, until)..until]);
                self.commit(start, hashes.drain(..).map(|(hash, _)| hash), Level::Async);
                notes.drain(..).for_each(|(name, value)| on_note(self, name, value));
            }
        }
        self.log.enter(self.log.buffer.len(), through, Mix::default(), Level::Cache);
        self.log.tap = tap;
    }

    /// Puts cache-only entries in the caches, and not in the log.
    pub fn fill_cache(&mut self, run: &[u8]) {
        for (entry, _) in entries(run) {
            if let Change::Cached { keyspace, key, record: Some(record) } = entry.change
                && let Some(bucket) = self.buckets.iter_mut().find(|bucket| bucket.cache.tally(keyspace).is_some())
            {
                let item = Item { keyspace, key, record, residence: Residence::CacheOnly };
                bucket.cache.insert(self.hasher.hash(keyspace, key), &item);
            }
        }
    }

    pub fn drop_caches(&mut self) {
        self.buckets.iter_mut().for_each(|bucket| bucket.cache.clear());
        self.start_warming();
    }

    /// Forgets all that was known of the old log. `None` says that the log could not be rewritten.
    pub fn finish_rewrite(&mut self, rewritten: Option<Rewritten>) {
        self.replication.note_rewritten(rewritten.is_some());
        let Some(Rewritten { last, touched, catalog }) = rewritten else { return };
        self.log.start_again(last, touched);
        for bucket in &mut self.buckets {
            bucket.keyspaces.iter_mut().filter_map(Option::take).for_each(|old| bucket.cache.close_keyspace(old));
            bucket.flush_need = Watermarks::default();
            for (name, number, keyspace) in catalog.keyspaces() {
                if name == bucket.config.name {
                    bucket.assign(number, keyspace, false);
                }
            }
        }
        (self.catalog, self.unconfirmed) = (catalog, Unconfirmed::default());
        self.compression.follow(&self.catalog);
        self.parking.loads.void_all();
        self.drop_caches();
    }
}
