//! Large values, which are sent from the cache without a copy and received in turns.

use std::io::Write;

use nmdb_tests::raw::{connect, read_bytes};
use nmdb_tests::redis::{Redis, latin1};
use nmdb_tests::{Daemon, value};

const LARGE_BYTES: usize = 3 << 20;

#[test]
fn a_reader_that_lags_gets_each_value_as_it_was_at_its_place_in_the_pipeline() {
    let daemon = Daemon::builder().redis().args(["--durability", "cache"]).start();
    let (mut redis, mut client) = (Redis::connect(daemon.redis()), daemon.client());
    let large = |write| value("large", write, LARGE_BYTES);
    client.set("large", large(0)).unwrap();
    client.set("small", "s").unwrap();
    // Far more than the sockets hold, so replies leave whole, in part, and not at all at the first try.
    let round = [&["GET", "small"][..], &["GET", "large"], &["SETRANGE", "large", "5", "#"], &["GET", "large"]];
    let requests = [Redis::encode(&["GET", "large"]).repeat(4), round.map(Redis::encode).concat().repeat(3)];
    redis.0.get_mut().write_all(&requests.concat()).unwrap();
    let (old, mut new) = (latin1(&large(0)), large(0));
    new[5] = b'#';
    let (new, length) = (latin1(&new), LARGE_BYTES.to_string());
    let rounds = [["s", &old, &length, &new], ["s", &new, &length, &new], ["s", &new, &length, &new]];
    for (index, expected) in [[&old[..]; 4]].iter().chain(&rounds).flatten().enumerate() {
        assert!(redis.read().to_string() == *expected, "reply {index}");
    }
}

#[test]
fn a_large_value_stays_behind_a_reply_that_waits_for_the_disk() {
    let daemon = Daemon::builder().memcached().args(["--durability", "sync"]).start();
    let (mut stream, large) = (connect(daemon.memcached()), value("large", 0, 100_000));
    daemon.client().set_sync("large", &large).unwrap();
    stream.write_all(b"get large\r\nset other 0 0 1\r\nx\r\nget large\r\n").unwrap();
    let hit = [b"VALUE large 0 100000\r\n", &large[..], b"\r\nEND\r\n"].concat();
    let expected = [&hit[..], b"STORED\r\n", &hit].concat();
    assert!(read_bytes(&mut stream, expected.len()) == expected);
}

#[test]
fn many_clients_that_write_large_values_at_once_all_get_through() {
    let daemon = Daemon::builder().args(["-b", "null"]).start();
    std::thread::scope(|scope| {
        for (number, mut client) in (0..12).map(|number| (number, daemon.client())) {
            scope.spawn(move || {
                let key = format!("key:{number}");
                for written in (0..4).map(|write| value(&key, write, 1 << 20)) {
                    client.set(&key, &written).unwrap();
                    assert!(client.get(&key).unwrap() == Some(written), "{key}");
                }
            });
        }
    });
}
