//! Hosts as network namespaces, routed through a hub in which the test itself runs. Needs root.

use std::io::Write;

use nix::sched::{CloneFlags, unshare};

use crate::carriers::run;

#[derive(Default)]
pub struct Network {
    hosts: Vec<String>,
}

impl Network {
    /// In the hub, where the clients are too.
    pub const ETCD: &str = "10.77.255.1:2379";

    /// Runs `test` on a thread in a fresh hub. Without root, it says that the test is skipped.
    pub fn within(test: impl FnOnce(Self) + Send) {
        let in_hub = || {
            if let Err(error) = unshare(CloneFlags::CLONE_NEWNET) {
                assert!(std::env::var_os("CI").is_none(), "CI must run as root, with network namespaces: {error}");
                return drop(writeln!(std::io::stderr(), "SKIPPED, needs root and network namespaces: {error}"));
            }
            run("ip link set lo up");
            run("ip address add 10.77.255.1/32 dev lo");
            std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").expect("the hub can route");
            test(Self::default());
        };
        std::thread::scope(|scope| scope.spawn(in_hub).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    }

    pub fn address(host: usize) -> String {
        format!("10.77.{host}.2")
    }

    /// Returns the words that run a command on the new host.
    pub fn add_host(&mut self) -> Vec<String> {
        let (host, name) = (self.hosts.len(), format!("nmdb-{:08x}", fastrand::u32(..)));
        run(&format!("ip netns add {name}"));
        self.hosts.push(name.clone());
        for line in [
            format!("ip link add to{host} type veth peer name wire netns {name}"),
            format!("ip address add 10.77.{host}.1/24 dev to{host}"),
            format!("ip link set to{host} up"),
            format!("ip -n {name} address add {}/24 dev wire", Self::address(host)),
            format!("ip -n {name} link set lo up"),
            format!("ip -n {name} link set wire up"),
            format!("ip -n {name} route add default via 10.77.{host}.1"),
        ] {
            run(&line);
        }
        self.nft(host, "add table ip faults");
        self.nft(host, "add chain ip faults in { type filter hook input priority 0 ; }");
        self.nft(host, "add chain ip faults out { type filter hook output priority 0 ; }");
        ["ip", "netns", "exec", &name].map(String::from).into()
    }

    fn nft(&self, host: usize, command: &str) {
        run(&format!("ip netns exec {} nft {command}", self.hosts[host]));
    }

    /// The host hears nothing from outside, and with `both_ways` says nothing either.
    pub fn silence(&self, host: usize, both_ways: bool) {
        self.nft(host, "add rule ip faults in iifname wire drop");
        if both_ways {
            self.nft(host, "add rule ip faults out oifname wire drop");
        }
    }

    /// The host hears nothing from the other hosts, but still from clients and etcd.
    pub fn cut_from_peers(&self, host: usize) {
        for other in (0..self.hosts.len()).filter(|&other| other != host) {
            self.nft(host, &format!("add rule ip faults in ip saddr {} drop", Self::address(other)));
        }
    }

    pub fn cut_from_etcd(&self, host: usize) {
        self.nft(host, "add rule ip faults in tcp sport 2379 drop");
    }

    pub fn heal(&self, host: usize) {
        self.nft(host, "flush table ip faults");
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for name in &self.hosts {
            let _ = std::process::Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}
