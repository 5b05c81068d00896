//! The rows of the commands on collections.

use nmdb_backend::Kind;

use super::flag::{ADDS, BLOCKING, FAST, MAY_WRITE, READ, WRITE};
use super::{ALL, Command, DECLARED, Keys, NONE, ONE, SECOND, TWO, family, row};
use crate::redis::collections::algebra::Operation::{Difference, Intersection, Union};
use crate::redis::collections::algebra::Output::{Count, Reply, Store};
use crate::redis::collections::geo::search::{Form, search};
use crate::redis::collections::ranges::By;
use crate::redis::collections::streams::{claims, entries, groups, info, reading};
use crate::redis::collections::{
    algebra, draws, fields, geo, hashes, hyperloglog, length, list_search, lists, ranges, scans, sets, sorted,
};
use crate::redis::describe;
use crate::redis::words::Clock::{Ex, ExAt, Px, PxAt};

const COUNTED: Keys = Keys::Counted { at: 1, step: 1 };
const BEFORE_TIMEOUT: Keys = Keys::Range { first: 1, last: -2, step: 1 };

pub const LISTS: &[Command] = &[
    row("blmove", 6, WRITE | BLOCKING, TWO, lists::lmove),
    row("blmpop", -5, WRITE | BLOCKING, DECLARED, |cx, words| lists::lmpop(cx, words, true)),
    row("blpop", -3, WRITE | BLOCKING, BEFORE_TIMEOUT, |cx, words| lists::blocking_pop(cx, words, false)),
    row("brpop", -3, WRITE | BLOCKING, BEFORE_TIMEOUT, |cx, words| lists::blocking_pop(cx, words, true)),
    row("brpoplpush", 4, WRITE | BLOCKING, TWO, lists::rpoplpush),
    row("lindex", 3, READ, ONE, lists::lindex),
    row("linsert", 5, WRITE | ADDS, ONE, list_search::linsert),
    row("llen", 2, READ | FAST, ONE, |cx, words| length(cx, words[1], Kind::List)),
    row("lmove", 5, WRITE, TWO, lists::lmove),
    row("lmpop", -4, WRITE, COUNTED, |cx, words| lists::lmpop(cx, words, false)),
    row("lpop", -2, WRITE | FAST, ONE, |cx, words| lists::pop(cx, words, false)),
    row("lpos", -3, READ, ONE, list_search::lpos),
    row("lpush", -3, WRITE | ADDS | FAST, ONE, |cx, words| lists::push(cx, words, false, false)),
    row("lpushx", -3, WRITE | ADDS | FAST, ONE, |cx, words| lists::push(cx, words, false, true)),
    row("lrange", 4, READ, ONE, lists::lrange),
    row("lrem", 4, WRITE, ONE, list_search::lrem),
    row("lset", 4, WRITE | ADDS, ONE, lists::lset),
    row("ltrim", 4, WRITE, ONE, lists::ltrim),
    row("rpop", -2, WRITE | FAST, ONE, |cx, words| lists::pop(cx, words, true)),
    row("rpoplpush", 3, WRITE, TWO, lists::rpoplpush),
    row("rpush", -3, WRITE | ADDS | FAST, ONE, |cx, words| lists::push(cx, words, true, false)),
    row("rpushx", -3, WRITE | ADDS | FAST, ONE, |cx, words| lists::push(cx, words, true, true)),
];

pub const SETS: &[Command] = &[
    row("sadd", -3, WRITE | ADDS | FAST, ONE, |cx, words| sets::edit(cx, words, |set, member| set.add(member))),
    row("scard", 2, READ | FAST, ONE, |cx, words| length(cx, words[1], Kind::Set)),
    row("sdiff", -2, READ, ALL, |cx, words| algebra::of_sets(cx, words, Difference, Reply)),
    row("sdiffstore", -3, WRITE, ALL, |cx, words| algebra::of_sets(cx, words, Difference, Store)),
    row("sinter", -2, READ, ALL, |cx, words| algebra::of_sets(cx, words, Intersection, Reply)),
    row("sintercard", -3, READ, COUNTED, algebra::sintercard),
    row("sinterstore", -3, WRITE, ALL, |cx, words| algebra::of_sets(cx, words, Intersection, Store)),
    row("sismember", 3, READ | FAST, ONE, |cx, words| sets::is_member(cx, words, false)),
    row("smembers", 2, READ, ONE, sets::smembers),
    row("smismember", -3, READ | FAST, ONE, |cx, words| sets::is_member(cx, words, true)),
    row("smove", 4, WRITE | FAST, TWO, sets::smove),
    row("spop", -2, WRITE | FAST, ONE, draws::spop),
    row("srandmember", -2, READ, ONE, |cx, words| draws::member(cx, words, Kind::Set)),
    row("srem", -3, WRITE | FAST, ONE, |cx, words| sets::edit(cx, words, |set, member| set.remove(member))),
    row("sscan", -3, READ, ONE, |cx, words| scans::scan(cx, words, Kind::Set)),
    row("sunion", -2, READ, ALL, |cx, words| algebra::of_sets(cx, words, Union, Reply)),
    row("sunionstore", -3, WRITE, ALL, |cx, words| algebra::of_sets(cx, words, Union, Store)),
];

pub const SORTED_SETS: &[Command] = &[
    row("bzmpop", -5, WRITE | BLOCKING, DECLARED, |cx, words| sorted::zmpop(cx, words, true)),
    row("bzpopmax", -3, WRITE | BLOCKING | FAST, BEFORE_TIMEOUT, |cx, words| sorted::blocking_zpop(cx, words, true)),
    row("bzpopmin", -3, WRITE | BLOCKING | FAST, BEFORE_TIMEOUT, |cx, words| sorted::blocking_zpop(cx, words, false)),
    row("zadd", -4, WRITE | ADDS | FAST, ONE, sorted::zadd),
    row("zcard", 2, READ | FAST, ONE, |cx, words| length(cx, words[1], Kind::SortedSet)),
    row("zcount", 4, READ | FAST, ONE, |cx, words| ranges::count(cx, words, By::Score)),
    row("zdiff", -3, READ, COUNTED, |cx, words| algebra::of_sorted(cx, words, Difference, Reply)),
    row("zdiffstore", -4, WRITE, Keys::FirstAndCounted, |cx, words| algebra::of_sorted(cx, words, Difference, Store)),
    row("zincrby", 4, WRITE | ADDS | FAST, ONE, sorted::zincrby),
    row("zinter", -3, READ, COUNTED, |cx, words| algebra::of_sorted(cx, words, Intersection, Reply)),
    row("zintercard", -3, READ, COUNTED, |cx, words| algebra::of_sorted(cx, words, Intersection, Count)),
    row("zinterstore", -4, WRITE, Keys::FirstAndCounted, |cx, words| {
        algebra::of_sorted(cx, words, Intersection, Store)
    }),
    row("zlexcount", 4, READ | FAST, ONE, |cx, words| ranges::count(cx, words, By::Member)),
    row("zmpop", -4, WRITE, COUNTED, |cx, words| sorted::zmpop(cx, words, false)),
    row("zmscore", -3, READ | FAST, ONE, |cx, words| sorted::zscore(cx, words, true)),
    row("zpopmax", -2, WRITE | FAST, ONE, |cx, words| sorted::zpop(cx, words, true)),
    row("zpopmin", -2, WRITE | FAST, ONE, |cx, words| sorted::zpop(cx, words, false)),
    row("zrandmember", -2, READ, ONE, |cx, words| draws::member(cx, words, Kind::SortedSet)),
    row("zrange", -4, READ, ONE, |cx, words| ranges::zrange(cx, words, None)),
    row("zrangebylex", -4, READ, ONE, |cx, words| ranges::zrange(cx, words, Some((By::Member, false)))),
    row("zrangebyscore", -4, READ, ONE, |cx, words| ranges::zrange(cx, words, Some((By::Score, false)))),
    row("zrangestore", -5, WRITE, TWO, ranges::zrangestore),
    row("zrank", -3, READ | FAST, ONE, |cx, words| sorted::zrank(cx, words, false)),
    row("zrem", -3, WRITE | FAST, ONE, sorted::zrem),
    row("zremrangebylex", 4, WRITE, ONE, |cx, words| ranges::remove(cx, words, By::Member)),
    row("zremrangebyrank", 4, WRITE, ONE, |cx, words| ranges::remove(cx, words, By::Rank)),
    row("zremrangebyscore", 4, WRITE, ONE, |cx, words| ranges::remove(cx, words, By::Score)),
    row("zrevrange", -4, READ, ONE, |cx, words| ranges::zrange(cx, words, Some((By::Rank, true)))),
    row("zrevrangebylex", -4, READ, ONE, |cx, words| ranges::zrange(cx, words, Some((By::Member, true)))),
    row("zrevrangebyscore", -4, READ, ONE, |cx, words| ranges::zrange(cx, words, Some((By::Score, true)))),
    row("zrevrank", -3, READ | FAST, ONE, |cx, words| sorted::zrank(cx, words, true)),
    row("zscan", -3, READ, ONE, |cx, words| scans::scan(cx, words, Kind::SortedSet)),
    row("zscore", 3, READ | FAST, ONE, |cx, words| sorted::zscore(cx, words, false)),
    row("zunion", -3, READ, COUNTED, |cx, words| algebra::of_sorted(cx, words, Union, Reply)),
    row("zunionstore", -4, WRITE, Keys::FirstAndCounted, |cx, words| algebra::of_sorted(cx, words, Union, Store)),
];

pub const HASHES: &[Command] = &[
    row("hdel", -3, WRITE | FAST, ONE, hashes::hdel),
    row("hexists", 3, READ | FAST, ONE, hashes::hexists),
    row("hexpire", -6, WRITE | FAST, ONE, |cx, words| fields::hexpire(cx, words, Ex)),
    row("hexpireat", -6, WRITE | FAST, ONE, |cx, words| fields::hexpire(cx, words, ExAt)),
    row("hexpiretime", -5, READ | FAST, ONE, |cx, words| fields::httl(cx, words, ExAt)),
    row("hget", 3, READ | FAST, ONE, hashes::hget),
    row("hgetall", 2, READ, ONE, |cx, words| hashes::list(cx, words, true, true)),
    row("hgetdel", -5, WRITE | FAST, ONE, fields::hgetdel),
    row("hgetex", -5, WRITE | FAST, ONE, fields::hgetex),
    row("hincrby", 4, WRITE | ADDS | FAST, ONE, hashes::hincrby),
    row("hincrbyfloat", 4, WRITE | ADDS | FAST, ONE, hashes::hincrbyfloat),
    row("hkeys", 2, READ, ONE, |cx, words| hashes::list(cx, words, true, false)),
    row("hlen", 2, READ | FAST, ONE, hashes::hlen),
    row("hmget", -3, READ | FAST, ONE, hashes::hmget),
    row("hmset", -4, WRITE | ADDS | FAST, ONE, hashes::hmset),
    row("hpersist", -5, WRITE | FAST, ONE, fields::hpersist),
    row("hpexpire", -6, WRITE | FAST, ONE, |cx, words| fields::hexpire(cx, words, Px)),
    row("hpexpireat", -6, WRITE | FAST, ONE, |cx, words| fields::hexpire(cx, words, PxAt)),
    row("hpexpiretime", -5, READ | FAST, ONE, |cx, words| fields::httl(cx, words, PxAt)),
    row("hpttl", -5, READ | FAST, ONE, |cx, words| fields::httl(cx, words, Px)),
    row("hrandfield", -2, READ, ONE, draws::hrandfield),
    row("hscan", -3, READ, ONE, |cx, words| scans::scan(cx, words, Kind::Hash)),
    row("hset", -4, WRITE | ADDS | FAST, ONE, hashes::hset),
    row("hsetex", -6, WRITE | ADDS | FAST, ONE, fields::hsetex),
    row("hsetnx", 4, WRITE | ADDS | FAST, ONE, hashes::hsetnx),
    row("hstrlen", 3, READ | FAST, ONE, hashes::hstrlen),
    row("httl", -5, READ | FAST, ONE, |cx, words| fields::httl(cx, words, Ex)),
    row("hvals", 2, READ, ONE, |cx, words| hashes::list(cx, words, false, true)),
];

const XGROUP: &[Command] = &[
    row("xgroup|create", -5, WRITE, SECOND, groups::create),
    row("xgroup|createconsumer", 5, WRITE, SECOND, |cx, words| groups::change_consumer(cx, words, true)),
    row("xgroup|delconsumer", 5, WRITE, SECOND, |cx, words| groups::change_consumer(cx, words, false)),
    row("xgroup|destroy", 4, WRITE, SECOND, groups::destroy),
    row("xgroup|setid", -5, WRITE, SECOND, groups::setid),
    row("xgroup|help", 2, 0, NONE, describe::help),
];

const XINFO: &[Command] = &[
    row("xinfo|consumers", 4, READ, SECOND, info::consumers),
    row("xinfo|groups", 3, READ, SECOND, info::groups),
    row("xinfo|stream", -3, READ, SECOND, info::stream),
    row("xinfo|help", 2, 0, NONE, describe::help),
];

pub const STREAMS: &[Command] = &[
    row("xack", -4, WRITE | FAST, ONE, groups::xack),
    row("xadd", -5, WRITE | ADDS | FAST, ONE, entries::xadd),
    row("xautoclaim", -6, WRITE | FAST, ONE, claims::xautoclaim),
    row("xclaim", -6, WRITE | FAST, ONE, claims::xclaim),
    row("xdel", -3, WRITE | FAST, ONE, entries::xdel),
    family("xgroup", XGROUP),
    family("xinfo", XINFO),
    row("xlen", 2, READ | FAST, ONE, |cx, words| length(cx, words[1], Kind::Stream)),
    row("xpending", -3, READ, ONE, groups::xpending),
    row("xrange", -4, READ, ONE, |cx, words| entries::xrange(cx, words, false)),
    row("xread", -4, READ | BLOCKING, Keys::Streams { from: 1 }, reading::xread),
    row("xreadgroup", -7, WRITE | BLOCKING, Keys::Streams { from: 4 }, reading::xreadgroup),
    row("xrevrange", -4, READ, ONE, |cx, words| entries::xrange(cx, words, true)),
    row("xsetid", -3, WRITE | FAST, ONE, entries::xsetid),
    row("xtrim", -4, WRITE, ONE, entries::xtrim),
];

const fn radius(of_member: bool, may_store: bool) -> Form {
    Form::Radius { of_member, may_store }
}

pub const GEO: &[Command] = &[
    row("geoadd", -5, WRITE | ADDS, ONE, geo::geoadd),
    row("geodist", -4, READ, ONE, geo::geodist),
    row("geohash", -2, READ, ONE, |cx, words| geo::places(cx, words, true)),
    row("geopos", -2, READ, ONE, |cx, words| geo::places(cx, words, false)),
    row("georadius", -6, WRITE, Keys::FirstAndStore { from: 6 }, |cx, words| search(cx, words, radius(false, true))),
    row("georadius_ro", -6, READ, ONE, |cx, words| search(cx, words, radius(false, false))),
    row("georadiusbymember", -5, WRITE, Keys::FirstAndStore { from: 5 }, |cx, words| {
        search(cx, words, radius(true, true))
    }),
    row("georadiusbymember_ro", -5, READ, ONE, |cx, words| search(cx, words, radius(true, false))),
    row("geosearch", -7, READ, ONE, |cx, words| search(cx, words, Form::Search)),
    row("geosearchstore", -8, WRITE, TWO, |cx, words| search(cx, words, Form::SearchStore)),
];

pub const HYPERLOGLOGS: &[Command] = &[
    row("pfadd", -2, WRITE | FAST, ONE, hyperloglog::pfadd),
    row("pfcount", -2, READ | MAY_WRITE, ALL, hyperloglog::pfcount),
    row("pfdebug", 3, WRITE, SECOND, hyperloglog::pfdebug),
    row("pfmerge", -2, WRITE, ALL, hyperloglog::pfmerge),
    row("pfselftest", 1, 0, NONE, hyperloglog::pfselftest),
];
