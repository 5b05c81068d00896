//! Making one partition's share of a listing or a count: first from the store, and then from the cache.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use nmdb_backend::{KeyspaceId, Slot, StoredKey, Watermarks, glob};
use nmdb_commands::listing::{Extent, POSITION_END, from_text, position_of, to_text};
use nmdb_core::{Answer, Core, Counted, DATABASES, Pace, Part, Step, Values, Visit, Walk};
use nmdb_mirror::cluster::Slots;
use nmdb_transport::{Refusal, RefusalKind};

use super::{Share, ShareRequest, UNTIL_WOKEN, Wanted, slots_of};
use crate::cluster::moves::held;
use crate::cluster::state::ClusterState;
use crate::service::{AdminRequest, AdminResponder};

const PACE: Pace = Pace { records: 1024, bytes: 256 << 10 };
/// A share is cut short at this, or at more where there is much memory. As JSON it may take six times as much.
const BYTES_MAX: usize = 4 << 20;
const CONFIRMING_PAUSE: Duration = Duration::from_millis(1);
const KEY_OVERHEAD_BYTES: usize = 32;
/// The cache has no order, so each share must go through all of it. One has at least this part of it, however few keys are
/// asked for, and so a whole scan goes through it only so often.
const CACHE_PARTS: usize = 32;

/// The keys in a stretch of positions, which is shortened if they are too many.
struct Found {
    keyspace: Option<KeyspaceId>,
    from: u64,
    until: u64,
    pattern: Option<Vec<u8>>,
    kind: Option<String>,
    /// `None` if they are only counted.
    keys: Option<BTreeSet<(u64, Vec<u8>)>>,
    bytes_max: usize,
    bytes: usize,
    looked_at: usize,
}

impl Found {
    fn visit(&mut self, slots: &Slots, Visit { keyspace, key, record, .. }: Visit<'_>) {
        let position = position_of(key);
        if Some(keyspace) != self.keyspace
            || !(self.from..self.until).contains(&position)
            || !slots.contains(Slot::of(key))
        {
            return;
        }
        self.looked_at += 1;
        let is_wanted = self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key))
            && self.kind.as_ref().is_none_or(|kind| kind == record.kind.name());
        let Some(keys) = self.keys.as_mut().filter(|_| is_wanted) else { return };
        self.bytes += if keys.insert((position, key.into())) { KEY_OVERHEAD_BYTES + key.len() } else { 0 };
        while self.bytes > self.bytes_max && keys.first().map(|it| it.0) < keys.last().map(|it| it.0) {
            self.until = keys.last().map_or(self.until, |(last, _)| *last);
            let cut = keys.split_off(&(self.until, Vec::new()));
            self.bytes -= cut.iter().map(|(_, key)| KEY_OVERHEAD_BYTES + key.len()).sum::<usize>();
        }
    }
}

enum Stage {
    /// It ends with the slot in which it has looked at `count` keys.
    Stored {
        walk: Walk,
        count: usize,
        extent: Extent,
    },
    Cached {
        walk: Walk,
        is_sample: bool,
    },
    /// The partition has no keys but those of the share's slots, so the store's own count will do.
    Counting {
        answer: Option<Answer<Result<Counted, String>>>,
        exactly: Option<u8>,
    },
    /// What it has seen must not be undone by a failover.
    Confirming {
        need: Watermarks,
        since: Instant,
    },
}

pub struct Sharing {
    responder: AdminResponder,
    bucket: usize,
    database: u8,
    share: Share,
    found: Found,
    stage: Stage,
    /// The admission's count of them, when the slots were last found to be served.
    changes: u64,
}

impl Sharing {
    pub fn begin(core: &mut Core, state: &ClusterState, request: &AdminRequest<'_>) -> Result<Self, Refusal> {
        let (ShareRequest { from, until, wanted, .. }, bucket) = (request.parse()?, request.asker.bucket);
        let (database, count, pattern, kind, extent) = match wanted.clone() {
            Wanted::Keys { database, count, pattern, kind, extent } => (database, count.max(1), pattern, kind, extent),
            Wanted::Count { database } => (database, usize::MAX, None, None, Extent::All),
            Wanted::Estimates => (0, usize::MAX, None, None, Extent::All),
        };
        if from >= until || until > POSITION_END || usize::from(database) >= DATABASES {
            return Err(Refusal::new(RefusalKind::Malformed, "there is no such stretch or SELECT number"));
        }
        let owned = state.led().map(|partition| partition.slots.clone()).unwrap_or_default();
        let slots: Slots = slots_of(from, until).iter().filter(|&slot| owned.contains(slot)).collect();
        let (own, keyspace) = (core.bucket(bucket), core.bucket(bucket).keyspace(database));
        let has_cached = keyspace.is_some_and(|it| own.tally(it).cache_only > 0) && extent == Extent::All;
        let count = if has_cached { count.max(own.cache().items() / CACHE_PARTS) } else { count };
        let stored = keyspace.filter(|&it| own.tally(it).stored > 0 || own.may_store_more(it));
        let stage = match wanted {
            Wanted::Estimates => Stage::counting(core, bucket, None),
            Wanted::Count { .. } if held(core) == slots => Stage::counting(core, bucket, Some(database)),
            _ => Stage::Stored { walk: walk_of(stored, &slots, count), count, extent },
        };
        let (pattern, keys) =
            (pattern.as_deref().and_then(from_text), matches!(wanted, Wanted::Keys { .. }).then(BTreeSet::new));
        let bytes_max = BYTES_MAX.max(core.budget().total / CACHE_PARTS).min(core.budget().message_bytes_max / 8);
        Ok(Self {
            responder: request.responder.clone(),
            bucket,
            database,
            share: Share { slots, ..Share::default() },
            found: Found { keyspace, from, until, pattern, kind, keys, bytes_max, bytes: 0, looked_at: 0 },
            stage,
            changes: u64::MAX,
        })
    }

    /// Returns how soon it has more to do, or `None` once it has ended.
    pub fn advance(&mut self, core: &mut Core) -> Option<Duration> {
        let outcome = match self.is_intact(core).then(|| self.step(core)) {
            Some(Ok(Step::Waiting)) if matches!(self.stage, Stage::Confirming { .. }) => return Some(CONFIRMING_PAUSE),
            Some(Ok(Step::Waiting)) => return self.responder.is_awaited().then_some(UNTIL_WOKEN),
            Some(Ok(Step::More)) => return self.responder.is_awaited().then_some(Duration::ZERO),
            Some(Ok(Step::Done)) => Ok(self.finish(core)),
            Some(Err(refusal)) => Err(refusal),
            // A share without slots has the stretch asked for again.
            None => Ok(Share { until: self.found.until, ..Share::default() }),
        };
        self.responder.answer(outcome.map(|share| serde_json::json!(share)));
        None
    }

    /// Whether its slots are still served here, and nothing has spoiled what it has found.
    fn is_intact(&mut self, core: &Core) -> bool {
        let admission = core.admission();
        let has_changed = std::mem::replace(&mut self.changes, admission.changes()) != admission.changes();
        let is_mixed = matches!(self.stage, Stage::Counting { exactly: Some(_), .. }) && held(core) != self.share.slots;
        // A flush or SWAPDB gives the number another keyspace.
        let is_replaced =
            self.found.keyspace.is_some_and(|it| core.bucket(self.bucket).keyspace(self.database) != Some(it));
        !is_mixed && !is_replaced && (!has_changed || self.share.slots.iter().all(|slot| admission.is_served(slot)))
    }

    fn step(&mut self, core: &mut Core) -> Result<Step, Refusal> {
        let failed = |cause: String| Refusal::new(RefusalKind::Store, cause);
        let (found, slots) = (&mut self.found, &self.share.slots);
        match &mut self.stage {
            Stage::Stored { walk, count, extent } => {
                let step = walk.advance(core, |visit| found.visit(slots, visit)).map_err(failed)?;
                if let Some(Part::Stored { from, .. }) = walk.position() {
                    let reached = u64::from(from.slot().0) << 32;
                    if step == Step::Waiting
                        || reached < found.until && (found.looked_at < *count || reached <= found.from)
                    {
                        return Ok(step);
                    }
                    found.until = found.until.min(reached);
                }
                let has_cached = found.keyspace.is_some_and(|it| core.bucket(self.bucket).tally(it).cache_only > 0);
                let parts = (has_cached && *extent != Extent::Stored).then(|| Part::cache_only(self.bucket));
                self.stage = Stage::Cached {
                    walk: Walk::new(parts, PACE, Values::Unwanted),
                    is_sample: *extent == Extent::Sample,
                };
                return Ok(Step::More);
            }
            Stage::Cached { walk, is_sample } => {
                let step = walk.advance(core, |visit| found.visit(slots, visit)).map_err(failed)?;
                if step != Step::Done && !(*is_sample && found.bytes > 0) {
                    return Ok(step);
                }
                self.share.counts[usize::from(self.database)] = found.looked_at as u64;
            }
            Stage::Counting { answer, .. } => {
                let counted = match answer.as_ref().map(Answer::take) {
                    Some(None) => return Ok(Step::Waiting),
                    counted => counted.flatten().transpose().map_err(failed)?,
                };
                for (count, number) in self.share.counts.iter_mut().zip(0..) {
                    let keyspace = core.bucket(self.bucket).keyspace(number);
                    *count = keyspace.map_or(0, |it| core.count_keys(self.bucket, it, counted.as_ref()).keys);
                }
            }
            Stage::Confirming { need, since } => {
                let is_late = core.now().instant - *since > core.write_timeout();
                return match core.confirm(need, *since).transpose()? {
                    Some(()) if slots.is_empty() || core.admission().admits_reads() => Ok(Step::Done),
                    _ if is_late => Err(nmdb_core::unavailable()),
                    _ => Ok(Step::Waiting),
                };
            }
        }
        let need = core.need_of_all().max(core.bucket(self.bucket).flush_need());
        self.stage = Stage::Confirming { need, since: core.now().instant };
        Ok(Step::More)
    }

    fn finish(&mut self, core: &Core) -> Share {
        let Found { until, looked_at, ref mut keys, .. } = self.found;
        let keys = keys.take().into_iter().flatten().take_while(|(position, _)| *position < until);
        let keys = keys.filter(|(_, key)| !core.bucket(self.bucket).hides(self.database, key));
        Share {
            until,
            looked_at,
            keys: keys.map(|(_, key)| to_text(&key)).collect(),
            ..std::mem::take(&mut self.share)
        }
    }
}

impl Stage {
    fn counting(core: &mut Core, bucket: usize, exactly: Option<u8>) -> Self {
        let own = core.bucket(bucket);
        let is_cold = own.keyspaces().any(|keyspace| own.may_store_more(keyspace));
        Self::Counting { answer: is_cold.then(|| core.count_stored(exactly.is_none())), exactly }
    }
}

fn walk_of(keyspace: Option<KeyspaceId>, slots: &Slots, count: usize) -> Walk {
    let part = |[first, last]: [u16; 2]| {
        let start = |slot| Some(StoredKey::in_slot(keyspace?, Slot(slot), &[]));
        Some(Part::Stored { from: start(first)?, until: start(last + 1)? })
    };
    Walk::new(
        slots.ranges().into_iter().filter_map(part),
        Pace { records: count.clamp(16, PACE.records), ..PACE },
        Values::Unwanted,
    )
}
