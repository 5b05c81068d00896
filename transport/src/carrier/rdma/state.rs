//! The listeners, connections and devices of one hub, and the routing of events and completions among them.

use std::collections::HashMap;
use std::io;
use std::mem;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use super::cm::{Change, EventChannel, Id};
use super::connection::Connection;
use super::report::{ConnectionEvent, RdmaUsage};
use super::verbs::{Device, Sizes};

/// Changes handled in one turn.
const CHANGES_MAX: usize = 64;

/// The fields are dropped in this order, which puts every id before the devices.
pub struct State {
    listeners: HashMap<u32, (Id, usize)>,
    connections: HashMap<u32, Connection>,
    /// Connections that have been ended, in this tick and in the one before. A queue pair is destroyed only later,
    /// because the shared receives that it had taken come back as its failed completions.
    retiring: [Vec<Connection>; 2],
    devices: Vec<Device>,
    events: Arc<EventChannel>,
    /// From a device's index and a queue pair's number to the connection's key.
    keys: HashMap<(usize, u32), u32>,
    next_key: u32,
    sizes: Sizes,
    accepted: Vec<ConnectionEvent>,
    stirred: Vec<u32>,
    /// Connections that could write but for a free slot.
    starved: Vec<u32>,
    unread_bytes: usize,
    /// The last request was refused. Keeps a lasting cause to one line in the log.
    refusing: bool,
}

impl State {
    pub fn new(sizes: Sizes) -> io::Result<Self> {
        Ok(Self {
            listeners: HashMap::new(),
            connections: HashMap::new(),
            retiring: Default::default(),
            devices: Vec::new(),
            events: EventChannel::new()?,
            keys: HashMap::new(),
            next_key: 0,
            sizes,
            accepted: Vec::new(),
            stirred: Vec::new(),
            starved: Vec::new(),
            unread_bytes: 0,
            refusing: false,
        })
    }

    pub fn usage(&self) -> RdmaUsage {
        RdmaUsage {
            registered_bytes: self.devices.len() * self.sizes.registered_bytes(),
            unread_bytes: self.unread_bytes,
            connections: self.connections.len() + self.retiring.iter().map(Vec::len).sum::<usize>(),
            work_requests: self.devices.iter().map(|device| device.work_requests).sum(),
        }
    }

    /// The connection manager's, then one for each device.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        std::iter::once(self.events.as_fd()).chain(self.devices.iter().map(AsFd::as_fd))
    }

    fn new_key(&mut self) -> u32 {
        while self.connections.contains_key(&self.next_key) || self.listeners.contains_key(&self.next_key) {
            self.next_key = self.next_key.wrapping_add(1);
        }
        let key = self.next_key;
        self.next_key = key.wrapping_add(1);
        key
    }

    fn device_for(&mut self, id: &Id) -> io::Result<usize> {
        if let Some(index) = self.devices.iter().position(|device| device.serves(id)) {
            return Ok(index);
        }
        self.devices.push(Device::open(id, self.sizes)?);
        Ok(self.devices.len() - 1)
    }

    pub fn listen(&mut self, address: SocketAddr, listener: usize) -> io::Result<SocketAddr> {
        let key = self.new_key();
        let mut id = Id::new(&self.events, key)?;
        let no_device = || io::Error::other("no RDMA device has this address; `rdma link` names their interfaces");
        let bound = id.listen(address);
        let address =
            bound.map_err(|error| if error.raw_os_error() == Some(libc::ENODEV) { no_device() } else { error })?;
        if !address.ip().is_unspecified() {
            if id.device().is_null() {
                return Err(no_device());
            }
            // Now, so that a low limit on pinned memory stops the start and not the first client.
            self.device_for(&id)?;
        }
        self.listeners.insert(key, (id, listener));
        Ok(address)
    }

    pub fn stop_listening(&mut self) {
        self.listeners.clear();
    }

    pub fn connect(&mut self, address: SocketAddr) -> io::Result<u32> {
        let key = self.new_key();
        let mut id = Id::new(&self.events, key)?;
        id.resolve_address(address)?;
        self.connections.insert(key, Connection::new(id, true));
        Ok(key)
    }

    /// Handles what made one of the descriptors readable. After an error, that one is of no more use.
    pub fn serve(&mut self, descriptor: usize) -> io::Result<()> {
        match descriptor.checked_sub(1) {
            Some(device) => {
                self.devices[device].rearm()?;
                self.poll(device);
            }
            None => self.follow_changes(),
        }
        Ok(())
    }

    fn follow_changes(&mut self) {
        for _ in 0..CHANGES_MAX {
            let Some((key, change)) = self.events.next() else { return };
            match change {
                Change::Requested { id, speaks_nmdb: true } => self.accept(key, id),
                Change::Requested { .. } | Change::Other => {}
                change => self.advance(key, change),
            }
        }
    }

    fn accept(&mut self, listener_key: u32, mut id: Id) {
        let Some(&(_, listener)) = self.listeners.get(&listener_key) else { return };
        let (key, peer) = (self.new_key(), id.peer());
        id.set_key(key);
        let mut connection = Connection::new(id, false);
        match self.attach(key, &mut connection) {
            Ok(()) => {
                if let Err(error) = connection.id.accept() {
                    connection.fail(error.kind(), error);
                }
                self.connections.insert(key, connection);
                self.accepted.push(ConnectionEvent::Accepted { key, listener, peer });
            }
            Err(error) if !self.refusing => log::warn!("refusing RDMA connections: {error}"),
            Err(_) => {}
        }
        self.refusing = !self.connections.contains_key(&key);
    }

    fn attach(&mut self, key: u32, connection: &mut Connection) -> io::Result<()> {
        if self.usage().connections >= self.sizes.connections {
            return Err(io::Error::other(format!("the limit of {} connections is reached", self.sizes.connections)));
        }
        let device = self.device_for(&connection.id)?;
        let pair = self.devices[device].attach(&mut connection.id)?;
        self.keys.insert((device, pair.number), key);
        connection.attachment = Some((device, pair));
        Ok(())
    }

    fn advance(&mut self, key: u32, change: Change) {
        if matches!(change, Change::Lost(..)) {
            // What the peer sent before it left is delivered first.
            (0..self.devices.len()).for_each(|device| self.poll(device));
        }
        let Some(mut connection) = self.connections.remove(&key) else { return };
        let result = match change {
            Change::AddressResolved => self.attach(key, &mut connection).and_then(|()| connection.id.resolve_route()),
            Change::RouteResolved => connection.id.connect(),
            Change::Established { speaks_nmdb: false } if connection.outgoing => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "the RDMA peer is not an nmdb of this version"))
            }
            Change::Established { .. } => {
                connection.established = true;
                Ok(())
            }
            Change::Lost(kind, why) => Err(io::Error::new(kind, why)),
            Change::Requested { .. } | Change::Other => Ok(()),
        };
        if let Err(error) = result {
            connection.fail(error.kind(), error);
        }
        self.connections.insert(key, connection);
        self.stirred.push(key);
    }

    fn poll(&mut self, device: usize) {
        self.devices[device].poll(|pair, completion, free| {
            let Some(&key) = self.keys.get(&(device, pair)) else { return };
            let Some(connection) = self.connections.get_mut(&key) else { return };
            self.unread_bytes -= connection.unread_bytes();
            connection.complete(completion, free);
            self.unread_bytes += connection.unread_bytes();
            self.stirred.push(key);
        });
        if self.devices[device].has_free_slot() {
            // In front, so that busy connections cannot keep the slots among themselves.
            self.stirred.splice(..0, self.starved.drain(..));
        }
    }

    pub fn take_events(&mut self, events: &mut Vec<ConnectionEvent>) {
        events.append(&mut self.accepted);
        let mut stirred = mem::take(&mut self.stirred);
        stirred.dedup();
        for key in stirred.drain(..) {
            let (connection, device) = self.get(key);
            let Some(connection) = connection else { continue };
            if let Some(device) = device {
                connection.send_control(device);
            }
            events.extend(connection.owner.map(|owner| ConnectionEvent::Ready { owner }));
        }
        self.stirred = stirred;
    }

    fn get(&mut self, key: u32) -> (Option<&mut Connection>, Option<&mut Device>) {
        let connection = self.connections.get_mut(&key);
        let device = connection.as_ref().and_then(|connection| connection.attachment.as_ref()).map(|(index, _)| *index);
        (connection, device.map(|index| &mut self.devices[index]))
    }

    /// The connection of a channel, which exists until that is dropped.
    pub fn connection(&mut self, key: u32) -> &mut Connection {
        self.connections.get_mut(&key).expect("a channel outlived its connection")
    }

    pub fn send_control(&mut self, key: u32) {
        if let (Some(connection), Some(device)) = self.get(key) {
            connection.send_control(device);
        }
    }

    pub fn read(&mut self, key: u32, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        let count = self.connection(key).read(buffer, max)?;
        self.unread_bytes -= count;
        self.send_control(key);
        Ok(count)
    }

    pub fn write(&mut self, key: u32, bytes: &[u8]) -> io::Result<usize> {
        let (Some(connection), Some(device)) = self.get(key) else { return self.connection(key).check().map(|()| 0) };
        let count = connection.write(device, bytes)?;
        if count < bytes.len() && connection.is_writable() && !self.starved.contains(&key) {
            self.starved.push(key);
        }
        Ok(count)
    }

    pub fn can_write(&mut self, key: u32) -> bool {
        let (connection, device) = self.get(key);
        connection.is_some_and(|connection| {
            connection.check().is_err()
                || connection.is_writable() && device.is_some_and(|device| device.has_free_slot())
        })
    }

    pub fn retire(&mut self, key: u32) {
        let Some(mut connection) = self.connections.remove(&key) else { return };
        connection.fail(io::ErrorKind::NotConnected, "closed");
        self.unread_bytes -= connection.unread_bytes();
        if let Some((device, pair)) = &connection.attachment {
            self.keys.remove(&(*device, pair.number));
        }
        self.retiring[0].push(connection);
    }

    pub fn tick(&mut self) {
        for (&key, connection) in &mut self.connections {
            if let Some(&(device, _)) = connection.attachment.as_ref()
                && connection.tick(&mut self.devices[device])
            {
                self.stirred.push(key);
            }
        }
        self.retiring.swap(0, 1);
        if self.retiring[0].is_empty() {
            return;
        }
        (0..self.devices.len()).for_each(|device| self.poll(device));
        for connection in self.retiring[0].drain(..) {
            let device = connection.attachment.as_ref().map(|(index, _)| &mut self.devices[*index]);
            connection.destroy(device);
        }
        self.stirred.append(&mut self.starved);
    }
}
