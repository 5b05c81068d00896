//! Work that needs pages and records which may have to be loaded first.

use std::ops::Range;

use nmdb_backend::KeyspaceId;
use nmdb_backend::page::{self, Home, PageStore, Stop};
use nmdb_core::{Core, Halt, PageAddress, Ticket};
use nmdb_transport::Refusal;

/// It parks as a command does, and is tried again from its start when its loads are there.
#[derive(Default)]
pub struct Loading {
    pub ticket: Option<Ticket>,
    is_parked: bool,
    /// The last try was refused, perhaps because its records were too large to be held together.
    is_careful: bool,
}

impl Loading {
    pub fn wake(&mut self, ticket: Ticket) {
        self.is_parked &= self.ticket != Some(ticket);
    }

    pub fn is_parked(&self) -> bool {
        self.is_parked
    }

    /// How many keys the next try should take, of as many as would do.
    pub fn keys(&self, most: usize) -> usize {
        if self.is_careful { 1 } else { most }
    }

    /// Takes in how a try has ended. `None` says to try again, once it is not parked.
    pub fn end_try<T>(&mut self, core: &mut Core, outcome: Result<T, Halt>) -> Result<Option<T>, Refusal> {
        core.discard_staged();
        if matches!(outcome, Err(Halt::Park)) {
            self.is_parked = true;
            return Ok(None);
        }
        core.release(&mut self.ticket);
        let was_careful = std::mem::replace(&mut self.is_careful, matches!(outcome, Err(Halt::Refuse(_))));
        match outcome {
            Err(Halt::Refuse(refusal)) if was_careful => Err(*refusal),
            outcome => Ok(outcome.ok()),
        }
    }

    pub fn give_up(&mut self, core: &mut Core) {
        core.release(&mut self.ticket);
        *self = Self::default();
    }
}

/// The stored pages of one keyspace.
pub struct Pages<'a> {
    pub core: &'a mut Core,
    pub ticket: &'a mut Option<Ticket>,
    pub bucket: usize,
    pub keyspace: KeyspaceId,
}

fn stop(halt: Halt) -> Stop {
    Stop::Halted(Box::new(halt))
}

impl<'a> Pages<'a> {
    /// Those of the bucket's hidden keyspace with this number.
    pub fn open(core: &'a mut Core, ticket: &'a mut Option<Ticket>, bucket: usize, number: u8) -> page::Result<Self> {
        Ok(Self { keyspace: core.staged_keyspace(bucket, number).ok_or(Stop::Damaged)?, core, ticket, bucket })
    }

    fn address(&self, home: &Home, number: u64) -> PageAddress {
        PageAddress { bucket: self.bucket, keyspace: self.keyspace, key: home.page(number), is_stored: true }
    }
}

impl PageStore for Pages<'_> {
    /// An index has its id from the start, and collections are only read.
    fn make_home(&mut self, _: &mut Home) -> page::Result {
        Err(Stop::Damaged)
    }

    fn read(&mut self, home: &Home, number: u64) -> page::Result<&[u8]> {
        self.core.read_page(self.ticket, &self.address(home, number)).map_err(stop)?.ok_or(Stop::Damaged)
    }

    fn preload(&mut self, home: &Home, numbers: &mut dyn Iterator<Item = u64>) -> page::Result {
        let (is_cold, mut has_all, mut last) =
            (self.core.bucket(self.bucket).may_store_more(self.keyspace), true, None);
        for number in numbers.take_while(|_| is_cold).filter(|&number| last.replace(number) != Some(number)) {
            // A page that is cached counts as used now, or the loaded ones might push it out before its turn.
            let key = home.page(number).encode();
            has_all &= self.core.find_cached(self.bucket, self.core.key(self.keyspace, &key), true).is_some()
                || self.core.preload_page(self.ticket, &self.address(home, number)).map_err(stop)?;
        }
        if has_all { Ok(()) } else { Err(stop(Halt::Park)) }
    }

    fn splice(&mut self, home: &Home, number: u64, at: Range<usize>, with: &[&[u8]]) -> page::Result {
        let is_done = self.core.splice_page(self.ticket, &self.address(home, number), at, with).map_err(stop)?;
        is_done.then_some(()).ok_or(Stop::Damaged)
    }

    fn write(&mut self, home: &Home, number: u64, bytes: Option<&[u8]>) -> page::Result {
        self.core.write_page(&self.address(home, number), bytes);
        Ok(())
    }
}
