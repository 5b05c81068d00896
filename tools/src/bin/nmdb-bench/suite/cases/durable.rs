//! Writes that reach the disk, beside Valkey's append-only file.

use anyhow::Result;

use crate::keys::Distribution;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};

const MEMORY: [&str; 2] = ["--memory", "2G"];
const FJALL: &str = "nmdb -b fjall";
const GOALS: [Goal; 1] = [Goal::Times(1.5, Side::Peer)];

pub fn sync(suite: &mut Suite) -> Result<()> {
    let standard = suite.workload();
    let settled = |server: Server| {
        let server = server.preloaded(&standard)?;
        // Longer than the pause after which nmdb brings its store up to date.
        server.await_idle(2.5)?;
        server.paused_between_runs()
    };
    let nmdb = settled(suite.nmdb(Durability::Sync, &MEMORY)?)?;
    let valkey = settled(suite.valkey(Durability::Sync, &[])?)?;
    let entrants = [nmdb.entrants(), valkey.entrants()].concat();
    for depth in [32, 1] {
        let workload = Workload { op: Mix::Set, depth, ..standard };
        suite.throughput(&format!("sync SET, depth {depth}"), &workload, &entrants, &GOALS)?;
    }
    Ok(())
}

/// Each run is long, so there is one for each server, which is started for it alone.
pub fn sustained(suite: &mut Suite) -> Result<()> {
    let overwrites = Workload { op: Mix::Set, depth: 32, seconds: suite.seconds(60.0), ..suite.workload() };
    let new_keys = Workload { distribution: Distribution::New, seconds: suite.seconds(8.0), ..overwrites };
    let (redis, valkey) = (("nmdb, Redis protocol", Side::Ours), ("Valkey, AOF everysec", Side::Peer));
    let cases = [
        ("", overwrites, vec![("nmdb", Side::Ours), redis, valkey]),
        (", all-new keys", new_keys, vec![("nmdb", Side::Reported), (FJALL, Side::Ours), valkey]),
    ];
    let mut journal_bytes = 0;
    for (kind, workload, names) in cases {
        let row = Row::new(&format!("async SET for {} s, depth 32{kind}", workload.seconds), Unit::PerSecond, &GOALS);
        suite.compare(row, &names, 1, |suite, index| {
            let (server, protocol) = match names[index].1 {
                Side::Peer => (suite.valkey(Durability::Async, &[])?, 0),
                _ if names[index].0 == FJALL => {
                    (suite.nmdb(Durability::Async, &[MEMORY, ["-b", "fjall"]].concat())?, 0)
                }
                _ => (suite.nmdb(Durability::Async, &MEMORY)?, index),
            };
            let server = server.preloaded(&workload)?;
            let run = server.entrants()[protocol].run(&workload)?;
            journal_bytes = server.disk_bytes("journal").max(journal_bytes);
            Ok(Sample::throughput(run))
        })?;
    }
    let row = Row::new("largest journal at the end of those runs", Unit::Bytes, &[]);
    suite.compare(row, &[("nmdb", Side::Reported)], 1, |_, _| Ok(Sample::of(journal_bytes as f64)))
}
