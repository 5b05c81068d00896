//! Having the database thread count the keys of keyspaces that the cache does not hold whole.
//!
//! A write does not know whether its key existed, so a count cannot be kept current as a listing is. A transaction or
//! script that needs it to be asks again if a write has overtaken it, and at last has the keyspace's writers wait.

use std::rc::Rc;

use nmdb_backend::KeyspaceId;
use nmdb_core::{Answer, Core, Counted, KeyChange, Observer, Step, Ticket};

use crate::pauses::{Pause, Pauses};
use crate::tasks::Task;

/// From this try on, other commands wait to write to the keyspace.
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
    pause: Option<Rc<Pause>>,
}

impl Counting {
    pub fn begin(core: &mut Core, keyspace: Option<KeyspaceId>) -> Self {
        let answer = core.count_stored(keyspace.is_none());
        Self { keyspace, result: None, answer, is_overtaken: false, tries: 1, pause: None }
    }

    /// Asks again if the result is out of date.
    pub fn renew(&mut self, core: &mut Core, pauses: &mut Pauses, holder: Option<Ticket>) {
        if !self.is_overtaken || self.tries == TRIES_MAX || !matches!(self.result, Some(Ok(_))) {
            return;
        }
        let pause = self
            .pause
            .take()
            .or_else(|| Some(pauses.begin(holder, self.keyspace.filter(|_| self.tries >= TRIES_BEFORE_PAUSE)?, None)));
        *self = Self { tries: self.tries + 1, pause, ..Self::begin(core, self.keyspace) };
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
