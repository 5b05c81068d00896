//! Finding a bucket's largest cached values, by walking its cache in slices while somebody watches.

use std::time::{Duration, Instant};

use nmdb_core::{Core, Pace, Part, Step, Values, Walk};
use nmdb_requests::KeyName;

use super::top::LISTED;

/// For one tick.
const PACE: Pace = Pace { records: 2048, bytes: usize::MAX };
/// The walk goes on for this long after a report.
const WATCH_TIME: Duration = Duration::from_secs(10);

/// Sizes with their keys, the largest first.
type List = Vec<(usize, KeyName)>;

#[derive(Default)]
pub struct Largest {
    asked_at: Option<Instant>,
    walk: Option<Walk>,
    /// Of the walk under way, and of the last whole one.
    found: List,
    earlier: Option<List>,
}

impl Largest {
    pub fn ask(&mut self, now: Instant) -> List {
        self.asked_at = Some(now);
        self.earlier.as_ref().unwrap_or(&self.found).clone()
    }

    pub fn search(&mut self, core: &mut Core, bucket: usize) {
        if self.asked_at.is_none_or(|at| core.now().instant - at >= WATCH_TIME) {
            return *self = Self::default();
        }
        let numbered = core.bucket(bucket).keyspaces().filter_map(|id| Some((id, core.bucket(bucket).number_of(id)?)));
        let numbered: Vec<_> = numbered.collect();
        let walk = self.walk.get_or_insert_with(|| Walk::new([Part::whole_cache(bucket)], PACE, Values::AsHeld));
        let step = walk.advance(core, |visit| {
            let bytes = visit.record.value.len();
            let rank = self.found.partition_point(|(other, _)| *other >= bytes);
            if rank < LISTED
                && let Some(&(_, database)) = numbered.iter().find(|(id, _)| *id == visit.keyspace)
            {
                self.found.insert(rank, (bytes, KeyName::new(database, visit.key)));
                self.found.truncate(LISTED);
            }
        });
        if step != Ok(Step::More) {
            (self.walk, self.earlier) = (None, Some(std::mem::take(&mut self.found)));
        }
    }
}
