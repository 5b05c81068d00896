//! The address of a datagram's sender.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

/// A socket address as the kernel writes it, with room for IPv6 and for TIPC. Unused bytes are zero.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[repr(C)]
pub struct Peer {
    pub(crate) bytes: [u8; 32],
    pub(crate) len: u32,
}

impl Peer {
    /// The IP address and port, on the carriers that have them.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        let port = u16::from_be_bytes(self.field(2));
        match i32::from(u16::from_ne_bytes(self.field(0))) {
            libc::AF_INET => Some((Ipv4Addr::from(self.field::<4>(4)), port).into()),
            libc::AF_INET6 => Some((Ipv6Addr::from(self.field::<16>(8)), port).into()),
            _ => None,
        }
    }

    pub(super) fn field<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.bytes[offset + index])
    }
}
