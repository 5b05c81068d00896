//! The Redis protocol, beyond what the recorded cases show.

mod blocking;
mod differential;
mod functions;
mod listing;
mod lua;
mod messages;
mod operators;
mod scripts;
mod transactions;
mod usage;
mod users;
mod waiting;

use std::collections::BTreeSet;

use nmdb_tests::peers::Peer;
use nmdb_tests::redis::{Redis, Value};
use nmdb_tests::{Daemon, repository, seeds};

#[test]
fn the_table_has_the_arity_and_key_positions_of_valkey_and_the_docs_list_it() {
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let [mut ours, mut theirs] = [daemon.redis(), valkey.address].map(Redis::connect);
    let page = std::fs::read_to_string(repository("docs/redis.md")).unwrap();
    for command in ours.call(&["COMMAND"]).list().iter().map(Value::list) {
        let name = command[0].to_string();
        assert!(page.contains(&format!("`{}`", name.to_uppercase())), "the docs lack {name}");
        // A Valkey older than 9.1 lacks a few.
        if let Value::List(_, known) = &theirs.call(&["COMMAND", "INFO", &name]).list()[0] {
            assert_eq!((&command[1], &command[3..6]), (&known[1], &known[3..6]), "{name}");
        }
    }
    assert_eq!(ours.ask("COMMAND GETKEYS EVAL script 2 a b c"), "[a b]");
    assert_eq!(ours.ask("COMMAND GETKEYS MSETEX 2 a 1 b 2 NX"), "[a b]");
}

#[test]
fn sizes_beyond_the_limits_are_refused_and_the_connection_goes_on() {
    let daemon = Daemon::builder().redis().args(["--max-value", "1M", "--memory", "16M"]).start();
    let mut redis = Redis::connect(daemon.redis());
    let large = "v".repeat(1 << 20);
    assert_eq!([redis.ask(&format!("SET k {large}")), redis.ask("HSET h f v")], ["OK", "1"]);
    let refusals = [
        (format!("SET k {large}v EX 9"), "--max-value"),
        (format!("HSET h g {large}v"), "--max-value"),
        (format!("RPUSH l a {large}v"), "--max-value"),
        (format!("ZADD z 1 {large}v"), "--max-value"),
        ("APPEND k v".into(), "--max-value"),
        ("SETRANGE k 9223372036854775807 v".into(), "--max-value"),
        ("SETBIT k 4294967295 1".into(), "--max-value"),
        ("LCS k k".into(), "lengths"),
        ("HRANDFIELD h -9223372036854775808".into(), "out of range"),
        (format!("MGET{}", " k".repeat(1000)), "reply exceeds"),
        ("INCRBYFLOAT f 1e99999999999999999999".into(), "not a valid float"),
    ];
    for (line, cause) in refusals {
        let reply = redis.ask(&line);
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{cause}: {reply:.200}");
    }
    assert_eq!([redis.ask("STRLEN k"), redis.ask("HLEN h")], ["1048576", "1"]);
}

#[test]
fn a_dump_restores_and_a_damaged_one_is_refused() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask("HSET h a 1 b 2"), "2");
    let dump = redis.ask("DUMP h");
    assert!(redis.call(&["RESTORE", "h", "0", &dump]).to_string().starts_with("-BUSYKEY"));
    assert!(redis.call(&["RESTORE", "copy", "0", &dump.replace('a', "c")]).to_string().contains("checksum"));
    assert_eq!(redis.call(&["RESTORE", "copy", "4100000000000", &dump, "ABSTTL"]).to_string(), "OK");
    assert_eq!([redis.ask("HGETALL copy"), redis.ask("EXPIRETIME copy")], ["[a 1 b 2]", "4100000000"]);
}

#[test]
fn randomkey_varies_among_stored_and_among_cached_keys() {
    for durability in ["async", "cache"] {
        let daemon = Daemon::builder().redis().args(["--durability", durability]).start();
        let mut redis = Redis::connect(daemon.redis());
        assert_eq!(redis.ask("RANDOMKEY"), "nil");
        redis.eval("for n = 1, 200 do redis.call('set', n, n) end");
        let drawn: BTreeSet<u32> = (0..100).map(|_| redis.ask("RANDOMKEY").parse().unwrap()).collect();
        assert!(drawn.len() > 30, "{durability}: {drawn:?}");
    }
}

/// The daemon under test has overflow checks, so arithmetic on a hostile number would end it.
#[test]
fn no_arguments_bring_the_daemon_down() {
    const WORDS: &str = "s h s h none 0 1 1 2 -1 -2 63 4294967295 9223372036854775807 -9223372036854775808 \
        9223372036854775 18446744073709551615 1e4932 1e-99999999999999999999 0e99999999999 1. .5 +1e+3 -inf nan \
        nx xx gt ex px exat pxat keepttl fields fields get set incrby i64 u63 #9223372036854775807 bit and not \
        match count type [^ \\ db replace idx withvalues info getkeys docs idletime load";
    let daemon = Daemon::builder().redis().args(["--max-value", "8K", "--durability", "cache"]).start();
    let mut redis = Redis::connect(daemon.redis());
    let words: Vec<_> = WORDS.split(' ').chain([""]).collect();
    let mut random = fastrand::Rng::with_seed(seeds(1).next().unwrap());
    for command in redis.call(&["COMMAND"]).list().iter().map(Value::list) {
        let (name, arity) = (command[0].to_string(), command[1].to_string().parse::<isize>().unwrap());
        // These close the connection, do not answer once, or call other hosts.
        if matches!(&*name, "quit" | "monitor" | "migrate") || name.ends_with("subscribe") {
            continue;
        }
        // Nothing waits in a transaction.
        let may_wait = command[2].to_string().contains("blocking") || name.starts_with("wait");
        let subcommands: Vec<_> = command[9].list().iter().map(|it| it.list()[0].to_string()).collect();
        let is_quiet = |it: &&String| !["client|pause", "client|kill"].contains(&it.as_str());
        let subcommands: Vec<_> = subcommands.iter().filter(is_quiet).map(|it| &it[name.len() + 1..]).collect();
        ["RESET", "FLUSHALL", "SET s 10", "HSET h 1 1 2 2"].iter().for_each(|line| _ = redis.ask(line));
        for _ in 0..150 {
            let count = arity.unsigned_abs() + if arity < 0 { random.usize(..4) } else { 0 };
            let mut line: Vec<&str> = (0..count).map(|_| words[random.usize(..words.len())]).collect();
            line[0] = &name;
            if count > 2 && random.bool() {
                line[1] = words[random.usize(..2)];
            }
            if count > 1 && !subcommands.is_empty() {
                line[1] = subcommands[random.usize(..subcommands.len())];
            }
            let around = |redis: &mut Redis, word| may_wait.then(|| redis.ask(word));
            (_, _, _) = (around(&mut redis, "MULTI"), redis.call(&line), around(&mut redis, "EXEC"));
        }
    }
    assert_eq!([redis.ask("RESET"), redis.ask("PING")], ["RESET", "PONG"]);
}
