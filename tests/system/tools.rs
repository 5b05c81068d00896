//! `nmdb-cli`, `nmdb-stats` and `nmdb-bench`, as a user runs them.

use std::io::{Seek, Write};
use std::process::{Command, Output};

use nmdb_tests::{Daemon, Process, run, tool, wait_for};
use serde_json::{Value, json};

fn with_input(command: &mut Command, input: &[u8]) -> Output {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    command.stdin(file).output().unwrap()
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&run(command.arg("--json"))).unwrap()
}

#[test]
fn one_shot_commands_print_bare_results_and_exit_with_0_1_or_2() {
    let daemon = Daemon::start();
    let steps = [
        ("get k", 1, ""),
        ("set k one --sync", 0, ""),
        ("get k", 0, "one"),
        ("set k two --if-absent", 1, ""),
        ("cas k two three", 1, ""),
        ("cas k one three", 0, ""),
        ("ttl k", 0, "no expiry\n"),
        ("incr k", 1, ""),
        ("set n -5 --counter", 0, ""),
        ("incr n -2", 0, "-7\n"),
        ("keys n*", 0, "n\n"),
        ("keys none* --json", 0, "[]\n"),
        ("set c v --cache", 0, ""),
        ("del c --cache", 0, ""),
        ("del k", 0, ""),
        ("del k", 1, ""),
        ("expire k 10", 1, ""),
        ("set k v --ttl 0", 2, ""),
        ("set k v --sync --cache", 2, ""),
        ("admin {\"command\":\"nonsense\"}", 2, ""),
    ];
    for (line, status, printed) in steps {
        let output = daemon.cli().args(line.split(' ')).output().unwrap();
        assert_eq!(
            (output.status.code(), &output.stdout[..]),
            (Some(status), printed.as_bytes()),
            "{line}: {output:?}"
        );
    }
}

#[test]
fn any_bytes_pass_through_standard_input_and_output() {
    let daemon = Daemon::start();
    let value: Vec<u8> = (0..=255).cycle().take(200_000).collect();
    assert!(with_input(daemon.cli().args(["set", "k", "-"]), &value).status.success());
    assert!(daemon.cli().args(["get", "k"]).output().unwrap().stdout == value);
}

#[test]
fn json_output_has_the_promised_fields() {
    let daemon = Daemon::start();
    let version = json(daemon.cli().args(["set", "k", "v", "--ttl", "1h", "--flags", "3"]))["version"].clone();
    let item = json(daemon.cli().args(["get", "k"]));
    assert_eq!((&item["value"], &item["flags"], &item["version"]), (&json!("v"), &json!(3), &version));
    assert!((3_000_000..=3_600_000).contains(&item["ttl_ms"].as_u64().unwrap()));
    assert_eq!(json(daemon.cli().arg("keys")), json!(["k"]));
    let status = json(daemon.cli().arg("status"));
    assert_eq!((&status["role"], &status["transport"]), (&json!("primary"), &json!("tcp")));
    assert!(["epoch", "sequence", "keys", "mirrors_in_sync"].iter().all(|field| status[field].is_u64()), "{status}");
    assert!(run(daemon.cli().arg("status")).lines().any(|line| line.split_whitespace().eq(["role", "primary"])));
}

#[test]
fn the_prompt_reads_quoted_words_and_goes_on_after_an_error() {
    let daemon = Daemon::start();
    let output =
        with_input(&mut daemon.cli(), b"SET 'a b' \"c d\"\n\nnonsense\nget 'open\nget 'a b'\nquit\nget 'a b'\n");
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(2), &b"c d\n"[..]));
}

#[test]
fn the_cli_logs_in_from_a_file_and_names_a_server_that_it_cannot_reach() {
    let mut daemon = Daemon::builder().password("sesame").start();
    assert_eq!(daemon.cli().arg("status").output().unwrap().status.code(), Some(2));
    std::fs::write(daemon.scratch("mine"), "sesame\r\n").unwrap();
    run(daemon.cli().arg("status").arg("--password-file").arg(daemon.scratch("mine")));
    daemon.stop();
    let output = daemon.cli().arg("status").output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains(&daemon.endpoint("tcp")));
}

#[test]
fn nmdb_stats_prints_the_original_layout() {
    let daemon = Daemon::start();
    daemon.client().cache_set("k", "v").unwrap();
    let printed = run(tool("nmdb-stats").args(["udp", "127.0.0.1", &daemon.udp().port().to_string()]));
    assert!(printed.starts_with("stats for server 0:\n\t0\tcache get\n\t1\tcache set\n"), "{printed}");
    assert!(printed.contains("\t1\tmsg udp\n") && printed.ends_with("\t0\tunknown requests\n\n"), "{printed}");
    assert_eq!(printed.lines().count(), 25);
    assert_eq!(tool("nmdb-stats").arg("tcp").output().unwrap().status.code(), Some(1));
}

fn bench(server: &str, options: &str) -> Command {
    let mut command = tool("nmdb-bench");
    command.args(["run", "-s", server, "--keys", "50", "--requests", "300", "-c", "3"]).args(options.split(' '));
    command
}

#[test]
fn nmdb_bench_counts_what_the_server_saw_and_fails_on_a_wrong_value() {
    let daemon = Daemon::builder().unix().start();
    assert_eq!(json(&mut bench(&daemon.endpoint("tcp"), "--depth 7"))["misses"], 300);
    assert_eq!(daemon.client().stats().unwrap()[0][5], 300);
    let runs = [
        ("tcp", "--preload --value-size 300000 --op mixed"),
        ("unix", "--preload --durability sync --rate 3000"),
        ("udp", "--distribution zipf --depth 2"),
    ];
    for (carrier, options) in runs {
        let report = json(bench(&daemon.endpoint(carrier), options).args(["--pid", &daemon.pid().to_string()]));
        assert_eq!((&report["requests"], &report["misses"]), (&json!(300), &json!(0)), "{carrier}");
        assert!(report["server_cpu_us_per_request"].as_f64() > Some(0.0));
    }
    daemon.client().set("key:000000000007", [b'x'; 100]).unwrap();
    let output = bench(&daemon.endpoint("tcp"), "--distribution sequential").output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("key:000000000007"));
}

#[test]
fn the_fixed_reply_server_passes_the_generators_checks() {
    let server = Process::spawn(tool("nmdb-bench").args(["fixed-server", "--listen", "127.0.0.1:0"]));
    let address = wait_for("it listens", || Some(server.output().strip_suffix('\n')?.rsplit_once(' ')?.1.to_owned()));
    assert_eq!(json(&mut bench(&address, "--op mixed --depth 32"))["requests"], 300);
}
