//! Opening a listener, and explaining why that failed.

use std::fmt;
use std::io;
use std::os::fd::AsFd;

use socket2::Socket;

use super::libevent::{EventLoop, Interest, Token};
use crate::carrier::datagram::DatagramSocket;
use crate::carrier::unix::SocketFile;
use crate::carrier::{sctp, tcp, tipc, tls, udp, unix};
use crate::{Carrier, Endpoint};

/// Counts from 0, in the order of the successful calls to `listen`.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct ListenerId(pub usize);

pub enum Source {
    Streams {
        socket: Socket,
        tls: Option<tls::Acceptor>,
        _file: Option<SocketFile>,
    },
    Datagrams(DatagramSocket),
    /// The RDMA hub listens.
    Rdma,
    Stopped,
}

pub struct Listener {
    /// `None` without a socket, and once stopped. It comes first, because it must be dropped before its socket.
    pub interest: Option<Interest>,
    pub source: Source,
    pub endpoint: Endpoint,
}

impl Listener {
    /// Opens any endpoint that is a socket.
    pub fn open(
        events: &EventLoop,
        id: ListenerId,
        endpoint: &Endpoint,
        tls: Option<tls::Acceptor>,
    ) -> io::Result<Self> {
        let invalid = |why| Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        let (socket, file) = match endpoint {
            Endpoint::Tcp(address) => (tcp::listen(*address)?, None),
            _ if tls.is_some() => return invalid("TLS needs a TCP address"),
            Endpoint::Udp(address) => (udp::listen(*address)?, None),
            Endpoint::Sctp(address) => (sctp::listen(*address)?, None),
            Endpoint::Tipc { lower, upper } => (tipc::listen(tipc::SERVICE, *lower, *upper)?, None),
            Endpoint::Unix(path) => unix::listen(path).map(|(socket, file)| (socket, Some(file)))?,
            Endpoint::Tls { .. } | Endpoint::Rdma(_) => return invalid("give HOST:PORT, a certificate and its key"),
        };
        let mut endpoint = endpoint.clone();
        if let Endpoint::Tcp(address) | Endpoint::Udp(address) | Endpoint::Sctp(address) = &mut endpoint {
            *address = socket.local_addr()?.as_socket().unwrap_or(*address);
        }
        if !endpoint.carrier().is_stream() {
            return Self::for_datagrams(events, id, endpoint, socket);
        }
        let interest = Some(events.readable(socket.as_fd(), Token::Listener(id.0))?);
        Ok(Self { interest, source: Source::Streams { socket, tls, _file: file }, endpoint })
    }

    pub fn for_datagrams(events: &EventLoop, id: ListenerId, endpoint: Endpoint, socket: Socket) -> io::Result<Self> {
        let interest = Some(events.readable(socket.as_fd(), Token::Listener(id.0))?);
        Ok(Self { interest, source: Source::Datagrams(DatagramSocket::new(socket, endpoint.carrier())), endpoint })
    }

    /// A datagram socket stays open, for the replies that are still owed.
    pub fn stop(&mut self) {
        self.interest = None;
        if self.datagrams().is_none() {
            self.source = Source::Stopped;
        }
    }

    pub fn datagrams(&self) -> Option<&DatagramSocket> {
        if let Source::Datagrams(socket) = &self.source { Some(socket) } else { None }
    }

    pub fn datagrams_mut(&mut self) -> Option<&mut DatagramSocket> {
        if let Source::Datagrams(socket) = &mut self.source { Some(socket) } else { None }
    }
}

#[derive(Debug)]
pub struct ListenError {
    pub(super) endpoint: Endpoint,
    pub(super) cause: io::Error,
}

impl ListenError {
    /// Whether this kernel, host or build lacks the carrier altogether.
    pub fn is_unsupported(&self) -> bool {
        let code = self.cause.raw_os_error();
        self.cause.kind() == io::ErrorKind::Unsupported
            || matches!(code, Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT))
    }

    fn remedy(&self) -> Option<&'static str> {
        Some(match (self.endpoint.carrier(), self.cause.kind()) {
            (Carrier::Tipc, _) if self.is_unsupported() => "load the kernel module with `modprobe tipc`",
            (Carrier::Sctp, _) if self.is_unsupported() => "load the kernel module with `modprobe sctp`",
            (Carrier::Rdma, _) if self.is_unsupported() && cfg!(feature = "rdma") => {
                "install rdma-core and ibverbs-providers, and check that `rdma link` shows a device; see docs/carriers.md"
            }
            (_, io::ErrorKind::AddrInUse) => "stop the program that listens there, or choose another address",
            (_, io::ErrorKind::AddrNotAvailable) => "choose an address that this host has",
            (Carrier::Unix, _) => "choose a short path in a directory that exists and that this user may write to",
            (_, io::ErrorKind::PermissionDenied) => "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
            _ => return None,
        })
    }
}

impl fmt::Display for ListenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot listen on {}: {}", self.endpoint, self.cause)?;
        self.remedy().map_or(Ok(()), |remedy| write!(f, "; {remedy}"))
    }
}

impl std::error::Error for ListenError {}
