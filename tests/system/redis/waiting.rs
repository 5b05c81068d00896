//! Commands that wait, and clients that leave meanwhile.

use std::io::Write;
use std::net::Shutdown;

use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

use super::transactions::transact;

#[test]
fn clients_that_leave_while_they_wait_lock_nobody_out() {
    let daemon = Daemon::builder().redis().args(["--max-connections", "40"]).start();
    for _ in 0..60 {
        let mut redis = Redis::connect(daemon.redis());
        redis.0.get_mut().write_all(b"PING\r\nWAIT 1 0\r\n").unwrap();
        assert_eq!(redis.read().to_string(), "PONG");
    }
    wait_until("all are closed", || daemon.status()["connections"] == 1);
}

#[test]
fn leaving_is_noticed_behind_more_input_than_the_server_takes_in() {
    let daemon = Daemon::builder().redis().start();
    let mut stream = connect(daemon.redis());
    stream.write_all(&[&b"WAIT 1 0\r\n"[..], &b"INCR n\r\n".repeat(9000)].concat()).unwrap();
    wait_until("it is accepted", || daemon.status()["connections"] == 2);
    drop(stream);
    wait_until("it is closed", || daemon.status()["connections"] == 1);
    assert_eq!(Redis::connect(daemon.redis()).ask("GET n"), "nil");
}

#[test]
fn a_client_that_only_stops_sending_gets_the_replies_before_an_endless_wait() {
    let daemon = Daemon::builder().redis().args(["--durability", "sync"]).start();
    let mut stream = connect(daemon.redis());
    stream.write_all(b"SET k v\r\nWAIT 0 0\r\nWAIT 1 20\r\nWAIT 1 0\r\nPING\r\n").unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_until_closed(&mut stream), b"+OK\r\n:0\r\n:0\r\n");
}

#[test]
fn a_transaction_may_ask_the_services_many_times() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(transact(&mut redis, &["WAIT 0 0", "WAIT 0 0"]), "[0 0]");
    assert_eq!(transact(&mut redis, &["WAIT 1 0", "INCR n", "WAIT 2 0"]), "[0 1 0]");
    assert!(transact(&mut redis, &["ROLE", "WAIT 0 0", "INCR n", "ROLE"]).contains("] 0 2 [master "));
}
