//! What the server measures, and reports tell.

use nmdb_base::Histogram;

#[derive(Clone, Debug, Default)]
pub struct Gauges {
    pub connections: usize,
    pub connections_max: usize,
    pub buffered_bytes: usize,
    /// What the process holds beyond what its parts count.
    pub uncounted_bytes: usize,
    pub resident_bytes: usize,
    pub requests_per_second: u64,
    /// The Unix time up to which all writes are synced to the disk.
    pub synced_at_s: u64,
    pub datagram_drops: u64,
    pub datagram_send_drops: u64,
    /// The part of `datagram_drops` that fell while the server was passive.
    pub passive_drops: u64,
    pub rdma: nmdb_transport::reactor::RdmaUsage,
    /// How long the busy turns of the loop have taken.
    pub turns: Histogram,
}
