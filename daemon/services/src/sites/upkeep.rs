//! Passes over a partition's keys and stamps.
//!
//! One gives stamps to the keys from before the site. The other makes tombstones of the stamps whose keys were flushed
//! or have expired, and removes the tombstones that are [settled](super::settling).

use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_backend::page::{OWNERS_NUMBER, PAGES_NUMBER};
use nmdb_backend::stamp::{STAMPS_NUMBER, Stamp, stamped_key};
use nmdb_core::{Core, Halt, Pace, Part, Step, Ticket, Values, Visit, Walk};
use nmdb_transport::Scope;
use nmdb_view::{Engine, FLUSHED_NOTE, Origin};

use super::local::Local;
use super::notes;
use super::settling::Settled;

const PACE: Pace = Pace { records: 256, bytes: 128 << 10 };
/// After a pass come this, and a rest of so many times its length. A flush cuts both short.
const PAUSE: Duration = Duration::from_millis(500);
const REST_FACTOR: u32 = 20;

/// What is left for a later pass.
#[derive(Clone, Copy, Default)]
struct Findings {
    tombstones: u64,
    /// The lowest version of a tombstone, and the first expiry.
    version: Option<u64>,
    expires_ms: Option<u64>,
}

enum Purpose {
    Stamping,
    /// With the note of the flush that it answers.
    Sweeping(Settled, Option<Vec<u8>>),
}

struct Pass {
    purpose: Purpose,
    /// The buckets' keyspaces that are left, the last first, and the walk of that.
    parts: Vec<(usize, u8)>,
    walk: Option<Walk>,
    /// Keys of the last part to be dealt with: their numbers, and their stamps' versions.
    keys: Vec<(u8, Vec<u8>, u64)>,
    findings: Findings,
    began: Instant,
}

#[derive(Default)]
pub struct Upkeep {
    pass: Option<Pass>,
    /// As of the last pass, with the expiries since.
    findings: Findings,
    /// The last pass has seen all tombstones.
    is_current: bool,
    not_before: Option<Instant>,
    ticket: Option<Ticket>,
    is_parked: bool,
    pub problem: Option<String>,
}

fn earlier(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

impl Upkeep {
    pub fn tombstones(&self) -> u64 {
        self.findings.tombstones
    }

    pub fn wants_settling(&self, now_ms: u64) -> bool {
        self.findings.version.is_some() || self.findings.expires_ms.is_some_and(|at_ms| at_ms <= now_ms)
    }

    pub fn wake(&mut self, ticket: Ticket) {
        self.is_parked &= self.ticket != Some(ticket);
    }

    pub fn end(mut self, core: &mut Core) {
        core.release(&mut self.ticket);
    }

    fn begin(&mut self, core: &Core, local: &Local, settled: Settled) -> Option<Pass> {
        let (flush, now) = (core.catalog().note(FLUSHED_NOTE).map(<[u8]>::to_vec), core.now().instant);
        let Findings { version, expires_ms, .. } = self.findings;
        let is_due = !self.is_current
            || version.is_some_and(|version| version <= settled.version)
            || expires_ms.is_some_and(|at_ms| at_ms <= settled.unix_ms);
        let is_rested = self.not_before.is_none_or(|at| now >= at);
        let (purpose, parts) = match local.unstamped(core) {
            _ if !is_rested && self.problem.is_some() => return None,
            Some(bucket) => (Purpose::Stamping, (0..=OWNERS_NUMBER).map(|number| (bucket, number)).collect()),
            None if flush.is_some() || is_due && is_rested => {
                (self.is_current, self.findings.expires_ms) = (true, None);
                (Purpose::Sweeping(settled, flush), local.shared.iter().map(|&it| (it, STAMPS_NUMBER)).collect())
            }
            None => return None,
        };
        Some(Pass { purpose, parts, walk: None, keys: Vec::new(), findings: Findings::default(), began: now })
    }

    /// One slice. Returns whether it has more to do at once.
    pub fn advance(&mut self, engine: &mut Engine, local: &mut Local, settled: Settled) -> bool {
        let (has_tombstones, expires_ms) = engine.core.take_stamped();
        self.is_current &= !has_tombstones;
        self.findings.expires_ms = earlier(self.findings.expires_ms, expires_ms.filter(|_| !local.is_standby()));
        if self.pass.is_none() {
            self.pass = self.begin(&engine.core, local, settled);
        }
        let Some(pass) = self.pass.as_mut().filter(|_| !self.is_parked) else { return false };
        let outcome = pass.advance(engine, local, &mut self.ticket);
        let (now, core) = (engine.core.now().instant, &mut engine.core);
        self.is_parked = outcome == Err(Halt::Park);
        if !self.is_parked {
            core.release(&mut self.ticket);
        }
        match outcome {
            Ok(Step::Done) if core.may_delete() => {
                self.pass.take().into_iter().for_each(|it| self.finish(core, local, it))
            }
            Err(Halt::Refuse(refusal)) => {
                (self.pass, self.is_current, self.not_before) = (None, false, Some(now + PAUSE));
                self.problem = Some(format!("the keys' stamps cannot be kept: {refusal}"));
                return false;
            }
            _ => return outcome == Ok(Step::More),
        }
        true
    }

    fn finish(&mut self, core: &mut Core, local: &mut Local, pass: Pass) {
        self.problem = None;
        let Purpose::Sweeping(_, flush) = pass.purpose else {
            let name = local.unstamped(core).map(|bucket| core.bucket(bucket).name().to_owned());
            return local.learn(core, |known| notes::add(&mut known.stamped, name));
        };
        if core.catalog().note(FLUSHED_NOTE) == flush.as_deref() {
            notes::write(core, &[(FLUSHED_NOTE, None)]);
        }
        let (now, expires_ms) = (core.now().instant, earlier(pass.findings.expires_ms, self.findings.expires_ms));
        self.findings = Findings { expires_ms, ..pass.findings };
        self.not_before = Some(now + PAUSE + REST_FACTOR * (now - pass.began));
    }
}

impl Pass {
    fn advance(&mut self, engine: &mut Engine, local: &Local, ticket: &mut Option<Ticket>) -> Result<Step, Halt> {
        let Some(&(bucket, number)) = self.parts.last() else { return Ok(Step::Done) };
        if !self.keys.is_empty() {
            let mut view = engine.view(ticket, Origin::local(bucket, 0, Scope::Async));
            view.preload_stamps(self.keys.iter().map(|(number, key, _)| (*number, &key[..], true)))?;
            for (number, key, version) in &self.keys {
                match self.purpose {
                    Purpose::Stamping => view.stamp_old_key(*number, key)?,
                    Purpose::Sweeping(..) => view.clear_stamp(*number, key, *version)?,
                }
            }
            view.prepare(0)?;
            view.commit();
            self.keys.clear();
            return Ok(Step::More);
        }
        let core = &mut engine.core;
        let parts = core.bucket(bucket).keyspace(number).map(Part::stored);
        let mut walk = self.walk.take().unwrap_or_else(|| Walk::new(parts, PACE, Values::Decompressed));
        if walk.is_done() {
            self.parts.pop();
            return Ok(Step::More);
        }
        let step = walk.advance(core, |visit| self.visit(local, number, &visit));
        self.walk = Some(walk);
        let step = step.map_err(|cause| Halt::refuse(nmdb_transport::RefusalKind::Store, cause))?;
        Ok(if step == Step::Waiting { step } else { Step::More })
    }

    fn visit(&mut self, local: &Local, number: u8, visit: &Visit<'_>) {
        if !local.slots.as_ref().is_some_and(|slots| slots.contains(Slot::of(visit.key))) {
            return;
        }
        let Purpose::Sweeping(settled, flush) = &self.purpose else {
            return self.keys.push((number, visit.key.into(), 0));
        };
        let Some(((number, key), stamp)) = stamped_key(visit.key).zip(Stamp::decode(visit.record.value)) else {
            return;
        };
        // A standby leaves an expired key to its source, whose clock decides.
        let expires_ms = Some(stamp.current_expires_ms()).filter(|&at_ms| at_ms != 0 && !local.is_standby());
        let (version, findings) = (visit.record.version, &mut self.findings);
        let is_due = if stamp.is_tombstone() {
            if version > settled.version {
                (findings.tombstones, findings.version) =
                    (findings.tombstones + 1, earlier(findings.version, Some(version)));
            }
            version <= settled.version
        } else {
            findings.expires_ms = earlier(findings.expires_ms, expires_ms.filter(|&at_ms| at_ms > settled.unix_ms));
            flush.is_some() && number < PAGES_NUMBER || expires_ms.is_some_and(|at_ms| at_ms <= settled.unix_ms)
        };
        self.keys.extend(is_due.then(|| (number, key.into(), version)));
    }
}
