//! Requests that are being received.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nmdb_client::Client;
use nmdb_tests::raw::{connect, read_bytes};
use nmdb_tests::redis::Redis;
use nmdb_tests::{make_certificate, value, wait_until};

use super::*;

const CROWD: usize = 1500;

fn start(memory: &str) -> Daemon {
    Daemon::builder().redis().args(["-b", "null", "--memory", memory]).start()
}

fn write_and_read_back(daemon: &Daemon, lengths: &[usize]) {
    let mut client = daemon.client();
    for written in lengths.iter().map(|&length| value("honest", 0, length)) {
        client.set("honest", &written).unwrap();
        assert!(client.get("honest").unwrap() == Some(written));
    }
}

#[test]
fn a_crowd_of_unfinished_requests_waits_in_the_kernel_and_keeps_nobody_out() {
    lift_file_limit();
    // After a first request, a stream is read ahead of what it is known to need.
    for has_history in [false, true] {
        let (mut daemon, request) = (start("32M"), set_request("key", &[b'v'; 60_000]));
        let growth = peak_growth(&mut daemon, |daemon| {
            let mut crowd: Vec<_> = (0..CROWD).map(|_| Redis::connect(daemon.redis())).collect();
            for redis in crowd.iter_mut().filter(|_| has_history) {
                assert_eq!(redis.call(&["SET", "key", &"v".repeat(20_000)]).to_string(), "OK");
            }
            let mut crowd: Vec<_> = crowd.into_iter().map(|redis| redis.0.into_inner()).collect();
            crowd.iter_mut().for_each(|stream| stream.write_all(&request[..59_000]).unwrap());
            write_and_read_back(daemon, &[100, 60_000, 1 << 20]);

            // Those that held buffers while another waited may have been closed.
            crowd.retain_mut(|stream| stream.write_all(&request[59_000..]).is_ok());
            let mut reply = [0; 5];
            crowd.retain_mut(|stream| stream.read_exact(&mut reply).is_ok() && reply == *b"+OK\r\n");
            assert_eq!(crowd.len() + counter(daemon, "connections_dropped") as usize, CROWD);
            assert!(crowd.len() > CROWD / 2, "{}", crowd.len());
        });
        assert!(growth < 28);
    }
}

#[test]
fn waiting_requests_whose_clients_have_left_are_given_up() {
    let (daemon, request) = (start("16M"), set_request("key", &[b'v'; 60_000]));
    let mut crowd: Vec<_> = (0..100).map(|_| connect(daemon.redis())).collect();
    crowd.iter_mut().for_each(|stream| stream.write_all(&request[..30_000]).unwrap());
    wait_until("all are connected", || daemon.status()["connections"].as_u64() > Some(100));
    // The first ones keep their buffers.
    crowd.truncate(20);
    wait_until("the others are gone", || daemon.status()["connections"].as_u64() <= Some(21));
}

#[test]
fn clients_that_trickle_large_values_block_no_others() {
    let request = set_request("slow", &vec![b'v'; 8_000_000]);
    for memory in ["256M", "64M"] {
        let (daemon, is_done) = (start(memory), AtomicBool::new(false));
        let mut slow = [(); 3].map(|()| connect(daemon.redis()));
        slow.iter_mut().for_each(|stream| stream.write_all(&request[..10_000]).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                // It outlasts a client's patience, and ends by itself if the test fails.
                for _ in (0..1000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                    slow.iter_mut().for_each(|stream| drop(stream.write_all(&[b'v'; 300])));
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
            write_and_read_back(&daemon, &[100_000, 8_000_000, 1 << 20, 8_000_000]);
            is_done.store(true, Ordering::Relaxed);
        });
    }
}

#[test]
fn a_client_that_stops_in_a_large_value_is_closed_only_when_another_needs_the_room() {
    let (daemon, request) = (start("32M"), set_request("key", &vec![b'v'; 4 << 20]));
    let (most, rest) = request.split_at(3 << 20);
    let mut stopped = connect(daemon.redis());
    stopped.write_all(most).unwrap();
    std::thread::sleep(Duration::from_millis(2500));
    write_and_read_back(&daemon, &[100_000]);
    stopped.write_all(rest).unwrap();
    assert_eq!(read_bytes(&mut stopped, 5), b"+OK\r\n");

    stopped.write_all(most).unwrap();
    wait_until("the daemon holds it", || daemon.status()["memory"]["buffer_bytes"].as_u64() >= Some(most.len() as u64));
    write_and_read_back(&daemon, &[4 << 20]);
    assert_eq!(counter(&daemon, "connections_dropped"), 1);
}

#[test]
fn clients_that_wait_long_for_their_turn_are_not_cut_off() {
    let daemon = Daemon::builder().redis().args(["--memory", "32M", "--durability", "sync"]).start();
    let request = set_request("key", &vec![b'v'; 3 << 20]);
    // It has the turn for longer than a client may stand still, and moves all the while.
    let (mut first, mut slices) = (connect(daemon.redis()), request.chunks(64 << 10));
    slices.by_ref().take(20).for_each(|slice| first.write_all(slice).unwrap());
    std::thread::scope(|scope| {
        for mut stream in (0..10).map(|_| connect(daemon.redis())) {
            let request = &request;
            scope.spawn(move || {
                stream.write_all(request).unwrap();
                assert_eq!(read_bytes(&mut stream, 5), b"+OK\r\n");
            });
        }
        for slice in slices {
            std::thread::sleep(Duration::from_millis(100));
            first.write_all(slice).unwrap();
        }
        assert_eq!(read_bytes(&mut first, 5), b"+OK\r\n");
    });
    assert_eq!(counter(&daemon, "connections_dropped"), 0);
}

#[test]
fn requests_of_every_size_take_turns_on_every_carrier() {
    let builder = Daemon::builder().unix().args("-b null --memory 16M --tls 127.0.0.1:0".split(' '));
    let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| builder.scratch(name).display().to_string());
    make_certificate(&certificate, &key);
    let daemon = builder.args(["--tls-certificate", &certificate, "--tls-key", &key]).start();
    let tls = format!("{}?ca={certificate}", daemon.endpoint("tls"));
    let endpoints = [daemon.endpoint("tcp"), daemon.endpoint("unix"), tls];
    std::thread::scope(|scope| {
        for (seed, endpoint) in (0..24).zip(endpoints.iter().cycle()) {
            let (mut rng, mut client) = (fastrand::Rng::with_seed(seed), Client::connect(endpoint).unwrap());
            scope.spawn(move || {
                for bits in (0..22).cycle().skip(seed as usize).take(22) {
                    client.set("key", vec![b'v'; rng.usize(..=1 << bits)]).unwrap();
                }
            });
        }
    });
    assert_eq!(counter(&daemon, "connections_dropped"), 0);
}
