//! The streams between the nodes of a cluster, and which of them are open.

use foldhash::HashSet;
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use crate::peers::{Framing, PeerStream};

/// What a LINK request names.
pub const FORWARD_PROTOCOL: &str = "forward/1";
pub const MOVE_PROTOCOL: &str = "move/1";
pub const RELAY_PROTOCOL: &str = "relay/1";
pub const TRANSACTION_PROTOCOL: &str = "transaction/1";

pub struct Channels {
    open: HashSet<StreamId>,
    password: Vec<u8>,
    message_bytes_max: usize,
}

impl Channels {
    pub fn new(password: Vec<u8>, message_bytes_max: usize) -> Self {
        Self { open: HashSet::default(), password, message_bytes_max }
    }

    pub fn accept(&mut self, stream: StreamId) -> PeerStream {
        self.open.insert(stream);
        PeerStream::accept(stream, Framing::Cluster, self.message_bytes_max)
    }

    pub fn connect(&mut self, reactor: &mut Reactor, address: &str, protocol: &str) -> Result<PeerStream, String> {
        // Only a numeric address, since the loop must not wait for a resolver.
        let endpoint = address.parse().map(nmdb_transport::Endpoint::Tcp).map_err(|_| "its address is not numeric")?;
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
