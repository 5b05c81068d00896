//! Listings and counts cover the whole cluster, or fail.

use std::collections::BTreeSet;
use std::io::BufReader;
use std::sync::atomic::{AtomicBool, Ordering};

use nmdb_client::{Client, Level, Options};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::fill;
use nmdb_tests::raw::connect;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, make_certificate, run, tool};

use crate::memcached::ask_text;

fn node() -> Builder {
    Daemon::builder().redis().memcached().args(["--redis-forward", "127.0.0.1:0", "--write-timeout", "5s"])
}

fn forwarded(daemon: &Daemon) -> Redis {
    Redis::connect(daemon.address("redis-forward", "tcp"))
}

fn names(groups: &[(&str, usize)]) -> BTreeSet<String> {
    groups.iter().flat_map(|&(prefix, count)| (0..count).map(move |number| format!("{prefix}{number}"))).collect()
}

/// Each step goes to the next of the nodes.
fn scan(nodes: &mut [Redis], options: &[&str]) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    for step in 0.. {
        let reply = nodes[step % nodes.len()].call(&[&["SCAN", &cursor], options].concat());
        cursor = reply.list()[0].to_string();
        keys.extend(reply.list()[1].list().iter().map(ToString::to_string));
        if cursor == "0" {
            break;
        }
    }
    keys
}

#[test]
fn every_protocol_lists_and_counts_all_partitions_from_any_node() {
    let scratch = tempfile::tempdir().unwrap();
    let [certificate, key] = ["certificate", "key"].map(|name| scratch.path().join(name).display().to_string());
    make_certificate(&certificate, &key);
    let with_tls = || node().args(["--tls", "127.0.0.1:0", "--tls-certificate", &certificate, "--tls-key", &key]);
    let cluster = Cluster::with_nodes(4, with_tls);
    cluster.operate("create --mirrors 1");
    let mut nodes: Vec<_> = cluster.nodes.iter().map(|node| forwarded(&node.daemon)).collect();
    assert_eq!(nodes[0].ask_all(&["DBSIZE", "KEYS *", "SCAN 0", "RANDOMKEY"]), ["0", "[]", "[0 []]", "nil"]);
    let groups = [("stored", 300), ("{one slot}", 5000), ("cached", 200)];
    for ((prefix, count), level) in groups.into_iter().zip([Level::Async, Level::Async, Level::Cache]) {
        fill(&mut cluster.client(), prefix, count, b"v", level);
    }
    // `a` and `b` are in different partitions. A count sees the writes that are ahead of it in its pipeline.
    let replies = nodes[0].ask_all(&["SELECT 1", "RPUSH a 1", "SET b 1", "DBSIZE", "SELECT 0"]);
    assert_eq!(replies, ["OK", "1", "OK", "2", "OK"]);

    let listed = scan(&mut nodes, &[]);
    assert!(listed.len() == 5500 && BTreeSet::from_iter(listed) == names(&groups));
    assert_eq!(BTreeSet::from_iter(scan(&mut nodes, &["MATCH", "cached*", "COUNT", "900"])), names(&groups[2..]));
    for redis in &mut nodes {
        assert_eq!((redis.ask("DBSIZE"), redis.call(&["KEYS", "*"]).list().len()), ("5500".into(), 5500));
        assert!(redis.info("db0").starts_with("keys=5500,") && redis.info("db1").starts_with("keys=2,"));
    }
    let redis = &mut nodes[3];
    assert_eq!(redis.ask_all(&["SELECT 1", "SCAN 0 TYPE list"]), ["OK", "[0 [a]]"]);
    assert_eq!((0..60).map(|_| redis.ask("RANDOMKEY")).collect::<BTreeSet<_>>(), ["a", "b"].map(String::from).into());
    assert!(redis.eval("return redis.call('dbsize')").contains("cannot list or count the keys of several partitions"));

    let daemon = &cluster.nodes[1].daemon;
    assert!(ask_text(&mut BufReader::new(connect(daemon.memcached())), "stats").contains("STAT curr_items 5500\r\n"));
    let own: u64 = Redis::connect(cluster.nodes[cluster.primary(0)].daemon.redis()).ask("DBSIZE").parse().unwrap();
    assert!((1..5500).contains(&own), "a cluster client asks each partition by itself");
    let over_tls = |words: &str| {
        run(tool("nmdb-cli")
            .args(["-s", &format!("{}?ca={certificate}", daemon.endpoint("tls"))])
            .args(words.split(' ')))
    };
    assert_eq!(over_tls("keys").lines().map(String::from).collect::<BTreeSet<_>>(), names(&groups));
    assert_eq!([over_tls("del --prefix {one --dry-run"), over_tls("del --prefix {one")], ["5000\n"; 2]);
    assert_eq!(
        [over_tls("del --prefix c"), over_tls("del --prefix *"), nodes[0].ask("DBSIZE")],
        ["200\n", "0\n", "300"]
    );

    let mut classic =
        Client::connect_with(&daemon.endpoint("udp"), Options { classic: true, ..Options::default() }).unwrap();
    let walked: Vec<_> =
        std::iter::successors(classic.firstkey().unwrap(), |key| classic.nextkey(key).unwrap()).collect();
    let distinct: BTreeSet<_> = walked.iter().map(|key| String::from_utf8_lossy(key).into_owned()).collect();
    assert_eq!((walked.len(), distinct), (300, names(&groups[..1])));
}

#[test]
fn no_key_is_missed_or_counted_twice_while_slots_move_and_a_lost_partition_is_an_error() {
    let mut cluster = Cluster::with_nodes(2, node);
    cluster.operate("create --mirrors 0");
    let groups = [("stored", 6000), ("cached", 2000)];
    fill(&mut cluster.client(), "stored", 6000, &[b'v'; 500], Level::Async);
    fill(&mut cluster.client(), "cached", 2000, b"v", Level::Cache);
    cluster.add(node(), &[]);
    let mut nodes: Vec<_> = cluster.nodes.iter().map(|node| forwarded(&node.daemon)).collect();
    // This scan begins before the moves, and ends after them.
    let first = nodes[0].call(&["SCAN", "0", "COUNT", "2000"]);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let mut counter = forwarded(&cluster.nodes[1].daemon);
        let (nodes, is_done) = (&mut nodes[..2], &is_done);
        scope.spawn(move || {
            while !is_done.load(Ordering::Relaxed) {
                assert!(BTreeSet::from_iter(scan(nodes, &["COUNT", "300"])) == names(&groups));
            }
        });
        scope.spawn(move || {
            while !is_done.load(Ordering::Relaxed) {
                assert_eq!(counter.ask("DBSIZE"), "8000");
            }
        });
        let rebalanced = cluster.cli("rebalance").output();
        is_done.store(true, Ordering::Relaxed);
        assert!(rebalanced.unwrap().status.success());
    });
    let rest = nodes[2].call(&["SCAN", &first.list()[0].to_string(), "COUNT", "100000"]);
    let both = [&first, &rest].into_iter().flat_map(|reply| reply.list()[1].list()).map(ToString::to_string);
    assert!(rest.list()[0].to_string() == "0" && both.collect::<BTreeSet<_>>() == names(&groups));

    cluster.nodes[2].daemon.kill();
    let mut askers =
        ["DBSIZE", "KEYS *", "SCAN 0 COUNT 100000"].map(|line| (forwarded(&cluster.nodes[0].daemon), line));
    askers.iter_mut().for_each(|(redis, line)| redis.send_line(line));
    let report = nodes[0].ask("INFO keyspace");
    assert!(report.contains("keyspace_error:") && !report.contains("db0"), "{report}");
    for (mut redis, line) in askers {
        let reply = redis.hear();
        assert!(reply.starts_with("-CLUSTERDOWN") && reply.contains(&cluster.nodes[2].address), "{line}: {reply:.200}");
    }
    let failed = cluster.nodes[0].daemon.cli().args(["del", "--prefix", "stored"]).output().unwrap();
    assert!(failed.status.code() == Some(2) && String::from_utf8_lossy(&failed.stderr).contains("others are left"));
}
