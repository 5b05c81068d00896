//! The links of a site, as the reactor's streams.

use foldhash::HashMap;
use nmdb_transport::Resolver;
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use super::channel::{LinkId, Network};
use super::message::PROTOCOL;
use crate::peers::{self, Framing, PeerStream};

struct Link {
    stream: PeerStream,
    /// The other end has stopped sending. What it has sent can still be read.
    has_ended: bool,
}

pub struct Links {
    open: HashMap<LinkId, Link>,
    last_id: u64,
    resolver: Resolver,
    password: Vec<u8>,
    message_bytes_max: usize,
}

impl Links {
    pub fn new(password: Vec<u8>, message_bytes_max: usize) -> Self {
        Self { open: HashMap::default(), last_id: 0, resolver: Resolver::default(), password, message_bytes_max }
    }

    fn add(&mut self, stream: PeerStream) -> LinkId {
        self.last_id += 1;
        self.open.insert(LinkId(self.last_id), Link { stream, has_ended: false });
        LinkId(self.last_id)
    }

    pub fn accept(&mut self, stream: StreamId) -> LinkId {
        self.add(PeerStream::accept(stream, Framing::Cluster, self.message_bytes_max))
    }

    pub fn handle(&mut self, event: Event) -> bool {
        let (Event::Ended(stream) | Event::Closed(stream)) = event else { return false };
        self.open.values_mut().find(|link| link.stream.id == stream).map(|link| link.has_ended = true).is_some()
    }
}

pub struct Sockets<'a> {
    pub links: &'a mut Links,
    pub reactor: &'a mut Reactor,
}

impl Network for Sockets<'_> {
    fn connect(&mut self, address: &str) -> Option<Result<LinkId, String>> {
        let links = &mut *self.links;
        Some(links.resolver.resolve(address)?.map_err(|error| error.to_string()).and_then(|endpoint| {
            let greeting = (&links.password[..], PROTOCOL);
            let stream =
                PeerStream::connect(self.reactor, &endpoint, greeting, Framing::Cluster, links.message_bytes_max);
            stream.map(|stream| links.add(stream)).map_err(|error| error.to_string())
        }))
    }

    fn send(&mut self, link: LinkId, kind: u8, payload: &[u8]) {
        self.links.open.get(&link).inspect(|link| peers::send(self.reactor, link.stream.id, kind, &[payload]));
    }

    fn receive(&mut self, link: LinkId) -> Result<Option<(u8, Vec<u8>)>, String> {
        let link = self.links.open.get_mut(&link).ok_or("the connection has ended")?;
        match link.stream.receive(self.reactor)? {
            Some(frame) => Ok(Some((frame.kind(), frame.payload().into()))),
            None if !link.has_ended => Ok(None),
            None if link.stream.is_greeted() => Err("the connection has ended".into()),
            None => Err("the server cannot be reached".into()),
        }
    }

    fn queued(&mut self, link: LinkId) -> (usize, usize) {
        let Some(Link { stream, .. }) = self.links.open.get(&link) else { return (0, 0) };
        (stream.unsent(self.reactor), self.reactor.input(stream.id).len())
    }

    fn close(&mut self, link: LinkId) {
        /// A refusal fits, and so does the kernel's buffer.
        const LAST_BYTES_MAX: usize = 4096;
        match self.links.open.remove(&link) {
            Some(Link { stream, has_ended: false })
                if stream.is_greeted() && stream.unsent(self.reactor) <= LAST_BYTES_MAX =>
            {
                self.reactor.close(stream.id);
            }
            Some(link) => self.reactor.abort(link.stream.id),
            None => {}
        }
    }
}
