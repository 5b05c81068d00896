//! What two logs of one history say of each other, where they part.
//!
//! A promotion consults enough servers to have every acknowledged write, so what its log lacks may be
//! cut. A restart consults nobody: its log is whatever the disk held, which may be an old copy or have
//! lost its end. An epoch that was opened in that way is no proof against the entries that it lacks.

use nmdb_backend::{Epoch, Sequence};

use super::Standing;

impl Standing {
    /// Whether the journal holds anything after `common` but entries that open epochs.
    pub fn has_writes_after(&self, common: Sequence) -> bool {
        let mut last = Sequence(self.journaled.unwrap_or(self.sequence));
        for epoch in self.epochs.iter().rev() {
            if epoch.first == last {
                last.0 = last.0.saturating_sub(1);
            }
        }
        last > common
    }

    /// Whether `other` has writes that this log lacks, although no promotion lies between the two.
    pub fn has_lost_writes_of(&self, other: &Self) -> bool {
        self.common_with(other).is_some_and(|common| {
            let parts_by_restart = self.fork_from(other).is_some_and(|index| self.is_restart(index));
            other.has_writes_after(common) && (self.term == other.term || parts_by_restart)
        })
    }

    /// Whether this log has lost writes of `other`, and would give up none of its own by taking that one.
    pub fn can_take_back_from(&self, other: &Self) -> bool {
        self.term == other.term
            && other.journaled.is_some()
            && self
                .common_with(other)
                .is_some_and(|common| other.has_writes_after(common) && !self.has_writes_after(common))
    }

    /// Whether this log parts from `other` where it was salvaged.
    pub fn was_salvaged_from(&self, other: &Self) -> bool {
        self.fork_from(other).is_some_and(|index| self.is_salvage(index))
    }

    /// The epochs that no promotion opened, as `restarts` lists them.
    pub(super) fn all_restarts(&self) -> Vec<[u64; 2]> {
        (1..self.epochs.len()).filter(|&index| self.is_restart(index)).map(|index| name(&self.epochs[index])).collect()
    }

    /// What both list of the epochs that either has.
    pub(super) fn restarts_with(&self, other: &Self) -> Vec<[u64; 2]> {
        let epochs = self.epochs.iter().chain(other.epochs.iter().filter(|epoch| !self.epochs.contains(epoch)));
        epochs.map(name).filter(|name| self.restarts.contains(name) || other.restarts.contains(name)).collect()
    }

    /// The index of the epoch that follows the last one that both logs have.
    fn fork_from(&self, other: &Self) -> Option<usize> {
        let shared = self.epochs.iter().rposition(|epoch| other.epochs.contains(epoch))?;
        Some(shared + 1).filter(|&index| index < self.epochs.len())
    }

    fn is_restart(&self, index: usize) -> bool {
        let epoch = &self.epochs[index];
        epoch.number > self.term.number || self.restarts.contains(&name(epoch)) || self.is_salvage(index)
    }

    fn is_salvage(&self, index: usize) -> bool {
        self.epochs[index].number == self.epochs[index - 1].number
    }
}

/// An epoch as it is known before it has an id.
fn name(epoch: &Epoch) -> [u64; 2] {
    [epoch.number, epoch.first.0]
}
