//! The streams between the nodes of a cluster, and which of them are open.

use foldhash::{HashMap, HashSet};
use nmdb_mirror::cluster::{Member, Partition};
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use super::state::ClusterState;
use crate::peers::{Framing, PeerStream};

/// What a LINK request names.
pub const COPY_PROTOCOL: &str = "copy/1";
pub const FORWARD_PROTOCOL: &str = "forward/1";
pub const MOVE_PROTOCOL: &str = "move/1";
pub const RELAY_PROTOCOL: &str = "relay/1";
pub const TRANSACTION_PROTOCOL: &str = "transaction/1";

pub struct Channels {
    open: HashSet<StreamId>,
    password: Vec<u8>,
    message_bytes_max: usize,
    /// The listeners with TLS, by their nodes' names, as of a revision of the layout.
    secure: HashMap<String, Endpoint>,
    revision: u64,
}

impl Channels {
    pub fn new(password: Vec<u8>, message_bytes_max: usize) -> Self {
        Self { open: HashSet::default(), password, message_bytes_max, secure: HashMap::default(), revision: 0 }
    }

    pub fn follow(&mut self, ClusterState { layout, peer_ca, .. }: &ClusterState) {
        if peer_ca.is_some() && std::mem::replace(&mut self.revision, layout.revision) != layout.revision {
            let nodes =
                layout.partitions.iter().flat_map(Partition::nodes).filter(|node| node.tls_listener().is_some());
            let route = |node: &Member| Some((node.address.clone(), node.route(peer_ca.as_deref()).parse().ok()?));
            self.secure = nodes.filter_map(route).collect();
        }
    }

    pub fn accept(&mut self, stream: StreamId) -> PeerStream {
        self.open.insert(stream);
        PeerStream::accept(stream, Framing::Cluster, self.message_bytes_max)
    }

    pub fn connect(&mut self, reactor: &mut Reactor, address: &str, protocol: &str) -> Result<PeerStream, String> {
        // Only a numeric address, since the loop must not wait for a resolver.
        let plain = || address.parse().map(Endpoint::Tcp).map_err(|_| "its address is not numeric");
        let endpoint = self.secure.get(address).cloned().map_or_else(plain, Ok)?;
        let greeting = (&self.password[..], protocol);
        let channel = PeerStream::connect(reactor, &endpoint, greeting, Framing::Cluster, self.message_bytes_max);
        channel.inspect(|channel| _ = self.open.insert(channel.id)).map_err(|error| error.to_string())
    }

    pub fn is_open(&self, channel: &PeerStream) -> bool {
        self.open.contains(&channel.id)
    }

    pub fn handle(&mut self, event: Event, reactor: &mut Reactor) -> bool {
        let (Event::Ended(stream) | Event::Closed(stream)) = event else { return false };
        self.open.remove(&stream).then(|| reactor.abort(stream)).is_some()
    }
}
