//! The running command's writes. They lie encoded at the end of the log's buffer until it commits.

use hashbrown::HashTable;
use nmdb_backend::{Change, Entry, KeyHash, KeyspaceId, Record};

use crate::key::Key;

/// Up to this many writes are searched one by one.
const LINEAR_MAX: usize = 16;

#[derive(Clone, Copy)]
struct Write {
    hash: KeyHash,
    offset: usize,
}

/// Reused from command to command, so that it allocates nothing.
#[derive(Default)]
pub struct Group {
    writes: Vec<Write>,
    /// The newest of the first `indexed` writes for each key, built when a long group is searched.
    index: HashTable<Write>,
    indexed: usize,
    /// `SELECT` numbers that the command has given a new keyspace.
    pub assigned: Vec<(u8, KeyspaceId)>,
    /// One of them had a keyspace before.
    pub has_flushed: bool,
    /// Two of them have swapped theirs.
    pub has_swapped: bool,
}

#[inline]
pub fn change_at(buffer: &[u8], offset: usize) -> Change<'_> {
    Entry::decode(&buffer[offset..]).expect("the entry was encoded here").0.change
}

/// The keyspace, key and record of the write at `offset`.
#[inline]
pub fn written(buffer: &[u8], offset: usize) -> (KeyspaceId, &[u8], Option<Record<'_>>) {
    match change_at(buffer, offset) {
        Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record } => (keyspace, key, record),
        _ => unreachable!("a group notes only entries with keys"),
    }
}

fn is_write_of(buffer: &[u8], write: &Write, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> bool {
    write.hash == hash && matches!(written(buffer, write.offset), (space, name, _) if space == keyspace && name == key)
}

impl Group {
    #[inline]
    pub fn clear(&mut self) {
        self.writes.clear();
        self.assigned.clear();
        (self.has_flushed, self.has_swapped) = (false, false);
        if std::mem::take(&mut self.indexed) > 0 {
            (self.index, self.writes) = Default::default();
        }
    }

    #[inline]
    pub fn push(&mut self, hash: KeyHash, offset: usize) {
        self.writes.push(Write { hash, offset });
    }

    #[inline]
    pub fn hashes(&self) -> impl Iterator<Item = KeyHash> {
        self.writes.iter().map(|write| write.hash)
    }

    pub fn offsets(&self) -> impl Iterator<Item = usize> {
        self.writes.iter().map(|write| write.offset)
    }

    /// The offset of the newest write to a key.
    #[inline]
    pub fn find(&mut self, buffer: &[u8], Key { keyspace, bytes: key, hash }: Key<'_>) -> Option<usize> {
        let is_it = |write: &Write| is_write_of(buffer, write, hash, keyspace, key);
        if self.writes.len() <= LINEAR_MAX {
            return self.writes.iter().rfind(|write| is_it(write)).map(|write| write.offset);
        }
        self.update_index(buffer);
        self.index.find(hash.0, is_it).map(|write| write.offset)
    }

    /// The offset of the stored write that goes with the cache-only one at `offset`. Where a command writes both for a
    /// key, the one directly follows the other.
    pub fn stored_before(&self, buffer: &[u8], offset: usize, key: Key<'_>) -> Option<usize> {
        let before = self.writes[..self.writes.partition_point(|write| write.offset < offset)].last()?;
        let is_stored = change_at(buffer, before.offset).is_journaled();
        (is_stored && is_write_of(buffer, before, key.hash, key.keyspace, key.bytes)).then_some(before.offset)
    }

    fn update_index(&mut self, buffer: &[u8]) {
        for &new in &self.writes[self.indexed..] {
            let (keyspace, key, _) = written(buffer, new.offset);
            let is_it = |old: &Write| is_write_of(buffer, old, new.hash, keyspace, key);
            self.index.entry(new.hash.0, is_it, |write| write.hash.0).insert(new);
        }
        self.indexed = self.writes.len();
    }
}
