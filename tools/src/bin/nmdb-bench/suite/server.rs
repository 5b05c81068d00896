//! The servers of a benchmark: child processes on loopback, pinned to the servers' core.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use nmdb_transport::Endpoint;
use tempfile::TempDir;

use super::Suite;
use super::row::Side;
use crate::load::{self, Report};
use crate::process;
use crate::script::resp;
use crate::workload::{Durability, Protocol, Target, Workload};

const START_TIME_MAX: Duration = Duration::from_secs(300);

/// Dropping it kills the process and removes its files, except for its log.
pub struct Server {
    name: &'static str,
    side: Side,
    /// The first is the server's own protocol.
    listeners: Vec<(Protocol, SocketAddr)>,
    durability: Durability,
    paused: bool,
    command: Command,
    child: Child,
    log: PathBuf,
    directory: TempDir,
}

/// One server through one protocol.
#[derive(Clone)]
pub struct Entrant<'a> {
    pub name: String,
    pub side: Side,
    pub target: Target,
    server: &'a Server,
}

impl Entrant<'_> {
    /// Fails on any miss, since a miss is cheaper than a hit.
    pub fn run(&self, workload: &Workload) -> Result<Report> {
        let Server { paused, .. } = *self.server;
        paused.then(|| self.server.signal(Signal::SIGCONT)).transpose()?;
        let report = load::run(&self.target, workload).with_context(|| self.server.last_words())?;
        paused.then(|| self.server.signal(Signal::SIGSTOP)).transpose()?;
        ensure!(report.misses == 0, "{} of {} requests missed", report.misses, report.requests);
        Ok(report)
    }
}

impl Suite {
    /// nmdb with all three protocols, each writing at `durability`.
    pub fn nmdb(&self, durability: Durability, flags: &[&str]) -> Result<Server> {
        self.nmdb_under(&[], durability, flags)
    }

    /// As `nmdb`, through a program that runs it in its own process.
    pub fn nmdb_under(&self, wrapper: &[&str], durability: Durability, flags: &[&str]) -> Result<Server> {
        let [own, redis, memcached] = free_addresses()?;
        let words: Vec<_> = wrapper.iter().map(PathBuf::from).chain([sibling("nmdb")?]).collect();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command.args(["-f", "-d", "database", "--disable", "udp,sctp,tipc", "-t", &own.port().to_string()]);
        command.args(["--redis", &redis.to_string(), "--memcached", &memcached.to_string()]);
        command.args(["--durability", &format!("{durability:?}").to_lowercase()]).args(flags);
        let listeners = vec![(Protocol::Nmdb, own), (Protocol::Redis, redis), (Protocol::Memcached, memcached)];
        self.start("nmdb", Side::Ours, listeners, durability, command)
    }

    /// Valkey with no persistence, or with an append-only file that matches `durability`.
    pub fn valkey(&self, durability: Durability, flags: &[&str]) -> Result<Server> {
        let [address] = free_addresses()?;
        let (name, append, sync) = match durability {
            Durability::Cache => ("Valkey", "no", "no"),
            Durability::Async => ("Valkey, AOF everysec", "yes", "everysec"),
            Durability::Sync => ("Valkey, AOF always", "yes", "always"),
        };
        let mut command = Command::new(valkey("valkey-server"));
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
        command.args(["--appendonly", append, "--appendfsync", sync]).args(flags);
        self.start(name, Side::Peer, vec![(Protocol::Redis, address)], durability, command)
    }

    /// Half of `megabytes` is its block cache, and half the two write buffers of a column family.
    pub fn kvrocks(&self, megabytes: u64, flags: &[&str]) -> Result<Server> {
        let [address] = free_addresses()?;
        let mut command = Command::new(kvrocks().context("Kvrocks is not installed")?);
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
        command.args(["--dir", "database", "--log-dir", "stdout"]);
        command.args(["--rocksdb.block_cache_size", &(megabytes / 2).to_string()]);
        command.args(["--rocksdb.write_buffer_size", &(megabytes / 4).to_string()]);
        command.args(["--rocksdb.max_write_buffer_number", "2"]);
        // It would otherwise keep its old logs for replicas.
        command.args(["--rocksdb.wal_ttl_seconds", "0", "--rocksdb.wal_size_limit_mb", "0"]).args(flags);
        self.start("Kvrocks", Side::Peer, vec![(Protocol::Redis, address)], Durability::Async, command)
    }

    pub fn memcached(&self, megabytes: u64) -> Result<Server> {
        let [address] = free_addresses()?;
        let mut command = Command::new("memcached");
        command.args(["-l", "127.0.0.1", "-p", &address.port().to_string(), "-U", "0", "-t", "1", "-u", "nobody"]);
        command.args(["-I", "2m", "-m", &megabytes.to_string()]);
        self.start("memcached", Side::Peer, vec![(Protocol::Memcached, address)], Durability::Cache, command)
    }

    pub fn fixed_server(&self) -> Result<Server> {
        let [address] = free_addresses()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["fixed-server", "--listen", &address.to_string()]);
        self.start("fixed reply", Side::Limit, vec![(Protocol::Nmdb, address)], Durability::Cache, command)
    }

    /// Only its address is of use: it speaks none of the generator's protocols.
    pub fn etcd(&self) -> Result<Server> {
        let [address, peer] = free_addresses()?;
        let (url, peer) = (format!("http://{address}"), format!("http://{peer}"));
        let mut command = Command::new("etcd");
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url, "--listen-peer-urls", &peer]);
        command.args(["--initial-advertise-peer-urls", &peer, "--initial-cluster", &format!("default={peer}")]);
        self.start("etcd", Side::Ours, vec![(Protocol::Nmdb, address)], Durability::Cache, command)
    }

    pub fn manager(&self, location: &[&str], node: SocketAddr) -> Result<Server> {
        let mut command = Command::new(sibling("nmdb-manager")?);
        command.args(location).args(["--node", &node.to_string()]);
        self.start("nmdb-manager", Side::Ours, Vec::new(), Durability::Cache, command)
    }

    fn start(
        &self,
        name: &'static str,
        side: Side,
        listeners: Vec<(Protocol, SocketAddr)>,
        durability: Durability,
        mut command: Command,
    ) -> Result<Server> {
        // Not in /tmp, which may be memory, where a sync costs nothing.
        let directory = tempfile::tempdir_in(self.options.output.canonicalize()?)?;
        let log = self.logs().join(format!("{:03} {name}.log", fs::read_dir(self.logs())?.count()));
        let file = File::create(&log)?;
        command.current_dir(&directory).stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child = self.spawn(&mut command)?;
        let mut server = Server { name, side, listeners, durability, paused: false, command, child, log, directory };
        server.wait_until_listening()?;
        Ok(server)
    }

    pub fn spawn(&self, command: &mut Command) -> Result<Child> {
        process::pin(self.server_core)?;
        let child = command.spawn();
        process::pin(self.generator_core)?;
        child.with_context(|| format!("cannot run {}; `make bench` installs it", command.get_program().display()))
    }

    /// Ends the server with `signal`, starts it again, and returns the moment of that start.
    pub fn restart(&self, server: &mut Server, signal: Signal) -> Result<Instant> {
        server.signal(signal)?;
        server.child.wait()?;
        let start = Instant::now();
        server.child = self.spawn(&mut server.command)?;
        server.wait_until_listening()?;
        Ok(start)
    }
}

impl Server {
    /// Adds flags for later restarts.
    pub fn add_flags(&mut self, flags: &[&str]) {
        self.command.args(flags);
    }

    /// How it appears in a row.
    pub fn label(&self) -> (&'static str, Side) {
        (self.name, self.side)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Where the server speaks its own protocol.
    pub fn address(&self) -> SocketAddr {
        self.listeners[0].1
    }

    pub fn redis_address(&self) -> Result<SocketAddr> {
        let listener = self.listeners.iter().find(|listener| listener.0 == Protocol::Redis);
        Ok(listener.context("the server has no Redis listener")?.1)
    }

    /// A path in the server's working directory.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The size of a folder in nmdb's database directory.
    pub fn disk_bytes(&self, folder: &str) -> u64 {
        fn size(path: &std::path::Path) -> u64 {
            match fs::read_dir(path) {
                Ok(files) => files.flatten().map(|file| size(&file.path())).sum(),
                Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
            }
        }
        size(&self.file("database").join(folder))
    }

    /// The server through each of its protocols. No goal is set for nmdb's memcached protocol.
    pub fn entrants(&self) -> Vec<Entrant<'_>> {
        let entrant = |(index, &(protocol, address)): (usize, &(Protocol, SocketAddr))| {
            let (name, side) = match (index, protocol) {
                (0, _) => (self.name.into(), self.side),
                (_, Protocol::Memcached) => (format!("{}, memcached protocol", self.name), Side::Reported),
                _ => (format!("{}, Redis protocol", self.name), self.side),
            };
            let (server, durability) = (Endpoint::Tcp(address), self.durability);
            let target = Target { server, protocol, durability, wait: None, pid: Some(self.pid()) };
            Entrant { name, side, target, server: self }
        };
        self.listeners.iter().enumerate().map(entrant).collect()
    }

    /// The server through its own protocol.
    pub fn entrant(&self) -> Entrant<'_> {
        self.entrants().swap_remove(0)
    }

    /// Writes each of the workload's keys once.
    pub fn preloaded(self, workload: &Workload) -> Result<Self> {
        self.entrant().run(&workload.preload()).with_context(|| format!("cannot preload {}", self.name))?;
        Ok(self)
    }

    /// Freezes the server between its own runs, so that work it has put off can't slow another's run.
    pub fn paused_between_runs(mut self) -> Result<Self> {
        self.paused = true;
        self.signal(Signal::SIGSTOP)?;
        Ok(self)
    }

    /// Waits until its background work has ended, which shows in its use of the CPU over `seconds`.
    pub fn await_idle(&self, seconds: f64) -> Result<()> {
        let (start, mut used) = (Instant::now(), process::cpu_seconds(self.pid())?);
        while start.elapsed() < START_TIME_MAX {
            std::thread::sleep(Duration::from_secs_f64(seconds));
            let before = std::mem::replace(&mut used, process::cpu_seconds(self.pid())?);
            if used - before < seconds / 50.0 {
                return Ok(());
            }
        }
        bail!("{} is still busy after {START_TIME_MAX:?}", self.name)
    }

    /// Sends one Redis command, and returns the first line of the reply.
    pub fn redis(&self, words: &[&str]) -> Result<String> {
        let mut stream = TcpStream::connect(self.redis_address()?)?;
        stream.set_read_timeout(Some(START_TIME_MAX))?;
        stream.write_all(resp(words).as_bytes())?;
        Ok(BufReader::new(stream).lines().next().context("the server closed the connection")??)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid().cast_signed()), signal)?)
    }

    fn wait_until_listening(&mut self) -> Result<()> {
        let start = Instant::now();
        while self.listeners.iter().any(|listener| TcpStream::connect(listener.1).is_err()) {
            if self.child.try_wait()?.is_some() || start.elapsed() > START_TIME_MAX {
                bail!("no start: {}", self.last_words());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    pub fn last_words(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        format!("{} last logged {:?}", self.name, log.lines().last().unwrap_or_default())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A forked child of Valkey's would otherwise go on using the servers' core.
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid())).unwrap_or_default();
        for child in children.split_whitespace().filter_map(|pid| pid.parse().ok()) {
            let _ = kill(Pid::from_raw(child), Signal::SIGKILL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let listeners = (0..N).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let addresses = listeners.iter().map(TcpListener::local_addr).collect::<Result<Vec<_>, _>>()?;
    Ok(std::array::from_fn(|index| addresses[index]))
}

/// Another binary of this build.
pub fn sibling(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// Where `scripts/setup` puts it, else on the PATH.
pub fn valkey(program: &str) -> PathBuf {
    let installed = std::env::home_dir().map(|home| home.join(".cache/nmdb/valkey/bin").join(program));
    installed.filter(|path| path.exists()).unwrap_or_else(|| program.into())
}

/// Where `scripts/setup` puts it, if it could.
pub fn kvrocks() -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".cache/nmdb/kvrocks/bin/kvrocks")).filter(|path| path.exists())
}

/// What each server that is installed says of its version.
pub fn versions() -> Vec<String> {
    let version = |program: PathBuf| {
        let said = String::from_utf8(Command::new(program).arg("--version").output().ok()?.stdout).ok()?;
        Some(said.lines().next()?.split(" sha=").next()?.replace("server v=", ""))
    };
    sibling("nmdb")
        .into_iter()
        .chain([valkey("valkey-server"), "memcached".into()])
        .chain(kvrocks())
        .filter_map(version)
        .collect()
}
