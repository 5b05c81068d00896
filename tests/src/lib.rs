//! The harness of the whole-system tests: real processes, real sockets, and waits with deadlines.
//!
//! Helpers panic where a test could only fail, and say what they saw.

mod binaries;
pub mod carriers;
mod certificate;
pub mod cluster;
pub mod collections;
pub mod conformance;
mod daemon;
mod disk;
pub mod mirrors;
pub mod peers;
pub mod postgres;
mod process;
pub mod raw;
pub mod redis;
pub mod template;
mod wait;
pub mod web;
mod writers;

pub use binaries::{artifact, repository, tool};
pub use certificate::make_certificate;
pub use daemon::{Builder, Daemon};
pub use disk::Disk;
pub use process::{Process, run};
pub use wait::{PATIENCE, wait_for, wait_for_within, wait_until};
pub use writers::{Progress, Writers, value};

/// Seeds for a randomized test: `count` fresh ones, or the one in `NMDB_SEED`. Each is printed, so
/// that a failure can be replayed.
pub fn seeds(count: usize) -> impl Iterator<Item = u64> {
    let seeds = match std::env::var("NMDB_SEED") {
        Ok(seed) => vec![seed.parse().expect("NMDB_SEED must be a number")],
        Err(_) => (0..count).map(|_| fastrand::u64(..)).collect(),
    };
    seeds.into_iter().inspect(|seed| println!("NMDB_SEED={seed}"))
}
