//! Instructions per request in the daemon's own code, counted by callgrind. Unlike a time, the count
//! hardly depends on the machine or its load, so a count above its bound fails the group.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};

const KEYS: u64 = 20_000;
const REQUESTS: u64 = 100_000;
const CALLGRIND: [&str; 5] =
    ["env", "NMDB_IO_URING=off", "valgrind", "--tool=callgrind", "--callgrind-out-file=callgrind.out"];

/// The bounds for the nmdb, Redis and memcached protocols: up to a tenth above the counts of a release build on x86-64.
const CASES: [(&str, Mix, Durability, [f64; 3]); 3] = [
    ("GET", Mix::Get, Durability::Cache, [910.0, 1030.0, 1210.0]),
    ("cache-only SET", Mix::Set, Durability::Cache, [1210.0, 1550.0, 1640.0]),
    ("async SET", Mix::Set, Durability::Async, [2550.0, 2940.0, 2860.0]),
];

pub fn run(suite: &mut Suite) -> Result<()> {
    let mut exceeded = Vec::new();
    for (name, op, durability, bounds) in CASES {
        let workload = Workload { op, keys: KEYS, depth: 32, requests: Some(REQUESTS), ..Workload::standard() };
        let server = suite.nmdb_under(&CALLGRIND, durability, &[])?.preloaded(&workload)?;
        for (entrant, bound) in server.entrants().iter().zip(bounds) {
            tell_callgrind(&server, "zero")?;
            entrant.run(&workload)?;
            let count = dump(&server)? / REQUESTS as f64;
            let row = Row::new(&format!("instructions per {name}"), Unit::Instructions, &[Goal::Absolute(bound)]);
            suite.compare(row, &[(&entrant.name, Side::Ours)], 1, |_, _| Ok(Sample::of(count)))?;
            exceeded.extend((count > bound).then(|| format!("{name} on {}", entrant.name)));
        }
    }
    ensure!(exceeded.is_empty(), "these take more instructions than their bounds: {}", exceeded.join("; "));
    Ok(())
}

fn tell_callgrind(server: &Server, order: &str) -> Result<()> {
    let output = Command::new("vgdb").args([&format!("--pid={}", server.pid()), order]).output();
    let output = output.context("cannot run vgdb; `make bench` installs it")?;
    ensure!(output.status.success(), "vgdb: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// The instructions since the count was last zeroed.
fn dump(server: &Server) -> Result<f64> {
    tell_callgrind(server, "dump")?;
    let dumps = (1..).map_while(|number| fs::read_to_string(server.file(&format!("callgrind.out.{number}"))).ok());
    let newest = dumps.last().context("callgrind wrote no dump")?;
    Ok(newest.lines().find_map(|line| line.strip_prefix("totals: ")).context("the dump has no totals")?.parse()?)
}
