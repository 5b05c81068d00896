//! A name server that hangs holds up only what needs the name.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use nmdb_tests::mirrors::{await_mirrors, operate};
use nmdb_tests::{Builder, Daemon, make_certificate, repository, run, wait_until};
use serde_json::json;

struct NameServer(PathBuf);

impl NameServer {
    fn start_with(builder: Builder) -> (Self, Daemon) {
        let (shim, switch) = (builder.scratch("shim.so"), builder.scratch("hanging"));
        let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"];
        run(Command::new("cc").args(flags).arg(&shim).arg(repository("tests/c/hanging_lookup.c")).arg("-ldl"));
        (Self(switch.clone()), builder.env("LD_PRELOAD", shim).env("HANG_LOOKUP_WHILE", switch).start())
    }

    /// Returns once `cause` has led to a lookup.
    fn hang<T>(&self, cause: impl FnOnce() -> T) -> T {
        fs::write(&self.0, "").unwrap();
        let caused = cause();
        wait_until("a lookup hangs", || fs::metadata(&self.0).unwrap().len() > 0);
        caused
    }

    fn answer(&self) {
        fs::remove_file(&self.0).unwrap();
    }
}

#[test]
fn a_mirror_serves_while_the_name_of_its_tls_primary_is_looked_up() {
    let builder = Daemon::builder().args(["--tls", "127.0.0.1:0"]);
    let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| builder.scratch(name).display().to_string());
    make_certificate(&certificate, &key);
    let mut primary = builder.args(["--tls-certificate", &certificate, "--tls-key", &key]).start();
    let listener = primary.address("nmdb", "tls");
    primary.set_flag("--tls", Some(&listener.to_string()));
    let address = format!("tls://localhost:{}?ca={certificate}", listener.port());
    let (names, mut mirror) = NameServer::start_with(Daemon::builder());
    operate(&mirror, &["follow", &address, "--force"]);
    await_mirrors(&primary, 1);

    mirror.kill();
    names.hang(|| mirror.restart());
    assert_eq!(mirror.status()["mirror_state"], "disconnected");
    names.answer();
    wait_until("it follows", || mirror.status()["mirror_state"] != "disconnected");

    // It has an address now, which serves for as long as there is no other.
    names.hang(|| primary.kill());
    primary.restart();
    await_mirrors(&primary, 1);
}

#[test]
fn a_follow_that_waits_for_a_name_gives_way_to_a_later_order() {
    let primary = Daemon::start();
    let (names, daemon) = NameServer::start_with(Daemon::builder());
    let follow = || {
        let order =
            json!({ "command": "follow", "primary": format!("localhost:{}", primary.tcp().port()), "force": true });
        let mut client = daemon.client();
        std::thread::spawn(move || client.admin(&order).map_err(|error| error.to_string()))
    };
    let first = names.hang(follow);
    daemon.client().set_sync("k", "v").unwrap();
    let second = follow();
    assert!(first.join().unwrap().unwrap_err().contains("another role was ordered"));
    assert_eq!(daemon.status()["role"], "primary");
    names.answer();
    second.join().unwrap().unwrap();
    await_mirrors(&primary, 1);
}

#[test]
fn a_reload_that_waits_for_a_name_stops_no_client_and_misses_no_signal() {
    let (names, daemon) = NameServer::start_with(Daemon::builder().config("advertise = 'localhost:1'\n"));
    names.hang(|| daemon.signal(Signal::SIGHUP));
    fs::write(daemon.scratch("nmdb.toml"), "advertise = 'localhost:1'\nmemory = '99M'\n").unwrap();
    daemon.signal(Signal::SIGHUP);
    daemon.client().set_sync("k", "v").unwrap();
    names.answer();
    wait_until("the second reload has ended", || daemon.status()["restart_needed"] == json!(["memory"]));
}
