//! Who holds which key. A transaction waits for an older one, and takes the key from a younger one that has no intent.
//! So none wait for each other, and the oldest always gets through.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use super::host::Host;
use super::message::{Body, Id, Link, Lock, Message, Mode};

pub struct Holder {
    /// `None` for an intent from the log, or one whose attempt has gone.
    pub link: Option<Link>,
    pub heard_at: Duration,
    pub is_prepared: bool,
    pub is_watching: bool,
    pub locks: Vec<Rc<Lock>>,
}

#[derive(Default)]
pub struct Holds {
    pub holders: BTreeMap<Id, Holder>,
    lines: HashMap<Rc<Lock>, Vec<(Id, Mode)>>,
}

fn strongest(line: &[(Id, Mode)]) -> Option<Mode> {
    line.iter().map(|(_, mode)| *mode).max()
}

impl Holds {
    pub fn admit(&mut self, id: Id, link: Option<Link>, now: Duration) {
        let holder = Holder { link, heard_at: now, is_prepared: false, is_watching: false, locks: Vec::new() };
        self.holders.entry(id).or_insert(holder);
    }

    pub fn mode(&self, id: Id, lock: &Lock) -> Option<Mode> {
        self.lines.get(lock)?.iter().find(|(holder, _)| *holder == id).map(|(_, mode)| *mode)
    }

    /// Returns false if it must wait.
    pub fn acquire(&mut self, host: &mut impl Host, id: Id, lock: &Lock, mode: Mode) -> bool {
        let line = self.lines.get(lock).map_or(&[][..], Vec::as_slice);
        let (own, others) = (self.mode(id, lock), line.iter().filter(|it| it.0 != id && it.1 != Mode::Watched));
        let rivals: Vec<_> = others.clone().filter(|it| it.1.max(mode) == Mode::Exclusive).map(|it| it.0).collect();
        // A command inside the partition has its turn first, unless a younger transaction keeps it waiting.
        let gives_way = own.is_none() && others.clone().all(|it| it.0 < id) && host.is_wanted(lock);
        if own >= Some(mode) {
            return true;
        } else if gives_way || rivals.iter().any(|rival| *rival < id || self.holders[rival].is_prepared) {
            return false;
        }
        rivals.into_iter().for_each(|rival| self.release(host, rival));
        self.grant(host, id, lock, mode);
        true
    }

    pub fn grant(&mut self, host: &mut impl Host, id: Id, lock: &Lock, mode: Mode) {
        let lock = self.lines.get_key_value(lock).map_or_else(|| Rc::new(lock.clone()), |(known, _)| Rc::clone(known));
        let line = self.lines.entry(Rc::clone(&lock)).or_default();
        match line.iter_mut().find(|(holder, _)| *holder == id) {
            Some((_, held)) => *held = mode,
            None => {
                line.push((id, mode));
                self.holders.entry(id).and_modify(|holder| holder.locks.push(Rc::clone(&lock)));
            }
        }
        host.set_lock(&lock, strongest(line));
    }

    pub fn watch(&mut self, host: &mut impl Host, id: Id) {
        let Some(holder) = self.holders.get_mut(&id) else { return };
        holder.is_watching = true;
        holder.locks.clone().iter().for_each(|lock| self.grant(host, id, lock, Mode::Watched));
    }

    /// One that watches is told. Any other finds out with its next request.
    pub fn release(&mut self, host: &mut impl Host, id: Id) {
        let Some(holder) = self.holders.remove(&id) else { return };
        for lock in &holder.locks {
            let Some(line) = self.lines.get_mut(lock) else { continue };
            line.retain(|(other, _)| *other != id);
            host.set_lock(lock, strongest(line));
            if line.is_empty() {
                self.lines.remove(lock);
            }
        }
        if let (Some(link), true) = (holder.link, holder.is_watching) {
            host.reply(link, Message { id, body: Body::Conflict });
        }
    }

    /// Releases those without an intent that `is_doomed` picks.
    pub fn release_where(&mut self, host: &mut impl Host, is_doomed: impl Fn(&Holder) -> bool) {
        let doomed = self.holders.iter().filter(|(_, holder)| !holder.is_prepared && is_doomed(holder));
        doomed.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| self.release(host, id));
    }

    /// What they have read of this key is out of date.
    pub fn void(&mut self, host: &mut impl Host, lock: &Lock) {
        let holders = self.lines.get(lock).into_iter().flatten().map(|(id, _)| *id);
        let doomed: Vec<_> = holders.filter(|id| !self.holders[id].is_prepared).collect();
        doomed.into_iter().for_each(|id| self.release(host, id));
    }
}
