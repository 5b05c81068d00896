//! What mirrors cost: acknowledged writes, and the tail of latency while all data is being copied.
//!
//! A mirror or replica shares its primary's core, since the generator has the other.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nmdb_client::Client;

use super::latency::{open_loop, while_saving};
use crate::load::Report;
use crate::process;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::{Entrant, Server, sibling};
use crate::workload::{Durability, Mix, Workload};

const SYNC_TIME_MAX: Duration = Duration::from_secs(300);

pub fn acknowledged(suite: &mut Suite) -> Result<()> {
    let standard = suite.workload();
    let pair = |min_mirrors| {
        let primary = suite.nmdb(Durability::Cache, &["--memory", "2G", "--min-mirrors", min_mirrors])?;
        let mirror = start_mirror(suite, &primary)?;
        await_mirror(&primary, &mirror, || true)?;
        anyhow::Ok((primary.preloaded(&standard)?, mirror))
    };
    let ((waiting, _mirror), (unwaiting, _other_mirror)) = (pair("1")?, pair("0")?);
    let valkey = start_valkey(suite)?;
    let _replica = start_replica(suite, &valkey)?;
    await_replica(&valkey, || true)?;
    let valkey = valkey.preloaded(&standard)?;

    let mut entrants = [
        named("nmdb, --min-mirrors 1", Side::Ours, waiting.entrant()),
        named("nmdb, --min-mirrors 1, Redis protocol", Side::Ours, waiting.entrants().swap_remove(1)),
        named("nmdb, --min-mirrors 0", Side::Baseline, unwaiting.entrant()),
        named("Valkey, a replica and WAIT", Side::Peer, valkey.entrant()),
    ];
    entrants[3].target.wait = Some(1);
    let goals = [Goal::Times(2.0, Side::Peer), Goal::Times(0.95, Side::Baseline)];
    for depth in [32, 1] {
        let workload = Workload { op: Mix::Set, depth, ..standard };
        suite.throughput(&format!("mirrored SET, depth {depth}"), &workload, &entrants, &goals)?;
    }
    Ok(())
}

fn named<'a>(name: &str, side: Side, mut entrant: Entrant<'a>) -> Entrant<'a> {
    (entrant.name, entrant.side) = (name.into(), side);
    entrant
}

pub fn copies(suite: &mut Suite) -> Result<()> {
    let valkey = start_valkey(suite)?.preloaded(&suite.workload())?;
    let workload = open_loop(suite, &valkey)?;
    let nmdb = suite.nmdb(Durability::Cache, &["--memory", "2G"])?.preloaded(&workload)?;
    let rate = Unit::PerSecond.show(workload.rate.unwrap_or_default());
    let row = |during| {
        Row::new(&format!("p99.9 at {rate} during {during}"), Unit::Microseconds, &[Goal::Times(1.0, Side::Peer)])
    };
    let sample = |report: Result<Report>| Ok(Sample::from_run(report?, |run| run.p999_us));

    let names = [("nmdb", Side::Ours), ("Valkey, BGSAVE", Side::Peer)];
    suite.compare(row("a backup"), &names, suite.few_rounds(), |suite, index| match index {
        0 => sample(while_repeating(suite, &nmdb, &workload, |_| back_up(suite, &nmdb))),
        _ => sample(while_saving(&valkey, &workload)),
    })?;
    let names = [("nmdb", Side::Ours), ("Valkey, full resync", Side::Peer)];
    suite.compare(row("a full copy"), &names, suite.few_rounds(), |suite, index| match index {
        0 => sample(while_repeating(suite, &nmdb, &workload, |is_running| {
            await_mirror(&nmdb, &start_mirror(suite, &nmdb)?, is_running)
        })),
        _ => sample(while_repeating(suite, &valkey, &workload, |is_running| {
            let _replica = start_replica(suite, &valkey)?;
            await_replica(&valkey, is_running)
        })),
    })
}

/// Runs the workload while `disturb` is done over and over, on the servers' core.
fn while_repeating(
    suite: &Suite,
    server: &Server,
    workload: &Workload,
    disturb: impl Fn(&dyn Fn() -> bool) -> Result<()> + Sync,
) -> Result<Report> {
    let running = AtomicBool::new(true);
    let is_running = || running.load(Ordering::Relaxed);
    std::thread::scope(|scope| {
        let disturber = scope.spawn(|| {
            process::pin(suite.server_core)?;
            while is_running() {
                disturb(&is_running)?;
            }
            anyhow::Ok(())
        });
        let report = server.entrant().run(workload);
        running.store(false, Ordering::Relaxed);
        disturber.join().expect("the disturber does not panic").and(report)
    })
}

fn back_up(suite: &Suite, server: &Server) -> Result<()> {
    let folder = tempfile::tempdir_in(&suite.options.output)?;
    let mut command = Command::new(sibling("nmdb-cli")?);
    command.args(["-s", &server.address().to_string(), "backup"]).arg(folder.path().join("backup"));
    ensure!(command.stdout(Stdio::null()).status()?.success(), "the backup failed");
    Ok(())
}

fn start_mirror(suite: &Suite, primary: &Server) -> Result<Server> {
    suite.nmdb(Durability::Cache, &["--memory", "2G", "--mirror-of", &primary.address().to_string()])
}

fn start_valkey(suite: &Suite) -> Result<Server> {
    suite.valkey(Durability::Cache, &["--repl-diskless-sync-delay", "0"])
}

fn start_replica(suite: &Suite, primary: &Server) -> Result<Server> {
    suite.valkey(Durability::Cache, &["--replicaof", "127.0.0.1", &primary.address().port().to_string()])
}

pub fn await_mirror(primary: &Server, mirror: &Server, is_wanted: impl Fn() -> bool) -> Result<()> {
    let mut client = Client::connect(&primary.address().to_string())?;
    let is_done = || {
        // This ends the wait for a mirror that has died.
        mirror.redis(&["PING"])?;
        Ok(!is_wanted() || client.status()?["mirrors_in_sync"] == 1)
    };
    await_copy(is_done).with_context(|| format!("the mirror: {}", mirror.last_words()))
}

fn await_replica(primary: &Server, is_wanted: impl Fn() -> bool) -> Result<()> {
    await_copy(|| Ok(!is_wanted() || primary.redis(&["WAIT", "1", "1"])? == ":1"))
}

fn await_copy(mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_done()? {
        ensure!(start.elapsed() < SYNC_TIME_MAX, "the copy did not finish");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
