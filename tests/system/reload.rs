//! SIGHUP.

use std::fs;

use nix::sys::signal::Signal;
use nmdb_client::{Client, Options};
use nmdb_tests::mirrors::{await_mirrors, mirror_of};
use nmdb_tests::{Daemon, make_certificate, wait_until};
use serde_json::json;

/// Returns the line that the daemon logs.
fn reload(daemon: &Daemon) -> String {
    let lines = || daemon.log().lines().filter(|line| line.contains(" reload")).map(str::to_owned).collect::<Vec<_>>();
    let before = lines().len();
    daemon.signal(Signal::SIGHUP);
    wait_until("the reload is logged", || lines().len() > before);
    lines().remove(before)
}

fn reload_with(daemon: &Daemon, config: &str) -> String {
    fs::write(daemon.scratch("nmdb.toml"), config).unwrap();
    reload(daemon)
}

#[test]
fn a_reload_applies_what_it_can_names_the_rest_and_refuses_a_bad_file_whole() {
    let daemon = Daemon::builder().config("allow = '127.0.0.1'\n").args(["--max-value", "1M"]).start();
    let (mut client, is_admitted) = (daemon.client(), || Client::connect(&daemon.endpoint("tcp")).is_ok());

    let said = reload_with(&daemon, "allow = '192.0.2.1'\nmemory = 'plenty'\n");
    assert!(said.contains("old configuration stays") && said.contains("plenty"), "{said}");
    assert!(client.status().unwrap()["reload_failure"].is_string() && is_admitted());

    let said = reload_with(&daemon, "allow = '192.0.2.1'\nmemory = '1G'\nmax-value = '2M'\n[[bucket]]\nname = 'new'\n");
    assert!(said.ends_with("needs a restart: memory, the bucket new"), "{said}");
    let status = client.status().unwrap();
    assert_eq!((&status["reload_failure"], &status["memory"]["limit_bytes"]), (&json!(null), &json!(256 << 20)));
    assert!(!is_admitted());

    reload_with(&daemon, "");
    assert_eq!(client.status().unwrap()["restart_needed"], json!(["allow of the bucket default"]));
    assert!(!is_admitted());

    assert!(reload_with(&daemon, "allow = '127.0.0.0/8'\n").ends_with("reloaded the configuration"));
    assert!(is_admitted());
}

#[test]
fn a_new_password_holds_for_new_clients_and_for_logins_to_the_primary() {
    let mut primary = Daemon::builder().password("old").start();
    let mirror = mirror_of(&primary).password("old").start();
    let mut earlier = primary.client();
    for daemon in [&primary, &mirror] {
        fs::write(daemon.scratch("password"), "new").unwrap();
        reload(daemon);
    }
    let old = Options { password: Some(b"old".into()), ..Options::default() };
    assert!(Client::connect_with(&primary.endpoint("tcp"), old).is_err());
    earlier.set("k", "v").unwrap();
    primary.client().set("k", "w").unwrap();
    primary.restart();
    await_mirrors(&primary, 1);
}

#[test]
fn a_renewed_certificate_is_served_and_a_broken_one_is_not() {
    let builder = Daemon::builder().args(["--tls", "127.0.0.1:0"]);
    let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| builder.scratch(name).display().to_string());
    make_certificate(&certificate, &key);
    let daemon = builder.args(["--tls-certificate", &certificate, "--tls-key", &key]).start();
    let is_trusted = || Client::connect(&format!("{}?ca={certificate}", daemon.endpoint("tls"))).is_ok();

    make_certificate(&certificate, &key);
    assert!(!is_trusted());
    reload(&daemon);
    assert!(is_trusted());
    fs::write(&key, "half a key").unwrap();
    assert!(reload(&daemon).contains("key.pem"));
    assert!(is_trusted());
}
