//! A real etcd, and managed daemons with their managers.

mod counters;
mod history;
mod network;

use std::path::{Path, PathBuf};
use std::process::Command;

pub use counters::Counters;
pub use history::{History, record};
pub use network::Network;
use nmdb_client::{Client, Options};
use serde_json::Value;
use tempfile::TempDir;

use crate::mirrors::run_json;
use crate::raw::free_address;
use crate::{Builder, Daemon, PATIENCE, Process, artifact, run, tool, wait_for, wait_until};

pub struct Node {
    pub manager: Process,
    pub daemon: Daemon,
    pub address: String,
    manager_command: Command,
}

impl Node {
    /// Restarts both its processes as this build.
    pub fn upgrade(&mut self) {
        let mut command = Command::new(artifact("nmdb-manager"));
        command.args(self.manager_command.get_args());
        self.manager_command = command;
        self.daemon.upgrade();
        self.restart_manager();
    }

    pub fn restart_manager(&mut self) {
        self.manager.kill();
        self.manager = Process::spawn(&mut self.manager_command);
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub etcd: Process,
    etcd_command: Command,
    pub url: String,
    /// For the managers that are added from now on, and for `nmdb-cli`.
    pub environment: Vec<(&'static str, String)>,
    directory: TempDir,
}

impl Cluster {
    /// Starts etcd on loopback, and registers `count` nodes that `builder` describes.
    pub fn with_nodes(count: usize, builder: impl Fn() -> Builder) -> Self {
        let mut cluster = Self::on(&free_address().to_string());
        (0..count).for_each(|_| cluster.add(builder(), &[]));
        cluster
    }

    /// Starts only etcd.
    pub fn on(address: &str) -> Self {
        let directory = tempfile::tempdir().expect("a temporary directory");
        let (url, peer) = (format!("http://{address}"), format!("http://{}", free_address()));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(directory.path().join("etcd"));
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url, "--listen-peer-urls", &peer]);
        command.args(["--initial-advertise-peer-urls", &peer, "--initial-cluster", &format!("default={peer}")]);
        let etcd = Process::spawn(&mut command);
        Self { nodes: Vec::new(), etcd, etcd_command: command, url, environment: Vec::new(), directory }
    }

    pub fn restart_etcd(&mut self) {
        self.etcd.kill();
        self.etcd = Process::spawn(&mut self.etcd_command);
    }

    /// Gives etcd more flags, and restarts it.
    pub fn configure_etcd(&mut self, flags: &[&str]) {
        self.etcd_command.args(flags);
        self.restart_etcd();
    }

    /// Copies etcd's directory, while etcd is stopped.
    pub fn back_up_etcd(&mut self) -> PathBuf {
        let backup = self.directory.path().join("backup");
        self.etcd.kill();
        run(Command::new("cp").arg("-a").arg(self.directory.path().join("etcd")).arg(&backup));
        self.restart_etcd();
        backup
    }

    /// Starts etcd from a backup, or empty.
    pub fn replace_etcd(&mut self, backup: Option<&Path>) {
        let directory = self.directory.path().join("etcd");
        self.etcd.kill();
        std::fs::remove_dir_all(&directory).expect("etcd's directory is removed");
        backup.into_iter().for_each(|backup| std::fs::rename(backup, &directory).expect("the backup is there"));
        self.restart_etcd();
    }

    /// Returns once the node is registered. Both its processes run through `wrapper`, if that is given.
    #[track_caller]
    pub fn add(&mut self, builder: Builder, wrapper: &[String]) {
        let daemon = builder.wrapper(wrapper).arg("--managed").start();
        let address = daemon.endpoint("tcp");
        let mut words = wrapper.iter().map(Into::into).chain([daemon.program("nmdb-manager")]);
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words).args(["--etcd", &self.url, "--cluster", "test", "--node", &address]);
        let password = Some(daemon.scratch("password")).filter(|path| path.exists());
        command.envs(password.map(|path| ("NMDB_PASSWORD_FILE", path))).envs(self.environment.clone());
        let manager = Process::spawn(&mut command);
        wait_until("the node is registered", || manager.output().contains("registering"));
        self.nodes.push(Node { manager, daemon, address: address.clone(), manager_command: command });
        self.wait_for("the node is listed", |status| {
            status["nodes"].as_array().unwrap().contains(&address.clone().into())
        });
    }

    /// `nmdb-cli cluster`, with these words.
    pub fn cli(&self, words: &str) -> Command {
        let mut command = tool("nmdb-cli");
        command.arg("cluster").args(words.split(' ')).args(["--etcd", &self.url, "--cluster", "test"]);
        let password = self.nodes.first().map(|node| node.daemon.scratch("password")).filter(|path| path.exists());
        command.envs(password.map(|path| ("NMDB_PASSWORD_FILE", path))).envs(self.environment.clone());
        command
    }

    /// Runs `nmdb-cli cluster`, which must succeed.
    #[track_caller]
    pub fn operate(&self, words: &str) -> Value {
        let mut process = Process::spawn(self.cli(words).arg("--json"));
        assert!(process.wait().success(), "`cluster {words}` failed");
        serde_json::from_str(&process.output()).expect("it prints JSON")
    }

    /// Returns the first status that passes, whether or not it has problems.
    #[track_caller]
    pub fn wait_for(&self, what: &str, passes: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || {
            std::thread::sleep(std::time::Duration::from_millis(50));
            Some(run_json(&mut self.cli("status"))).filter(|(exit, status)| *exit <= 1 && passes(status))
        })
        .1
    }

    /// Waits until all partitions serve, each with this many mirrors in sync.
    #[track_caller]
    pub fn wait_until_whole(&self, mirrors: usize) -> Value {
        let is_whole = |it: &Value| it["serving"] == true && it["mirrors"].as_array().unwrap().len() == mirrors;
        self.wait_for("all partitions are whole", |status| partitions(status).iter().all(is_whole))
    }

    /// The index of the node whose address a status names.
    #[track_caller]
    pub fn index(&self, address: &Value) -> usize {
        self.nodes.iter().position(|node| *address == node.address).expect("a node's address")
    }

    #[track_caller]
    pub fn primary(&self, partition: usize) -> usize {
        self.index(&self.wait_for("there is a status", |_| true)["partitions"][partition]["primary"])
    }

    /// A client that routes by itself.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.nodes[0].daemon.client()
    }
}

/// A client that leaves it to the node at `address` to forward.
pub fn unaware_client(address: &str) -> nmdb_client::Result<Client> {
    Client::connect_with(address, Options { routes: false, timeout: PATIENCE, ..Options::default() })
}

pub fn partitions(status: &Value) -> &[Value] {
    status["partitions"].as_array().expect("a list of partitions")
}
