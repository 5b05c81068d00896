//! Keeping the census up as the store is written.
//!
//! That takes the length of the record that a write replaces, and a store that writes blind would have to read for it.
//! So a large round on a large store guesses: it counts each record as new, and no deletion. A recount, which reads
//! the store in order, settles the guesses once the writes pause, or when somebody needs the truth.

use super::Database;
use super::sweep::Sweep;
use crate::Amount;
use crate::checkpoint::Census;
use crate::error::Result;
use crate::store::Store;
use crate::{Record, StoredKey};

/// In a round or a store with fewer keys than these, reading costs less than a recount.
const GUESSED_ROUND_KEYS_MIN: usize = 1024;
const GUESSED_STORE_KEYS_MIN: u64 = 50_000;
/// Whoever has had the keys counted may well do so again, so no round guesses for this long.
const EXACT_MS: u64 = 10 * 60 * 1000;

impl Census {
    /// Writes to the store, and counts that unless `sweep` has yet to count the key.
    pub(super) fn write(
        &mut self,
        store: &dyn Store,
        sweep: &mut Sweep,
        key: &StoredKey,
        record: Option<&[u8]>,
    ) -> Result<()> {
        if !sweep.has_counted(key) {
            store.put_blind(key, record)?;
        } else {
            let old =
                if sweep.has_guessed { store.put_blind(key, record).map(|()| None) } else { store.put(key, record) }?;
            sweep.scrub.note_write(key, old.is_some(), record.is_some());
            self.replace(key, old, record.map(<[u8]>::len));
        }
        self.note_expiry(record.and_then(Record::decode).map_or(0, |record| record.expires_ms));
        Ok(())
    }

    pub(super) fn replace(&mut self, key: &StoredKey, old_length: Option<usize>, new_length: Option<usize>) {
        let amount = self.keyspaces.entry(key.keyspace()).or_default();
        let bytes = |length: Option<usize>| length.map_or(0, |length| (key.key().len() + length) as u64);
        amount.keys = (amount.keys + u64::from(new_length.is_some())).saturating_sub(old_length.is_some().into());
        amount.bytes = (amount.bytes + bytes(new_length)).saturating_sub(bytes(old_length));
        if amount.keys == 0 {
            self.keyspaces.remove(&key.keyspace());
        }
    }

    pub(super) fn note_expiry(&mut self, expires_ms: u64) {
        if expires_ms != 0 {
            self.expiry_due_ms = self.expiry_due_ms.min(expires_ms);
        }
    }

    pub(super) fn total(&self) -> Amount {
        self.keyspaces.values().fold(Amount::default(), |sum, &amount| sum + amount)
    }
}

impl Database {
    /// The census, or during a recount the guesses that came before it.
    pub fn best_census(&self) -> &Census {
        self.sweep.guesses.as_ref().unwrap_or(&self.census)
    }

    /// Whether an exact count would have to read the whole store, because rounds have guessed.
    pub fn is_census_guessed(&self) -> bool {
        self.sweep.has_guessed || self.sweep.guesses.is_some()
    }

    /// Lets a round of this many keys write blind, if that pays and nobody needs an exact census.
    pub(super) fn consider_guessing(&mut self, round_keys: usize, now_ms: u64) {
        let is_large = round_keys >= GUESSED_ROUND_KEYS_MIN && self.census.total().keys >= GUESSED_STORE_KEYS_MIN;
        let is_watched =
            self.settings.has_quota || self.sweep.counted_ms.is_some_and(|ms| now_ms.abs_diff(ms) < EXACT_MS);
        if self.settings.kind.writes_blind
            && is_large
            && !is_watched
            && !self.space.is_short()
            && !self.sweep.is_counting()
        {
            self.sweep.has_guessed = true;
            self.sweep.scrub.skip_comparison();
        }
    }

    /// Begins a recount once the writes pause or the disk is full, or if the guesses are twice what the store can hold.
    pub(super) fn consider_recount(&mut self, now_ms: u64) -> Result<()> {
        let is_quiet = !self.is_behind() && !self.is_in_round() && self.sweep.is_rested(now_ms);
        if self.sweep.has_guessed
            && (is_quiet || self.space.is_short() || self.stored_bytes() / 2 > self.store()?.record_bytes_max())
        {
            self.recount();
        }
        Ok(())
    }

    /// Settles the guesses, if there are any.
    pub(super) fn recount(&mut self) {
        if self.sweep.has_guessed {
            self.sweep.begin_recount(std::mem::take(&mut self.census));
        }
    }

    /// Lets a store that can do so drop the flushed keyspaces as a whole. In any other, the sweep deletes their keys.
    pub(super) fn drop_flushed(&mut self) {
        let catalog = &self.checkpoint.catalog;
        if self.store.as_ref().is_some_and(|store| store.drop_flushed(catalog)) {
            for census in std::iter::once(&mut self.census).chain(&mut self.sweep.guesses) {
                if census.keyspaces.extract_if(.., |id, _| catalog.is_flushed(*id)).count() > 0 {
                    self.sweep.scrub.skip_comparison();
                }
            }
        }
    }
}
