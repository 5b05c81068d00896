//! Clients that are many, slow or greedy, and must neither swell the daemon nor keep others out.

mod files;
mod loads;
mod replies;
mod requests;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nmdb_tests::Daemon;

fn counter(daemon: &Daemon, name: &str) -> u64 {
    daemon.status()["counters"][name].as_u64().expect("a counter")
}

/// Lets this process open a crowd of connections.
fn lift_file_limit() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
}

/// By how many megabytes the daemon's memory rose at most during `work`.
fn peak_growth(daemon: &mut Daemon, work: impl FnOnce(&Daemon)) -> u64 {
    // This resets the peak.
    std::fs::write(format!("/proc/{}/clear_refs", daemon.pid()), "5").unwrap();
    let before = daemon.process().memory_bytes("VmRSS");
    work(daemon);
    let growth = daemon.process().memory_bytes("VmHWM").saturating_sub(before) >> 20;
    println!("the daemon grew by {growth} MB");
    growth
}

fn set_request(key: &str, value: &[u8]) -> Vec<u8> {
    let head = format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), value.len());
    [head.as_bytes(), value, b"\r\n"].concat()
}
