//! TIPC reliable datagrams. Servers bind a range of instances; clients multicast to one, so that every server bound
//! over it hears them, and follow the topology service to know which servers exist.

use std::collections::HashSet;
use std::io::{self, Read};
use std::iter;
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags};
use socket2::{Domain, Socket, Type};

use super::datagram::enlarge_buffers;
use super::peer::Peer;
use super::sys::{self, Attach};
use super::wait::Deadline;
use super::{Channel, is_transient};

/// The original's service type.
pub const SERVICE: u32 = 26001;
pub const DATAGRAM_BYTES_MAX: usize = 66_000;
/// TIPC drops silently when a receiver falls behind, so the server's buffer has to absorb a whole burst.
const SERVER_BUFFER_BYTES: usize = 32 << 20;
const CLIENT_BUFFER_BYTES: usize = 8 << 20;

// From <linux/tipc.h>.
const SERVICE_RANGE: u8 = 1;
const SERVICE_ADDRESS: u8 = 2;
const CLUSTER_SCOPE: u8 = 2;
const TOPOLOGY_SERVICE: u32 = 1;
const EVERY_SOCKET: u32 = 1;
const WAIT_FOREVER: u32 = u32::MAX;
const PUBLISHED: u32 = 1;
const EVENT_BYTES: usize = 48;

/// A `sockaddr_tipc`.
fn address(kind: u8, words: [u32; 3]) -> Peer {
    let mut peer = Peer { len: 16, ..Peer::default() };
    peer.bytes[..2].copy_from_slice(&(libc::AF_TIPC as u16).to_ne_bytes());
    peer.bytes[2..4].copy_from_slice(&[kind, CLUSTER_SCOPE]);
    peer.bytes[4..16].copy_from_slice(words.map(u32::to_ne_bytes).as_flattened());
    peer
}

impl Peer {
    /// Every TIPC socket in the cluster that is bound over this instance, the sender's own included.
    pub fn tipc_multicast(service: u32, instance: u32) -> Self {
        address(SERVICE_RANGE, [service, instance, instance])
    }
}

fn socket(kind: Type) -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_TIPC), kind, None)
}

fn datagram_socket(buffer_bytes: usize) -> io::Result<Socket> {
    let socket = socket(Type::from(libc::SOCK_RDM).nonblocking())?;
    enlarge_buffers(&socket, buffer_bytes);
    Ok(socket)
}

pub fn listen(service: u32, lower: u32, upper: u32) -> io::Result<Socket> {
    let socket = datagram_socket(SERVER_BUFFER_BYTES)?;
    sys::attach(&socket, Attach::Bind, &address(SERVICE_RANGE, [service, lower, upper]))?;
    Ok(socket)
}

/// A socket's reference and its node, as in addresses and topology events.
type SocketId = [u8; 8];

pub struct Client {
    socket: Socket,
    destination: Peer,
    topology: Socket,
    servers: HashSet<SocketId>,
    /// The server that answered last. The loss of a passive one beside it is no failure.
    answering: Option<SocketId>,
    /// The server is gone, which is reported once the replies that it sent have been read.
    deserted: bool,
}

impl Client {
    /// Waits until some server has bound the instance.
    pub fn connect(lower: u32, upper: u32, deadline: Deadline) -> io::Result<Self> {
        let topology = socket(Type::SEQPACKET.nonblocking())?;
        let service = address(SERVICE_ADDRESS, [TOPOLOGY_SERVICE, TOPOLOGY_SERVICE, 0]);
        // A blocking connect would fail whenever a signal arrives.
        let topology = match sys::attach(&topology, Attach::Connect, &service) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => deadline.connected(topology)?,
        };
        let subscription = [SERVICE, lower, upper, WAIT_FOREVER, EVERY_SOCKET, 0, 0];
        topology.send_with_flags(subscription.map(u32::to_ne_bytes).as_flattened(), libc::MSG_NOSIGNAL)?;
        let mut client = Self {
            socket: datagram_socket(CLIENT_BUFFER_BYTES)?,
            destination: address(SERVICE_RANGE, [SERVICE, lower, upper]),
            topology,
            servers: HashSet::new(),
            answering: None,
            deserted: false,
        };
        while client.servers.is_empty() {
            let nobody = |error: io::Error| io::Error::new(error.kind(), "no server has bound this TIPC instance");
            deadline.wait_for(client.topology.as_fd(), PollFlags::POLLIN).map_err(nobody)?;
            client.follow_topology()?;
        }
        client.deserted = false;
        Ok(client)
    }

    fn follow_topology(&mut self) -> io::Result<()> {
        let mut event = [0; EVENT_BYTES];
        loop {
            match Read::read(&mut self.topology, &mut event) {
                Ok(EVENT_BYTES) => {}
                Ok(_) => return Err(io::Error::other("the TIPC topology service ended the subscription")),
                Err(error) if is_transient(&error) => return Ok(()),
                Err(error) => return Err(error),
            }
            let server: SocketId = std::array::from_fn(|index| event[12 + index]);
            if event.starts_with(&PUBLISHED.to_ne_bytes()) {
                self.servers.insert(server);
            } else {
                self.servers.remove(&server);
                self.deserted |= self.servers.is_empty() || self.answering == Some(server);
            }
        }
    }
}

impl Channel for Client {
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        match sys::receive_from(&self.socket, buffer, max) {
            Ok(received) => {
                self.answering = Some(received.peer.field(4));
                Ok(received.len)
            }
            Err(error) if is_transient(&error) && self.deserted => {
                Err(io::Error::new(io::ErrorKind::ConnectionReset, "the server has left the TIPC instance"))
            }
            Err(error) => Err(error),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        sys::send_many(&self.socket, iter::once((&self.destination, bytes))).map(|_| bytes.len())
    }

    fn socket(&self) -> Option<&Socket> {
        Some(&self.socket)
    }

    fn has_input(&self) -> bool {
        self.deserted
    }

    fn wait(&mut self, flags: PollFlags, deadline: Deadline) -> io::Result<()> {
        let mut fds = [PollFd::new(self.socket.as_fd(), flags), PollFd::new(self.topology.as_fd(), PollFlags::POLLIN)];
        deadline.wait(&mut fds)?;
        if fds[1].any() == Some(true) { self.follow_topology() } else { Ok(()) }
    }
}
