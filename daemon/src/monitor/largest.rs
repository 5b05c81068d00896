//! Finding a bucket's largest cached values, by walking its cache in slices while somebody watches.

use std::time::{Duration, Instant};

use super::top::{LISTED, Name};
use crate::clock::Now;
use crate::engine::Bucket;

/// Items visited in one tick.
const SLICE_ITEMS: usize = 2048;
/// The walk goes on for this long after a report.
const WATCH_TIME: Duration = Duration::from_secs(10);

/// Sizes with their keys, the largest first.
type List = Vec<(usize, Name)>;

#[derive(Default)]
pub struct Largest {
    asked_at: Option<Instant>,
    cursor: u64,
    /// Of the walk under way, and of the last whole one.
    found: List,
    earlier: Option<List>,
}

impl Largest {
    pub fn ask(&mut self, now: Instant) -> List {
        self.asked_at = Some(now);
        self.earlier.as_ref().unwrap_or(&self.found).clone()
    }

    pub fn search(&mut self, bucket: &Bucket, now: Now) {
        if self.asked_at.is_none_or(|at| now.instant - at >= WATCH_TIME) {
            return *self = Self::default();
        }
        let next = bucket.cache.walk(self.cursor, SLICE_ITEMS, |item| {
            let bytes = item.record.value.len();
            let rank = self.found.partition_point(|(other, _)| *other >= bytes);
            if rank < LISTED
                && !item.record.is_expired(now.unix_ms)
                && let Some(database) = bucket.keyspaces.iter().position(|&id| id == Some(item.keyspace))
            {
                self.found.insert(rank, (bytes, Name::new(database as u8, item.key)));
                self.found.truncate(LISTED);
            }
        });
        self.cursor = next.unwrap_or(0);
        if next.is_none() {
            self.earlier = Some(std::mem::take(&mut self.found));
        }
    }
}
