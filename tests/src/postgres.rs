//! A real PostgreSQL of the test's own, and daemons with buckets in front of it.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use postgres::{Client, NoTls, SimpleQueryMessage};
use serde_json::Value;
use tempfile::TempDir;

use crate::raw::free_address;
use crate::redis::Redis;
use crate::{Builder, Daemon, Process, artifact, run, tool, wait_for, wait_until};

/// Where Debian keeps the newest server's programs.
pub static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let servers = versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists());
    servers.max().expect("PostgreSQL is missing; `scripts/setup test` installs it")
});

/// An empty cluster to copy, which is kept with the build because `initdb` takes seconds.
static TEMPLATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let version = PROGRAMS.parent().and_then(Path::file_name).expect("a version").display();
    let template = artifact("nmdb").with_file_name(format!("postgres-{version}-{}", Uid::effective()));
    if !template.exists() {
        let (directory, partial) = (server_directory(), template.with_extension("partial"));
        let options = "-U app -A trust -E UTF8 --no-locale --no-sync --wal-segsize 1";
        run(server_command("initdb", directory.path()).args(options.split(' ')));
        run(Command::new("cp").arg("-aT").arg(directory.path().join("data")).arg(&partial));
        fs::rename(partial, &template).expect("the build directory is writable");
    }
    template
});

/// PostgreSQL refuses to run as root.
fn server_user() -> Option<User> {
    Uid::effective().is_root().then(|| User::from_name("postgres").ok().flatten().expect("the user postgres"))
}

fn give_to_server(path: &Path) {
    std::os::unix::fs::chown(path, server_user().map(|user| user.uid.as_raw()), None).expect("the file is ours");
}

fn server_directory() -> TempDir {
    let directory = tempfile::Builder::new().prefix("nmdb-postgres-").tempdir().expect("a temporary directory");
    give_to_server(directory.path());
    directory
}

fn server_command(program: &str, directory: &Path) -> Command {
    let mut command = Command::new(PROGRAMS.join(program));
    server_user().into_iter().for_each(|user| _ = command.uid(user.uid.as_raw()).gid(user.gid.as_raw()));
    command.current_dir(directory).args(["-D", "data"]);
    command
}

/// One SQL connection.
pub struct Session(Client);

impl Session {
    /// The rows as `psql -At` prints them, but with spaces between them.
    pub fn attempt(&mut self, sql: &str) -> Result<String, postgres::Error> {
        let text = |message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|at| row.get(at).unwrap_or_default()).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        };
        Ok(self.0.simple_query(sql)?.into_iter().filter_map(text).collect::<Vec<_>>().join(" "))
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.attempt(sql).map_err(|error| format!("{error:?}")).expect(sql)
    }

    #[track_caller]
    pub fn await_rows(&mut self, sql: &str, rows: &str) {
        wait_until(&format!("{sql} gives {rows}"), || self.run(sql) == rows);
    }

    /// Waits until a connection of the daemon's waits for a lock.
    #[track_caller]
    pub fn await_blocked_daemon(&mut self) {
        self.await_rows("SELECT count(*) > 0 FROM pg_locks WHERE NOT granted", "t");
    }
}

/// Dropping it stops the server and removes its files.
pub struct Postgres {
    process: Option<Process>,
    pub address: SocketAddr,
    directory: TempDir,
}

impl Postgres {
    #[track_caller]
    pub fn start(schema: &str) -> Self {
        let directory = server_directory();
        run(Command::new("cp").arg("-aT").arg(&*TEMPLATE).arg(directory.path().join("data")));
        let mut postgres = Self { process: None, address: free_address(), directory };
        while !postgres.try_to_start() {
            postgres.address = free_address();
        }
        postgres.session().run(schema);
        postgres
    }

    /// False if the port is taken.
    #[track_caller]
    fn try_to_start(&mut self) -> bool {
        let mut command = server_command("postgres", self.directory.path());
        command.args(["-h", "127.0.0.1", "-F", "-B", "512", "-p", &self.address.port().to_string()]);
        let mut process = Process::spawn(command.arg("-k").arg(self.socket_directory()));
        let is_ready = wait_for("PostgreSQL is ready", || match process.exit_status() {
            Some(_) => Some(false),
            None => process.output().contains("ready to accept connections").then_some(true),
        });
        assert!(is_ready || process.output().contains("in use"), "PostgreSQL did not start");
        self.process = is_ready.then_some(process);
        is_ready
    }

    /// Stops it at once, as a crash would.
    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::SIGQUIT);
            process.wait();
        }
    }

    /// Stops all its processes, until the result is dropped.
    #[track_caller]
    pub fn freeze(&self) -> Frozen {
        let (server, mut session) = (self.process.as_ref().expect("the server runs"), self.session());
        server.freeze();
        let children = session.run("SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()");
        let pids = children.split(' ').map(|pid| pid.parse().expect("a pid")).chain([server.pid().cast_signed()]);
        let frozen = Frozen(pids.map(Pid::from_raw).collect());
        frozen.0.iter().for_each(|&pid| kill(pid, Signal::SIGSTOP).expect("a stopped server reaps no child"));
        frozen
    }

    /// Starts it again on the same port.
    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        wait_until("PostgreSQL has its port again", || self.try_to_start());
    }

    /// Writes a file in the data directory, for the next start.
    pub fn put_file(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.directory.path().join("data").join(name);
        fs::write(&path, content).expect("the data directory is writable");
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).expect("the file is ours");
        give_to_server(&path);
    }

    pub fn socket_directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn url(&self) -> String {
        format!("postgresql://app@{}/postgres", self.address)
    }

    #[track_caller]
    pub fn session(&self) -> Session {
        Session(Client::connect(&self.url(), NoTls).expect("PostgreSQL answers"))
    }

    /// The config of a bucket with all three protocols, for a table whose key is `id`. `more` are further keys.
    pub fn bucket(&self, name: &str, table: &str, more: &str) -> String {
        let listeners = ["nmdb", "redis", "memcached"].map(|protocol| format!("{protocol} = '127.0.0.1:0'\n")).concat();
        let (url, timeout) = (self.url(), if more.contains("timeout") { "" } else { "timeout = '60s'" });
        let table = format!("url = '{url}'\ntable = '{table}'\nkey = 'id'\n{timeout}\n{more}\n");
        format!("[[bucket]]\nname = '{name}'\n{listeners}[bucket.postgres]\n{table}")
    }
}

pub struct Frozen(Vec<Pid>);

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().for_each(|&pid| _ = kill(pid, Signal::SIGCONT));
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Runs `nmdb-cli postgres setup`, starts a daemon with the config, and waits until it has all its tables.
#[track_caller]
pub fn set_up(builder: Builder, config: &str) -> Daemon {
    let builder = builder.config(config);
    run(tool("nmdb-cli").args(["postgres", "setup", "--config"]).arg(builder.scratch("nmdb.toml")));
    let daemon = builder.start();
    await_tables(&daemon, "connected", true);
    daemon
}

/// Waits until this field of the status has this value for every table.
#[track_caller]
pub fn await_tables(daemon: &Daemon, field: &str, value: impl Into<Value>) {
    let (mut client, value) = (daemon.client(), value.into());
    wait_until(&format!("{field} is {value}"), || {
        let status = client.status().expect("a status");
        status["buckets"].as_array().expect("buckets")[1..].iter().all(|bucket| bucket["postgres"][field] == value)
    });
}

/// A Redis client of the config's bucket with this index.
#[track_caller]
pub fn redis(daemon: &Daemon, index: usize) -> Redis {
    Redis::connect(daemon.endpoints("redis")[index].parse().expect("an address"))
}

#[track_caller]
pub fn counter(daemon: &Daemon, name: &str) -> u64 {
    daemon.status()["counters"][name].as_u64().expect("a counter")
}
