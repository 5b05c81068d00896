//! A client's blocking connection to one server, over any carrier.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::poll::PollFlags;

use crate::carrier::datagram::SLOT_BYTES;
use crate::carrier::wait::Deadline;
use crate::carrier::{Channel, is_transient, rdma, sctp, tcp, tipc, tls, udp, unix};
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
    /// A TIPC link waits until a server has bound the instance. `timeout` limits connecting, and later each wait of
    /// a send that makes no progress.
    pub fn connect(endpoint: &Endpoint, timeout: Duration) -> io::Result<Self> {
        let deadline = Deadline::after(timeout);
        let channel: Box<dyn Channel> = match endpoint {
            Endpoint::Tcp(address) => Box::new(deadline.connected(tcp::connect(*address)?)?),
            Endpoint::Tls { address, host, ca } => {
                let socket = deadline.connected(tcp::connect(*address)?)?;
                Box::new(tls::Session::client(socket, host, ca.as_deref())?.handshake(deadline)?)
            }
            Endpoint::Unix(path) => Box::new(unix::connect(path)?),
            Endpoint::Udp(address) => Box::new(udp::connect(*address)?),
            Endpoint::Sctp(address) => Box::new(sctp::Client::connect(*address, deadline)?),
            Endpoint::Tipc { lower, upper } => Box::new(tipc::Client::connect(*lower, *upper, deadline)?),
            Endpoint::Rdma(address) => rdma::connect(*address, timeout)?,
        };
        Ok(Self { channel, carrier: endpoint.carrier(), send_timeout: timeout, early: Vec::new() })
    }

    /// Replaces the limit on each wait of a send.
    pub fn set_send_timeout(&mut self, timeout: Duration) {
        self.send_timeout = timeout;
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
                Ok(count) if count == bytes.len() && !self.channel.has_output() => return Ok(()),
                Ok(0) => self.wait_to_send()?,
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
        self.channel.wait(flags, Deadline::after(self.send_timeout))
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
            if !self.channel.has_input() {
                self.channel.wait(PollFlags::POLLIN, deadline)?;
            }
            if read(&mut *self.channel, self.carrier, buffer)? {
                return Ok(());
            }
        }
    }
}

/// For waiting on many links at once. Input that arrived during a send does not make it readable.
impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.descriptor().expect("every connected client has a descriptor")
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
