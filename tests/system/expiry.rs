//! An expired key is never served, and goes away without being read.

use std::io::BufReader;
use std::time::Duration;

use nmdb_tests::raw::connect;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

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
