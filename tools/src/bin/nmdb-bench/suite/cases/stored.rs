//! nmdb with ten times more stored data than memory: hits beside disk reads, and restarts.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use nmdb_client::Client;

use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};

const KEY_BYTES: u64 = 16;
/// With `--quick` a tenth of the data would be less than this.
const MEMORY_MEGABYTES_MIN: u64 = 32;

pub fn run(suite: &mut Suite) -> Result<()> {
    let all = Workload { keys: suite.scaled(10_000_000), ..suite.workload() };
    let megabytes = ((all.keys * (KEY_BYTES + all.value_size as u64) / 10) >> 20).max(MEMORY_MEGABYTES_MIN);
    // Loading is not what is measured, and is several times quicker in large rounds.
    let mut nmdb = suite.nmdb(Durability::Async, &["--memory", "2G"])?.preloaded(&all)?;
    nmdb.add_flags(&["--memory", &format!("{megabytes}M")]);
    suite.restart(&mut nmdb, Signal::SIGTERM)?;
    nmdb.await_idle(0.5)?;
    hits_beside_disk_reads(suite, &nmdb, &all)?;
    restarts(suite, &mut nmdb, &all)
}

fn restarts(suite: &mut Suite, nmdb: &mut Server, all: &Workload) -> Result<()> {
    let case = format!("first reply after a restart, {} million stored keys", all.keys / 1_000_000);
    let names = [("nmdb, after kill -9 under writes", Side::Reported), ("nmdb, after a clean stop", Side::Ours)];
    let row = Row::new(&case, Unit::Microseconds, &[Goal::Absolute(1e6)]);
    suite.compare(row, &names, suite.few_rounds(), |suite, index| {
        nmdb.entrant().run(&Workload { op: Mix::Set, requests: Some(all.keys / 400), ..*all })?;
        let start = suite.restart(nmdb, [Signal::SIGKILL, Signal::SIGTERM][index])?;
        let value = Client::connect(&nmdb.address().to_string())?.get(format!("key:{:012}", all.keys / 2))?;
        ensure!(value.is_some(), "a stored key is missing");
        Ok(Sample::of(start.elapsed().as_secs_f64() * 1e6))
    })
}

fn hits_beside_disk_reads(suite: &mut Suite, nmdb: &Server, all: &Workload) -> Result<()> {
    let hot = Workload { keys: 1000, rate: Some(10_000.0), connections: 10, ..*all };
    let cold = Workload { connections: 4, seconds: hot.seconds * 1.2, ..*all };
    let names = [("nmdb, beside disk reads", Side::Ours), ("nmdb, quiet", Side::Baseline)];
    let row = Row::new("p99 of hits, data ten times memory", Unit::Microseconds, &[Goal::Times(2.0, Side::Baseline)]);
    suite.compare(row, &names, suite.rounds(), |_, index| {
        nmdb.entrant().run(&Workload { op: Mix::Get, ..hot.preload() })?;
        std::thread::scope(|scope| {
            let readers = (index == 0).then(|| scope.spawn(|| nmdb.entrant().run(&cold)));
            let hits = nmdb.entrant().run(&hot)?;
            readers.map(|readers| readers.join().expect("the readers do not panic")).transpose()?;
            Ok(Sample::from_run(hits, |run| run.p99_us))
        })
    })
}
