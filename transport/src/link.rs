//! A client's blocking connection to one server, over any carrier.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::carrier::datagram::SLOT_BYTES;
use crate::carrier::{Channel, is_transient, tcp, udp, unix};
use crate::{Carrier, Endpoint};

/// Replies that arrive during one send are kept up to this size; beyond it the send waits, and may time out.
const EARLY_BYTES_MAX: usize = 1 << 30;

pub struct Link {
    channel: Box<dyn Channel>,
    carrier: Carrier,
    send_timeout: Duration,
    /// Stream bytes that were read while a send waited.
    early: Vec<u8>,
}

impl Link {
    /// `timeout` limits connecting, and later each wait of a send that makes no progress.
    pub fn connect(endpoint: &Endpoint, timeout: Duration) -> io::Result<Self> {
        let channel: Box<dyn Channel> = match endpoint {
            Endpoint::Tcp(address) => {
                let socket = tcp::connect(*address)?;
                wait(socket.as_fd(), PollFlags::POLLOUT, Deadline::after(timeout))?;
                socket.take_error()?.map_or(Ok(Box::new(socket)), Err)?
            }
            Endpoint::Unix(path) => Box::new(unix::connect(path)?),
            Endpoint::Udp(address) => Box::new(udp::connect(*address)?),
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        Ok(Self { channel, carrier: endpoint.carrier(), send_timeout: timeout, early: Vec::new() })
    }

    pub fn carrier(&self) -> Carrier {
        self.carrier
    }

    pub fn is_stream(&self) -> bool {
        self.carrier.is_stream()
    }

    /// Sends all of `bytes` on a stream, or one datagram. While a stream is full it takes in replies, because the
    /// server stops reading from a client that leaves them unread.
    pub fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        loop {
            match self.channel.write(bytes) {
                Ok(count) if count == bytes.len() => return Ok(()),
                Ok(count) => bytes = &bytes[count..],
                Err(error) if is_transient(&error) => self.wait_to_send()?,
                Err(error) => return Err(error),
            }
        }
    }

    fn wait_to_send(&mut self) -> io::Result<()> {
        let mut flags = PollFlags::POLLOUT;
        if self.is_stream() && self.early.len() < EARLY_BYTES_MAX {
            if read(&mut *self.channel, self.carrier, &mut self.early)? {
                return Ok(());
            }
            flags |= PollFlags::POLLIN;
        }
        wait(self.channel.fd(), flags, Deadline::after(self.send_timeout))
    }

    /// Appends some stream bytes, or one datagram. Fails with `TimedOut` if nothing comes, and with `UnexpectedEof`
    /// once the server has closed the stream. A timeout of zero takes only what is there.
    pub fn receive(&mut self, buffer: &mut Vec<u8>, timeout: Duration) -> io::Result<()> {
        if !self.early.is_empty() {
            buffer.extend(std::mem::take(&mut self.early));
            return Ok(());
        }
        let deadline = Deadline::after(timeout);
        loop {
            wait(self.channel.fd(), PollFlags::POLLIN, deadline)?;
            if read(&mut *self.channel, self.carrier, buffer)? {
                return Ok(());
            }
        }
    }
}

/// Returns whether anything was appended.
fn read(channel: &mut dyn Channel, carrier: Carrier, buffer: &mut Vec<u8>) -> io::Result<bool> {
    buffer.reserve(SLOT_BYTES);
    match channel.read(buffer, usize::MAX) {
        Ok(0) if carrier.is_stream() => {
            Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection"))
        }
        Ok(count) => Ok(count > 0),
        Err(error) if is_transient(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// `None` is a timeout too long for the clock, which never ends.
#[derive(Clone, Copy)]
struct Deadline(Option<Instant>);

impl Deadline {
    fn after(timeout: Duration) -> Self {
        Self(Instant::now().checked_add(timeout))
    }
}

fn wait(fd: BorrowedFd<'_>, flags: PollFlags, deadline: Deadline) -> io::Result<()> {
    loop {
        let left = deadline.0.map(|deadline| deadline.saturating_duration_since(Instant::now()).into());
        match ppoll(&mut [PollFd::new(fd, flags)], left, None) {
            Ok(0) => return Err(io::Error::new(io::ErrorKind::TimedOut, "the server did not respond in time")),
            Ok(_) => return Ok(()),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
}
