//! UDP sockets.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use super::datagram::enlarge_buffers;

/// The largest payload over IPv4.
pub const DATAGRAM_BYTES_MAX: usize = 65_507;

fn socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    enlarge_buffers(&socket, 4 << 20);
    Ok(socket)
}

/// Without `SO_REUSEADDR`, so that a second server on the port fails instead of taking its traffic.
pub fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = socket(address)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// A connected socket hears only the server, and learns from ICMP when nothing listens there.
pub fn connect(address: SocketAddr) -> io::Result<Socket> {
    let socket = socket(address)?;
    socket.connect(&address.into())?;
    Ok(socket)
}
