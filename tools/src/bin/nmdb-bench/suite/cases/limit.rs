//! Whether `--memory` holds: peak RSS, and disk use, under all that strains them at once.

use std::io::Write;
use std::net::TcpStream;

use anyhow::Result;

use super::mirrors::await_mirror;
use crate::keys::Distribution;
use crate::script::resp;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};
use crate::{load, process};

const MEMORY_BYTES: u64 = 64 << 20;
const VALUE_BYTES: usize = 1000;
const SLOW_CLIENTS: usize = 40;
const DATA_BYTES: u64 = 10 * MEMORY_BYTES;

pub fn run(suite: &mut Suite) -> Result<()> {
    for store in ["null", "fjall", "sled"] {
        let keys = suite.scaled(DATA_BYTES / VALUE_BYTES as u64);
        let all = Workload { keys, value_size: VALUE_BYTES, ..suite.workload() };
        let durability = if store == "null" { Durability::Cache } else { Durability::Async };
        let flags = ["-b", store, "--memory", &MEMORY_BYTES.to_string()];
        let server = suite.nmdb(durability, &flags)?.preloaded(&all)?;
        let mirror = suite.nmdb(durability, &[&flags[..], &["--mirror-of", &server.address().to_string()]].concat())?;
        strain(&server, &mirror, &all, suite.seconds(4.0))?;

        let (memory, name) = (MEMORY_BYTES as f64, format!("nmdb -b {store}"));
        let bound = if store == "null" { 1.1 * memory + 32e6 } else { 1.5 * memory };
        let row = Row::new(
            &format!("peak RSS with --memory 64M and 10 times the data, -b {store}"),
            Unit::Bytes,
            &[Goal::Absolute(bound)],
        );
        let peak = |_: &Suite, index: usize| {
            Ok(Sample::of(process::peak_resident_bytes([&server, &mirror][index].pid())? as f64))
        };
        suite.compare(row, &[(&name, Side::Ours), ("its mirror", Side::Ours)], 1, peak)?;
        if store != "null" {
            let live = (all.keys * (16 + VALUE_BYTES as u64)) as f64;
            let row = Row::new(
                &format!("disk use beside the journal, -b {store}"),
                Unit::Bytes,
                &[Goal::Times(3.0, Side::Baseline)],
            );
            let sizes = [server.disk_bytes("store-0") as f64, live];
            suite.compare(row, &[(&name, Side::Ours), ("live data", Side::Baseline)], 1, |_, index| {
                Ok(Sample::of(sizes[index]))
            })?;
        }
    }
    Ok(())
}

/// Overwrites and reads while clients ask for large replies and take none, until the mirror has its full copy.
fn strain(server: &Server, mirror: &Server, all: &Workload, seconds: f64) -> Result<()> {
    server.redis(&["SET", "large", &"x".repeat(1 << 20)])?;
    let slow = (0..SLOW_CLIENTS).map(|_| TcpStream::connect(server.redis_address()?).map_err(anyhow::Error::from));
    let mut slow = slow.collect::<Result<Vec<_>>>()?;
    slow.iter_mut().try_for_each(|stream| stream.write_all(resp(&["GET", "large"]).repeat(100).as_bytes()))?;
    // A cache misses what it has evicted, so this run is not checked for misses.
    let mixed = Workload { op: Mix::Mixed, distribution: Distribution::Uniform, depth: 8, seconds, ..*all };
    load::run(&server.entrant().target, &mixed)?;
    await_mirror(server, mirror, || true)
}
