//! Sites that follow each other.

mod active;
mod clusters;
mod mistakes;
mod standby;

use std::net::SocketAddr;

use nmdb_tests::mirrors::run_json;
use nmdb_tests::raw::free_address;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, Process, tool, wait_for, wait_until};
use serde_json::Value;

/// A relay on the way to a site. It is cut until it is connected.
struct Link {
    address: SocketAddr,
    flags: &'static [&'static str],
    relay: Option<Process>,
}

impl Link {
    fn near() -> Self {
        Self { address: free_address(), flags: &["--delay", "0"], relay: None }
    }

    fn far() -> Self {
        Self { flags: &["--delay", "100", "--loss", "3"], ..Self::near() }
    }

    fn connect(&mut self, to: &Daemon) {
        let addresses = ["--listen", &self.address.to_string(), "--to", &to.endpoint("tcp")];
        self.relay = Some(wait_for("the relay listens", || {
            let mut relay = Process::spawn(tool("nmdb-bench").arg("far-link").args(addresses).args(self.flags));
            let listens = |relay: &Process| relay.output().contains("listening on");
            wait_until("the relay has started", || listens(&relay) || relay.exit_status().is_some());
            listens(&relay).then_some(relay)
        }));
    }

    fn cut(&mut self) {
        self.relay = None;
    }
}

fn site(name: &str) -> Builder {
    Daemon::builder().redis().args(["--site", name])
}

fn standby(name: &str, source: &Daemon) -> Builder {
    site(name).args(["--follow-site", &source.endpoint("tcp")])
}

fn redis(daemon: &Daemon) -> Redis {
    Redis::connect(daemon.redis())
}

#[track_caller]
fn await_reply(daemon: &Daemon, line: &str, expected: &str) {
    let mut client = redis(daemon);
    wait_until(&format!("`{line:.60}` gives {expected:.60}"), || client.ask(line) == expected);
}

/// Returns the site's part of the status.
#[track_caller]
fn await_site(daemon: &Daemon, what: &str, passes: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || Some(daemon.status()["site"].take()).filter(&passes))
}

#[track_caller]
fn await_problem(daemon: &Daemon, text: &str) {
    await_site(daemon, &format!("the site says {text:?}"), |site| site.to_string().contains(text));
}

#[track_caller]
fn await_no_tombstones(daemon: &Daemon) {
    await_site(daemon, "the tombstones are gone", |site| site["tombstones"] == 0);
}

/// Waits until no link is down or behind.
#[track_caller]
fn await_links(daemon: &Daemon) -> Value {
    let is_well = |link: &Value| link["state"] == "unused" || link["state"] == "in_sync" && link["lag_bytes"] == 0;
    await_site(daemon, "its links are in sync", |site| {
        site["links"].as_array().is_some_and(|it| !it.is_empty() && it.iter().all(is_well))
    })
}

/// Returns how many records were compared.
#[track_caller]
fn await_same(one: &Daemon, other: &Daemon) -> u64 {
    let verify = || Some(run_json(one.cli().args(["verify", &other.endpoint("tcp")]))).filter(|(exit, _)| *exit == 0);
    let said = wait_for("the two sites have the same", verify).1;
    assert_eq!(said["differing_slots"], 0);
    said["compared"].as_u64().unwrap()
}

/// A command with `count` numbered arguments, each made by `argument`.
fn with_many(command: &str, count: usize, argument: impl Fn(usize) -> String) -> String {
    (0..count).fold(command.into(), |line, index| line + " " + &argument(index))
}

fn long_list(key: &str) -> String {
    with_many(&format!("RPUSH {key}"), 2000, |index| format!("element-{index}"))
}
