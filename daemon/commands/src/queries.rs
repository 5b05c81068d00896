//! What commands ask of the services, and the form of the answers.

use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::cache::Policy;
use nmdb_transport::{Carrier, Level, Refusal, RefusalKind};
use nmdb_view::Query;

/// A client that only stops sending, as `nc` does, still gets an answer that comes this soon.
const HALF_CLOSE_PATIENCE: Duration = Duration::from_millis(250);

/// Who asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asker {
    pub bucket: usize,
    pub carrier: Carrier,
}

impl Asker {
    /// What concerns all buckets is only for the default one's clients, and on a stream, whose sender is known.
    pub fn require_operator(self) -> Result<(), Refusal> {
        if self.bucket == 0 && self.carrier.is_stream() {
            return Ok(());
        }
        Err(Refusal::new(RefusalKind::Unauthenticated, "this needs a stream to one of the default bucket's listeners"))
    }

    /// A client of the default bucket is told of all buckets, any other only of its own.
    pub fn visible_buckets(self, count: usize) -> Range<usize> {
        if self.bucket == 0 { 0..count } else { self.bucket..self.bucket + 1 }
    }
}

/// An operator's command, as a JSON object.
#[derive(Clone, PartialEq)]
pub struct Admin {
    pub asker: Asker,
    pub json: Rc<[u8]>,
}

impl Query for Admin {
    type Answer = Result<serde_json::Value, Refusal>;

    /// A promotion can wait for a peer without end. `status` takes a second at most.
    const PATIENCE_AFTER_LEAVING: Option<Duration> = Some(Duration::from_secs(5));
}

/// Whether the asker's stream may carry the peer protocol of this name.
#[derive(Clone, PartialEq)]
pub struct MayLink {
    pub asker: Asker,
    pub protocol: Box<[u8]>,
}

impl Query for MayLink {
    type Answer = Result<(), Refusal>;
}

/// How many mirrors have the log so far, once `count` do or the time is up.
#[derive(Clone, PartialEq)]
pub struct AwaitMirrors {
    pub count: usize,
    pub patience: Option<Duration>,
}

impl Query for AwaitMirrors {
    type Answer = usize;

    const PATIENCE_AFTER_LEAVING: Option<Duration> = Some(HALF_CLOSE_PATIENCE);

    fn timeout(&self) -> Option<(Duration, usize)> {
        self.patience.map(|patience| (patience, 0))
    }
}

/// Whether this server has the journal so far on its disk, and how many mirrors do, once enough do or the time is up.
#[derive(Clone, PartialEq)]
pub struct AwaitSync {
    pub needs_own: bool,
    pub mirrors: usize,
    pub patience: Option<Duration>,
}

impl Query for AwaitSync {
    type Answer = (bool, usize);

    const PATIENCE_AFTER_LEAVING: Option<Duration> = Some(HALF_CLOSE_PATIENCE);

    fn timeout(&self) -> Option<(Duration, Self::Answer)> {
        self.patience.map(|patience| (patience, (false, 0)))
    }
}

/// Changes a bucket's setting, until the server stops.
#[derive(Clone, PartialEq)]
pub struct Adjust {
    pub bucket: usize,
    pub adjustment: Adjustment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Adjustment {
    Durability(Level),
    /// A limit for its cache below its share, or none.
    Memory(Option<usize>),
    Eviction(Policy),
}

impl Query for Adjust {
    type Answer = ();
}

/// How many requests a key has surely had of late. It is 0 for all but the hottest.
#[derive(Clone, PartialEq)]
pub struct KeyHeat {
    pub bucket: usize,
    pub database: u8,
    pub key: Rc<[u8]>,
}

impl Query for KeyHeat {
    type Answer = u64;
}

/// The primary's Redis listener for a bucket, of the same sort as the one that a client has `reached` here.
#[derive(Clone, PartialEq)]
pub struct FindPrimary {
    pub bucket: usize,
    pub reached: Option<SocketAddr>,
    pub is_tls: bool,
}

impl Query for FindPrimary {
    type Answer = Result<PrimaryAddress, &'static str>;
}

#[derive(Clone)]
pub struct PrimaryAddress {
    pub host: String,
    pub port: u16,
    pub is_up: bool,
    pub epoch: u64,
}

#[derive(Clone, PartialEq)]
pub struct DescribeReplication;

impl Query for DescribeReplication {
    type Answer = ReplicationReport;
}

#[derive(Clone)]
pub struct ReplicationReport {
    pub epoch: u64,
    pub sequence: u64,
    /// `None` on a primary.
    pub upstream: Option<LinkReport>,
    pub mirrors: Vec<LinkReport>,
    /// Whether any other server is known to keep this log.
    pub has_peers: bool,
}

/// A link to a mirror, or to the primary.
#[derive(Clone)]
pub struct LinkReport {
    /// Empty for a mirror of nobody.
    pub address: String,
    pub state: LinkState,
    /// How far the mirror has got, and how many writes it is behind.
    pub sequence: u64,
    pub lag: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Down,
    Syncing,
    InSync,
}

/// Only in a cluster. The report has the nodes with a Redis listener for the bucket, with or without TLS as asked.
#[derive(Clone, PartialEq)]
pub struct DescribeCluster {
    pub bucket: usize,
    pub is_tls: bool,
}

impl Query for DescribeCluster {
    type Answer = Rc<ClusterReport>;
}

pub struct ClusterReport {
    /// This server's name, and its partition's epoch.
    pub address: String,
    pub epoch: u64,
    /// Its Redis listener, and the name of the primary that it is to follow.
    pub endpoint: Option<String>,
    pub primary: Option<String>,
    pub revision: u64,
    pub shards: Vec<ShardReport>,
}

pub struct ShardReport {
    pub epoch: u64,
    pub ranges: Vec<[u16; 2]>,
    /// The name and the Redis endpoint of the primary, and then of its mirrors in sync.
    pub nodes: Vec<(String, String)>,
}
