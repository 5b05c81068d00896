//! Records on their way from the store, or held for the commands that asked for them.
//!
//! There is one load for a key however many wait. A held record is always current: a write to its
//! key replaces it, and voids a load in flight. Held records live outside the cache, so a command
//! that needs more than the cache holds still gets them all.

use std::collections::VecDeque;

use hashbrown::HashTable;
use nmdb_backend::patch::apply_encoded;
use nmdb_backend::{KeyHash, KeyspaceId, Record};
use nmdb_disk::{Fetched, Loaded, Tag, Wanted};

use crate::key::Key;
use crate::waker::Ticket;

/// Loads that have been asked for, and have not come back.
const IN_FLIGHT_MAX: usize = 512;
/// What a load costs beside its key and record.
const LOAD_BYTES: usize = 128;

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
    is_asked: bool,
    /// Encoded patches that have come since the load began, and that its result may lack.
    patches: Vec<Vec<u8>>,
}

impl KeyLoad {
    fn is_wanted(&self) -> bool {
        self.result.is_none() && !self.is_asked
    }

    pub fn bytes(&self) -> usize {
        LOAD_BYTES + self.key.len() + self.result.iter().flatten().flatten().map(Vec::len).sum::<usize>()
    }

    /// What it takes once it has its result, if that is known.
    pub fn weight(&self) -> Option<usize> {
        Some(self.bytes() + if self.result.is_some() { 0 } else { self.length? })
    }
}

#[derive(Default)]
pub struct Loads {
    table: HashTable<KeyLoad>,
    /// Not yet asked of the database thread, oldest first. Some may have ended since.
    queue: VecDeque<LoadId>,
    bytes: usize,
    next_number: u64,
    in_flight: usize,
    /// How often the store has been replaced. What comes back from an earlier one is void.
    store: u64,
}

impl Loads {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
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
                is_asked: false,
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

    /// Takes in what has come back. Returns the store's record, unless a write has overtaken it.
    pub fn note_fetched(&mut self, [hash, number, store]: Tag, fetched: Fetched) -> Option<(LoadId, Loaded)> {
        self.in_flight -= 1;
        let id = LoadId { hash: KeyHash(hash), number };
        let load = self.table.find_mut(hash, |load| load.id == id && load.result.is_none());
        let load = load.filter(|_| store == self.store)?;
        load.is_asked = false;
        match fetched {
            Fetched::Record(result) => return Some((id, result)),
            Fetched::Length(length) => load.length = Some(length),
            Fetched::Skipped => {}
        }
        self.queue.push_front(id);
        None
    }

    /// Forgets every result, because the store was replaced. Whoever needs one waits for it again.
    pub fn void_all(&mut self) {
        self.store += 1;
        for load in &mut self.table {
            self.bytes -= load.bytes();
            (load.result, load.is_asked, load.patches) = (None, false, Vec::new());
            self.bytes += load.bytes();
            self.queue.push_back(load.id);
        }
    }

    /// The next loads to ask for: the oldest, or if `only` is given, those among them.
    pub fn next_batch(&mut self, only: Option<&[LoadId]>, only_weighs: bool) -> Vec<Wanted> {
        let (table, store) = (&mut self.table, self.store);
        let ask = |id: LoadId| {
            let load = table.find_mut(id.hash.0, |load| load.id == id && load.is_wanted())?;
            load.is_asked = true;
            Some(Wanted {
                tag: [id.hash.0, id.number, store],
                keyspace: load.keyspace,
                key: load.key.clone(),
                only_weighs,
            })
        };
        let room = IN_FLIGHT_MAX - self.in_flight;
        let wanted: Vec<_> = match only {
            Some(only) => only.iter().copied().filter_map(ask).take(room).collect(),
            None => std::iter::from_fn(|| self.queue.pop_front()).filter_map(ask).take(room).collect(),
        };
        self.in_flight += wanted.len();
        let is_wanted = |id: &LoadId| self.table.find(id.hash.0, |load| load.id == *id && load.is_wanted()).is_some();
        while self.queue.pop_front_if(|id| !is_wanted(id)).is_some() {}
        wanted
    }
}

pub fn encoded(record: Option<Record<'_>>) -> Loaded {
    Ok(record.map(|record| record.to_vec()))
}
