//! The Debian package and its units under a real systemd, with all its hardening.

use std::fs;
use std::path::{Path, PathBuf};

use nmdb_tests::carriers::{fresh_instance, rdma_host, run};
use nmdb_tests::conformance::client;
use nmdb_tests::{artifact, wait_until};

/// Stops the service, and shows its journal if the test has failed.
struct Service;

impl Drop for Service {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", run("journalctl --no-pager --unit nmdb*"));
        }
        run("systemctl stop nmdb nmdb@second nmdb-manager@second");
    }
}

fn package() -> PathBuf {
    artifact(&format!("nmdb_{}_amd64.deb", env!("CARGO_PKG_VERSION")))
}

fn install(package: &Path) -> Service {
    assert!(Path::new("/run/in-guest").exists(), "this test installs files, so it runs only in the guest");
    let service = Service;
    // Other packages' triggers, such as that of the manual's index, take minutes under emulation.
    run(&format!("dpkg --no-triggers --force-confold --install {}", package.display()));
    service
}

fn property(name: &str) -> String {
    run(&format!("systemctl show --value --property {name} nmdb")).trim().into()
}

#[test]
fn the_package_serves_tipc_and_rdma_unprivileged_and_comes_back_after_a_crash() {
    let (instance, rdma) = (fresh_instance(), format!("{}:26011", rdma_host()));
    let _service = install(&package());
    assert_eq!(property("UnitFileState"), "enabled");
    let files = fs::read_to_string("/var/lib/dpkg/info/nmdb.list").unwrap();
    for file in [
        "share/man/man1/nmdb-cli-top.1.gz",
        "share/zsh/vendor-completions/_nmdb",
        "lib/libnmdb.so",
        "include/nmdb.h",
        "share/nmdb/alerts.yml",
        "share/nmdb/grafana.json",
    ] {
        assert!(files.contains(file), "{file}");
    }
    let defaults = fs::read_to_string("/etc/nmdb/nmdb.toml").unwrap();
    // The guest's disk is too small for the default journal, as `doctor` would say.
    let own = format!("tipc-lower = {instance}\nrdma = \"{rdma}\"\njournal-size = \"64M\"\n");
    fs::write("/etc/nmdb/nmdb.toml", own + &defaults).unwrap();
    run("systemctl restart nmdb");
    run("systemd-analyze security --threshold=25 nmdb");
    // The RDMA listener is beyond loopback and has no password, which is a problem.
    let doctor = std::process::Command::new("/usr/bin/nmdb-cli").arg("doctor").output().unwrap();
    let findings = String::from_utf8_lossy(&doctor.stdout);
    assert_eq!(doctor.status.code(), Some(1), "{findings}");
    for finding in ["rxe0 is active", "ok       sctp", "no bearer", "ok       disk", "set `password-file` or `allow`"] {
        assert!(findings.contains(finding), "{finding}: {findings}");
    }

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
    run("systemctl reload nmdb");
    wait_until("journald has the reload", || run("journalctl --unit nmdb --priority 6..6").contains("reloaded the"));

    let config = "unix = '/run/nmdb-second/socket'\ndisable = ['tcp', 'udp', 'sctp', 'tipc']\n";
    fs::write("/etc/nmdb/second.toml", config).unwrap();
    run("systemctl start nmdb@second");
    client("unix:///run/nmdb-second/socket").set_sync("apart", "served").unwrap();
    assert!(Path::new("/var/lib/nmdb-second/database/FORMAT").exists());

    // The manager gets as far as its own file's etcd, which is not there.
    let settings = "NMDB_ETCD=http://127.0.0.1:1\nNMDB_CLUSTER=test\nNMDB_NODE=127.0.0.1:26010\n";
    fs::write("/etc/nmdb/manager-second.env", settings).unwrap();
    run("systemctl start nmdb-manager@second");
    wait_until("it tries etcd", || run("journalctl --unit nmdb-manager@second").contains("http://127.0.0.1:1"));

    run("systemctl stop nmdb");
    assert_eq!(property("Result"), "success");
}

#[test]
#[ignore = "it needs the package of release 1.0.0"]
fn the_package_upgrades_the_first_release_with_its_data_and_settings() {
    let old = package().with_file_name("../1.0.0/target/debug/nmdb_1.0.0_amd64.deb");
    if !old.exists() {
        return println!("skipped: `make soak-upgrade` runs this");
    }
    let _old_service = install(&old);
    fs::write("/etc/nmdb/nmdb.toml", "journal-size = \"64M\"\ntcp-port = 26055\n").unwrap();
    run("systemctl restart nmdb");
    let server = || client("127.0.0.1:26055");
    server().set_sync("colour", "green").unwrap();

    let _service = install(&package());
    assert_eq!(server().status().unwrap()["version"], "1.0.0");
    run("systemctl restart nmdb");
    assert_eq!(server().status().unwrap()["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(run("/usr/bin/nmdb-cli -s 127.0.0.1:26055 get colour").trim(), "green");
}
