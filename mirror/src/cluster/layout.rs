//! What a daemon knows of its cluster, and what follows from that for it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Mark, Move, Partition, PartitionId, Stage};
use crate::replication::NodeId;
use crate::sites::SiteSettings;

/// All partitions as of one revision of etcd. A daemon never goes back to an older one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub cluster: u64,
    pub revision: u64,
    /// Who made the change at that revision.
    #[serde(default)]
    pub writer: u64,
    /// All revisions from before the latest recovery are below this.
    #[serde(default)]
    pub revision_base: u64,
    pub tipc_instance: u32,
    pub partitions: Vec<Partition>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<SiteSettings>,
}

/// What makes one layout of another. Its size is that of the change, not of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LayoutChange {
    from: Mark,
    /// With only the partitions that are new or different.
    to: Layout,
    removed: Vec<PartitionId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty<'a> {
    /// A spare, or a primary that has restarted: it keeps its log as it is, and serves nothing.
    Idle,
    Lead(&'a Partition),
    /// With `is_newcomer`, the partition counts on nothing that the node holds.
    Follow {
        partition: &'a Partition,
        is_newcomer: bool,
    },
}

impl Layout {
    pub fn mark(&self) -> Mark {
        Mark { cluster: self.cluster, revision: self.revision, writer: self.writer }
    }

    /// The partitions of both are in the order of their ids.
    pub fn change_since(&self, old: &Self) -> LayoutChange {
        let find = |layout: &Self, id| layout.partitions.binary_search_by_key(&id, |partition| partition.id).ok();
        let is_new = |it: &&Partition| find(old, it.id).is_none_or(|at| old.partitions[at] != **it);
        let to = Self {
            partitions: self.partitions.iter().filter(is_new).cloned().collect(),
            site: self.site.clone(),
            ..*self
        };
        let removed = old.partitions.iter().map(|partition| partition.id).filter(|id| find(self, *id).is_none());
        LayoutChange { from: old.mark(), to, removed: removed.collect() }
    }

    /// `None` if the change is from another layout.
    pub fn changed(&self, LayoutChange { from, to, removed }: LayoutChange) -> Option<Self> {
        let kept = self.partitions.iter().filter(|partition| !removed.contains(&partition.id));
        let by_id: BTreeMap<_, _> = kept.chain(&to.partitions).map(|partition| (partition.id, partition)).collect();
        (from == self.mark()).then(|| Self { partitions: by_id.into_values().cloned().collect(), ..to })
    }

    pub fn duty(&self, address: &str, id: NodeId) -> Duty<'_> {
        let Some(partition) = self.partitions.iter().find(|partition| partition.has(address)) else {
            return Duty::Idle;
        };
        match partition.mirrors.iter().find(|mirror| mirror.node.address == address) {
            Some(mirror) => Duty::Follow { partition, is_newcomer: mirror.stage == Stage::Assigned },
            None if partition.primary.id == id => Duty::Lead(partition),
            None => Duty::Idle,
        }
    }

    pub fn partition(&self, id: PartitionId) -> Option<&Partition> {
        self.partitions.iter().find(|partition| partition.id == id)
    }

    /// The move to `target` that can still end in a hand-over, with its source.
    pub fn incoming(&self, target: &Partition) -> Option<(PartitionId, &Move)> {
        let mut moves = self.partitions.iter().filter_map(|source| Some((source.id, source.outgoing.as_ref()?)));
        moves.find(|(_, incoming)| (incoming.to, incoming.to_epoch) == (target.id, target.epoch))
    }

    pub fn tipc_instance_of(&self, partition: &Partition) -> u32 {
        self.tipc_instance.wrapping_add(partition.id)
    }
}
