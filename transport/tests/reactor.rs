//! The reactor's promises, through real sockets.

mod support;

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nmdb_transport::Endpoint;
use nmdb_transport::link::Link;
use nmdb_transport::reactor::{Datagrams, Event, FileLimit, Reactor, StreamId};

use support::{PATIENCE, append, await_event, echo, exchange, listening, noise, run};

fn accept(reactor: &mut Reactor, endpoint: &Endpoint) -> (TcpStream, StreamId) {
    let client = TcpStream::connect(endpoint.to_string()).unwrap();
    let id = run(reactor, |_, event| if let Event::Accepted { stream, .. } = event { Some(stream) } else { None });
    (client, id)
}

#[test]
fn a_long_pipeline_is_echoed_without_deadlock() {
    let directory = tempfile::tempdir().unwrap();
    for endpoint in ["127.0.0.1:0".into(), format!("unix://{}/socket", directory.path().display())] {
        let (mut reactor, endpoint) = listening(&endpoint);
        let client = thread::spawn(move || exchange(Link::connect(&endpoint, PATIENCE).unwrap(), 24 << 20));
        echo(&mut reactor);
        client.join().unwrap();
    }
}

#[test]
fn many_busy_streams_each_get_their_own_bytes() {
    // More than one batch of io_uring, with some that block and some that vanish.
    const STREAMS: usize = 300;
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    let mut clients: Vec<_> = (0..STREAMS).map(|_| accept(&mut reactor, &endpoint)).collect();
    let length = |index: usize| if index.is_multiple_of(100) { (6 << 20) + index } else { 1 + index };
    for (index, (client, _)) in clients.iter_mut().enumerate() {
        client.write_all(&noise(1 + index)).unwrap();
    }
    let mut read = 0;
    run(&mut reactor, |_, event| {
        read += usize::from(matches!(event, Event::Input(_)));
        (read == STREAMS).then_some(())
    });
    for (index, &(_, id)) in clients.iter().enumerate() {
        assert_eq!(reactor.input(id), noise(1 + index));
        append(&mut reactor, id, &noise(length(index)));
        reactor.close(id);
    }
    let reader = thread::spawn(move || {
        for (index, (mut client, _)) in clients.into_iter().enumerate().filter(|(index, _)| index % 7 != 2) {
            let mut received = Vec::new();
            client.read_to_end(&mut received).unwrap();
            assert!(received == noise(length(index)));
        }
    });
    let mut closed = 0;
    run(&mut reactor, |_, event| {
        closed += usize::from(matches!(event, Event::Closed(_)));
        (closed == STREAMS).then_some(())
    });
    reader.join().unwrap();
}

#[test]
fn input_stops_at_the_limit_and_goes_on_when_it_is_raised() {
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    let (mut client, id) = accept(&mut reactor, &endpoint);
    reactor.stream(id).unwrap().set_input_limit(100);
    let writer = thread::spawn(move || client.write_all(&noise(5 << 20)).unwrap());
    await_event(&mut reactor, Event::Input(id));
    let mut events = Vec::new();
    reactor.poll(Duration::ZERO, &mut events);
    assert_eq!((reactor.input(id).len(), events.len()), (100, 0));

    reactor.stream(id).unwrap().set_input_limit(6 << 20);
    await_event(&mut reactor, Event::Ended(id));
    assert!(reactor.input(id) == noise(5 << 20));
    assert!(reactor.buffered_bytes() >= 5 << 20);
    writer.join().unwrap();

    reactor.stream(id).unwrap().consume(5 << 20);
    let start = Instant::now();
    while reactor.buffered_bytes() > 0 {
        assert!(start.elapsed() < PATIENCE, "an idle reactor still holds buffers");
        reactor.flush();
        reactor.poll(Duration::from_millis(100), &mut events);
    }
}

#[test]
fn streams_share_a_turns_read_ahead() {
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    let mut streams = [(); 3].map(|()| accept(&mut reactor, &endpoint));
    reactor.set_read_ahead(1000);
    for (client, id) in &mut streams {
        let stream = reactor.stream(*id).unwrap();
        stream.set_input_limit(100);
        stream.allow_read_ahead(800);
        client.write_all(&noise(5000)).unwrap();
        let start = Instant::now();
        while !reactor.has_arrived(*id, 5000) {
            assert!(start.elapsed() < PATIENCE, "the input does not arrive");
        }
        assert!(!reactor.has_arrived(*id, 5001));
    }
    for expected in [1300, 2300, 2400, 2400] {
        reactor.flush();
        reactor.poll(Duration::ZERO, &mut Vec::new());
        assert_eq!(streams.iter().map(|(_, id)| reactor.input(*id).len()).sum::<usize>(), expected);
    }
}

#[test]
fn a_connection_that_would_take_a_reserved_descriptor_is_closed_at_once() {
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    reactor.set_file_limit(FileLimit(3));
    let mut client = TcpStream::connect(endpoint.to_string()).unwrap();
    let (mut events, start) = (Vec::new(), Instant::now());
    while reactor.take_turned_away() == 0 {
        reactor.poll(Duration::from_millis(100), &mut events);
        assert!(events.is_empty() && start.elapsed() < PATIENCE, "{events:?}");
    }
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    reactor.set_file_limit(FileLimit(u64::MAX));
    accept(&mut reactor, &endpoint);
}

#[test]
fn a_half_closed_client_gets_all_output_before_the_close() {
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    let (mut client, id) = accept(&mut reactor, &endpoint);
    client.shutdown(Shutdown::Write).unwrap();
    await_event(&mut reactor, Event::Ended(id));
    append(&mut reactor, id, &noise(8 << 20));
    reactor.close(id);
    let reader = thread::spawn(move || {
        let mut received = Vec::new();
        client.read_to_end(&mut received).map(|_| received)
    });
    await_event(&mut reactor, Event::Closed(id));
    assert!(reader.join().unwrap().unwrap() == noise(8 << 20));
}

#[test]
fn the_last_reply_survives_unread_input_and_a_peer_that_never_closes() {
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    let (mut client, id) = accept(&mut reactor, &endpoint);
    client.write_all(&[0; 1000]).unwrap();
    append(&mut reactor, id, b"no");
    reactor.close(id);
    await_event(&mut reactor, Event::Closed(id));
    let mut received = Vec::new();
    client.read_to_end(&mut received).unwrap();
    assert_eq!(received, b"no");
}

#[test]
fn a_dead_id_never_reaches_the_next_client() {
    let (mut reactor, endpoint) = listening("127.0.0.1:0");
    let (_first, old) = accept(&mut reactor, &endpoint);
    reactor.abort(old);
    reactor.abort(old);
    let mut events = Vec::new();
    reactor.poll(PATIENCE, &mut events);
    assert_eq!(events, [Event::Closed(old)]);
    let (_second, new) = accept(&mut reactor, &endpoint);
    assert_eq!(new.index(), old.index());
    reactor.abort(old);
    assert!(reactor.stream(old).is_none() && reactor.stream(new).is_some());
}

#[test]
fn an_outgoing_stream_delivers_early_output_or_is_closed() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let (mut reactor, endpoint) = (Reactor::new().unwrap(), Endpoint::Tcp(server.local_addr().unwrap()));
    let id = reactor.connect(&endpoint).unwrap();
    append(&mut reactor, id, b"early");
    reactor.close(id);
    await_event(&mut reactor, Event::Closed(id));
    assert_eq!(std::io::read_to_string(server.accept().unwrap().0).unwrap(), "early");

    drop(server);
    let id = reactor.connect(&endpoint).unwrap();
    await_event(&mut reactor, Event::Closed(id));
}

#[test]
fn datagrams_are_answered_to_their_senders() {
    let (mut reactor, endpoint) = listening("udp://127.0.0.1:0");
    let sizes = [1, 1000, 65_507];
    let mut links = sizes.map(|_| Link::connect(&endpoint, PATIENCE).unwrap());
    links.iter_mut().zip(sizes).for_each(|(link, size)| link.send(&noise(size)).unwrap());
    let (mut batch, mut answered) = (Datagrams::default(), 0);
    run(&mut reactor, |reactor, event| {
        let Event::Datagrams(listener) = event else { return None };
        reactor.receive(listener, &mut batch);
        for (peer, datagram) in batch.iter() {
            assert!(peer.socket_addr().unwrap().ip().is_loopback());
            reactor.send_to(listener, &peer, &noise(70_000));
            reactor.send_to(listener, &peer, datagram);
            answered += 1;
        }
        (answered == sizes.len()).then_some(())
    });
    assert_eq!(reactor.datagram_send_drops(), 3);
    for (link, size) in links.iter_mut().zip(sizes) {
        let mut received = Vec::new();
        link.receive(&mut received, PATIENCE).unwrap();
        assert!(received == noise(size));
        assert_eq!(link.receive(&mut received, Duration::ZERO).unwrap_err().kind(), ErrorKind::TimedOut);
    }
}

#[test]
fn the_kernels_drops_are_counted() {
    let (reactor, endpoint) = listening("udp://127.0.0.1:0");
    let mut link = Link::connect(&endpoint, PATIENCE).unwrap();
    assert_eq!(reactor.datagram_drops(), 0);
    (0..400).for_each(|_| link.send(&[0; 60_000]).unwrap());
    assert!((1..400).contains(&reactor.datagram_drops()));
}

#[test]
fn an_address_in_use_is_refused_by_name() {
    for endpoint in ["127.0.0.1:0", "udp://127.0.0.1:0"] {
        let (mut reactor, endpoint) = listening(endpoint);
        let error = reactor.listen(&endpoint).unwrap_err();
        assert!(!error.is_unsupported());
        assert!(error.to_string().contains(&format!("{endpoint}: Address already in use")), "{error}");
    }
}

#[test]
fn only_a_stale_socket_file_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let endpoint = Endpoint::Unix(path.clone());
    drop(UnixListener::bind(&path).unwrap());
    let (reactor, _) = listening(&endpoint.to_string());
    Reactor::new().unwrap().listen(&endpoint).unwrap_err();
    UnixStream::connect(&path).unwrap();
    drop(reactor);
    assert!(!path.exists());

    std::fs::write(&path, "data").unwrap();
    Reactor::new().unwrap().listen(&endpoint).unwrap_err();
    assert_eq!(std::fs::read(&path).unwrap(), b"data");
}

#[test]
fn a_watch_is_reported_while_it_is_readable() {
    let (mut reactor, mut events) = (Reactor::new().unwrap(), Vec::new());
    let (mut writer, mut reader) = UnixStream::pair().unwrap();
    let watch = reactor.watch(reader.as_fd()).unwrap();
    writer.write_all(b"x").unwrap();
    for timeout in [Duration::ZERO, Duration::MAX] {
        reactor.poll(timeout, &mut events);
        assert_eq!(events, [Event::Ready(watch)]);
    }
    reader.read_exact(&mut [0]).unwrap();
    reactor.poll(Duration::from_millis(1), &mut events);
    assert_eq!(events, []);
}

/// A self-signed certificate for `localhost`, and its key.
fn certificate(directory: &Path, name: &str) -> (PathBuf, PathBuf) {
    let (chain, key) = (directory.join(format!("{name}.pem")), directory.join(format!("{name}.key")));
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
                   -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE";
    let mut openssl = Command::new("openssl");
    openssl.args(request.split_whitespace()).arg("-out").arg(&chain).arg("-keyout").arg(&key);
    assert!(openssl.output().unwrap().status.success());
    (chain, key)
}

fn listening_with_tls(chain: &Path, key: &Path) -> (Reactor, u16) {
    let mut reactor = Reactor::new().unwrap();
    let listener = reactor.listen_tls(&"127.0.0.1:0".parse().unwrap(), chain, key).unwrap();
    let Endpoint::Tcp(address) = reactor.local_endpoint(listener) else { panic!("TLS listens on TCP") };
    (reactor, address.port())
}

fn tls(host: &str, port: u16, authority: &Path) -> Endpoint {
    format!("tls://{host}:{port}?ca={}", authority.display()).parse().unwrap()
}

#[test]
fn tls_carries_a_long_pipeline() {
    let directory = tempfile::tempdir().unwrap();
    let (chain, key) = certificate(directory.path(), "server");
    let (mut reactor, port) = listening_with_tls(&chain, &key);
    let client =
        thread::spawn(move || exchange(Link::connect(&tls("localhost", port, &chain), PATIENCE).unwrap(), 16 << 20));
    echo(&mut reactor);
    client.join().unwrap();
}

#[test]
fn tls_delivers_what_it_has_decrypted_without_further_traffic() {
    let directory = tempfile::tempdir().unwrap();
    let (chain, key) = certificate(directory.path(), "server");
    let (mut reactor, port) = listening_with_tls(&chain, &key);
    let client = reactor.connect(&tls("localhost", port, &chain)).unwrap();
    append(&mut reactor, client, &noise(3000));
    let mut received = Vec::new();
    run(&mut reactor, |reactor, event| {
        match event {
            Event::Accepted { stream, .. } => reactor.stream(stream)?.set_input_limit(100),
            Event::Input(id) => {
                received.extend_from_slice(reactor.input(id));
                let len = reactor.input(id).len();
                reactor.stream(id)?.consume(len);
            }
            _ => {}
        }
        (received.len() == 3000).then_some(())
    });
    assert!(received == noise(3000));
    reactor.close(client);
    run(&mut reactor, |_, event| matches!(event, Event::Ended(id) if id != client).then_some(()));
}

#[test]
fn tls_refuses_a_wrong_name_a_wrong_authority_and_plain_text() {
    let directory = tempfile::tempdir().unwrap();
    let ((chain, key), (other, _)) = (certificate(directory.path(), "server"), certificate(directory.path(), "other"));
    let (mut reactor, port) = listening_with_tls(&chain, &key);
    let closed = |_: &mut Reactor, event| matches!(event, Event::Closed(_)).then_some(());
    for endpoint in [tls("127.0.0.1", port, &chain), tls("localhost", port, &other)] {
        let client = thread::spawn(move || Link::connect(&endpoint, PATIENCE).err().unwrap().to_string());
        run(&mut reactor, closed);
        assert!(client.join().unwrap().contains("invalid peer certificate"));
    }
    let mut plain = TcpStream::connect(("127.0.0.1", port)).unwrap();
    plain.write_all(b"get key\r\n").unwrap();
    run(&mut reactor, closed);
}

#[test]
fn an_unusable_certificate_or_key_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let ((chain, key), (_, other)) = (certificate(directory.path(), "server"), certificate(directory.path(), "other"));
    let missing = directory.path().join("missing");
    for (chain, key, culprit) in [(&missing, &key, &missing), (&key, &other, &key), (&chain, &other, &other)] {
        let error = Reactor::new().unwrap().listen_tls(&"127.0.0.1:0".parse().unwrap(), chain, key).unwrap_err();
        assert!(error.to_string().contains(&format!("cannot use {}", culprit.display())), "{error}");
    }
}
