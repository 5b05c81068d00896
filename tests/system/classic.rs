//! The classic protocol, byte for byte, and the original's faults that must not come back.

use std::io::Write;
use std::os::unix::net::UnixStream;

use nmdb_client::{Command, Operation, Outcome};
use nmdb_tests::raw::{self, connect, connect_udp, exchange, exchange_udp, frame, read_frame, request, sized, unhex};
use nmdb_tests::{Daemon, PATIENCE, wait_until};
use nmdb_transport::wire::nmdb::command::{CAS, DEL, GET, INCR, NEXTKEY, SET};
use nmdb_transport::wire::nmdb::{code, flag};

const SEND: u32 = 0x102;
const BROKEN: u32 = 0x103;

fn reply(id: u32, code: u32, payload: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes(), &code.to_be_bytes(), payload].concat()
}

fn error(id: u32, number: u32) -> Vec<u8> {
    reply(id, code::ERR, &number.to_be_bytes())
}

fn replay(mut exchange: impl FnMut(&[u8]) -> Vec<u8>) {
    for vector in raw::vectors() {
        assert_eq!(exchange(&vector.send), vector.expect, "{}", vector.name);
    }
}

#[test]
fn the_recorded_exchanges_pass_over_tcp() {
    let daemon = Daemon::start();
    let mut stream = connect(daemon.tcp());
    replay(|message| exchange(&mut stream, message));
}

#[test]
fn the_recorded_exchanges_pass_over_udp_whatever_other_senders_negotiate() {
    let daemon = Daemon::start();
    nmdb_client::Client::connect(&daemon.endpoint("udp")).unwrap();
    let socket = connect_udp(daemon.udp());
    replay(|message| exchange_udp(&socket, message));
}

#[test]
fn the_recorded_exchanges_pass_over_a_unix_socket() {
    let daemon = Daemon::builder().unix().start();
    let mut stream = UnixStream::connect(daemon.scratch("nmdb.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    replay(|message| exchange(&mut stream, message));
}

#[test]
fn sizes_that_wrap_or_overrun_are_refused_and_store_nothing() {
    let daemon = Daemon::start();
    let (socket, mut stream) = (connect_udp(daemon.udp()), connect(daemon.tcp()));
    exchange(&mut stream, &request(1, SET, 0, &sized(&[b"other", b"another client's secret"])));
    for command in [GET, SET, DEL, CAS, INCR, NEXTKEY] {
        for payload in ["", "00", "fffffff8", "ffffffff ffffffff ffffffff", "00000010 00000001 00000001 6b"] {
            let message = request(2, command, 0, &unhex(payload));
            assert_eq!(exchange_udp(&socket, &message), error(2, BROKEN), "{command:#x} {payload}");
            assert_eq!(exchange(&mut stream, &message), error(2, BROKEN), "{command:#x} {payload}");
        }
    }
    assert_eq!(exchange(&mut stream, &request(3, SET, 0, &unhex("00000001 00000008 6b"))), error(3, BROKEN));
    assert_eq!(exchange(&mut stream, &unhex("10000004 01")), error(4, BROKEN));
    assert_eq!(daemon.client().get("k").unwrap(), None);
}

#[test]
fn an_impossible_length_or_version_closes_only_that_connection() {
    let daemon = Daemon::start();
    let mut bystander = daemon.client();
    let version_error = frame(&error(0x0001_0203, 0x101));
    let cases = [
        ("00000000", &[][..]),
        ("00000008 10000001", &[]),
        ("00010001", &[]),
        ("ffffffff", &[]),
        ("0000000c 20010203 01010000", &version_error),
    ];
    for (bytes, last_words) in cases {
        let mut stream = connect(daemon.tcp());
        stream.write_all(&unhex(bytes)).unwrap();
        assert_eq!(raw::read_until_closed(&mut stream), last_words, "{bytes}");
    }
    bystander.set("k", "v").unwrap();
}

#[test]
fn a_short_datagram_is_counted_and_gets_no_reply() {
    let daemon = Daemon::start();
    let socket = connect_udp(daemon.udp());
    socket.send(&unhex("10000001 0101 00")).unwrap();
    assert_eq!(exchange_udp(&socket, &request(2, GET, 0, &sized(&[b"k"]))), reply(2, code::NOTIN, &[]));
    let counters = daemon.client().stats().unwrap().remove(0);
    assert_eq!((counters.len(), counters[16], counters[19]), (23, 2, 1));
}

#[test]
fn the_largest_classic_message_works_and_a_reply_too_long_for_udp_is_an_error() {
    let daemon = Daemon::start();
    let (mut stream, value) = (connect(daemon.tcp()), vec![7; 65515]);
    assert_eq!(exchange(&mut stream, &request(1, SET, 0, &sized(&[b"k", &value]))), reply(1, code::OK, &[]));
    let get = request(2, GET, 0, &sized(&[b"k"]));
    assert_eq!(exchange(&mut stream, &get), reply(2, code::HIT, &sized(&[&value])));
    assert_eq!(exchange_udp(&connect_udp(daemon.udp()), &get), error(2, SEND));
    daemon.client().set("k", vec![7; 1 << 20]).unwrap();
    assert_eq!(exchange(&mut stream, &get), error(2, SEND));
}

#[test]
fn pipelined_requests_are_answered_in_order_however_they_are_split() {
    let daemon = Daemon::start();
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    for id in 0..60 {
        let value = vec![id as u8; 37 * id as usize % 500];
        requests.extend(frame(&request(2 * id, SET, [0, flag::SYNC][id as usize % 2], &sized(&[b"k", &value]))));
        requests.extend(frame(&request(2 * id + 1, GET, 0, &sized(&[b"k"]))));
        replies.extend([reply(2 * id, code::OK, &[]), reply(2 * id + 1, code::HIT, &sized(&[&value]))]);
    }
    for piece in [requests.len(), 1000, 13, 1] {
        let mut stream = connect(daemon.tcp());
        requests.chunks(piece).for_each(|bytes| stream.write_all(bytes).unwrap());
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        replies.iter().for_each(|reply| assert_eq!(&read_frame(&mut stream), reply));
    }
}

#[test]
fn clients_that_vanish_leave_nothing_behind_and_their_replies_reach_nobody() {
    let mut daemon = Daemon::builder().args(["-c", "1"]).start();
    daemon.client().set_sync("large", vec![1; 60_000]).unwrap();
    let descriptors = daemon.process().socket_count();
    let slow = frame(&request(666, SET, flag::SYNC, &sized(&[b"k", b"v"])));
    let large = frame(&request(666, GET, 0, &sized(&[b"large"])));
    for id in 0..100 {
        connect(daemon.tcp()).write_all(&[slow.clone(), large.repeat(20), slow[..15].to_vec()].concat()).unwrap();
        let next = exchange(&mut connect(daemon.tcp()), &request(id, SET, flag::SYNC, &sized(&[b"next", b"v"])));
        assert_eq!(next, reply(id, code::OK, &[]));
    }
    wait_until("their sockets are closed", || daemon.process().socket_count() <= descriptors);
}

#[test]
fn a_client_that_never_reads_stalls_only_itself_and_gets_every_reply_later() {
    const REQUESTS: u32 = 10_000;
    let mut daemon = Daemon::builder().args(["--memory", "64M"]).start();
    let (mut client, value) = (daemon.client(), vec![1; 60_000]);
    client.set("large", &value).unwrap();
    let mut stalled = connect(daemon.tcp());
    let requests: Vec<_> = (0..REQUESTS).flat_map(|id| frame(&request(id, GET, 0, &sized(&[b"large"])))).collect();
    let mut sender = stalled.try_clone().unwrap();
    let sending = std::thread::spawn(move || sender.write_all(&requests).unwrap());
    for round in 0..200 {
        client.set_sync("k", round.to_string()).unwrap();
    }
    let body = sized(&[&value]);
    (0..REQUESTS).for_each(|id| assert!(read_frame(&mut stalled) == reply(id, code::HIT, &body)));
    sending.join().unwrap();
    assert!(daemon.process().memory_bytes("VmHWM") < 128 << 20, "600 MB of replies must not be buffered");
}

#[test]
fn random_bytes_never_bring_the_daemon_down() {
    let mut daemon = Daemon::start();
    for seed in nmdb_tests::seeds(1) {
        let (mut rng, vectors) = (fastrand::Rng::with_seed(seed), raw::vectors());
        let socket = connect_udp(daemon.udp());
        for _ in 0..1500 {
            let mut bytes = frame(&vectors[rng.usize(..vectors.len())].send);
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..bytes.len().min(40));
                bytes[at] = [0, 1, 2, 0xff, rng.u8(..)][rng.usize(..5)];
            }
            socket.send(&bytes[4..rng.usize(4..=bytes.len().min(1000))]).unwrap();
            let mut stream = connect(daemon.tcp());
            let _ = stream.write_all(&bytes).and_then(|()| stream.shutdown(std::net::Shutdown::Write));
            raw::read_until_closed(&mut stream);
        }
    }
    daemon.client().set_sync("k", "v").unwrap();
    daemon.stop();
}

#[test]
fn reads_keep_a_key_cached_and_bring_it_back() {
    let daemon = Daemon::builder().args(["-c", "1"]).start();
    let mut client = daemon.client();
    client.set("hot", "v").unwrap();
    client.set("cold", "v").unwrap();
    let keys: Vec<_> = (0..30_000).map(|number| number.to_string()).collect();
    let traffic =
        keys.iter().flat_map(|key| [Command::Set { key: key.as_bytes(), value: b"" }, Command::Get { key: b"hot" }]);
    client.pipeline(&traffic.map(Operation::from).collect::<Vec<_>>()).unwrap();
    assert!(client.cache_get("hot").unwrap().is_some());
    assert!(client.cache_get("cold").unwrap().is_none());

    let before = client.stats().unwrap().remove(0);
    assert!(client.get("cold").unwrap().is_some());
    assert!(client.get("absent").unwrap().is_none());
    let after = client.stats().unwrap().remove(0);
    let (cache_misses, store_hits, store_misses) = (11, 12, 13);
    assert_eq!([cache_misses, store_hits, store_misses].map(|index| after[index] - before[index]), [2, 1, 1]);
    assert!(client.cache_get("cold").unwrap().is_some());
}

#[test]
fn a_refused_cas_or_incr_changes_nothing() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.cache_set("k", "1\0").unwrap();
    assert_eq!(client.cas("k", "1\0", "2\0").unwrap(), Outcome::NotFound);
    assert_eq!(client.incr("k", 1).unwrap(), Outcome::NotFound);
    assert_eq!(client.get("k").unwrap().unwrap(), b"1\0");
    client.set("empty", "").unwrap();
    assert_eq!(client.incr("empty", 1).unwrap(), Outcome::NoMatch);
    assert_eq!(client.cache_incr("empty", 1).unwrap(), Outcome::NoMatch);
}
