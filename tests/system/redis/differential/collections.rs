//! The commands on collections. Some elements are long and some commands add many, so that collections go from their heads
//! into trees and back, and are worked on in slices.

use fastrand::Rng;
use nmdb_tests::redis::Value;

use super::Language;

pub const COLLECTIONS: Language =
    Language { commands: COMMANDS, loose_commands: LOOSE_COMMANDS, scripts: SCRIPTS, fill };

const COMMANDS: &[&str] = &[
    "EVAL SCRIPT0 1 <list> RPUSH <many> <prefix>",
    "EVAL SCRIPT0 1 <set> SADD <many> <prefix>",
    "EVAL {SCRIPT1 1 <zset> ZADD|SCRIPT1 1 <hash> HSET|SCRIPT2 1 x3 -} <many> <prefix>",
    "EVAL SCRIPT3 3 <list> <zset> <stream> {2|3}",
    "{LPUSH|RPUSH|RPUSH|LPUSHX|RPUSHX} <list> <member> {<member>|}",
    "{LPOP|RPOP} <list> {<count>|}",
    "{LMPOP {2|2|2|0|3} <list> <list> <end>|ZMPOP 2 <zset> <zset> {MIN|MAX}} {COUNT <count>|}",
    "{LMOVE <list> <list> <end> <end>|RPOPLPUSH <list> <list>}",
    "{LINDEX <list> <index>|LLEN <list>|LSET <list> {0|1|60|1400|-1|-70|9000} <member>}",
    "{LRANGE <list> <index> <index>|LTRIM <list> {0|1|2|150|-3000} {-1|-2|-120|2500|<index>}}",
    "{LINSERT <list> {BEFORE|AFTER} <member> <member>|LREM <list> {0|1|-2|1200|-1100} {<member>|same}}",
    "LPOS <list> {<member>|same} {RANK {1|2|-1|-3|x}|} {COUNT {0|2|-1}|} {MAXLEN {0|5|1500}|}",
    "{SADD|SADD|SREM|SMISMEMBER} <set> <member> {<member>|}",
    "{SCARD <set>|SISMEMBER <set> <member>|SMOVE <set> <set> <member>}",
    "{SUNIONSTORE|SINTERSTORE|SDIFFSTORE} <set> <set> {<set>|}",
    "{SINTERCARD {2|2|3|0} <set> <set>|ZINTERCARD 2 <zset> <either>} {LIMIT {0|3|700|-1}|}",
    "ZADD <zset> {NX|XX|||} {GT|LT|||} {CH||} {INCR|||} <score> <member> {<score> <member>||}",
    "{ZINCRBY <zset> <score> <member>|ZREM <zset> <member> <member>|ZCARD <zset>}",
    "{ZSCORE <zset> <member>|ZMSCORE <zset> <member> <member>|{ZRANK|ZREVRANK} <zset> <member> {WITHSCORE|}}",
    "{ZPOPMIN|ZPOPMAX} <zset> {<count>|}",
    "{ZRANGE <zset>|ZRANGESTORE <zset> <zset>} {<index> <index>|<bound> <bound> BYSCORE} {REV|} {<limit>||} {WITHSCORES||}",
    "{ZREVRANGE <zset> <index> <index>|{ZRANGEBYSCORE|ZREVRANGEBYSCORE} <zset> <bound> <bound> {<limit>|}} {WITHSCORES|}",
    "{{ZCOUNT|ZCOUNT|ZREMRANGEBYSCORE} <zset> <bound> <bound>|ZREMRANGEBYRANK <zset> <index> {<index>|-100}}",
    "{ZADD mixed 1 a 2 b 3 m1 3 m2|ZRANGEBYLEX mixed <word> <word>}",
    "{ZADD lex 0 <member> 0 <member> 0 <member>|{ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX} lex <word> <word>}",
    "{{ZRANGEBYLEX|ZREVRANGEBYLEX} lex <word> <word>|ZRANGE lex <word> <word> BYLEX {REV|}} {<limit>|}",
    "{ZUNION|ZINTER|ZUNIONSTORE <zset>|ZINTERSTORE <zset>} 2 <zset> <either> {WEIGHTS {2|0|-1} {1|0.5}|} {AGGREGATE {SUM|MIN|MAX}|} {WITHSCORES||}",
    "{ZDIFF|ZDIFFSTORE <zset>} {2|2|0} <zset> <either> {WITHSCORES|}",
    "{HSET <hash> <member> <member>|HSETNX <hash> <member> 1|HINCRBY <hash> <member> 2|HLEN <hash>}",
    "{HGET|HSTRLEN|HEXISTS|HDEL|HMGET} <hash> <member>",
    "{HEXPIREAT <hash> {4100000000|4200000000|1000} {NX|GT|}|HPERSIST <hash>|HEXPIRETIME <hash>|HGETDEL <hash>} FIELDS 2 <member> <member>",
    "XADD <stream> {NOMKSTREAM|||||} {<trim>|||||} {<ms>-*|<ms>-*|9000-*|9000-*|<id>} <member> <member> {a b||c}",
    "{XRANGE|XREVRANGE} <stream> <edge> <edge> {COUNT <count>|}",
    "{XDEL <stream> <id> <id>|XTRIM <stream> <trim>|XLEN <stream>}",
    "XSETID <stream> {9000-0|9000-5000|<id>} {ENTRIESADDED {3|9000}|} {MAXDELETEDID <id>|}",
    "XREAD {COUNT 3|} STREAMS <stream> {{<id>|$|+}|<stream> <id> 0}",
    "XGROUP {CREATE|CREATE|CREATE|SETID} <stream> <group> {0|0|$|<id>} {MKSTREAM|} {ENTRIESREAD 2|||}",
    "XGROUP {DESTROY <stream> <group>|{CREATECONSUMER|DELCONSUMER} <stream> <group> <consumer>}",
    "XREADGROUP GROUP <group> <consumer> {COUNT {2|150}|} {NOACK||||} STREAMS <stream> {NEW|NEW|NEW|0|<id>}",
    "XREADGROUP GROUP <group> <consumer> COUNT 2 STREAMS <stream> <stream> NEW {NEW|0}",
    "{XACK <stream> <group> <id> <id> <id>|XPENDING <stream> <group>}",
    "XCLAIM <stream> <group> <consumer> {0|0|9000000} <id> <id> {FORCE|} {JUSTID|} {RETRYCOUNT 7||} {LASTID <id>|||}",
    "XAUTOCLAIM <stream> <group> <consumer> {0|0|9000000} <edge> {COUNT {1|5|0}|} {JUSTID|}",
    "XINFO GROUPS <stream>",
    "XCLAIM <stream> <group> <consumer> 0 <id> {IDLE {5000|x}|TIME {4100000000000|x}} JUSTID",
    "EVAL SCRIPT6 1 {<set> SSCAN|<zset> ZSCAN|<hash> HSCAN} {3|100} {m*|*} {||||NOVALUES|NOSCORES}",
    "{HGETEX <hash> {PERSIST|EXAT 4100000000|}|HPEXPIREAT <hash> 4100000000000|HPEXPIRETIME <hash>} FIELDS 1 <member>",
    "{HINCRBYFLOAT <hash> <member> 0.5|HSETEX <hash> {FNX|FXX|} {KEEPTTL|} FIELDS 1 <member> 1}",
    "{GEOSEARCHSTORE far geo FROMLONLAT <place> BYRADIUS <length> km STOREDIST|EVAL SCRIPT7 1 far}",
    "GEOADD geo {NX|XX|||} {CH|} <place> <member> {<place> <member>|}",
    "{GEOPOS geo <member> <member>|GEOHASH geo <member>|GEODIST geo <member> <member> {km|ft|mi|}}",
    "GEOSEARCH geo {FROMLONLAT <place>|FROMMEMBER <short>} {BYRADIUS <length> km|BYBOX <length> <length> mi} <order> <with>",
    "GEOSEARCH geo BYPOLYGON 3 <corner> <corner> <corner> <order> <with>",
    "{GEORADIUS{_RO|} geo <place>|GEORADIUSBYMEMBER{_RO|} geo <short>} <length> km <order> <with>",
    "{GEOSEARCHSTORE near geo FROMLONLAT <place> BYRADIUS <length> km {COUNT 2|}|GEORADIUS geo <place> <length> km STORE near|ZRANGE near 0 -1 WITHSCORES}",
    "{PFADD <sketch> {<member>|} {<member>|}|EVAL SCRIPT5 1 <sketch> <many> <prefix>}",
    "{PFCOUNT|PFMERGE} <sketch> {<sketch>|}",
    "SORT{_RO|} {<list>|<set>|<zset>} {ALPHA|ALPHA|} {DESC|} {<limit>|} {GET # GET w*|GET h*ARROWa|||}",
    "SORT {l1|l2|z1|z2} {ALPHA|BY w*} {DESC|} {<limit>|} {GET w*||} {STORE <list>|}",
    "EVAL SCRIPT8 1 {l1|l2|z1|z2} {DESC|} {<limit>|} {GET w*||} {STORE <list>|}",
    "MSET w<member> {1|2|-3.5} w<member> 7",
    "{RENAME|RENAMENX|COPY} {<list> <list>|<set> <set>|<zset> <zset>|<hash> <hash>|<stream> x{1|2}}",
    "{COPY <any> <any> REPLACE|TYPE <any>|TYPE <any>|EXPIRETIME <any>|EXPIREAT <any> 4100000000|PERSIST <any>}",
    "{DEL <any>|SET <any> text|MOVE <any> 1|SWAPDB 0 {0|1|16}|EVAL SCRIPT4 1 <any>|EVAL SCRIPT4 1 <any>|DBSIZE|DBSIZE}",
];

const LOOSE_COMMANDS: &[&str] = &[
    "{SMEMBERS <set>|SRANDMEMBER <set> 9000|{SUNION|SINTER|SDIFF} <set> <set> {<set>|}}",
    "{HGETALL <hash>|HKEYS <hash>|HVALS <hash>|HRANDFIELD <hash> 9000|ZRANDMEMBER <zset> 9000}",
    "{SPOP <set> {0|9000}|GEOSEARCH geo FROMLONLAT <place> BYRADIUS <length> km COUNT 9000 ANY}",
    "SCAN 0 COUNT 9000 TYPE {list|set|zset|hash|stream}",
    "HTTL <hash> FIELDS 2 <member> <member>",
    "XPENDING <stream> <group> {IDLE 9000000|||} <edge> <edge> <count> {<consumer>|}",
    "XINFO {CONSUMERS <stream> <group>|STREAM <stream> {FULL|FULL COUNT 2|}}",
];

const SCRIPTS: &[&str] = &[
    "for i = 1, ARGV[2] do redis.call(ARGV[1], KEYS[1], ARGV[3] .. i, ARGV[1] == 'RPUSH' and 'same' or i) end",
    "for i = 1, ARGV[2] do redis.call(ARGV[1], KEYS[1], ARGV[1] == 'ZADD' and i % 50 or i, ARGV[3] .. i) end",
    "for i = 1, ARGV[2] / 5 do redis.call('XADD', KEYS[1], '9000-*', i, ARGV[3]) end",
    "redis.setresp(tonumber(ARGV[1])) return {redis.pcall('LPOP', KEYS[1], 2), redis.pcall('ZRANGE', KEYS[2], 0, 1, 'WITHSCORES'), \
     redis.pcall('XREAD', 'COUNT', 1, 'STREAMS', KEYS[3], 0), redis.pcall('ZPOPMIN', KEYS[2])}",
    "local dump = redis.call('DUMP', KEYS[1]) return dump and redis.call('RESTORE', KEYS[1], 0, dump, 'REPLACE')",
    "local all = {} for i = 1, ARGV[1] * 2 do all[i] = ARGV[2] .. i end return redis.call('PFADD', KEYS[1], unpack(all))",
    "local all, cursor, step = {}, '0', (ARGV[1] == 'SSCAN' or ARGV[4]) and 1 or 2 repeat \
     local page = redis.call(ARGV[1], KEYS[1], cursor, 'COUNT', ARGV[2], 'MATCH', unpack(ARGV, 3)) cursor = page[1] \
     for i = 1, #page[2], step do all[#all + 1] = page[2][i] .. ' ' .. tostring(tonumber(page[2][i + step - 1]) or page[2][i + step - 1]) end \
     until cursor == '0' table.sort(all) return all",
    "local all = redis.call('ZRANGE', KEYS[1], 0, -1, 'WITHSCORES') for i = 2, #all, 2 do all[i] = tonumber(all[i]) end return all",
    // A set's order without sorting is each server's own.
    "if redis.call('TYPE', KEYS[1]).ok ~= 'set' then return redis.pcall('SORT', KEYS[1], 'BY', 'nosort', unpack(ARGV)) end",
];

fn fill(name: &str, random: &mut Rng) -> String {
    match name {
        "list" => "{l1|l2|l1|l2|l1|l2|l3|<any>}",
        "set" => "{s1|s2|s1|s2|s1|s2|s3|<any>}",
        "zset" => "{z1|z2|z1|z2|z1|z2|z3|<any>}",
        "hash" => "{h1|h2|h1|h2|h1|h2|h3|<any>}",
        "stream" => "{x1|x2|x1|x3|x1|x3|x3|<any>}",
        "sketch" => "{p1|p2|p3|p1|p2|l1}",
        "either" => "{<zset>|<set>}",
        "any" => "{l|s|z|h|x}{1|2|3}",
        "member" => "{a|b|c|1|2|3|7|40|m1|m2|m30|m1400|-5|EMPTY|<prefix>9}",
        "short" => "{a|b|c|1|2|3|7|40}",
        "prefix" => "{m|m|EMPTY|LONG}",
        "many" => "{3|3|30|30|200|200|1500}",
        "index" => "{0|1|2|7|60|1400|-1|-1|-2|-9|-70|9223372036854775807|-9223372036854775808}",
        "count" => "{0|1|2|2|5|70|-1|9223372036854775807}",
        "end" => "{LEFT|RIGHT}",
        "score" => "{0|1|2|2|7|-1.5|0.1|1e20|1.7e-5|123456789012|inf|-inf|nan|x}",
        "bound" => "{-inf|-inf|+inf|+inf|{(||}{0|1|2|7|40|-1.5}|x}",
        "word" => "{-|+|-|+|{[|(}{a|b|m1|2}|a}",
        "limit" => "LIMIT {0|1|5|100} {0|2|3|1200|-1}",
        "ms" => "{1|2|3|9000}",
        "id" => "{<ms>-{0|1|2|3}|9000-{0|1|2|3|4|5|6|30|200}|<ms>}",
        "edge" => "{-|+|-|+|<id>|(<id>|x}",
        "trim" => "{MAXLEN {=|} {0|3|20|250|250|-1}|MINID <id>}",
        "group" => "{g1|g1|g1|g2}",
        "consumer" => "{c1|c2}",
        "length" => "{0|50|900|4000|30000}",
        "order" => "{ASC|DESC} {COUNT 2|}",
        "with" => "{WITHDIST|} {WITHCOORD|} {WITHHASH|}",
        // Valkey misses places in a polygon that spans half the earth.
        "corner" => return format!("{:.5} {:.5}", random.f64() * 120.0 - 60.0, random.f64() * 100.0 - 50.0),
        "place" => return format!("{:.5} {:.5}", random.f64() * 362.0 - 181.0, random.f64() * 170.0 - 85.0),
        _ => panic!("no placeholder {name}"),
    }
    .into()
}

/// Blanks the times in a reply about a stream, and the figures of Valkey's own structure.
pub fn without_times(value: &Value, is_pending: bool) -> Value {
    let is_blanked =
        |name: &Value| ["idle", "inactive", "radix-tree-keys", "radix-tree-nodes"].contains(&&*name.to_string());
    match value {
        Value::Integer(1_000_000_000_000..) => Value::Integer(0),
        Value::List(marker, values) => {
            let is_time = |index: usize| is_pending && index == 2 || index % 2 == 1 && is_blanked(&values[index - 1]);
            let blank = |(index, value): (usize, &Value)| match value {
                Value::Integer(0..) if is_time(index) => Value::Integer(0),
                _ => without_times(value, is_pending),
            };
            Value::List(*marker, values.iter().enumerate().map(blank).collect())
        }
        _ => value.clone(),
    }
}
