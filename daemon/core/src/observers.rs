//! The one hook that tells of a changed key. While nobody listens it costs a write one branch.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use nmdb_backend::Record;

use crate::key::Key;

/// A logged write or deletion of one key, made here or replicated. Eviction and expiry are none.
pub struct KeyChange<'a> {
    pub key: Key<'a>,
    /// As it is held, so its value may be compressed.
    pub record: Option<Record<'a>>,
    /// If not, it concerns only the cache, and any stored record stays.
    pub is_stored: bool,
    /// It deletes a key that is known not to exist.
    pub is_idle: bool,
    /// The bucket's index and the `SELECT` number, unless no client can reach the keyspace.
    pub database: Option<(usize, u8)>,
    /// Where a walk of that bucket's cache passes the key.
    pub cache_cursor: u64,
}

pub trait Observer {
    fn key_changed(&mut self, change: &KeyChange<'_>);

    /// If not, it may be spared the writes of strings.
    fn wants_strings(&self) -> bool {
        true
    }

    /// A transaction across partitions has the key to itself. It may be answered before its write is logged here.
    fn key_taken(&mut self, _database: (usize, u8), _key: &[u8]) {}

    /// A `SELECT` number has other keys as a whole, after a flush, a swap or a full copy.
    fn database_changed(&mut self, _bucket: usize, _number: u8) {}
}

/// An observer is forgotten once its owner has dropped it.
#[derive(Default)]
pub struct Observers(Vec<Weak<RefCell<dyn Observer>>>);

impl Observers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Also true while one has been dropped, so that telling forgets it.
    pub fn want_strings(&self) -> bool {
        self.0.iter().any(|observer| observer.upgrade().is_none_or(|it| it.borrow().wants_strings()))
    }

    pub fn add(&mut self, observer: &Rc<RefCell<impl Observer + 'static>>) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|observer| observer.strong_count() > 0);
        }
        self.0.push(Rc::downgrade(observer) as _);
    }

    pub fn tell(&mut self, mut news: impl FnMut(&mut dyn Observer)) {
        self.0.retain(|observer| observer.upgrade().map(|it| news(&mut *it.borrow_mut())).is_some());
    }
}
