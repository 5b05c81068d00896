//! A real `nmdb` in the foreground, with a directory of its own and ports that the kernel picks.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};
use nmdb_client::{Client, Options};
use tempfile::TempDir;

use crate::{PATIENCE, Process, artifact, tool, wait_for};

/// How to start a daemon. A flag given here replaces the harness's default for it.
pub struct Builder {
    scratch: TempDir,
    directory: PathBuf,
    args: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
    wrapper: Vec<OsString>,
    programs: Option<PathBuf>,
}

impl Builder {
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.args.push(arg.as_ref().into());
        self
    }

    pub fn args(self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        args.into_iter().fold(self, Self::arg)
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.as_ref().into(), value.as_ref().into()));
        self
    }

    /// Writes `text` to `scratch("nmdb.toml")` and passes that with `--config`.
    pub fn config(self, text: impl AsRef<[u8]>) -> Self {
        self.file_flag("--config", "nmdb.toml", text.as_ref())
    }

    /// Writes `password` to `scratch("password")` and passes that with `--password-file`.
    pub fn password(self, password: &str) -> Self {
        self.file_flag("--password-file", "password", password.as_bytes())
    }

    fn file_flag(self, flag: &str, name: &str, content: &[u8]) -> Self {
        let path = self.scratch(name);
        std::fs::write(&path, content).expect("the scratch directory is writable");
        self.arg(flag).arg(path)
    }

    pub fn redis(self) -> Self {
        self.args(["--redis", "127.0.0.1:0"])
    }

    pub fn memcached(self) -> Self {
        self.args(["--memcached", "127.0.0.1:0"])
    }

    /// Also listens on `scratch("nmdb.sock")`.
    pub fn unix(self) -> Self {
        let path = self.scratch("nmdb.sock");
        self.arg("--unix").arg(path)
    }

    /// Keeps the database here, not in a fresh directory.
    pub fn directory(mut self, directory: impl Into<PathBuf>) -> Self {
        self.directory = directory.into();
        self
    }

    /// Starts the daemon through a command that execs it, such as `ip netns exec NAME`.
    pub fn wrapper(mut self, command: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.wrapper = command.into_iter().map(|word| word.as_ref().into()).collect();
        self
    }

    /// Runs the programs in this folder, in place of this build's.
    pub fn programs(self, folder: &Path) -> Self {
        Self { programs: Some(folder.into()), ..self }
    }

    fn program(&self, name: &str) -> PathBuf {
        self.programs.as_ref().map_or_else(|| artifact(name), |folder| folder.join(name))
    }

    /// A path in a directory that is removed with the daemon.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Returns once the daemon says that it is ready.
    #[track_caller]
    pub fn start(self) -> Daemon {
        let mut process = self.spawn();
        assert!(became_ready(&mut process), "nmdb did not start");
        Daemon { process, builder: self }
    }

    /// Expects the start to fail with exit status 1, and returns what the daemon printed.
    #[track_caller]
    pub fn refused(&self) -> String {
        let mut process = self.spawn();
        assert!(!became_ready(&mut process), "nmdb started, but should have refused to");
        assert_eq!(process.wait().code(), Some(1));
        process.output()
    }

    /// The command line without `-f`, for tests that run the process themselves.
    pub fn command(&self) -> Command {
        let mut words = self.wrapper.iter().cloned().chain([self.program("nmdb").into()]);
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words).args(&self.args).envs(self.env.iter().cloned());
        let mut default = |flag: &str, value: &OsStr| {
            if !self.args.iter().any(|arg| arg == flag) {
                command.arg(flag).arg(value);
            }
        };
        default("-d", self.directory.as_ref());
        default("-t", "0".as_ref());
        default("-u", "0".as_ref());
        let threads = std::env::var_os("NMDB_IO_THREADS").filter(|_| self.programs.is_none());
        threads.into_iter().for_each(|count| default("--io-threads", &count));
        // The daemon opens these carriers wherever the kernel has them. Keep clear of other servers.
        if socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, SockProtocol::Sctp).is_ok() {
            default("-s", "0".as_ref());
        }
        if socket(AddressFamily::Tipc, SockType::Rdm, SockFlag::SOCK_CLOEXEC, None).is_ok() {
            default("-l", fastrand::u32(1 << 20..1 << 30).to_string().as_ref());
        }
        command
    }

    fn spawn(&self) -> Process {
        Process::spawn(self.command().arg("-f"))
    }

    fn remove(&mut self, flag: &str) -> bool {
        let found = self.args.iter().position(|arg| arg == flag);
        found.map(|at| self.args.drain(at..at + 2)).is_some()
    }
}

/// False if the process exits first.
#[track_caller]
fn became_ready(process: &mut Process) -> bool {
    wait_for("nmdb is ready", || match process.exit_status() {
        Some(_) => Some(false),
        None => process.output().lines().any(|line| line.ends_with(" ready")).then_some(true),
    })
}

/// Dropping it kills the process and removes its files.
pub struct Daemon {
    process: Process,
    builder: Builder,
}

impl Daemon {
    pub fn builder() -> Builder {
        let scratch = tempfile::Builder::new().prefix("nmdb-").tempdir().expect("a temporary directory");
        let directory = scratch.path().join("database");
        Builder { scratch, directory, args: Vec::new(), env: Vec::new(), wrapper: Vec::new(), programs: None }
    }

    #[track_caller]
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// The listeners for `nmdb`, `redis` or `memcached`, as `nmdb-cli -s` takes them, in the log's order.
    pub fn endpoints(&self, protocol: &str) -> Vec<String> {
        let marker = format!("listening for {protocol} on ");
        self.log().lines().filter_map(|line| Some(line.split_once(&marker)?.1.to_owned())).collect()
    }

    /// The first listener for `protocol` on `carrier`: `tcp`, `udp`, `unix`, `sctp`, `tipc` or `rdma`.
    pub fn find_endpoint(&self, protocol: &str, carrier: &str) -> Option<String> {
        self.endpoints(protocol).into_iter().find(|endpoint| split_endpoint(endpoint).0 == carrier)
    }

    /// The nmdb protocol's listener on `carrier`.
    #[track_caller]
    pub fn endpoint(&self, carrier: &str) -> String {
        self.find_endpoint("nmdb", carrier).expect("a listener on that carrier")
    }

    #[track_caller]
    pub fn address(&self, protocol: &str, carrier: &str) -> SocketAddr {
        let endpoint = self.find_endpoint(protocol, carrier).expect("a listener for that protocol and carrier");
        split_endpoint(&endpoint).1.parse().expect("a numeric address")
    }

    #[track_caller]
    pub fn tcp(&self) -> SocketAddr {
        self.address("nmdb", "tcp")
    }

    #[track_caller]
    pub fn udp(&self) -> SocketAddr {
        self.address("nmdb", "udp")
    }

    #[track_caller]
    pub fn redis(&self) -> SocketAddr {
        self.address("redis", "tcp")
    }

    #[track_caller]
    pub fn memcached(&self) -> SocketAddr {
        self.address("memcached", "tcp")
    }

    /// A client on the TCP listener, logged in if the builder set a password.
    #[track_caller]
    pub fn client(&self) -> Client {
        let password = std::fs::read(self.scratch("password")).ok();
        let options = Options { timeout: PATIENCE, connect_timeout: PATIENCE, password, ..Options::default() };
        Client::connect_with(&self.endpoint("tcp"), options).expect("the daemon answers")
    }

    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        self.client().status().expect("the daemon tells its status")
    }

    /// `nmdb-cli`, pointed at the TCP listener.
    pub fn cli(&self) -> Command {
        let mut command = tool("nmdb-cli");
        command.args(["-s", &self.endpoint("tcp")]);
        command
    }

    pub fn directory(&self) -> &Path {
        &self.builder.directory
    }

    /// A path in a directory that is removed with the daemon.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.builder.scratch(name)
    }

    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// One of the same release as the daemon.
    pub fn program(&self, name: &str) -> PathBuf {
        self.builder.program(name)
    }

    /// Restarts it as this build.
    pub fn upgrade(&mut self) {
        self.stop();
        self.builder.programs = None;
        self.restart();
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// What the daemon has printed since its latest start.
    pub fn log(&self) -> String {
        self.process.output()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        self.process.wait_for_output(text);
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// `kill -9`. Returns once the process is gone.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// SIGTERM. Returns once the process is gone.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.process.wait()
    }

    /// SIGTERM, which must end in exit status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        let status = self.terminate();
        assert!(status.success(), "nmdb ended with {status}");
    }

    /// Sets a flag that takes a value, or removes it, for later restarts.
    pub fn set_flag(&mut self, flag: &str, value: Option<&str>) {
        self.builder.remove(flag);
        self.builder.args.extend(value.into_iter().flat_map(|value| [flag.into(), value.into()]));
    }

    /// Kills the daemon if it still runs, and starts it on the same directory and ports. Listeners
    /// that only the config file names are opened as it says.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        self.pin_ports();
        let start = Instant::now();
        loop {
            self.process = self.builder.spawn();
            if became_ready(&mut self.process) {
                return;
            }
            // The kernel may have lent the port to another test's connection in the meantime.
            assert!(self.log().contains("in use") && start.elapsed() < PATIENCE, "nmdb did not start again");
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    fn pin_ports(&mut self) {
        for (flag, carrier) in [("-t", "tcp"), ("-u", "udp"), ("-s", "sctp")] {
            if self.find_endpoint("nmdb", carrier).is_some() {
                self.set_flag(flag, Some(&self.address("nmdb", carrier).port().to_string()));
            }
        }
        if let Some(instances) = self.find_endpoint("nmdb", "tipc") {
            self.set_flag("-l", split_endpoint(&instances).1.split(|c: char| !c.is_ascii_digit()).next());
        }
        let optional = [("--redis", "redis", "tcp"), ("--memcached", "memcached", "tcp"), ("--rdma", "nmdb", "rdma")];
        for (flag, protocol, carrier) in optional {
            if self.find_endpoint(protocol, carrier).is_some() && self.builder.remove(flag) {
                self.set_flag(flag, Some(&self.address(protocol, carrier).to_string()));
            }
        }
    }
}

/// The carrier and the address.
fn split_endpoint(endpoint: &str) -> (&str, &str) {
    endpoint.split_once("://").unwrap_or(("tcp", endpoint))
}
