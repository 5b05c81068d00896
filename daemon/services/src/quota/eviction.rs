//! Choosing the keys that leave the disk.
//!
//! A hand goes round the stored keys. Of those that it passes, and that are neither cached nor lately read, the quarter
//! that were written longest ago go. Only when a whole lap has found none does it take those that are in more use.

use std::time::{Duration, Instant};

use nmdb_backend::collection::Collection;
use nmdb_backend::database::Row;
use nmdb_backend::{Change, KeyspaceId, StoredKey};
use nmdb_core::{Core, Pace, Part, Values, Walk};
use nmdb_requests::Executor;
use nmdb_transport::Level;

const PACE: Pace = Pace { records: 256, bytes: 256 << 10 };
/// This many are compared, and one in `PARTS` of them goes.
const CANDIDATES: usize = 256;
const PARTS: usize = 4;
/// After a lap that found no key at all, or that the store could not read.
const PAUSE: Duration = Duration::from_secs(1);

/// The least comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Use {
    None,
    ReadLately,
    Cached,
}

pub struct Victim {
    pub bucket: usize,
    key: StoredKey,
    version: u64,
    pub bytes: u64,
    /// Those of a collection, which the reaper frees.
    pub page_bytes: u64,
}

pub struct Eviction {
    buckets: Vec<usize>,
    hand: Option<Walk>,
    candidates: Vec<Victim>,
    /// A key in more use than this stays.
    use_max: Use,
    /// The least that this lap has seen.
    use_seen: Option<Use>,
    paused_until: Option<Instant>,
}

fn use_of(core: &Core, bucket: usize, keyspace: KeyspaceId, key: &[u8]) -> Use {
    let key = core.key(keyspace, key);
    match core.bucket(bucket).cached(key) {
        Some(_) => Use::Cached,
        None if core.was_loaded_lately(key) => Use::ReadLately,
        None => Use::None,
    }
}

impl Eviction {
    pub fn new(buckets: Vec<usize>) -> Self {
        Self { buckets, hand: None, candidates: Vec::new(), use_max: Use::None, use_seen: None, paused_until: None }
    }

    /// Whether the last lap found nothing to evict.
    pub fn is_exhausted(&self) -> bool {
        self.paused_until.is_some()
    }

    /// For when there is room. The hand stays where it is.
    pub fn rest(&mut self) {
        self.candidates.clear();
        self.paused_until = None;
    }

    /// Returns keys that are to go now, with at most about `bytes`, and whether there is more to do at once.
    pub fn advance(&mut self, core: &mut Core, bytes: u64) -> (Vec<Victim>, bool) {
        let now = core.now().instant;
        if self.paused_until.is_some_and(|until| now < until) {
            return (Vec::new(), false);
        }
        let keyspaces = self.buckets.iter().flat_map(|&bucket| core.bucket(bucket).keyspaces());
        let hand = self
            .hand
            .get_or_insert_with(|| Walk::new(keyspaces.map(Part::stored), PACE, Values::AsHeld).only_current());
        let rows = match hand.next_rows(core) {
            Ok(None) if !hand.is_done() => return (Vec::new(), false),
            Ok(rows) => rows.unwrap_or_default(),
            // A store that fails has said so itself.
            Err(_) => {
                hand.skip_part();
                Vec::new()
            }
        };
        let is_lap_over = self.hand.take_if(|hand| hand.is_done()).is_some();
        rows.into_iter().for_each(|row| self.consider(core, row));
        let victims =
            if is_lap_over || self.candidates.len() >= CANDIDATES { self.choose(core, bytes) } else { Vec::new() };
        if is_lap_over {
            self.paused_until = self.use_seen.is_none().then(|| now + PAUSE);
            self.use_max = self.use_seen.take().unwrap_or(Use::None);
        }
        (victims, true)
    }

    fn consider(&mut self, core: &mut Core, row: Row) {
        let (keyspace, record) = (row.key.keyspace(), row.record());
        let Some(bucket) = core.bucket_of(keyspace).filter(|_| core.admission().is_served(row.key.slot())) else {
            return;
        };
        let used = use_of(core, bucket, keyspace, row.key.key());
        self.use_seen = Some(self.use_seen.map_or(used, |seen| seen.min(used)));
        if used <= self.use_max {
            let head =
                record.kind.is_collection().then(|| Collection::decode(&core.decompress(record).ok()?)).flatten();
            let page_bytes = head.filter(Collection::has_pages).map_or(0, |head| head.bytes());
            let (version, bytes) = (record.version, (row.key.key().len() + row.length) as u64);
            self.candidates.push(Victim { bucket, key: row.key, version, bytes, page_bytes });
        }
    }

    fn choose(&mut self, core: &Core, bytes: u64) -> Vec<Victim> {
        let rank = |victim: Victim| {
            let (keyspace, key) = (victim.key.keyspace(), victim.key.key());
            // It may have been used since the hand passed it.
            let (used, bucket) = (use_of(core, victim.bucket, keyspace, key), core.bucket(victim.bucket));
            let idle_s = bucket.idle_s(core.key(keyspace, key)).unwrap_or(0);
            let may_go = used <= self.use_max && core.admission().is_free(victim.key.slot());
            may_go.then_some(((used, std::cmp::Reverse(idle_s), victim.version), victim))
        };
        let mut ranked: Vec<_> = std::mem::take(&mut self.candidates).into_iter().filter_map(rank).collect();
        ranked.sort_unstable_by_key(|(rank, _)| *rank);
        ranked.truncate(ranked.len().div_ceil(PARTS));
        let mut freed = 0;
        let is_needed = |victim: &Victim| {
            let is_needed = freed < bytes;
            freed += victim.bytes + victim.page_bytes;
            is_needed
        };
        ranked.into_iter().map(|(_, victim)| victim).take_while(is_needed).collect()
    }
}

/// A logged deletion, so that mirrors agree.
pub fn evict(executor: &mut Executor, victim: &Victim) {
    let (keyspace, key, core) = (victim.key.keyspace(), victim.key.key(), executor.core());
    core.write(&[Change::Stored { keyspace, key, record: None }], Level::Async);
    let (number, hub) = (core.bucket(victim.bucket).number_of(keyspace), &executor.tenants()[victim.bucket].hub);
    number.into_iter().filter(|_| hub.wants_evictions()).for_each(|number| hub.key_vanished((number, key), true, true));
}
