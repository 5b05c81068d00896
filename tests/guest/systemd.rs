//! The shipped unit under a real systemd, with all its hardening.

use std::fs;
use std::path::Path;

use nmdb_tests::carriers::{fresh_instance, rdma_host, run};
use nmdb_tests::conformance::client;
use nmdb_tests::{artifact, repository, wait_until};

/// Stops the service, and shows its journal if the test has failed.
struct Service;

impl Drop for Service {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", run("journalctl --no-pager --unit nmdb"));
        }
        run("systemctl stop nmdb");
    }
}

fn property(name: &str) -> String {
    run(&format!("systemctl show --value --property {name} nmdb")).trim().into()
}

#[test]
fn the_unit_serves_tipc_and_rdma_unprivileged_and_comes_back_after_a_crash() {
    assert!(Path::new("/run/in-guest").exists(), "this test installs files, so it runs only in the guest");
    let (instance, rdma) = (fresh_instance(), format!("{}:26011", rdma_host()));
    fs::copy(artifact("nmdb"), "/usr/bin/nmdb").unwrap();
    fs::copy(repository("systemd/nmdb.service"), "/run/systemd/system/nmdb.service").unwrap();
    fs::create_dir_all("/etc/nmdb").unwrap();
    let defaults = fs::read_to_string(repository("systemd/nmdb.toml")).unwrap();
    fs::write("/etc/nmdb/nmdb.toml", format!("tipc-lower = {instance}\nrdma = \"{rdma}\"\n{defaults}")).unwrap();
    run(&format!("systemd-sysusers {}", repository("systemd/nmdb.sysusers").display()));
    let _service = Service;
    run("systemctl start nmdb");

    let pid = property("MainPID");
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    for line in ["NoNewPrivs:\t1", "Seccomp:\t2", "CapEff:\t0000000000001000"] {
        assert!(status.contains(line), "{status}");
    }
    assert!(!status.contains("Uid:\t0"), "{status}");
    let endpoints = [format!("tipc://{instance}"), format!("rdma://{rdma}"), "sctp://127.0.0.1:26010".into()];
    for endpoint in &endpoints {
        client(endpoint).set_sync(endpoint, "served").unwrap();
    }

    run("systemctl kill --signal KILL nmdb");
    wait_until("systemd has restarted it", || property("MainPID") != pid && property("SubState") == "running");
    for endpoint in &endpoints {
        assert_eq!(client(endpoint).get(endpoint).unwrap().unwrap(), b"served");
    }
    run("systemctl stop nmdb");
    assert_eq!(property("Result"), "success");
}
