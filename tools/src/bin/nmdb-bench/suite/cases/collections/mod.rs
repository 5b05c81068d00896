//! Lists, sets, hashes, sorted sets and streams, through the Redis protocol.

mod commands;
pub mod large;
mod memory;
mod reclaiming;
mod speed;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nmdb_client::Client;

use crate::suite::Suite;
use crate::suite::server::Server;

const POLL_PAUSE: Duration = Duration::from_millis(100);
const WAIT_MAX: Duration = Duration::from_secs(300);

pub fn run(suite: &mut Suite) -> Result<()> {
    speed::run(suite)?;
    memory::run(suite)
}

/// A number in nmdb's status, by its JSON pointer.
fn status_figure(nmdb: &Server, pointer: &str) -> Result<u64> {
    let status = Client::connect(&nmdb.address().to_string())?.status()?;
    status.pointer(pointer).and_then(|figure| figure.as_u64()).with_context(|| format!("no {pointer} in the status"))
}

fn wait_until(what: &str, mut is_so: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_so()? {
        ensure!(start.elapsed() < WAIT_MAX, "waited {WAIT_MAX:?} in vain until {what}");
        std::thread::sleep(POLL_PAUSE);
    }
    Ok(())
}

/// Waits until nmdb has done the work that it puts off: bringing its store up to date.
fn await_stored(nmdb: &Server) -> Result<()> {
    let end = status_figure(nmdb, "/sequence")?;
    wait_until("the store has every write", || Ok(status_figure(nmdb, "/store/applied")? >= end))?;
    nmdb.await_idle(0.3)
}

/// Waits until Valkey has no fork that rewrites its log, since a fork's CPU time shows only once it has ended.
fn await_rewritten(valkey: &Server) -> Result<()> {
    let mut connection = crate::suite::client::Connection::open(valkey)?;
    wait_until("the log is rewritten", || Ok(connection.ask("INFO persistence")?.contains("aof_rewrite_in_progress:0")))
}
