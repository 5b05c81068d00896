//! Measuring what each slot holds: when a rebalancing asks, and in the background for the triggers.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use nmdb_backend::{Sequence, Slot};
use nmdb_core::{Core, Step, Values};
use nmdb_mirror::cluster::{Survey, Usage};

use super::slot_walk::SlotWalk;
use super::state::ClusterState;

const PERIOD: Duration = Duration::from_secs(1);
/// Unasked surveys are this many times their own length apart.
const REST: u32 = 100;
const HEAT_HALF_LIFE: Duration = Duration::from_secs(60);

pub struct Surveyor {
    directory: PathBuf,
    running: Option<(SlotWalk, Survey, Instant)>,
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
fn store_figures(core: &Core) -> (u64, u64) {
    let figures = core.disk().map(|disk| &disk.progress().figures);
    figures.map_or((0, 0), |figures| (figures.stored_bytes, figures.pending_bytes as u64))
}

impl Surveyor {
    pub fn new(directory: PathBuf, now: Instant) -> Self {
        let (surveyed, found) = (Default::default(), Usage::default());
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
    pub fn serve(&mut self, core: &mut Core, state: &mut ClusterState, is_due: bool) -> bool {
        let (now, sequence) = (core.now().instant, core.sequence());
        if now >= self.update_at {
            self.update_load(core, state);
        }
        let Some(partition) = state.led() else {
            (self.running, self.found, state.survey) = (None, Usage::default(), None);
            return false;
        };
        let position = (sequence, state.layout.revision);
        if self.running.is_none() && (state.survey.is_none() || now >= self.rest_until && position != self.surveyed) {
            let slots = partition.slots.clone();
            (self.running, self.surveyed) =
                (Some((SlotWalk::new(core, slots, Values::Unwanted), Survey::new(), now)), position);
        }
        let Some((walk, survey, _)) = self.running.as_mut().filter(|_| is_due) else { return self.running.is_some() };
        let step = walk.advance(core, |visit| {
            let load = survey.entry(Slot::of(visit.key).0).or_default();
            (load.bytes, load.keys) = (load.bytes + (visit.key.len() + visit.held_bytes) as u64, load.keys + 1);
        });
        match step {
            Ok(Step::Waiting | Step::More) => return step == Ok(Step::More),
            Ok(Step::Done) => self.finish(core, state, None),
            Err(cause) => self.finish(core, state, Some(cause)),
        }
        false
    }

    fn finish(&mut self, core: &mut Core, state: &mut ClusterState, failure: Option<String>) {
        let Some((_, mut survey, began)) = self.running.take() else { return };
        self.rest_until = core.now().instant + (REST * (core.now().instant - began)).max(PERIOD);
        let (stored, pending) = store_figures(core);
        self.stored_bytes = stored + pending;
        self.found.bytes = survey.values().map(|load| load.bytes).sum();
        self.found.keys = survey.values().map(|load| load.keys).sum();
        self.update_load(core, state);
        survey
            .iter_mut()
            .for_each(|(slot, load)| load.heat = core.admission_mut().slot_heat()[usize::from(*slot)].into());
        state.survey = Some(failure.map_or(Ok(survey), Err));
    }

    /// Between surveys, the load follows the store's growth.
    fn update_load(&mut self, core: &mut Core, state: &mut ClusterState) {
        let now = core.now().instant;
        self.update_at = now + PERIOD;
        let (stored, _) = store_figures(core);
        let grown = stored.saturating_sub(self.stored_bytes);
        let keys = self.found.keys + grown.checked_div(self.found.bytes / self.found.keys.max(1)).unwrap_or(0);
        let disk = core.disk().and_then(|_| nix::sys::statvfs::statvfs(&self.directory).ok());
        let room = disk.map(|disk| stored + disk.blocks_available() * disk.fragment_size());
        let limit = core.disk().and_then(|disk| disk.capacity());
        let capacity_bytes = room.into_iter().chain(limit).min().unwrap_or(core.budget().total as u64);
        state.load = Usage { bytes: self.found.bytes + grown, keys, capacity_bytes, growth_bytes_per_s: 0 };
        if now >= self.cool_at {
            self.cool_at = now + HEAT_HALF_LIFE;
            core.admission_mut().slot_heat().iter_mut().for_each(|heat| *heat /= 2);
        }
    }
}
