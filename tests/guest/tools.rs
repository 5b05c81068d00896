//! The command-line tools and the C library on each carrier.

use nmdb_tests::carriers::{daemon_on, run};
use nmdb_tests::{artifact, repository};

#[test]
fn every_tool_works_on_every_carrier() {
    let daemon = daemon_on("rdma").start();
    let [cli, stats, bench] = ["nmdb-cli", "nmdb-stats", "nmdb-bench"].map(|name| artifact(name).display().to_string());
    for carrier in ["tipc", "sctp", "rdma"] {
        let server = daemon.endpoint(carrier);
        run(&format!("{cli} -s {server} set key {carrier}"));
        assert_eq!(daemon.client().get("key").unwrap().unwrap(), carrier.as_bytes());

        let counters = run(&format!("{stats} {}", server.replace([':', '/'], " ")));
        let messages = counters.lines().find_map(|line| line.strip_suffix(&format!("\tmsg {carrier}")));
        // The original has no counter for RDMA.
        assert!(messages.map_or(carrier == "rdma", |count| count.trim() != "0"), "{counters}");

        let load = "--op mixed --keys 50 --preload --connections 3 --depth 8 --requests 96 --json";
        let report: serde_json::Value = serde_json::from_str(&run(&format!("{bench} run -s {server} {load}"))).unwrap();
        assert!(report["requests"] == 96 && report["misses"] == 0, "{report}");
    }
}

#[test]
fn a_c_program_reaches_the_daemon_on_every_carrier() {
    let daemon = daemon_on("rdma").start();
    daemon.client().set("count", "0\0").unwrap();
    let paths = [daemon.scratch("carriers"), repository("tests/guest/carriers.c"), repository("tools/libnmdb")];
    let [program, source, headers] = paths.map(|path| path.display().to_string());
    let library = artifact("libnmdb.so").display().to_string();
    run(&format!("cc -Wall -Wextra -Werror -I {headers} -o {program} {source} {library}"));

    let instance = daemon.endpoint("tipc").replace("tipc://", "");
    let (sctp, rdma) = (daemon.address("nmdb", "sctp"), daemon.address("nmdb", "rdma"));
    let output = run(&format!("{program} {instance} {} {} {}", sctp.port(), rdma.ip(), rdma.port()));
    assert_eq!(output, "1 2 1\n1 2 2\n1 2 3\n");
}
