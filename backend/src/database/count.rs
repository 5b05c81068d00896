//! Counting keys exactly: the store's census, corrected by what the pending entries add and delete.
//!
//! A write doesn't know whether its key existed. That is looked up only when someone counts, in
//! slices, and once for each pending key.

use std::collections::BTreeMap;

use super::Database;
use super::pending::{Pending, mark};
use crate::error::Result;
use crate::store::Store;
use crate::{KeyspaceId, StoredKey};

const SLICE_LOOKUPS: usize = 128;

/// A count in progress. It covers at least the entries that were there when it began.
pub struct Count {
    recent_end: usize,
    /// Tells whether `recent_end` is still about `recent`, or about a table that was frozen since.
    rounds_begun: u64,
}

impl Database {
    fn rounds_begun(&self) -> u64 {
        self.rounds + u64::from(self.round.is_some())
    }

    pub fn begin_count(&self) -> Count {
        Count { recent_end: self.recent.end(), rounds_begun: self.rounds_begun() }
    }

    /// The keys in the store, as far as they are counted, without the pending entries.
    pub fn counted_keys(&self) -> BTreeMap<KeyspaceId, u64> {
        self.best_census().keyspaces.iter().map(|(&keyspace, amount)| (keyspace, amount.keys)).collect()
    }

    /// One slice of a count. At its end come the keys of each keyspace, with the expired ones that
    /// are not reclaimed yet.
    pub fn count_slice(&mut self, count: &Count, now_ms: u64) -> Result<Option<BTreeMap<KeyspaceId, u64>>> {
        if self.sweep.has_guessed {
            self.sweep.counted_ms = Some(now_ms);
            self.recount();
        }
        if self.sweep.is_counting() {
            return self.sweep_slice(now_ms).map(|_| None);
        }
        let store = self.store()?;
        let recent_end = if count.rounds_begun == self.rounds_begun() { count.recent_end } else { 0 };
        let mut frozen = self.round.as_mut().map(|round| &mut round.frozen);
        if let Some(frozen) = frozen.as_mut().filter(|frozen| frozen.resolved < frozen.end()) {
            return resolve_slice(frozen, None, &*store).map(|()| None);
        }
        // This goes beyond `recent_end` if it can, so that the count is that of the log's end.
        resolve_slice(&mut self.recent, frozen.as_deref(), &*store)?;
        if self.recent.resolved < recent_end {
            return Ok(None);
        }
        let mut keys = self.counted_keys();
        for write in self.layers().flat_map(Pending::writes) {
            if write.marks & (mark::RESOLVED | mark::APPLIED) == mark::RESOLVED {
                let change = i64::from(write.record.is_some()) - i64::from(write.marks & mark::EXISTED != 0);
                let total = keys.entry(write.keyspace).or_default();
                *total = total.wrapping_add_signed(change);
            }
        }
        Ok(Some(keys))
    }
}

fn resolve_slice(layer: &mut Pending, below: Option<&Pending>, store: &dyn Store) -> Result<()> {
    for _ in 0..SLICE_LOOKUPS {
        if layer.resolved == layer.end() {
            break;
        }
        let write = layer.at(layer.resolved);
        let (offset, end, marks) = (write.offset, write.end, write.marks);
        if marks & (mark::REPLACED | mark::APPLIED | mark::RESOLVED) == 0 {
            let older = below.and_then(|below| below.get(write.keyspace, write.key));
            let existed = match older.filter(|older| older.marks & mark::APPLIED == 0) {
                Some(older) => older.record.is_some(),
                None => store.contains(&StoredKey::new(write.keyspace, write.key))?,
            };
            layer.set_marks(offset, mark::RESOLVED | if existed { mark::EXISTED } else { 0 });
        }
        layer.resolved = end;
    }
    Ok(())
}
