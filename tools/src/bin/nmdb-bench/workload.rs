//! What to send, and to whom. The defaults are the standard workload.

use anyhow::{Result, ensure};
use clap::{Args, FromArgMatches, ValueEnum};
use nmdb_transport::Endpoint;

use crate::keys::{Distribution, KEYS_MAX};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    Nmdb,
    Redis,
    Memcached,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Durability {
    Cache,
    Async,
    Sync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mix {
    Get,
    Set,
    /// Half of each
    Mixed,
    /// One in twenty is a SET
    MostlyGet,
}

#[derive(Args, Clone, Debug)]
pub struct Target {
    /// HOST:PORT, udp://, sctp://, rdma://, unix://PATH or tipc://INSTANCE
    #[arg(short, long, default_value = "127.0.0.1:26010")]
    pub server: Endpoint,
    #[arg(long, value_enum, default_value = "nmdb")]
    pub protocol: Protocol,
    /// The level of writes in the nmdb protocol; the other protocols leave it to the server
    #[arg(long, value_enum, default_value = "cache")]
    pub durability: Durability,
    /// In the Redis protocol, end each batch with WAIT for this many replicas
    #[arg(long, value_name = "REPLICAS")]
    pub wait: Option<u32>,
    /// The server's process, to report its CPU time per request
    #[arg(long)]
    pub pid: Option<u32>,
}

#[derive(Args, Clone, Debug)]
pub struct Workload {
    #[arg(long, value_enum, default_value = "get")]
    pub op: Mix,
    #[arg(short, long, default_value_t = 50)]
    pub connections: usize,
    /// Requests that a connection sends at once, before it waits for their replies
    #[arg(long, default_value_t = 1)]
    pub depth: usize,
    /// Open loop: send this many requests a second, whatever the replies do
    #[arg(long, conflicts_with = "depth")]
    pub rate: Option<f64>,
    #[arg(long, default_value_t = 1_000_000)]
    pub keys: u64,
    #[arg(long, value_enum, default_value = "uniform")]
    pub distribution: Distribution,
    #[arg(long, default_value_t = 100, value_name = "BYTES")]
    pub value_size: usize,
    #[arg(long, default_value_t = 5.0)]
    pub seconds: f64,
    /// Stop after this many requests, however long they take
    #[arg(long, conflicts_with = "seconds")]
    pub requests: Option<u64>,
    /// Each value is a table's row: its key as `id`, and `value_size` times x as `name`.
    #[arg(skip)]
    pub are_rows: bool,
}

impl Workload {
    /// The most that a batch may hold.
    const BATCH_BYTES_MAX: usize = 1 << 30;

    pub fn standard() -> Self {
        let matches = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        Self::from_arg_matches(&matches).expect("every option has a default")
    }

    /// Writes each of this workload's keys once.
    pub fn preload(&self) -> Self {
        Self {
            op: Mix::Set,
            connections: 8,
            depth: ((32 << 10) / (self.value_size + 256)).max(1),
            rate: None,
            distribution: Distribution::Sequential,
            requests: Some(self.keys),
            ..*self
        }
    }

    pub fn check(&self) -> Result<()> {
        ensure!((1..=65536).contains(&self.connections), "--connections must be from 1 to 65536");
        ensure!((1..=65536).contains(&self.depth), "--depth must be from 1 to 65536");
        ensure!((1..=KEYS_MAX).contains(&self.keys), "--keys must be from 1 to {KEYS_MAX}");
        let batch_bytes = self.value_size.saturating_mul(self.depth);
        ensure!(batch_bytes <= Self::BATCH_BYTES_MAX, "--value-size times --depth must be at most 1 GiB");
        ensure!(self.seconds > 0.0 && self.seconds < 1e7, "--seconds must be above 0 and below 10 million");
        ensure!(self.rate.is_none_or(|rate| (1.0..1e9).contains(&rate)), "--rate must be from 1 to a billion");
        ensure!(self.requests != Some(0), "--requests must be at least 1");
        Ok(())
    }
}
