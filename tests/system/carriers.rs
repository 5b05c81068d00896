//! The carriers that every kernel has, and a host that has no others. The rest are in `tests/guest`.

use std::time::Duration;

use nmdb_client::{Client, Options};
use nmdb_tests::carriers::fresh_instance;
use nmdb_tests::raw::{connect, free_address};
use nmdb_tests::{Daemon, PATIENCE};

mod on_tcp {
    nmdb_tests::conformance_tests!("tcp");
}

mod on_udp {
    nmdb_tests::conformance_tests!("udp");
}

mod on_unix {
    nmdb_tests::conformance_tests!("unix");
}

#[test]
fn a_client_passes_over_carriers_that_do_not_work() {
    let (daemon, closed) = (Daemon::start(), free_address());
    let list = format!("rdma://{closed},tipc://{},sctp://{closed},{}", fresh_instance(), daemon.endpoint("tcp"));
    let options = Options { timeout: PATIENCE, connect_timeout: Duration::from_secs(5), ..Options::default() };
    assert_eq!(Client::connect_with(&list, options).unwrap().status().unwrap()["transport"], "tcp");
}

#[test]
fn an_rdma_address_without_a_device_stops_the_start_with_a_remedy() {
    let output = Daemon::builder().args(["--rdma", "127.0.0.1:0"]).refused();
    assert!(output.contains("rdma://127.0.0.1:0") && output.contains("`rdma link`"), "{output}");
}

#[test]
fn connections_beyond_the_limit_on_open_files_wait_and_are_served_later() {
    let daemon = Daemon::start();
    let mut early = daemon.client();
    nmdb_tests::carriers::run(&format!("prlimit --pid {} --nofile=64:64", daemon.pid()));
    let crowd: Vec<_> = (0..100).map(|_| connect(daemon.tcp())).collect();
    daemon.wait_for_log("must wait");
    assert_eq!(early.cache_get("key").unwrap(), None);
    assert_eq!(daemon.log().matches("must wait").count(), 1);
    drop(crowd);
    assert_eq!(daemon.client().cache_get("key").unwrap(), None);
}

#[test]
fn plain_system_calls_serve_where_io_uring_is_off() {
    let daemon = Daemon::builder().env("NMDB_IO_URING", "off").start();
    let descriptors = nmdb_tests::carriers::run(&format!("ls -l /proc/{}/fd", daemon.pid()));
    assert!(!descriptors.contains("io_uring"), "{descriptors}");
    let mut bench = nmdb_tests::tool("nmdb-bench");
    bench.args(["run", "-s", &daemon.endpoint("tcp"), "--keys", "100", "--preload", "--seconds", "0.2"]);
    let output = bench.output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
