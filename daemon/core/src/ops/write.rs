//! Writing to the log. Every change to the caches' data, local or from elsewhere, takes effect in `apply`.
//!
//! A command stages its writes, which then enter the log as one group or are discarded. A service writes a whole
//! group at once, between commands.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::cache::{HEADER_BYTES_MAX, Item, Policy, Residence};
use nmdb_backend::compression::{self, Undecodable};
use nmdb_backend::entry::entries;
use nmdb_backend::{Change, Entry, KeyHash, KeyspaceId, Kind, Record, Sequence, Watermarks};
use nmdb_disk::Purpose;
use nmdb_transport::{Level, RefusalKind};

use super::{Core, version_floor};
use crate::bucket::{BucketRoom, DATABASES};
use crate::group::change_at;
use crate::halt::Halt;
use crate::key::Key;
use crate::log::{LogReader, Mix};
use crate::observers::{KeyChange, Observer};

impl Core {
    pub fn read_log(&mut self) -> LogReader {
        self.log.add_reader()
    }

    /// Whether anything reads the log, such as the link to a mirror.
    pub fn has_followers(&self) -> bool {
        !self.log.readers.is_empty()
    }

    /// Tells `observer` of every changed key, until its owner drops it.
    pub fn observe(&mut self, observer: &Rc<RefCell<impl Observer + 'static>>) {
        self.observers.add(observer);
    }

    pub fn tell_key_taken(&mut self, database: (usize, u8), key: &[u8]) {
        self.observers.tell(|observer| observer.key_taken(database, key));
    }

    /// Whether the journal can take an entry now.
    #[inline]
    pub fn admit_to_journal(&self, purpose: Purpose) -> Result<(), Halt> {
        self.log.admit(purpose)
    }

    /// The last sequence that is not cache-only.
    pub fn journaled(&self) -> Sequence {
        self.log.journaled()
    }

    /// Whether the role, the mirrors, the journal and the marks allow a service's own entries now.
    pub fn may_write(&self) -> bool {
        self.admission.role_admits_writes() && self.log.admit(Purpose::Write).is_ok() && !self.has_too_many_marks()
    }

    /// The same for deletions, which a full disk still takes.
    pub fn may_delete(&self) -> bool {
        self.admission.role_admits_writes() && self.log.admit(Purpose::Deletion).is_ok() && !self.has_too_many_marks()
    }

    /// A cache-only value has nowhere else to go, so it is refused if the cache could not take it.
    #[inline]
    pub fn admit_to_cache(&mut self, bucket: usize, key: Key<'_>, value_bytes: usize) -> Result<(), Halt> {
        let (staged_bytes, bucket) =
            (self.staged_bytes() + self.paging.open.committed_bytes(), &mut self.buckets[bucket]);
        if bucket.cache.admits(key.bytes.len() + value_bytes, staged_bytes) {
            return Ok(());
        }
        if bucket.settings.eviction != Policy::None {
            let message = "the value is larger than the bucket's cache; store less or raise --memory";
            return Err(Halt::refuse(RefusalKind::OutOfMemory, message));
        }
        let is_no_larger =
            |old: Item<'_>| old.residence == Residence::CacheOnly && old.record.value.len() >= value_bytes;
        let bytes = staged_bytes + HEADER_BYTES_MAX + key.bytes.len() + value_bytes;
        if bucket.cached(key).is_some_and(is_no_larger) || bucket.cache.make_room(bytes) {
            return Ok(());
        }
        let message = "the cache is full and eviction is `none`; delete keys or raise --memory";
        Err(Halt::refuse(RefusalKind::OutOfMemory, message))
    }

    #[inline]
    pub fn staged_bytes(&self) -> usize {
        self.log.buffer.len() - self.log.group_start() + self.paging.open.staged_bytes()
    }

    /// The running command's writes of keys, in their order.
    pub fn staged_changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.group.offsets().map(|offset| change_at(&self.log.buffer, offset))
    }

    /// A `SELECT` number's keyspace, as the running command has left it.
    #[inline]
    pub fn staged_keyspace(&self, bucket: usize, number: u8) -> Option<KeyspaceId> {
        let assigned = self.group.assigned.iter().rfind(|(assigned, _)| *assigned == number);
        assigned.map(|(_, keyspace)| *keyspace).or(self.buckets[bucket].keyspace(number))
    }

    /// Adds a write or deletion to the running command's. If not `is_stored`, it concerns only the cache.
    #[inline]
    pub fn stage(&mut self, key: Key<'_>, record: Option<Record<'_>>, is_stored: bool) {
        self.group.push(key.hash, self.log.buffer.len());
        let change = change(key, record, is_stored);
        Entry { sequence: self.log.sequence().next(), change }.encode(&mut self.log.buffer);
    }

    /// Gives a `SELECT` number a new, empty keyspace, as part of the running command.
    pub fn stage_keyspace(&mut self, bucket: usize, number: u8) -> KeyspaceId {
        let id = KeyspaceId(self.catalog.unused_keyspace().0 + self.group.assigned.len() as u32);
        let bucket = &self.buckets[bucket];
        self.group.has_flushed |= bucket.keyspaces.get(usize::from(number)).is_some_and(Option::is_some);
        let change = Change::Keyspace { bucket: bucket.name(), number, id };
        Entry { sequence: self.log.sequence().next(), change }.encode(&mut self.log.buffer);
        self.group.assigned.push((number, id));
        id
    }

    /// Gives each of two `SELECT` numbers the other's keyspace, as part of the running command.
    pub fn stage_swap(&mut self, bucket: usize, numbers: [u8; 2]) {
        let ids = numbers.map(|it| self.staged_keyspace(bucket, it).unwrap_or_else(|| self.stage_keyspace(bucket, it)));
        for (number, id) in numbers.into_iter().zip(ids.into_iter().rev()) {
            let change = Change::Keyspace { bucket: self.buckets[bucket].name(), number, id };
            Entry { sequence: self.log.sequence().next(), change }.encode(&mut self.log.buffer);
            self.group.assigned.push((number, id));
        }
        (self.group.has_flushed, self.group.has_swapped) = (true, true);
    }

    /// Whether the running command has taken a keyspace from its number.
    pub fn has_staged_flush(&self) -> bool {
        self.group.has_flushed
    }

    /// Makes sure that no record gets this version or a lower one, though the running command may write none.
    #[inline]
    pub fn use_version(&mut self, version: u64) {
        self.catalog.raise_version(version);
    }

    /// Sets or removes a note of the catalog, as part of the running command.
    pub fn stage_note(&mut self, name: &str, value: Option<&[u8]>) {
        let change = Change::Note { name, value };
        Entry { sequence: self.log.sequence().next(), change }.encode(&mut self.log.buffer);
    }

    #[inline]
    pub fn is_compressible(&self, bucket: usize, key: &[u8], record: &Record<'_>) -> bool {
        self.coding.codec_for(self.buckets[bucket].name(), key, record) != 0
    }

    /// The record as its class has it, with its value in `out` if that is shorter.
    #[inline(never)]
    pub fn compress<'r>(&mut self, bucket: usize, key: &[u8], record: Record<'r>, out: &'r mut Vec<u8>) -> Record<'r> {
        let codec = self.coding.codec_for(self.buckets[bucket].name(), key, &record);
        self.coding.codecs.recode(record, codec, out).unwrap_or(record)
    }

    /// Enters the running command's writes in the log. Its reply needs `need` for what it has read; the result adds
    /// what it needs for these.
    #[inline]
    pub fn commit_staged(&mut self, bucket: usize, level: Level, need: Watermarks) -> Watermarks {
        let (group, has_pages) = (std::mem::take(&mut self.group), self.paging.open.staged_bytes() > 0);
        if has_pages {
            self.log.open_group();
            self.paging.open.commit();
        }
        self.mark_group();
        if self.buckets[bucket].is_shared {
            self.end_shared_group(has_pages);
        }
        let need = need.max(self.commit(group.hashes(), level));
        self.note_committed(group.hashes(), need);
        if group.has_flushed {
            self.buckets[bucket].flush_need = need;
        }
        if matches!(self.buckets[bucket].room, BucketRoom::Never(_)) && self.journaled() == self.sequence() {
            // These can only be deletions, and may have made room.
            self.buckets[bucket].room = BucketRoom::Later;
        }
        if group.has_swapped {
            self.unconfirmed.add_to_all_keys(need);
        }
        self.group = group;
        self.group.clear();
        if !self.paging.open.is_empty() {
            self.close_group_if_due();
        }
        need
    }

    #[inline]
    pub fn discard_staged(&mut self) {
        if self.staged_bytes() > 0 {
            self.log.buffer.truncate(self.log.group_start());
            self.group.clear();
            self.paging.open.discard();
        }
    }

    /// Logs changes that no client asked for, as one group. Returns what a reply that depends on them needs.
    pub fn write(&mut self, changes: &[Change<'_>], level: Level) -> Watermarks {
        let sequence = self.log.sequence().next();
        changes.iter().for_each(|&change| Entry { sequence, change }.encode(&mut self.log.buffer));
        self.mark_group();
        self.commit(std::iter::empty(), level)
    }

    /// As `write`, with each record brought to the dictionary of its class.
    pub fn write_recoded(&mut self, changes: &[Change<'_>], level: Level) -> Result<Watermarks, Undecodable> {
        let sequence = self.log.sequence().next();
        for &change in changes {
            // A copy of its own, which may borrow the buffer for this round only.
            let mut change: Change<'_> = change;
            if let Change::Stored { keyspace, key, record: Some(record) }
            | Change::Cached { keyspace, key, record: Some(record) } = &mut change
                && let Some((bucket, ..)) = self.catalog.keyspaces().find(|(.., id)| id == keyspace)
                && let codec = self.coding.codec_for(bucket, key, record)
                && codec != record.codec
            {
                let recoded = self.coding.codecs.recode(*record, codec, &mut self.coding.buffer);
                *record = recoded.inspect_err(|_| self.log.buffer.truncate(self.log.group_start()))?;
            }
            Entry { sequence, change }.encode(&mut self.log.buffer);
        }
        self.mark_group();
        Ok(self.commit(std::iter::empty(), level))
    }

    /// `note` is logged in the same group.
    pub fn open_epoch(&mut self, number: u64, note: Option<Change<'_>>) {
        let version_floor = version_floor(&self.catalog, self.now);
        let epoch = Change::Epoch { number, id: fastrand::u64(1..), version_floor };
        self.write(&[epoch].into_iter().chain(note).collect::<Vec<_>>(), Level::Sync);
    }

    /// Applies the whole groups at the end of the log's buffer, and enters them in the log. `hashes` are those of the
    /// entries that have keys, as far as the caller knows them.
    pub(super) fn commit(&mut self, mut hashes: impl Iterator<Item = KeyHash>, level: Level) -> Watermarks {
        let (mut mix, mut sequence) = (Mix::default(), self.log.sequence());
        let buffer = std::mem::take(&mut self.log.buffer);
        for (entry, _) in entries(&buffer[self.log.group_start()..]) {
            sequence = entry.sequence;
            mix.add(&entry);
            self.apply(&entry, &mut hashes);
        }
        self.log.buffer = buffer;
        self.log.enter(sequence, mix, level)
    }

    /// As `commit`, for a group of one write to a bucket, which is encoded only if the journal or a reader wants it.
    #[inline(always)]
    pub(super) fn commit_one(
        &mut self,
        bucket: usize,
        key: Key<'_>,
        record: Record<'_>,
        is_stored: bool,
        level: Level,
    ) -> Watermarks {
        let entry = Entry { sequence: self.log.sequence().next(), change: change(key, Some(record), is_stored) };
        if is_stored || !self.log.readers.is_empty() {
            entry.encode(&mut self.log.buffer);
        }
        let mut mix = Mix::default();
        mix.add(&entry);
        self.catalog.apply(&entry);
        self.apply_to_key(Some(bucket), key, Some(record), is_stored);
        self.log.enter(entry.sequence, mix, level)
    }

    /// Counts a command's writes, and has readers of their keys wait until `need` is acknowledged.
    #[inline(always)]
    pub(super) fn note_committed(&mut self, hashes: impl Iterator<Item = KeyHash>, need: Watermarks) {
        if !self.acknowledged.covers(&need) {
            self.unconfirmed.add(hashes, need);
        }
        self.counters.writes += 1;
    }

    #[inline(always)]
    pub(super) fn apply(&mut self, entry: &Entry<'_>, hashes: &mut impl Iterator<Item = KeyHash>) {
        self.catalog.apply(entry);
        match entry.change {
            Change::Stored { keyspace, key: bytes, record } | Change::Cached { keyspace, key: bytes, record } => {
                let hash = hashes.next().unwrap_or_else(|| self.hasher.hash(keyspace, bytes));
                // The keyspace may be that of a bucket which this server's config lacks.
                let bucket = self.buckets.iter().position(|bucket| bucket.cache.tally(keyspace).is_some());
                self.apply_to_key(bucket, Key { keyspace, bytes, hash }, record, entry.change.is_journaled());
            }
            Change::Keyspace { bucket, number, id } => {
                let Some(index) = self.bucket_named(bucket) else { return };
                let had_keys = usize::from(number) < DATABASES && self.buckets[index].keyspace(number).is_some();
                self.buckets[index].assign(number, Some(id), true);
                if had_keys {
                    self.observers.tell(|observer| observer.database_changed(index, number));
                }
            }
            Change::Note { name, .. } if compression::is_its_note(name) => self.coding.follow(&self.catalog),
            Change::Note { name, .. } => self.follow_note(name),
            Change::Epoch { .. } => {}
        }
    }

    #[inline(always)]
    fn apply_to_key(&mut self, bucket: Option<usize>, key: Key<'_>, record: Option<Record<'_>>, is_journaled: bool) {
        let is_stored = is_journaled && self.has_store();
        if !self.observers.is_empty() {
            self.tell_observers(key, record, is_stored);
        }
        if let Some(patch @ Record { kind: Kind::Patch, .. }) = record {
            return self.apply_patch(key, patch, is_stored);
        } else if is_journaled {
            self.parking.note_write(key, record);
        }
        let Some(cache) = bucket.map(|bucket| &mut self.buckets[bucket].cache) else { return };
        let Key { keyspace, bytes: key, hash } = key;
        let residence = if is_stored { Residence::Stored } else { Residence::CacheOnly };
        match record {
            Some(record) => cache.insert(hash, &Item { keyspace, key, record, residence }),
            None => cache.remove(hash, keyspace, key, !is_journaled),
        }
    }

    #[cold]
    fn tell_observers(&mut self, key: Key<'_>, record: Option<Record<'_>>, is_stored: bool) {
        if record.is_some_and(|record| record.kind == Kind::String) && !self.observers.want_strings() {
            return;
        }
        let mut buckets = self.buckets.iter().enumerate();
        let database = buckets.find_map(|(index, bucket)| Some((index, bucket.number_of(key.keyspace)?)));
        let cache_cursor = database.map_or(0, |(index, _)| self.buckets[index].cache.cursor_of(key.hash));
        let is_idle = record.is_none() && database.is_some_and(|(index, _)| self.is_known_absent(index, key));
        let change = KeyChange { key, record, is_stored, is_idle, database, cache_cursor };
        self.observers.tell(|observer| observer.key_changed(&change));
    }
}

#[inline(always)]
pub(super) fn change<'a>(key: Key<'a>, record: Option<Record<'a>>, is_stored: bool) -> Change<'a> {
    let Key { keyspace, bytes: key, .. } = key;
    if is_stored { Change::Stored { keyspace, key, record } } else { Change::Cached { keyspace, key, record } }
}
