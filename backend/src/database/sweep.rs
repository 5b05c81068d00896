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

/// A slice ends at any of these.
const SLICE_RECORDS: usize = 1024;
const SLICE_BYTES: usize = 512 << 10;
const SLICE_DELETIONS: usize = 128;
/// After a pass for expired records comes a pause of a second, and of this many times the pass.
const PAUSE_FACTOR: u64 = 10;
const PAUSE_MS_MIN: u64 = 1000;

#[derive(Default)]
pub(super) struct Sweep {
    pass: Option<Pass>,
    next_pass_ms: u64,
    pub scrub: Scrub,
    /// The census has [guesses](super::census) in it.
    pub has_guessed: bool,
    /// The census as it was when the recount that is running began.
    pub guesses: Option<Census>,
    /// When somebody last waited for a recount.
    pub counted_ms: Option<u64>,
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
        Self { pass: must_count.then(|| Pass::new(true)), ..Self::default() }
    }

    pub fn begin_recount(&mut self, guesses: Census) {
        (self.pass, self.has_guessed, self.guesses) = (Some(Pass::new(true)), false, Some(guesses));
    }

    /// Whether the pause after the last pass is over.
    pub fn is_rested(&self, now_ms: u64) -> bool {
        now_ms >= self.next_pass_ms
    }

    pub fn is_passing(&self) -> bool {
        self.pass.is_some()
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
        past_damage(self.trim_store(now_ms))?;
        self.consider_recount(now_ms)?;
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
                (self.sweep.pass, self.sweep.guesses) = (None, None);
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
        let (mut records, mut bytes, mut deletions, mut goes_on) = (Vec::new(), 0, 0, false);
        let store = self.store()?;
        let scanned = store.scan(from, &mut |head| {
            let expires_ms = Record::decode(head.start).map_or(0, |record| record.expires_ms);
            let is_flushed = self.final_catalog().is_flushed(head.key.keyspace());
            deletions += usize::from(is_flushed || (1..=now_ms).contains(&expires_ms));
            bytes += head.start.len();
            records.push((head.key, head.length, expires_ms, is_flushed));
            goes_on = records.len() == SLICE_RECORDS || bytes >= SLICE_BYTES || deletions == SLICE_DELETIONS;
            if goes_on { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let is_damaged = !past_damage(scanned)?;
        for (key, length, expires_ms, is_flushed) in records {
            if let Some(pass) = &mut self.sweep.pass {
                pass.next = key.clone().successor();
                if pass.is_counting {
                    self.census.replace(&key, None, Some(length));
                }
            }
            // A pending write will replace an expired record, and a count may know that it is there.
            // Flushed records stay until they are counted, since a new store may be the better way to be rid of them.
            let is_garbage = is_flushed && !self.sweep.is_counting()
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
