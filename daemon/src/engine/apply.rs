//! Entries taking effect. Every change to the caches' data, local or from elsewhere, comes through here.

use nmdb_backend::cache::{Item, Residence};
use nmdb_backend::entry::entries;
use nmdb_backend::{Change, Entry, KeyHash, KeyspaceId, Watermarks, compression};
use nmdb_transport::{Level, Scope};

use super::Engine;
use super::log::Mix;

impl Engine {
    /// Applies the whole groups that lie in the log's buffer from `start` on, and enters them in
    /// the log. `hashes` are those of the entries that have keys, as far as the caller knows them.
    /// Returns what a reply that depends on these groups needs.
    pub fn commit(&mut self, start: usize, mut hashes: impl Iterator<Item = KeyHash>, level: Level) -> Watermarks {
        let (mut mix, mut sequence) = (Mix::default(), self.log.sequence());
        let buffer = std::mem::take(&mut self.log.buffer);
        for (entry, _) in entries(&buffer[start..]) {
            sequence = entry.sequence;
            mix.add(&entry);
            self.apply(&entry, &mut hashes);
        }
        self.log.buffer = buffer;
        self.log.enter(start, sequence, mix, level)
    }

    /// As `commit`, for a group of one change, which is encoded only if the journal or a tap wants it.
    #[inline(always)]
    pub fn commit_one(&mut self, change: Change<'_>, hash: KeyHash, level: Level) -> Watermarks {
        let (start, entry) = (self.log.buffer.len(), Entry { sequence: self.log.sequence().next(), change });
        if change.is_journaled() || self.log.is_tapped() {
            entry.encode(&mut self.log.buffer);
        }
        let mut mix = Mix::default();
        mix.add(&entry);
        self.apply(&entry, &mut std::iter::once(hash));
        self.log.enter(start, entry.sequence, mix, level)
    }

    /// Counts a command's writes, and has readers of their keys wait until `need` is acknowledged.
    #[inline(always)]
    pub fn note_committed(&mut self, hashes: impl Iterator<Item = KeyHash>, need: Watermarks) {
        if !self.acknowledged.covers(&need) {
            self.unconfirmed.add(hashes, need);
        }
        self.counters.writes += 1;
    }

    /// Whether a write to the cache must also delete a stored record. Except under nmdb's cache-only
    /// flag, a key has one value.
    #[inline(always)]
    pub fn displaces_stored(
        &self,
        bucket: usize,
        scope: Scope,
        hash: KeyHash,
        keyspace: KeyspaceId,
        key: &[u8],
    ) -> bool {
        self.log.disk.is_some() && scope != Scope::CacheOnly && self.buckets[bucket].may_store(hash, keyspace, key)
    }

    #[inline(always)]
    fn apply(&mut self, entry: &Entry<'_>, hashes: &mut impl Iterator<Item = KeyHash>) {
        self.catalog.apply(entry);
        match entry.change {
            Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record } => {
                let hash = hashes.next().unwrap_or_else(|| self.hasher.hash(keyspace, key));
                let is_journaled = entry.change.is_journaled();
                if is_journaled {
                    self.parking.note_write(hash, keyspace, key, record);
                    self.warming.written.note(hash);
                    self.compression.note_write(hash);
                }
                // The keyspace may be that of a bucket which this server's config lacks.
                let mut caches = self.buckets.iter_mut().map(|bucket| &mut bucket.cache);
                let Some(cache) = caches.find(|cache| cache.tally(keyspace).is_some()) else { return };
                let is_stored = is_journaled && self.log.disk.is_some();
                let residence = if is_stored { Residence::Stored } else { Residence::CacheOnly };
                match record {
                    Some(record) => cache.insert(hash, &Item { keyspace, key, record, residence }),
                    None => cache.remove(hash, keyspace, key, !is_journaled),
                }
            }
            Change::Keyspace { bucket, number, id } => {
                let named = self.buckets.iter_mut().find(|named| named.config.name == bucket);
                named.into_iter().for_each(|bucket| bucket.assign(number, id, true));
            }
            Change::Note { name, .. } if compression::is_its_note(name) => self.compression.follow(&self.catalog),
            Change::Epoch { .. } | Change::Note { .. } => {}
        }
    }

    /// Logs changes that no client asked for, as one group.
    pub fn write(&mut self, changes: &[Change<'_>], level: Level) -> Watermarks {
        let (start, sequence) = (self.log.buffer.len(), self.log.sequence().next());
        changes.iter().for_each(|&change| Entry { sequence, change }.encode(&mut self.log.buffer));
        self.commit(start, std::iter::empty(), level)
    }
}
