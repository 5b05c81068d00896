//! Random commands go to nmdb and to the real Valkey, and must get the same replies.
//!
//! The commands leave out two cases in which Valkey's own arithmetic overflows: `BITFIELD` with the
//! extremes of 64 bits, and a script that returns 2^63.

use std::net::SocketAddr;

use fastrand::Rng;
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::{Redis, Value};
use nmdb_tests::template::expand;
use nmdb_tests::{Daemon, seeds};

use crate::buckets::{assert_mostly_from_disk, uncached};

const COMMANDS: &[&str] = &[
    "{GET|get|GETDEL|STRLEN|INCR|DECR|TYPE|PERSIST|HLEN} <key>",
    "SET <key> <value>",
    "SET <key> <value> {NX|XX|IFEQ <value>|||} {GET||} {<lifetime>|KEEPTTL|||} {NX|bogus|||||||||}",
    "{SETNX|GETSET|APPEND|DELIFEQ} <key> <value>",
    "{SETEX <key> <seconds>|PSETEX <key> <seconds>000|SETEX <key> {0|x}} <value>",
    "GETEX <key> {<lifetime>|PERSIST|}",
    "{MGET|DEL|UNLINK|EXISTS|TOUCH} <key> {<key>|} {<key>|}",
    "{MSET|MSETNX} <key> <value> {<key> <value>|<key> <value>|<key>}",
    "MSETEX 2 <key> <value> <key> <value> {NX|XX|} {EX <seconds>|EXAT 4100000000|PX 0|KEEPTTL|}",
    "{INCRBY|DECRBY} <key> <number>",
    "INCRBYFLOAT <key> <float>",
    "{GETRANGE|SUBSTR} <key> <index> <index>",
    "SETRANGE <key> <index> <value>",
    "LCS <key> <key> {LEN|IDX|IDX MINMATCHLEN 2|IDX WITHMATCHLEN|}",
    "{GETBIT <key> <index>|SETBIT <key> <index> {0|1|1|2}}",
    "{BITCOUNT <key>|BITPOS <key> {0|1}} {<index> <index> {BIT|BYTE|}|<index>|}",
    "BITOP {AND|OR|XOR|NOT} <key> <key> {<key>|}",
    "BITFIELD <key> {OVERFLOW {SAT|FAIL|WRAP}|} {SET|INCRBY} <width> {3|#1} {0|1|-1|17|200|-4000|4611686018427387904|x} GET <width> 5",
    "{EXPIRE <key> <seconds>|PEXPIRE <key> -1|EXPIREAT <key> <date>|PEXPIREAT <key> <date>000} <guard>",
    "{RENAME|RENAMENX} <key> <key>",
    "{COPY <key> <key> {DB <db>|} {REPLACE|}|MOVE <key> <db>|SELECT <db>}",
    "{HSET|HSET|HMSET} <hash> <field> <value> {<field> <value>|<field> <value>|<field>|}",
    "{HSETNX <hash> <field> <value>|HINCRBY <hash> <field> <number>|HINCRBYFLOAT <hash> <field> <float>}",
    "{HGET|HEXISTS|HSTRLEN} <hash> <field>",
    "{HMGET|HDEL} <hash> <field> {<field>|}",
    "{HEXPIRE <hash> {<seconds>|0}|HEXPIREAT <hash> <date>|HPEXPIREAT <hash> <date>000} <guard> <fields>",
    "{HPERSIST|HGETDEL} <hash> <fields>",
    "HGETEX <hash> {EX <seconds>|EXAT <date>|PERSIST|} <fields>",
    "HSETEX <hash> {NX|XX|||} {FNX|FXX||} {EX <seconds>|EXAT <date>|KEEPTTL|} FIELDS 1 <field> <value>",
    "EVAL <script> 2 <key> <key> <value>",
    "{PING|ECHO <value>|NOSUCH <key>|GET|CLIENT nosuch|DBSIZE}",
];

/// Their replies are compared without order, or with some slack in time.
const LOOSE_COMMANDS: &[&str] = &[
    "{HGETALL|HKEYS|HVALS} <hash>",
    "HRANDFIELD <hash> 9",
    "KEYS {*|k[12]|?3|h*}",
    "{TTL|PTTL|EXPIRETIME|PEXPIRETIME} <key>",
    "{HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME} <hash> <fields>",
];

const SCRIPTS: &[&str] = &[
    "redis.call('set', KEYS[2], ARGV[1]) return redis.call('incr', KEYS[1]) % 1000",
    "return {redis.pcall('hget', KEYS[1], 'f1'), redis.call('mget', KEYS[1], 'k3'), 3.7, true}",
    "local ok, got = pcall(redis.call, 'get', 'k1') return {tostring(ok), got, redis.call('del', KEYS[1])}",
    "return redis.call('append', KEYS[1], #ARGV[1] / 4)",
    "redis.setresp(3) return {redis.call('hmget', KEYS[1], 'f1'), false, {double = 1.5}, {map = {a = 1}}}",
];

fn fill(name: &str, random: &mut Rng) -> String {
    match name {
        "key" => "{k1|k2|k3|k4|k5|<hash>}",
        "hash" => "{h1|h2|h1|h2|h3|k1}",
        "field" => "f{1|2|3}",
        "fields" => "FIELDS {1 <field>|2 f1 f{2|3}}",
        "value" => "{<number>|<number>|<float>|EMPTY|abcab|bcaxb\u{ff}\0|007}",
        "number" => "{0|1|-1|17|200|-4000|9223372036854775807|-9223372036854775808|x}",
        "float" => "{0.1|0.2|-1.5|3e3|1.7e-5|123456.789|5e30|1e-9999|inf}",
        "index" => "{0|1|2|7|20|-1|-2|-9}",
        "width" => "{u1|u8|i5|i16|u63|i64}",
        "db" => "{0|0|0|1|16}",
        "guard" => "{NX|XX|GT|LT|||}",
        "lifetime" => "{EX <seconds>|PX <seconds>000|EXAT <date>|PXAT <date>000|EX 0}",
        "date" => "{4100000000|4200000000|4300000000|1000}",
        // Far enough apart that `GT` and `LT` don't depend on the moment.
        "seconds" => return (1000 * random.u32(1..1_000_000)).to_string(),
        "script" => return format!("SCRIPT{}", random.usize(..SCRIPTS.len())),
        _ => panic!("no placeholder {name}"),
    }
    .into()
}

fn command(patterns: &[&str], random: &mut Rng) -> Vec<String> {
    let line = expand(patterns[random.usize(..patterns.len())], random, fill);
    let word = |word: &str| match word.strip_prefix("SCRIPT") {
        Some(index) => SCRIPTS[index.parse::<usize>().unwrap()].into(),
        None => word.replace("EMPTY", ""),
    };
    line.split(' ').filter(|word| !word.is_empty()).map(word).collect()
}

/// Drops the place in the script that ends a script's error.
fn without_location(value: Value) -> Value {
    match value {
        Value::Text('-', text) => Value::Text('-', text.split(" script: ").next().unwrap().into()),
        Value::List(marker, values) => Value::List(marker, values.into_iter().map(without_location).collect()),
        other => other,
    }
}

fn is_close(ours: &Value, theirs: &Value, name: &str) -> bool {
    let sorted = |values: &[Value]| {
        let mut entries: Vec<_> = values.chunks(if name == "HGETALL" { 2 } else { 1 }).map(<[_]>::to_vec).collect();
        entries.sort();
        entries
    };
    match (ours, theirs) {
        (Value::Integer(ours @ 1..), Value::Integer(theirs @ 1..)) => {
            ours.abs_diff(*theirs) <= if name.contains("PTTL") || name.contains("PEXP") { 30_000 } else { 30 }
        }
        (Value::List(_, ours), Value::List(_, theirs)) if name.ends_with("TTL") || name.ends_with("TIME") => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| is_close(ours, theirs, name))
        }
        (Value::List(a, ours), Value::List(b, theirs)) => a == b && sorted(ours) == sorted(theirs),
        _ => ours == theirs,
    }
}

struct Pair {
    servers: [Redis; 2],
    history: Vec<String>,
}

impl Pair {
    fn compare(&mut self, words: &[impl AsRef<str>], loosely: bool) {
        self.servers.iter_mut().for_each(|server| server.send(words));
        let [ours, theirs] = self.servers.each_mut().map(|server| without_location(server.read()));
        self.history.push(format!("{:?} -> {theirs}", words.iter().map(AsRef::as_ref).collect::<Vec<_>>()));
        let agree = ours == theirs || loosely && is_close(&ours, &theirs, words[0].as_ref());
        let recent = &self.history[self.history.len().saturating_sub(40)..];
        assert!(agree, "{}\nnmdb:   {ours:?}\nValkey: {theirs:?}", recent.join("\n"));
    }

    fn step(&mut self, random: &mut Rng) {
        match random.u8(..100) {
            0 => self.compare(&command(&["{FLUSHDB|FLUSHALL|PING|PING|PING}"], random), false),
            1..6 => {
                self.compare(&["MULTI"], false);
                (0..random.u8(..5)).for_each(|_| self.compare(&command(COMMANDS, random), false));
                self.compare(&command(&["{EXEC|EXEC|EXEC|DISCARD}"], random), false);
            }
            6..25 => self.compare(&command(LOOSE_COMMANDS, random), true),
            _ => self.compare(&command(COMMANDS, random), false),
        }
    }
}

fn compare_with_valkey(server: SocketAddr, seeds: impl Iterator<Item = u64>, steps: usize) {
    let valkey = Peer::valkey();
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let mut pair = Pair { servers: [server, valkey.address].map(Redis::connect), history: Vec::new() };
        let version = if random.bool() { "2" } else { "3" };
        pair.servers.iter_mut().for_each(|server| _ = server.call(&["HELLO", version]));
        pair.compare(&["FLUSHALL"], false);
        for _ in 0..steps {
            pair.step(&mut random);
        }
    }
}

#[test]
fn random_commands_get_the_same_replies_as_from_valkey() {
    compare_with_valkey(Daemon::builder().redis().start().redis(), 0..4, 3000);
}

#[test]
fn the_replies_are_the_same_when_keys_come_from_disk() {
    let daemon = Daemon::builder().config(uncached("redis")).start();
    compare_with_valkey(daemon.redis(), 4..8, 1000);
    assert_mostly_from_disk(&daemon);
}

#[test]
#[ignore = "a long run, for `make soak`"]
fn many_more_random_commands_get_the_same_replies_as_from_valkey() {
    compare_with_valkey(Daemon::builder().redis().start().redis(), seeds(4), 30_000);
}
