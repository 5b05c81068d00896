//! Noticing that a key has changed between two commands.
//!
//! The version and expiry tell of nearly every change. For those that they miss, such as a key that comes and goes
//! again, the writes to watched keys are counted.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use foldhash::HashMap;
use nmdb_backend::Record;
use nmdb_core::{Core, KeyChange, Observer};

/// A record's version and expiry, or `None` for no record.
pub type Stamp = Option<(u64, u64)>;

pub fn stamp(record: Option<Record<'_>>) -> Stamp {
    record.map(|record| (record.version, record.expires_ms))
}

#[derive(Default)]
struct Tally {
    watches: usize,
    /// As last seen, since a record that is only compressed anew has not changed.
    stamp: Stamp,
    changes: u64,
}

impl Tally {
    fn note(&mut self, stamp: Stamp) {
        self.changes += u64::from(std::mem::replace(&mut self.stamp, stamp) != stamp);
    }
}

/// By bucket and `SELECT` number. A key is here for as long as a [`Watch`] of it lives.
#[derive(Default)]
struct Watched(HashMap<(usize, u8), Tallies>);

type Tallies = HashMap<Rc<[u8]>, Tally>;

impl Observer for Watched {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        let keys = change.database.filter(|_| change.record.is_some()).and_then(|database| self.0.get_mut(&database));
        if let Some(tally) = keys.and_then(|keys| keys.get_mut(change.key.bytes)) {
            tally.note(stamp(change.record));
        }
    }
}

/// It observes the core only while there is a watch.
#[derive(Default)]
pub struct Watches(Weak<RefCell<Watched>>);

impl Watches {
    pub fn add(&mut self, core: &mut Core, database: (usize, u8), key: &[u8], stamp: Stamp) -> Watch {
        let all = self.0.upgrade().unwrap_or_else(|| {
            let all = Rc::default();
            core.observe(&all);
            self.0 = Rc::downgrade(&all);
            all
        });
        let (key, mut watched) = (Rc::from(key), all.borrow_mut());
        let tally = watched.0.entry(database).or_default().entry(Rc::clone(&key)).or_default();
        tally.watches += 1;
        tally.note(stamp);
        Watch { all: Rc::clone(&all), key, database, changes: tally.changes, stamp }
    }
}

pub struct Watch {
    all: Rc<RefCell<Watched>>,
    key: Rc<[u8]>,
    database: (usize, u8),
    changes: u64,
    stamp: Stamp,
}

impl Watch {
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The database and the key, which is not copied.
    pub fn place(&self) -> (u8, Rc<[u8]>) {
        (self.database(), Rc::clone(&self.key))
    }

    pub fn database(&self) -> u8 {
        self.database.1
    }

    pub(crate) fn was_written(&self) -> bool {
        self.all.borrow().0[&self.database][&self.key].changes != self.changes
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut all = self.all.borrow_mut();
        let keys = all.0.entry(self.database).or_default();
        match keys.get_mut(&self.key) {
            Some(Tally { watches: others @ 2.., .. }) => *others -= 1,
            _ => _ = keys.remove(&self.key),
        }
    }
}
