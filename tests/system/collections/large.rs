//! Work on whole collections, and the limits of replies.

use std::collections::BTreeSet;

use nmdb_tests::Daemon;
use nmdb_tests::collections::{Window, kill_and_check};
use nmdb_tests::mirrors::{operate, run_json};
use nmdb_tests::redis::Redis;
use serde_json::json;

use super::{repeat, small};

#[test]
fn large_results_are_of_one_moment_and_end_while_their_sources_are_written() {
    let (mut daemon, window) = (small().start(), Window::new("a", 4000));
    let mut redis = Redis::connect(daemon.redis());
    window.write_while(daemon.redis(), 4100, || {
        let talk = [
            ("ZINTERSTORE both 2 {a}zset {a}set", "4000"),
            ("ZDIFFSTORE none 2 {a}zset {a}set", "0"),
            ("SUNIONSTORE all {a}set nothing", "4000"),
            ("SORT {a}list ALPHA DESC STORE sorted", "4000"),
            ("ZRANGESTORE part {a}zset 500 -1", "3500"),
            ("ZREMRANGEBYRANK part 10 2500", "2491"),
            ("COPY {a}hash hash", "1"),
            ("RENAME hash elsewhere", "OK"),
            ("HLEN elsewhere", "4000"),
            ("LPOS {a}list missing", "nil"),
            ("MULTI", "OK"),
            ("INCR once", "QUEUED"),
            ("SDIFFSTORE copy {a}set", "QUEUED"),
            ("SINTERCARD 2 copy {a}set", "QUEUED"),
            ("EXEC", "[1 4000 4000]"),
        ];
        talk.into_iter().for_each(|(line, reply)| assert_eq!(redis.ask(line), reply, "{line}"));
    });
    window.assert_whole(&mut redis, window.acknowledged());
    kill_and_check(&mut daemon);
}

#[test]
fn a_scan_returns_once_whatever_stays_while_the_rest_comes_and_goes() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    for (scan, add, remove, width) in [
        ("SSCAN", "'SADD', 'k', i", "SREM", 1),
        ("ZSCAN", "'ZADD', 'k', i, i", "ZREM", 2),
        ("HSCAN", "'HSET', 'k', i, i", "HDEL", 2),
    ] {
        redis.ask("DEL k");
        repeat(&mut redis, 4000, add);
        let (mut cursor, mut seen, mut steps) = ("0".to_owned(), BTreeSet::new(), 0);
        while steps == 0 || cursor != "0" {
            let reply = redis.call(&[scan, "k", &cursor, "COUNT", "50"]);
            for member in reply.list()[1].list().iter().step_by(width) {
                assert!(seen.insert(member.to_string().parse::<u64>().unwrap()), "{member} came twice");
            }
            (cursor, steps) = (reply.list()[0].to_string(), steps + 1);
            (0..30).for_each(|offset| _ = redis.ask(&format!("{remove} k {}", 2001 + (steps * 30 + offset) % 2000)));
        }
        assert!(steps > 40 && (1..=2000).all(|member| seen.contains(&member)), "{scan}");
    }
}

#[test]
fn draws_are_fair_and_pops_take_each_member_once() {
    let daemon = Daemon::builder().redis().start();
    let (mut redis, mut counts) = (Redis::connect(daemon.redis()), [0; 500]);
    // Leaves of long members hold few, so a draw by leaf would favour those.
    repeat(&mut redis, 500, "'SADD', 'set', string.rep('0', i % 2 * 1500) .. (i - 1)");
    for _ in 0..10 {
        redis
            .call(&["SRANDMEMBER", "set", "-2000"])
            .list()
            .iter()
            .for_each(|it| counts[it.to_string().parse::<usize>().unwrap()] += 1);
    }
    assert!(counts.iter().all(|count| (8..90).contains(count)), "{counts:?}");
    let popped: Vec<_> = (0..8).flat_map(|_| redis.call(&["SPOP", "set", "70"]).list().to_vec()).collect();
    assert_eq!((popped.len(), BTreeSet::from_iter(popped).len(), redis.ask("EXISTS set")), (500, 500, "0".into()));
}

#[test]
fn a_reply_beyond_the_limit_is_refused_with_the_way_round() {
    let daemon = small().start();
    let mut redis = Redis::connect(daemon.redis());
    for add in
        ["'RPUSH', 'list'", "'SADD', 'set'", "'ZADD', 'zset', i", "'HSET', 'hash', i", "'XADD', 'stream', i, 'f'"]
    {
        (0..3).for_each(|third| {
            repeat(
                &mut redis,
                30,
                &format!(
                    "{}, string.rep('x', 100000) .. i .. {third}",
                    add.replace(", i", &format!(", i + {third} * 30"))
                ),
            )
        });
    }
    let huge = i64::MAX;
    let talk = [
        ("LRANGE list 0 -1", "shorter range"),
        (&format!("LPOP list {huge}"), "pop fewer"),
        (&format!("SPOP set {huge}"), "SSCAN"),
        (&format!("XAUTOCLAIM stream group one 0 - COUNT {huge}"), "COUNT must be"),
        ("SMEMBERS set", "SSCAN"),
        ("SUNION set set", "store the result"),
        ("SRANDMEMBER set -1000000", "draw fewer"),
        (&format!("ZRANDMEMBER zset -{huge}"), "out of range"),
        ("ZRANGE zset 0 -1", "LIMIT"),
        ("HGETALL hash", "HSCAN"),
        ("XRANGE stream - +", "COUNT"),
        ("SORT list ALPHA", "LIMIT or STORE"),
        (&format!("ZUNION {huge} zset"), "syntax"),
        (&format!("GEOSEARCH zset BYPOLYGON {} 1 1 2 2", i32::MAX), "vertices"),
    ];
    for (line, remedy) in talk {
        let reply = redis.ask(line);
        assert!(reply.starts_with("-ERR") && reply.contains(remedy), "{line}: {reply:.200}");
    }
    for start in ["SSCAN set", "HSCAN hash", "ZSCAN zset"] {
        let page = redis.call(&Vec::from_iter(format!("{start} 0 COUNT {huge}").split(' ')));
        assert_ne!(page.list()[0].to_string(), "0", "{start}");
    }
    assert_eq!(redis.ask(&format!("GEOSEARCH zset FROMLONLAT 0 0 BYRADIUS 1 m COUNT {huge}")), "[]");
    assert_eq!(
        [redis.ask("LLEN list"), redis.ask("SORT list ALPHA STORE sorted"), redis.ask("SUNIONSTORE all set set")],
        ["90"; 3]
    );
}

#[test]
fn the_command_line_shows_a_page_of_any_key() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    repeat(&mut redis, 2000, "'ZADD', 'board', i / 2, 'player' .. i");
    ["SET text abc", "HSET user name ann", "XADD events 1-1 what login"]
        .into_iter()
        .for_each(|line| _ = redis.ask(line));
    let shown = operate(&daemon, &["show", "board", "--from", "1000", "--count", "2"]);
    assert_eq!((&shown["type"], &shown["length"], &shown["next"]), (&json!("zset"), &json!(2000), &json!(1002)));
    assert_eq!(shown["elements"], json!([["player1001", "500.5"], ["player1002", "501"]]));
    assert_eq!(operate(&daemon, &["show", "user"])["elements"], json!([["name", "ann"]]));
    assert_eq!(operate(&daemon, &["show", "events"])["elements"], json!([["1-1", "what", "login"]]));
    assert_eq!(daemon.cli().args(["show", "text"]).output().unwrap().stdout, b"string, 3 bytes\n");
    assert_eq!(run_json(daemon.cli().args(["show", "board", "--db", "1"])).0, 1);
    assert_eq!([redis.ask("SCAN 0 TYPE zset COUNT 100"), redis.ask("DBSIZE")], ["[0 [board]]", "4"]);
}

#[test]
fn a_script_ends_whose_long_command_differs_in_each_run() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    repeat(&mut redis, 1500, "'ZADD', 'all', i, i");
    let script = "local time = redis.call('TIME') \
                  return redis.call('ZRANGESTORE', 'part', 'all', 0, time[1] .. time[2], 'BYSCORE')";
    assert_eq!([redis.eval(script), redis.ask("ZADD all 0 new")], ["1500", "1"]);
}

#[test]
fn what_follows_from_the_stored_form_stays_within_what_valkey_allows() {
    let daemon = small().start();
    let mut redis = Redis::connect(daemon.redis());
    for add in ["'RPUSH', 'list'", "'SADD', 'set'", "'ZADD', 'zset', i", "'XADD', 'stream', i, 'f'"] {
        repeat(&mut redis, 1000, &format!("{add}, 'element' .. i"));
    }
    let encodings = ["list", "set", "zset", "stream"].map(|key| redis.ask(&format!("OBJECT ENCODING {key}")));
    assert_eq!(encodings, ["quicklist", "hashtable", "skiplist", "stream"]);
    let mut number = |line: &str| redis.ask(line).parse::<u64>().unwrap();
    let first = number("XTRIM stream MINID ~ 801 LIMIT 300");
    let second = number("XTRIM stream MINID ~ 801 LIMIT 0");
    assert!((1..=300).contains(&first) && (600..=800).contains(&(first + second)), "{first} {second}");
    assert_eq!(number("XLEN stream"), 1000 - first - second);
    let lines = [
        "PFADD sketch a b",
        "PFDEBUG ENCODING sketch",
        "PFDEBUG TODENSE sketch",
        "PFDEBUG ENCODING sketch",
        "PFCOUNT sketch",
        "PFSELFTEST",
    ];
    assert_eq!(redis.ask_all(&lines), ["1", "sparse", "1", "dense", "2", "OK"]);
}
