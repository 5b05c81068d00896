//! Writing: what may be written now, and the entries that a write makes.

use nmdb_backend::cache::{HEADER_BYTES_MAX, Policy, Residence};
use nmdb_backend::{Change, Entry, KeyHash, KeyspaceId, Record};
use nmdb_transport::{Level, RefusalKind, Scope};

use super::View;
use crate::engine::Halt;

impl View<'_> {
    /// Every write passes this. A command may ask first, to be refused before it looks at any key.
    #[inline]
    pub fn admit_write(&self) -> Result<(), Halt> {
        self.means_to_write.set(true);
        if self.engine.is_read_only {
            return Err(Halt::refuse(RefusalKind::ReadOnly, "the server is read-only"));
        }
        self.admit_role()
    }

    /// Writes a record under a new version, which it returns.
    #[inline]
    pub fn put(&mut self, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        if self.has_table() {
            return self.write_row(key, Some(record));
        }
        let version = self.new_version();
        self.write(key, Some(Record { version, ..record })).map(|()| version)
    }

    /// Writes a record whose value has not changed, under the version that it was read with.
    pub fn put_keeping_version(&mut self, key: &[u8], record: Record<'_>) -> Result<(), Halt> {
        if self.has_table() { self.touch_row(key, &record) } else { self.write(key, Some(record)) }
    }

    /// Lays a cache-only value over the stored one, whatever the scope.
    pub fn put_shadow(&mut self, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        let scope = std::mem::replace(&mut self.scope, Scope::CacheOnly);
        let version = self.put(key, record);
        self.scope = scope;
        version
    }

    /// Call it on a miss too: a mirror may hold a cache-only value that this server has evicted.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) -> Result<(), Halt> {
        if self.has_table() { self.write_row(key, None).map(drop) } else { self.write(key, None) }
    }

    #[inline]
    fn new_version(&mut self) -> u64 {
        self.last_version += 1;
        self.last_version
    }

    #[inline]
    fn write(&mut self, key: &[u8], record: Option<Record<'_>>) -> Result<(), Halt> {
        self.admit_write()?;
        self.admit_written_key(key)?;
        self.check_sizes(key, record.map_or(0, |record| record.value.len()))?;
        let keyspace = match self.keyspace() {
            Some(keyspace) => keyspace,
            None if record.is_none() => return Ok(()),
            None => self.assign(self.database)?,
        };
        let hash = self.enter_key(keyspace, key)?;
        let compression = &self.engine.compression;
        match record.and_then(|record| Some((record, compression.codec_for(&self.bucket().config.name, key, &record)?)))
        {
            Some((record, codec)) => self.write_compressed(hash, keyspace, key, record, codec),
            None => self.write_entries(hash, keyspace, key, record),
        }
    }

    #[inline(never)]
    fn write_compressed(
        &mut self,
        hash: KeyHash,
        keyspace: KeyspaceId,
        key: &[u8],
        record: Record<'_>,
        codec: u32,
    ) -> Result<(), Halt> {
        let mut buffer = std::mem::take(&mut self.engine.compression.buffer);
        let compressed = self.engine.compression.codecs.recode(record, codec, &mut buffer).unwrap_or(record);
        let written = self.write_entries(hash, keyspace, key, Some(compressed));
        self.engine.compression.buffer = buffer;
        written
    }

    #[inline]
    fn write_entries(
        &mut self,
        hash: KeyHash,
        keyspace: KeyspaceId,
        key: &[u8],
        record: Option<Record<'_>>,
    ) -> Result<(), Halt> {
        if self.level() > Level::Cache {
            self.admit_to_journal()?;
            self.push(hash, Change::Stored { keyspace, key, record });
            return Ok(());
        }
        if let Some(record) = record {
            self.admit_to_cache(hash, keyspace, key, record.value.len())?;
        }
        if self.engine.displaces_stored(self.bucket, self.scope, hash, keyspace, key) {
            self.admit_to_journal()?;
            self.push(hash, Change::Stored { keyspace, key, record: None });
        }
        self.push(hash, Change::Cached { keyspace, key, record });
        Ok(())
    }

    #[inline]
    pub(super) fn check_sizes(&self, key: &[u8], value_bytes: usize) -> Result<(), Halt> {
        let budget = &self.engine.budget;
        let group_bytes = self.engine.log.buffer.len() - self.start + key.len() + value_bytes;
        let (what, bytes, limit, remedy) = if value_bytes > budget.value_bytes_max {
            ("a value", value_bytes, budget.value_bytes_max, "store less or raise --max-value")
        } else if key.len() > budget.key_bytes_max {
            ("a key", key.len(), budget.key_bytes_max, "use a shorter one")
        } else if group_bytes > budget.message_bytes_max {
            ("an atomic write", group_bytes, budget.message_bytes_max, "split it or raise --memory")
        } else {
            return Ok(());
        };
        Err(Halt::refuse(
            RefusalKind::TooLarge,
            format!("{what} of {bytes} bytes exceeds the limit of {limit}; {remedy}"),
        ))
    }

    #[inline]
    fn admit_to_journal(&mut self) -> Result<(), Halt> {
        self.engine.log.admit().inspect_err(|halt| match halt {
            Halt::Stall => self.engine.counters.write_stalls += 1,
            _ => self.engine.counters.writes_refused += 1,
        })
    }

    /// A cache-only value has nowhere else to go, so it is refused if the cache could not take it.
    #[inline]
    fn admit_to_cache(
        &mut self,
        hash: KeyHash,
        keyspace: KeyspaceId,
        key: &[u8],
        value_bytes: usize,
    ) -> Result<(), Halt> {
        let group_bytes = self.engine.log.buffer.len() - self.start;
        let cache = &mut self.engine.buckets[self.bucket].cache;
        if cache.admits(key.len() + value_bytes, group_bytes) {
            return Ok(());
        }
        if cache.settings().policy != Policy::None {
            let message = "the value is larger than the bucket's cache; store less or raise --memory";
            return Err(Halt::refuse(RefusalKind::OutOfMemory, message));
        }
        let old = cache.peek(hash, keyspace, key).map(|cell| cache.item(cell));
        let is_no_larger =
            old.is_some_and(|old| old.residence == Residence::CacheOnly && old.record.value.len() >= value_bytes);
        if is_no_larger || cache.make_room(group_bytes + HEADER_BYTES_MAX + key.len() + value_bytes) {
            return Ok(());
        }
        Err(Halt::refuse(
            RefusalKind::OutOfMemory,
            "the cache is full and eviction is `none`; delete keys or raise --memory",
        ))
    }

    #[inline]
    pub(super) fn push(&mut self, hash: KeyHash, change: Change<'_>) {
        let log = &mut self.engine.log;
        self.engine.group.push(hash, log.buffer.len());
        Entry { sequence: log.sequence().next(), change }.encode(&mut log.buffer);
    }

    /// Gives a `SELECT` number a new, empty keyspace.
    pub(super) fn assign(&mut self, number: u8) -> Result<KeyspaceId, Halt> {
        self.admit_to_journal()?;
        let engine = &mut *self.engine;
        let id = KeyspaceId(engine.catalog.unused_keyspace().0 + engine.group.assigned.len() as u32);
        let change = Change::Keyspace { bucket: &engine.buckets[self.bucket].config.name, number, id };
        Entry { sequence: engine.log.sequence().next(), change }.encode(&mut engine.log.buffer);
        engine.group.assigned.push((number, id));
        Ok(id)
    }

    /// Empties a `SELECT` number, which is below `DATABASES`, with one entry. Its keys are reclaimed later.
    pub fn flush(&mut self, number: u8) -> Result<(), Halt> {
        self.admit_write()?;
        self.admit_flush()?;
        if self.has_table() {
            self.engine.drop_copies(self.bucket);
        } else if self.keyspace_of(number).is_some() {
            self.assign(number)?;
            self.has_flushed = true;
        }
        Ok(())
    }

    /// Switches to a `SELECT` number below `DATABASES`.
    pub fn select(&mut self, number: u8) {
        assert!(usize::from(number) < crate::engine::DATABASES, "the caller checks the number");
        self.database = number;
    }
}
