//! What is remembered from one batch to the next, so that no group can hold up the rest for good.
//!
//! A timeout, a deadlock or a lost connection may be the fault of the moment or of the group. It counts
//! as the group's if the group has failed for a whole timeout, a later one then succeeds in a trial that
//! is rolled back, and the group fails once more. So an outage, or a lock on all rows, parks nothing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{Group, Position};

#[derive(Default)]
pub struct Trouble {
    /// The last try failed among its groups, so the next takes them one by one.
    pub needs_care: bool,
    stuck: Option<Stuck>,
    /// The bucket and the keys of the last stuck group that was parked, and until when that counts.
    blocked: Option<(String, BTreeSet<String>, Instant)>,
}

struct Stuck {
    position: Position,
    since: Instant,
    trials: usize,
    /// Why it failed right after a trial had succeeded.
    proof: Option<String>,
}

pub enum Treatment {
    Try,
    /// First make a trial of a later group. The number counts the earlier trials.
    TryAfterTrial(usize),
    Park(String),
}

impl Trouble {
    pub fn is_stuck(&self, group: &Group) -> bool {
        self.stuck.as_ref().is_some_and(|stuck| stuck.position == group.position)
    }

    pub fn treatment(&mut self, group: &Group, timeout: Duration) -> Treatment {
        match self.stuck.as_mut().filter(|stuck| stuck.position == group.position) {
            Some(Stuck { proof: Some(cause), .. }) => Treatment::Park(cause.clone()),
            Some(stuck) if stuck.since.elapsed() >= timeout => {
                stuck.trials += 1;
                Treatment::TryAfterTrial(stuck.trials - 1)
            }
            _ => Treatment::Try,
        }
    }

    pub fn note_failure(&mut self, group: &Group, began: Instant, proof: Option<String>) {
        let earlier = self.stuck.take().filter(|stuck| stuck.position == group.position);
        let (since, trials) = earlier.map_or((began, 0), |stuck| (stuck.since, stuck.trials));
        self.stuck = Some(Stuck { position: group.position, since, trials, proof });
    }

    /// For one more timeout, groups with any of these keys get no patience, or each would need its own proof.
    pub fn note_parked(&mut self, bucket: &str, group: &Group, timeout: Duration) {
        let keys = group.writes.iter().map(|write| write.key.clone()).collect();
        self.blocked = Some((bucket.into(), keys, Instant::now() + timeout));
    }

    pub fn is_blocked(&self, bucket: &str, group: &Group) -> bool {
        self.blocked.as_ref().is_some_and(|(name, keys, until)| {
            name == bucket && Instant::now() < *until && group.writes.iter().any(|write| keys.contains(&write.key))
        })
    }
}
