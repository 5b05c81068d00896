//! Where a server listens and a client connects, and how that is written.

use std::fmt;
use std::io;
use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use crate::wire::nmdb::DEFAULT_PORT;

/// What moves the bytes.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Carrier {
    Tcp,
    Udp,
    Sctp,
    Rdma,
    Unix,
    Tipc,
}

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Sctp => "sctp",
            Self::Rdma => "rdma",
            Self::Unix => "unix",
            Self::Tipc => "tipc",
        }
    }

    /// A stream carries length-prefixed messages in order; the others carry one message per datagram.
    pub fn is_stream(self) -> bool {
        matches!(self, Self::Tcp | Self::Rdma | Self::Unix)
    }
}

/// A carrier and an address on it.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub enum Endpoint {
    Tcp(SocketAddr),
    /// TLS over TCP, for a client. The server's certificate must be for `host` and signed by an authority in `ca`, or
    /// without it by one that the system trusts.
    Tls {
        address: SocketAddr,
        host: String,
        ca: Option<PathBuf>,
    },
    Udp(SocketAddr),
    Sctp(SocketAddr),
    Rdma(SocketAddr),
    Unix(PathBuf),
    /// A range of instances of nmdb's service type, both ends included.
    Tipc {
        lower: u32,
        upper: u32,
    },
}

impl Endpoint {
    pub fn carrier(&self) -> Carrier {
        match self {
            Self::Tcp(_) | Self::Tls { .. } => Carrier::Tcp,
            Self::Udp(_) => Carrier::Udp,
            Self::Sctp(_) => Carrier::Sctp,
            Self::Rdma(_) => Carrier::Rdma,
            Self::Unix(_) => Carrier::Unix,
            Self::Tipc { .. } => Carrier::Tipc,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum EndpointError {
    #[error(
        "unknown carrier {0:?}; write HOST:PORT, or begin with tls://, udp://, sctp://, rdma://, unix:// or tipc://"
    )]
    UnknownCarrier(String),
    #[error("cannot resolve {text:?} as HOST:PORT: {cause}")]
    Address { text: String, cause: io::Error },
    #[error("{0} is only a port; write HOST:PORT, such as 127.0.0.1:{0}")]
    OnlyPort(u32),
    #[error("{0:?} is not a TIPC instance; write tipc://INSTANCE or tipc://LOWER-UPPER")]
    Instances(String),
    #[error("the socket's path is missing; write unix://PATH")]
    EmptyPath,
}

impl FromStr for Endpoint {
    type Err = EndpointError;

    /// Blocks while a name is looked up. An event loop uses a [`crate::Resolver`].
    fn from_str(text: &str) -> Result<Self, EndpointError> {
        Self::parse(text, resolve)
    }
}

impl Endpoint {
    /// `None` if `text` has a name that would have to be looked up.
    pub(crate) fn parse_numeric(text: &str) -> Option<Result<Self, EndpointError>> {
        let mut has_name = false;
        let endpoint = Self::parse(text, |place| {
            has_name = numeric(place).is_none();
            Ok(numeric(place).unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into()))
        });
        (!has_name).then_some(endpoint)
    }

    fn parse(
        text: &str,
        resolve: impl FnOnce(&str) -> Result<SocketAddr, EndpointError>,
    ) -> Result<Self, EndpointError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("tcp", text));
        match scheme.to_ascii_lowercase().as_str() {
            "tcp" => resolve(rest).map(Self::Tcp),
            "tls" => {
                let (place, ca) = rest.split_once("?ca=").map_or((rest, None), |(place, ca)| (place, Some(ca.into())));
                let host = place.rsplit_once(':').filter(|_| !place.ends_with(']')).map_or(place, |(host, _)| host);
                Ok(Self::Tls { address: resolve(place)?, host: host.into(), ca })
            }
            "udp" => resolve(rest).map(Self::Udp),
            "sctp" => resolve(rest).map(Self::Sctp),
            "rdma" => resolve(rest).map(Self::Rdma),
            "unix" if rest.is_empty() => Err(EndpointError::EmptyPath),
            "unix" => Ok(Self::Unix(rest.into())),
            "tipc" => {
                let (lower, upper) = rest.split_once('-').unwrap_or((rest, rest));
                match (lower.parse(), upper.parse()) {
                    (Ok(lower), Ok(upper)) if lower <= upper => Ok(Self::Tipc { lower, upper }),
                    _ => Err(EndpointError::Instances(rest.into())),
                }
            }
            _ => Err(EndpointError::UnknownCarrier(scheme.into())),
        }
    }
}

fn numeric(text: &str) -> Option<SocketAddr> {
    let without_port =
        || text.trim_matches(['[', ']']).parse().ok().map(|address| SocketAddr::new(address, DEFAULT_PORT));
    text.parse().ok().or_else(without_port)
}

/// Prefers IPv4, because `localhost` often resolves to `::1` first and the daemon's default is `127.0.0.1`.
fn resolve(text: &str) -> Result<SocketAddr, EndpointError> {
    if let Some(address) = numeric(text) {
        return Ok(address);
    }
    // The resolver would take a number for an IPv4 address: 6379 for 0.0.24.235, and 0 for every interface.
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Err(EndpointError::OnlyPort(port));
    }
    let found = if text.contains(':') { text.to_socket_addrs() } else { (text, DEFAULT_PORT).to_socket_addrs() };
    found
        .and_then(|found| found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| io::Error::other("it has no address")))
        .map_err(|cause| EndpointError::Address { text: text.into(), cause })
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "{address}"),
            Self::Tls { address, host, ca } => {
                write!(f, "tls://{host}:{}", address.port())?;
                ca.as_ref().map_or(Ok(()), |ca| write!(f, "?ca={}", ca.display()))
            }
            Self::Udp(address) | Self::Sctp(address) | Self::Rdma(address) => {
                write!(f, "{}://{address}", self.carrier().name())
            }
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Tipc { lower, upper } if lower == upper => write!(f, "tipc://{lower}"),
            Self::Tipc { lower, upper } => write!(f, "tipc://{lower}-{upper}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_reads_back_as_it_is_printed() {
        let forms = [
            "127.0.0.1:1",
            "[::1]:2",
            "tls://localhost:2?ca=/etc/ca.pem",
            "tls://[::1]:2",
            "udp://127.0.0.1:3",
            "sctp://127.0.0.1:4",
            "rdma://192.0.2.1:5",
            "unix:///run/a b",
            "tipc://10",
            "tipc://10-12",
        ];
        for text in forms {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn names_are_resolved_and_the_port_has_a_default() {
        for (text, meant) in
            [(" TCP://localhost:7 ", "127.0.0.1:7"), ("127.0.0.1", "127.0.0.1:26010"), ("[::1]", "[::1]:26010")]
        {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn a_malformed_endpoint_is_refused_with_its_cause() {
        let cases = [
            ("http://x:1", "unknown carrier"),
            ("127.0.0.1:99999", "port"),
            ("6379", "such as 127.0.0.1:6379"),
            ("udp://:53", "only a port"),
            ("unix://", "path is missing"),
            ("tipc://12-10", "TIPC instance"),
            ("tipc://ten", "TIPC instance"),
        ];
        for (text, cause) in cases {
            let error = text.parse::<Endpoint>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
