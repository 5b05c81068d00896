//! Finding the keys that expire, on time, although most of them may be on disk.
//!
//! The soonest are kept in a queue of bounded size, which a search of the bucket fills and every write keeps current.
//! When it overflows, the latest are left out, and the bucket is searched again before their time comes.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::HashMap;
use nmdb_backend::{KeyspaceId, Slot};
use nmdb_commands::Hub;
use nmdb_core::{Core, KeyChange, Observer, Pace, Part, Step, Values, Walk};

const PACE: Pace = Pace { records: 512, bytes: 64 << 10 };
/// What a key in the queue costs beside its name.
const KEY_BYTES: usize = 128;
/// More that are due wait for the next turn.
const TURN_KEYS_MAX: usize = 4096;
/// A search is not begun again sooner than this, and is begun in any case this long before it is needed.
const REST_MS: u64 = 1000;
const LEAD_MS: u64 = 10_000;

type Name = (KeyspaceId, Rc<[u8]>);

struct Queue {
    bucket: usize,
    by_time: BTreeSet<(u64, Name)>,
    by_name: HashMap<Name, u64>,
    bytes: usize,
    bytes_max: usize,
    /// The earliest expiry that was left out since the last search began.
    horizon_ms: u64,
}

impl Queue {
    fn remove(&mut self, name: &Name) {
        if let Some((name, expires_ms)) = self.by_name.remove_entry(name) {
            self.bytes -= KEY_BYTES + name.1.len();
            self.by_time.remove(&(expires_ms, name));
        }
    }

    /// 0 is never.
    fn set(&mut self, keyspace: KeyspaceId, key: &[u8], expires_ms: u64) {
        if expires_ms == 0 && self.by_name.is_empty() {
            return;
        }
        let name = (keyspace, Rc::from(key));
        self.remove(&name);
        if expires_ms != 0 {
            self.bytes += KEY_BYTES + key.len();
            self.by_name.insert(name.clone(), expires_ms);
            self.by_time.insert((expires_ms, name));
        }
        while let Some((latest_ms, name)) = self.by_time.last().filter(|_| self.bytes > self.bytes_max).cloned() {
            self.horizon_ms = self.horizon_ms.min(latest_ms);
            self.remove(&name);
        }
    }
}

impl Observer for Queue {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        if change.database.is_some_and(|(bucket, _)| bucket == self.bucket) {
            self.set(change.key.keyspace, change.key.bytes, change.record.map_or(0, |record| record.expires_ms));
        }
    }
}

pub struct Expiries {
    queue: Rc<RefCell<Queue>>,
    search: Option<Walk>,
    searched_at_ms: u64,
    /// The core's count of them. What was learnt before one is void.
    rewrites: u64,
}

impl Expiries {
    pub fn start(core: &mut Core, bucket: usize) -> Self {
        let (by_time, by_name, bytes_max) = (BTreeSet::new(), HashMap::default(), core.budget().total / 8);
        let queue =
            Rc::new(RefCell::new(Queue { bucket, by_time, by_name, bytes: 0, bytes_max, horizon_ms: u64::MAX }));
        core.observe(&queue);
        Self { queue, search: Some(walk(core, bucket)), searched_at_ms: 0, rewrites: core.rewrites() }
    }

    pub fn bytes(&self) -> usize {
        self.queue.borrow().bytes
    }

    pub fn next_ms(&self) -> Option<u64> {
        self.queue.borrow().by_time.first().map(|(expires_ms, _)| *expires_ms)
    }

    pub fn forget(&mut self, keyspace: KeyspaceId, key: &[u8]) {
        self.queue.borrow_mut().set(keyspace, key, 0);
    }

    pub fn announce(&mut self, core: &mut Core, hub: &Hub) {
        if self.rewrites != core.rewrites() {
            let bucket = self.queue.borrow().bucket;
            *self = Self::start(core, bucket);
        }
        let queue = &mut *self.queue.borrow_mut();
        for _ in 0..TURN_KEYS_MAX {
            let Some((_, name)) = queue.by_time.first().filter(|(ms, _)| *ms <= core.now().unix_ms).cloned() else {
                return;
            };
            queue.remove(&name);
            let is_own = core.admission().is_primary() && core.admission().is_served(Slot::of(&name.1));
            core.bucket(queue.bucket).number_of(name.0).inspect(|&it| hub.key_vanished((it, &name.1), false, is_own));
        }
    }

    /// One slice of the search. Returns whether more can be done at once.
    pub fn search(&mut self, core: &mut Core) -> bool {
        let (now_ms, bucket) = (core.now().unix_ms, self.queue.borrow().bucket);
        let Some(search) = &mut self.search else {
            let queue = &mut *self.queue.borrow_mut();
            let is_due = queue.bytes < queue.bytes_max / 2 || queue.horizon_ms < now_ms + LEAD_MS;
            if queue.horizon_ms != u64::MAX && is_due && now_ms >= self.searched_at_ms + REST_MS {
                if queue.horizon_ms <= now_ms {
                    log::warn!("more keys expire at once than can be announced; raise --memory");
                }
                (self.search, queue.horizon_ms) = (Some(walk(core, bucket)), u64::MAX);
            }
            return self.search.is_some();
        };
        let keyspaces: Vec<_> = core.bucket(bucket).keyspaces().collect();
        let step = search.advance(core, |visit| {
            if visit.record.expires_ms != 0 && keyspaces.contains(&visit.keyspace) {
                self.queue.borrow_mut().set(visit.keyspace, visit.key, visit.record.expires_ms);
            }
        });
        // A store that fails has said so itself.
        if matches!(step, Ok(Step::Done) | Err(_)) {
            (self.search, self.searched_at_ms) = (None, now_ms);
        }
        step == Ok(Step::More)
    }
}

fn walk(core: &Core, bucket: usize) -> Walk {
    let parts = core.bucket(bucket).keyspaces().map(Part::stored).chain([Part::cache_only(bucket)]);
    Walk::new(parts, PACE, Values::Unwanted).only_current()
}
