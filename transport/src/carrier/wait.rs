//! Blocking with a deadline, for clients.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use socket2::Socket;

/// `None` is a timeout too long for the clock, which never ends.
#[derive(Clone, Copy)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self(Instant::now().checked_add(timeout))
    }

    /// Returns when one of `fds` is ready, or fails with `TimedOut`.
    pub fn wait(self, fds: &mut [PollFd<'_>]) -> io::Result<()> {
        loop {
            let left = self.0.map(|deadline| deadline.saturating_duration_since(Instant::now()).into());
            match ppoll(fds, left, None) {
                Ok(0) => return Err(io::Error::new(io::ErrorKind::TimedOut, "the server did not respond in time")),
                Ok(_) => return Ok(()),
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    pub fn wait_for(self, fd: BorrowedFd<'_>, flags: PollFlags) -> io::Result<()> {
        self.wait(&mut [PollFd::new(fd, flags)])
    }

    /// Waits for the outcome of a connect that has been started.
    pub fn connected(self, socket: Socket) -> io::Result<Socket> {
        self.wait_for(socket.as_fd(), PollFlags::POLLOUT)?;
        socket.take_error()?.map_or(Ok(socket), Err)
    }
}
