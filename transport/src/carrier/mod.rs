//! The carriers: one module for each way to move bytes, shared by the reactor and the blocking link.

pub mod datagram;
pub mod peer;
#[cfg_attr(not(feature = "rdma"), path = "rdma/absent.rs")]
pub mod rdma;
pub mod sctp;
pub mod sys;
pub mod tcp;
pub mod tipc;
pub mod tls;
pub mod udp;
pub mod unix;
pub mod wait;

use std::borrow::Borrow;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use self::sys::Queue;
use self::wait::Deadline;

/// One end of a connection. Only `wait` blocks: what cannot be done now fails with `WouldBlock`.
pub trait Channel: Send {
    /// Appends at most `max` bytes within `buffer`'s spare capacity. Zero means that the peer has finished.
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize>;

    /// Also moves on the channel's own output, so an empty write has a use.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize>;

    /// Tells the peer that nothing more follows. It may be called again.
    fn finish(&mut self) -> io::Result<()> {
        self.socket().map_or(Ok(()), |socket| socket.shutdown(Shutdown::Write))
    }

    /// The socket that signals readiness, if there is one.
    fn socket(&self) -> Option<&Socket>;

    /// The socket, if reads and writes go to it unchanged.
    fn plain_socket(&self) -> Option<RawFd> {
        None
    }

    /// Whether a read has a result that no descriptor will signal.
    fn has_input(&self) -> bool {
        false
    }

    /// Whether reads would now bring this much, or come to the end. A channel that cannot count says so if it has any.
    fn has_arrived(&self, bytes: usize) -> bool {
        self.socket().map_or_else(|| self.has_input(), |socket| has_arrived(socket, bytes))
    }

    /// Whether output that was accepted would be lost if the channel were dropped now.
    fn has_output(&self) -> bool {
        false
    }

    /// Whether the peer has taken all that was written.
    fn has_delivered(&self) -> bool {
        let is_empty = |socket| sys::queued_bytes(socket, Queue::Undelivered).is_ok_and(|bytes| bytes == 0);
        !self.has_output() && self.socket().is_none_or(is_empty)
    }

    /// What a client that has several channels can poll for input.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.socket().map(AsFd::as_fd)
    }

    /// Blocks until a read or a write, as `flags` asks, is worth trying. For clients only.
    fn wait(&mut self, flags: PollFlags, deadline: Deadline) -> io::Result<()> {
        deadline.wait_for(self.descriptor().ok_or(io::ErrorKind::Unsupported)?, flags)
    }
}

/// A socket of its own, or one that is shared with a thread that only asks about it.
impl<S: Borrow<Socket> + Send> Channel for S {
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        sys::receive((*self).borrow(), buffer, max)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (*self).borrow().send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }

    fn socket(&self) -> Option<&Socket> {
        Some(self.borrow())
    }

    fn plain_socket(&self) -> Option<RawFd> {
        Some(self.borrow().as_raw_fd())
    }
}

pub fn has_arrived(socket: &Socket, bytes: usize) -> bool {
    sys::queued_bytes(socket, Queue::Unread).is_ok_and(|unread| unread >= bytes) || has_hung_up(socket.as_fd())
}

/// Whether the peer has stopped sending, or the connection has broken.
pub fn has_hung_up(socket: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(socket, PollFlags::from_bits_retain(libc::POLLRDHUP))], PollTimeout::ZERO) == Ok(1)
}

/// Whether the same call may succeed later.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// Starts to connect. Writes fail with `WouldBlock` until that is done.
fn start_connecting(socket: Socket, address: SocketAddr) -> io::Result<Socket> {
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

/// Connections that may wait to be accepted; `net.core.somaxconn` caps it.
const BACKLOG: i32 = 4096;
