//! The commands on strings, small hashes and keys.
//!
//! They leave out two cases in which Valkey's own arithmetic overflows: `BITFIELD` with the extremes of 64 bits, and a
//! script that returns 2^63.

use fastrand::Rng;

use super::Language;

pub const STRINGS: Language = Language { commands: COMMANDS, loose_commands: LOOSE_COMMANDS, scripts: SCRIPTS, fill };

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
