//! A second opinion on the Redis-protocol rows. `valkey-benchmark` is slower than nmdb, so the figure is CPU time.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::valkey;
use crate::workload::Durability;

pub fn run(suite: &mut Suite) -> Result<()> {
    let workload = suite.workload();
    let servers = [
        suite.nmdb(Durability::Cache, &["--memory", "2G"])?.preloaded(&workload)?,
        suite.valkey(Durability::Cache, &[])?.preloaded(&workload)?,
    ];
    let names = [("nmdb, Redis protocol", Side::Reported), ("Valkey", Side::Peer)];
    for (depth, requests) in [(32, suite.scaled(640_000)), (1, suite.scaled(60_000))] {
        for test in ["GET", "SET"] {
            let case = format!("CPU per {test} under valkey-benchmark, depth {depth}");
            let row = Row::new(&case, Unit::Microseconds, &[Goal::Times(1.0, Side::Peer)]);
            suite.compare(row, &names, suite.few_rounds(), |_, index| {
                let (pid, port) = (servers[index].pid(), servers[index].redis_address()?.port());
                let options = format!(
                    "-q -p {port} -t {test} -P {depth} -n {requests} -c {} -r {} -d {}",
                    workload.connections, workload.keys, workload.value_size
                );
                let before = process::cpu_seconds(pid)?;
                let output = Command::new(valkey("valkey-benchmark")).args(options.split(' ')).output();
                let output = output.context("cannot run valkey-benchmark")?;
                ensure!(output.status.success(), "valkey-benchmark: {}", String::from_utf8_lossy(&output.stderr));
                Ok(Sample::of(1e6 * (process::cpu_seconds(pid)? - before) / requests as f64))
            })?;
        }
    }
    Ok(())
}
