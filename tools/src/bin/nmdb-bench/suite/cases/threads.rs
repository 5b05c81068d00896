//! What I/O threads take off the thread that runs requests, and what they cost in all.
//!
//! All of a server's threads share one core, as everywhere in the suite, so only CPU time is compared. Valkey is left
//! out: its threads spin while they wait for each other, so without a core for each its figures would mean nothing.

use anyhow::{Context, Result};

use crate::process::main_thread_cpu_seconds;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Side, Unit};
use crate::workload::{Durability, Workload};

pub fn run(suite: &mut Suite) -> Result<()> {
    let nmdb = |threads| suite.nmdb(Durability::Cache, &["--memory", "2G", "--io-threads", threads]);
    let servers = [
        (("nmdb --io-threads 1", Side::Ours), nmdb("1")?.preloaded(&suite.workload())?),
        (("nmdb", Side::Baseline), nmdb("0")?.preloaded(&suite.workload())?),
    ];
    for (depth, share) in [(1, 0.16), (32, 0.5)] {
        let workload = Workload { depth, ..suite.workload() };
        let of_loop = [Goal::Times(share, Side::Baseline)];
        let of_all = [Goal::Times(1.3, Side::Baseline)];
        for (label, server) in (0..suite.rounds()).flat_map(|_| &servers) {
            let before = main_thread_cpu_seconds(server.pid())?;
            let report = server.entrant().run(&workload)?;
            let loop_us = (main_thread_cpu_seconds(server.pid())? - before) * 1e6 / report.requests as f64;
            let all_us = report.server_cpu_us_per_request.context("the server's CPU time is unknown")?;
            for (what, goals, us) in [("the loop's", &of_loop, loop_us), ("all threads'", &of_all, all_us)] {
                let row = Row::new(&format!("{what} CPU per GET, depth {depth}"), Unit::Microseconds, goals);
                suite.record(row, *label, &[us]);
            }
        }
    }
    Ok(())
}
