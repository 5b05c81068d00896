//! Hiding memory latency. The keys of many requests are hashed first. Then, while some requests run,
//! the items of the next are fetched, and the sets of those after them.
//!
//! They are fetched a few at a time. A longer burst fills the processor's queue of misses, and it then
//! waits for them instead of running requests.

use nmdb_backend::KeyHash;
use nmdb_backend::cache::Hint;
use nmdb_commands::Client;
use nmdb_core::Core;
use nmdb_transport::wire::Wire;

use super::session::TURN_REQUESTS_MAX;

const BURST_KEYS: usize = 4;
/// The next burst goes out when no more than this many items are fetched beyond the running request.
const LEAD_KEYS: usize = 4;
/// Sets are fetched this far ahead of their items.
const SETS_LEAD_KEYS: usize = 8;
/// About as many requests as stay in the processor's cache between the hashing and the running.
const REQUESTS_ENOUGH: usize = 256;
const KEYS_MAX: usize = 4096;

#[derive(Default)]
pub struct Prefetch {
    keys: Vec<(usize, KeyHash, Hint)>,
    /// For each request, where its keys end; and for each stream, where its requests start.
    requests: Vec<usize>,
    streams: Vec<usize>,
    request: usize,
    /// Where the keys of the request that runs next end.
    keys_end: usize,
    items_fetched: usize,
    sets_fetched: usize,
}

impl Prefetch {
    pub fn clear(&mut self) {
        self.keys.clear();
        self.requests.clear();
        self.streams.clear();
        (self.items_fetched, self.sets_fetched) = (0, 0);
    }

    /// Opens the next stream's list of requests.
    #[inline]
    pub fn add_stream(&mut self) {
        self.streams.push(self.requests.len());
    }

    /// Hashes the keys of the requests in that stream's input.
    #[inline]
    pub fn add(&mut self, core: &Core, client: &Client, wire: &impl Wire, mut input: &[u8]) {
        let keyspace = core.bucket(client.bucket).keyspace(client.database);
        let Some(keyspace) = keyspace.filter(|_| client.is_logged_in) else { return };
        for _ in 0..TURN_REQUESTS_MAX {
            let used = wire.peek(input, |key| {
                if self.keys.len() < KEYS_MAX {
                    self.keys.push((client.bucket, core.key(keyspace, key).hash, Hint::NONE));
                }
            });
            self.requests.push(self.keys.len());
            match used.and_then(|used| input.get(used..)) {
                Some(rest) if !rest.is_empty() => input = rest,
                _ => break,
            }
        }
    }

    #[inline]
    pub fn has_enough(&self) -> bool {
        self.requests.len() >= REQUESTS_ENOUGH
    }

    /// Says which of the added streams is served next.
    #[inline]
    pub fn begin_stream(&mut self, core: &Core, index: usize) {
        self.request = self.streams[index];
        self.step(core);
    }

    /// Where the last key of the request that runs next was found. That saves hashing it again.
    #[inline(always)]
    pub fn hint(&self) -> Hint {
        self.keys.get(self.keys_end.wrapping_sub(1)).map_or(Hint::NONE, |&(.., hint)| hint)
    }

    /// Call after each request has run.
    #[inline(always)]
    pub fn step(&mut self, core: &Core) {
        self.keys_end = 0;
        let Some(&end) = self.requests.get(self.request) else { return };
        (self.request, self.keys_end) = (self.request + 1, end);
        if self.items_fetched < end + LEAD_KEYS {
            self.fetch(core, end + LEAD_KEYS + BURST_KEYS - 1);
        }
    }

    #[inline(never)]
    fn fetch(&mut self, core: &Core, until: usize) {
        let (sets, count) = (until + SETS_LEAD_KEYS, self.keys.len());
        let span = |from: &mut usize, to: usize| std::mem::replace(from, to)..to.min(count);
        for &(bucket, hash, _) in self.keys.get(span(&mut self.sets_fetched, sets)).unwrap_or_default() {
            core.bucket(bucket).cache().prefetch_sets(hash);
        }
        for (bucket, hash, hint) in self.keys.get_mut(span(&mut self.items_fetched, until)).unwrap_or_default() {
            *hint = core.bucket(*bucket).cache().prefetch_item(*hash);
        }
    }
}
