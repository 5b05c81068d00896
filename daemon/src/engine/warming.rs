//! Filling the caches from the store after a start, a page at a time and only into free memory.

use nmdb_backend::cache::{HEADER_BYTES_MAX, Item, Residence};
use nmdb_backend::database::{Page, Scan};
use nmdb_backend::{KeyspaceId, StoredKey};

use super::{Engine, WrittenSince};
use crate::clock::Now;

const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 256 << 10;

struct Task {
    bucket: usize,
    next: StoredKey,
    /// The keyspace's losses at the start. If there are no more by the end, the cache has it all.
    losses: u64,
}

#[derive(Default)]
pub struct Warming {
    tasks: Vec<Task>,
    pub written: WrittenSince,
    /// Tells a page that was asked for before the tasks were last replaced.
    run: u64,
}

impl Warming {
    pub fn is_done(&self) -> bool {
        self.tasks.is_empty()
    }
}

impl Engine {
    /// Begins to warm every keyspace that the cache does not hold whole.
    pub fn start_warming(&mut self) {
        self.warming = Warming { run: self.warming.run + 1, ..Warming::default() };
        for (index, bucket) in self.buckets.iter().enumerate().rev().filter(|_| self.log.disk.is_some()) {
            for &keyspace in bucket.keyspaces.iter().rev().flatten() {
                let tally = bucket.cache.tally(keyspace).filter(|tally| !tally.complete);
                let task = tally.map(|tally| Task {
                    bucket: index,
                    next: StoredKey::start_of(keyspace),
                    losses: tally.losses,
                });
                self.warming.tasks.extend(task);
            }
        }
    }

    pub(super) fn request_warm_page(&mut self) {
        let Some(task) = self.warming.tasks.last().filter(|_| !self.warming.written.has_begun()) else { return };
        let (from, keyspace, run) = (task.next.clone(), task.next.keyspace(), self.warming.run);
        let scan = Scan {
            from,
            until: StoredKey::end_of(keyspace),
            rows_max: PAGE_ROWS,
            bytes_max: PAGE_BYTES,
            with_values: true,
        };
        self.warming.written.begin();
        self.ask(
            move |database| database.scan(&scan, Now::read().unix_ms),
            move |engine, page| match page {
                _ if engine.warming.run != run => {}
                Ok(page) => engine.take_warm_page(keyspace, page),
                Err(error) => {
                    log::warn!("the cache stays cold: {error}");
                    engine.warming = Warming { run, ..Warming::default() };
                }
            },
        );
    }

    fn take_warm_page(&mut self, keyspace: KeyspaceId, page: Page) {
        let (Some(written), Some(task)) = (self.warming.written.end(), self.warming.tasks.pop()) else { return };
        let cache = &mut self.buckets[task.bucket].cache;
        for row in &page.rows {
            let (key, record) = (row.key.key(), row.record());
            let hash = self.hasher.hash(keyspace, key);
            match cache.peek(hash, keyspace, key).map(|cell| cache.item(cell).residence) {
                Some(Residence::CacheOnly) => cache.mark_incomplete(keyspace),
                Some(Residence::Stored) => {}
                None if written.contains(&hash) => {}
                // The margin covers the item's rounding, so that nothing is evicted for it.
                None if !cache.has_room(2 * (HEADER_BYTES_MAX + key.len() + record.value.len())) => return,
                None => cache.insert(hash, &Item { keyspace, key, record, residence: Residence::Stored }),
            }
        }
        match page.next {
            Some(next) if cache.tally(keyspace).is_some() => self.warming.tasks.push(Task { next, ..task }),
            _ => cache.mark_complete(keyspace, task.losses),
        }
    }
}
