//! Data ten and a hundred times the memory, beside Kvrocks with the same memory: loading it, reading it with the page
//! cache kept empty, restarting, and flushing it.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::signal::Signal;

use crate::keys::Distribution;
use crate::load::Report;
use crate::process;
use crate::suite::row::{Goal, Row, Side, Unit};
use crate::suite::server::{Server, kvrocks};
use crate::suite::{Suite, bystander};
use crate::workload::{Durability, Mix, Protocol, Workload};

const MEGABYTES: u64 = 32;
/// What the process may hold beside `--memory`, its code included.
const RESIDENT_EXTRA_BYTES: f64 = 32e6;
const KEYS: u64 = 800_000;
const EMPTYING_PERIOD: Duration = Duration::from_millis(50);
/// A server counts as quiet after this long without work. It is longer than nmdb waits before its last round.
const QUIET_SECONDS: f64 = 3.0;

struct Case {
    all: Workload,
    /// How the size appears in a row.
    size: String,
}

pub fn small(suite: &mut Suite) -> Result<()> {
    run(suite, KEYS, &["fjall", "sled"])
}

/// sled is left out, since it would take an hour to load.
pub fn large(suite: &mut Suite) -> Result<()> {
    run(suite, 10 * KEYS, &["fjall"])
}

fn run(suite: &mut Suite, keys: u64, stores: &[&str]) -> Result<()> {
    let (keys, seconds) = (suite.scaled(keys), suite.seconds(4.0));
    let all = Workload { keys, value_size: 400, depth: 8, seconds, ..suite.workload() };
    let case = Case { all, size: format!("{} keys", Unit::Count.show(keys as f64)) };
    for &store in stores {
        let flags = ["-b", store, "--memory", &format!("{MEGABYTES}M")];
        let name = format!("nmdb -b {store}");
        let label = (name.as_str(), if store == "fjall" { Side::Ours } else { Side::Reported });
        let mut server = suite.nmdb(Durability::Async, &flags)?;
        case.measure(suite, &server, label)?;
        case.restart(suite, &mut server, label)?;
        case.flush(suite, &server, label)?;
    }
    if kvrocks().is_some() {
        // The generator's values are all alike, and stand for random ones, which do not compress.
        let server = suite.kvrocks(MEGABYTES, &["--rocksdb.compression", "no"])?;
        case.measure(suite, &server, server.label())?;
        suite.record(case.random_reads(), ("fio", Side::Limit), &[fio(suite, &server, &case.all)?]);
    }
    Ok(())
}

impl Case {
    fn row(&self, what: &str, unit: Unit, goals: &[Goal]) -> Row {
        Row::new(&format!("{what}, {}", self.size), unit, goals)
    }

    fn random_reads(&self) -> Row {
        self.row("cold random GET", Unit::PerSecond, &[Goal::Times(1.25, Side::Peer), Goal::Times(0.8, Side::Limit)])
    }

    fn measure(&self, suite: &mut Suite, server: &Server, label: (&str, Side)) -> Result<()> {
        let entrants = server.entrants();
        let entrant = entrants.iter().find(|it| it.target.protocol == Protocol::Redis).context("no Redis protocol")?;
        let watched = |suite: &mut Suite, during: &str, work: &dyn Fn() -> Result<Report>| {
            let mut report = None;
            let p99 = bystander::p99_during(server, || work().map(|it| report = Some(it)).map(|()| Instant::now()))?;
            let row = self.row(&format!("p99 of hits during {during}"), Unit::Microseconds, &[Goal::Absolute(2e3)]);
            suite.record(row, label, &[p99]);
            report.context("the run has no report")
        };

        let load = Workload { distribution: Distribution::Scattered, ..self.all.preload() };
        watched(suite, "the load", &|| entrant.run(&load))?;
        server.await_idle(QUIET_SECONDS)?;
        let cpu_us = 1e6 * process::cpu_seconds(server.pid())? / self.all.keys as f64;
        suite.record(
            self.row("CPU for a new key", Unit::Microseconds, &[Goal::Times(0.5, Side::Peer)]),
            label,
            &[cpu_us],
        );
        let row = self.row("bytes written to the disk", Unit::Bytes, &[Goal::Times(1.0, Side::Peer)]);
        suite.record(row, label, &[process::written_bytes(server.pid())? as f64]);

        let skewed = Workload { op: Mix::MostlyGet, distribution: Distribution::Zipf, ..self.all };
        let cold = |workload: &Workload| with_empty_page_cache(&server.file("database"), || entrant.run(workload));
        for _ in 0..suite.few_rounds() {
            let run = watched(suite, "cold GETs", &|| cold(&self.all))?;
            suite.record(self.random_reads(), label, &[run.requests_per_second]);
        }
        for _ in 0..suite.few_rounds() {
            let run = watched(suite, "the skewed mix", &|| cold(&skewed))?;
            let row = self.row("cold skewed mix", Unit::PerSecond, &[Goal::Times(3.0, Side::Peer)]);
            suite.record(row, label, &[run.requests_per_second]);
        }
        let row = self.row("peak RSS", Unit::Bytes, &[Goal::Absolute((MEGABYTES << 20) as f64 + RESIDENT_EXTRA_BYTES)]);
        suite.record(row, label, &[process::peak_resident_bytes(server.pid())? as f64]);
        Ok(())
    }

    fn restart(&self, suite: &mut Suite, server: &mut Server, label: (&str, Side)) -> Result<()> {
        empty_page_cache(&server.file("database"));
        let start = suite.restart(server, Signal::SIGKILL)?;
        let reply = server.redis(&["GET", &format!("key:{:012}", self.all.keys / 2)])?;
        let micros = start.elapsed().as_secs_f64() * 1e6;
        ensure!(reply == format!("${}", self.all.value_size), "a stored key is missing");
        suite.record(
            self.row("first reply after kill -9", Unit::Microseconds, &[Goal::Absolute(2e6)]),
            label,
            &[micros],
        );
        Ok(())
    }

    fn flush(&self, suite: &mut Suite, server: &Server, label: (&str, Side)) -> Result<()> {
        let keys = server.redis(&["DBSIZE"])?;
        ensure!(keys == format!(":{}", self.all.keys + 1), "DBSIZE says {keys}");
        server.await_idle(QUIET_SECONDS)?;
        let before = process::cpu_seconds(server.pid())?;
        server.redis(&["FLUSHALL"])?;
        (0..2).try_for_each(|_| server.await_idle(QUIET_SECONDS))?;
        let cpu_us = 1e6 * (process::cpu_seconds(server.pid())? - before) / self.all.keys as f64;
        suite.record(self.row("CPU for a flushed key", Unit::Microseconds, &[Goal::Absolute(2.0)]), label, &[cpu_us]);
        let left = server.disk_bytes("") - server.disk_bytes("journal") - server.disk_bytes("reserve");
        suite.record(self.row("store after the flush", Unit::Bytes, &[]), label, &[left as f64]);
        Ok(())
    }
}

fn with_empty_page_cache<T>(folder: &Path, work: impl FnOnce() -> T) -> T {
    let (running, ended) = channel::<()>();
    empty_page_cache(folder);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(EMPTYING_PERIOD) == Err(RecvTimeoutError::Timeout) {
                empty_page_cache(folder);
            }
        });
        let result = work();
        drop(running);
        result
    })
}

/// Files come and go meanwhile, so errors mean nothing.
fn empty_page_cache(path: &Path) {
    match fs::read_dir(path) {
        Ok(files) => files.flatten().for_each(|file| empty_page_cache(&file.path())),
        Err(_) => _ = File::open(path).map(|file| posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)),
    }
}

/// Random reads of 4 KiB a second, on the servers' core, with as many under way as the workload has requests.
fn fio(suite: &Suite, beside: &Server, workload: &Workload) -> Result<f64> {
    let mut fio = Command::new("fio");
    fio.args(
        "--name=cold --rw=randread --bs=4k --direct=1 --ioengine=libaio --time_based --output-format=json".split(' '),
    );
    fio.arg("--filename").arg(beside.file("fio")).arg(format!("--size={}", workload.keys * workload.value_size as u64));
    fio.arg(format!("--iodepth={}", workload.connections * workload.depth));
    fio.arg(format!("--runtime={}", workload.seconds.ceil())).stdout(Stdio::piped());
    let report: serde_json::Value = serde_json::from_slice(&suite.spawn(&mut fio)?.wait_with_output()?.stdout)?;
    report["jobs"][0]["read"]["iops"].as_f64().context("fio reports no rate")
}
