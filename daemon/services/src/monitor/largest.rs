//! Finding a bucket's largest cached values of each type, by walking its cache in slices while somebody watches.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nmdb_backend::Record;
use nmdb_backend::collection::Collection;
use nmdb_core::{Core, Pace, Part, Step, Values, Walk};
use nmdb_requests::KeyName;

use super::top::LISTED;

/// For one tick.
const PACE: Pace = Pace { records: 2048, bytes: usize::MAX };
/// The walk goes on for this long after a report.
const WATCH_TIME: Duration = Duration::from_secs(10);

/// For each type, sizes with their keys, the largest first.
type Lists = BTreeMap<&'static str, Vec<(u64, KeyName)>>;

#[derive(Default)]
pub struct Largest {
    asked_at: Option<Instant>,
    walk: Option<Walk>,
    /// Of the walk under way, and of the last whole one.
    found: Lists,
    earlier: Option<Lists>,
}

/// A collection's record is only its head.
fn size(record: &Record<'_>) -> u64 {
    let head = record.kind.is_collection().then(|| Collection::decode(record)).flatten();
    record.value.len() as u64 + head.filter(Collection::has_pages).map_or(0, |head| head.bytes())
}

impl Largest {
    /// Each with its type and its size, the largest first.
    pub fn ask(&mut self, now: Instant) -> Vec<(&'static str, u64, &KeyName)> {
        self.asked_at = Some(now);
        let lists = self.earlier.as_ref().unwrap_or(&self.found).iter();
        let mut all: Vec<_> =
            lists.flat_map(|(&kind, list)| list.iter().map(move |(bytes, name)| (kind, *bytes, name))).collect();
        all.sort_by_key(|(_, bytes, _)| Reverse(*bytes));
        all
    }

    /// Why a larger key may be missing: the first walk is under way, or some keys are only on the disk.
    pub fn why_partial(&self, core: &Core, bucket: usize) -> Option<&'static str> {
        let bucket = core.bucket(bucket);
        let has_uncached = bucket.keyspaces().any(|keyspace| bucket.may_store_more(keyspace));
        self.earlier.is_none().then_some("searching").or(has_uncached.then_some("cached_only"))
    }

    pub fn search(&mut self, core: &mut Core, bucket: usize) {
        if self.asked_at.is_none_or(|at| core.now().instant - at >= WATCH_TIME) {
            return *self = Self::default();
        }
        let numbered = core.bucket(bucket).keyspaces().filter_map(|id| Some((id, core.bucket(bucket).number_of(id)?)));
        let numbered: Vec<_> = numbered.collect();
        let walk = self.walk.get_or_insert_with(|| Walk::new([Part::whole_cache(bucket)], PACE, Values::AsHeld));
        let step = walk.advance(core, |visit| {
            let Some(&(_, database)) = numbered.iter().find(|(id, _)| *id == visit.keyspace) else { return };
            let (bytes, list) = (size(&visit.record), self.found.entry(visit.record.kind.name()).or_default());
            let rank = list.partition_point(|(other, _)| *other >= bytes);
            if rank < LISTED {
                list.insert(rank, (bytes, KeyName::new(database, visit.key)));
                list.truncate(LISTED);
            }
        });
        if step != Ok(Step::More) {
            (self.walk, self.earlier) = (None, Some(std::mem::take(&mut self.found)));
        }
    }
}
