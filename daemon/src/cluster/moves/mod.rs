//! Slot moves, as their source and as their target, and the clearing up after them.
//!
//! ```text
//!  source                                  target
//!     ---- BEGIN (partition, move id) --->    checks its layout, and notes that it holds the slots
//!     ---- RUN (entries) ... ------------>    the records, with the log's entries for the slots
//!     <--- MARK ------------------------->    echoed; the manager now lets the source freeze
//!     ---- RUN, FINISH (version) -------->    raises its versions
//!     <--- DONE --------------------------    its in-sync set has everything on disk
//! ```
//!
//! A note in the log lists the slots that may have records here. Those that the partition neither owns
//! nor is taking in are deleted, whichever way a move has ended and whoever is the primary by then.

mod export;
mod import;
mod purge;

use nmdb_backend::Change;
use nmdb_mirror::cluster::Slots;
use nmdb_transport::Level;
use nmdb_transport::reactor::Reactor;

use self::export::Export;
use self::import::Import;
use self::purge::Purge;
use super::channel::{Channel, Channels};
use super::gate;
use crate::engine::Engine;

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
pub fn cluster_of(engine: &Engine) -> Option<u64> {
    engine.catalog.note(CLUSTER_NOTE)?.try_into().ok().map(u64::from_le_bytes)
}

/// The slots that may have records here.
fn held(engine: &Engine) -> Slots {
    engine.catalog.note(SLOTS_NOTE).and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default()
}

fn hold(engine: &mut Engine, slots: &Slots) {
    let json = serde_json::json!(slots).to_string();
    engine.write(&[Change::Note { name: SLOTS_NOTE, value: Some(json.as_bytes()) }], Level::Async);
}

/// Whether this server is the primary in the epoch that the layout names.
fn is_leading(engine: &mut Engine) -> bool {
    let (epoch, is_primary) = (engine.catalog.epochs().last().map(|it| it.number), engine.replication.is_primary());
    let gate = gate(engine);
    is_primary && gate.settled_revision != 0 && gate.led().is_some_and(|partition| Some(partition.epoch) == epoch)
}

/// Whether clients may be served: it leads, under a lease, and its log says whose it is.
pub fn is_established(engine: &mut Engine) -> bool {
    let cluster = gate(engine).layout.cluster;
    is_leading(engine) && engine.replication.admit_read(false).is_ok() && cluster_of(engine) == Some(cluster)
}

/// Whether the log, the disk and the mirrors can take more.
fn may_write(engine: &Engine) -> bool {
    engine.log.admit().is_ok() && engine.replication.admit_write().is_ok()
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
    pub fn accept(&mut self, channel: Channel) {
        self.imports.push(Import::new(channel));
    }

    /// Returns whether it has more to do at once. Unless `is_due`, it only follows the layout.
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor, channels: &mut Channels, is_due: bool) -> bool {
        let is_leading = is_leading(engine);
        let outgoing = gate(engine).led().filter(|_| is_leading).and_then(|partition| partition.outgoing.as_ref());
        let id = outgoing.map(|outgoing| outgoing.id);
        if let Some(ended) = self.export.take_if(|export| Some(export.id) != id) {
            ended.end(engine, reactor);
        }
        self.imports.retain_mut(|import| import.is_wanted(engine, reactor, channels, is_leading));
        if !is_leading {
            self.noted_revision = 0;
            return self.purge.serve_as_mirror(engine, is_due);
        }
        self.update_notes(engine);
        if self.export.is_none() && id.is_some() {
            self.export = Export::begin(engine, reactor, channels);
        }
        let taking = self.imports.iter().find_map(Import::slots).cloned();
        if !is_due {
            return self.export.is_some() || !self.imports.is_empty() || self.purge.is_running();
        }
        let mut has_more = self.purge.serve(engine, taking.as_ref());
        has_more |= self.export.as_mut().is_some_and(|export| export.serve(engine, reactor, channels));
        self.imports.iter_mut().fold(has_more, |has_more, import| import.serve(engine, reactor) | has_more)
    }

    fn update_notes(&mut self, engine: &mut Engine) {
        let gate = gate(engine);
        if std::mem::replace(&mut self.noted_revision, gate.layout.revision) == gate.layout.revision {
            return;
        }
        let (cluster, owned) = (gate.layout.cluster, gate.led().map(|it| it.slots.clone()).unwrap_or_default());
        let is_frozen = gate.frozen.is_some();
        let held = held(engine);
        if !owned.without(&held).is_empty() {
            hold(engine, &held.union(&owned));
        }
        if cluster_of(engine) != Some(cluster) {
            engine.write(&[Change::Note { name: CLUSTER_NOTE, value: Some(&cluster.to_le_bytes()) }], Level::Async);
        }
        // The layout has no move that is frozen here, so the last one's end is recorded.
        if !is_frozen && engine.catalog.note(FREEZE_NOTE).is_some() {
            engine.write(&[Change::Note { name: FREEZE_NOTE, value: None }], Level::Async);
        }
    }

    /// Takes the steps that wait for the in-sync set.
    pub fn confirm(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.export.iter_mut().for_each(|export| export.confirm(engine));
        self.imports.iter_mut().for_each(|import| import.confirm(engine, reactor));
    }
}
