//! PostgreSQL as a peer.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

use super::Suite;
use super::server::free_addresses;
use crate::process::cpu_seconds;

/// Each of pgbench's connections first prepares and plans its statements, which must not count against PostgreSQL.
const WARM_UP_SECONDS: f64 = 3.0;

/// A server on the servers' core. Dropping it stops the server and removes its files.
pub struct Postgres {
    child: Child,
    pub url: String,
    pub directory: TempDir,
}

impl Postgres {
    pub fn start(suite: &Suite) -> Result<Self> {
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

    pub fn execute(&self, statements: &[&str]) -> Result<()> {
        let arguments = statements.iter().flat_map(|statement| ["-c", statement]);
        output(Command::new(program("psql")).args(["-X", "-v", "ON_ERROR_STOP=1", &self.url]).args(arguments)).map(drop)
    }

    fn pgbench(&self, text: &str, options: &str) -> Result<String> {
        let (script, options) = (self.directory.path().join("script.sql"), format!("-n -M prepared {options} -f"));
        fs::write(&script, text)?;
        output(Command::new(program("pgbench")).args(options.split(' ')).arg(script).arg(&self.url))
    }

    /// What the server spends on running a script so many times.
    pub fn cpu_seconds_for(&self, text: &str, count: u64) -> Result<f64> {
        let before = cpu_seconds(self.child.id())?;
        self.pgbench(text, &format!("-t {count}"))?;
        // The time of the connection's process counts once that has ended.
        std::thread::sleep(Duration::from_millis(500));
        Ok(cpu_seconds(self.child.id())? - before)
    }

    /// How often `pgbench` runs a script in its best second.
    pub fn best_rate(&self, text: &str, connections: usize, seconds: f64) -> Result<f64> {
        let said = self.pgbench(text, &format!("-c {connections} -T {} -P 1", WARM_UP_SECONDS + seconds.ceil()))?;
        let rates = said.lines().filter_map(|line| line.split_once(" tps, ")?.0.rsplit(' ').next()?.parse().ok());
        rates.reduce(f64::max).with_context(|| format!("pgbench printed no rate: {said}"))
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
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}; `make bench` installs it"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program}: {said}");
    Ok(said.into())
}
