//! Passwords, TLS, and the limits that keep one client from harming the others.

use std::io::{BufReader, Write};
use std::process::Command;

use nmdb_client::Client;
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, make_certificate, repository, run, wait_until};

use crate::memcached::{ask_text, packet, read_packet};

const NO_AUTH: &str = "-NOAUTH Authentication required.";

#[test]
fn redis_serves_nothing_before_login_and_no_password_is_logged() {
    let daemon = Daemon::builder().redis().password("right-one").args(["--log-level", "debug"]).start();
    let mut client = Redis::connect(daemon.redis());
    for line in ["GET k", "SET k v", "INFO", "MULTI", "EVAL return 0", "FLUSHALL"] {
        assert_eq!(client.ask(line), NO_AUTH, "{line}");
    }
    for line in ["AUTH wrong-one", "AUTH bob right-one", "HELLO 3 AUTH default wrong-one"] {
        assert!(client.ask(line).starts_with("-WRONGPASS"), "{line}");
    }
    assert_eq!([client.ask("AUTH right-one"), client.ask("GET k")], ["OK", "nil"]);
    assert_eq!([client.ask("RESET"), client.ask("GET k")], ["RESET", NO_AUTH]);
    daemon.wait_for_log("a login from");
    assert!(!daemon.log().contains("right-one") && !daemon.log().contains("wrong-one"));
}

#[test]
fn memcached_logs_in_by_sasl_or_by_a_first_set() {
    let daemon = Daemon::builder().memcached().password("secret").start();
    let mut text = BufReader::new(connect(daemon.memcached()));
    for request in ["get a b", "mg a", "flush_all", "stats", "set auth 0 0 9~user nope"] {
        assert!(ask_text(&mut text, request).starts_with("CLIENT_ERROR"), "{request}");
    }
    let reply = ask_text(&mut text, "set auth 0 0 11~user secret~set k 0 0 1~v~get auth k");
    assert_eq!(reply, "STORED\r\nSTORED\r\nVALUE k 0 1\r\nv\r\nEND\r\nMN\r\n");

    let mut binary = connect(daemon.memcached());
    let mut ask = |opcode, key: &[u8], value: &[u8]| {
        binary.write_all(&packet(opcode, b"", key, value, 0)).unwrap();
        let reply = read_packet(&mut binary);
        (reply[7], reply[24..].to_vec())
    };
    assert_eq!(ask(0x20, b"", b""), (0, b"PLAIN".into()));
    assert_eq!([ask(0x21, b"PLAIN", b"\0user\0nope").0, ask(0, b"k", b"").0], [0x20; 2]);
    assert_eq!(ask(0x21, b"PLAIN", b"\0user\0secret").0, 0);
    assert_eq!(ask(0, b"k", b""), (0, b"\0\0\0\0v".into()));
}

#[test]
fn a_password_turns_datagrams_off_unless_the_config_opts_in() {
    assert_eq!(Daemon::builder().password("secret").start().find_endpoint("nmdb", "udp"), None);
    assert!(
        Daemon::builder().password("secret").arg("--open-datagrams").start().find_endpoint("nmdb", "udp").is_some()
    );
}

#[test]
fn a_large_request_before_login_is_refused_on_its_header_alone() {
    let daemon = Daemon::builder().redis().password("secret").start();
    let refusals = [
        ("*2\r\n$4\r\nAUTH\r\n$5000\r\n".into(), "exceeds 4096 bytes"),
        ("*5000\r\n".into(), "invalid multibulk length"),
        ("*1\r\n*1\r\n".into(), "expected '$'"),
        ("x".repeat(4096), "too big inline request"),
        ("POST / HTTP/1.1\r\n".into(), "not HTTP"),
    ];
    for (start, cause) in refusals {
        let mut client = Redis::connect(daemon.redis());
        client.0.get_mut().write_all(start.as_bytes()).unwrap();
        assert!(client.read().to_string().contains(cause), "{cause}");
    }
}

#[test]
fn connections_beyond_the_limit_are_closed_at_once() {
    let daemon = Daemon::builder().redis().args(["--max-connections", "2"]).start();
    let mut admitted = [(); 2].map(|()| Redis::connect(daemon.redis()));
    admitted.iter_mut().for_each(|client| assert_eq!(client.ask("PING"), "PONG"));
    assert_eq!(read_until_closed(&mut connect(daemon.redis())), b"");
    assert_eq!(admitted[0].ask("PING"), "PONG");
}

/// The daemon is frozen while both clients send, so that it finds their requests in the same turn.
#[test]
fn a_deep_pipeline_gets_a_bounded_share_of_a_turn() {
    let mut daemon = Daemon::builder().redis().start();
    let [mut greedy, mut modest] = [(); 2].map(|()| Redis::connect(daemon.redis()));
    assert_eq!([greedy.ask("SET n 0"), modest.ask("PING")], ["OK", "PONG"]);
    daemon.process().freeze();
    greedy.0.get_mut().write_all(&Redis::encode(&["INCR", "n"]).repeat(2000)).unwrap();
    modest.send(&["GET", "n"]);
    daemon.signal(nix::sys::signal::Signal::SIGCONT);
    let seen: u32 = modest.read().to_string().parse().unwrap();
    assert!(seen <= 256, "{seen} requests of the pipeline went first");
    wait_until("the pipeline ends", || modest.ask("GET n") == "2000");
}

#[test]
fn every_protocol_is_served_over_tls() {
    let builder = Daemon::builder().args("--tls 127.0.0.1:0 --redis tls://127.0.0.1:0".split(' '));
    let builder = builder.args(["--memcached", "tls://127.0.0.1:0"]);
    assert!(builder.refused().contains("--tls-certificate"));
    let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| builder.scratch(name).display().to_string());
    let builder = builder.args(["--tls-certificate", &certificate, "--tls-key", &key]);
    let check = builder.command().arg("--check").output().unwrap();
    assert!(!check.status.success() && String::from_utf8_lossy(&check.stderr).contains("certificate.pem"));
    make_certificate(&certificate, &key);
    assert!(builder.command().arg("--check").output().unwrap().status.success());
    let mut daemon = builder.start();
    for _ in 0..6 {
        assert_eq!(daemon.status()["address"], daemon.tcp().to_string(), "peers are told the plain port");
        daemon.restart();
    }

    Client::connect(&format!("{}?ca={certificate}", daemon.endpoint("tls"))).unwrap().set(b"k", b"hidden").unwrap();
    for (protocol, reply) in [("redis", "$6\r\nhidden\r\n+OK\r\n"), ("memcached", "VALUE k 0 6\r\nhidden\r\nEND\r\n")] {
        std::fs::write(daemon.scratch("request"), "get k\r\nquit\r\n").unwrap();
        let mut openssl = Command::new("openssl");
        openssl.args(["s_client", "-quiet", "-verify_return_error", "-CAfile", &certificate, "-connect"]);
        openssl.arg(daemon.address(protocol, "tls").to_string());
        let output = openssl.stdin(std::fs::File::open(daemon.scratch("request")).unwrap()).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), reply, "{output:?}");
    }
    let mut plain = Redis::connect(daemon.address("redis", "tls"));
    plain.send(&["GET", "k"]);
    assert!(!String::from_utf8_lossy(&read_until_closed(&mut plain.0)).contains("hidden"));
}

#[test]
fn no_port_runs_the_body_of_an_http_request() {
    let daemon = Daemon::builder().redis().memcached().start();
    let heads = ["POST / HTTP/1.1", "PUT /a HTTP/1.0", "GET / HTTP/1.1", "host:nmdb", "Content-Type: text/plain"];
    for (address, body) in
        [(daemon.memcached(), "set k 0 0 1\r\nv"), (daemon.redis(), "SET k v"), (daemon.tcp(), "SET k v")]
    {
        for head in heads {
            let mut stream = connect(address);
            stream.write_all(format!("{head}\r\n\r\n{body}\r\n").as_bytes()).unwrap();
            read_until_closed(&mut stream);
            assert_eq!(daemon.client().get("k").unwrap(), None, "{head}");
        }
    }
    // Keys and values may look like HTTP.
    let mut redis = Redis::connect(daemon.redis());
    redis.0.get_mut().write_all(b"SET / HTTP/1.1\r\nGET HTTP/1.1\r\n").unwrap();
    assert_eq!([redis.read().to_string(), redis.read().to_string()], ["OK", "nil"]);
    let reply = ask_text(&mut BufReader::new(connect(daemon.memcached())), "get / HTTP/1.1");
    assert_eq!(reply, "VALUE / 0 8\r\nHTTP/1.1\r\nEND\r\nMN\r\n");
}

#[test]
fn a_certificate_as_openssl_makes_it_is_accepted_or_its_fault_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let openssl = |words: &str| run(Command::new("openssl").args(words.split(' ')).current_dir(&folder));
    openssl("ecparam -name prime256v1 -genkey -out key");
    openssl("ecparam -name prime256v1 -genkey -out other-key");
    let names = "-addext subjectAltName=IP:127.0.0.1";
    openssl(&format!("req -x509 -key key -subj /CN=nmdb {names} -out own"));
    openssl(&format!("req -x509 -key other-key -subj /CN=nmdb {names} -out other"));
    openssl("req -x509 -key key -subj /CN=nmdb -addext subjectAltName=IP:127.0.0.2 -out elsewhere");
    openssl("req -x509 -key key -subj /CN=127.0.0.1 -out nameless");
    openssl("x509 -in own -key key -days -1 -out expired");
    let serving = |certificate: &str| {
        let files = ["--tls-certificate", &path(certificate), "--tls-key", &path("key")];
        Daemon::builder().args(["--tls", "127.0.0.1:0"]).args(files)
    };
    let connect = |certificate: &str, authority: &str| {
        let daemon = serving(certificate).start();
        Client::connect(&format!("{}?ca={}", daemon.endpoint("tls"), path(authority))).map(drop)
    };
    connect("own", "own").unwrap();
    for (certificate, authority, cause) in [
        ("own", "other", "?ca="),
        ("elsewhere", "elsewhere", "not valid for name"),
        ("nameless", "nameless", "-addext subjectAltName="),
        ("expired", "expired", "expired"),
    ] {
        let said = connect(certificate, authority).unwrap_err().to_string();
        assert!(said.contains(cause), "{certificate}: {said}");
    }
    assert!(serving("other").refused().contains("is not the key of"));
    std::fs::copy(repository("tests/data/certificate-v1.pem"), path("old")).unwrap();
    let said = serving("old").refused();
    assert!(said.contains("X.509 version 1") && said.contains("openssl req -x509"), "{said}");
}
