//! Libraries of functions: their commands, and everywhere that they must reach.

use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::{await_mirrors, mirror_of, operate};
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

use crate::buckets::uncached;

/// A library with the function `name`, which may write, and `name_ro`, which may not.
fn library(name: &str, body: &str) -> String {
    format!(
        "#!lua name={name}\nlocal calls = 0 local function run(keys, args) {body} end \
         redis.register_function('{name}', run) \
         redis.register_function{{function_name = '{name}_ro', callback = run, flags = {{'no-writes'}}}}"
    )
}

fn load(redis: &mut Redis, name: &str, body: &str) -> String {
    redis.call(&["FUNCTION", "LOAD", "REPLACE", &library(name, body)]).to_string()
}

#[test]
fn functions_answer_as_in_valkey_and_their_dumps_pass_both_ways() {
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let mut both = [daemon.redis(), valkey.address].map(Redis::connect);
    let one = "#!LUA name=\"one\"\nredis.register_function{function_name = 'F', description = 'text', \
               flags = {'allow-oom', 'no-writes'}, callback = function(keys, args) return {keys, args} end}";
    let sources = [
        one,
        one,
        &one.replace("one", "other"),
        &library("set", "local done = redis.call('set', keys[1], args[1]) return done"),
        "return 1",
        "#!js name=a\n",
        "#!lua name=a-b\n",
        "#!lua name=a b=c\n",
        "#!lua\n",
        "#!lua name=a\nreturn",
        "#!lua name=a\nreturn (",
        "#!lua name=a\nredis.call('ping')",
        "#!lua name=a\nlocal number = math.random()",
        "#!lua name=a\nredis.register_function('f')",
        "#!lua name=a\nredis.register_function{function_name = 'f', callback = function() end, flags = {'x'}}",
    ];
    let lines = "FCALL f 1 k v,FCALL_RO F 0,FCALL none 0,FCALL f x,FCALL f 2 k,FCALL set 1 k v,FCALL_RO set 1 k v,\
                 FCALL set_ro 1 k v,FUNCTION LIST WITHCODE LIBRARYNAME O*,FUNCTION LIST x,FUNCTION STATS,FUNCTION KILL,\
                 FUNCTION DELETE none,FUNCTION RESTORE x,FUNCTION FLUSH x,FLUSHALL,MULTI,FUNCTION DELETE one,FCALL f 0,\
                 FUNCTION STATS,EXEC,FCALL f 0";
    let loads = sources.iter().map(|source| vec!["FUNCTION", "LOAD", source]);
    for words in loads.chain(lines.split(',').map(|line| line.split(' ').collect())) {
        let [ours, theirs] = both.each_mut().map(|redis| redis.call(&words));
        assert_eq!(ours, theirs, "{words:?}");
    }
    let dumps = both.each_mut().map(|redis| redis.ask("FUNCTION DUMP"));
    for (redis, dump) in both.iter_mut().zip(dumps.iter().rev()) {
        assert_eq!([load(redis, "set", "return 0"), load(redis, "more", "return 1")], ["set", "more"]);
        let mut restore = |policy| redis.call(&["FUNCTION", "RESTORE", dump, policy]).to_string();
        assert_eq!(["APPEND", "REPLACE", "FLUSH"].map(&mut restore), ["-ERR Library set already exists", "OK", "OK"]);
        assert_eq!([redis.ask("FCALL set 1 k v"), redis.ask("FCALL more 0")], ["OK", "-ERR Function not found"]);
    }
}

#[test]
fn libraries_stay_in_their_bucket_through_a_restart_a_mirror_and_a_backup() {
    let config = "[[bucket]]\nname = 'tenant'\nredis = '127.0.0.1:0'";
    let connect = |daemon: &Daemon| -> Vec<_> {
        let addresses = daemon.endpoints("redis");
        addresses.iter().map(|address| Redis::connect(address.trim_start_matches("tcp://").parse().unwrap())).collect()
    };
    let answers = |daemon: &Daemon| {
        let calls = |mut redis: Redis| {
            assert_eq!(redis.ask("READONLY"), "OK");
            ["a_ro", "b_ro"].map(|name| redis.ask(&format!("FCALL {name} 0")))
        };
        connect(daemon).into_iter().flat_map(calls).collect::<Vec<_>>().join(",").replace("-ERR Function not found", "")
    };
    let mut primary = Daemon::builder().redis().config(config).start();
    let mut clients = connect(&primary);
    assert_eq!([load(&mut clients[0], "a", "return 0"), load(&mut clients[0], "b", "return 0")], ["a", "b"]);
    let mirror = mirror_of(&primary).redis().config(config).start();
    await_mirrors(&primary, 1);
    assert_eq!(answers(&mirror), "0,0,,");
    assert_eq!([load(&mut clients[0], "a", "return 1"), load(&mut clients[1], "b", "return 2")], ["a", "b"]);
    assert_eq!(clients[0].ask("FUNCTION DELETE b"), "OK");
    wait_until("the mirror has the changes", || answers(&mirror) == "1,,,2");
    let mut stale = Redis::connect(mirror.redis());
    assert!(stale.ask("FCALL a 0").starts_with("-READONLY") && stale.ask("FUNCTION FLUSH").starts_with("-READONLY"));

    let (file, target) = (primary.scratch("backup"), Daemon::builder().redis().config(config).start());
    operate(&primary, &["backup", file.to_str().unwrap()]);
    operate(&target, &["restore", file.to_str().unwrap()]);
    primary.kill();
    primary.restart();
    assert_eq!([answers(&primary), answers(&target)], ["1,,,2"; 2]);
    assert!(std::fs::read_to_string(primary.directory().join("FORMAT")).unwrap().contains("format 1"));
}

#[test]
fn a_run_that_is_abandoned_leaves_no_library_and_no_half_changed_variable() {
    let daemon = Daemon::builder().config(uncached("redis")).start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask("MSET a 1 b 2 c 3"), "OK");
    let source = library("count", "calls = calls + 1 return {calls, redis.call('get', 'a'), redis.call('get', 'b')}");
    for words in [&["MULTI"][..], &["FUNCTION", "LOAD", &source], &["EVAL", "return redis.call('get', 'c')", "0"]] {
        redis.call(words);
    }
    assert_eq!([redis.ask("EXEC"), redis.ask("FCALL count 0")], ["[count 3]", "[1 1 2]"]);

    let large = |name| library(name, &format!("return 1 --[[{}]]", " ".repeat(3 << 20)));
    for words in
        [&["MULTI"][..], &["FUNCTION", "FLUSH"], &["FUNCTION", "LOAD", &large("x")], &["FUNCTION", "LOAD", &large("y")]]
    {
        redis.call(words);
    }
    assert!(redis.ask("EXEC").contains("libraries of this bucket would exceed"));
    assert!(redis.call(&["FUNCTION", "LOAD", "#!lua name=z\nwhile true do end"]).to_string().contains("timeout"));
    assert!(redis.ask("FUNCTION STATS").contains("libraries_count 1 functions_count 2"));
}

/// `b` is in partition 0, and `a` in partition 1.
#[test]
fn a_library_reaches_every_partition_of_a_cluster_and_one_that_is_added() {
    let node = || Daemon::builder().redis().args(["--redis-forward", "127.0.0.1:0"]);
    let mut cluster = Cluster::with_nodes(2, node);
    cluster.operate("create --mirrors 0");
    let mut plain = Redis::connect(cluster.nodes[0].daemon.address("redis-forward", "tcp"));
    assert_eq!(load(&mut plain, "bump", "return redis.call('incr', keys[1])"), "bump");
    assert_eq!([plain.ask("FCALL bump 1 a"), plain.ask("FCALL bump 1 b")], ["1", "1"]);
    assert!(plain.eval("#!lua flags=no-cluster\nreturn 1").contains("'no-cluster' flag is set"));

    cluster.add(node(), &[]);
    cluster.operate("rebalance");
    let file = cluster.nodes[2].daemon.scratch("backup");
    operate(&cluster.nodes[2].daemon, &["backup", file.to_str().unwrap()]);
    let having = || {
        let lists = cluster.nodes.iter().map(|node| Redis::connect(node.daemon.redis()).ask("FUNCTION LIST"));
        lists.filter(|list| list.contains("bump")).count()
    };
    assert_eq!(having(), 3);
    wait_until("the node has the new layout", || plain.ask("FUNCTION FLUSH") == "OK" && having() == 0);
    operate(&cluster.nodes[0].daemon, &["restore", file.to_str().unwrap()]);
    assert_eq!(having(), 3);
}
