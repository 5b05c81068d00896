//! A primary's part in transactions. It lives for as long as the server leads, and is then thrown away.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::time::Duration;

use nmdb_backend::Watermarks;

use super::holds::Holds;
use super::host::{Host, Setback, Standing, Step};
use super::message::{Body, Hold, Id, Intent, Link, Lock, Message, Mode, Writes};

/// After this much silence from its attempt a hold ends, and an intent is in doubt.
const LEASE: Duration = Duration::from_secs(1);
const WATCH_LEASE: Duration = Duration::from_secs(5);
/// A request fails after waiting this long for a key or a slot, so that its attempt lets go of its other keys.
const PATIENCE: Duration = Duration::from_millis(500);
/// How often the coordinator is asked, and how often it reminds the others.
const PERIOD: Duration = Duration::from_millis(100);

struct Request {
    from: Link,
    message: Message,
    since: Duration,
    /// How many of its locks it has.
    acquired: usize,
}

struct Decision {
    slot: u16,
    /// A slot of each partition that has not finished.
    unfinished: Vec<u16>,
    /// `None` for one from the log, until there is a barrier behind it.
    need: Option<Watermarks>,
}

/// An answer, and what it must wait for.
type Answer = Option<(Body, Watermarks)>;

fn at_once(body: Body) -> Result<Answer, Setback> {
    Ok(Some((body, Watermarks::default())))
}

#[derive(Default)]
pub struct Participant {
    holds: Holds,
    /// Each with the time since which it is known here.
    intents: BTreeMap<Id, (Intent, Duration)>,
    decisions: BTreeMap<Id, Decision>,
    waiting: Vec<Request>,
    answers: Vec<(Watermarks, Link, Message)>,
    reminded_at: Duration,
    /// It prepares nothing while this is set, for a backup's cut.
    pub is_fenced: bool,
}

impl Participant {
    /// Takes over an intent from the log. Call it before any client is served.
    pub fn recover_intent(&mut self, host: &mut impl Host, id: Id, intent: Intent) {
        self.holds.admit(id, None, host.now());
        intent.locks.iter().for_each(|lock| self.holds.grant(host, id, lock, Mode::Exclusive));
        self.keep(host, id, intent);
    }

    pub fn recover_decision(&mut self, id: Id, slot: u16, unfinished: Vec<u16>) {
        self.decisions.insert(id, Decision { slot, unfinished, need: None });
    }

    fn keep(&mut self, host: &impl Host, id: Id, intent: Intent) {
        self.holds.holders.entry(id).and_modify(|holder| holder.is_prepared = true);
        self.intents.insert(id, (intent, host.now()));
    }

    pub fn is_idle(&self) -> bool {
        self.holds.holders.is_empty() && self.decisions.is_empty() && self.waiting.is_empty() && self.answers.is_empty()
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_waiting(&self, id: Id) -> bool {
        self.waiting.iter().any(|request| request.message.id == id)
    }

    /// Each with the time since which it is known here.
    pub fn intents(&self) -> impl Iterator<Item = (Id, &Intent, Duration)> {
        self.intents.iter().map(|(id, (intent, since))| (*id, intent, *since))
    }

    pub fn decision_count(&self) -> usize {
        self.decisions.len()
    }

    /// Lets go of slots that are to move. Returns false while an intent or a decision still needs one of them.
    pub fn vacate(&mut self, host: &mut impl Host, is_leaving: impl Fn(u16) -> bool) -> bool {
        self.holds.release_where(host, |holder| holder.locks.iter().any(|lock| is_leaving(lock.slot)));
        let intents = self.intents.values().map(|(intent, _)| intent);
        let of_intents = intents.flat_map(|it| it.writes.slots().chain(it.locks.iter().map(|lock| lock.slot)));
        !of_intents.chain(self.decisions.values().map(|decision| decision.slot)).any(&is_leaving)
    }

    /// Something that does not wait for locks has changed this key, or with `None` any key.
    pub fn note_change(&mut self, host: &mut impl Host, lock: Option<&Lock>) {
        match lock {
            Some(lock) => self.holds.void(host, lock),
            None => self.holds.release_where(host, |_| true),
        }
    }

    pub fn lose(&mut self, host: &mut impl Host, link: Link) {
        self.holds.release_where(host, |holder| holder.link == Some(link));
        self.holds.holders.values_mut().for_each(|holder| _ = holder.link.take_if(|own| *own == link));
    }

    /// It is acted on in the next [`advance`](Self::advance).
    pub fn receive(&mut self, host: &impl Host, from: Link, message: Message) {
        let (id, now) = (message.id, host.now());
        if matches!(message.body, Body::Hold { is_first: true, .. }) {
            self.holds.admit(id, Some(from), now);
        }
        self.holds
            .holders
            .entry(id)
            .and_modify(|it| it.heard_at = if it.link == Some(from) { now } else { it.heard_at });
        if message.body != Body::Renew {
            self.waiting.push(Request { from, message, since: now, acquired: 0 });
        }
    }

    /// Does what can be done now. What ends a transaction comes first, and then the oldest.
    pub fn advance(&mut self, host: &mut impl Host) {
        let (mut waiting, now) = (std::mem::take(&mut self.waiting), host.now());
        waiting.sort_by_key(|it| (matches!(it.message.body, Body::Hold { .. }), it.message.id));
        // Only reminders come twice.
        let name = |it: &Request| (it.message.id, discriminant(&it.message.body), it.from);
        waiting.dedup_by(|one, other| name(one) == name(other) && one.message.body == other.message.body);
        waiting.retain_mut(|request| {
            let (id, from) = (request.message.id, request.from);
            let failure = match self.act(host, request) {
                Ok(answer) => {
                    self.answers.extend(answer.map(|(body, need)| (need, from, Message { id, body })));
                    return false;
                }
                Err(Setback::Later) => return true,
                Err(Setback::Conflict) => Body::Conflict,
                Err(Setback::Refused(objection)) => Body::Refused(objection),
            };
            if !self.intents.contains_key(&id) {
                self.holds.release(host, id);
            }
            host.reply(from, Message { id, body: failure });
            false
        });
        self.waiting = waiting;
        if now >= self.reminded_at + PERIOD {
            self.reminded_at = now;
            self.holds.release_where(host, |it| now - it.heard_at > if it.is_watching { WATCH_LEASE } else { LEASE });
            self.remind(host);
        }
        self.answer(host);
    }

    /// Sends the answers whose needs are met.
    pub fn answer(&mut self, host: &mut impl Host) {
        let ready: Vec<_> = self.answers.extract_if(.., |(need, ..)| host.is_acknowledged(need)).collect();
        ready.into_iter().for_each(|(_, to, message)| host.reply(to, message));
    }

    fn remind(&mut self, host: &mut impl Host) {
        for (&id, (Intent { coordinator: slot, .. }, _)) in &self.intents {
            let holder = &self.holds.holders[&id];
            if holder.link.is_none() || host.now() - holder.heard_at > LEASE {
                host.tell_owner(*slot, Message { id, body: Body::Ask { slot: *slot } });
            }
        }
        self.decisions.retain(|&id, Decision { slot, unfinished, need }| {
            if !matches!(host.standing(*slot), Standing::Serves | Standing::Leaves) {
                return true;
            }
            *need = need.or_else(|| host.log(id, Step::Barrier).ok());
            if need.is_some_and(|need| host.is_acknowledged(&need)) {
                unfinished.iter().for_each(|&slot| host.tell_owner(slot, Message { id, body: Body::Finish { slot } }));
            }
            !unfinished.is_empty() || host.log(id, Step::Forget).is_err()
        });
    }

    fn act(&mut self, host: &mut impl Host, request: &mut Request) -> Result<Answer, Setback> {
        let Request { message: Message { id, body }, since, acquired, .. } = request;
        let (id, wait) = (*id, if host.now() - *since > PATIENCE { Setback::Conflict } else { Setback::Later });
        match &*body {
            Body::Hold { hold, .. } => self.hold(host, id, (hold, acquired), wait),
            Body::Await => self.verify(host, id, [], wait).map(|()| self.holds.watch(host, id)).map(|()| None),
            Body::Check => {
                self.verify(host, id, [], wait)?;
                self.holds.release(host, id);
                at_once(Body::Done)
            }
            Body::Prepare { .. } if self.is_fenced => Err(wait),
            Body::Prepare { coordinator, writes } => self.prepare(host, id, *coordinator, writes, wait),
            Body::Decide { prepared, writes } => {
                self.verify(host, id, writes.slots(), wait)?;
                let need = host.log(id, Step::Decide { prepared, writes })?;
                if !prepared.is_empty() {
                    let decision = Decision { slot: writes.slot, unfinished: prepared.clone(), need: Some(need) };
                    self.decisions.insert(id, decision);
                }
                self.end_committed(host, id);
                Ok(Some((Body::Done, need)))
            }
            Body::Apply => self.settle(host, id, true).and_then(|()| at_once(Body::Done)),
            Body::Release => self.settle(host, id, false).map(|()| None),
            // The asker tries again, perhaps elsewhere.
            Body::Ask { slot } | Body::Finish { slot }
                if !matches!(host.standing(*slot), Standing::Serves | Standing::Leaves) =>
            {
                Ok(None)
            }
            Body::Ask { .. } => {
                // Without its holds the attempt can no longer be decided here.
                if !self.intents.contains_key(&id) {
                    self.holds.release(host, id);
                }
                let verdict = if self.decisions.contains_key(&id) { Body::Apply } else { Body::Release };
                Ok(host.log(id, Step::Barrier).ok().map(|need| (verdict, need)))
            }
            Body::Finish { slot } => {
                let need = self.settle(host, id, true).and_then(|()| host.log(id, Step::Barrier));
                Ok(need.ok().map(|need| (Body::Finished { slot: *slot }, need)))
            }
            Body::Finished { slot } => {
                self.decisions.entry(id).and_modify(|decision| decision.unfinished.retain(|other| other != slot));
                Ok(None)
            }
            Body::Renew | Body::Read(_) | Body::Done | Body::Conflict | Body::Refused(_) => Ok(None),
        }
    }

    /// Whether the attempt still has all its holds, and this primary their slots and the `others`.
    fn verify(
        &self,
        host: &impl Host,
        id: Id,
        others: impl IntoIterator<Item = u16>,
        wait: Setback,
    ) -> Result<(), Setback> {
        let holder = self.holds.holders.get(&id).filter(|it| !it.is_prepared && !it.is_watching);
        let mut slots = holder.ok_or(Setback::Conflict)?.locks.iter().map(|lock| lock.slot).chain(others);
        match slots.find_map(|slot| Some(host.standing(slot)).filter(|standing| *standing != Standing::Serves)) {
            None => Ok(()),
            Some(Standing::Waits) => Err(wait),
            Some(_) => Err(Setback::Conflict),
        }
    }

    fn hold(
        &mut self,
        host: &mut impl Host,
        id: Id,
        (hold, acquired): (&Hold, &mut usize),
        wait: Setback,
    ) -> Result<Answer, Setback> {
        self.verify(host, id, hold.locks[*acquired..].iter().map(|lock| lock.slot), wait.clone())?;
        while let Some(lock) = hold.locks.get(*acquired) {
            if !self.holds.acquire(host, id, lock, hold.mode) {
                return Err(wait);
            }
            *acquired += 1;
        }
        host.read(id, hold).map(|(bytes, need)| Some((Body::Read(bytes.into()), need)))
    }

    fn prepare(
        &mut self,
        host: &mut impl Host,
        id: Id,
        coordinator: u16,
        writes: &Writes,
        wait: Setback,
    ) -> Result<Answer, Setback> {
        self.verify(host, id, writes.slots(), wait)?;
        let locks = self.holds.holders[&id].locks.iter().filter(|it| self.holds.mode(id, it) == Some(Mode::Exclusive));
        let intent =
            Intent { coordinator, locks: locks.map(|lock| Lock::clone(lock)).collect(), writes: writes.clone() };
        let need = host.log(id, Step::Prepare(&intent))?;
        self.keep(host, id, intent);
        Ok(Some((Body::Done, need)))
    }

    /// Carries out a verdict. Nothing but its success ends an intent.
    fn settle(&mut self, host: &mut impl Host, id: Id, is_committed: bool) -> Result<(), Setback> {
        if let Some((intent, _)) = self.intents.get(&id) {
            if !matches!(host.standing(intent.writes.slot), Standing::Serves | Standing::Leaves) {
                return Err(Setback::Later);
            }
            host.log(id, if is_committed { Step::Apply(intent) } else { Step::Abort }).map_err(|_| Setback::Later)?;
        }
        match self.intents.remove(&id) {
            Some(_) if is_committed => self.end_committed(host, id),
            _ => self.holds.release(host, id),
        }
        Ok(())
    }

    /// Those that watch its keys look again.
    fn end_committed(&mut self, host: &mut impl Host, id: Id) {
        let mut written = self.holds.holders.get(&id).map(|holder| holder.locks.clone()).unwrap_or_default();
        written.retain(|lock| self.holds.mode(id, lock) == Some(Mode::Exclusive));
        self.holds.release(host, id);
        written.iter().for_each(|lock| self.holds.void(host, lock));
    }
}
