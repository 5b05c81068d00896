//! What an item of the standard workload costs in memory: the whole process's RSS over the number of items.

use anyhow::Result;

use crate::process;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::workload::{Durability, Mix, Workload};

pub fn run(suite: &mut Suite) -> Result<()> {
    for millions in [1, 10] {
        let workload = Workload { keys: suite.scaled(millions * 1_000_000), ..Workload::standard() };
        let goals = [Goal::Absolute(140.0), Goal::Times(1.0, Side::Peer)];
        let case = format!("RSS per item, {} million items", workload.keys as f64 / 1e6);
        let row = Row::new(&case, Unit::Bytes, &goals);
        let names = [("nmdb -b null", Side::Ours), ("Valkey", Side::Peer), ("memcached", Side::Peer)];
        let mut growth = [0.0; 3];
        suite.compare(row, &names, 1, |suite, index| {
            let server = match index {
                0 => suite.nmdb(Durability::Cache, &["-b", "null", "--memory", &format!("{}M", 256 * millions)]),
                1 => suite.valkey(Durability::Cache, &[]),
                _ => suite.memcached(256 * millions),
            };
            let server = server?;
            let empty = process::resident_bytes(server.pid())?;
            let server = server.preloaded(&workload)?;
            // The oldest keys are the first that a server would have evicted.
            server.entrant().run(&Workload {
                op: Mix::Get,
                requests: Some(workload.keys / 20),
                ..workload.preload()
            })?;
            let full = process::resident_bytes(server.pid())?;
            growth[index] = full.saturating_sub(empty) as f64 / workload.keys as f64;
            Ok(Sample::of(full as f64 / workload.keys as f64))
        })?;
        let row = Row::new(&format!("{case}, less the empty server's"), Unit::Bytes, &goals);
        suite.compare(row, &names, 1, |_, index| Ok(Sample::of(growth[index])))?;
    }
    Ok(())
}
