//! Parked commands: what each waits for, and what it has got so far.
//!
//! A parked command keeps no state of its own. It is run again from its start when it is woken, and finds here the
//! records that it asked for, the answers to its queries, and whatever a layer above has kept for it.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use nmdb_backend::Record;
use nmdb_disk::{Fetched, Loaded, Tag, Wanted};
use nmdb_transport::RefusalKind;

use crate::budget::Budget;
use crate::halt::Halt;
use crate::key::Key;
use crate::loads::{LoadId, Loads, encoded};
use crate::mailbox::{Mailbox, Pending, Query};
use crate::waker::{Ticket, Waker, Woken};

/// A query that a command has made, with its answer to be.
struct Wait<Q: Query> {
    query: Q,
    answer: Pending<Q::Answer>,
    deadline: Option<Instant>,
}

trait AnyWait: Any {
    fn deadline(&self) -> Option<Instant>;

    /// `None` once it is answered.
    fn patience_after_leaving(&self) -> Option<Duration>;
}

impl<Q: Query> AnyWait for Wait<Q> {
    fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    fn patience_after_leaving(&self) -> Option<Duration> {
        Q::PATIENCE_AFTER_LEAVING.filter(|_| !self.answer.is_answered())
    }
}

#[derive(Default)]
struct Parked {
    needed: Vec<LoadId>,
    /// Loads for the requests that follow on the same stream. They outlive the command.
    ahead: Vec<LoadId>,
    /// How many of `needed` have no result yet.
    missing: usize,
    /// It has asked for more records than can be held, and gets none.
    is_too_large: bool,
    /// These stay until the command ends, since asking again might do something twice.
    waits: Vec<Box<dyn AnyWait>>,
    /// One of each type. Like the loads, it may be dropped between two runs.
    memory: Vec<Box<dyn Any>>,
    /// The same, for what would cost too much to make again.
    lasting: Vec<Box<dyn Any>>,
    /// Set once it has waited for nothing but other clients, with the time at which it is then to run again.
    idle: Option<Option<Instant>>,
}

fn of_type<T: Any + Default>(memory: &mut Vec<Box<dyn Any>>) -> &mut T {
    if !memory.iter().any(|kept| kept.is::<T>()) {
        memory.push(Box::new(T::default()));
    }
    memory.iter_mut().find_map(|kept| kept.downcast_mut()).expect("it is there by now")
}

#[derive(Default)]
pub struct Parking {
    pub loads: Loads,
    pub woken: Woken,
    parked: BTreeMap<Ticket, Parked>,
    deadlines: BTreeSet<(Instant, Ticket)>,
    last_ticket: u64,
}

impl Parking {
    /// The state behind `ticket`, which is issued if the command has none yet.
    fn entry(&mut self, ticket: &mut Option<Ticket>) -> (Ticket, &mut Parked) {
        let ticket = *ticket.get_or_insert_with(|| {
            self.last_ticket += 1;
            Ticket(self.last_ticket)
        });
        (ticket, self.parked.entry(ticket).or_default())
    }

    pub fn count(&self) -> usize {
        self.parked.len()
    }

    pub fn waker(&mut self, ticket: &mut Option<Ticket>) -> Waker {
        let (ticket, _) = self.entry(ticket);
        self.woken.waker(ticket)
    }

    pub fn recall<T: Any>(&self, ticket: Ticket) -> Option<&T> {
        let Parked { memory, lasting, .. } = self.parked.get(&ticket)?;
        memory.iter().chain(lasting).find_map(|kept| kept.downcast_ref())
    }

    pub fn memory<T: Any + Default>(&mut self, ticket: &mut Option<Ticket>) -> &mut T {
        of_type(&mut self.entry(ticket).1.memory)
    }

    pub fn lasting_memory<T: Any + Default>(&mut self, ticket: &mut Option<Ticket>) -> &mut T {
        of_type(&mut self.entry(ticket).1.lasting)
    }

    pub fn wake_at(&mut self, ticket: &mut Option<Ticket>, deadline: Instant) {
        let (ticket, _) = self.entry(ticket);
        self.deadlines.insert((deadline, ticket));
    }

    pub fn idle_until(&mut self, ticket: &mut Option<Ticket>, deadline: Option<Instant>) {
        self.release_loads(ticket);
        let (ticket, parked) = self.entry(ticket);
        parked.idle.replace(deadline).flatten().map(|earlier| self.deadlines.remove(&(earlier, ticket)));
        self.deadlines.extend(deadline.map(|deadline| (deadline, ticket)));
    }

    pub fn release_loads(&mut self, ticket: &mut Option<Ticket>) {
        let (ticket, parked) = self.entry(ticket);
        (parked.missing, parked.is_too_large) = (0, false);
        std::mem::take(&mut parked.needed).into_iter().for_each(|id| self.loads.release(id, ticket));
    }

    pub fn wait_for<Q: Query<Answer: Clone> + Clone + PartialEq>(
        &mut self,
        ticket: &mut Option<Ticket>,
        query: Q,
        mailbox: &mut Mailbox,
        now: Instant,
    ) -> Result<Q::Answer, Halt> {
        let waker = self.waker(ticket);
        let (ticket, parked) = self.entry(ticket);
        let mut earlier = parked.waits.iter().filter_map(|wait| (&**wait as &dyn Any).downcast_ref::<Wait<Q>>());
        if let Some(Wait { answer, deadline, .. }) = earlier.find(|wait| wait.query == query) {
            if deadline.is_some_and(|deadline| now >= deadline) {
                answer.time_out();
            }
            return answer.get().ok_or(Halt::Park);
        }
        let (responder, answer) = Pending::waking(Some(waker));
        let deadline = query.timeout().and_then(|(patience, fallback)| {
            responder.suggest(fallback);
            now.checked_add(patience)
        });
        mailbox.post(query.clone(), responder);
        parked.waits.push(Box::new(Wait { query, answer, deadline }));
        self.deadlines.extend(deadline.map(|deadline| (deadline, ticket)));
        Err(Halt::Park)
    }

    pub fn patience_after_leaving(&self, ticket: Ticket) -> Option<Duration> {
        let Parked { waits, idle, .. } = self.parked.get(&ticket)?;
        waits.iter().filter_map(|wait| wait.patience_after_leaving()).chain(idle.map(|_| Duration::ZERO)).min()
    }

    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    #[inline]
    pub fn wake_overdue(&mut self, now: Instant) {
        while self.next_deadline().is_some_and(|deadline| deadline <= now) {
            self.deadlines.pop_first().into_iter().for_each(|(_, ticket)| self.woken.push(ticket));
        }
    }

    /// Keeps a key's record for the command until it ends, and loads it if need be. Returns whether
    /// it is there already.
    pub fn need(&mut self, ticket: &mut Option<Ticket>, key: Key<'_>) -> Result<bool, Halt> {
        let (ticket, parked) = self.entry(ticket);
        if parked.is_too_large {
            let cause = "the command needs more records at once than --memory allows; ask for fewer keys";
            return Err(Halt::refuse(RefusalKind::Store, cause));
        }
        let load = self.loads.hold(key);
        let is_missing = load.result.is_none();
        if is_missing {
            load.waiters.push(ticket);
        }
        let parked = self.parked.entry(ticket).or_default();
        parked.needed.push(load.id);
        parked.missing += usize::from(is_missing);
        Ok(!is_missing)
    }

    pub fn load_ahead(&mut self, ticket: Ticket, key: Key<'_>) {
        if let Some(parked) = self.parked.get_mut(&ticket) {
            parked.ahead.push(self.loads.hold(key).id);
        }
    }

    /// Forgets what a command that has ended asked for. Its ticket lives on for the loads ahead.
    pub fn end_command(&mut self, ticket: Ticket) {
        let Some(parked) = self.parked.get_mut(&ticket) else { return };
        let mut ended = std::mem::take(parked);
        parked.ahead = std::mem::take(&mut ended.ahead);
        self.forget(ticket, ended);
    }

    /// Frees all that the command can ask for again. Returns whether anything is left.
    pub fn suspend(&mut self, ticket: Ticket) -> bool {
        let Some(mut parked) = self.parked.remove(&ticket) else { return false };
        let (waits, lasting) = (std::mem::take(&mut parked.waits), std::mem::take(&mut parked.lasting));
        let idle = parked.idle.take();
        self.forget(ticket, parked);
        let is_any_left = !waits.is_empty() || !lasting.is_empty();
        self.parked.extend(is_any_left.then(|| (ticket, Parked { waits, lasting, idle, ..Parked::default() })));
        is_any_left
    }

    pub fn release(&mut self, ticket: Ticket) {
        if let Some(parked) = self.parked.remove(&ticket) {
            self.forget(ticket, parked);
        }
    }

    fn forget(&mut self, ticket: Ticket, parked: Parked) {
        for deadline in parked.waits.iter().filter_map(|wait| wait.deadline()).chain(parked.idle.flatten()) {
            self.deadlines.remove(&(deadline, ticket));
        }
        parked.needed.into_iter().chain(parked.ahead).for_each(|id| self.loads.release(id, ticket));
    }

    /// Keeps a held record current, and voids a load in flight.
    #[inline(always)]
    pub fn note_write(&mut self, key: Key<'_>, record: Option<Record<'_>>) {
        if let Some(id) = self.loads.find(key).map(|load| load.id) {
            self.settle(id, encoded(record));
        }
    }

    /// Takes in what the store had, unless a write has overtaken it.
    pub fn note_fetched(&mut self, tag: Tag, fetched: Fetched) {
        if let Some((id, result)) = self.loads.note_fetched(tag, fetched) {
            self.settle(id, result);
        }
    }

    fn settle(&mut self, id: LoadId, result: Loaded) {
        for ticket in self.loads.settle(id, result) {
            if let Some(parked) = self.parked.get_mut(&ticket) {
                parked.missing -= 1;
                if parked.missing == 0 {
                    self.woken.push(ticket);
                }
            }
        }
    }

    /// The next loads to ask for, and the room for them. Over the budget only the oldest command that waits is served, so that one always gets
    /// to its end. If it looks too large, its records are weighed first, so that a refusal costs no memory.
    pub fn next_batch(&mut self, budget: &Budget) -> Option<(Vec<Wanted>, usize)> {
        let room = budget.loads.saturating_sub(self.loads.bytes());
        if room > 0 {
            return Some((self.loads.next_batch(None, false), room));
        } else if self.loads.in_flight() > 0 {
            return None;
        }
        let (&ticket, oldest) = self.parked.iter_mut().find(|(_, parked)| parked.missing > 0)?;
        let mut distinct: Vec<_> = oldest.needed.iter().filter_map(|&id| self.loads.get(id)).collect();
        distinct.sort_unstable_by_key(|load| std::ptr::from_ref(*load));
        distinct.dedup_by_key(|load| load.id);
        let known_bytes: usize = distinct.iter().filter_map(|load| load.weight()).sum();
        if known_bytes > budget.message_bytes_max {
            (oldest.is_too_large, oldest.missing) = (true, 0);
            std::mem::take(&mut oldest.needed).into_iter().for_each(|id| self.loads.release(id, ticket));
            self.woken.push(ticket);
            return None;
        }
        let unknown: Vec<_> = distinct.iter().filter(|load| load.weight().is_none()).map(|load| load.id).collect();
        let mean_bytes = known_bytes / (distinct.len() - unknown.len()).max(1);
        let only_weighs = known_bytes + mean_bytes * unknown.len() > budget.message_bytes_max;
        let wanted = self.loads.next_batch(Some(if only_weighs { &unknown } else { &oldest.needed }), only_weighs);
        Some((wanted, budget.loads / 4))
    }
}
