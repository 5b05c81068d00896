//! One consistent view of a cluster's records, and the compare-and-swap that changes them.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    FORMAT, Layout, Member, Package, Partition, PartitionId, Plan, Recovery, Registration, Rollback, Settings,
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Settings,
    Plan,
    Recovery,
    Partition(PartitionId),
    Rollback,
    Node(String),
    Writer(u64),
}

impl Key {
    /// `None` for a key that this release does not know.
    pub fn parse(name: &str) -> Option<Self> {
        match name.split_once('/') {
            Some(("partitions", id)) => id.parse().ok().map(Self::Partition),
            Some(("nodes", address)) => Some(Self::Node(address.into())),
            Some(("writers", id)) => id.parse().ok().map(Self::Writer),
            _ => [Self::Settings, Self::Plan, Self::Recovery, Self::Rollback]
                .into_iter()
                .find(|key| key.to_string() == name),
        }
    }

    /// These sort before all other keys.
    pub(super) fn is_of_layout(&self) -> bool {
        *self < Self::Rollback
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Settings => write!(formatter, "settings"),
            Self::Plan => write!(formatter, "plan"),
            Self::Partition(id) => write!(formatter, "partitions/{id}"),
            Self::Node(address) => write!(formatter, "nodes/{address}"),
            Self::Recovery => write!(formatter, "recovery"),
            Self::Rollback => write!(formatter, "rollback"),
            Self::Writer(id) => write!(formatter, "writers/{id}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadRecord {
    #[error("the record {key} is in format {found}, and this release knows only {FORMAT}; upgrade it")]
    Format { key: Key, found: Value },
    #[error("the record {key} is damaged: {cause}")]
    Damaged { key: Key, cause: serde_json::Error },
}

/// Why an operator's request cannot be met.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Rejected(pub String);

/// Takes effect only if no key in `writes` or `guards` has changed since the state that it was made from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Proposal {
    /// `None` deletes.
    pub writes: Vec<(Key, Option<Vec<u8>>)>,
    pub guards: Vec<Key>,
    /// For the cluster's history. Steps that matter to nobody have none.
    pub event: Option<String>,
}

impl Proposal {
    pub fn telling(event: String) -> Self {
        Self { event: Some(event), ..Self::default() }
    }

    #[must_use]
    pub fn partition(self, partition: &Partition) -> Self {
        self.write(Key::Partition(partition.id), partition)
    }

    /// Whatever takes or frees a spare node writes the settings too, so that no two take the same one.
    #[must_use]
    pub fn settings(self, settings: &Settings) -> Self {
        self.write(Key::Settings, settings)
    }

    #[must_use]
    pub fn write(mut self, key: Key, record: &impl Serialize) -> Self {
        self.writes.push((key, Some(State::encode(record))));
        self
    }

    /// The keys that must be unchanged.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.writes.iter().map(|(key, _)| key).chain(&self.guards)
    }
}

#[derive(Clone, Debug, Default)]
pub struct State {
    /// `None` until the cluster is created.
    pub settings: Option<Settings>,
    pub plan: Option<Plan>,
    pub partitions: BTreeMap<PartitionId, Partition>,
    pub nodes: BTreeMap<String, Registration>,
    pub recovery: Option<Recovery>,
    pub rollback: Option<Rollback>,
    revisions: BTreeMap<Key, u64>,
}

impl State {
    pub fn encode(record: &impl Serialize) -> Vec<u8> {
        let mut value = serde_json::to_value(record).expect("a record has only string keys");
        value["format"] = FORMAT.into();
        value.to_string().into_bytes()
    }

    /// Takes in a key's value as of a revision. `None` says that it was deleted.
    pub fn apply(&mut self, key: Key, value: Option<&[u8]>, revision: u64) -> Result<(), BadRecord> {
        fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        match &key {
            Key::Settings => self.settings = decode(&key, value)?,
            Key::Plan => self.plan = decode(&key, value)?,
            Key::Partition(id) => set(&mut self.partitions, *id, decode(&key, value)?),
            Key::Node(address) => set(&mut self.nodes, address.clone(), decode(&key, value)?),
            Key::Recovery => self.recovery = decode(&key, value)?,
            Key::Rollback => self.rollback = decode(&key, value)?,
            Key::Writer(_) => {}
        }
        set(&mut self.revisions, key, value.map(|_| revision));
        Ok(())
    }

    /// When the key last changed, or 0 if it is absent.
    pub fn revision_of(&self, key: &Key) -> u64 {
        self.revisions.get(key).copied().unwrap_or(0)
    }

    /// It rises with every change of the layout, since removing a partition also writes the settings.
    pub fn layout_revision(&self) -> u64 {
        let records = self.revisions.iter().take_while(|(key, _)| key.is_of_layout());
        self.revision_base() + records.map(|(_, revision)| *revision).max().unwrap_or(0)
    }

    /// How far the layouts' revisions are ahead of etcd's.
    pub(super) fn revision_base(&self) -> u64 {
        self.recovery.as_ref().map_or(0, |recovery| recovery.revision_base)
    }

    /// Each writer, with the revision of the last layout that it made.
    pub(super) fn writers(&self) -> impl Iterator<Item = (u64, u64)> {
        self.revisions.range(Key::Writer(0)..).filter_map(|(key, revision)| match key {
            Key::Writer(id) => Some((*id, self.revision_base() + revision)),
            _ => None,
        })
    }

    pub fn layout(&self) -> Option<Layout> {
        let Settings { id, tipc_instance, ref site, .. } = *self.settings.as_ref()?;
        let partitions = self.partitions.values().cloned().collect();
        let revision = self.layout_revision();
        let writer = self.writers().find(|(_, at)| *at == revision).map_or(0, |(id, _)| id);
        Some(Layout {
            cluster: id,
            revision,
            writer,
            revision_base: self.revision_base(),
            tipc_instance,
            partitions,
            site: site.clone(),
        })
    }

    /// Whether there is neither a cluster of this name, nor a node that waits for one.
    pub fn is_absent(&self) -> bool {
        self.settings.is_none() && self.nodes.is_empty()
    }

    /// The settings of a cluster that an operator may change.
    pub fn created(&self) -> Result<&Settings, Rejected> {
        if self.rollback.is_some() {
            return Err(Rejected("etcd's records are older than the nodes'; run `nmdb-cli cluster recover`".into()));
        }
        let rejected =
            || Rejected("the cluster does not exist; check its name, or run `nmdb-cli cluster create`".into());
        self.settings.as_ref().ok_or_else(rejected)
    }

    /// Those of the registered nodes, and of the nodes in partitions.
    pub fn addresses(&self) -> BTreeSet<&str> {
        let placed = self.partitions.values().flat_map(Partition::nodes).map(|node| &node.address);
        self.nodes.keys().chain(placed).map(String::as_str).collect()
    }

    pub fn partition_of(&self, address: &str) -> Option<&Partition> {
        self.partitions.values().find(|partition| partition.has(address))
    }

    /// The registration of this very life of the node.
    pub fn registration(&self, node: &Member) -> Option<&Registration> {
        self.nodes.get(&node.address).filter(|registration| registration.node.id == node.id)
    }

    pub fn is_serving(&self, partition: &Partition) -> bool {
        self.registration(&partition.primary).is_some_and(|node| node.is_serving && node.epoch == partition.epoch)
    }

    /// Whether the node holds data that is not from this cluster, which must not be overwritten.
    pub fn is_foreign(&self, node: &Registration) -> bool {
        node.has_data && self.settings.as_ref().is_none_or(|settings| node.cluster != Some(settings.id))
    }

    /// The registered nodes that are free for any use.
    pub fn spares(&self) -> Vec<&Registration> {
        let used: BTreeSet<_> = self.partitions.values().flat_map(Partition::nodes).map(|node| &node.address).collect();
        let is_drained = |address| self.settings.as_ref().is_some_and(|settings| settings.is_drained(address));
        let free = self.nodes.iter().filter(|(address, _)| !used.contains(address) && !is_drained(address));
        free.map(|(_, node)| node).filter(|node| !self.is_foreign(node) && !node.cannot_write).collect()
    }

    /// Whether the node at that address says that its disk is full or failing.
    pub fn cannot_write(&self, node: &Member) -> bool {
        self.nodes.get(&node.address).is_some_and(|node| node.cannot_write)
    }

    /// What the smallest of the partition's registered nodes can hold.
    pub fn capacity_bytes(&self, partition: &Partition) -> Option<u64> {
        let capacity = |node: &Member| {
            let set = self.settings.as_ref()?.nodes.get(&node.address).and_then(|node| node.capacity_bytes);
            set.or_else(|| Some(self.nodes.get(&node.address)?.load.capacity_bytes))
        };
        partition.nodes().filter_map(capacity).min()
    }

    pub fn pending(&self) -> impl Iterator<Item = &Package> {
        let packages = self.plan.iter().flat_map(|plan| &plan.packages);
        packages.filter(|package| {
            self.partitions.get(&package.from).is_some_and(|from| from.slots.overlaps(&package.slots))
        })
    }

    /// The partitions that the plan is emptying.
    pub fn retiring(&self) -> impl Iterator<Item = &Partition> {
        self.plan.iter().flat_map(|plan| &plan.retiring).filter_map(|id| self.partitions.get(id))
    }

    pub fn is_rebalancing(&self) -> bool {
        self.pending().next().is_some() || self.retiring().next().is_some()
    }
}

fn decode<T: DeserializeOwned>(key: &Key, bytes: Option<&[u8]>) -> Result<Option<T>, BadRecord> {
    let Some(bytes) = bytes else { return Ok(None) };
    let damaged = |cause| BadRecord::Damaged { key: key.clone(), cause };
    let value: Value = serde_json::from_slice(bytes).map_err(damaged)?;
    if value["format"] != FORMAT {
        return Err(BadRecord::Format { key: key.clone(), found: value["format"].clone() });
    }
    serde_json::from_value(value).map(Some).map_err(damaged)
}
