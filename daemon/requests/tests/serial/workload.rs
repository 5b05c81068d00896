//! Random requests on a few keys, which all protocols share.

use fastrand::Rng;
use nmdb_tests::raw::{frame, request, sized};
use nmdb_tests::redis::Redis;

#[derive(Clone, Copy)]
pub enum Protocol {
    Nmdb,
    Memcached,
    Redis,
}

/// In these, `K` stands for a key, `F` for a field, `N` for a digit, `L` for a word that fills a third of a page,
/// and `T` for some milliseconds.
const REDIS: &[&str] = &[
    "GET K",
    "SET K N",
    "SET K N NX",
    "SET K N XX GET",
    "SET K N PX T",
    "SET K N KEEPTTL",
    "GETDEL K",
    "GETEX K PX T",
    "INCR K",
    "APPEND K N",
    "SETRANGE K N x",
    "SETBIT K N 1",
    "BITOP OR K K K",
    "MGET K K K",
    "MSET K N K N",
    "MSETNX K N K N",
    "DEL K K",
    "EXISTS K K",
    "TYPE K",
    "RENAME K K",
    "RENAMENX K K",
    "COPY K K REPLACE",
    "MOVE K 1",
    "PEXPIRE K T",
    "PERSIST K",
    "PTTL K",
    "HSET K F N",
    "HINCRBY K F 1",
    "HGETALL K",
    "HDEL K F",
    "HPEXPIRE K T FIELDS 1 F",
    "RPUSH K N L L",
    "LPOP K",
    "LMOVE K K LEFT RIGHT",
    "LREM K 1 L",
    "LRANGE K 0 -1",
    "SADD K N L L",
    "SMOVE K K L",
    "SUNIONSTORE K K K",
    "ZADD K N L N L",
    "ZPOPMIN K",
    "ZRANK K L",
    "ZINTERSTORE K 2 K K",
    "HSET K L L L L",
    "XADD K 1-* F L",
    "XGROUP CREATE K F 0",
    "XREADGROUP GROUP F F COUNT 1 STREAMS K >",
    "PFADD K N",
    "GEOADD K N N L",
    "SORT K ALPHA STORE K",
    "SWAPDB 0 1",
    "KEYS k*",
    "WAIT 0 0",
    "PUBLISH K N",
    "ACL SETUSER F +get",
    "ACL DELUSER F",
    "CLIENT SETNAME F",
    "CLIENT GETNAME",
    "SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db",
];
const RARE_REDIS: &[&str] = &[
    "SELECT 0",
    "SELECT 0",
    "SELECT 1",
    "FLUSHDB",
    "SCRIPT FLUSH",
    "WAIT 1 T",
    "WAIT 1 0",
    "BLPOP K 0",
    "BZPOPMIN K 0",
    "BLMOVE K K LEFT LEFT 0",
    "CONFIG SET notify-keyspace-events AE",
];
/// Alone, it may count at any moment between its request and its reply.
const NESTED_REDIS: &[&str] = &["DBSIZE"];
/// The first is the one that `SCRIPT EXISTS` asks for. The others choose their keys by what they read.
const SCRIPTS: &[&str] = &[
    "return 1",
    "local to = 'k' .. #(redis.call('GET', KEYS[1]) or '') return redis.call('APPEND', to, 'x')",
    "local keys = redis.call('KEYS', '*') table.sort(keys) return keys[1] and redis.call('RENAME', keys[1], KEYS[1])",
    "redis.call('INCR', KEYS[1]) return {redis.call('DBSIZE'), redis.call('DEL', KEYS[2]), redis.call('DBSIZE')}",
    "redis.call('SET', KEYS[1], 1) return redis.pcall('HSET', KEYS[2], 'a', redis.call('EXISTS', 'k0', 'k1'))",
];
const MEMCACHED: &[&str] = &[
    "get K K",
    "gets K",
    "gat 1 K",
    "set K 7 0 1 \r\nN",
    "add K 0 1 1 \r\nN",
    "replace K 0 0 1 \r\nN",
    "append K 0 0 1 \r\nN",
    "incr K N",
    "touch K 2",
    "delete K",
    "mg K v c t f",
    "ms K 1 c \r\nN",
    "ma K v",
    "md K",
];

const NMDB_HIT: [u8; 4] = 0x801_u32.to_be_bytes();
const NMDB_OK: [u8; 4] = 0x803_u32.to_be_bytes();

pub struct Request {
    pub bytes: Vec<u8>,
    /// Its reply has a listing, whose order is not promised.
    lists: bool,
}

impl Request {
    fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, lists: false }
    }

    /// The reply, without what may depend on the cache.
    pub fn comparable(&self, reply: &[u8]) -> Vec<String> {
        let mut reply = reply.to_vec();
        reply
            .get_mut(8..12)
            .into_iter()
            .filter(|code| *code == NMDB_HIT)
            .for_each(|code| code.copy_from_slice(&NMDB_OK));
        let mut lines: Vec<_> =
            reply.split(|&byte| byte == b'\n').map(|line| line.escape_ascii().to_string()).collect();
        if self.lists {
            lines.sort();
        }
        lines
    }
}

impl std::fmt::Display for Request {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.bytes.escape_ascii().fmt(out)
    }
}

/// One request, or those of a transaction.
pub fn next(protocol: Protocol, random: &mut Rng) -> Vec<Request> {
    match protocol {
        Protocol::Nmdb => vec![Request::new(nmdb(random))],
        Protocol::Memcached => vec![Request::new(memcached(random))],
        Protocol::Redis if random.u8(..4) == 0 => transaction(random),
        Protocol::Redis => vec![redis(random, false)],
    }
}

fn fill(word: &str, random: &mut Rng) -> String {
    match word.trim_start() {
        "K" => format!("k{}", random.u8(..8)),
        "F" => random.char('a'..='c').to_string(),
        "N" => word.replace('N', &random.u8(..10).to_string()),
        "L" => random.char('a'..='f').to_string().repeat(1400),
        "T" => random.u16(1..2000).to_string(),
        _ => word.into(),
    }
}

fn fill_all(line: &str, random: &mut Rng) -> Vec<String> {
    line.split(' ').map(|word| fill(word, random)).collect()
}

fn pick<'a>(lines: &[&'a str], random: &mut Rng) -> &'a str {
    lines[random.usize(..lines.len())]
}

fn redis(random: &mut Rng, is_nested: bool) -> Request {
    let words = match random.u8(..20) {
        0 => fill_all(pick(RARE_REDIS, random), random),
        1 if is_nested => fill_all(pick(NESTED_REDIS, random), random),
        2..5 => [vec!["EVAL".into(), pick(SCRIPTS, random).into()], fill_all("2 K K", random)].concat(),
        _ => fill_all(pick(REDIS, random), random),
    };
    Request { lists: words[0] == "KEYS", bytes: Redis::encode(&words) }
}

fn transaction(random: &mut Rng) -> Vec<Request> {
    let watch = random.bool().then(|| Request::new(Redis::encode(&fill_all("WATCH K", random))));
    let body: Vec<_> = (0..random.u8(1..6)).map(|_| redis(random, true)).collect();
    let exec = Request { bytes: Redis::encode(&["EXEC"]), lists: body.iter().any(|request| request.lists) };
    watch.into_iter().chain([Request::new(Redis::encode(&["MULTI"]))]).chain(body).chain([exec]).collect()
}

fn memcached(random: &mut Rng) -> Vec<u8> {
    (fill_all(pick(MEMCACHED, random), random).join(" ").replace(" \r", "\r") + "\r\n").into()
}

fn nmdb(random: &mut Rng) -> Vec<u8> {
    let [key, old, new] = ["K", "N", "N"].map(|word| fill(word, random).into_bytes());
    let (command, payload) = match random.u8(..6) {
        0 | 1 => (0x101, sized(&[&key])),
        2 => (0x102, sized(&[&key, &new])),
        3 => (0x103, sized(&[&key])),
        4 => (0x104, sized(&[&key, &old, &new])),
        _ => (0x105, [sized(&[&key]), 1_i64.to_be_bytes().into()].concat()),
    };
    // With the sync flag, a reply waits for the disk and tells of a missing key.
    frame(&request(1, command, if random.u8(..8) == 0 { 2 } else { 0 }, &payload))
}
