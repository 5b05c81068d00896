//! Rows on their way from a table. One query is under way at a time, and all misses meanwhile make the next.

use std::collections::VecDeque;
use std::rc::Rc;

use foldhash::HashMap;
use nmdb_backend::Slot;
use nmdb_backend::postgres::{Failure, Read, RowQuery, Rows};

use nmdb_core::Core;
use nmdb_view::Run;

use super::command::{Stage, WeakCommand};
use super::copies::RowCopy;
use super::table::Table;

const QUERY_KEYS_MAX: usize = 256;
/// With this many keys queued, no more are loaded before a command needs them.
const AHEAD_KEYS_MAX: usize = 4096;

#[derive(Default)]
pub struct RowLoads {
    /// The keys for later queries, with who waits for each, and their order.
    queued: HashMap<String, Vec<WeakCommand>>,
    order: VecDeque<String>,
    /// Those of the query under way. One that is taken out again is void.
    asked: Option<HashMap<String, Vec<WeakCommand>>>,
    follows_write: bool,
}

impl RowLoads {
    fn queue(&mut self, key: &str) -> &mut Vec<WeakCommand> {
        self.queued.entry(key.into()).or_insert_with(|| {
            self.order.push_back(key.into());
            Vec::new()
        })
    }

    /// Has a row that is on its way asked for again. Returns whether there was one.
    fn void(&mut self, key: &str) -> bool {
        let waiters = self.asked.as_mut().and_then(|asked| asked.remove(key));
        waiters.map(|waiters| self.queue(key).extend(waiters)).is_some()
    }

    /// Loads a row that nobody waits for yet.
    fn ahead(&mut self, key: &str) {
        if self.queued.len() < AHEAD_KEYS_MAX && !self.asked.as_ref().is_some_and(|asked| asked.contains_key(key)) {
            self.queue(key);
        }
    }
}

impl Table {
    /// Loads a row for a command, unless it has asked before. It is woken when it has all that it asked for.
    pub fn want_row(&mut self, run: &mut Run<'_>, key: &str) {
        let shared = self.commands.enter(run);
        let (command, waiter) = (&mut *shared.borrow_mut(), Rc::downgrade(&shared));
        if command.pins.contains_key(key) {
            return;
        }
        command.pins.insert(key.into(), None);
        command.missing += 1;
        // A query that is under way may have looked before a fresh read began.
        let may_join = self.settings.read == Read::Cached;
        match self.loads.asked.as_mut().filter(|_| may_join).and_then(|asked| asked.get_mut(key)) {
            Some(waiters) => waiters.push(waiter),
            None => self.loads.queue(key).push(waiter),
        }
    }

    /// Starts to load a row for a request that is further back in a pipeline.
    pub fn load_row_ahead(&mut self, core: &mut Core, key: &[u8]) {
        if let Some(key) = self.key(key).filter(|_| self.settings.read == Read::Cached)
            && core.admission().is_served(Slot::of(key.as_bytes()))
            && self.cached_record(core, key).is_none_or(|record| self.vouches_for(&record).is_none())
        {
            self.loads.ahead(key);
        }
    }

    pub fn request_rows(&mut self, core: &mut Core) {
        let loads = &mut self.loads;
        if loads.asked.is_some() || loads.order.is_empty() {
            return;
        }
        let keys: Vec<_> = loads.order.drain(..loads.order.len().min(QUERY_KEYS_MAX)).collect();
        loads.asked = Some(keys.iter().filter_map(|key| loads.queued.remove_entry(key)).collect());
        core.counters_mut().postgres_queries += 1;
        core.counters_mut().postgres_loads += keys.len() as u64;
        let load = RowQuery { keys, follows_write: std::mem::take(&mut loads.follows_write) };
        if let Err(failure) = self.thread.load(self.bucket, load) {
            self.take_rows(core, Err(failure));
        }
    }

    pub fn take_rows(&mut self, core: &mut Core, mut rows: Result<Rows, Failure>) {
        let (value_bytes_max, pinned_bytes_max) = (core.budget().value_bytes_max, core.budget().message_bytes_max);
        for (key, waiters) in self.loads.asked.take().unwrap_or_default() {
            let row = rows.as_mut().map(|rows| rows.remove(&key).flatten()).map_err(|failure| failure.clone());
            let bytes = row.iter().flatten().map(String::len).sum::<usize>();
            let loaded = match row {
                Ok(_) if bytes > value_bytes_max => Err(Failure::Rejected(format!(
                    "a row of {bytes} bytes exceeds the limit of {value_bytes_max}; raise --max-value"
                ))),
                row => row.map(|row| self.copy_of(core, &key, row)),
            };
            loaded.iter().for_each(|copy| self.cache_copy(core, &key, copy, false));
            for command in waiters.iter().filter_map(WeakCommand::upgrade) {
                let command = &mut *command.borrow_mut();
                let Some(pin @ None) = command.pins.get_mut(&key) else { continue };
                command.pinned_bytes += bytes;
                let too_many = || Failure::Rejected("the command needs more rows at once than --memory allows".into());
                *pin = Some(if command.pinned_bytes > pinned_bytes_max { Err(too_many()) } else { loaded.clone() });
                command.missing -= 1;
                if command.missing == 0 {
                    command.waker.wake();
                }
            }
        }
    }

    /// For a client that says that the row has changed. A load that is under way may have looked before that.
    pub fn drop_copy(&mut self, core: &mut Core, key: &str) {
        self.doubt_copy(core, key);
        self.loads.void(key);
    }

    /// In a cluster: slots have come that another partition has written to, and its last changes may not have been told yet.
    pub fn take_over_slots(&mut self, core: &mut Core) {
        self.doubt_copies(core);
        let asked: Vec<_> = self.loads.asked.iter().flat_map(HashMap::keys).cloned().collect();
        asked.iter().for_each(|key| _ = self.loads.void(key));
    }

    /// Takes in that this server has written these rows, or with `None` that it does not know them any more.
    ///
    /// Only the reader's rows come in order with the notifications of changes. So these are cached in doubt, and
    /// read once more, which also brings what deferred triggers did to them.
    pub fn note_written(&mut self, core: &mut Core, rows: &HashMap<String, Option<RowCopy>>) {
        for (key, copy) in rows {
            self.queries.note_change();
            match copy {
                Some(copy) => self.cache_copy(core, key, copy, true),
                None => self.doubt_copy(core, key),
            }
            let loads = &mut self.loads;
            if !loads.void(key) && self.settings.read == Read::Cached {
                loads.ahead(key);
            }
            loads.follows_write = true;
        }
        self.commands.for_each(|command| {
            if !matches!(command.stage, Stage::Locked(..)) {
                command.pins.retain(|key, pin| match rows.get(key).filter(|_| pin.is_some()) {
                    Some(copy) => {
                        *pin = copy.clone().map(Ok);
                        pin.is_some()
                    }
                    None => true,
                });
            }
        });
    }
}
