//! The pages of a collection go when it does, and not before.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nmdb_client::Level;
use nmdb_tests::collections::kill_and_check;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

use super::{reclaimed, repeat, small};

fn cached_items(daemon: &Daemon) -> u64 {
    daemon.status()["buckets"][0]["cached_items"].as_u64().unwrap()
}

#[test]
fn every_way_to_lose_a_collection_frees_its_pages_and_no_others() {
    for durability in ["async", "cache"] {
        let mut daemon = Daemon::builder().redis().memcached().args(["--durability", durability]).start();
        let mut redis = Redis::connect(daemon.redis());
        repeat(&mut redis, 1500, "'ZADD', '{k}kept', i, 'member' .. i");
        let kept = cached_items(&daemon);
        for key in ["deleted", "overwritten", "expired", "flushed", "classic", "memcached"] {
            assert_eq!(redis.ask(&format!("COPY {{k}}kept {key}")), "1");
        }
        let talk = [
            "RENAME {k}kept {k}renamed",
            "MOVE {k}renamed 2",
            "SWAPDB 2 3",
            "DEL deleted",
            "SET overwritten x",
            "PEXPIRE expired 300",
        ];
        talk.iter()
            .chain(&["MOVE flushed 1", "SELECT 1", "FLUSHDB", "SELECT 3"])
            .for_each(|line| assert!(["OK", "1"].contains(&&*redis.ask(line))));
        assert!(daemon.client().get("classic").unwrap_err().to_string().contains("holds a zset"));
        daemon.client().del("classic").unwrap();
        let mut memcached = Redis::connect(daemon.memcached());
        std::io::Write::write_all(memcached.0.get_mut(), b"append memcached 0 0 1\r\nx\r\ndelete memcached\r\n")
            .unwrap();
        assert!(memcached.read().to_string().contains("holds a zset") && memcached.read().to_string() == "ELETED");
        wait_until("only one collection and a string are left", || cached_items(&daemon) == kept + 1);
        assert_eq!(redis.ask("ZRANK {k}renamed member1500"), "1499");
        assert_eq!(redis.ask("ZUNIONSTORE again 1 {k}renamed"), "1500");
        assert!(kill_and_check(&mut daemon).contains(" 0 more to be reclaimed"));
    }
}

#[test]
fn expired_fields_go_without_a_write() {
    let mut daemon = small().start();
    let mut redis = Redis::connect(daemon.redis());
    repeat(&mut redis, 3000, "'HSETEX', 'hash', 'PX', i % 100 == 0 and 9000000 or 1500, 'FIELDS', 1, i, 'value'");
    repeat(&mut redis, 3000, "'HSETEX', 'brief', 'PX', 1500, 'FIELDS', 1, i, 'value'");
    wait_until("the fields have expired", || redis.ask("HLEN hash") == "30" && redis.ask("EXISTS brief") == "0");
    assert_eq!((redis.ask("TTL hash"), redis.call(&["HKEYS", "hash"]).list().len()), ("-1".into(), 30));
    wait_until("their pages are gone", || reclaimed(&daemon) > 0 && cached_items(&daemon) < 10);
    kill_and_check(&mut daemon);
}

#[test]
fn a_collection_in_the_cache_alone_is_evicted_as_a_whole_or_not_at_all() {
    let daemon = Daemon::builder().redis().args(["--durability", "cache", "--memory", "4M"]).start();
    let mut redis = Redis::connect(daemon.redis());
    repeat(&mut redis, 5000, "'SADD', 'set', 'member' .. i");
    repeat(&mut redis, 20_000, "redis.call('SCARD', 'set') and 'SET', i, string.rep('x', 500)");
    assert_eq!([redis.ask("SCARD set"), redis.ask("SMEMBERS set"), redis.ask("EXISTS set")], ["5000", "[]", "0"]);

    let daemon =
        Daemon::builder().redis().args(["--durability", "cache", "--memory", "4M", "--eviction", "none"]).start();
    let (mut redis, element) = (Redis::connect(daemon.redis()), "x".repeat(2000));
    let pushed =
        (0..).take_while(|_| !redis.call(&["RPUSH", "list", &element]).to_string().starts_with("-OOM")).count();
    assert_eq!(redis.call(&["LPOP", "list", "100000"]).list().len(), pushed);
}

#[test]
fn a_full_disk_takes_pops_and_no_pushes() {
    let Some(disk) = nmdb_tests::Disk::new(64) else { return };
    let flags = ["--memory", "32M", "--journal-size", "16M"];
    let daemon = nmdb_tests::Daemon::builder().redis().args(flags).directory(disk.path("database")).start();
    let (mut redis, element) = (Redis::connect(daemon.redis()), "x".repeat(50_000));
    let pushed = (0..).take_while(|_| !redis.call(&["RPUSH", "list", &element]).to_string().contains("space")).count();
    assert_eq!([redis.ask("LPOP list"), redis.ask("LTRIM list 0 0")], [element, "OK".into()]);
    assert!(pushed > 100);
}

#[test]
fn a_touch_in_the_cache_alone_leaves_a_stored_collection_stored() {
    let mut daemon = small().start();
    let mut redis = Redis::connect(daemon.redis());
    repeat(&mut redis, 1000, "'RPUSH', 'list', i");
    let touched = daemon.client().touch_at(Level::Cache, b"list", Some(Duration::from_secs(3600)));
    assert!(touched.unwrap_err().to_string().contains("in the cache alone"));
    assert_eq!(redis.ask("RPUSH list last"), "1001");
    daemon.stop();
    daemon.restart();
    assert_eq!(Redis::connect(daemon.redis()).ask("LINDEX list 1000"), "last");
}

/// The purge of many expired fields holds the reaper up, between its reading of the lists' heads and its verdict.
#[test]
fn a_collection_that_is_persisted_just_before_it_expires_keeps_its_pages() {
    let mut daemon = Daemon::builder().redis().start();
    let (mut redis, lists) = (Redis::connect(daemon.redis()), 0..20);
    lists.clone().for_each(|list| repeat(&mut redis, 500, &format!("'RPUSH', 'list{list}', i")));
    let now_ms = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let due_ms = now_ms() + 5000;
    let expiry_ms = |list: u64| due_ms + 200 + 100 * list;
    lists.clone().for_each(|list| _ = redis.ask(&format!("PEXPIREAT list{list} {}", expiry_ms(list))));
    assert_eq!(redis.ask("HSET hash lasting field"), "1");
    repeat(&mut redis, 40_000, &format!("'HSETEX', 'hash', 'PXAT', {due_ms}, 'FIELDS', 1, i, ''"));
    lists.clone().for_each(|list| _ = daemon.client().del_at(Level::Cache, format!("list{list}").as_bytes()).unwrap());
    let persist = |list: &u64| {
        while now_ms() < expiry_ms(*list) - 80 {
            std::thread::sleep(Duration::from_millis(10));
        }
        redis.ask(&format!("PERSIST list{list}")) == "1"
    };
    let kept: Vec<_> = lists.filter(persist).collect();
    assert_eq!(redis.ask("DEL hash"), "1");
    std::thread::sleep(Duration::from_secs(2));
    kept.iter().for_each(|list| assert_eq!(redis.ask(&format!("LINDEX list{list} 499")), "500"));
    kill_and_check(&mut daemon);
}
