//! Slot moves, as their source and as their target, and the clearing up after them.
//!
//! ```text
//!  source                                  target
//!     ---- BEGIN (partition, move id) --->    checks its layout, and notes that it holds the slots
//!     ---- RUN (entries) ... ------------>    the records, with the log's entries for the slots
//!     <--- MARK ------------------------->    echoed; the manager now lets the source freeze
//!     ---- RUN, FINISH (version, notes) ->    raises its versions; takes the definitions if it had no slots
//!     <--- DONE --------------------------    its in-sync set has everything on disk
//! ```
//!
//! A note in the log lists the slots that may have records here. Those that the partition neither owns
//! nor is taking in are deleted, whoever is the primary by then, unless its tenure withholds them.

mod definitions;
mod export;
mod import;
mod purge;

use nmdb_backend::Change;
use nmdb_core::Core;
use nmdb_mirror::cluster::Slots;
use nmdb_transport::Level;
use nmdb_transport::reactor::Reactor;

use self::export::Export;
use self::import::Import;
use self::purge::Purge;
use super::channels::Channels;
use super::state::ClusterState;
use crate::peers::PeerStream;

mod frame {
    pub const BEGIN: u8 = 1;
    pub const RUN: u8 = 2;
    pub const MARK: u8 = 3;
    pub const FINISH: u8 = 4;
    pub const DONE: u8 = 5;
    pub const REFUSED: u8 = 6;
}

const CLUSTER_NOTE: &str = "cluster/id";
const SLOTS_NOTE: &str = "cluster/slots";
const FREEZE_NOTE: &str = "cluster/freeze";

/// The cluster that the log is from.
pub fn cluster_of(core: &Core) -> Option<u64> {
    core.catalog().note(CLUSTER_NOTE)?.try_into().ok().map(u64::from_le_bytes)
}

/// The slots that may have records here.
pub fn held(core: &Core) -> Slots {
    core.catalog().note(SLOTS_NOTE).and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default()
}

fn hold(core: &mut Core, slots: &Slots) {
    let json = serde_json::json!(slots).to_string();
    core.write(&[Change::Note { name: SLOTS_NOTE, value: Some(json.as_bytes()) }], Level::Async);
}

/// Whether this server is the primary in the epoch that the layout names.
pub fn is_leading(core: &Core, state: &ClusterState) -> bool {
    let (epoch, is_primary) = (core.catalog().epochs().last().map(|it| it.number), core.admission().is_primary());
    is_primary && state.has_settled && state.led().is_some_and(|partition| Some(partition.epoch) == epoch)
}

#[derive(Default)]
pub struct Moves {
    export: Option<Export>,
    imports: Vec<Import>,
    purge: Purge,
    /// The layout that the notes were last brought in line with.
    noted_revision: u64,
}

impl Moves {
    pub fn accept(&mut self, channel: PeerStream) {
        self.imports.push(Import::new(channel));
    }

    /// Whether clients may be served: it leads, under a lease, and its log says under which layout.
    pub fn is_established(&self, core: &Core, state: &ClusterState) -> bool {
        is_leading(core, state) && self.noted_revision == state.layout.revision && core.admission().admits_reads()
    }

    pub fn has_layout_to_note(&self, core: &Core, state: &ClusterState) -> bool {
        is_leading(core, state) && self.noted_revision != state.layout.revision
    }

    /// Returns whether it has more to do at once. Unless `is_due`, it only follows the layout.
    pub fn serve(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &mut Channels,
        is_due: bool,
    ) -> bool {
        let is_leading = is_leading(core, state);
        let outgoing = state.led().filter(|_| is_leading).and_then(|partition| partition.outgoing.as_ref());
        let id = outgoing.map(|outgoing| outgoing.id);
        if let Some(ended) = self.export.take_if(|export| Some(export.id) != id) {
            ended.end(state, reactor);
        }
        self.imports.retain_mut(|import| import.is_wanted(state, reactor, channels, is_leading));
        if !is_leading {
            self.noted_revision = 0;
            return self.purge.serve_as_mirror(core, is_due);
        }
        self.update_notes(core, state);
        if self.export.is_none() && id.is_some() {
            self.export = Export::begin(core, state, reactor, channels);
        }
        let taking = self.imports.iter().find_map(Import::slots).cloned();
        if !is_due {
            return self.export.is_some() || !self.imports.is_empty() || self.purge.is_running();
        }
        let mut has_more = self.purge.serve(core, state, taking.as_ref());
        has_more |= self.export.as_mut().is_some_and(|export| export.serve(core, state, reactor, channels));
        self.imports.iter_mut().fold(has_more, |has_more, import| import.serve(core, state, reactor) | has_more)
    }

    fn update_notes(&mut self, core: &mut Core, state: &mut ClusterState) {
        if std::mem::replace(&mut self.noted_revision, state.layout.revision) == state.layout.revision {
            return;
        }
        let (cluster, owned) = (state.layout.cluster, state.led().map(|it| it.slots.clone()).unwrap_or_default());
        let is_frozen = state.frozen().is_some();
        state.log_tenure(core);
        let held = held(core);
        if !owned.without(&held).is_empty() {
            hold(core, &held.union(&owned));
        }
        if cluster_of(core) != Some(cluster) {
            core.write(&[Change::Note { name: CLUSTER_NOTE, value: Some(&cluster.to_le_bytes()) }], Level::Async);
        }
        // The layout has no move that is frozen here, so the last one's end is recorded.
        if !is_frozen && core.catalog().note(FREEZE_NOTE).is_some() {
            core.write(&[Change::Note { name: FREEZE_NOTE, value: None }], Level::Async);
        }
    }

    /// Takes the steps that wait for the in-sync set.
    pub fn confirm(&mut self, core: &mut Core, state: &mut ClusterState, reactor: &mut Reactor) {
        self.export.iter_mut().for_each(|export| export.confirm(core, state));
        self.imports.iter_mut().for_each(|import| import.confirm(core, reactor));
    }
}
