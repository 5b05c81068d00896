//! The node's sockets: a stream for each link, and TIPC multicast where there is TIPC.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use foldhash::HashMap;
use nmdb_backend::Epoch;
use nmdb_mirror::replication::{LinkId, Message, Node, PROTOCOL};
use nmdb_transport::reactor::{Event, ListenerId, Peer, Reactor, StreamId};
use nmdb_transport::{Carrier, Endpoint, Resolver};

use super::ReplicationSettings;
use crate::peers::{self, Framing, PeerError, PeerStream};

/// The TIPC service type of the log: the one after the clients'.
const TIPC_SERVICE: u32 = 26002;
/// No log is sent to this instance, so a socket that only sends is bound there.
const SENDERS_INSTANCE: u32 = 0;
/// The buffer for a turn's frames keeps this much capacity at most.
const FRAMES_BYTES_KEPT: usize = 2 << 20;

pub enum Arrival {
    Opened(Option<SocketAddr>),
    Frames,
    Closed,
}

struct Multicast {
    sender: ListenerId,
    /// By instance. There is a second one only after the history was replaced.
    receivers: BTreeMap<u32, Option<ListenerId>>,
    ready: Vec<ListenerId>,
    frame: Vec<u8>,
}

/// A link whose peer's name is being looked up. The node gives it up as it does any silent one.
struct Unresolved {
    address: String,
    /// The greeting that the node has sent.
    frames: Vec<u8>,
}

pub struct Links {
    links: HashMap<LinkId, PeerStream>,
    unresolved: HashMap<LinkId, Unresolved>,
    pub resolver: Resolver,
    streams: HashMap<StreamId, LinkId>,
    arrivals: VecDeque<(LinkId, Arrival)>,
    made: u64,
    pub password: Vec<u8>,
    own: Option<Endpoint>,
    /// The listener's wildcard or loopback address, which would not tell hosts apart, until a better one is known.
    vague_ip: Option<IpAddr>,
    multicast: Option<Multicast>,
}

impl Links {
    pub fn new(config: &ReplicationSettings, reactor: &mut Reactor, listening: &[Endpoint]) -> Result<Self> {
        // Mirrors that reach their primary by RDMA reach each other so too.
        let carriers = [
            config.mirror_of.as_ref().map_or(Carrier::Tcp, Endpoint::carrier),
            Carrier::Tcp,
            Carrier::Rdma,
            Carrier::Unix,
        ];
        let listener = |carrier| listening.iter().find(|endpoint| endpoint.carrier() == carrier).cloned();
        let sender = match config.multicast {
            Some(false) => None,
            Some(true) => Some(reactor.listen_tipc(TIPC_SERVICE, SENDERS_INSTANCE)?),
            None => reactor.listen_tipc(TIPC_SERVICE, SENDERS_INSTANCE).ok(),
        };
        let multicast = |sender| Multicast { sender, receivers: BTreeMap::new(), ready: Vec::new(), frame: Vec::new() };
        let listener = carriers.into_iter().find_map(listener);
        let vague_ip = match (&config.advertise, &listener) {
            (None, Some(Endpoint::Tcp(own) | Endpoint::Rdma(own))) => Some(own.ip()),
            _ => None,
        };
        Ok(Self {
            vague_ip: vague_ip.filter(|ip| ip.is_unspecified() || ip.is_loopback()),
            links: HashMap::default(),
            unresolved: HashMap::default(),
            resolver: Resolver::default(),
            streams: HashMap::default(),
            arrivals: VecDeque::new(),
            made: 0,
            password: config.password.clone(),
            own: config.advertise.clone().or(listener),
            multicast: sender.map(multicast),
        })
    }

    pub fn address(&self) -> String {
        self.own.as_ref().map(ToString::to_string).unwrap_or_default()
    }

    /// Settles on the address of this host that leads to `peer`, and returns whether that changed anything.
    pub fn learn_address(&mut self, peer: &Endpoint) -> bool {
        let (Some(Endpoint::Tcp(own) | Endpoint::Rdma(own)), Endpoint::Tcp(peer) | Endpoint::Rdma(peer), Some(bound)) =
            (&mut self.own, peer, self.vague_ip)
        else {
            return false;
        };
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let Some(found) = route_to(peer).ok().filter(|found| bound.is_unspecified() || *found != peer.ip()) else {
            return false;
        };
        if !found.is_loopback() {
            self.vague_ip = None;
            if bound.is_loopback() {
                log::warn!("other hosts cannot reach this server, so promotions will need --force; set -T {found}");
            }
        } else if bound.is_loopback() {
            return false;
        }
        own.set_ip(found);
        true
    }

    pub fn multicasts(&self) -> bool {
        self.multicast.is_some()
    }

    pub fn is_quiet(&self) -> bool {
        self.arrivals.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        let has_datagrams = self.multicast.as_ref().is_some_and(|tipc| !tipc.ready.is_empty());
        self.links.is_empty() && !self.awaits_names() && self.is_quiet() && !has_datagrams
    }

    pub fn awaits_names(&self) -> bool {
        !self.unresolved.is_empty()
    }

    fn next_id(&mut self) -> LinkId {
        self.made += 1;
        LinkId(self.made)
    }

    fn add(&mut self, id: LinkId, link: Option<PeerStream>) {
        match link {
            Some(link) => {
                self.streams.insert(link.id, id);
                self.links.insert(id, link);
            }
            None => self.arrivals.push_back((id, Arrival::Closed)),
        }
    }

    pub fn accept(&mut self, stream: StreamId, peer: Option<SocketAddr>) {
        let id = self.next_id();
        // A peer that calls sends only short messages.
        self.add(id, Some(PeerStream::accept(stream, Framing::Log, 0)));
        self.arrivals.extend([(id, Arrival::Opened(peer)), (id, Arrival::Frames)]);
    }

    pub fn connect(&mut self, reactor: &mut Reactor, address: &str) -> LinkId {
        let id = self.next_id();
        self.open(reactor, id, Unresolved { address: address.into(), frames: Vec::new() });
        id
    }

    /// Opens the links whose names have been looked up since the last call.
    pub fn open_resolved(&mut self, reactor: &mut Reactor) {
        std::mem::take(&mut self.unresolved).into_iter().for_each(|(id, wanted)| self.open(reactor, id, wanted));
    }

    fn open(&mut self, reactor: &mut Reactor, id: LinkId, wanted: Unresolved) {
        let Some(found) = self.resolver.resolve(&wanted.address) else {
            return drop(self.unresolved.insert(id, wanted));
        };
        let greeting = (&self.password[..], PROTOCOL);
        let connect =
            |endpoint| PeerStream::connect(reactor, &endpoint, greeting, Framing::Log, Message::BYTES_MAX).ok();
        let link = found.ok().and_then(connect);
        if let Some(stream) = link.as_ref().and_then(|link| reactor.stream(link.id)) {
            stream.buffers().1.extend_from_slice(&wanted.frames);
        }
        self.add(id, link);
    }

    pub fn send(&mut self, reactor: &mut Reactor, link: LinkId, message: &Message<'_>) {
        match self.links.get(&link) {
            Some(link) => peers::send_message(reactor, link.id, message),
            None => self.unresolved.get_mut(&link).into_iter().for_each(|link| message.encode(&mut link.frames)),
        }
    }

    /// For the node, which wants to hear no more of the link.
    pub fn close(&mut self, reactor: &mut Reactor, link: LinkId) {
        self.unresolved.remove(&link);
        if let Some(PeerStream { id: stream, .. }) = self.links.remove(&link) {
            self.streams.remove(&stream);
            reactor.close(stream);
        }
    }

    /// Closes a link, and tells the node.
    pub fn abort(&mut self, reactor: &mut Reactor, link: LinkId) {
        self.close(reactor, link);
        self.arrivals.push_back((link, Arrival::Closed));
    }

    pub fn handle(&mut self, event: Event) -> bool {
        let (stream, arrival) = match event {
            Event::Input(stream) => (stream, Arrival::Frames),
            Event::Ended(stream) | Event::Closed(stream) => (stream, Arrival::Closed),
            Event::Datagrams(listener) => {
                let is_ours = |tipc: &&mut Multicast| {
                    tipc.sender == listener || tipc.receivers.values().any(|id| *id == Some(listener))
                };
                return self.multicast.as_mut().filter(is_ours).map(|tipc| tipc.ready.push(listener)).is_some();
            }
            _ => return false,
        };
        !self.streams.is_empty()
            && self.streams.get(&stream).map(|&link| self.arrivals.push_back((link, arrival))).is_some()
    }

    /// With `Arrival::Frames`, `frames` holds the whole ones that have come.
    pub fn next_arrival(&mut self, reactor: &mut Reactor, frames: &mut Vec<u8>) -> Option<(LinkId, Arrival)> {
        frames.clear();
        frames.shrink_to(FRAMES_BYTES_KEPT);
        let (id, arrival) = self.arrivals.pop_front()?;
        match arrival {
            Arrival::Closed => self.close(reactor, id),
            Arrival::Frames => {
                if let Some(Err(error)) =
                    self.links.get_mut(&id).map(|link| link.take_frames(reactor, usize::MAX, frames))
                {
                    if let PeerError::Refused(cause) = error {
                        Message::Refuse(&cause).encode(frames);
                    }
                    self.abort(reactor, id);
                }
            }
            Arrival::Opened(_) => {}
        }
        Some((id, arrival))
    }

    pub fn multicast(&mut self, reactor: &mut Reactor, epochs: &[Epoch], message: &Message<'_>) {
        if let (Some(Multicast { sender, frame, .. }), Some(instance)) = (&mut self.multicast, instance(epochs)) {
            frame.clear();
            message.encode(frame);
            reactor.send_to(*sender, &Peer::tipc_multicast(TIPC_SERVICE, instance), frame);
        }
    }

    pub fn listen_for_multicast(&mut self, reactor: &mut Reactor, node: &Node, epochs: &[Epoch]) {
        if let (Some(tipc), Some(instance), false) = (&mut self.multicast, instance(epochs), node.is_primary()) {
            let listen = || reactor.listen_tipc(TIPC_SERVICE, instance).inspect_err(|error| log::warn!("{error}")).ok();
            tipc.receivers.entry(instance).or_insert_with(listen);
        }
    }

    /// The sockets that have datagrams.
    pub fn take_ready(&mut self) -> Vec<ListenerId> {
        self.multicast.as_mut().map(|tipc| std::mem::take(&mut tipc.ready)).unwrap_or_default()
    }
}

/// Connecting a datagram socket sends nothing, and only looks the route up.
fn route_to(peer: SocketAddr) -> std::io::Result<IpAddr> {
    let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip())
}

/// Each history has an instance of its own, so unrelated servers do not hear each other.
fn instance(epochs: &[Epoch]) -> Option<u32> {
    epochs.first().map(|first| first.id as u32 | 1)
}
