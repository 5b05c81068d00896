//! The wire formats that a stream can speak. A new one is a variant here and an arm in `with_wire`.

use nmdb_transport::wire::Dialect;
use nmdb_transport::wire::memcached::Memcached;
use nmdb_transport::wire::nmdb::Nmdb;
use nmdb_transport::wire::resp::Resp;

use crate::config::Protocol;

pub enum AnyWire {
    Nmdb(Nmdb),
    Memcached(Memcached),
    Redis(Resp),
}

impl AnyWire {
    pub fn new(protocol: Protocol, needs_login: bool) -> Self {
        match protocol {
            Protocol::Nmdb => Self::Nmdb(Nmdb::stream()),
            Protocol::Memcached => Self::Memcached(Memcached::new(needs_login)),
            Protocol::Redis | Protocol::RedisForward => Self::Redis(Resp::default()),
        }
    }

    /// For a request that another node has forwarded.
    pub fn speaking(dialect: Dialect) -> Self {
        match dialect {
            Dialect::NmdbStream { greeted } => Self::Nmdb(if greeted { Nmdb::greeted() } else { Nmdb::stream() }),
            Dialect::NmdbDatagram { reply_bytes_max } => Self::Nmdb(Nmdb::datagram(reply_bytes_max as usize)),
            Dialect::Memcached => Self::Memcached(Memcached::new(false)),
            Dialect::Redis { resp3 } => Self::Redis(Resp::speaking(resp3)),
        }
    }
}

/// Runs `$body` with the concrete wire, so that the hot path is compiled for each.
macro_rules! with_wire {
    ($any:expr, $wire:ident => $body:expr) => {
        match $any {
            $crate::server::AnyWire::Nmdb($wire) => $body,
            $crate::server::AnyWire::Memcached($wire) => $body,
            $crate::server::AnyWire::Redis($wire) => $body,
        }
    };
}

pub(crate) use with_wire;
