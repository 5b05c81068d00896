//! What each bucket has in the store, and what has been done to it that the store's figures do not show yet.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use nmdb_backend::Amount;
use nmdb_backend::{KeyspaceId, Sequence};
use nmdb_core::{Core, KeyChange, Observer, Pending};

use super::eviction::Victim;
use crate::reaper::Reap;

/// Older notes are merged beyond this, so that they count for a little longer than they must.
const NOTES_MAX: usize = 256;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// As of the last round.
    pub stored: u64,
    /// Since then. Some of it may replace what is stored.
    pub written: u64,
    pub evicted: u64,
    pub has_changed: bool,
}

#[derive(Clone, Copy, Default)]
struct Changes {
    written: Amount,
    evicted: Amount,
    count: u64,
}

impl Changes {
    fn add(&mut self, other: Self) {
        *self = Self {
            written: self.written + other.written,
            evicted: self.evicted + other.evicted,
            count: self.count + other.count,
        };
    }
}

#[derive(Default)]
struct Account {
    /// Each with the sequence that the store must reach to have it, the oldest first.
    notes: VecDeque<(Sequence, Changes)>,
    /// The sum of those.
    unapplied: Changes,
    /// The bytes of evicted collections' pages, which the reaper has been asked to delete.
    unreaped: VecDeque<(Pending<()>, u64)>,
}

impl Account {
    fn note(&mut self, sequence: Sequence, changes: Changes) {
        self.unapplied.add(changes);
        let is_full = self.notes.len() == NOTES_MAX;
        match self.notes.back_mut().filter(|(last, _)| *last == sequence) {
            Some((_, last)) => last.add(changes),
            None => {
                if is_full {
                    self.merge_pairs();
                }
                self.notes.push_back((sequence, changes));
            }
        }
    }

    fn merge_pairs(&mut self) {
        let merge = |[(_, older), (sequence, newer)]: &[(Sequence, Changes); 2]| {
            let mut both = *older;
            both.add(*newer);
            (*sequence, both)
        };
        self.notes = self.notes.make_contiguous().as_chunks().0.iter().map(merge).collect();
    }

    fn forget_through(&mut self, applied: Sequence) {
        if self.notes.front().is_some_and(|(sequence, _)| *sequence <= applied) {
            self.notes.retain(|(sequence, _)| *sequence > applied);
            self.unapplied = Changes::default();
            self.notes.iter().for_each(|(_, changes)| self.unapplied.add(*changes));
        }
    }
}

pub struct Ledger {
    /// By bucket.
    accounts: Vec<Account>,
    /// Since the last `catch_up`.
    fresh: BTreeMap<KeyspaceId, Changes>,
    rewrites: u64,
}

impl Observer for Ledger {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        if change.is_stored {
            let bytes = change.record.map(|record| (change.key.bytes.len() + record.encoded_length()) as u64);
            let written = bytes.map_or(Amount::default(), |bytes| Amount { keys: 1, bytes });
            self.fresh.entry(change.key.keyspace).or_default().add(Changes { written, count: 1, ..Changes::default() });
        }
    }
}

impl Ledger {
    pub fn start(core: &mut Core) -> Rc<RefCell<Self>> {
        let accounts = core.buckets().iter().map(|_| Account::default()).collect();
        let ledger = Rc::new(RefCell::new(Self { accounts, fresh: BTreeMap::new(), rewrites: core.rewrites() }));
        core.observe(&ledger);
        // What the journal has brought back is in no account.
        core.hurry_store();
        ledger
    }

    pub fn catch_up(&mut self, core: &Core) {
        if std::mem::replace(&mut self.rewrites, core.rewrites()) != core.rewrites() {
            self.accounts.fill_with(Account::default);
        }
        let (sequence, applied) = (core.journaled(), core.disk().map(|disk| disk.progress().figures.applied));
        for (keyspace, changes) in std::mem::take(&mut self.fresh) {
            core.bucket_of(keyspace).into_iter().for_each(|bucket| self.accounts[bucket].note(sequence, changes));
        }
        for account in &mut self.accounts {
            while let Some((_, bytes)) = account.unreaped.pop_front_if(|(reaping, _)| reaping.is_answered()) {
                account.note(sequence, Changes { evicted: Amount { keys: 0, bytes }, ..Changes::default() });
            }
            account.forget_through(applied.unwrap_or_default());
        }
    }

    pub fn note_evicted(&mut self, core: &mut Core, victim: &Victim) {
        let (account, evicted) = (&mut self.accounts[victim.bucket], Amount { keys: 1, bytes: victim.bytes });
        account.note(core.journaled(), Changes { evicted, ..Changes::default() });
        if victim.page_bytes > 0 {
            account.unreaped.push_back((core.send(Reap { bucket: victim.bucket }), victim.page_bytes));
        }
    }

    /// Of one bucket in bytes of keys and records, or of them all with what a store adds to each.
    pub fn usage(&self, core: &Core, bucket: Option<usize>) -> Usage {
        let bytes = |amount: Amount| if bucket.is_some() { amount.bytes } else { amount.bytes_in_store() };
        let mut usage = Usage::default();
        for (index, account) in
            self.accounts.iter().enumerate().filter(|(it, _)| bucket.is_none_or(|bucket| bucket == *it))
        {
            usage.stored += bytes(core.stored_in(index));
            usage.written += bytes(account.unapplied.written);
            usage.evicted +=
                bytes(account.unapplied.evicted) + account.unreaped.iter().map(|(_, bytes)| bytes).sum::<u64>();
            usage.has_changed |= account.unapplied.count > 0;
        }
        usage
    }
}
