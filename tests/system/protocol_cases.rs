//! Exchanges that were checked against memcached and Valkey.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use nmdb_tests::redis::{from_latin1, latin1};
use nmdb_tests::{Daemon, PATIENCE, raw, repository};
use regex_lite::Regex;
use serde_json::Value;

#[track_caller]
fn assert_silent(stream: &mut TcpStream, case: &Value) {
    stream.set_read_timeout(Some(Duration::from_millis(30))).unwrap();
    assert!(stream.read(&mut [0]).is_err(), "{case}: the server sent more, or closed");
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
}

fn run_step(stream: &mut TcpStream, step: &Value, case: &Value) {
    std::thread::sleep(Duration::from_secs_f64(step["sleep"].as_f64().unwrap_or(0.0)));
    stream.write_all(&from_latin1(step["send"].as_str().unwrap())).unwrap();
    let pattern = match step["expect"].as_str() {
        Some("") => return assert_silent(stream, case),
        Some(expected) => regex_lite::escape(expected),
        None => step["match"].as_str().unwrap().into(),
    };
    let whole = Regex::new(&format!("^(?s:{pattern})$")).unwrap();
    let (mut reply, mut buffer) = (String::new(), [0; 1 << 16]);
    while !whole.is_match(&reply) {
        let Ok(count @ 1..) = stream.read(&mut buffer) else { panic!("{case}: {step} got {reply:?}") };
        reply += &latin1(&buffer[..count]);
    }
}

#[test]
fn every_recorded_case_passes() {
    let daemon = Daemon::builder().redis().memcached().start();
    for line in std::fs::read_to_string(repository("tests/data/protocol-cases.jsonl")).unwrap().lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let mut stream = raw::connect(daemon.address(case["protocol"].as_str().unwrap(), "tcp"));
        case["steps"].as_array().unwrap().iter().for_each(|step| run_step(&mut stream, step, &case["name"]));
        assert_silent(&mut stream, &case["name"]);
    }
}
