//! The walk over the store that reclaims expired and flushed records, and counts it after a crash.
//!
//! Reclaiming needs no log entry: an expired record is absent on every node whether it is there or
//! not, and a keyspace is reclaimed only once its flush can no longer be cut.

use std::ops::ControlFlow;

use super::Database;
use super::scrub::Scrub;
use crate::checkpoint::Census;
use crate::error::{Error, Result};
use crate::store::skip_damage;
use crate::{KeyspaceId, Record, StoredKey};

const SLICE_RECORDS: usize = 128;
/// After a pass for expired records comes a pause of a second, and of this many times the pass.
const PAUSE_FACTOR: u64 = 10;
const PAUSE_MS_MIN: u64 = 1000;

pub(super) struct Sweep {
    pass: Option<Pass>,
    next_pass_ms: u64,
    pub scrub: Scrub,
}

struct Pass {
    next: StoredKey,
    /// The census covers only the keys before `next`.
    is_counting: bool,
    began_ms: Option<u64>,
}

impl Pass {
    fn new(is_counting: bool) -> Self {
        Self { next: StoredKey::start_of(KeyspaceId(0)), is_counting, began_ms: None }
    }
}

impl Sweep {
    pub fn new(must_count: bool) -> Self {
        Self { pass: must_count.then(|| Pass::new(true)), next_pass_ms: 0, scrub: Scrub::default() }
    }

    pub fn is_counting(&self) -> bool {
        self.pass.as_ref().is_some_and(|pass| pass.is_counting)
    }

    pub fn has_counted(&self, key: &StoredKey) -> bool {
        self.pass.as_ref().is_none_or(|pass| !pass.is_counting || *key < pass.next)
    }

    /// The census as it can be saved: a pass that is cut short must be repeated.
    pub fn settled(&self, census: Census) -> Census {
        Census { expiry_due_ms: if self.pass.is_some() { 0 } else { census.expiry_due_ms }, ..census }
    }
}

impl Database {
    /// One slice of reclaiming, counting or scrubbing. Returns whether more is waiting.
    pub fn sweep_slice(&mut self, now_ms: u64) -> Result<bool> {
        self.trim_store(now_ms)?;
        if self.shrink_store(now_ms)? {
            return Ok(true);
        } else if !self.sweep.is_counting() {
            past_damage(self.scrub_slice(now_ms))?;
        }
        if self.sweep.pass.is_none() && now_ms >= self.census.expiry_due_ms.max(self.sweep.next_pass_ms) {
            self.sweep.pass = Some(Pass::new(false));
            self.census.expiry_due_ms = u64::MAX;
        }
        if let Some(pass) = &mut self.sweep.pass {
            let (from, began_ms) = (pass.next.clone(), *pass.began_ms.get_or_insert(now_ms));
            if !self.sweep_from(&from, now_ms)? {
                self.sweep.pass = None;
                self.sweep.next_pass_ms = now_ms + PAUSE_MS_MIN + PAUSE_FACTOR * now_ms.saturating_sub(began_ms);
            }
            return Ok(true);
        }
        // Reclaiming would come back to the same damage for ever.
        if self.damage().is_some() {
            return Ok(false);
        }
        let catalog = self.final_catalog();
        let Some(&flushed) = self.census.keyspaces.keys().find(|&&id| catalog.is_flushed(id)) else { return Ok(false) };
        match self.writable_store(0) {
            Err(Error::NoSpace(_)) if self.space.is_short() => return Ok(false),
            store => store?,
        };
        self.sweep_from(&StoredKey::start_of(flushed), now_ms).map(|_| true)
    }

    /// Returns whether the store goes on after this slice.
    fn sweep_from(&mut self, from: &StoredKey, now_ms: u64) -> Result<bool> {
        let mut records = Vec::with_capacity(SLICE_RECORDS);
        let store = self.store()?;
        let scanned = store.scan(from, &mut |head| {
            records.push((head.key, head.length, Record::decode(head.start).map_or(0, |record| record.expires_ms)));
            if records.len() < SLICE_RECORDS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        let is_damaged = !past_damage(scanned)?;
        let goes_on = records.len() == SLICE_RECORDS;
        for (key, length, expires_ms) in records {
            if let Some(pass) = &mut self.sweep.pass {
                pass.next = key.clone().successor();
                if pass.is_counting {
                    self.census.replace(&key, None, Some(length));
                }
            }
            // A pending write will replace an expired record, and a count may know that it is there.
            // Flushed records stay until they are counted, since a new store may be the better way to be rid of them.
            let is_garbage = self.final_catalog().is_flushed(key.keyspace()) && !self.sweep.is_counting()
                || (1..=now_ms).contains(&expires_ms)
                    && self.layers().all(|layer| layer.get(key.keyspace(), key.key()).is_none());
            match is_garbage.then(|| self.writable_store(length)) {
                Some(Ok(store)) => drop(past_damage(self.census.write(&*store, &mut self.sweep, &key, None))?),
                None | Some(Err(Error::NoSpace(_))) => self.census.note_expiry(expires_ms),
                Some(Err(error)) => return Err(error),
            }
        }
        if let Some(pass) = self.sweep.pass.as_mut().filter(|_| is_damaged) {
            return Ok(skip_damage(&*store, &pass.next).map(|next| pass.next = next).is_some());
        }
        Ok(goes_on)
    }
}

/// Whether a piece of work went through. Damage has been noted by then, and must not hold up the rest.
fn past_damage(result: Result<()>) -> Result<bool> {
    match result {
        Err(Error::Corrupt(_)) => Ok(false),
        other => other.map(|()| true),
    }
}
