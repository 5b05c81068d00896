//! Reads by primary key from a bucket in front of a table, beside PostgreSQL's own under `pgbench`.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use nmdb_transport::Endpoint;
use tempfile::TempDir;

use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::{free_addresses, sibling};
use crate::workload::{Durability, Mix, Workload};

/// Each of pgbench's connections first prepares and plans its statements, which must not count against PostgreSQL.
const WARM_UP_SECONDS: f64 = 3.0;

pub fn run(suite: &mut Suite) -> Result<()> {
    let workload = Workload { keys: suite.scaled(100_000), are_rows: true, ..suite.workload() };
    let postgres = Postgres::start(suite)?;
    // The same rows twice: under the keys that the generator makes, and under numbers, which suit PostgreSQL best.
    let (last, name) = (workload.keys - 1, "x".repeat(workload.value_size));
    let tables = format!(
        "CREATE TABLE numbered AS SELECT id::bigint, '{name}'::text AS name FROM generate_series(0, {last}) id;
         CREATE TABLE named AS SELECT 'key:' || lpad(id::text, 12, '0') AS id, name FROM numbered;
         ALTER TABLE numbered ADD PRIMARY KEY (id); ALTER TABLE named ADD PRIMARY KEY (id)"
    );
    output(Command::new(program("psql")).args(["-X", &postgres.url, "-c", &tables, "-c", "VACUUM ANALYZE"]))?;

    let ([own, redis], config) = (free_addresses()?, postgres.directory.path().join("nmdb.toml"));
    let bucket = format!("[[bucket]]\nname = 'rows'\nnmdb = '{own}'\nredis = '{redis}'\n");
    fs::write(&config, format!("{bucket}[bucket.postgres]\nurl = '{}'\ntable = 'named'\nkey = 'id'", postgres.url))?;
    output(Command::new(sibling("nmdb-cli")?).args(["postgres", "setup", "--config"]).arg(&config))?;
    let nmdb = suite.nmdb(Durability::Async, &["--memory", "1G", "--config", &config.to_string_lossy()])?;
    nmdb.redis(&["PING"])?;
    let mut entrants = nmdb.entrants();
    entrants.truncate(2);
    entrants.iter_mut().zip([own, redis]).for_each(|(entrant, address)| entrant.target.server = Endpoint::Tcp(address));
    entrants[0].run(&Workload { op: Mix::Get, ..workload.preload() })?;

    let mut names: Vec<_> = entrants.iter().map(|entrant| (entrant.name.as_str(), entrant.side)).collect();
    names.push(("PostgreSQL, prepared", Side::Peer));
    // At depth 1 the kernel's work for a round trip bounds the ratio, whatever the server does.
    for (depth, goals) in [(32, &[Goal::Times(20.0, Side::Peer)][..]), (1, &[])] {
        let workload = Workload { depth, ..workload };
        let row = Row::new(&format!("read a row by primary key, depth {depth}"), Unit::PerSecond, goals);
        suite.compare(row, &names, suite.few_rounds(), |_, index| match entrants.get(index) {
            Some(entrant) => entrant.run(&workload).map(Sample::throughput),
            None => postgres.reads_per_second(&workload).map(Sample::of),
        })?;
    }
    Ok(())
}

/// A server on the servers' core. Dropping it stops the server and removes its files.
struct Postgres {
    child: Child,
    url: String,
    directory: TempDir,
}

impl Postgres {
    fn start(suite: &Suite) -> Result<Self> {
        let ([address], directory) = (free_addresses()?, tempfile::tempdir()?);
        // PostgreSQL refuses to run as root.
        let user = Uid::effective().is_root().then(|| User::from_name("postgres")).transpose()?.flatten();
        std::os::unix::fs::chown(&directory, user.as_ref().map(|user| user.uid.as_raw()), None)?;
        let server_command = |name| {
            let mut command = Command::new(program(name));
            user.iter().for_each(|user| _ = command.uid(user.uid.as_raw()).gid(user.gid.as_raw()));
            command.current_dir(&directory).args(["-D", "data"]);
            command
        };
        output(server_command("initdb").args(["-U", "bench", "-A", "trust", "--no-locale", "--no-sync"]))?;
        let mut command = server_command("postgres");
        command.args(["-h", "127.0.0.1", "-k", "", "-p", &address.port().to_string(), "-c", "shared_buffers=256MB"]);
        let child = suite.spawn(command.stderr(Stdio::null()))?;
        let postgres = Self { child, url: format!("postgresql://bench@{address}/postgres"), directory };
        let is_ready = |_| {
            std::thread::sleep(Duration::from_millis(100));
            output(Command::new(program("pg_isready")).args(["-d", &postgres.url])).is_ok()
        };
        ensure!((0..600).any(is_ready), "PostgreSQL did not start");
        Ok(postgres)
    }

    /// That of its best second.
    fn reads_per_second(&self, workload: &Workload) -> Result<f64> {
        let Workload { keys, depth, connections, seconds, .. } = *workload;
        let reads = format!("\\set id random(0, {})\nSELECT * FROM numbered WHERE id = :id;\n", keys - 1).repeat(depth);
        let script = self.directory.path().join("reads.sql");
        fs::write(&script, if depth > 1 { format!("\\startpipeline\n{reads}\\endpipeline\n") } else { reads })?;
        let options = format!("-n -M prepared -c {connections} -T {} -P 1 -f", WARM_UP_SECONDS + seconds.ceil());
        let said = output(Command::new(program("pgbench")).args(options.split(' ')).arg(script).arg(&self.url))?;
        let rates = said.lines().filter_map(|line| line.split_once(" tps, ")?.0.rsplit(' ').next()?.parse().ok());
        Ok(rates.reduce(f64::max).with_context(|| format!("pgbench printed no rate: {said}"))? * depth as f64)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGQUIT);
        let _ = self.child.wait();
    }
}

/// That of the newest version where Debian keeps them, else the one on the PATH.
fn program(name: &str) -> PathBuf {
    let root = Path::new("/usr/lib/postgresql");
    let paths = (14..40).rev().map(|version| root.join(format!("{version}/bin/{name}")));
    paths.into_iter().find(|path| path.exists()).unwrap_or_else(|| name.into())
}

/// Runs a command that must succeed, and returns its standard error.
fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}; `make bench` installs it"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program}: {said}");
    Ok(said.into())
}
