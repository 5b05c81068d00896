//! What etcd holds. These are a stored format: `docs/cluster.md` lists the keys.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Slots;
use crate::replication::{NodeId, Rule, Term};
use crate::sites::SiteSettings;

/// Every value states this. A manager acts on no cluster that has a record in a later one.
pub const FORMAT: u64 = 1;

const DEFAULT_BUCKET: &str = "default";

const LOAD_PERIOD_PER_NODE: Duration = Duration::from_millis(125);

pub type PartitionId = u32;

/// When to rebalance without being asked. `None` leaves it to the cluster's setting, and 0 is off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Triggers {
    /// A node holds more than this many bytes, or keys.
    pub bytes: Option<u64>,
    pub keys: Option<u64>,
    /// This long has passed since the last rebalancing.
    pub every_s: Option<u64>,
    /// At its recent growth, a node is full within this long.
    pub forecast_s: Option<u64>,
    /// There have been enough spare nodes for a new partition for this long.
    pub added_s: Option<u64>,
}

impl Triggers {
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.or(other.bytes),
            keys: self.keys.or(other.keys),
            every_s: self.every_s.or(other.every_s),
            forecast_s: self.forecast_s.or(other.forecast_s),
            added_s: self.added_s.or(other.added_s),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeSettings {
    pub triggers: Triggers,
    /// In place of what the daemon reports.
    pub capacity_bytes: Option<u64>,
    pub drained: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// Random. Each partition's log names it, which tells this cluster's data from any other.
    pub id: u64,
    /// For each partition.
    pub mirrors: usize,
    /// What a new partition's record gets.
    pub minimum: usize,
    /// Spare nodes that are kept for replacing mirrors, and not made into partitions.
    pub spares: usize,
    /// A mirror that is away for this long is replaced.
    pub replace_after_s: u64,
    /// A partition serves this TIPC instance plus its id.
    pub tipc_instance: u32,
    pub triggers: Triggers,
    pub nodes: BTreeMap<String, NodeSettings>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<SiteSettings>,
}

impl Settings {
    pub fn new(id: u64, mirrors: usize) -> Self {
        let triggers = Triggers { forecast_s: Some(3600), added_s: Some(30), ..Triggers::default() };
        let nodes = BTreeMap::new();
        Self { id, mirrors, minimum: 0, spares: 0, replace_after_s: 10, tipc_instance: 10, triggers, nodes, site: None }
    }

    pub fn triggers_of(&self, address: &str) -> Triggers {
        self.nodes.get(address).map_or(self.triggers, |node| node.triggers.or(self.triggers))
    }

    pub fn is_drained(&self, address: &str) -> bool {
        self.nodes.get(address).is_some_and(|node| node.drained)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listener {
    pub bucket: String,
    pub protocol: String,
    pub endpoint: String,
}

impl Listener {
    /// Ends the protocol of a listener with TLS. Release 1.0.0 then sends none of its plain clients there.
    const TLS: &str = "-tls";

    pub fn new(bucket: &str, protocol: &str, is_tls: bool, endpoint: String) -> Self {
        Self { bucket: bucket.into(), protocol: [protocol, if is_tls { Self::TLS } else { "" }].concat(), endpoint }
    }

    fn speaks(&self, protocol: &str, is_tls: bool) -> bool {
        self.protocol.strip_prefix(protocol) == Some(if is_tls { Self::TLS } else { "" })
    }
}

/// One life of one node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its TCP listener, which is also its name.
    pub address: String,
    pub host: String,
    pub id: NodeId,
    pub listeners: Vec<Listener>,
}

impl Member {
    /// Its listener for peers and operators, if it has one with TLS.
    pub fn tls_listener(&self) -> Option<&str> {
        self.endpoints(DEFAULT_BUCKET, "nmdb", true).next()
    }

    /// The endpoint at which another node, or a tool, reaches it: with TLS if both are set up for that.
    pub fn route(&self, peer_ca: Option<&Path>) -> String {
        let secure = self.tls_listener().zip(peer_ca).map(|(at, ca)| format!("tls://{at}?ca={}", ca.display()));
        secure.unwrap_or_else(|| self.address.clone())
    }

    /// The best for another host come first: any before loopback, and then those on the node's own IP address.
    pub fn endpoints<'a>(&'a self, bucket: &'a str, protocol: &'a str, is_tls: bool) -> impl Iterator<Item = &'a str> {
        let matching = self.listeners.iter().filter(move |at| at.bucket == bucket && at.speaks(protocol, is_tls));
        let mut endpoints: Vec<_> = matching.map(|listener| listener.endpoint.as_str()).collect();
        let ip = |endpoint: &str| Some(endpoint.rsplit("://").next()?.parse::<SocketAddr>().ok()?.ip().to_canonical());
        endpoints.sort_by_key(|at| {
            (ip(at).is_none(), ip(at).is_some_and(|ip| ip.is_loopback()), ip(at) != ip(&self.address))
        });
        endpoints.into_iter()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    pub keys: u64,
    pub capacity_bytes: u64,
    pub growth_bytes_per_s: u64,
}

/// What a manager says of its daemon while that answers. It is the only record with a lease.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub node: Member,
    /// False with the null store.
    pub stores: bool,
    pub has_data: bool,
    /// The cluster that its log is from.
    pub cluster: Option<u64>,
    /// The highest that it knows.
    pub epoch: u64,
    /// Whether it is the primary in that epoch.
    pub is_serving: bool,
    /// Term, epoch and sequence of its log, while that stands still and lacks nothing that it acknowledged.
    pub log: Option<(Term, u64, u64)>,
    pub load: Usage,
    /// It does not follow its primary, since one of the two has lost writes that the other holds.
    #[serde(default)]
    pub is_in_conflict: bool,
    /// Damage has been found in its store.
    #[serde(default)]
    pub is_damaged: bool,
    /// Its disk is full or failing, so that it takes no writes.
    #[serde(default)]
    pub cannot_write: bool,
}

impl Registration {
    /// Whether a manager that has registered this `age` ago is to register `new`.
    ///
    /// Every manager hears of every registration. So a change of the load alone waits the longer the more `nodes`
    /// there are, which keeps the traffic in proportion to their number.
    pub fn is_outdated(&self, new: &Self, age: Duration, nodes: usize) -> bool {
        let figures = |load: Usage| [load.bytes, load.keys, load.capacity_bytes, load.growth_bytes_per_s];
        let mut pairs = figures(self.load).into_iter().zip(figures(new.load));
        let period = LOAD_PERIOD_PER_NODE * (nodes as u32).max(16);
        *self != Self { load: self.load, ..new.clone() }
            || age >= period && pairs.any(|(old, new)| old.abs_diff(new) > old / 100)
    }
}

/// How far a mirror has come. The primary waits for it from `Awaited` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Assigned,
    Awaited,
    /// It holds every acknowledged write, and so may be promoted.
    InSync,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mirror {
    pub node: Member,
    pub stage: Stage,
}

/// Slots on their way to another partition. It ends with the hand-over, or with an abort that removes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The revision at which it was proposed, which no other move of its source has.
    pub id: u64,
    pub to: PartitionId,
    pub to_epoch: u64,
    pub slots: Slots,
    /// The copy has caught up, and the source may freeze the slots.
    pub is_closing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    pub id: PartitionId,
    pub epoch: u64,
    pub primary: Member,
    pub mirrors: Vec<Mirror>,
    /// With fewer mirrors than this, writes are refused.
    pub minimum: usize,
    pub slots: Slots,
    pub outgoing: Option<Move>,
    /// The mirror that the primary is handing over to.
    pub successor: Option<String>,
}

impl Partition {
    pub fn in_sync(&self) -> impl Iterator<Item = &Member> {
        self.mirrors.iter().filter(|mirror| mirror.stage == Stage::InSync).map(|mirror| &mirror.node)
    }

    /// Those that hold every acknowledged write: the primary, and its mirrors in sync.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.primary).chain(self.in_sync())
    }

    /// The mirrors that the primary waits for.
    pub fn awaited(&self) -> impl Iterator<Item = &Member> {
        self.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited).map(|mirror| &mirror.node)
    }

    /// The primary, and all its mirrors.
    pub fn nodes(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.primary).chain(self.mirrors.iter().map(|mirror| &mirror.node))
    }

    pub fn has(&self, address: &str) -> bool {
        self.nodes().any(|node| node.address == address)
    }

    pub fn rule(&self) -> Rule {
        Rule::Every { members: self.awaited().map(|node| node.id).collect(), minimum: self.minimum }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Manual,
    Added,
    Drained,
    Bytes,
    Keys,
    Time,
    Forecast,
}

/// Slots that move together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Package {
    pub from: PartitionId,
    pub to: PartitionId,
    pub slots: Slots,
    pub bytes: u64,
}

/// The latest rebalancing. A package is done once its source no longer has its slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub reason: Reason,
    pub packages: Vec<Package>,
    /// Partitions that are removed once they are empty.
    pub retiring: Vec<PartitionId>,
}
