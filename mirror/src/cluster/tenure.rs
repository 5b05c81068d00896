//! What a partition's log says of its place in the cluster. This is a stored format.
//!
//! A primary logs its tenure before it serves, moves or deletes anything under a layout that changes it.
//! So every copy of a write has, ahead of it, the layout that the write was taken under.

use std::collections::BTreeMap;

use nmdb_backend::Slot;
use serde::{Deserialize, Serialize};

use super::{Layout, Mark, Move, Partition, PartitionId, Slots, Stage};

/// Older memberships are forgotten. A recovery leaves out a node whose log ends before the rest.
const MEMBERSHIPS_MAX: usize = 32;

/// A range of slots, and the revision at which the partition got it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u16, u16, u64)", into = "(u16, u16, u64)")]
pub struct Grant {
    pub first: u16,
    pub last: u16,
    pub revision: u64,
}

impl From<(u16, u16, u64)> for Grant {
    fn from((first, last, revision): (u16, u16, u64)) -> Self {
        Self { first, last, revision }
    }
}

impl From<Grant> for (u16, u16, u64) {
    fn from(Grant { first, last, revision }: Grant) -> Self {
        (first, last, revision)
    }
}

/// A time with one epoch, and one set of nodes that every write reaches.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Membership {
    /// Counts from the tenure's first.
    pub number: u64,
    pub epoch: u64,
    /// Their disk ids, the primary's first.
    pub disks: Vec<u64>,
    /// The layout that began it, and the last in it that changed the tenure.
    pub first: Mark,
    pub last: Mark,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    pub partition: PartitionId,
    /// The layout that it began with. With the id, this tells the partition from any other.
    pub(super) origin: Mark,
    pub grants: Vec<Grant>,
    /// The move whose slots may be frozen here, and the one whose slots may be arriving.
    pub(super) leaving: Option<Move>,
    pub(super) arriving: Option<Move>,
    /// Moves to here that the records call aborted. Only the source's log can show that no hand-over was lost
    /// with a part of etcd's history, so their slots are kept until they are sent again, or until a recovery.
    pub(super) aborted: Vec<Move>,
    /// For each target, the last move to it that is known to have ended in a hand-over.
    pub(super) handed_over: BTreeMap<PartitionId, u64>,
    pub(super) current: Membership,
    /// Oldest first.
    pub(super) earlier: Vec<Membership>,
    /// The address and disk id of the primary and of every mirror.
    pub(super) nodes: Vec<(String, u64)>,
    pub(super) minimum: usize,
    pub(super) tipc_instance: u32,
}

impl Tenure {
    /// The log's note that holds it, as JSON.
    pub const NOTE: &str = "cluster/tenure";

    /// The layout that last changed it.
    pub fn mark(&self) -> Mark {
        self.current.last
    }

    /// Each slot, with the revision at which the partition got it.
    pub(super) fn granted(&self) -> impl Iterator<Item = (Slot, u64)> {
        let slots = |grant: &Grant| grant.first..=grant.last.min(Slot::COUNT as u16 - 1);
        self.grants.iter().flat_map(move |grant| slots(grant).map(|slot| (Slot(slot), grant.revision)))
    }

    pub fn slots(&self) -> Slots {
        self.granted().map(|(slot, _)| slot).collect()
    }

    /// The slots that must not be deleted, although the partition has not got them.
    pub fn withheld(&self) -> Slots {
        self.aborted.iter().fold(Slots::default(), |all, aborted| all.union(&aborted.slots))
    }

    pub(super) fn memberships(&self) -> impl DoubleEndedIterator<Item = &Membership> {
        self.earlier.iter().chain([&self.current])
    }

    /// Those of `slots` that were never frozen here, and so cannot have been handed over.
    pub(super) fn not_leaving(&self, slots: &Slots) -> Slots {
        self.leaving.as_ref().map_or_else(|| slots.clone(), |leaving| slots.without(&leaving.slots))
    }

    /// What the primary of `partition` has to log on adopting `layout`, if anything.
    pub fn next(old: Option<&Self>, layout: &Layout, partition: &Partition) -> Option<Self> {
        let (mark, old) = (layout.mark(), old.filter(|old| old.origin.cluster == layout.cluster));
        let lost = old.map(|old| old.slots().without(&partition.slots)).unwrap_or_default();
        // A spare that comes to lead a new partition, or a stale node that is promoted by force, starts afresh.
        let continued = old.filter(|old| {
            let is_formed = partition.slots.is_empty() && partition.epoch != old.current.epoch;
            old.partition == partition.id && old.not_leaving(&lost).is_empty() && !is_formed
        });
        let mut handed_over = old.map(|old| old.handed_over.clone()).unwrap_or_default();
        let ended = continued.and_then(|old| old.leaving.as_ref()).filter(|_| !lost.is_empty());
        handed_over.extend(ended.map(|ended| (ended.to, ended.id)));

        let awaited = partition.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited);
        let members = std::iter::once(&partition.primary).chain(awaited.map(|mirror| &mirror.node));
        let mut disks: Vec<_> = members.map(|node| node.id.disk).collect();
        disks[1..].sort_unstable();
        let mut current = Membership { number: 0, epoch: partition.epoch, disks, first: mark, last: mark };
        let mut earlier = continued.map(|old| old.earlier.clone()).unwrap_or_default();
        match continued.map(|old| old.current.clone()) {
            Some(same) if (same.epoch, &same.disks) == (current.epoch, &current.disks) => current = same,
            Some(over) => {
                current.number = over.number + 1;
                earlier.push(over);
                earlier.drain(..earlier.len().saturating_sub(MEMBERSHIPS_MAX));
            }
            None => {}
        }
        let arriving = layout.incoming(partition).map(|(_, incoming)| Move { is_closing: false, ..incoming.clone() });
        let is_open = |earlier: &&Move| {
            let is_sent_again = arriving.as_ref().is_some_and(|arriving| arriving.slots.overlaps(&earlier.slots));
            let is_granted = partition.slots.overlaps(&earlier.slots);
            earlier.to == partition.id && earlier.id >= layout.revision_base && !is_sent_again && !is_granted
        };
        let aborted = old.into_iter().flat_map(|old| old.aborted.iter().chain(&old.arriving));
        let aborted = aborted.filter(is_open).cloned().collect();
        let mut new = Self {
            partition: partition.id,
            origin: continued.map_or(mark, |old| old.origin),
            grants: grants(continued, &partition.slots, layout.revision),
            leaving: partition.outgoing.clone().filter(|outgoing| outgoing.is_closing),
            arriving,
            aborted,
            handed_over,
            current,
            earlier,
            nodes: partition.nodes().map(|node| (node.address.clone(), node.id.disk)).collect(),
            minimum: partition.minimum,
            tipc_instance: layout.tipc_instance,
        };
        (old != Some(&new)).then(|| {
            new.current.last = mark;
            new
        })
    }
}

fn grants(old: Option<&Tenure>, slots: &Slots, now: u64) -> Vec<Grant> {
    let mut known = old.into_iter().flat_map(Tenure::granted).filter(|(slot, _)| slots.contains(*slot)).peekable();
    let mut grants = Vec::<Grant>::new();
    for slot in slots.iter() {
        let revision = known.next_if(|(known, _)| *known == slot).map_or(now, |(_, revision)| revision);
        match grants.last_mut() {
            Some(grant) if (grant.last + 1, grant.revision) == (slot.0, revision) => grant.last = slot.0,
            _ => grants.push(Grant { first: slot.0, last: slot.0, revision }),
        }
    }
    grants
}
