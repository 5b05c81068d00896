//! Telling whether etcd's records continue from the layouts that a node has acted on.
//!
//! Revisions cannot tell, since a restored etcd counts them up again. So each connection that changes the
//! layout is a writer with a random id, and rewrites its own key in the same compare-and-swap. That key's
//! revision then proves that the records include all the writer's changes up to there, and so all that
//! came before them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Key, Layout, Partition, PartitionId, Proposal, State, Tenure};

/// The oldest writer is forgotten beyond this many. A layout that is older than all of them is not checked.
pub const WRITERS_MAX: usize = 1024;

/// Names one layout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    pub cluster: u64,
    pub revision: u64,
    /// 0 if release 1.0.0 made the change. There is only the revision to go by then.
    pub writer: u64,
}

/// The latest layouts that a daemon has acted on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memory {
    /// That of its log's tenure, with the partition.
    pub log: Option<(Mark, PartitionId)>,
    /// The one in force, which a restart forgets.
    pub layout: Option<Mark>,
    /// It has data, and not just the beginning of a copy.
    pub has_data: bool,
}

/// Why a node does not act on the records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Doubt {
    #[error("etcd has no records of the cluster that this node's log is from; run `nmdb-cli cluster recover`")]
    NoRecords,
    #[error(
        "etcd's records lack changes that this node has acted on, as after a restore of etcd; it keeps its data, \
         and `nmdb-cli cluster recover` rebuilds the records"
    )]
    OlderRecords,
    #[error(
        "the cluster was recovered without this node's data, which is kept and not served; empty its directory to \
         use it again"
    )]
    LeftOut,
}

/// The record that etcd has gone back in time. It stays until a recovery, even if the nodes that noticed go.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rollback {
    /// The nodes that know a later layout, and the partitions that their logs are from.
    pub nodes: BTreeMap<String, Option<PartitionId>>,
}

/// The record of the latest recovery.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// It is added to etcd's revisions, and is above those of all earlier layouts.
    pub revision_base: u64,
    /// A log that ends in one of these layouts, as that partition's, has nothing that the cluster lacks.
    pub logs: Vec<(Mark, PartitionId)>,
}

impl Memory {
    pub fn new(tenure: Option<&Tenure>, layout: &Layout, has_data: bool) -> Self {
        let log = tenure.map(|tenure| (tenure.mark(), tenure.partition));
        Self { log, layout: (layout.revision != 0).then(|| layout.mark()), has_data }
    }

    pub(super) fn marks(&self) -> impl Iterator<Item = Mark> {
        self.log.map(|(mark, _)| mark).into_iter().chain(self.layout)
    }

    /// Whether a daemon adopts `layout`. `checked` is the memory that its manager has compared with the
    /// records, and is missing only with a manager of release 1.0.0.
    pub fn accepts(&self, layout: &Layout, checked: Option<&Self>) -> bool {
        let is_later = |mark: Mark| mark.cluster == layout.cluster && mark.revision > layout.revision;
        let is_new = self.layout.is_none_or(|mark| (mark.cluster, mark.revision) != (layout.cluster, layout.revision));
        is_new && !self.marks().any(is_later) && checked.is_none_or(|checked| checked == self)
    }
}

impl State {
    /// Why a node with this memory must not be given the layout. A state that lags behind etcd may doubt
    /// wrongly, so only one that was read after the memory is proof of a rollback.
    pub fn doubt(&self, memory: &Memory) -> Option<Doubt> {
        let Some(settings) = &self.settings else { return memory.log.map(|_| Doubt::NoRecords) };
        let base = self.revision_base();
        if memory.marks().any(|mark| mark.cluster == settings.id && mark.revision >= base && !self.includes(mark)) {
            return Some(Doubt::OlderRecords);
        }
        let (log @ (mark, _), recovery) = (memory.log?, self.recovery.as_ref()?);
        let is_unknown = mark.cluster == settings.id && mark.revision < base && !recovery.logs.contains(&log);
        (is_unknown && memory.has_data).then_some(Doubt::LeftOut)
    }

    fn includes(&self, mark: Mark) -> bool {
        let is_forgotten = || self.writers().count() >= WRITERS_MAX && self.writers().all(|(_, at)| at > mark.revision);
        match (mark.writer, self.revision_of(&Key::Writer(mark.writer))) {
            (0, _) => mark.revision <= self.layout_revision(),
            (_, 0) => is_forgotten(),
            (_, revision) => mark.revision <= self.revision_base() + revision,
        }
    }

    /// Records that the node at `address` knows a later layout, if it does and that is news.
    pub fn report_rollback(&self, address: &str, memory: &Memory) -> Option<Proposal> {
        self.doubt(memory).filter(|doubt| *doubt == Doubt::OlderRecords)?;
        let mut rollback = self.rollback.clone().unwrap_or_default();
        let partition = memory.log.map(|(_, partition)| partition);
        let event = format!("{address} knows a later layout than etcd; run `nmdb-cli cluster recover`");
        let proposal = Proposal { guards: vec![Key::Recovery], ..Proposal::telling(event) };
        (rollback.nodes.insert(address.into(), partition) != Some(partition))
            .then(|| proposal.write(Key::Rollback, &rollback))
    }

    /// Whether a node knows more of the partition than its record does, or of one that may have taken slots from
    /// it. Nothing is decided for it then.
    pub fn is_in_doubt(&self, partition: &Partition) -> bool {
        let is_doubted = |partition: &Partition| {
            let mut nodes = self.rollback.iter().flat_map(|rollback| &rollback.nodes);
            nodes.any(|(address, id)| *id == Some(partition.id) || partition.has(address))
        };
        let frozen = partition.outgoing.as_ref().filter(|outgoing| outgoing.is_closing);
        is_doubted(partition) || frozen.and_then(|frozen| self.partitions.get(&frozen.to)).is_some_and(is_doubted)
    }

    /// What is to be committed for a proposal. `writer` is not 0, and is used with only one connection to etcd.
    pub fn sign(&self, mut proposal: Proposal, writer: u64) -> Proposal {
        if !proposal.writes.iter().any(|(key, _)| key.is_of_layout()) {
            return proposal;
        }
        let others = || self.writers().filter(|(id, _)| *id != writer);
        let oldest = others().min_by_key(|(_, revision)| *revision).filter(|_| others().count() >= WRITERS_MAX);
        proposal.writes.extend(oldest.map(|(id, _)| (Key::Writer(id), None)));
        proposal.guards.push(Key::Rollback);
        proposal.write(Key::Writer(writer), &serde_json::json!({}))
    }
}
