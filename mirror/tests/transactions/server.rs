//! A partition reduced to its log, and a primary that is the real participant's host.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks};
use nmdb_mirror::transactions::{Hold, Host, Id, Intent, Link, Lock, Message, Mode, Setback, Standing, Step, Writes};

/// A rule that is broken on purpose, to show that the checks would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    AnswersBeforeSync,
    ForgetsIntents,
    ForgetsDecisions,
    MovesLockedSlots,
    WritesPastLocks,
}

/// The transfers that an account has had, each with its amount. An account has the slot of its number.
pub type Account = BTreeMap<u64, i64>;
pub type Accounts = BTreeMap<u16, Account>;

#[derive(Clone, Default)]
pub struct Data {
    pub accounts: Accounts,
    pub intents: BTreeMap<Id, Intent>,
    pub decisions: BTreeMap<Id, (u16, Vec<u16>)>,
}

/// The data after each group. Those before `synced` are dropped.
#[derive(Clone, Default)]
pub struct Log {
    pub data: Data,
    pub unsynced: Vec<Data>,
    pub synced: (u64, Data),
}

impl Log {
    pub fn end(&self) -> Watermarks {
        Watermarks::all(Sequence(self.synced.0 + self.unsynced.len() as u64))
    }

    pub fn write(&mut self, change: impl FnOnce(&mut Data)) -> Watermarks {
        change(&mut self.data);
        self.unsynced.push(self.data.clone());
        self.end()
    }

    pub fn sync(&mut self, groups: usize) {
        self.unsynced.drain(..groups).for_each(|data| self.synced = (self.synced.0 + 1, data));
    }

    /// What a successor has, if that is so many of the groups that were not acknowledged.
    pub fn cut(&self, groups: usize) -> Self {
        let unsynced = self.unsynced[..groups].to_vec();
        Self { data: unsynced.last().unwrap_or(&self.synced.1).clone(), unsynced, synced: self.synced.clone() }
    }
}

#[derive(Default)]
pub struct Primary {
    pub log: Log,
    pub slots: BTreeSet<u16>,
    pub leaving: Option<u16>,
    pub is_frozen: bool,
    pub locks: BTreeMap<u16, Mode>,
    pub now: Duration,
    pub flaw: Option<Flaw>,
    pub replies: Vec<(Link, Message)>,
    pub questions: Vec<(u16, Message)>,
}

fn apply(data: &mut Data, writes: &Writes) {
    data.accounts.extend(serde_json::from_slice::<Accounts>(&writes.bytes).unwrap());
}

impl Host for Primary {
    fn now(&self) -> Duration {
        self.now
    }

    fn standing(&self, slot: u16) -> Standing {
        match (self.slots.contains(&slot), self.leaving == Some(slot)) {
            (false, _) => Standing::Away,
            (true, true) if self.is_frozen => Standing::Waits,
            (true, true) => Standing::Leaves,
            (true, false) => Standing::Serves,
        }
    }

    fn set_lock(&mut self, lock: &Lock, mode: Option<Mode>) {
        self.locks.remove(&lock.slot);
        self.locks.extend(mode.map(|mode| (lock.slot, mode)));
    }

    fn is_wanted(&self, _: &Lock) -> bool {
        false
    }

    fn read(&mut self, _: Id, hold: &Hold) -> Result<(Vec<u8>, Watermarks), Setback> {
        let account = |lock: &Lock| (lock.slot, self.log.data.accounts.get(&lock.slot).cloned().unwrap_or_default());
        Ok((serde_json::to_vec(&hold.locks.iter().map(account).collect::<Accounts>()).unwrap(), self.log.end()))
    }

    fn log(&mut self, id: Id, step: Step<'_>) -> Result<Watermarks, Setback> {
        Ok(self.log.write(|data| match step {
            Step::Prepare(intent) => drop(data.intents.insert(id, intent.clone())),
            Step::Decide { prepared, writes } => {
                apply(data, writes);
                data.decisions.extend((!prepared.is_empty()).then(|| (id, (writes.slot, prepared.into()))));
            }
            Step::Apply(intent) => {
                apply(data, &intent.writes);
                data.intents.remove(&id);
            }
            Step::Abort => drop(data.intents.remove(&id)),
            Step::Forget => drop(data.decisions.remove(&id)),
            Step::Barrier => {}
        }))
    }

    fn is_acknowledged(&self, need: &Watermarks) -> bool {
        need.synced.0 <= self.log.synced.0 || self.flaw == Some(Flaw::AnswersBeforeSync)
    }

    fn reply(&mut self, to: Link, message: Message) {
        self.replies.push((to, message));
    }

    fn tell_owner(&mut self, slot: u16, message: Message) {
        self.questions.push((slot, message));
    }
}
