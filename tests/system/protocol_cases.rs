//! Exchanges that were checked against memcached and Valkey.

use std::collections::BTreeMap;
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
    let files = ["", "-2"].map(|suffix| repository(&format!("tests/data/protocol-cases{suffix}.jsonl")));
    for line in files.map(|path| std::fs::read_to_string(path).unwrap()).iter().flat_map(|text| text.lines()) {
        let (case, mut streams): (Value, _) = (serde_json::from_str(line).unwrap(), BTreeMap::new());
        let connect = || raw::connect(daemon.address(case["protocol"].as_str().unwrap(), "tcp"));
        for step in case["steps"].as_array().unwrap() {
            run_step(streams.entry(step["on"].as_u64().unwrap_or(0)).or_insert_with(connect), step, &case["name"]);
        }
        streams.values_mut().for_each(|stream| assert_silent(stream, &case["name"]));
    }
}
