//! The daemon's counters. Each is declared once, here, with what it counts.

macro_rules! counters {
    ($($name:ident: $help:literal,)*) => {
        #[derive(Clone, Debug, Default)]
        pub struct Counters {
            $(#[doc = $help] pub $name: u64,)*
        }

        impl Counters {
            /// Name, description and value, in the order of declaration.
            pub fn all(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
                [$((stringify!($name), $help, self.$name),)*].into_iter()
            }
        }
    };
}

impl Counters {
    /// Over all carriers.
    pub fn requests(&self) -> u64 {
        self.all().filter(|(name, ..)| name.starts_with("messages_")).map(|(.., count)| count).sum()
    }
}

/// How one bucket's commands on single strings have gone.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommandCounts {
    /// Requests to store a value, and those of them whose condition did not hold.
    pub sets: u64,
    pub sets_unmet: u64,
    pub sets_too_large: u64,
    /// Those with a version: they found it, no key, or another version.
    pub swaps: Lookups,
    pub swaps_outdated: u64,
    pub deletes: Lookups,
    pub touches: Lookups,
    pub increments: Lookups,
    pub decrements: Lookups,
    pub flushes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Lookups {
    pub hits: u64,
    pub misses: u64,
}

/// The first ones are the original's STATS reply, in its order.
pub const CLASSIC_COUNT: usize = 23;

counters! {
    cache_get: "nmdb GETs with the cache-only flag.",
    cache_set: "nmdb SETs with the cache-only flag.",
    cache_del: "nmdb DELs with the cache-only flag.",
    cache_cas: "nmdb CASes with the cache-only flag.",
    cache_incr: "nmdb INCRs with the cache-only flag.",
    db_get: "nmdb GETs without the cache-only flag.",
    db_set: "nmdb SETs without the cache-only flag.",
    db_del: "nmdb DELs without the cache-only flag.",
    db_cas: "nmdb CASes without the cache-only flag.",
    db_incr: "nmdb INCRs without the cache-only flag.",
    cache_hits: "Reads that the cache answered.",
    cache_misses: "Reads of a key that was not cached.",
    db_hits: "Reads that missed the cache and found a stored record.",
    db_misses: "Reads that missed the cache and found no stored record.",
    messages_tipc: "Requests over TIPC.",
    messages_tcp: "Requests over TCP.",
    messages_udp: "Requests over UDP.",
    messages_sctp: "Requests over SCTP.",
    version_mismatches: "Requests with an unknown protocol version.",
    broken_requests: "Requests that were short, oversized or garbled.",
    unknown_requests: "Requests with an unknown command.",
    db_firstkey: "nmdb FIRSTKEYs.",
    db_nextkey: "nmdb NEXTKEYs.",
    messages_unix: "Requests over unix sockets.",
    messages_rdma: "Requests over RDMA.",
    writes: "Atomic groups of writes that entered the log.",
    loads: "Keys that were asked of the store.",
    pages_reclaimed: "Pages and owner records that were deleted because their collection had gone.",
    write_stalls: "Times that a write waited because the journal or the store was behind.",
    writes_refused: "Writes refused because the disk or a quota was full, or the disk failing.",
    replies_unconfirmed: "Replies replaced by an error because a write was not confirmed in time.",
    datagrams_refused: "Datagrams refused because a queue was full.",
    connections_accepted: "Connections accepted.",
    connections_refused: "Connections closed at once, for their source address or the connection limit.",
    connections_dropped: "Connections closed because they held buffers that others were waiting for.",
    redis_connections: "Connections that have sent a Redis command other than a plain GET or SET.",
    requests_forwarded: "Requests that were forwarded to the node that has their keys.",
    copy_hits: "Reads of another node's hot key that were answered from a copy.",
    copies_recalled: "Times that a write had to wait for other nodes to give up their copies of a key.",
    logins_failed: "Logins with a wrong password.",
    postgres_queries: "Queries for rows that were sent to PostgreSQL.",
    postgres_loads: "Keys in those queries.",
    postgres_invalidations: "Changed rows that PostgreSQL told of.",
    postgres_commits: "Transactions that were written through to PostgreSQL.",
    postgres_conflicts: "Transactions that were refused because a row had changed.",
    lazy_batches: "Batches of lazy writes that PostgreSQL committed.",
    lazy_written: "Commands whose lazy writes took effect.",
    lazy_parked: "Commands whose lazy writes were parked for an operator.",
    lazy_discarded: "Commands whose lazy writes lost to the table's row, by their bucket's rule.",
}
