//! The memcached protocols, beyond what the recorded cases and `memccapable` show.

mod differential;
mod reports;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use nmdb_tests::mirrors::{await_mirrors, mirror_of, operate};
use nmdb_tests::peers::Peer;
use nmdb_tests::raw::{connect, read_bytes};
use nmdb_tests::redis::{Redis, latin1};
use nmdb_tests::{Daemon, wait_until};

pub type Stream = BufReader<TcpStream>;

/// Everything that a text request is answered with, and `MN`. `~` is a line break.
pub fn ask_text(stream: &mut Stream, request: &str) -> String {
    stream.get_mut().write_all(format!("{}\r\nmn\r\n", request.replace('~', "\r\n")).as_bytes()).unwrap();
    let mut reply = Vec::new();
    while !reply.ends_with(b"MN\r\n") {
        assert!(stream.read_until(b'\n', &mut reply).unwrap() > 0, "closed after {request}");
    }
    latin1(&reply)
}

/// A binary request.
pub fn packet(opcode: u8, extras: &[u8], key: &[u8], value: &[u8], version: u64) -> Vec<u8> {
    let body_bytes = (extras.len() + key.len() + value.len()) as u32;
    let head = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    [&head[..], &body_bytes.to_be_bytes(), b"oooo", &version.to_be_bytes(), extras, key, value].concat()
}

pub fn read_packet(stream: &mut impl Read) -> Vec<u8> {
    let header = read_bytes(stream, 24);
    let body = read_bytes(stream, u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize);
    [header, body].concat()
}

#[test]
fn all_three_protocols_share_the_data() {
    let daemon = Daemon::builder().redis().memcached().start();
    let (mut redis, mut text) = (Redis::connect(daemon.redis()), BufReader::new(connect(daemon.memcached())));
    daemon.client().set(b"n", b"40").unwrap();
    assert_eq!(ask_text(&mut text, "incr n 1~set f 7 100 1~a"), "41\r\nSTORED\r\nMN\r\n");
    assert_eq!([redis.ask("INCR n"), redis.ask("APPEND f b"), redis.ask("HSET h f v")], ["42", "2", "1"]);
    assert_eq!(daemon.client().get(b"n").unwrap().unwrap(), b"42");
    assert_eq!(ask_text(&mut text, "get f"), "VALUE f 7 2\r\nab\r\nEND\r\nMN\r\n");
    assert!(ask_text(&mut text, "get n h").starts_with("CLIENT_ERROR the key holds a hash"));
}

#[test]
fn an_oversized_value_is_refused_and_the_connection_goes_on() {
    let daemon = Daemon::builder().memcached().args(["--max-value", "1K"]).start();
    let mut text = BufReader::new(connect(daemon.memcached()));
    let (large, refused) = ("v".repeat(1024), "SERVER_ERROR object too large for cache\r\n");
    let reply = ask_text(&mut text, &format!("set k 0 0 1024~{large}~append k 0 0 1~v~mg k s~set k 0 0 1025~{large}v"));
    assert_eq!(reply, format!("STORED\r\n{refused}HD s1024\r\n{refused}MN\r\n"));
}

#[test]
fn an_oversized_set_removes_the_old_value_as_in_memcached() {
    let (daemon, memcached) = (Daemon::builder().memcached().args(["--max-value", "1M"]).start(), Peer::memcached());
    let large = "v".repeat(2 << 20);
    let [ours, theirs] = [daemon.memcached(), memcached.address].map(|address| {
        let (mut text, mut binary) = (BufReader::new(connect(address)), connect(address));
        let lines = ["set k 0 0 N", "set k 0 0 N noreply", "ms k N", "add k 0 0 N", "append k 0 0 N", "cas k 0 0 N 1"];
        let requests = lines.map(|line| format!("ms k 1~a~{}~{large}~mg k", line.replace('N', "2097152")));
        let mut replies = requests.map(|request| ask_text(&mut text, &request)).to_vec();
        for opcode in [0x01, 0x03] {
            ask_text(&mut text, "ms k 1~a");
            binary.write_all(&packet(opcode, &[0; 8], b"k", large.as_bytes(), 0)).unwrap();
            replies.push(latin1(&read_packet(&mut binary)) + &ask_text(&mut text, "mg k"));
        }
        replies
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours[0], "HD\r\nSERVER_ERROR object too large for cache\r\nEN\r\nMN\r\n");
}

#[test]
fn a_delayed_flush_waits_for_its_time() {
    let daemon = Daemon::builder().memcached().start();
    let mut text = BufReader::new(connect(daemon.memcached()));
    assert_eq!(ask_text(&mut text, "ms k 1 q~v~flush_all 2~mg k h~mg k h"), "OK\r\nHD h0\r\nHD h1\r\nMN\r\n");
    wait_until("the key is flushed", || ask_text(&mut text, "mg k") == "EN\r\nMN\r\n");
    assert_eq!(ask_text(&mut text, "ms k 1 q~v~mg k"), "HD\r\nMN\r\n");
}

#[test]
fn a_delayed_flush_outlasts_a_restart_unless_another_has_replaced_it() {
    let mut daemon = Daemon::builder().memcached().start();
    let ask = |daemon: &Daemon, request| ask_text(&mut BufReader::new(connect(daemon.memcached())), request);
    assert_eq!(ask(&daemon, "ms k 1 q~v~flush_all 2"), "OK\r\nMN\r\n");
    daemon.kill();
    daemon.restart();
    wait_until("the key is flushed", || ask(&daemon, "mg k") == "EN\r\nMN\r\n");
    ask(&daemon, "flush_all 2~flush_all~ms k 1~v~ms clock 1 T3~v");
    daemon.kill();
    daemon.restart();
    wait_until("its time has passed", || ask(&daemon, "mg clock") == "EN\r\nMN\r\n");
    assert_eq!(ask(&daemon, "mg k"), "HD\r\nMN\r\n");
}

#[test]
fn a_promoted_mirror_carries_out_a_delayed_flush() {
    let mut primary = Daemon::builder().memcached().args(["--min-mirrors", "1"]).start();
    let mirror = mirror_of(&primary).memcached().start();
    await_mirrors(&primary, 1);
    let [mut old, mut new] = [&primary, &mirror].map(|daemon| BufReader::new(connect(daemon.memcached())));
    assert_eq!(ask_text(&mut old, "ms k 1~v~flush_all 2"), "HD\r\nOK\r\nMN\r\n");
    primary.kill();
    operate(&mirror, &["promote", "--force"]);
    wait_until("the key is flushed", || ask_text(&mut new, "mg k") == "EN\r\nMN\r\n");
}

#[test]
fn an_impossible_length_swallows_no_commands() {
    let (daemon, memcached) = (Daemon::builder().memcached().start(), Peer::memcached());
    for address in [daemon.memcached(), memcached.address] {
        let mut text = BufReader::new(connect(address));
        for request in ["set k 0 0 2147483647", "append k 0 0 2147483646", "ms k 2147483647"] {
            assert_eq!(ask_text(&mut text, request), "CLIENT_ERROR bad command line format\r\nMN\r\n");
        }
    }
}

#[test]
fn a_meta_get_leaves_out_the_value_whose_token_it_is_given() {
    let daemon = Daemon::builder().memcached().start();
    let mut text = BufReader::new(connect(daemon.memcached()));
    let stored = ask_text(&mut text, "ms k 1 c~v");
    let token: u64 = stored.lines().next().unwrap().strip_prefix("HD c").unwrap().parse().unwrap();
    let reply = ask_text(&mut text, &format!("mg k v s C{token}~mg k v C{}", token + 1));
    assert_eq!(reply, "HD s1\r\nVA 1\r\nv\r\nMN\r\n");
}
