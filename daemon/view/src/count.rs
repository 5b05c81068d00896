//! Having the database thread count the keys of keyspaces that the cache does not hold whole.
//!
//! A write does not know whether its key existed, so a count cannot be kept current as a listing is. A transaction or
//! script that needs it to be asks again if a write has overtaken it, and at last has the keyspace's writers wait.

use std::rc::{Rc, Weak};

use nmdb_backend::KeyspaceId;
use nmdb_core::{Answer, Core, Counted, KeyChange, Observer, Step};

use crate::tasks::Task;

/// From this try on, other commands wait to write to the keyspace's store.
const TRIES_BEFORE_PAUSE: u8 = 2;
/// Replication and slot moves wait for nobody, so this try stands in any case.
const TRIES_MAX: u8 = 8;

pub struct Counting {
    /// The keyspace whose count must be exact, or `None` if an estimate of all will do.
    pub keyspace: Option<KeyspaceId>,
    pub result: Option<Result<Counted, String>>,
    answer: Answer<Result<Counted, String>>,
    is_overtaken: bool,
    tries: u8,
    pause: Option<Rc<KeyspaceId>>,
}

impl Counting {
    pub fn begin(core: &mut Core, keyspace: Option<KeyspaceId>) -> Self {
        let answer = core.count_stored(keyspace.is_none());
        Self { keyspace, result: None, answer, is_overtaken: false, tries: 1, pause: None }
    }

    /// Asks again if the result is out of date.
    pub fn renew(&mut self, core: &mut Core, pauses: &mut Pauses) {
        if !self.is_overtaken || self.tries == TRIES_MAX || !matches!(self.result, Some(Ok(_))) {
            return;
        }
        let pause = self
            .pause
            .take()
            .or_else(|| Some(pauses.begin(self.keyspace.filter(|_| self.tries >= TRIES_BEFORE_PAUSE)?)));
        *self = Self { tries: self.tries + 1, pause, ..Self::begin(core, self.keyspace) };
    }

    pub fn has_pause(&self) -> bool {
        self.pause.is_some()
    }
}

impl Task for Counting {
    fn advance(&mut self, _: &mut Core) -> Step {
        self.result = self.result.take().or_else(|| self.answer.take());
        if self.result.is_some() { Step::Done } else { Step::Waiting }
    }
}

impl Observer for Counting {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        self.is_overtaken |= change.is_stored && Some(change.key.keyspace) == self.keyspace;
    }
}

/// The keyspaces whose writers wait for a count. A pause ends with its command.
#[derive(Default)]
pub struct Pauses(Vec<Weak<KeyspaceId>>);

impl Pauses {
    fn begin(&mut self, keyspace: KeyspaceId) -> Rc<KeyspaceId> {
        let pause = Rc::new(keyspace);
        self.0.push(Rc::downgrade(&pause));
        pause
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, keyspace: KeyspaceId) -> bool {
        self.0.iter().any(|pause| pause.upgrade().is_some_and(|paused| *paused == keyspace))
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
