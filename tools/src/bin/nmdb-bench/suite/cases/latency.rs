//! The tail of latency at half the peer's top rate, beside Valkey while it saves.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::keys::Distribution;
use crate::load::Report;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};

/// Half GET and half SET, in an open loop at half of what the better peer reaches at depth 1.
pub fn open_loop(suite: &Suite, valkey: &Server) -> Result<Workload> {
    let mixed = Workload { op: Mix::Mixed, ..suite.workload() };
    let memcached = suite.memcached(2048)?.preloaded(&mixed)?;
    let top = |server: &Server| anyhow::Ok(server.entrant().run(&mixed)?.requests_per_second);
    Ok(Workload { rate: Some(top(valkey)?.max(top(&memcached)?) / 2.0), seconds: suite.seconds(1.2), ..mixed })
}

pub fn run(suite: &mut Suite) -> Result<()> {
    let valkey = suite.valkey(Durability::Cache, &[])?.preloaded(&suite.workload())?;
    let workload = open_loop(suite, &valkey)?;
    let growth = Workload { op: Mix::Set, distribution: Distribution::New, ..workload };
    let start_nmdb = |suite: &Suite| suite.nmdb(Durability::Cache, &["--memory", "2G"]);
    let nmdb = start_nmdb(suite)?.preloaded(&workload)?;
    let names = [
        ("nmdb", Side::Ours),
        ("nmdb, Redis protocol", Side::Ours),
        ("nmdb, table growing", Side::Ours),
        ("Valkey", Side::Reported),
        ("Valkey during BGSAVE", Side::Peer),
    ];
    let case = format!("p99.9 at {}, open loop", Unit::PerSecond.show(workload.rate.unwrap_or_default()));
    let row = Row::new(&case, Unit::Microseconds, &[Goal::Times(1.0, Side::Peer)]);
    suite.compare(row, &names, suite.few_rounds(), |suite, index| {
        let report = match index {
            0 | 1 => nmdb.entrants()[index].run(&workload),
            2 => start_nmdb(suite)?.entrant().run(&growth),
            3 => valkey.entrant().run(&workload),
            _ => while_saving(&valkey, &workload),
        };
        Ok(Sample::from_run(report?, |run| run.p999_us))
    })
}

/// Keeps a background save going for the whole run, and leaves none behind.
pub fn while_saving(valkey: &Server, workload: &Workload) -> Result<Report> {
    let (running, ended) = channel::<()>();
    let report = std::thread::scope(|scope| {
        let saver = scope.spawn(move || {
            let reply = valkey.redis(&["BGSAVE"])?;
            ensure!(reply.starts_with('+'), "Valkey refused BGSAVE: {reply}");
            while ended.recv_timeout(Duration::from_millis(250)) == Err(RecvTimeoutError::Timeout) {
                // Refused while the last one still runs.
                valkey.redis(&["BGSAVE"])?;
            }
            Ok(())
        });
        let report = valkey.entrant().run(workload);
        drop(running);
        saver.join().expect("the saver does not panic").and(report)
    })?;
    while valkey.redis(&["SAVE"])?.contains("in progress") {
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(report)
}
