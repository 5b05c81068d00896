//! Parked commands: what each waits for, and what it has got so far.
//!
//! A parked command keeps no state of its own. It is run again from its start when it is woken, and
//! finds here the records and pages that it asked for.

use std::collections::BTreeMap;

use nmdb_backend::{KeyHash, KeyspaceId, Record};

use super::Engine;
use super::loads::{LoadId, Loaded, Loads, encoded};
use crate::database::Counted;
use crate::view::Listing;

/// Names a parked command. A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

#[derive(Default)]
pub struct Parked {
    needed: Vec<LoadId>,
    /// Loads for the requests that follow on the same stream. They outlive the command.
    ahead: Vec<LoadId>,
    /// How many of `needed` have no result yet.
    missing: usize,
    pub listings: Vec<Listing>,
    pub errand: crate::postgres::Errand,
    pub count: Option<Result<Counted, String>>,
    /// Set when an order is given to the replication node, and filled with its answer.
    pub order: Option<Option<Result<serde_json::Value, nmdb_transport::Refusal>>>,
}

#[derive(Default)]
pub struct Parking {
    pub loads: Loads,
    parked: BTreeMap<Ticket, Parked>,
    woken: Vec<Ticket>,
    next: u64,
    is_loading: bool,
}

impl Parking {
    /// The state behind `ticket`, which is issued if the command has none yet.
    pub fn entry(&mut self, ticket: &mut Option<Ticket>) -> (Ticket, &mut Parked) {
        let ticket = *ticket.get_or_insert_with(|| {
            self.next += 1;
            Ticket(self.next)
        });
        (ticket, self.parked.entry(ticket).or_default())
    }

    /// `None` if the command has gone, with its connection.
    pub fn get(&mut self, ticket: Ticket) -> Option<&mut Parked> {
        self.parked.get_mut(&ticket)
    }

    pub fn all(&mut self) -> impl Iterator<Item = &mut Parked> {
        self.parked.values_mut()
    }

    pub fn wake(&mut self, ticket: Ticket) {
        self.woken.push(ticket);
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    /// Oldest first, so that the commands on a key run in the order of their coming.
    pub fn take_woken(&mut self) -> Vec<Ticket> {
        let mut woken = std::mem::take(&mut self.woken);
        woken.sort_unstable();
        woken.dedup();
        woken
    }

    /// Keeps a key's record for the command until it ends, and loads it if need be. Returns whether
    /// it is there already.
    pub fn need(&mut self, ticket: &mut Option<Ticket>, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) -> bool {
        let (ticket, _) = self.entry(ticket);
        let load = self.loads.hold(hash, keyspace, key);
        let is_missing = load.result.is_none();
        if is_missing {
            load.waiters.push(ticket);
        }
        let parked = self.parked.entry(ticket).or_default();
        parked.needed.push(load.id);
        parked.missing += usize::from(is_missing);
        !is_missing
    }

    pub fn load_ahead(&mut self, ticket: Ticket, hash: KeyHash, keyspace: KeyspaceId, key: &[u8]) {
        if let Some(parked) = self.parked.get_mut(&ticket) {
            parked.ahead.push(self.loads.hold(hash, keyspace, key).id);
        }
    }

    /// Forgets what a command that has ended asked for. Its ticket lives on for the loads ahead.
    pub fn end_command(&mut self, ticket: Ticket) {
        let Some(parked) = self.parked.get_mut(&ticket) else { return };
        let ended = std::mem::take(parked);
        parked.ahead = ended.ahead;
        ended.needed.into_iter().for_each(|id| self.loads.release(id, ticket));
    }

    pub fn release(&mut self, ticket: Ticket) {
        let Some(parked) = self.parked.remove(&ticket) else { return };
        parked.needed.into_iter().chain(parked.ahead).for_each(|id| self.loads.release(id, ticket));
    }

    /// Keeps a held record current, and voids a load in flight.
    #[inline(always)]
    pub fn note_write(&mut self, hash: KeyHash, keyspace: KeyspaceId, key: &[u8], record: Option<Record<'_>>) {
        if let Some(id) = self.loads.find(hash, keyspace, key).map(|load| load.id) {
            self.settle(id, encoded(record));
        }
    }

    fn settle(&mut self, id: LoadId, result: Loaded) {
        for ticket in self.loads.settle(id, result) {
            if let Some(parked) = self.parked.get_mut(&ticket) {
                parked.missing -= 1;
                self.woken.extend((parked.missing == 0).then_some(ticket));
            }
        }
    }
}

impl Engine {
    /// Asks the database thread for the next batch of loads. Over the budget only the oldest
    /// command that waits is served, so that one always gets to its end.
    pub(super) fn request_loads(&mut self) {
        let parking = &mut self.parking;
        if parking.is_loading || !parking.loads.has_queue() {
            return;
        }
        let mut room = self.budget.loads.saturating_sub(parking.loads.bytes());
        let oldest = parking.parked.iter().find(|(_, parked)| parked.missing > 0).filter(|_| room == 0);
        let batch = match oldest {
            Some((_, parked)) => {
                room = self.budget.loads / 4;
                let batch = parking.loads.next_batch(Some(&parked.needed));
                let mut distinct: Vec<_> = parked.needed.iter().filter_map(|&id| parking.loads.get(id)).collect();
                distinct.sort_unstable_by_key(|load| std::ptr::from_ref(*load));
                distinct.dedup_by_key(|load| load.id);
                if distinct.iter().map(|load| load.bytes()).sum::<usize>() > self.budget.message_bytes_max {
                    let cause = "the command needs more records at once than --memory allows; ask for fewer keys";
                    let missing: Vec<_> =
                        distinct.iter().filter(|load| load.result.is_none()).map(|load| load.id).collect();
                    return missing.into_iter().for_each(|id| parking.settle(id, Err(cause.into())));
                }
                batch
            }
            None if room == 0 => return,
            None => parking.loads.next_batch(None),
        };
        if batch.is_empty() {
            return;
        }
        parking.is_loading = true;
        let load = move |database: &mut nmdb_backend::database::Database| {
            let mut bytes = 0;
            let results = batch.into_iter().map_while(|wanted| {
                let loaded = (bytes < room).then(|| database.load(wanted.keyspace, &wanted.key))?;
                bytes += loaded.iter().flatten().map(Vec::len).sum::<usize>();
                Some((wanted.id, loaded.map_err(|error| error.to_string())))
            });
            results.collect::<Vec<_>>()
        };
        self.ask(load, |engine, results| {
            engine.parking.is_loading = false;
            engine.counters.loads += results.len() as u64;
            for (id, loaded) in results {
                if engine.parking.loads.get(id).is_some_and(|load| load.result.is_none()) {
                    engine.parking.settle(id, loaded);
                }
            }
        });
    }
}
