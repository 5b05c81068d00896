//! Commands that wait for a key to change, such as a pop from an empty list.
//!
//! A waiter keeps nothing but its place. When its key changes it is signalled, and its command runs again. Of those
//! that take what they find, one is signalled for each change, in the order of their coming. What it takes is a change
//! too, which signals the next one if anything is left.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Instant;

use foldhash::HashMap;
use nmdb_backend::Kind;
use nmdb_core::{Core, KeyChange, Observer, Waker};

/// What a waiter is signalled for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    /// Its turn, once a key holds this kind.
    Turn(Kind),
    /// Any change of a key, or its end.
    Change,
}

/// Why a command has stopped waiting with nothing found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblocked {
    TimedOut,
    Interrupted,
}

pub struct Waiter {
    waker: Waker,
    awaited: Awaited,
    /// Its command is due to run again.
    is_signalled: Cell<bool>,
    pub(crate) deadline: Option<Instant>,
    pub(crate) ending: Cell<Option<Unblocked>>,
}

impl Waiter {
    /// Ends the wait ahead of its time, unless the command finds something first.
    pub fn end(&self, ending: Unblocked) {
        self.ending.set(Some(ending));
        self.waker.wake();
    }
}

#[derive(Default)]
struct Line {
    /// By the order of their coming.
    waiters: BTreeMap<u64, Rc<Waiter>>,
    /// How many of them wait for any change.
    onlookers: usize,
    /// What the key's last change has left, until a waiter finds that it has gone.
    holds: Option<Kind>,
}

impl Line {
    fn signal_next(&self, signalled: &mut Vec<Waker>) {
        let Some(kind) = self.holds else { return };
        let mut takers = self.waiters.values().filter(|waiter| waiter.awaited == Awaited::Turn(kind));
        takers.find(|waiter| !waiter.is_signalled.get()).into_iter().for_each(|waiter| signal(waiter, signalled));
    }
}

fn signal(waiter: &Waiter, signalled: &mut Vec<Waker>) {
    if !waiter.is_signalled.replace(true) {
        signalled.push(waiter.waker.clone());
    }
}

/// A bucket's index and a `SELECT` number.
type Database = (usize, u8);
type Signalled = Rc<RefCell<Vec<Waker>>>;

#[derive(Default)]
struct Lines {
    by_key: HashMap<Database, HashMap<Rc<[u8]>, Line>>,
    signalled: Signalled,
    arrivals: u64,
    /// The waiters that wait for any change.
    onlookers: usize,
}

impl Lines {
    fn signal_all(&self, is_concerned: impl Fn(Database) -> bool) {
        let lines = self.by_key.iter().filter(|(database, _)| is_concerned(**database)).flat_map(|(_, it)| it.values());
        let waiters: BTreeMap<_, _> = lines.flat_map(|line| &line.waiters).collect();
        waiters.values().for_each(|waiter| signal(waiter, &mut self.signalled.borrow_mut()));
    }
}

impl Observer for Lines {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        let lines = change.database.and_then(|database| self.by_key.get_mut(&database));
        let Some(line) = lines.and_then(|lines| lines.get_mut(change.key.bytes)) else { return };
        let signalled = &mut self.signalled.borrow_mut();
        line.holds = change.record.map(|record| record.kind);
        line.signal_next(signalled);
        let onlookers = line.waiters.values().filter(|waiter| waiter.awaited == Awaited::Change);
        onlookers.take(line.onlookers).for_each(|waiter| signal(waiter, signalled));
    }

    /// No waiter takes a string. One that is signalled for what a string has replaced finds nothing, and waits on.
    fn wants_strings(&self) -> bool {
        self.onlookers > 0
    }

    fn database_changed(&mut self, bucket: usize, number: u8) {
        self.signal_all(|database| database == (bucket, number));
    }
}

/// All waiters. It observes the core only while there is one.
#[derive(Default)]
pub struct Blocked {
    lines: Weak<RefCell<Lines>>,
    signalled: Signalled,
    /// The admission's count of changes when the waiters last ran.
    admitted: u64,
}

impl Blocked {
    pub fn join(
        &mut self,
        core: &mut Core,
        (database, keys): (Database, &[&[u8]]),
        (waker, awaited, deadline): (Waker, Awaited, Option<Instant>),
    ) -> Place {
        let all = self.lines.upgrade().unwrap_or_else(|| {
            let all = Rc::new(RefCell::new(Lines { signalled: Rc::clone(&self.signalled), ..Lines::default() }));
            core.observe(&all);
            self.lines = Rc::downgrade(&all);
            all
        });
        let waiter = Rc::new(Waiter { waker, awaited, is_signalled: false.into(), deadline, ending: None.into() });
        let mut lines = all.borrow_mut();
        lines.arrivals += 1;
        lines.onlookers += usize::from(awaited == Awaited::Change);
        let (arrival, by_key) = (lines.arrivals, lines.by_key.entry(database).or_default());
        let join = |key: &&[u8]| {
            let key = Rc::from(*key);
            let line = by_key.entry(Rc::clone(&key)).or_default();
            let is_new = line.waiters.insert(arrival, Rc::clone(&waiter)).is_none();
            line.onlookers += usize::from(is_new && awaited == Awaited::Change);
            is_new.then_some(key)
        };
        let keys = keys.iter().filter_map(join).collect();
        Place { all: Rc::clone(&all), waiter, database, keys, arrival }
    }

    #[inline]
    pub fn has_signalled(&self) -> bool {
        !self.signalled.borrow().is_empty()
    }

    pub fn take_signalled(&mut self) -> Vec<Waker> {
        self.signalled.take()
    }

    /// The keys of a bucket that commands wait for, and those of them whose deletion would wake one.
    pub fn keys(&self, bucket: usize) -> [usize; 2] {
        let Some(all) = self.lines.upgrade() else { return [0; 2] };
        let all = all.borrow();
        let lines = all.by_key.iter().filter(|((other, _), _)| *other == bucket).flat_map(|(_, lines)| lines.values());
        [lines.clone().count(), lines.filter(|line| line.onlookers > 0).count()]
    }

    /// Wakes those that nobody has run at once. After a change of role or slots that is all of them, since their
    /// commands may now be refused or redirected.
    #[inline]
    pub fn advance(&mut self, core: &Core) {
        if std::mem::replace(&mut self.admitted, core.admission().changes()) != self.admitted {
            self.lines.upgrade().inspect(|lines| lines.borrow().signal_all(|_| true));
        }
        if self.has_signalled() {
            self.take_signalled().iter().for_each(Waker::wake);
        }
    }
}

/// A command's place in the line of each of its keys. Dropping it gives them up.
pub struct Place {
    all: Rc<RefCell<Lines>>,
    pub waiter: Rc<Waiter>,
    database: Database,
    keys: Vec<Rc<[u8]>>,
    arrival: u64,
}

impl Place {
    /// Call it when the command has run again and found nothing.
    pub fn wait_on(&self) {
        self.waiter.is_signalled.set(false);
        let mut all = self.all.borrow_mut();
        let lines = all.by_key.entry(self.database).or_default();
        for key in &self.keys {
            let held = lines.get_mut(key).map(|line| &mut line.holds);
            held.map(|held| held.take_if(|kind| self.waiter.awaited == Awaited::Turn(*kind)));
        }
    }
}

impl Drop for Place {
    /// A signal that it has not used up goes to the next in line.
    fn drop(&mut self) {
        let Lines { by_key, signalled, onlookers, .. } = &mut *self.all.borrow_mut();
        *onlookers -= usize::from(self.waiter.awaited == Awaited::Change);
        let lines = by_key.entry(self.database).or_default();
        for key in &self.keys {
            let Some(line) = lines.get_mut(key) else { continue };
            line.waiters.remove(&self.arrival);
            line.onlookers -= usize::from(self.waiter.awaited == Awaited::Change);
            let is_taker = |waiter: &&Rc<Waiter>| Some(waiter.awaited) == line.holds.map(Awaited::Turn);
            if line.waiters.is_empty() {
                lines.remove(key);
            } else if line.holds.is_some()
                && line.waiters.values().find(is_taker).is_some_and(|it| !it.is_signalled.get())
            {
                line.signal_next(&mut signalled.borrow_mut());
            }
        }
    }
}
