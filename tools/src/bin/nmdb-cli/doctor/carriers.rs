//! Whether this host has the carriers that the listeners need, and who can reach them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use indicatif::BinaryBytes;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nmdb_transport::{Carrier, Endpoint};

use super::{Finding, Level, Listener};

/// Twice what the daemon pins for one device.
const MEMLOCK_BYTES_MIN: u64 = 8 << 20;

pub fn check(listeners: &[Listener]) -> Vec<Finding> {
    let parsed: Vec<(&Listener, Endpoint)> =
        listeners.iter().filter_map(|listener| Some((listener, listener.endpoint.parse().ok()?))).collect();
    // How bad it is if the carrier is missing, where any listener has it.
    let need = |carrier| {
        let users = parsed.iter().filter(|(_, endpoint)| endpoint.carrier() == carrier);
        let is_asked = users.map(|(listener, _)| !listener.optional).max();
        is_asked.map(|is_asked| if is_asked { Level::Problem } else { Level::Note })
    };
    let mut findings: Vec<_> = parsed.iter().filter_map(|(listener, endpoint)| exposure(listener, endpoint)).collect();
    if findings.is_empty() {
        findings.push(Finding::ok("access", "no listener is open to other hosts without a guard"));
    }
    findings.extend(need(Carrier::Tipc).map(|level| missing("tipc", level).unwrap_or_else(bearers)));
    let loaded = || Finding::ok("sctp", "the module is loaded");
    findings.extend(need(Carrier::Sctp).map(|level| missing("sctp", level).unwrap_or_else(loaded)));
    findings.extend(need(Carrier::Rdma).into_iter().flat_map(|_| [rdma(), memlock()]));
    findings
}

fn exposure(Listener { bucket, protocol, guarded, .. }: &Listener, endpoint: &Endpoint) -> Option<Finding> {
    let (level, remedy) = match endpoint {
        _ if *guarded => return None,
        Endpoint::Tcp(address) | Endpoint::Udp(address) | Endpoint::Sctp(address) | Endpoint::Rdma(address)
            if !address.ip().to_canonical().is_loopback() =>
        {
            (Level::Problem, "set `password-file` or `allow`, or listen on 127.0.0.1")
        }
        Endpoint::Tipc { .. } if has_protocol("tipc") => {
            (Level::Note, "trust every node of the TIPC cluster, or set `disable = [\"tipc\"]`")
        }
        _ => return None,
    };
    let text = format!("whoever reaches {endpoint} can read and write the bucket {bucket} ({protocol})");
    Some(Finding::bad("access", level, text, remedy))
}

fn has_protocol(name: &str) -> bool {
    let protocols = fs::read_to_string("/proc/net/protocols").unwrap_or_default();
    protocols.lines().any(|line| line.split(' ').next().is_some_and(|first| first.eq_ignore_ascii_case(name)))
}

fn missing(module: &'static str, level: Level) -> Option<Finding> {
    let remedy = format!("to use it, run `modprobe {module}`, and list it in /etc/modules");
    (!has_protocol(module)).then(|| Finding::bad(module, level, "the module is not loaded", remedy))
}

fn bearers() -> Finding {
    let list = |program| Command::new(program).args(["bearer", "list"]).output().ok().filter(|it| it.status.success());
    let Some(listed) = ["tipc", "/usr/sbin/tipc", "/sbin/tipc"].into_iter().find_map(list) else {
        return Finding::bad("tipc", Level::Note, "the bearers can't be listed", "install iproute2");
    };
    match String::from_utf8_lossy(&listed.stdout).split_whitespace().collect::<Vec<_>>().join(", ") {
        names if names.is_empty() => Finding::bad(
            "tipc",
            Level::Note,
            "no bearer is enabled, so it reaches only this host",
            "run `tipc bearer enable media eth device INTERFACE` on each host",
        ),
        names => Finding::ok("tipc", format!("the bearers are {names}")),
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn rdma() -> Finding {
    let is_active =
        |port: PathBuf| fs::read_to_string(port.join("state")).is_ok_and(|it| it.trim().ends_with(" ACTIVE"));
    let active =
        entries(Path::new("/sys/class/infiniband")).find(|device| entries(&device.join("ports")).any(is_active));
    let (text, remedy) = match active {
        None => (
            "no device has an active port",
            "see `rdma link`; without an adapter, run `rdma link add rxe0 type rxe netdev INTERFACE`",
        ),
        Some(_) if !Path::new("/dev/infiniband/rdma_cm").exists() => {
            ("/dev/infiniband/rdma_cm is missing", "install rdma-core, and run `modprobe rdma_ucm`")
        }
        Some(device) => return Finding::ok("rdma", format!("{} is active", device.display())),
    };
    Finding::bad("rdma", Level::Problem, text, remedy)
}

fn memlock() -> Finding {
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft);
    let shown = if limit == RLIM_INFINITY { "any amount".into() } else { BinaryBytes(limit).to_string() };
    let remedy = "use the systemd unit, which lifts the limit, or run `ulimit -l unlimited`";
    Finding::ok("memlock", format!("{shown} may be pinned")).unless(limit >= MEMLOCK_BYTES_MIN, Level::Problem, remedy)
}
