//! Rows on their way from a table. One query is under way at a time, and all misses meanwhile make the next.

use std::collections::VecDeque;

use foldhash::HashMap;
use nmdb_backend::postgres::{Failure, Read, RowQuery, Rows};

use super::RowCopy;
use crate::engine::{Engine, Ticket};

const QUERY_KEYS_MAX: usize = 256;
/// With this many keys queued, no more are loaded before a command needs them.
const AHEAD_KEYS_MAX: usize = 4096;

#[derive(Default)]
pub struct Loads {
    /// The keys for later queries, with who waits for each, and their order.
    queued: HashMap<String, Vec<Ticket>>,
    order: VecDeque<String>,
    /// Those of the query under way. One that is taken out again is void.
    asked: Option<HashMap<String, Vec<Ticket>>>,
    follows_write: bool,
}

impl Loads {
    fn queue(&mut self, key: &str) -> &mut Vec<Ticket> {
        self.queued.entry(key.into()).or_insert_with(|| {
            self.order.push_back(key.into());
            Vec::new()
        })
    }

    /// Loads a row that nobody waits for yet.
    fn ahead(&mut self, key: &str) {
        if self.queued.len() < AHEAD_KEYS_MAX && !self.asked.as_ref().is_some_and(|asked| asked.contains_key(key)) {
            self.queue(key);
        }
    }
}

impl Engine {
    /// Loads a row for a command, unless it has asked before. It is woken when it has all that it asked for.
    pub fn want_row(&mut self, bucket: usize, key: &str, ticket: &mut Option<Ticket>) {
        let (ticket, parked) = self.parking.entry(ticket);
        let (errand, table) = (&mut parked.errand, self.buckets[bucket].table_mut());
        if errand.pins.contains_key(key) {
            return;
        }
        errand.pins.insert(key.into(), None);
        (errand.bucket, errand.missing) = (bucket, errand.missing + 1);
        // A query that is under way may have looked before a fresh read began.
        let may_join = table.settings.read == Read::Cached;
        match table.loads.asked.as_mut().filter(|_| may_join).and_then(|asked| asked.get_mut(key)) {
            Some(waiters) => waiters.push(ticket),
            None => table.loads.queue(key).push(ticket),
        }
    }

    /// Starts to load a row for a request that is further back in a pipeline.
    pub fn load_row_ahead(&mut self, bucket: usize, key: &[u8]) {
        let table = self.buckets[bucket].table();
        if let Some(key) = table.key(key).filter(|_| table.settings.read == Read::Cached)
            && self.cached_record(bucket, key).is_none_or(|record| table.vouches_for(&record).is_none())
        {
            self.buckets[bucket].table_mut().loads.ahead(key);
        }
    }

    pub(super) fn request_rows(&mut self, bucket: usize) {
        let table = self.buckets[bucket].table_mut();
        let loads = &mut table.loads;
        if loads.asked.is_some() || loads.order.is_empty() {
            return;
        }
        let keys: Vec<_> = loads.order.drain(..loads.order.len().min(QUERY_KEYS_MAX)).collect();
        loads.asked = Some(keys.iter().filter_map(|key| loads.queued.remove_entry(key)).collect());
        self.counters.postgres_queries += 1;
        self.counters.postgres_loads += keys.len() as u64;
        let load = RowQuery { keys, follows_write: std::mem::take(&mut loads.follows_write) };
        if let Err(failure) = table.thread.load(bucket, load) {
            self.take_rows(bucket, Err(failure));
        }
    }

    pub(super) fn take_rows(&mut self, bucket: usize, mut rows: Result<Rows, Failure>) {
        let (value_bytes_max, pinned_bytes_max) = (self.budget.value_bytes_max, self.budget.message_bytes_max);
        for (key, waiters) in self.buckets[bucket].table_mut().loads.asked.take().unwrap_or_default() {
            let row = rows.as_mut().map(|rows| rows.remove(&key).flatten()).map_err(|failure| failure.clone());
            let bytes = row.iter().flatten().map(String::len).sum::<usize>();
            let loaded = match row {
                Ok(_) if bytes > value_bytes_max => Err(Failure::Rejected(format!(
                    "a row of {bytes} bytes exceeds the limit of {value_bytes_max}; raise --max-value"
                ))),
                row => row.map(|row| self.copy_of(bucket, &key, row)),
            };
            loaded.iter().for_each(|copy| self.cache_copy(bucket, &key, copy, false));
            for ticket in waiters {
                let Some(errand) = self.parking.get(ticket).map(|parked| &mut parked.errand) else { continue };
                let Some(pin @ None) = errand.pins.get_mut(&key) else { continue };
                errand.pinned_bytes += bytes;
                let too_many = || Failure::Rejected("the command needs more rows at once than --memory allows".into());
                *pin = Some(if errand.pinned_bytes > pinned_bytes_max { Err(too_many()) } else { loaded.clone() });
                errand.missing -= 1;
                if errand.missing == 0 {
                    self.parking.wake(ticket);
                }
            }
        }
    }

    /// Takes in that this server has written these rows, or with `None` that it does not know them any more.
    ///
    /// Only the reader's rows come in order with the news of changes. So these are cached in doubt, and
    /// read once more, which also brings what deferred triggers did to them.
    pub(super) fn note_written(&mut self, bucket: usize, rows: &HashMap<String, Option<RowCopy>>) {
        for (key, copy) in rows {
            match copy {
                Some(copy) => self.cache_copy(bucket, key, copy, true),
                None => self.doubt_copy(bucket, key),
            }
            let table = self.buckets[bucket].table_mut();
            let loads = &mut table.loads;
            if let Some(waiters) = loads.asked.as_mut().and_then(|asked| asked.remove(key)) {
                loads.queue(key).extend(waiters);
            } else if table.settings.read == Read::Cached {
                loads.ahead(key);
            }
            loads.follows_write = true;
        }
        let errands = self.parking.all().map(|parked| &mut parked.errand);
        for errand in
            errands.filter(|errand| errand.bucket == bucket && !matches!(errand.stage, super::Stage::Locked(..)))
        {
            errand.pins.retain(|key, pin| match rows.get(key).filter(|_| pin.is_some()) {
                Some(copy) => {
                    *pin = copy.clone().map(Ok);
                    pin.is_some()
                }
                None => true,
            });
        }
    }
}
