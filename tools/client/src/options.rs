//! How a client connects and waits.

use std::time::Duration;

#[derive(Clone)]
pub struct Options {
    /// How long to wait for each reply.
    pub timeout: Duration,
    /// How long an endpoint may take to connect and answer HELLO before the next is tried.
    pub connect_timeout: Duration,
    pub password: Option<Vec<u8>>,
    /// Lets a mirror answer reads, with values that may be out of date.
    pub stale_reads: bool,
    /// Sends no HELLO, like the original client: no password, and messages of at most 64 KiB.
    pub classic: bool,
    /// In a cluster, goes straight to each key's node. Without it, the node that was given forwards.
    pub routes: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            connect_timeout: Duration::from_secs(5),
            password: None,
            stale_reads: false,
            classic: false,
            routes: true,
        }
    }
}
