//! Transactions on their way through to a table.
//!
//! Each holds the keys that it writes or locks, and other commands on those wait for its end. Nothing
//! of a write is visible before PostgreSQL has committed it.

use foldhash::HashMap;
use nmdb_backend::Record;
use nmdb_backend::postgres::{Decision, Failure, Job, Plan, Rows, Transaction};

use super::{RowCopy, Stage};
use crate::engine::{Engine, Ticket};

struct Flight {
    ticket: Ticket,
    keys: Vec<String>,
    /// What each written row is to have beside it in the cache.
    abouts: Vec<(String, Record<'static>)>,
    waiters: Vec<Ticket>,
    bytes: usize,
}

#[derive(Default)]
pub struct Flights {
    by_id: HashMap<u64, Flight>,
    held: HashMap<String, u64>,
    last_id: u64,
    /// The values of all together.
    pub bytes: usize,
}

impl Flights {
    #[inline]
    pub fn hold_nothing(&self) -> bool {
        self.held.is_empty()
    }

    #[inline]
    pub fn holder(&self, key: &str) -> Option<u64> {
        if self.hold_nothing() { None } else { self.held.get(key).copied() }
    }

    pub fn wait_for(&mut self, id: u64, ticket: Ticket) {
        if let Some(flight) = self.by_id.get_mut(&id).filter(|flight| flight.waiters.last() != Some(&ticket)) {
            flight.waiters.push(ticket);
        }
    }

    pub fn note_writes(&mut self, id: u64, abouts: Vec<(String, Record<'static>)>, bytes: usize) {
        if let Some(flight) = self.by_id.get_mut(&id) {
            (flight.abouts, flight.bytes) = (abouts, bytes);
            self.bytes += bytes;
        }
    }
}

impl Engine {
    /// Posts a job for a command, and holds `keys`, which must be free, until its news comes.
    pub(super) fn take_off(
        &mut self,
        bucket: usize,
        ticket: Ticket,
        keys: Vec<String>,
        job: impl FnOnce(u64) -> Job,
    ) -> Result<u64, Failure> {
        let table = self.buckets[bucket].table_mut();
        let (id, flights) = (table.flights.last_id + 1, &mut table.flights);
        table.thread.post(bucket, job(id))?;
        flights.last_id = id;
        flights.held.extend(keys.iter().map(|key| (key.clone(), id)));
        flights.by_id.insert(id, Flight { ticket, keys, abouts: Vec::new(), waiters: Vec::new(), bytes: 0 });
        Ok(id)
    }

    pub fn begin_transaction(&mut self, bucket: usize, ticket: Ticket, plan: Plan) -> Result<u64, Failure> {
        let keys = match &plan {
            Plan::Write { writes, .. } => writes.iter().map(|write| write.key.clone()).collect(),
            Plan::Lock(keys) => keys.clone(),
        };
        let transaction =
            Transaction { plan, begin_by: self.now.instant + self.buckets[bucket].table().settings.timeout };
        self.take_off(bucket, ticket, keys, |id| Job::Write { id, transaction })
    }

    pub(super) fn take_locks(&mut self, bucket: usize, id: u64, mut rows: Rows, decision: Decision) {
        let Some(flight) = self.buckets[bucket].table().flights.by_id.get(&id) else { return };
        let (ticket, mut pins) = (flight.ticket, HashMap::default());
        for key in flight.keys.clone() {
            let copy = self.copy_of(bucket, &key, rows.remove(&key).flatten());
            if self.cached_record(bucket, &key).is_none_or(|record| record.version != copy.about.version) {
                self.cache_copy(bucket, &key, &copy, true);
            }
            pins.insert(key, Some(Ok(copy)));
        }
        if let Some(errand) = self.parking.get(ticket).map(|parked| &mut parked.errand)
            && matches!(errand.stage, Stage::Locking(own) if own == id)
        {
            (errand.pins, errand.missing, errand.stage) = (pins, 0, Stage::Locked(id, decision));
            self.parking.wake(ticket);
        }
    }

    /// Frees a job's keys, and wakes its command and those that wait for the keys.
    fn touch_down(&mut self, bucket: usize, id: u64) -> Option<Flight> {
        let flights = &mut self.buckets[bucket].table_mut().flights;
        let flight = flights.by_id.remove(&id)?;
        flights.bytes -= flight.bytes;
        flight.keys.iter().for_each(|key| _ = flights.held.remove(key));
        flight.waiters.iter().chain([&flight.ticket]).for_each(|&ticket| self.parking.wake(ticket));
        Some(flight)
    }

    pub(super) fn land(&mut self, bucket: usize, id: u64, mut rows: Result<Rows, Failure>) {
        let Some(Flight { ticket, abouts, .. }) = self.touch_down(bucket, id) else { return };
        let mut written = HashMap::default();
        for (key, about) in abouts {
            let row = rows.as_mut().ok().map(|rows| rows.remove(&key).flatten());
            written.insert(key, row.map(|row| RowCopy { row, is_partial: false, about }));
        }
        match &rows {
            Ok(_) => self.counters.postgres_commits += 1,
            Err(Failure::Conflict(key)) => {
                self.counters.postgres_conflicts += 1;
                written.insert(key.clone(), None);
            }
            Err(Failure::Unknown(_)) => self.doubt_copies(bucket),
            Err(_) => written.clear(),
        }
        self.note_written(bucket, &written);
        let Some(stage) = self.parking.get(ticket).map(|parked| &mut parked.errand.stage) else { return };
        *stage = match (std::mem::take(stage), rows) {
            (Stage::Committing(own, reply), rows) if own == id => Stage::Ended(rows.map(|_| reply)),
            (Stage::Locking(own) | Stage::Locked(own, _), Err(failure)) if own == id => Stage::Failed(failure),
            (other, _) => other,
        };
    }

    pub(super) fn take_answer(&mut self, bucket: usize, id: u64, answer: Result<serde_json::Value, Failure>) {
        let Some(flight) = self.touch_down(bucket, id) else { return };
        if matches!(answer, Err(Failure::Unknown(_))) {
            self.doubt_copies(bucket);
        }
        let resolved = answer.iter().filter_map(|answer| answer["keys"].as_array()).flatten();
        self.note_written(bucket, &resolved.filter_map(|key| Some((key.as_str()?.into(), None))).collect());
        if let Some(parked) = self.parking.get(flight.ticket) {
            parked.errand.stage = Stage::Answered(answer);
        }
    }
}
