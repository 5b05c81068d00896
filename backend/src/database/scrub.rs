//! A slow walk that reads every stored record, to find damage before a client does.
//!
//! The stores check what they read against their own checksums. What they have lost without a trace
//! shows at the end, when the records that were seen are fewer than the census says.

use std::ops::ControlFlow;

use super::Database;
use crate::error::{Error, Result};
use crate::store::Head;
use crate::{KeyspaceId, Record, StoredKey};

/// A slice ends at either of these, and the next waits for `SLICE_PAUSE_MS`.
const SLICE_RECORDS: usize = 512;
const SLICE_BYTES: usize = 256 << 10;
const SLICE_PAUSE_MS: u64 = 100;
const PASS_PAUSE_MS: u64 = 6 * 3600 * 1000;

pub(super) struct Scrub {
    next: StoredKey,
    /// The records before `next`.
    seen: u64,
    /// That number can be compared with the census at the end.
    is_exact: bool,
    due_ms: u64,
    passes: u64,
}

impl Default for Scrub {
    fn default() -> Self {
        Self { next: StoredKey::start_of(KeyspaceId(0)), seen: 0, is_exact: true, due_ms: 0, passes: 0 }
    }
}

impl Scrub {
    /// For when records have come or gone that it was not told of.
    pub fn skip_comparison(&mut self) {
        self.is_exact &= self.seen == 0;
    }

    pub fn note_write(&mut self, key: &StoredKey, existed: bool, exists: bool) {
        if existed != exists && *key < self.next {
            self.seen = self.seen.saturating_add_signed(if exists { 1 } else { -1 });
        }
    }
}

impl Database {
    /// What is wrong with the store, if anything has been found since it was opened or replaced.
    pub fn damage(&self) -> Option<&str> {
        self.damage.found()
    }

    /// How often the store has been read through and found whole, since it was opened or replaced.
    pub fn scrubs(&self) -> u64 {
        self.sweep.scrub.passes
    }

    /// Reads a slice if one is due. The census must be whole.
    pub(super) fn scrub_slice(&mut self, now_ms: u64) -> Result<()> {
        // A clock that was set back must not put it off for long.
        let is_early = (now_ms + 1..=now_ms + PASS_PAUSE_MS).contains(&self.sweep.scrub.due_ms);
        if is_early || self.damage().is_some() {
            return Ok(());
        }
        let (from, mut records, mut bytes) = (self.sweep.scrub.next.clone(), 0, 0);
        let (mut next, mut broken) = (None, None);
        self.store()?.dump(&from, &from, &mut |head, record| {
            (records, bytes) = (records + 1, bytes + head.length);
            if record.and_then(Record::decode).is_none() && self.is_in_force(&head, now_ms) {
                broken = Some(head.key.clone());
            }
            next = (records == SLICE_RECORDS || bytes >= SLICE_BYTES).then(|| head.key.successor());
            if next.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let scrub = &mut self.sweep.scrub;
        scrub.is_exact &= !self.sweep.has_guessed;
        (scrub.seen, scrub.due_ms) =
            (scrub.seen + records as u64, now_ms + SLICE_PAUSE_MS * (bytes / SLICE_BYTES).max(1) as u64);
        let expected = self.census.total().keys;
        match (broken, next) {
            (Some(key), _) => self.damage.note(&Error::broken_record(&key)),
            (None, Some(next)) => scrub.next = next,
            (None, None) if scrub.is_exact && scrub.seen != expected => {
                self.damage.note(&Error::Corrupt(format!("it has {} records, and should have {expected}", scrub.seen)));
            }
            (None, None) => {
                *scrub = Scrub { due_ms: now_ms + PASS_PAUSE_MS, passes: scrub.passes + 1, ..Scrub::default() };
            }
        }
        Ok(())
    }

    /// Whether a client could be given this record. Any other may have been half written or removed by a crash.
    pub(super) fn is_in_force(&self, head: &Head<'_>, now_ms: u64) -> bool {
        !self.catalog.is_flushed(head.key.keyspace())
            && !Record::decode(head.start).is_some_and(|record| record.is_expired(now_ms))
            && self.layers().all(|layer| layer.get(head.key.keyspace(), head.key.key()).is_none())
    }
}
