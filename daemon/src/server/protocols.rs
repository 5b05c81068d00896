//! The wire formats that a stream can speak. A new one is a variant here and an arm in `with_wire`.

use nmdb_transport::wire::nmdb::Nmdb;

use crate::config::Protocol;

pub enum AnyWire {
    Nmdb(Nmdb),
}

impl AnyWire {
    pub fn new(protocol: Protocol) -> Option<Self> {
        match protocol {
            Protocol::Nmdb => Some(Self::Nmdb(Nmdb::stream())),
            Protocol::Memcached | Protocol::Redis => None,
        }
    }
}

/// Runs `$body` with the concrete wire, so that the hot path is compiled for each.
macro_rules! with_wire {
    ($any:expr, $wire:ident => $body:expr) => {
        match $any {
            $crate::server::protocols::AnyWire::Nmdb($wire) => $body,
        }
    };
}

pub(super) use with_wire;
