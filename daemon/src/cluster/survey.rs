//! Measuring what each slot holds: when a rebalancing asks, and in the background for the triggers.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use nmdb_backend::{Sequence, Slot};
use nmdb_mirror::cluster::{Survey, Usage};

use super::gate;
use super::walk::{Step, Walk};
use crate::config::Config;
use crate::engine::Engine;

const PERIOD: Duration = Duration::from_secs(1);
/// Unasked surveys are this many times their own length apart.
const REST: u32 = 100;
const HEAT_HALF_LIFE: Duration = Duration::from_secs(60);

pub struct Surveyor {
    directory: PathBuf,
    running: Option<(Walk, Survey, Instant)>,
    /// The log's end and the layout's revision when the last one began, and the earliest time for the next.
    surveyed: (Sequence, u64),
    rest_until: Instant,
    /// What it found, and what the store held then or was about to.
    found: Usage,
    stored_bytes: u64,
    update_at: Instant,
    cool_at: Instant,
}

/// The bytes in the store, and those on their way to it.
fn store_figures(engine: &Engine) -> (u64, u64) {
    let figures = engine.log.disk.as_ref().map(|disk| &disk.progress.figures);
    figures.map_or((0, 0), |figures| (figures.stored_bytes, figures.pending_bytes as u64))
}

impl Surveyor {
    pub fn new(config: &Config, now: Instant) -> Self {
        let (directory, surveyed, found) = (config.directory.clone(), Default::default(), Usage::default());
        Self {
            directory,
            running: None,
            surveyed,
            rest_until: now,
            found,
            stored_bytes: 0,
            update_at: now,
            cool_at: now,
        }
    }

    /// Returns whether it has more to do at once.
    pub fn serve(&mut self, engine: &mut Engine, is_due: bool) -> bool {
        let (now, sequence) = (engine.now.instant, engine.log.sequence());
        if now >= self.update_at {
            self.update_load(engine);
        }
        let gate = gate(engine);
        let Some(partition) = gate.led() else {
            (self.running, self.found, gate.survey) = (None, Usage::default(), None);
            return false;
        };
        let position = (sequence, gate.layout.revision);
        if self.running.is_none() && (gate.survey.is_none() || now >= self.rest_until && position != self.surveyed) {
            let slots = partition.slots.clone();
            (self.running, self.surveyed) = (Some((Walk::new(engine, slots, false), Survey::new(), now)), position);
        }
        let Some((walk, survey, _)) = self.running.as_mut().filter(|_| is_due) else { return self.running.is_some() };
        let step = walk.advance(engine, |visit| {
            let load = survey.entry(Slot::of(visit.key).0).or_default();
            (load.bytes, load.keys) = (load.bytes + visit.bytes as u64, load.keys + 1);
        });
        match step {
            Ok(Step::Waiting | Step::More) => return step == Ok(Step::More),
            Ok(Step::Done) => self.finish(engine, None),
            Err(cause) => self.finish(engine, Some(cause)),
        }
        false
    }

    fn finish(&mut self, engine: &mut Engine, failure: Option<String>) {
        let Some((_, mut survey, began)) = self.running.take() else { return };
        self.rest_until = engine.now.instant + (REST * (engine.now.instant - began)).max(PERIOD);
        let (stored, pending) = store_figures(engine);
        self.stored_bytes = stored + pending;
        self.found.bytes = survey.values().map(|load| load.bytes).sum();
        self.found.keys = survey.values().map(|load| load.keys).sum();
        self.update_load(engine);
        let gate = gate(engine);
        survey.iter_mut().for_each(|(slot, load)| load.heat = gate.heat[usize::from(*slot)].into());
        gate.survey = Some(failure.map_or(Ok(survey), Err));
    }

    /// Between surveys, the load follows the store's growth.
    fn update_load(&mut self, engine: &mut Engine) {
        let now = engine.now.instant;
        self.update_at = now + PERIOD;
        let (stored, _) = store_figures(engine);
        let grown = stored.saturating_sub(self.stored_bytes);
        let keys = self.found.keys + grown.checked_div(self.found.bytes / self.found.keys.max(1)).unwrap_or(0);
        let disk = engine.log.disk.as_ref().and_then(|_| nix::sys::statvfs::statvfs(&self.directory).ok());
        let room = disk.map(|disk| stored + disk.blocks_available() * disk.fragment_size());
        let capacity_bytes = room.unwrap_or(engine.budget.total as u64);
        let gate = gate(engine);
        gate.load = Usage { bytes: self.found.bytes + grown, keys, capacity_bytes, growth_bytes_per_s: 0 };
        if now >= self.cool_at {
            self.cool_at = now + HEAT_HALF_LIFE;
            gate.heat.iter_mut().for_each(|heat| *heat /= 2);
        }
    }
}
