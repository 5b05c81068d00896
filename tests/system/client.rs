//! The Rust client against real daemons, and against stand-ins that misbehave in one chosen way.

use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::time::Duration;

use nix::sys::signal::Signal;
use nmdb_client::{Answer, Client, Command, Condition, Error, Options, Outcome, RefusalKind, Store};
use nmdb_tests::raw::{connect, exchange, frame, read_frame, read_until_closed, unhex};
use nmdb_tests::{Daemon, PATIENCE, wait_until};

/// A reply with the id of `request`.
fn reply_to(request: &[u8], rest: &str) -> Vec<u8> {
    [&[request[0] & 0x0f], &request[1..4], &unhex(rest)[..]].concat()
}

#[test]
fn versions_guard_writes_and_keys_expire() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let only = |condition| Store { condition, flags: 7, ..Store::default() };
    assert_eq!(client.store("k", "0", only(Condition::Present)).unwrap(), Outcome::NotFound);
    let Outcome::Done(version) = client.store("k", "1", only(Condition::Absent)).unwrap() else { panic!() };
    let item = client.fetch("k").unwrap().unwrap();
    assert_eq!((item.version, item.flags, item.ttl_ms), (version, 7, None));
    assert!(matches!(client.store("k", "2", only(Condition::Version(version))).unwrap(), Outcome::Done(_)));
    assert_eq!(client.store("k", "3", only(Condition::Version(version))).unwrap(), Outcome::NoMatch);
    assert!(client.touch("k", Some(Duration::from_micros(1))).unwrap());
    wait_until("the key expires", || client.get("k").unwrap().is_none());
}

#[test]
fn large_values_work_and_one_too_large_leaves_the_connection_usable() {
    let daemon = Daemon::builder().args(["--max-value", "4M"]).start();
    let (mut client, value) = (daemon.client(), vec![9; 4 << 20]);
    client.set("k", &value).unwrap();
    for size in [(4 << 20) + 1, 20 << 20] {
        let error = client.set("k", vec![1; size]).unwrap_err();
        assert!(error.refusal_kind() == Some(RefusalKind::TooLarge) && error.to_string().contains("--max-value"));
    }
    assert!(client.get("k").unwrap() == Some(value));
}

#[test]
fn long_pipelines_keep_their_order_on_streams_and_datagrams() {
    let daemon = Daemon::builder().unix().start();
    for carrier in ["tcp", "unix", "udp"] {
        let mut client = Client::connect(&daemon.endpoint(carrier)).unwrap();
        client.set("n", "0\0").unwrap();
        let answers = client.pipeline(&[Command::Incr { key: b"n", delta: 1 }.into(); 1500]).unwrap();
        assert!(answers.into_iter().eq((1..=1500).map(Answer::Integer)), "{carrier}");
    }
}

#[test]
fn a_password_is_needed_and_checked() {
    let daemon = Daemon::builder().password("sesame").start();
    for password in [None, Some(b"wrong".to_vec())] {
        let connected = Client::connect_with(&daemon.endpoint("tcp"), Options { password, ..Options::default() });
        assert_eq!(connected.err().unwrap().refusal_kind(), Some(RefusalKind::Unauthenticated));
    }
    daemon.client().set("k", "v").unwrap();
}

#[test]
fn it_falls_back_to_the_next_server_and_reconnects_after_a_restart() {
    let (mut first, mut second) = (Daemon::start(), Daemon::start());
    let absent = format!("unix://{}", first.scratch("absent").display());
    let mut client = Client::connect(&[absent, first.endpoint("tcp"), second.endpoint("tcp")].join(",")).unwrap();
    client.set("k", "first").unwrap();
    first.restart();
    client.set("k", "first again").unwrap();
    first.kill();
    client.set("k", "second").unwrap();
    assert_eq!(second.client().get("k").unwrap().unwrap(), b"second");
    second.kill();
    assert!(matches!(client.set("k", "nobody"), Err(Error::Unreachable(failures)) if failures.len() == 3));
}

#[test]
fn a_write_that_times_out_is_not_repeated() {
    let mut daemon = Daemon::start();
    let mut client = daemon.client();
    client.set("n", "0\0").unwrap();
    daemon.process().freeze();
    client.set_timeout(Duration::from_millis(50));
    assert!(client.incr("n", 1).unwrap_err().is_unknown_outcome());
    daemon.signal(Signal::SIGCONT);
    client.set_timeout(PATIENCE);
    wait_until("the write is applied", || client.get("n").unwrap().unwrap() != b"0\0");
    assert_eq!(client.incr("n", 0).unwrap(), Outcome::Done(1));
}

#[test]
fn a_lost_read_is_sent_again_a_stale_reply_is_ignored_and_a_lost_write_times_out() {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let options = Options { classic: true, ..Options::default() };
    let mut client = Client::connect_with(&format!("udp://{}", server.local_addr().unwrap()), options).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut request = [0; 100];
            server.recv(&mut request).unwrap();
            let (_, peer) = server.recv_from(&mut request).unwrap();
            server.send_to(&unhex("0fffffff 00000801 00000001 6f"), peer).unwrap();
            server.send_to(&reply_to(&request, "00000801 00000001 6e"), peer).unwrap();
        });
        assert_eq!(client.get("k").unwrap().unwrap(), b"n");
    });
    client.set_timeout(Duration::from_millis(600));
    assert!(client.set("k", "v").unwrap_err().is_unknown_outcome());
    server.set_nonblocking(true).unwrap();
    let mut request = [0; 100];
    let commands = std::iter::from_fn(|| server.recv(&mut request).ok().map(|_| [request[4], request[5]]));
    assert_eq!(commands.filter(|command| *command == [1, 2]).count(), 1);
}

#[test]
fn it_speaks_the_classic_protocol_to_a_server_that_does_not_know_hello() {
    let (daemon, original) = (Daemon::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = original.local_addr().unwrap().to_string();
    let mut upstream = connect(daemon.tcp());
    let proxy = std::thread::spawn(move || {
        let (mut stream, _) = original.accept().unwrap();
        let hello = read_frame(&mut stream);
        stream.write_all(&frame(&reply_to(&hello, "00000800 00000104"))).unwrap();
        for _ in 0..2 {
            let reply = exchange(&mut upstream, &read_frame(&mut stream));
            stream.write_all(&frame(&reply)).unwrap();
        }
        assert_eq!(read_until_closed(&mut stream), b"");
    });
    let mut client = Client::connect(&address).unwrap();
    client.set("k", "v").unwrap();
    assert_eq!(client.set("k", vec![0; 70_000]).unwrap_err().refusal_kind(), Some(RefusalKind::TooLarge));
    assert_eq!(client.get("k").unwrap().unwrap(), b"v");
    drop(client);
    proxy.join().unwrap();
}

#[test]
fn shards_get_the_keys_that_the_original_library_gives_them() {
    let mut daemons = [Daemon::start(), Daemon::start()];
    let mut client = Client::sharded(Options::default());
    daemons.iter().for_each(|daemon| client.add_shard(daemon.endpoint("tcp").parse().unwrap()).unwrap());
    let keys = [&b"user:1001"[..], b"hello"];
    client.pipeline(&keys.map(|key| Command::Set { key, value: key }.into())).unwrap();
    assert_eq!(
        client.pipeline(&keys.map(|key| Command::Get { key }.into())).unwrap(),
        keys.map(|key| Answer::Bytes(key.into()))
    );
    daemons.sort_by_key(|daemon| daemon.tcp().port().swap_bytes());
    assert_eq!(daemons.each_ref().map(|daemon| daemon.client().firstkey().unwrap().unwrap()), [keys[1], keys[0]]);
    assert!(matches!(client.firstkey(), Err(Error::Usage(_))));
}
