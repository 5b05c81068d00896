//! `nmdb-cli doctor`. It opens no listener, so the addresses here are only read.

use std::process::Command;

use nmdb_tests::artifact;
use serde_json::Value;

/// Runs it after a shell command, and returns its exit status and each finding that is not `ok` as a line.
fn doctor(prelude: &str, words: &str) -> (i32, String) {
    let scratch = tempfile::tempdir().unwrap();
    let script = format!("{prelude}; exec \"$0\" --json doctor {words}");
    let output = Command::new("sh").args(["-c", &script]).arg(artifact("nmdb-cli")).current_dir(&scratch).output();
    let output = output.unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter().filter(|finding| finding["level"] != "ok");
    let line = |it: &Value| ["level", "check", "text", "remedy"].map(|field| it[field].as_str().unwrap()).join(" ");
    (output.status.code().unwrap(), findings.map(line).collect::<Vec<_>>().join("\n"))
}

#[test]
fn a_sound_setup_has_no_finding() {
    let flags = "-- --disable tipc,sctp --memory 16M --max-connections 10";
    assert_eq!(doctor("true", flags), (0, String::new()));
    assert_eq!(doctor("echo secret >password", &format!("{flags} -T 0.0.0.0 --password-file password")).1, "");
}

#[test]
fn each_fault_is_named_with_its_remedy() {
    let open = "-- -U 0.0.0.0 --password-file password --open-datagrams";
    let unhealthy = format!("--etcd http://{} -- -b null", nmdb_tests::raw::free_address());
    for (prelude, words, exit, parts) in [
        ("echo 'memroy = 1' >config", "--config config", 1, ["problem config", "memroy"]),
        ("true", "-- --redis 0.0.0.0:6379", 1, ["problem access", "set `password-file` or `allow`"]),
        ("echo secret >password", open, 1, ["problem access", "udp://0.0.0.0:26010"]),
        ("ulimit -n 300", "-- -b null", 0, ["note files 300 ", "ulimit -n 21401"]),
        ("ulimit -l 64", "-- --rdma 192.0.2.1:1", 1, ["problem memlock 64", "ulimit -l"]),
        ("true", "-- --journal-size 900000T", 1, ["problem disk", "lower `journal-size`"]),
        ("touch database", "-- -d database", 1, ["problem disk", "nmdb-cli import"]),
        ("true", "-- -b null --memory 900T", 1, ["problem memory", "lower `memory`"]),
        ("true", &unhealthy, 1, ["problem etcd", "cannot connect"]),
    ] {
        let (status, findings) = doctor(prelude, words);
        assert!(status == exit && parts.iter().all(|part| findings.contains(part)), "{words}: {status}\n{findings}");
    }
}
