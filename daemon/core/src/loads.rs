//! Records on their way from the store, or held for the commands that asked for them.
//!
//! There is one load for a key however many wait. A held record is always current: a write to its
//! key replaces it, and voids a load in flight. Held records live outside the cache, so a command
//! that needs more than the cache holds still gets them all.

use std::collections::VecDeque;

use hashbrown::HashTable;
use nmdb_backend::database::Database;
use nmdb_backend::patch::apply_encoded;
use nmdb_backend::{KeyHash, KeyspaceId, Record};

use crate::key::Key;
use crate::waker::Ticket;

/// Keys in one question to the database thread.
const BATCH_KEYS_MAX: usize = 256;
/// What a load costs beside its key and record.
const LOAD_BYTES: usize = 128;

/// An encoded record or its absence, or why the store could not tell.
pub type Loaded = Result<Option<Vec<u8>>, String>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LoadId {
    hash: KeyHash,
    number: u64,
}

pub struct KeyLoad {
    pub id: LoadId,
    keyspace: KeyspaceId,
    key: Box<[u8]>,
    pub result: Option<Loaded>,
    /// How long the record was when the store was asked only for that.
    length: Option<usize>,
    /// Commands that are parked until there is a result.
    pub waiters: Vec<Ticket>,
    holders: usize,
    /// Encoded patches that have come since the load began, and that its result may lack.
    patches: Vec<Vec<u8>>,
}

impl KeyLoad {
    pub fn bytes(&self) -> usize {
        LOAD_BYTES + self.key.len() + self.result.iter().flatten().flatten().map(Vec::len).sum::<usize>()
    }

    /// What it takes once it has its result, if that is known.
    pub fn weight(&self) -> Option<usize> {
        Some(self.bytes() + if self.result.is_some() { 0 } else { self.length? })
    }
}

pub struct Wanted {
    pub id: LoadId,
    pub keyspace: KeyspaceId,
    pub key: Box<[u8]>,
}

/// One question to the database thread.
pub struct LoadBatch {
    pub wanted: Vec<Wanted>,
    /// It ends with the record that takes it to this.
    pub bytes_max: usize,
    /// Only the records' lengths come back.
    pub only_weighs: bool,
}

pub enum Fetched {
    Record(Loaded),
    Length(usize),
}

impl LoadBatch {
    pub fn fetch(self, database: &mut Database) -> Vec<(LoadId, Fetched)> {
        let mut bytes = 0;
        let results = self.wanted.into_iter().map_while(|wanted| {
            let loaded = (bytes < self.bytes_max).then(|| database.load(wanted.keyspace, &wanted.key))?;
            let length = loaded.iter().flatten().map(Vec::len).sum();
            bytes += length;
            let loaded = loaded.map_err(|error| error.to_string());
            Some((wanted.id, if self.only_weighs { Fetched::Length(length) } else { Fetched::Record(loaded) }))
        });
        results.collect()
    }
}

#[derive(Default)]
pub struct Loads {
    table: HashTable<KeyLoad>,
    /// Not yet asked of the database thread, oldest first. Some may have ended since.
    queue: VecDeque<LoadId>,
    bytes: usize,
    next_number: u64,
}

impl Loads {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    #[inline]
    pub fn find(&self, Key { keyspace, bytes: key, hash }: Key<'_>) -> Option<&KeyLoad> {
        if self.table.is_empty() {
            return None;
        }
        self.table.find(hash.0, |load| load.keyspace == keyspace && *load.key == *key)
    }

    pub fn get(&self, id: LoadId) -> Option<&KeyLoad> {
        self.table.find(id.hash.0, |load| load.id == id)
    }

    /// Starts a load unless there is one, and keeps it until a matching `release`.
    pub fn hold(&mut self, Key { keyspace, bytes: key, hash }: Key<'_>) -> &mut KeyLoad {
        let is_it = |load: &KeyLoad| load.keyspace == keyspace && *load.key == *key;
        let entry = self.table.entry(hash.0, is_it, |load| load.id.hash.0).or_insert_with(|| {
            let id = LoadId { hash, number: self.next_number };
            let load = KeyLoad {
                id,
                keyspace,
                key: key.into(),
                result: None,
                length: None,
                waiters: Vec::new(),
                holders: 0,
                patches: Vec::new(),
            };
            self.next_number += 1;
            self.bytes += load.bytes();
            self.queue.push_back(id);
            load
        });
        let load = entry.into_mut();
        load.holders += 1;
        load
    }

    pub fn release(&mut self, id: LoadId, ticket: Ticket) {
        let Ok(mut entry) = self.table.find_entry(id.hash.0, |load| load.id == id) else { return };
        let load = entry.get_mut();
        load.waiters.retain(|&waiter| waiter != ticket);
        load.holders -= 1;
        if load.holders == 0 {
            self.bytes -= entry.remove().0.bytes();
        }
    }

    /// Keeps a held page current, or one that is on its way.
    pub fn note_patch(&mut self, key: Key<'_>, patch: Record<'_>) {
        let Some(id) = self.find(key).map(|load| load.id) else { return };
        let Some(load) = self.table.find_mut(id.hash.0, |load| load.id == id) else { return };
        load.patches.push(patch.to_vec());
        if let Some(result) = load.result.clone() {
            self.settle(id, result);
        }
    }

    /// Gives a load its result, and returns who waited for it.
    pub fn settle(&mut self, id: LoadId, result: Loaded) -> Vec<Ticket> {
        let Some(load) = self.table.find_mut(id.hash.0, |load| load.id == id) else { return Vec::new() };
        self.bytes -= load.bytes();
        let patches = std::mem::take(&mut load.patches);
        let patched = |page: Vec<u8>| {
            if patches.is_empty() { page } else { apply_encoded(Some(&page), patches.iter().map(Vec::as_slice)) }
        };
        load.result = Some(result.map(|record| record.map(patched)));
        self.bytes += load.bytes();
        std::mem::take(&mut load.waiters)
    }

    pub fn note_length(&mut self, id: LoadId, length: usize) {
        self.table.find_mut(id.hash.0, |load| load.id == id).into_iter().for_each(|load| load.length = Some(length));
    }

    /// Forgets every result, because the store was replaced. Whoever needs one waits for it again.
    pub fn void_all(&mut self) {
        self.table.iter_mut().for_each(|load| load.patches.clear());
        for load in self.table.iter_mut().filter(|load| load.result.is_some()) {
            self.bytes -= load.bytes();
            load.result = None;
            self.bytes += load.bytes();
            self.queue.push_back(load.id);
        }
    }

    /// The next loads to ask for: the oldest, or if `only` is given, those among them.
    pub fn next_batch(&mut self, only: Option<&[LoadId]>) -> Vec<Wanted> {
        let wanted = |table: &HashTable<KeyLoad>, id: LoadId| {
            let load = table.find(id.hash.0, |load| load.id == id && load.result.is_none())?;
            Some(Wanted { id, keyspace: load.keyspace, key: load.key.clone() })
        };
        // A load leaves the queue only with its result, so one that a batch had no room for is asked again.
        while self
            .queue
            .pop_front_if(|id| self.table.find(id.hash.0, |load| load.id == *id && load.result.is_none()).is_none())
            .is_some()
        {}
        let (first, second) = only.map_or(self.queue.as_slices(), |only| (only, &[]));
        first.iter().chain(second).filter_map(|&id| wanted(&self.table, id)).take(BATCH_KEYS_MAX).collect()
    }
}

pub fn encoded(record: Option<Record<'_>>) -> Loaded {
    Ok(record.map(|record| record.to_vec()))
}
