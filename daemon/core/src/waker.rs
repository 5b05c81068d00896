//! Naming a parked command, and having it run again.

use std::cell::RefCell;
use std::rc::Rc;

/// Names a parked command. A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(crate) u64);

/// A needless wake is harmless: the command parks again, or has gone.
#[derive(Clone)]
pub struct Waker {
    ticket: Ticket,
    woken: Woken,
}

impl Waker {
    pub fn wake(&self) {
        self.woken.push(self.ticket);
    }

    pub fn ticket(&self) -> Ticket {
        self.ticket
    }
}

/// The commands that are to run again.
#[derive(Clone, Default)]
pub struct Woken(Rc<RefCell<Vec<Ticket>>>);

impl Woken {
    pub fn waker(&self, ticket: Ticket) -> Waker {
        Waker { ticket, woken: self.clone() }
    }

    pub fn push(&self, ticket: Ticket) {
        self.0.borrow_mut().push(ticket);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    /// Oldest first, so that the commands on a key run in the order of their coming.
    pub fn take(&self) -> Vec<Ticket> {
        let mut woken = self.0.take();
        woken.sort_unstable();
        woken.dedup();
        woken
    }
}
