//! Noticing that a key has changed between two commands.
//!
//! The version and expiry tell of nearly every change. For the one that they miss, a key that
//! comes and goes again, commits count their writes to watched keys.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use super::View;
use super::group::written;
use crate::engine::{DATABASES, Halt};

#[derive(Default)]
struct Tally {
    watches: usize,
    /// By `SELECT` number.
    writes: [u32; DATABASES],
}

/// The watched keys of a bucket. A key is here for as long as a [`Watch`] of it lives.
#[derive(Clone, Default)]
pub struct Watches(Rc<RefCell<HashMap<Rc<[u8]>, Tally>>>);

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }
}

pub struct Watch {
    all: Watches,
    key: Rc<[u8]>,
    database: u8,
    writes: u32,
    /// The version and the expiry.
    state: Option<(u64, u64)>,
}

impl Watch {
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    pub fn database(&self) -> u8 {
        self.database
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut all = self.all.0.borrow_mut();
        match all.get_mut(&self.key) {
            Some(Tally { watches: others @ 2.., .. }) => *others -= 1,
            _ => _ = all.remove(&self.key),
        }
    }
}

impl View<'_> {
    fn state_of(&mut self, key: &[u8]) -> Result<Option<(u64, u64)>, Halt> {
        Ok(self.peek(key)?.map(|record| (record.version, record.expires_ms)))
    }

    pub fn watch(&mut self, key: &[u8]) -> Result<Watch, Halt> {
        let (state, key, all) = (self.state_of(key)?, Rc::from(key), self.bucket().watches.clone());
        let mut tallies = self.bucket().watches.0.borrow_mut();
        let tally = tallies.entry(Rc::clone(&key)).or_default();
        tally.watches += 1;
        Ok(Watch { all, key, database: self.database, writes: tally.writes[usize::from(self.database)], state })
    }

    /// The watch's `SELECT` number must be the current one.
    pub fn has_changed(&mut self, watch: &Watch) -> Result<bool, Halt> {
        let writes = watch.all.0.borrow().get(&watch.key).map(|tally| tally.writes[usize::from(watch.database)]);
        Ok(writes != Some(watch.writes) || self.state_of(&watch.key)? != watch.state)
    }

    /// Called as the command commits.
    #[inline]
    pub(super) fn count_watched_writes(&self) {
        if !self.bucket().watches.is_empty() {
            self.engine.group.offsets().for_each(|offset| self.count_watched_write(offset));
        }
    }

    fn count_watched_write(&self, offset: usize) {
        if let (keyspace, key, Some(_)) = written(&self.engine.log.buffer, offset)
            && let Some(tally) = self.bucket().watches.0.borrow_mut().get_mut(key)
            && let Some(number) = (0..DATABASES).find(|&number| self.keyspace_of(number as u8) == Some(keyspace))
        {
            tally.writes[number] = tally.writes[number].wrapping_add(1);
        }
    }
}
