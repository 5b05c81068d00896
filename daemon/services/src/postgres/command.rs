//! What a command on a table keeps from one of its runs to the next.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use foldhash::HashMap;
use nmdb_backend::postgres::{Decision, Failure};
use nmdb_core::Waker;
use nmdb_view::Run;

use super::copies::RowCopy;

pub struct Command {
    pub waker: Waker,
    /// The rows that it has asked for, kept outside the cache, or `None` while they are on their way.
    /// This server's own commits keep them current.
    pub pins: HashMap<String, Option<Result<RowCopy, Failure>>>,
    pub missing: usize,
    pub pinned_bytes: usize,
    pub stage: Stage,
    /// The keys of its latest try to lock, and how many tries there have been.
    pub locks: Vec<String>,
    pub lock_tries: u8,
}

/// A number here is that of the command's transaction.
#[derive(Default)]
pub enum Stage {
    #[default]
    Running,
    Locking(u64),
    /// The pins are the locked rows. Leaving this stage without a decision gives the locks up.
    Locked(u64, Decision),
    /// Its next run is refused.
    Failed(Failure),
}

/// The core keeps it for the command, so it ends when that does.
pub type SharedCommand = Rc<RefCell<Command>>;
pub type WeakCommand = Weak<RefCell<Command>>;

/// The commands that have parked on one table.
pub struct Commands {
    bucket: usize,
    all: Vec<WeakCommand>,
}

/// What the core keeps for a command, by the bucket of each table that it has parked on.
type ByBucket = BTreeMap<usize, SharedCommand>;

impl Commands {
    pub fn new(bucket: usize) -> Self {
        Self { bucket, all: Vec::new() }
    }

    /// That of the running command, if it has parked before.
    #[inline]
    pub fn recall(&self, run: &Run<'_>) -> Option<SharedCommand> {
        run.core.recall::<ByBucket>(*run.ticket)?.get(&self.bucket).cloned()
    }

    pub fn enter(&mut self, run: &mut Run<'_>) -> SharedCommand {
        let waker = run.waker();
        let command = run.core.memory::<ByBucket>(run.ticket).entry(self.bucket).or_insert_with(|| {
            let (pins, stage, locks) = Default::default();
            let command = Rc::new(RefCell::new(Command {
                waker,
                pins,
                missing: 0,
                pinned_bytes: 0,
                stage,
                locks,
                lock_tries: 0,
            }));
            if self.all.len() == self.all.capacity() {
                self.all.retain(|command| command.strong_count() > 0);
            }
            self.all.push(Rc::downgrade(&command));
            command
        });
        Rc::clone(command)
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&mut Command)) {
        self.all.retain(|command| command.upgrade().map(|command| visit(&mut command.borrow_mut())).is_some());
    }
}
