//! The carriers: one module for each way to move bytes, shared by the reactor and the blocking link.

pub mod datagram;
pub mod peer;
pub mod sys;
pub mod tcp;
pub mod udp;
pub mod unix;

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};

use socket2::Socket;

/// An ordered byte stream that never blocks: what cannot be done now fails with `WouldBlock`.
pub trait Channel: Send {
    /// Appends at most `max` bytes within `buffer`'s spare capacity. Zero means that the peer has finished.
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize>;

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize>;

    /// Tells the peer that nothing more follows.
    fn finish(&mut self) -> io::Result<()>;

    /// The descriptor that signals readiness.
    fn fd(&self) -> BorrowedFd<'_>;
}

impl Channel for Socket {
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        sys::receive(self, buffer, max)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.shutdown(Shutdown::Write)
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

/// Whether the same call may succeed later.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// Connections that may wait to be accepted; `net.core.somaxconn` caps it.
const BACKLOG: i32 = 4096;
