//! The keys that other nodes have copies of, and the writers that wait for those to be given up.

use foldhash::HashMap;
use nmdb_backend::Slot;
use nmdb_core::{Core, Waker};

/// What writers have come for.
#[derive(Default)]
pub struct Wanted {
    pub names: Vec<Vec<u8>>,
    /// A flush needs every key. So may a writer that has waited before: its first keys could be lent again before it has the last.
    pub is_all: bool,
}

/// Keys go by their [`lock_name`](crate::lock_name).
#[derive(Default)]
pub struct Loans {
    lent: HashMap<Vec<u8>, (Slot, Vec<Waker>)>,
    wanted: Wanted,
}

impl Loans {
    pub fn is_empty(&self) -> bool {
        self.lent.is_empty()
    }

    pub fn begin(&mut self, core: &mut Core, slot: Slot, name: &[u8]) {
        if !self.lent.contains_key(name) {
            self.lent.insert(name.into(), (slot, Vec::new()));
            core.admission_mut().count_loans(slot, 1);
        }
    }

    pub fn end(&mut self, core: &mut Core, name: &[u8]) {
        if let Some((slot, waiters)) = self.lent.remove(name) {
            core.admission_mut().count_loans(slot, -1);
            waiters.into_iter().for_each(|waiter| waiter.wake());
        }
    }

    pub fn take_wanted(&mut self) -> Wanted {
        std::mem::take(&mut self.wanted)
    }

    /// Returns whether a writer must wait. It is then woken at the loan's end.
    pub(crate) fn bar(&mut self, name: &[u8], has_waited: bool, waker: impl FnOnce() -> Waker) -> bool {
        let Some((_, waiters)) = self.lent.get_mut(name) else { return false };
        self.wanted.is_all |= has_waited;
        if waiters.is_empty() {
            self.wanted.names.push(name.into());
        }
        waiters.push(waker());
        true
    }

    /// Returns whether a flush must wait.
    pub(crate) fn bar_flush(&mut self) -> bool {
        self.wanted.is_all |= !self.is_empty();
        !self.is_empty()
    }
}
