//! Making writers wait while a long command needs a key, or a whole keyspace, to stay as it is.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use nmdb_backend::KeyspaceId;
use nmdb_core::{Key, Ticket};

/// It ends when it is dropped.
pub struct Pause {
    holder: Option<Ticket>,
    keyspace: KeyspaceId,
    /// `None` for all keys.
    key: Option<Box<[u8]>>,
    until: Cell<Option<Instant>>,
}

impl Pause {
    /// From now on it lapses unless this is called again in time, as when its command waits for a client to read.
    pub fn renew(&self, now: Instant) {
        self.until.set(Some(now + Duration::from_secs(5)));
    }
}

#[derive(Default)]
pub struct Pauses(Vec<Weak<Pause>>);

impl Pauses {
    pub fn begin(&mut self, holder: Option<Ticket>, keyspace: KeyspaceId, key: Option<&[u8]>) -> Rc<Pause> {
        let pause = Rc::new(Pause { holder, keyspace, key: key.map(Box::from), until: Cell::new(None) });
        self.0.push(Rc::downgrade(&pause));
        pause
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A command that has paused any writers never waits for another, or two could wait for each other. Nor does a writer
    /// that `holds_locks` wait for the pause of one key: its holder may be waiting for that lock, and starts over.
    #[cold]
    pub fn hold_up(&self, (writer, holds_locks): (Option<Ticket>, bool), key: Key<'_>, now: Instant) -> bool {
        let live =
            || self.0.iter().filter_map(Weak::upgrade).filter(|it| it.until.get().is_none_or(|until| now < until));
        live().any(|pause| {
            pause.keyspace == key.keyspace && pause.key.as_deref().is_none_or(|it| it == key.bytes && !holds_locks)
        }) && live().all(|pause| pause.holder != writer)
    }

    #[inline]
    pub fn has_ended_one(&self) -> bool {
        self.0.iter().any(|pause| pause.strong_count() == 0)
    }

    /// Returns whether any has ended.
    #[inline]
    pub fn prune(&mut self) -> bool {
        !self.is_empty() && self.0.extract_if(.., |pause| pause.strong_count() == 0).count() > 0
    }
}
