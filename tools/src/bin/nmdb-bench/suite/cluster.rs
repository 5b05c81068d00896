//! A cluster without mirrors, all on the servers' core.

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Suite;
use super::server::{Server, free_addresses, sibling};
use crate::workload::Durability;

const REGISTRATION_TIME_MAX: Duration = Duration::from_secs(60);

pub struct Cluster {
    /// The nodes' own listeners and their `--redis-forward` ones, by partition.
    pub addresses: Vec<String>,
    pub forwarding: Vec<SocketAddr>,
    pub pids: Vec<u32>,
    _processes: Vec<Server>,
}

impl Cluster {
    pub fn start(suite: &Suite, etcd: &Server, count: usize, flags: &[&str]) -> Result<Self> {
        let location = ["--etcd", &format!("http://{}", etcd.address()), "--cluster", &fastrand::u64(..).to_string()];
        let (mut nodes, mut processes) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let [forwarding] = free_addresses()?;
            let own = ["--managed", "--redis-forward", &forwarding.to_string()];
            let node = suite.nmdb(Durability::Async, &[&own, flags].concat())?;
            nodes.push((node.address().to_string(), forwarding, node.pid()));
            processes.extend([suite.manager(&location, node.address())?, node]);
        }
        let cli = |words: &[&str]| {
            let mut command = Command::new(sibling("nmdb-cli")?);
            let output =
                command.args(["--json", "cluster"]).args(words).args(location).stdin(Stdio::null()).output()?;
            anyhow::Ok(serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap_or_default())
        };
        let start = Instant::now();
        while cli(&["status"])?["nodes"].as_array().map(Vec::len) != Some(count) {
            ensure!(start.elapsed() < REGISTRATION_TIME_MAX, "the managers did not register their nodes");
            std::thread::sleep(Duration::from_millis(50));
        }
        let status = cli(&["create", "--mirrors", "0"])?;
        ensure!(status.is_object(), "the cluster was not created");
        nodes.sort_by_key(|(address, ..)| (0..count).find(|&at| status["partitions"][at]["primary"] == *address));
        let (addresses, forwarding, pids) = nodes.into_iter().collect();
        Ok(Self { addresses, forwarding, pids, _processes: processes })
    }
}
