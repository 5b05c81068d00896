//! Long reads that go on between turns while their command is parked, so that it runs again only once they are done.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use nmdb_core::{Core, Step, Waker};

pub trait Task {
    /// Does one slice.
    fn advance(&mut self, core: &mut Core) -> Step;
}

/// The command owns its task, which ends with it.
#[derive(Default)]
pub struct Tasks {
    running: Vec<(Weak<RefCell<dyn Task>>, Waker)>,
    has_more: bool,
}

impl Tasks {
    pub fn add(&mut self, task: &Rc<RefCell<impl Task + 'static>>, waker: Waker) {
        self.running.push((Rc::downgrade(task) as _, waker));
        self.has_more = true;
    }

    /// Whether a task can go on without waiting for the disk.
    #[inline]
    pub fn has_more(&self) -> bool {
        self.has_more
    }

    #[inline]
    pub fn advance(&mut self, core: &mut Core) {
        self.has_more = false;
        self.running.retain(|(task, waker)| {
            let Some(task) = task.upgrade() else { return false };
            let step = task.borrow_mut().advance(core);
            self.has_more |= step == Step::More;
            if step == Step::Done {
                waker.wake();
            }
            step != Step::Done
        });
    }
}
