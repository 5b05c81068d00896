//! What a request costs the daemon on each carrier, in counts, which emulation does not distort as it does time.

use nix::libc::{SYS_clock_gettime, SYS_getsockopt, SYS_gettimeofday};
use nmdb_tests::carriers::{daemon_on, run};
use nmdb_tests::{Daemon, artifact};

const REQUESTS: u32 = 960;

/// The event loop's system calls and work requests for each GET that hits. Clock reads are left out, being system
/// calls only under emulation, and so is the periodic reading of drop counts.
fn measure(daemon: &Daemon, carrier: &str, connections: u32, depth: u32) -> (f64, f64) {
    let bench = format!("{} run -s {} --keys 10", artifact("nmdb-bench").display(), daemon.endpoint(carrier));
    run(&format!("{bench} --op set --distribution sequential --connections 1 --requests 10"));
    let work_requests = || {
        // The status is up to 50 ms behind.
        std::thread::sleep(std::time::Duration::from_millis(200));
        daemon.status()["rdma"]["work_requests"].as_f64().unwrap()
    };
    let before = work_requests();
    let counts = daemon.scratch("counts");
    let perf = format!("perf stat -x , -o {} -t {} -e raw_syscalls:sys_enter", counts.display(), daemon.pid());
    let [clock, time, drops] = [SYS_clock_gettime, SYS_gettimeofday, SYS_getsockopt];
    let load = format!("--connections {connections} --depth {depth} --requests {REQUESTS}");
    run(&format!("{perf} --filter id!={clock}&&id!={time}&&id!={drops} -- {bench} {load}"));
    let counts = std::fs::read_to_string(counts).unwrap();
    let calls = counts.lines().find_map(|line| line.split_once(',')?.0.parse::<f64>().ok());
    (calls.expect("a total") / f64::from(REQUESTS), (work_requests() - before) / f64::from(REQUESTS))
}

#[test]
#[ignore = "prints the table in docs/contributing.md; run it with `make carrier-costs`"]
fn pipelining_divides_the_cost_of_a_request_on_every_carrier() {
    let daemon = daemon_on("rdma").start();
    println!(
        "\n| carrier | 1 connection, depth 1 | 1 connection, depth 32 | 16 connections, depth 1 |\n|---|---|---|---|"
    );
    for carrier in ["tipc", "sctp", "udp", "tcp", "rdma"] {
        let [single, deep, wide] =
            [(1, 1), (1, 32), (16, 1)].map(|(count, depth)| measure(&daemon, carrier, count, depth));
        println!("| {carrier}: system calls | {:.2} | {:.2} | {:.2} |", single.0, deep.0, wide.0);
        if carrier == "rdma" {
            println!("| rdma: work requests | {:.2} | {:.2} | {:.2} |", single.1, deep.1, wide.1);
        }
        assert!(deep.0 < single.0);
    }
}
