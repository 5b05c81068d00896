//! What a client is sent unasked: messages, keyspace notifications and invalidations.

use std::io::Write;

use nmdb_tests::mirrors::{await_mirrors, mirror_of, operate};
use nmdb_tests::peers::Peer;
use nmdb_tests::raw::connect;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

use crate::memcached::ask_text;

/// What has come before a message that is published now.
fn heard_so_far(subscriber: &mut Redis, publisher: &mut Redis) -> Vec<String> {
    publisher.ask("PUBLISH __key-end now");
    std::iter::repeat_with(|| subscriber.hear()).take_while(|push| !push.contains("__key-end")).collect()
}

#[test]
fn commands_give_the_events_that_they_give_in_valkey() {
    const LINES: &str = "SET s 1 EX 99, SET s 2 KEEPTTL, INCR s, INCRBYFLOAT s 1, APPEND s x, SETRANGE s 0 y, SETBIT s 1 0, \
        PERSIST s, GETEX s PX 99999, GET none, RENAME s t, COPY t u DB 2, MOVE t 3, MSET a 1 b 2, GETDEL a, DEL b none, \
        RPUSH l a b c d e f, LINSERT l BEFORE a z, LSET l 0 y, LREM l 1 y, LREM l 1 none, LMOVE l m LEFT RIGHT, RPOPLPUSH m l, \
        LMOVE l l RIGHT LEFT, BLPOP none l 0, LMPOP 2 none l RIGHT, SORT l ALPHA STORE m, LTRIM l 5 0, SADD e a b, SADD e a, \
        SMOVE e f a, SUNIONSTORE g e f, SINTERSTORE g e f, SPOP f, SREM e b, ZADD z 1 a 2 b 3 c, ZADD z INCR 1 a, ZADD z NX 9 a, \
        ZRANGESTORE y z 0 -1, ZREMRANGEBYRANK z 0 0, BZPOPMAX z 0, ZMPOP 1 z MIN, GEOADD y 1 1 p, HSET h a 1 b 2 c 3, HINCRBY h a 1, \
        HEXPIRE h 99 FIELDS 1 a, HPERSIST h FIELDS 1 a, HPEXPIREAT h 1 FIELDS 1 a, HGETDEL h FIELDS 1 b, HDEL h c, XADD x 1 a 1, \
        XADD x MAXLEN 1 2 a 1, XGROUP CREATE x g 0, XREADGROUP GROUP g ann STREAMS x >, XCLAIM x g bob 0 2, XACK x g 2, \
        XGROUP DELCONSUMER x g ann, XGROUP SETID x g 0, XDEL x 2, XGROUP DESTROY x g, PFADD p a, PFMERGE o p, EXPIRE p -1";
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let mut pairs = [daemon.redis(), valkey.address].map(|address| {
        let [mut redis, mut subscriber] = [address; 2].map(Redis::connect);
        assert_eq!(redis.ask("CONFIG SET notify-keyspace-events AKEmn"), "OK");
        subscriber.ask("PSUBSCRIBE __key*");
        (redis, subscriber)
    });
    for line in LINES.split(", ") {
        let [ours, theirs] = pairs.each_mut().map(|(redis, subscriber)| {
            redis.ask(line);
            // Valkey also tells of a miss inside some writes.
            heard_so_far(subscriber, redis)
                .into_iter()
                .filter(|push| line == "GET none" || !push.contains("keymiss"))
                .collect::<Vec<_>>()
        });
        assert_eq!(ours, theirs, "{line}");
    }
}

#[test]
fn keys_on_disk_are_announced_when_they_expire_and_cached_ones_when_they_are_evicted() {
    let mut daemon =
        Daemon::builder().redis().memcached().args(["--notify-keyspace-events", "Exe$", "-c", "1"]).start();
    Redis::connect(daemon.redis()).eval("for n = 1, 3000 do redis.call('set', n, n, 'px', 4000) end");
    daemon.restart();
    let mut subscriber = Redis::connect(daemon.redis());
    subscriber.ask("SUBSCRIBE __keyevent@0__:expired");
    let keys: std::collections::BTreeSet<_> = (0..3000).map(|_| subscriber.hear()).collect();
    assert_eq!(keys.len(), 3000);

    subscriber.ask("SUBSCRIBE __keyevent@0__:set");
    ask_text(&mut std::io::BufReader::new(connect(daemon.memcached())), "set other 0 0 1~v");
    assert_eq!(subscriber.hear(), "[message __keyevent@0__:set other]");

    let cache = Daemon::builder().redis().args(["--notify-keyspace-events", "Ee", "-b", "null"]).start();
    let [mut redis, mut subscriber] = [cache.redis(); 2].map(Redis::connect);
    subscriber.ask("SUBSCRIBE __keyevent@0__:evicted");
    assert_eq!(redis.ask_all(&["SET k v", "CONFIG SET maxmemory 1"]), ["OK", "OK"]);
    assert_eq!(subscriber.hear(), "[message __keyevent@0__:evicted k]");
}

#[test]
fn messages_and_invalidations_reach_mirrors_and_stay_in_their_bucket() {
    let config = "[[bucket]]\nname = \"other\"\nredis = \"127.0.0.1:0\"\n";
    let primary = Daemon::builder().redis().config(config).start();
    let mirror = mirror_of(&primary).redis().config(config).start();
    await_mirrors(&primary, 1);
    let other = |daemon: &Daemon| Redis::connect(daemon.endpoints("redis")[1].parse().unwrap());
    let (mut near, mut strangers) = (Redis::connect(mirror.redis()), [other(&primary), other(&mirror)]);
    near.ask_all(&["HELLO 3", "READONLY", "CLIENT TRACKING ON", "GET k", "SUBSCRIBE news"]);
    strangers.iter_mut().for_each(|stranger| _ = stranger.ask("SUBSCRIBE news"));

    let mut redis = Redis::connect(primary.redis());
    assert_eq!(redis.ask_all(&["SET k v", "PUBLISH news first"]), ["OK", "0"]);
    assert_eq!([near.hear(), near.hear()], ["[invalidate [k]]", "[message news first]"]);
    assert_eq!(other(&primary).ask("PUBLISH news second"), "1");
    assert_eq!(strangers.each_mut().map(Redis::hear), ["[message news second]"; 2]);
    assert_eq!(operate(&primary, &["verify", &mirror.endpoint("tcp")])["differing"], 0);
}

#[test]
fn a_transaction_that_waits_for_the_disk_publishes_once() {
    let mut daemon = Daemon::builder().redis().args(["-c", "1"]).start();
    Redis::connect(daemon.redis()).eval("for n = 1, 5000 do redis.call('set', n, n) end");
    daemon.restart();
    let [mut redis, mut subscriber] = [daemon.redis(); 2].map(Redis::connect);
    subscriber.ask("PSUBSCRIBE *");
    redis.eval("redis.call('publish', 'news', 'once') for n = 1, 5000, 50 do redis.call('get', n) end");
    assert_eq!(heard_so_far(&mut subscriber, &mut redis), ["[pmessage * news once]"]);
    assert!(daemon.status()["counters"]["loads"].as_u64() > Some(0));
}

#[test]
fn a_subscriber_or_monitor_that_does_not_read_is_dropped_and_one_that_does_loses_nothing() {
    let mut daemon = Daemon::builder().redis().start();
    let [mut redis, mut keen, mut deaf, mut monitor] = [daemon.redis(); 4].map(Redis::connect);
    [&mut keen, &mut deaf].into_iter().for_each(|it| _ = it.ask("SUBSCRIBE news"));
    assert_eq!(monitor.ask("MONITOR"), "OK");
    let payload = "m".repeat(512 << 10);
    for number in 0..100 {
        redis
            .0
            .get_mut()
            .write_all(
                format!("*3\r\n$7\r\npublish\r\n$4\r\nnews\r\n${}\r\n{number:02}{payload}\r\n", payload.len() + 2)
                    .as_bytes(),
            )
            .unwrap();
        assert!(!redis.hear().starts_with('-') && keen.hear().starts_with(&format!("[message news {number:02}m")));
    }
    wait_until("both are dropped", || redis.ask("CLIENT LIST").lines().count() == 2);
    assert!(daemon.process().memory_bytes("VmHWM") < 200 << 20);
    daemon.wait_for_log("reads too slowly");
}

#[test]
fn a_client_of_sentinel_finds_the_primary_at_any_server_and_hears_of_a_switch() {
    let primary = Daemon::builder().redis().args(["--sentinel-name", "shop"]).start();
    let mirror = mirror_of(&primary).redis().args(["--sentinel-name", "shop"]).start();
    let address = |daemon: &Daemon| format!("127.0.0.1 {}", daemon.redis().port());
    let all_name = |wanted: &Daemon| {
        let ask = |daemon: &Daemon| Redis::connect(daemon.redis()).ask("SENTINEL GET-MASTER-ADDR-BY-NAME shop");
        wait_until("both name the primary", || {
            [&primary, &mirror].map(ask) == [(); 2].map(|()| format!("[{}]", address(wanted)))
        });
    };
    let mut subscriber = Redis::connect(mirror.redis());
    assert_eq!(subscriber.ask("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster"), "nil");
    subscriber.ask("SUBSCRIBE +switch-master");
    all_name(&primary);
    await_mirrors(&primary, 1);
    operate(&mirror, &["switchover"]);
    assert_eq!(subscriber.hear(), format!("[message +switch-master shop {} {}]", address(&primary), address(&mirror)));
    all_name(&mirror);
}
