//! An expired key is never served, and goes away without being read.

use std::io::BufReader;
use std::time::Duration;

use nmdb_tests::raw::connect;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, run, wait_until};

use crate::memcached::ask_text;

#[test]
fn a_key_that_expires_while_the_daemon_is_down_is_not_served() {
    let mut daemon = Daemon::builder().redis().memcached().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!([redis.ask("SET short v PX 300"), redis.ask("SET long v EX 9000")], ["OK"; 2]);
    assert_eq!(redis.ask("HSETEX hash PX 300 FIELDS 1 f v"), "1");
    daemon.kill();
    std::thread::sleep(Duration::from_millis(301));
    daemon.restart();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!([redis.ask("EXISTS short hash"), redis.ask("KEYS *")], ["0", "[long]"]);
    assert!((8000..=9000).contains(&redis.ask("TTL long").parse::<i32>().unwrap()));
    assert_eq!(ask_text(&mut BufReader::new(connect(daemon.memcached())), "get short"), "END\r\nMN\r\n");
    assert_eq!(daemon.client().get(b"short").unwrap(), None);
}

#[test]
fn expired_keys_are_reclaimed_without_being_read() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    redis.eval("for n = 1, 300 do redis.call('set', n, n, 'px', 200) end redis.call('set', 'kept', 1)");
    wait_until("the cache lets them go", || daemon.status()["buckets"][0]["cached_items"] == 1);
    assert_eq!(daemon.status()["buckets"][0]["expired"], 300);
    assert_eq!(redis.ask("DBSIZE"), "1");
}

#[test]
fn a_hash_loses_its_fields_one_by_one_and_goes_with_the_last() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!([redis.ask("HSET h a 1 b 2"), redis.ask("HPEXPIRE h 50 FIELDS 1 a")], ["2", "[1]"]);
    wait_until("the field expires", || redis.ask("HGETALL h") == "[b 2]");
    assert_eq!([redis.ask("HEXPIRE h 9000 FIELDS 1 b"), redis.ask("TTL h")], ["[1]", "-1"]);
    assert_eq!(redis.ask("HPEXPIRE h 50 FIELDS 1 b"), "[1]");
    wait_until("the key expires", || redis.ask("TYPE h") == "none");
}

#[test]
fn setting_an_expiry_never_stores_a_cache_only_value() {
    let daemon = Daemon::builder().redis().memcached().start();
    let cli = |line: &str| run(daemon.cli().args(line.split(' ')));
    let (mut redis, mut memcached) = (Redis::connect(daemon.redis()), BufReader::new(connect(daemon.memcached())));
    for way in ["expire s 1h", "persist s", "EXPIRE s 3600", "GETEX s EX 3600", "touch s 3600", "gat 3600 s"] {
        ["set s durable --sync", "set s scratch --cache"].into_iter().for_each(|line| _ = cli(line));
        match way.split(' ').next().unwrap() {
            "expire" | "persist" => cli(way),
            "touch" | "gat" => ask_text(&mut memcached, way),
            _ => redis.ask(way),
        };
        assert_eq!(cli("get s").trim_end(), "scratch", "{way}");
        cli("del s --cache");
        assert_eq!(cli("get s").trim_end(), "durable", "{way}");
    }
}

#[test]
fn a_hash_goes_with_its_last_field_whoever_has_set_the_keys_expiry() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    for (line, ttl) in [("persist h", -1..0), ("expire h 1h", 3000..3601)] {
        assert_eq!([redis.ask("HSETEX h EX 9000 FIELDS 1 f v"), redis.ask("EXPIRE h 7000")], ["1"; 2]);
        run(daemon.cli().args(line.split(' ')));
        assert!(ttl.contains(&redis.ask("TTL h").parse().unwrap()), "{line}");

        assert_eq!(redis.ask("HPEXPIRE h 1500 FIELDS 1 f"), "[1]");
        run(daemon.cli().args(line.split(' ')));
        wait_until("the field expires", || redis.ask("HGET h f") == "nil");
        assert_eq!([redis.ask("EXISTS h"), redis.ask("KEYS *")], ["0", "[]"], "{line}");
    }
}
