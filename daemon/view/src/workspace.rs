//! What the views of all commands share beside the core, and what one command keeps from run to run.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::Record;
use nmdb_backend::stamp::{Moment, SiteId, Stamp};

use crate::blocked::Blocked;
use crate::count::Counting;
use crate::cursor::Cursors;
use crate::effects::Effects;
use crate::listing::Listing;
use crate::loans::Loans;
use crate::locks::Locks;
use crate::pauses::Pauses;
use crate::tasks::Tasks;
use crate::usage::Usage;
use crate::watch::Watches;

#[derive(Default)]
pub struct Workspace {
    /// Those of the running command.
    pub effects: Effects,
    pub usage: Usage,
    /// The record that a source has last supplied, and its value.
    pub supplied: (Record<'static>, Vec<u8>),
    /// For a compressed value on its way into an entry.
    pub buffer: Vec<u8>,
    /// For a head on its way there.
    pub head: Vec<u8>,
    /// For the next write, where it is no plain one.
    pub given: Option<Given>,
    /// The moment for a key that is only being tidied, in place of the clock's.
    pub tidied_at: Option<Moment>,
    pub cursors: Cursors,
    pub watches: Watches,
    pub blocked: Blocked,
    pub tasks: Tasks,
    pub pauses: Pauses,
    pub locks: Locks,
    pub loans: Loans,
}

/// A stamp for a bucket that is shared with other sites.
pub struct Given {
    pub stamp: Stamp,
    /// It comes from another site. That one is named if it has this very stamp, and is else 0.
    pub via: Option<SiteId>,
}

#[derive(Default)]
pub struct LongReads {
    pub listings: Vec<Rc<RefCell<Listing>>>,
    pub counts: Vec<Rc<RefCell<Counting>>>,
}
