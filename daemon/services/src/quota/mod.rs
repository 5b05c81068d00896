//! Holding buckets to their quotas on the disk, and those that evict to `--disk`.
//!
//! A write does not know what it replaces, so only a round of the store tells what a bucket holds. Until then all
//! that was written counts. Near a limit the rounds are hurried and the writers wait for them, so nothing is refused
//! or evicted on a guess.

mod eviction;
mod ledger;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_core::{BucketRoom, Core};
use nmdb_requests::Executor;
use nmdb_transport::reactor::Event;
use serde_json::Value;

use self::eviction::Eviction;
use self::ledger::{Ledger, Usage};
use crate::service::{Context, Service};

/// A limit has a margin of this part of it. A bucket that refuses may pass it by that, and one that evicts stays that far below.
const MARGIN_PARTS: u64 = 16;
/// How long the writers of a full bucket wait to learn whether deletions have made room.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    /// Of keys and records in the store.
    pub bytes_max: Option<u64>,
    pub evicts: bool,
}

struct Limit {
    /// `None` is the limit of the whole server.
    bucket: Option<usize>,
    bytes_max: u64,
    eviction: Option<Eviction>,
    /// Since when it is full, and has had changes that the store has not got.
    unsettled_since: Option<Instant>,
}

pub struct Quotas {
    quotas: Vec<Quota>,
    limits: Vec<Limit>,
    ledger: Rc<RefCell<Ledger>>,
    /// By bucket.
    evicted: Vec<u64>,
}

impl Quotas {
    /// `None` if there is no limit to hold.
    pub fn start(quotas: Vec<Quota>, core: &mut Core) -> Option<Self> {
        let limit = |bucket, bytes_max, evicting: Vec<usize>| {
            let eviction = (!evicting.is_empty()).then(|| Eviction::new(evicting));
            Limit { bucket, bytes_max, eviction, unsettled_since: None }
        };
        let of_bucket = |(bucket, quota): (usize, &Quota)| {
            Some(limit(Some(bucket), quota.bytes_max?, Vec::from_iter(quota.evicts.then_some(bucket))))
        };
        let mut limits: Vec<_> = quotas.iter().enumerate().filter_map(of_bucket).collect();
        let evicting: Vec<_> = (0..quotas.len()).filter(|&bucket| quotas[bucket].evicts).collect();
        let capacity = core.disk()?.capacity().filter(|_| !evicting.is_empty());
        limits.extend(capacity.map(|bytes_max| limit(None, bytes_max, evicting)));
        if limits.iter().any(|limit| limit.eviction.is_some()) {
            core.remember_loads();
        }
        (!limits.is_empty()).then(|| Self {
            ledger: Ledger::start(core),
            evicted: vec![0; quotas.len()],
            quotas,
            limits,
        })
    }

    fn set_rooms(&mut self, core: &mut Core) {
        self.ledger.borrow_mut().catch_up(core);
        let mut rooms = vec![BucketRoom::Now; self.quotas.len()];
        for limit in &mut self.limits {
            let usage = self.ledger.borrow().usage(core, limit.bucket);
            let room = limit.room(core, usage);
            // The directory's own limit refuses the other buckets.
            let held =
                (0..rooms.len()).filter(|&it| limit.bucket.map_or(self.quotas[it].evicts, |bucket| bucket == it));
            held.for_each(|bucket| rooms[bucket] = rooms[bucket].clone().max(room.clone()));
        }
        rooms.into_iter().enumerate().for_each(|(bucket, room)| core.set_bucket_room(bucket, room));
    }
}

impl Limit {
    fn margin(&self) -> u64 {
        self.bytes_max / MARGIN_PARTS
    }

    fn room(&mut self, core: &mut Core, usage: Usage) -> BucketRoom {
        let can_evict = self.eviction.as_ref().is_some_and(|eviction| !eviction.is_exhausted());
        let (at_most, now) = (usage.stored + usage.written, core.now().instant);
        let ceiling = self.bytes_max + if can_evict { 0 } else { self.margin() };
        if usage.has_changed && (at_most >= ceiling - self.margin() / 2 || usage.stored >= self.bytes_max) {
            core.hurry_store();
        }
        if usage.stored < self.bytes_max || can_evict {
            self.unsettled_since = None;
            return if at_most < ceiling { BucketRoom::Now } else { BucketRoom::Later };
        }
        self.unsettled_since = self.unsettled_since.or(Some(now)).filter(|_| usage.has_changed);
        if self.unsettled_since.is_some_and(|since| now - since < PATIENCE) {
            return BucketRoom::Later;
        }
        BucketRoom::Never(
            match self.bucket {
                Some(bucket) => format!(
                    "the bucket {} has no space left in its `disk` quota of {} bytes; delete keys or raise it",
                    core.bucket(bucket).name(),
                    self.bytes_max
                ),
                None => "no space is left within --disk, and there is no key to evict; delete keys or raise it".into(),
            }
            .into(),
        )
    }

    /// What is to be evicted. A store that has filled the directory with less than it should hold must lose more.
    fn excess(&self, core: &Core, usage: Usage) -> u64 {
        let is_full = self.bucket.is_none() && core.disk().is_some_and(|disk| disk.progress().fullness.is_some());
        let wanted = self.bytes_max - if is_full { 4 * self.margin() } else { self.margin() };
        usage.stored.saturating_sub(usage.evicted).saturating_sub(wanted)
    }
}

impl Service for Quotas {
    fn begin_turn(&mut self, cx: &mut Context<'_>, _: &[Event]) {
        self.set_rooms(cx.core());
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        for limit in &mut self.limits {
            let core = cx.executor.core();
            let excess = limit.excess(core, self.ledger.borrow().usage(core, limit.bucket));
            let Some(eviction) = &mut limit.eviction else { continue };
            if excess == 0 || !core.admission().is_primary() || core.admission().is_read_only() {
                eviction.rest();
            } else if core.may_delete() {
                let (victims, is_more) = eviction.advance(core, excess);
                for victim in victims {
                    eviction::evict(cx.executor, &victim);
                    self.ledger.borrow_mut().note_evicted(cx.executor.core(), &victim);
                    self.evicted[victim.bucket] += 1;
                }
                if is_more {
                    cx.turn.wake_within(Duration::ZERO);
                }
            }
        }
    }

    fn report(&self, _: &Executor, shown: Range<usize>, report: &mut Value) {
        for (place, bucket) in shown.enumerate() {
            report["buckets"][place]["disk_limit_bytes"] = self.quotas[bucket].bytes_max.into();
            report["buckets"][place]["evicted_from_disk"] = self.evicted[bucket].into();
        }
    }
}
