//! The wire formats that a stream can speak. A new one is a variant here and an arm in `with_wire`.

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
            Protocol::Redis => Self::Redis(Resp::default()),
        }
    }
}

/// Runs `$body` with the concrete wire, so that the hot path is compiled for each.
macro_rules! with_wire {
    ($any:expr, $wire:ident => $body:expr) => {
        match $any {
            $crate::server::protocols::AnyWire::Nmdb($wire) => $body,
            $crate::server::protocols::AnyWire::Memcached($wire) => $body,
            $crate::server::protocols::AnyWire::Redis($wire) => $body,
        }
    };
}

pub(super) use with_wire;
