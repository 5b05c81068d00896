//! Which near caches have which keys, and what they have yet to be told.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use nmdb_core::{KeyChange, Observer};
use nmdb_transport::reactor::StreamId;

/// What a key costs beside its bytes, for each cache that has it.
const OVERHEAD_BYTES: usize = 160;

type Key = Rc<[u8]>;

/// The nmdb protocol knows only the `SELECT` number 0.
#[derive(Default)]
pub struct Kept {
    /// By bucket.
    caches: HashMap<usize, HashMap<Key, HashSet<StreamId>>>,
    keys: HashMap<StreamId, (usize, HashSet<Key>)>,
    pub bytes: usize,
    /// `None` stands for all keys.
    pub changed: Vec<(StreamId, Option<Key>)>,
}

impl Kept {
    pub fn add(&mut self, cache: StreamId, bucket: usize, key: &[u8]) {
        let entry = self.caches.entry(bucket).or_default().entry(key.into());
        if self.keys.entry(cache).or_insert((bucket, HashSet::default())).1.insert(Rc::clone(entry.key())) {
            self.bytes += key.len() + OVERHEAD_BYTES;
        }
        entry.or_default().insert(cache);
    }

    pub fn remove(&mut self, cache: StreamId, key: &[u8]) {
        let Some((bucket, keys)) = self.keys.get_mut(&cache) else { return };
        if keys.remove(key) {
            self.bytes -= key.len() + OVERHEAD_BYTES;
            let of_bucket = self.caches.entry(*bucket).or_default();
            if of_bucket.get_mut(key).is_some_and(|caches| caches.remove(&cache) && caches.is_empty()) {
                of_bucket.remove(key);
            }
        }
    }

    pub fn remove_cache(&mut self, cache: StreamId) {
        let keys = self.keys.get(&cache).map(|(_, keys)| Vec::from_iter(keys.iter().cloned()));
        keys.iter().flatten().for_each(|key| self.remove(cache, key));
        self.keys.remove(&cache);
    }

    pub fn change_all(&mut self, is_changed: impl Fn(usize) -> bool) {
        self.caches.retain(|&bucket, _| !is_changed(bucket));
        for (cache, (_, keys)) in self.keys.extract_if(|_, (bucket, _)| is_changed(*bucket)) {
            self.bytes -= keys.iter().map(|key| key.len() + OVERHEAD_BYTES).sum::<usize>();
            self.changed.push((cache, None));
        }
    }
}

impl Observer for Kept {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        change.database.into_iter().for_each(|database| self.key_taken(database, change.key.bytes));
    }

    fn key_taken(&mut self, database: (usize, u8), key: &[u8]) {
        let (bucket, 0) = database else { return };
        let Some((key, caches)) = self.caches.get_mut(&bucket).and_then(|it| it.remove_entry(key)) else {
            return;
        };
        for cache in caches {
            self.remove(cache, &key);
            self.changed.push((cache, Some(Rc::clone(&key))));
        }
    }

    fn database_changed(&mut self, bucket: usize, number: u8) {
        self.change_all(|other| other == bucket && number == 0);
    }
}
