//! Reclaiming the pages of collections that no key has any more, and the expired fields of large hashes.
//!
//! Deleting, overwriting or expiring a collection touches only its head. The primary then finds the pages that are left,
//! and deletes them through the log. An id is never used twice, so a collection that is once seen without a head, and is
//! not being built, is gone for good. Slots that are not served here are left alone, since their heads may be on their way.

mod cached;
mod fields;
mod stored;

use std::time::{Duration, Instant};

use nmdb_backend::page::{OWNERS_NUMBER, PAGES_NUMBER, PageKey};
use nmdb_backend::{Change, KeyspaceId, Sequence};
use nmdb_core::{Core, Query, Responder, Step};
use nmdb_transport::Level;

use self::cached::CachedPass;
use self::fields::Purges;
use self::stored::StoredPass;
use crate::service::{Context, Service};

/// Between two passes lie this, and a rest that grows with what the last one had to look at in vain.
const PAUSE: Duration = Duration::from_secs(1);

/// Has a bucket's pages reclaimed without a pause. It is answered by the end of a pass that began later.
pub struct Reap {
    pub bucket: usize,
}

impl Query for Reap {
    type Answer = ();
}

/// What a pass over one bucket has learnt about the next.
struct Findings {
    rest: Duration,
    /// There may be more to do by then, even if nothing is written.
    due_ms: u64,
}

struct Pass {
    bucket: usize,
    pages: KeyspaceId,
    stored: Option<StoredPass>,
    cached: Option<CachedPass>,
    findings: Findings,
    /// It answers this many of the bucket's askers.
    askers: usize,
}

struct Schedule {
    not_before: Instant,
    /// The log's end when the last pass began.
    sequence: Sequence,
    due_ms: u64,
    askers: Vec<Responder<()>>,
}

pub struct Reaper {
    /// By bucket.
    schedules: Vec<Schedule>,
    pass: Option<Pass>,
    purges: Purges,
    /// The core's count of them. What was learnt before one is void.
    rewrites: u64,
}

fn may_reap(core: &Core, page: PageKey) -> bool {
    core.admission().is_free(page.slot) && !core.is_building(page)
}

fn delete(core: &mut Core, keyspace: KeyspaceId, keys: &[impl AsRef<[u8]>], is_stored: bool) {
    if keys.is_empty() {
        return;
    } else if is_stored {
        core.delete_pages(keyspace, keys);
    } else {
        let changes = keys.iter().map(|key| Change::Cached { keyspace, key: key.as_ref(), record: None });
        core.write(&changes.collect::<Vec<_>>(), Level::Async);
    }
    core.counters_mut().pages_reclaimed += keys.len() as u64;
}

impl Reaper {
    pub fn new(core: &Core) -> Self {
        let schedule =
            |_| Schedule { not_before: core.now().instant, sequence: Sequence(0), due_ms: 0, askers: Vec::new() };
        Self {
            schedules: core.buckets().iter().map(schedule).collect(),
            pass: None,
            purges: Purges::default(),
            rewrites: 0,
        }
    }

    fn begin_pass(&mut self, core: &mut Core) -> Option<Pass> {
        let (now, sequence) = (core.now(), core.sequence());
        let is_due = |it: &Schedule| {
            !it.askers.is_empty()
                || now.instant >= it.not_before && (it.sequence != sequence || it.due_ms <= now.unix_ms)
        };
        let due = self.schedules.iter_mut().enumerate().filter(|(_, schedule)| is_due(schedule));
        let with_pages =
            due.filter_map(|(bucket, schedule)| Some((bucket, core.bucket(bucket).keyspace(PAGES_NUMBER)?, schedule)));
        let (bucket, pages, schedule) = with_pages.min_by_key(|(.., schedule)| schedule.not_before)?;
        (schedule.sequence, schedule.due_ms) = (sequence, 0);
        let stored = core.bucket(bucket).keyspace(OWNERS_NUMBER).map(|owners| StoredPass::new(bucket, pages, owners));
        let cached = (core.bucket(bucket).tally(pages).cache_only > 0).then(|| CachedPass::new(core, bucket, pages));
        Some(Pass {
            bucket,
            pages,
            stored,
            cached,
            findings: Findings { rest: PAUSE, due_ms: u64::MAX },
            askers: schedule.askers.len(),
        })
    }

    /// Returns whether it has more to do at once.
    fn advance(&mut self, core: &mut Core) -> bool {
        let Some(Pass { bucket, stored, cached, findings, askers, .. }) = &mut self.pass else { return false };
        let step = match (&mut *cached, &mut *stored) {
            (Some(pass), _) => pass.advance(core, findings).inspect(|&step| _ = cached.take_if(|_| step == Step::Done)),
            (_, Some(pass)) => pass
                .advance(core, findings, &mut self.purges)
                .inspect(|&step| _ = stored.take_if(|_| step == Step::Done)),
            (None, None) => Ok(Step::Done),
        };
        if step.is_err() || stored.is_none() && cached.is_none() {
            // A store that fails has said so itself.
            let schedule = &mut self.schedules[*bucket];
            (schedule.not_before, schedule.due_ms) =
                (core.now().instant + findings.rest, if step.is_ok() { findings.due_ms } else { 0 });
            schedule.askers.drain(..*askers).for_each(|asker| asker.answer(()));
            self.pass = None;
        }
        self.pass.is_some() && step != Ok(Step::Waiting)
    }
}

impl Service for Reaper {
    fn answer(&mut self, cx: &mut Context<'_>) {
        cx.core().receive().into_iter().for_each(|(Reap { bucket }, asker)| self.schedules[bucket].askers.push(asker));
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        if self.pass.is_none() && self.purges.is_empty() {
            return;
        }
        let core = cx.executor.core();
        let is_void = !core.admission().is_primary() || self.rewrites != core.rewrites();
        self.pass.take_if(|pass| is_void || core.bucket(pass.bucket).keyspace(PAGES_NUMBER) != Some(pass.pages));
        self.pass.iter_mut().flat_map(|pass| &mut pass.cached).for_each(|pass| pass.catch_up(core));
        let may_delete = core.may_delete() && !core.admission().is_read_only();
        let has_more = if self.purges.is_empty() {
            may_delete && self.advance(core)
        } else {
            self.purges.advance(&mut cx.executor.engine)
        };
        if has_more {
            cx.turn.wake_within(Duration::ZERO);
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let core = cx.core();
        if self.pass.is_none() && core.admission().is_primary() {
            (self.pass, self.rewrites) = (self.begin_pass(core), core.rewrites());
        }
    }
}
