//! A standby site behind a link with 100 ms of round trip: the link's bytes, the lag, and what the source loses.
//!
//! The source has the servers' core to itself. The standby and the link share the generator's.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nmdb_client::Client;

use super::records;
use crate::far_link::{self, FarLink};
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::{Server, free_addresses};
use crate::workload::{Durability, Mix, Workload};

const ROUND_TRIP_MS: u64 = 100;
const RATE: f64 = 200_000.0;
const PATIENCE: Duration = Duration::from_secs(300);
const FLAGS: [&str; 2] = ["--memory", "2G"];

struct Pair {
    source: Server,
    standby: Server,
    link: FarLink,
}

impl Pair {
    fn start(suite: &Suite) -> Result<Self> {
        let source = suite.nmdb(Durability::Async, &[&FLAGS[..], &["--site", "near"]].concat())?;
        let [listen] = free_addresses()?;
        let link = FarLink::open(far_link::Options { listen, to: source.address(), delay: ROUND_TRIP_MS, loss: 0.0 })?;
        let (core, address) = (suite.generator_core.to_string(), link.address.to_string());
        let flags = [&FLAGS[..], &["--site", "far", "--follow-site", &address]].concat();
        let pair =
            Self { source, standby: suite.nmdb_under(&["taskset", "-c", &core], Durability::Async, &flags)?, link };
        pair.probe().map(|_| pair)
    }

    /// How long a write takes to show at the standby.
    fn probe(&self) -> Result<Duration> {
        let [mut source, mut standby] = [connect(&self.source)?, connect(&self.standby)?];
        let (value, start) = (fastrand::u64(..).to_le_bytes(), Instant::now());
        source.set("probe", value)?;
        while standby.get("probe")?.is_none_or(|found| found != value) {
            ensure!(start.elapsed() < PATIENCE, "the standby does not catch up: {}", self.standby.last_words());
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(start.elapsed())
    }
}

fn connect(server: &Server) -> Result<Client> {
    Ok(Client::connect(&server.address().to_string())?)
}

pub fn run(suite: &mut Suite) -> Result<()> {
    bytes(suite)?;
    let standard = Workload { op: Mix::Set, depth: 32, ..suite.workload() };
    let pair = Pair::start(suite)?;
    pair.source.entrant().run(&standard.preload())?;
    pair.probe()?;
    lag(suite, &pair, &standard)?;
    let alone = suite.nmdb(Durability::Async, &FLAGS)?.preloaded(&standard)?.paused_between_runs()?;
    let names = [("nmdb, a site with a standby", Side::Ours), ("nmdb, no site", Side::Baseline)];
    let row = Row::new("async SET at a site, depth 32", Unit::PerSecond, &[Goal::Times(0.85, Side::Baseline)]);
    let workload = Workload { seconds: suite.seconds(5.0), ..standard };
    suite.compare(row, &names, suite.few_rounds(), |_, index| {
        let report = [&pair.source, &alone][index].entrant().run(&workload)?;
        pair.probe()?;
        pair.source.await_idle(0.5).map(|()| Sample::throughput(report))
    })
}

fn bytes(suite: &mut Suite) -> Result<()> {
    let (pair, stanzas, ours) = (Pair::start(suite)?, records::stanzas()?, ("nmdb", Side::Ours));
    let (count, before) = (suite.scaled(stanzas.len() as u64) as usize, pair.link.bytes());
    records::fill(&pair.source, &stanzas, count)?;
    pair.probe()?;
    let written: usize =
        stanzas[..count].iter().enumerate().map(|(item, it)| records::key(item).len() + it.len()).sum();
    let row = Row::new("bytes of JSON records for each byte on a site's link", Unit::Count, &[Goal::Absolute(4.0)]);
    suite.record(row, ours, &[written as f64 / (pair.link.bytes() - before) as f64]);
    std::thread::sleep(Duration::from_secs(2));
    let (before, seconds) = (pair.link.bytes(), suite.seconds(10.0).max(3.0));
    std::thread::sleep(Duration::from_secs_f64(seconds));
    let row = Row::new("bytes a second on an idle link", Unit::Bytes, &[Goal::Absolute(1000.0)]);
    suite.record(row, ours, &[(pair.link.bytes() - before) as f64 / seconds]);
    Ok(())
}

/// The rate counts the time until the standby has all.
fn lag(suite: &mut Suite, pair: &Pair, standard: &Workload) -> Result<()> {
    let workload = Workload { rate: Some(suite.scaled(RATE as u64) as f64), seconds: suite.seconds(20.0), ..*standard };
    let (is_running, start) = (AtomicBool::new(true), Instant::now());
    let (report, lags) = std::thread::scope(|scope| {
        let prober = scope.spawn(|| {
            let probes = std::iter::repeat_with(|| pair.probe()).take_while(|_| is_running.load(Ordering::Relaxed));
            probes.collect::<Result<Vec<_>>>()
        });
        let report = pair.source.entrant().run(&workload);
        is_running.store(false, Ordering::Relaxed);
        (report, prober.join().expect("the prober does not panic"))
    });
    let (requests, lags, delay) = (report?.requests, lags?, Duration::from_millis(ROUND_TRIP_MS / 2));
    let (last, ours) = (pair.probe()?, ("nmdb", Side::Ours));
    let offered = Unit::PerSecond.show(workload.rate.unwrap_or_default());
    let row = Row::new(
        &format!("writes that reach a standby, of {offered}"),
        Unit::PerSecond,
        &[Goal::Absolute(0.95 * RATE)],
    );
    suite.record(row, ours, &[requests as f64 / (start.elapsed() - delay).as_secs_f64()]);
    let beyond: Vec<_> =
        lags.into_iter().chain([last]).map(|lag| lag.saturating_sub(delay).as_secs_f64() * 1e6).collect();
    let row = Row::new("its lag beyond the link's own delay", Unit::Microseconds, &[Goal::Absolute(100_000.0)]);
    suite.record(row, ours, &beyond);
    Ok(())
}
