//! The wire formats that a stream can speak. A new one is a variant here and an arm in `with_wire`.

use nmdb_transport::wire::Dialect;
use nmdb_transport::wire::memcached::Memcached;
use nmdb_transport::wire::nmdb::Nmdb;
use nmdb_transport::wire::resp::Resp;

pub enum AnyWire {
    Nmdb(Nmdb),
    Memcached(Memcached),
    Redis(Resp),
}

impl AnyWire {
    pub fn nmdb() -> Self {
        Self::Nmdb(Nmdb::stream())
    }

    pub fn memcached(needs_login: bool) -> Self {
        Self::Memcached(Memcached::new(needs_login))
    }

    pub fn redis() -> Self {
        Self::Redis(Resp::with_keys(nmdb_commands::key_positions))
    }

    /// For a request that stands alone.
    #[inline]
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
#[macro_export]
macro_rules! with_wire {
    ($any:expr, $wire:ident => $body:expr) => {
        match $any {
            $crate::AnyWire::Nmdb($wire) => $body,
            $crate::AnyWire::Memcached($wire) => $body,
            $crate::AnyWire::Redis($wire) => $body,
        }
    };
}
