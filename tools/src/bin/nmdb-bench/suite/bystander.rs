//! Another client, which GETs one string at depth 1 while the server is busy.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::suite::client::{Connection, Request};
use crate::suite::row::{Goal, Row, Unit};
use crate::suite::server::Server;

const INTERVAL: Duration = Duration::from_millis(1);

pub fn row(during: &str) -> Row {
    Row::new(&format!("another client's p99 during {during}"), Unit::Microseconds, &[Goal::Absolute(5e3)])
}

/// In microseconds, of the GETs that were due before the moment that `work` gives as its end.
///
/// Each counts from when it was due, so a stall is charged to all that it delays.
pub fn p99_during(server: &Server, work: impl FnOnce() -> Result<Instant>) -> Result<f64> {
    let mut connection = Connection::open(server)?;
    connection.ask("SET bystander here")?;
    let (running, ended) = channel::<()>();
    let start = Instant::now();
    let (end, latencies) = std::thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let (mut due, mut latencies) = (start, Vec::new());
            loop {
                connection.time(Request::new("GET bystander".into()).expecting("here"))?;
                latencies.push(due.elapsed());
                due += INTERVAL;
                // The GETs that are overdue are still sent after the work has ended.
                let pause = due.checked_duration_since(Instant::now());
                if pause.is_some_and(|pause| ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout)) {
                    return anyhow::Ok(latencies);
                }
            }
        });
        let end = work();
        drop(running);
        (end, reader.join().expect("the reader does not panic"))
    });
    let (end, mut latencies) = (end?, latencies?);
    latencies.truncate(1 + (end - start).div_duration_f64(INTERVAL) as usize);
    latencies.sort();
    Ok(latencies.get(latencies.len() * 99 / 100).context("no GET was answered")?.as_secs_f64() * 1e6)
}
