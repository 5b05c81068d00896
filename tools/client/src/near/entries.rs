//! What a near cache holds, within its size.

use std::time::Instant;

use hashlink::LinkedHashMap;

/// What an entry costs beside its key and value.
const OVERHEAD_BYTES: usize = 128;

pub struct Entry {
    /// `None` if the key does not exist.
    pub value: Option<Vec<u8>>,
    pub expires_at: Option<Instant>,
    /// The index of the server that it came from.
    pub source: usize,
}

#[derive(Default)]
pub struct Entries {
    /// The least recently used comes first.
    all: LinkedHashMap<Box<[u8]>, Entry>,
    bytes: usize,
}

fn cost(key: &[u8], entry: &Entry) -> usize {
    key.len() + entry.value.as_ref().map_or(0, Vec::len) + OVERHEAD_BYTES
}

impl Entries {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<&Entry> {
        self.all.to_back(key).map(|entry| &*entry)
    }

    /// The key is not there yet.
    pub fn insert(&mut self, key: &[u8], entry: Entry) {
        self.bytes += cost(key, &entry);
        self.all.insert(key.into(), entry);
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        self.all.remove(key).inspect(|entry| self.bytes -= cost(key, entry))
    }

    pub fn remove_oldest(&mut self) -> Option<(Box<[u8]>, Entry)> {
        self.all.pop_front().inspect(|(key, entry)| self.bytes -= cost(key, entry))
    }

    pub fn remove_source(&mut self, source: usize) {
        self.all.retain(|_, entry| entry.source != source);
        self.bytes = self.all.iter().map(|(key, entry)| cost(key, entry)).sum();
    }
}
