//! What tests over TIPC, SCTP and RDMA share.

use std::fs::File;
use std::process::Command;

use nix::sched::{CloneFlags, setns};

use crate::{Builder, Daemon, wait_until};

/// The IP address of an RDMA device: the guest's, unless `NMDB_RDMA_ADDRESS` names another.
pub fn rdma_host() -> String {
    std::env::var("NMDB_RDMA_ADDRESS").unwrap_or_else(|_| "192.0.2.1".into())
}

/// A TIPC instance that no other test uses.
pub fn fresh_instance() -> u32 {
    fastrand::u32(1 << 20..1 << 30)
}

/// A daemon that also listens on `carrier`, which `Daemon::endpoint` then finds.
pub fn daemon_on(carrier: &str) -> Builder {
    match carrier {
        "unix" => Daemon::builder().unix(),
        "rdma" => Daemon::builder().args(["--rdma", &format!("{}:0", rdma_host())]),
        _ => Daemon::builder(),
    }
}

/// Runs a command line whose words hold no spaces, and returns its standard output.
#[track_caller]
pub fn run(line: &str) -> String {
    let mut words = line.split_whitespace();
    crate::run(Command::new(words.next().expect("a program")).args(words))
}

/// Two network namespaces, each a TIPC node, joined by an Ethernet bearer. Needs root.
pub struct TipcNodes {
    pub names: [String; 2],
}

impl TipcNodes {
    /// Returns once the link between them is up.
    pub fn join() -> Self {
        let nodes = Self { names: [(); 2].map(|()| format!("nmdb-{:08x}", fastrand::u32(..))) };
        let [first, second] = &nodes.names;
        for name in &nodes.names {
            run(&format!("ip netns add {name}"));
        }
        run(&format!("ip link add wire netns {first} type veth peer name wire netns {second}"));
        for name in &nodes.names {
            run(&format!("ip -n {name} link set lo up"));
            run(&format!("ip -n {name} link set wire up"));
            run(&format!("ip netns exec {name} tipc bearer enable media eth device wire"));
        }
        let links = || run(&format!("ip netns exec {first} tipc link list"));
        wait_until("the TIPC link is up", || links().contains(":wire: up"));
        nodes
    }

    /// The words that run a command on one of the nodes, as `Builder::wrapper` takes them.
    pub fn on(&self, node: usize) -> [&str; 4] {
        ["ip", "netns", "exec", &self.names[node]]
    }

    /// Runs `work` on one of the nodes. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, node: usize, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.names[node])).expect("the namespace exists");
        let inside = || {
            setns(namespace, CloneFlags::CLONE_NEWNET).expect("the test runs as root");
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().expect("the work succeeds"))
    }
}

impl Drop for TipcNodes {
    fn drop(&mut self) {
        for name in &self.names {
            let _ = Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}
