//! Joins the RDMA hub to the reactor. The hub is made on first use, so a host without RDMA never touches it.

use std::io;
use std::net::SocketAddr;

use super::libevent::{EventLoop, Interest, Token};
use super::streams::Streams;
use super::{Event, ListenerId, StreamId};
use crate::Carrier;
use crate::carrier::rdma::{ConnectionEvent, Hub, RdmaUsage};

#[derive(Default)]
pub struct Rdma {
    /// One for each of the hub's descriptors. They come first, because they must be dropped before it.
    interests: Vec<Interest>,
    hub: Option<Hub>,
    events: Vec<ConnectionEvent>,
}

impl Rdma {
    fn hub(&mut self) -> io::Result<&Hub> {
        let hub = self.hub.take().map_or_else(Hub::for_server, Ok)?;
        Ok(self.hub.insert(hub))
    }

    /// The hub gains a descriptor with each device that it opens.
    fn watch_new_descriptors(&mut self, events: &EventLoop) -> io::Result<()> {
        let Some(hub) = &self.hub else { return Ok(()) };
        loop {
            let index = self.interests.len();
            match hub.with_descriptor(index, |fd| events.readable(fd, Token::Rdma(index))) {
                Some(interest) => self.interests.push(interest?),
                None => return Ok(()),
            }
        }
    }

    pub fn listen(&mut self, events: &EventLoop, address: SocketAddr, id: ListenerId) -> io::Result<SocketAddr> {
        let address = self.hub()?.listen(address, id.0)?;
        self.watch_new_descriptors(events).map(|()| address)
    }

    pub fn connect(&mut self, events: &EventLoop, address: SocketAddr, streams: &mut Streams) -> io::Result<StreamId> {
        self.hub()?;
        self.watch_new_descriptors(events)?;
        let hub = self.hub()?;
        adopt(hub, hub.connect(address)?, events, streams)
    }

    pub fn serve(&mut self, descriptor: usize) {
        if let Some(Err(error)) = self.hub.as_ref().map(|hub| hub.serve(descriptor)) {
            log::error!("an RDMA device is gone ({error}); restart to use it again when it is back");
            // Its descriptor stays readable, which would spin the loop.
            self.interests[descriptor].disable();
        }
    }

    /// Turns what `serve` and `tick` have found into streams, reads and writes.
    pub fn deliver(&mut self, events: &EventLoop, streams: &mut Streams) {
        let Some(hub) = &self.hub else { return };
        hub.take_events(&mut self.events);
        for event in self.events.drain(..) {
            match event {
                ConnectionEvent::Accepted { key, listener, peer } => {
                    if let Ok(stream) = adopt(hub, key, events, streams) {
                        streams.events.push(Event::Accepted { stream, listener: ListenerId(listener), peer });
                        streams.wake(stream.index);
                    }
                }
                ConnectionEvent::Ready { owner } => streams.wake(owner),
            }
        }
        // A failure is tried again in the next turn.
        let _ = self.watch_new_descriptors(events);
    }

    pub fn stop_listening(&mut self) {
        self.hub.iter().for_each(Hub::stop_listening);
    }

    pub fn needs_tick(&self) -> bool {
        self.usage().connections > 0
    }

    pub fn tick(&mut self) {
        self.hub.iter().for_each(Hub::tick);
    }

    pub fn usage(&self) -> RdmaUsage {
        self.hub.as_ref().map(Hub::usage).unwrap_or_default()
    }
}

fn adopt(hub: &Hub, key: u32, events: &EventLoop, streams: &mut Streams) -> io::Result<StreamId> {
    let stream = streams.insert(events, hub.channel(key), Carrier::Rdma)?;
    hub.set_owner(key, stream.index);
    Ok(stream)
}
