//! This server as a participant sees it.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use nmdb_backend::{Change, Slot, Watermarks};
use nmdb_core::{Core, Halt, Purpose, SlotState, Ticket};
use nmdb_mirror::transactions::{
    Hold, Host, Id, Intent, Link, Lock, Message, Mode, Objection, Setback, Standing, Step,
};
use nmdb_transport::wire::nmdb::error_number;
use nmdb_transport::{Level, Refusal, RefusalKind, Scope};
use nmdb_view::{Barred, Origin, View};

use super::links::{Links, Parts};
use super::notes::{self, Decision, IntentHead, Keyspaces, Reading, Writing};

/// No note has this name, so removing it changes nothing.
const BARRIER_NOTE: &str = "transaction/barrier";

/// Those of the reads and writes that are parked.
#[derive(Default)]
pub struct Tickets {
    by_id: HashMap<Id, Ticket>,
    asleep: HashSet<Ticket>,
}

impl Tickets {
    pub fn wake(&mut self, ticket: Ticket) {
        self.asleep.remove(&ticket);
    }

    pub fn release_all(&mut self, core: &mut Core) {
        self.release_unless(core, |_| false);
    }

    pub fn release_unless(&mut self, core: &mut Core, is_needed: impl Fn(Id) -> bool) {
        for (_, ticket) in self.by_id.extract_if(|id, _| !is_needed(*id)) {
            self.asleep.remove(&ticket);
            core.release(&mut Some(ticket));
        }
    }
}

pub struct Primary<'a, 'p> {
    pub parts: &'a mut Parts<'p>,
    pub links: &'a mut Links,
    pub tickets: &'a mut Tickets,
    pub now: Duration,
}

fn setback(halt: Halt) -> Setback {
    match halt {
        Halt::Park | Halt::Stall => Setback::Later,
        Halt::Refuse(refusal) if !matches!(refusal.kind, RefusalKind::NotPrimary | RefusalKind::Unavailable) => {
            Setback::Refused(Objection { code: error_number(refusal.kind, true), message: refusal.message.into() })
        }
        _ => Setback::Conflict,
    }
}

fn garbled() -> Setback {
    setback(Halt::refuse(RefusalKind::Malformed, "another node has sent a garbled transaction"))
}

impl Primary<'_, '_> {
    fn core(&self) -> &Core {
        &self.parts.engine.core
    }

    fn bucket(&self, name: &str) -> Result<usize, Setback> {
        let missing = || format!("a node has no bucket {name:?}; give all nodes the same buckets");
        self.core().bucket_named(name).ok_or_else(|| setback(Refusal::new(RefusalKind::Store, missing()).into()))
    }

    /// Runs `work` as a command that no lock holds up. After a park it runs again only once it is woken.
    fn run<T>(
        &mut self,
        id: Id,
        (bucket, scope): (usize, Scope),
        work: impl FnOnce(&mut View<'_>) -> Result<T, Halt>,
    ) -> Result<(T, Watermarks), Setback> {
        let mut ticket = self.tickets.by_id.get(&id).copied();
        if ticket.is_some_and(|ticket| self.tickets.asleep.contains(&ticket)) {
            return Err(Setback::Later);
        }
        let mut view = self.parts.engine.view(&mut ticket, Origin::local(bucket, 0, scope));
        view.pass_locks();
        let outcome = work(&mut view).and_then(|result| view.prepare(0).map(|_| result)).map(|it| (it, view.commit()));
        match ticket.filter(|_| matches!(outcome, Err(Halt::Park))) {
            Some(ticket) => _ = (self.tickets.by_id.insert(id, ticket), self.tickets.asleep.insert(ticket)),
            None => _ = (self.tickets.by_id.remove(&id), self.parts.engine.core.release(&mut ticket)),
        }
        outcome.map_err(setback)
    }

    fn prepare(&mut self, id: Id, intent: &Intent) -> Result<Watermarks, Setback> {
        let writing: Writing = notes::decode(&intent.writes.bytes).ok_or_else(garbled)?;
        let (bucket, core) = (self.bucket(&writing.bucket)?, self.core());
        let note = notes::encode(&(IntentHead { id, keyspaces: Keyspaces::of(core.bucket(bucket)) }, intent));
        // The catalog goes to a new mirror in one message.
        if matches!(notes::intent_bytes(core.catalog()), held @ 1.. if held + note.len() > core.budget().message_bytes_max / 2)
        {
            return Err(Setback::Later);
        }
        let work = |view: &mut View<'_>| {
            view.apply(&writing.writes, false)?;
            view.prepare(0)?;
            view.forget_writes();
            view.require_sync();
            view.note(&notes::intent_name(id), Some(&note))
        };
        self.run(id, (bucket, writing.scope()), work).map(|((), need)| need)
    }

    fn apply(&mut self, id: Id, intent: &Intent) -> Result<Watermarks, Setback> {
        let (name, mut writing) =
            (notes::intent_name(id), notes::decode::<Writing>(&intent.writes.bytes).ok_or_else(garbled)?);
        let (bucket, core) = (self.bucket(&writing.bucket)?, self.core());
        let head: IntentHead = core.catalog().note(&name).and_then(notes::decode).ok_or_else(garbled)?;
        writing.writes.retain(|write| !head.keyspaces.has_flushed(core.bucket(bucket), write));
        let work = |view: &mut View<'_>| {
            view.apply(&writing.writes, true)?;
            view.note(&name, None)
        };
        self.run(id, (bucket, writing.scope()), work).map(|((), need)| need)
    }

    fn remove_note(&mut self, name: &str, level: Level) -> Result<Watermarks, Setback> {
        let core = &mut self.parts.engine.core;
        core.admission().admit_role_write().and_then(|()| core.admit_to_journal(Purpose::Deletion)).map_err(setback)?;
        Ok(core.write(&[Change::Note { name, value: None }], level))
    }
}

impl Host for Primary<'_, '_> {
    fn now(&self) -> Duration {
        self.now
    }

    fn standing(&self, slot: u16) -> Standing {
        let (admission, slot) = (self.core().admission(), Slot(slot % Slot::COUNT as u16));
        match admission.slot_state(slot) {
            SlotState::Served if !admission.admits_reads() => Standing::Waits,
            SlotState::Served if self.parts.state.leaving.as_ref().is_some_and(|it| it.contains(slot)) => {
                Standing::Leaves
            }
            SlotState::Served => Standing::Serves,
            SlotState::Waiting => Standing::Waits,
            SlotState::Elsewhere | SlotState::Unassigned => Standing::Away,
        }
    }

    fn set_lock(&mut self, lock: &Lock, mode: Option<Mode>) {
        let barred = mode.map(|mode| match mode {
            Mode::Watched => Barred::Nobody,
            Mode::Shared => Barred::Writers,
            Mode::Exclusive => Barred::All,
        });
        let (locks, core) = self.parts.engine.locks();
        locks.set(core, (Slot(lock.slot % Slot::COUNT as u16), &lock.name), barred);
    }

    fn is_wanted(&self, lock: &Lock) -> bool {
        self.parts.engine.is_wanted(&lock.name)
    }

    fn read(&mut self, id: Id, hold: &Hold) -> Result<(Vec<u8>, Watermarks), Setback> {
        let Reading { bucket, wishes } = notes::decode(&hold.reading).ok_or_else(garbled)?;
        let (facts, need) = self.run(id, (self.bucket(&bucket)?, Scope::Bucket), |view| view.grant(&wishes))?;
        Ok((notes::encode(&facts.ok_or(Setback::Conflict)?), need))
    }

    fn log(&mut self, id: Id, step: Step<'_>) -> Result<Watermarks, Setback> {
        let need = match step {
            Step::Prepare(intent) => self.prepare(id, intent)?,
            Step::Apply(intent) => self.apply(id, intent)?,
            Step::Decide { prepared, writes } => {
                let writing: Writing = notes::decode(&writes.bytes).ok_or_else(garbled)?;
                let work = |view: &mut View<'_>| {
                    view.apply(&writing.writes, false)?;
                    if prepared.is_empty() {
                        return Ok(());
                    }
                    view.require_sync();
                    let decision = Decision { id, slot: writes.slot, prepared: prepared.into() };
                    view.note(&notes::decision_name(id), Some(&notes::encode(&decision)))
                };
                self.run(id, (self.bucket(&writing.bucket)?, writing.scope()), work)?.1
            }
            Step::Abort => self.remove_note(&notes::intent_name(id), Level::Async)?,
            Step::Forget => self.remove_note(&notes::decision_name(id), Level::Async)?,
            Step::Barrier => self.remove_note(BARRIER_NOTE, Level::Sync)?,
        };
        // The participant knows of its own writes, and has been told of all others before it began.
        self.parts.engine.locks().0.take_overwritten();
        self.parts.engine.core.await_watermarks(need);
        Ok(need)
    }

    fn is_acknowledged(&self, need: &Watermarks) -> bool {
        self.core().acknowledged().covers(need)
    }

    fn reply(&mut self, to: Link, message: Message) {
        self.links.send(self.parts.reactor, to, message);
    }

    fn tell_owner(&mut self, slot: u16, message: Message) {
        if let Some(link) = self.links.link_of(self.parts, Slot(slot % Slot::COUNT as u16)) {
            self.links.send(self.parts.reactor, link, message);
        }
    }
}
