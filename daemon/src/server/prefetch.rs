//! Hiding memory latency: the sets, and then the items, of many requests are fetched together
//! before any of the requests runs.

use nmdb_backend::KeyHash;
use nmdb_transport::wire::Wire;

use super::session::TURN_REQUESTS_MAX;
use crate::commands::Client;
use crate::engine::Engine;

/// About as many keys as stay in the processor's first cache with their sets and items.
const KEYS_ENOUGH: usize = 64;
const KEYS_MAX: usize = 512;

#[derive(Default)]
pub struct Prefetch {
    keys: Vec<(usize, KeyHash)>,
}

impl Prefetch {
    /// Fetches the sets for the requests in a stream's input.
    #[inline]
    pub fn add(&mut self, engine: &Engine, client: &Client, wire: &impl Wire, mut input: &[u8]) {
        let bucket = &engine.buckets[client.bucket];
        let Some(keyspace) = bucket.keyspaces[usize::from(client.database)].filter(|_| client.is_logged_in) else {
            return;
        };
        for _ in 0..TURN_REQUESTS_MAX {
            let used = wire.peek(input, |key| {
                if self.keys.len() < KEYS_MAX {
                    let hash = engine.hasher.hash(keyspace, key);
                    bucket.cache.prefetch_sets(hash);
                    self.keys.push((client.bucket, hash));
                }
            });
            match used.and_then(|used| input.get(used..)) {
                Some(rest) if !rest.is_empty() => input = rest,
                _ => break,
            }
        }
    }

    #[inline]
    pub fn has_enough(&self) -> bool {
        self.keys.len() >= KEYS_ENOUGH
    }

    /// Fetches the items of all that was added.
    #[inline]
    pub fn finish(&mut self, engine: &Engine) {
        for (bucket, hash) in self.keys.drain(..) {
            engine.buckets[bucket].cache.prefetch_item(hash);
        }
    }
}
