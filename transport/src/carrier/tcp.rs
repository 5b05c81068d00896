//! TCP sockets.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

fn socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    // Frees the connection of a host that vanished, after about six minutes.
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(300)).with_interval(Duration::from_secs(20));
    socket.set_tcp_keepalive(&probes.with_retries(3))?;
    Ok(socket)
}

/// Accepted sockets inherit the listener's options, which saves system calls per connection.
pub fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = socket(address)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(super::BACKLOG)?;
    Ok(socket)
}

pub fn connect(address: SocketAddr) -> io::Result<Socket> {
    super::start_connecting(socket(address)?, address)
}
