//! Questions that run on the database thread, and the answers that the event loop picks up.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use nmdb_backend::database::Database;

/// A value that the database thread will provide. Its coming wakes the loop. Dropping it cancels a read.
pub struct Answer<T>(Arc<Mutex<Option<T>>>);

/// The database thread's end of an [`Answer`].
pub struct Answerer<T>(Weak<Mutex<Option<T>>>);

impl<T> Answer<T> {
    pub fn pending() -> (Answerer<T>, Self) {
        let slot = Arc::new(Mutex::new(None));
        (Answerer(Arc::downgrade(&slot)), Self(slot))
    }

    pub fn ready(value: T) -> Self {
        Self(Arc::new(Mutex::new(Some(value))))
    }

    /// Gives the value once.
    pub fn take(&self) -> Option<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl<T> Answerer<T> {
    pub fn is_wanted(&self) -> bool {
        self.0.strong_count() > 0
    }

    pub fn give(self, value: T) {
        if let Some(slot) = self.0.upgrade() {
            *slot.lock().unwrap_or_else(PoisonError::into_inner) = Some(value);
        }
    }
}

/// It should take well under a millisecond, unless the disk is slow.
pub struct Question(Box<dyn FnOnce(&mut Database) + Send>);

impl Question {
    /// One that is skipped if nobody wants its answer any more.
    pub fn read<T: Send + 'static>(read: impl FnOnce(&mut Database) -> T + Send + 'static) -> (Self, Answer<T>) {
        let (answerer, answer) = Answer::pending();
        let work = move |database: &mut Database| {
            if answerer.is_wanted() {
                answerer.give(read(database));
            }
        };
        (Self(Box::new(work)), answer)
    }

    /// One that runs in any case.
    pub fn write<T: Send + 'static>(write: impl FnOnce(&mut Database) -> T + Send + 'static) -> (Self, Answer<T>) {
        let (answerer, answer) = Answer::pending();
        (Self(Box::new(move |database| answerer.give(write(database)))), answer)
    }

    pub(crate) fn run(self, database: &mut Database) {
        self.0(database);
    }
}
