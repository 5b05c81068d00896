//! The keys that transactions across partitions hold here, and the commands that wait for them.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use nmdb_backend::Slot;
use nmdb_core::{Core, KeyChange, Observer, Waker};

/// Who waits for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Barred {
    Nobody,
    Writers,
    All,
}

/// The same on every node. No bucket's name has a NUL.
pub fn lock_name(bucket: &str, database: u8, key: &[u8]) -> Vec<u8> {
    let mut name = Vec::with_capacity(bucket.len() + 2 + key.len());
    write_lock_name(&mut name, bucket, database, key);
    name
}

pub fn write_lock_name(name: &mut Vec<u8>, bucket: &str, database: u8, key: &[u8]) {
    name.clear();
    [bucket.as_bytes(), &[0, database], key].iter().for_each(|part| name.extend_from_slice(part));
}

/// The bucket's name, the `SELECT` number and the key.
pub fn split_lock_name(name: &[u8]) -> Option<(&str, u8, &[u8])> {
    let (bucket, rest) = name.split_at(name.iter().position(|&byte| byte == 0)?);
    let [_, database, key @ ..] = rest else { return None };
    Some((str::from_utf8(bucket).ok()?, *database, key))
}

struct Lock {
    slot: Slot,
    barred: Barred,
    waiters: Vec<Waker>,
}

/// What has been written in spite of the locks, or while nobody was barred.
#[derive(Default)]
pub struct Overwritten {
    pub keys: Vec<(Slot, Vec<u8>)>,
    pub has_flush: bool,
}

#[derive(Default)]
struct LockTable {
    locks: HashMap<Vec<u8>, Lock>,
    bucket_names: Vec<String>,
    overwritten: Overwritten,
}

impl Observer for LockTable {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        let Some((bucket, database)) = change.database.filter(|_| !self.locks.is_empty()) else { return };
        let name = lock_name(&self.bucket_names[bucket], database, change.key.bytes);
        self.overwritten.keys.extend(self.locks.get(&name).map(|lock| (lock.slot, name)));
    }

    fn database_changed(&mut self, _: usize, _: u8) {
        self.overwritten.has_flush = true;
    }
}

#[derive(Default)]
pub struct Locks {
    /// It observes the core, so it is there only while it is of use.
    table: Option<Rc<RefCell<LockTable>>>,
    /// The keys whose waiters are woken, and have not run yet.
    owed: HashSet<Vec<u8>>,
}

impl Locks {
    /// `None` lets the key go.
    pub fn set(&mut self, core: &mut Core, (slot, name): (Slot, &[u8]), barred: Option<Barred>) {
        if let Some((bucket, database, key)) = split_lock_name(name).filter(|_| barred == Some(Barred::All)) {
            core.bucket_named(bucket).into_iter().for_each(|bucket| core.tell_key_taken((bucket, database), key));
        }
        let table = self.table.get_or_insert_with(|| {
            let bucket_names = core.buckets().iter().map(|bucket| bucket.name().to_owned()).collect();
            let table = Rc::new(RefCell::new(LockTable { bucket_names, ..LockTable::default() }));
            core.observe(&table);
            table
        });
        let locks = &mut table.borrow_mut().locks;
        let (name, Lock { barred: before, mut waiters, .. }) = locks
            .remove_entry(name)
            .unwrap_or_else(|| (name.into(), Lock { slot, barred: Barred::Nobody, waiters: Vec::new() }));
        let after = barred.unwrap_or(Barred::Nobody);
        core.admission_mut().count_locks(slot, i32::from(after > Barred::Nobody) - i32::from(before > Barred::Nobody));
        if after < before && !waiters.is_empty() {
            waiters.drain(..).for_each(|waiter| waiter.wake());
            self.owed.insert(name.clone());
        }
        locks.extend(barred.map(|barred| (name, Lock { slot, barred, waiters })));
    }

    pub fn release_all(&mut self, core: &mut Core) {
        let table = self.table.iter().map(|table| table.borrow());
        let all: Vec<_> = table
            .flat_map(|it| Vec::from_iter(it.locks.iter().map(|(name, lock)| (lock.slot, name.clone()))))
            .collect();
        all.iter().for_each(|(slot, name)| self.set(core, (*slot, name), None));
        self.tidy();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.table.as_ref().is_none_or(|table| table.borrow().locks.is_empty())
    }

    pub fn is_wanted(&self, name: &[u8]) -> bool {
        let has_waiters = |table: &LockTable| table.locks.get(name).is_some_and(|lock| !lock.waiters.is_empty());
        self.owed.contains(name) || self.table.as_ref().is_some_and(|table| has_waiters(&table.borrow()))
    }

    /// Call it once the commands that were woken have had their turn. Returns whether there were any.
    pub fn end_turn_of_waiters(&mut self) -> bool {
        self.owed.drain().count() > 0
    }

    pub fn take_overwritten(&mut self) -> Overwritten {
        self.table.as_ref().map(|table| std::mem::take(&mut table.borrow_mut().overwritten)).unwrap_or_default()
    }

    /// Call it now and then.
    pub fn tidy(&mut self) {
        self.table.take_if(|table| table.borrow().locks.is_empty());
    }

    /// Returns whether a command must wait. It is then woken when that may be over.
    pub(crate) fn bar(&self, name: &[u8], is_write: bool, waker: impl FnOnce() -> Waker) -> bool {
        let Some(mut table) = self.table.as_ref().map(|table| table.borrow_mut()) else { return false };
        let least = if is_write { Barred::Writers } else { Barred::All };
        let Some(Lock { waiters, .. }) = table.locks.get_mut(name).filter(|lock| lock.barred >= least) else {
            return false;
        };
        let waker = waker();
        if waiters.last().is_none_or(|last| last.ticket() != waker.ticket()) {
            waiters.push(waker);
        }
        true
    }
}
