//! What an item of the standard workload costs in memory: the whole process's RSS over the number of items.

use anyhow::Result;

use crate::process;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::workload::{Durability, Mix, Workload};

pub fn run(suite: &mut Suite) -> Result<()> {
    let workload = Workload::standard();
    let row =
        Row::new("RSS per item, 1 million items", Unit::Bytes, &[Goal::Absolute(150.0), Goal::Times(1.0, Side::Peer)]);
    let names = [("nmdb -b null", Side::Ours), ("Valkey", Side::Peer), ("memcached", Side::Peer)];
    suite.compare(row, &names, 1, |suite, index| {
        let server = match index {
            0 => suite.nmdb(Durability::Cache, &["-b", "null", "--memory", "1G"]),
            1 => suite.valkey(Durability::Cache, &[]),
            _ => suite.memcached(1024),
        };
        let server = server?.preloaded(&workload)?;
        // A server that had evicted anything would miss here.
        server.entrant().run(&Workload { op: Mix::Get, ..workload.preload() })?;
        Ok(Sample::of(process::resident_bytes(server.pid())? as f64 / workload.keys as f64))
    })
}
