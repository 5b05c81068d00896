//! What the hub tells its user.

use std::net::SocketAddr;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct RdmaUsage {
    /// Pinned memory. It is fixed for each device, however many connections there are.
    pub registered_bytes: usize,
    /// Received, and waiting for a stream to have room.
    pub unread_bytes: usize,
    /// Those that are being torn down are included.
    pub connections: usize,
    /// Sends and receives posted, apart from the receives that first fill the queue.
    pub work_requests: u64,
}

#[cfg_attr(not(feature = "rdma"), expect(dead_code))]
pub enum ConnectionEvent {
    Accepted {
        key: u32,
        listener: usize,
        peer: Option<SocketAddr>,
    },
    /// A read or a write is worth trying on the connection of this owner.
    Ready {
        owner: u32,
    },
}
