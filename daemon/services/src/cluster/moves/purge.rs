//! Deleting the records of slots that the partition does not own.
//!
//! No client reaches those slots, and no move brings them in before they are gone from the log's note.
//! So a key that a page shows can be deleted without another look.

use nmdb_backend::{Change, KeyspaceId};
use nmdb_core::{Core, Step, Values};
use nmdb_mirror::cluster::{Slots, Tenure};
use nmdb_transport::Level;

use super::{SLOTS_NOTE, held, hold};
use crate::cluster::slot_walk::SlotWalk;
use crate::cluster::state::ClusterState;

#[derive(Default)]
pub struct Purge {
    running: Option<(SlotWalk, Slots)>,
    /// The layout's revision, and whether a move was coming in, when there was last nothing to delete.
    clean_at: Option<(u64, bool)>,
    /// On a mirror: the note as last seen, the slots in it, and the walk that evicts those which have left it.
    seen: (Vec<u8>, Slots),
    evicting: Vec<SlotWalk>,
}

type Doomed = Vec<(KeyspaceId, Vec<u8>, bool)>;

fn next_keys(walk: &mut SlotWalk, core: &mut Core) -> Result<(Step, Doomed), String> {
    let mut keys = Doomed::new();
    let step = walk.advance(core, |visit| keys.push((visit.keyspace, visit.key.into(), visit.is_stored)))?;
    Ok((step, keys))
}

impl Purge {
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Returns whether it has more to do at once.
    pub fn serve(&mut self, core: &mut Core, state: &mut ClusterState, taking: Option<&Slots>) -> bool {
        let moment = Some((state.layout.revision, taking.is_some()));
        if self.running.is_none() && self.clean_at != moment {
            let owned = state.led().map(|partition| partition.slots.clone()).unwrap_or_default();
            let withheld = state.tenure(core).map(Tenure::withheld).unwrap_or_default();
            let doomed = held(core).without(&owned).without(&withheld).without(taking.unwrap_or(&owned));
            self.clean_at = moment.filter(|_| doomed.is_empty());
            self.running =
                (!doomed.is_empty()).then(|| (SlotWalk::new(core, doomed.clone(), Values::Unwanted), doomed));
        }
        let has_more = self.evict(core);
        let Some((walk, doomed)) = self.running.as_mut().filter(|_| core.may_delete()) else { return has_more };
        let Ok((step, keys)) = next_keys(walk, core) else {
            // The store has logged its failure, and the next turn starts over.
            self.running = None;
            return has_more;
        };
        let changes = keys.iter().map(|&(keyspace, ref key, is_stored)| match is_stored {
            true => Change::Stored { keyspace, key, record: None },
            false => Change::Cached { keyspace, key, record: None },
        });
        if !keys.is_empty() {
            core.write(&changes.collect::<Vec<_>>(), Level::Async);
        }
        if step == Step::Done {
            hold(core, &held(core).without(doomed));
            self.running = None;
        }
        has_more || step != Step::Waiting
    }

    /// A mirror may have cache-only items that its primary had evicted, and so did not delete. They would
    /// come back to life, out of date, if their slots returned.
    pub fn serve_as_mirror(&mut self, core: &mut Core, is_due: bool) -> bool {
        (self.running, self.clean_at) = (None, None);
        let text = core.catalog().note(SLOTS_NOTE).unwrap_or_default();
        if text != self.seen.0 {
            let (_, before) = std::mem::replace(&mut self.seen, (text.into(), held(core)));
            let gone = before.without(&self.seen.1);
            self.evicting.extend((!gone.is_empty()).then(|| SlotWalk::of_cache(core, gone)));
        }
        if is_due { self.evict(core) } else { !self.evicting.is_empty() }
    }

    fn evict(&mut self, core: &mut Core) -> bool {
        let Some(walk) = self.evicting.last_mut() else { return false };
        let (step, keys) = next_keys(walk, core).unwrap_or((Step::Done, Doomed::new()));
        for (keyspace, key, _) in keys {
            core.evict(core.key(keyspace, &key));
        }
        self.evicting.pop_if(|_| step == Step::Done);
        true
    }
}
