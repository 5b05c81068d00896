//! Replies that are not yet sent.

use std::io::Write;
use std::os::unix::net::UnixStream;

use nmdb_tests::raw::{connect, read_bytes};
use nmdb_tests::redis::Redis;
use nmdb_tests::wait_until;

use super::*;

const CROWD: usize = 1000;
static VALUE: [u8; 60_000] = [b'v'; 60_000];

#[test]
fn a_crowd_that_reads_no_replies_gets_no_more_and_keeps_nobody_out() {
    lift_file_limit();
    let builder = Daemon::builder().args(["-b", "null", "--memory", "32M"]);
    // A unix socket takes only a few of these replies.
    let socket = builder.scratch("redis.sock");
    let mut daemon = builder.arg("--redis").arg(format!("unix://{}", socket.display())).start();
    let mut client = daemon.client();
    client.set("key", VALUE).unwrap();
    let growth = peak_growth(&mut daemon, |daemon| {
        let mut crowd: Vec<_> = (0..CROWD).map(|_| UnixStream::connect(&socket).unwrap()).collect();
        let requests = Redis::encode(&["GET", "key"]).repeat(10);
        crowd.iter_mut().for_each(|stream| stream.write_all(&requests).unwrap());
        wait_until("some are closed", || counter(daemon, "connections_dropped") > 0);
        (0..20).for_each(|_| assert!(client.get("key").unwrap().unwrap() == VALUE));
    });
    assert!(growth < 24);
}

#[test]
fn a_crowd_that_asks_at_once_is_answered_in_several_turns() {
    lift_file_limit();
    let mut daemon = Daemon::builder().redis().args(["-b", "null", "--memory", "32M"]).start();
    daemon.client().set("key", VALUE).unwrap();
    let mut crowd: Vec<_> = (0..CROWD).map(|_| connect(daemon.redis())).collect();
    wait_until("all are connected", || daemon.status()["connections"].as_u64() > Some(CROWD as u64));
    daemon.process().freeze();
    crowd.iter_mut().for_each(|stream| stream.write_all(&Redis::encode(&["GET", "key"])).unwrap());
    let reply = [b"$60000\r\n", &VALUE[..], b"\r\n"].concat();
    let growth = peak_growth(&mut daemon, |daemon| {
        daemon.signal(nix::sys::signal::Signal::SIGCONT);
        crowd.iter_mut().for_each(|stream| assert!(read_bytes(stream, reply.len()) == reply));
    });
    assert!(growth < 24);
}
