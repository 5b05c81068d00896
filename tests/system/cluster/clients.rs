//! Clients of other protocols: those that follow redirects, and those that are forwarded.

use std::io::{BufRead, BufReader, Write};
use std::process::Command;

use nmdb_client::{Client, Options};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::peers::installed;
use nmdb_tests::raw::{connect, read_bytes};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, Process, repository, run};

use crate::memcached::ask_text;

fn all_protocols() -> Builder {
    Daemon::builder().redis().memcached().args(["--redis-forward", "127.0.0.1:0"])
}

/// `b` is in slot 3300 and so in partition 0; `a` is in slot 15495.
#[test]
fn any_node_redirects_or_forwards_in_every_protocol() {
    let cluster = Cluster::with_nodes(2, all_protocols);
    cluster.operate("create --mirrors 0");
    let (near, far) = (&cluster.nodes[cluster.primary(0)].daemon, &cluster.nodes[cluster.primary(1)].daemon);

    let mut redis = Redis::connect(near.redis());
    assert_eq!(redis.ask("SET a 1"), format!("-MOVED 15495 {}", far.redis()));
    assert!(redis.ask("MSET b 1 a 1").starts_with("-CROSSSLOT"));
    assert_eq!((redis.ask("GET b"), redis.ask("CLUSTER KEYSLOT {a}b")), ("nil".into(), "15495".into()));
    assert!(redis.ask("CLUSTER SLOTS").starts_with(&format!("[[0 8191 [127.0.0.1 {} ", near.redis().port())));
    assert!(redis.ask("CLUSTER SHARDS").contains("[slots [8192 16383] nodes [[id "));
    assert!(redis.ask("CLUSTER NODES").contains("myself,master - 0 0 1 connected 0-8191\n"));
    assert!(redis.ask("CLUSTER INFO").contains("cluster_state:ok"));

    let mut plain = Redis::connect(near.address("redis-forward", "tcp"));
    let digest = plain.call(&["SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])"]).to_string();
    let talk = [
        ("SET a 1", "OK"),
        ("SET b 2", "OK"),
        ("MGET b a none a", "[2 1 nil 1]"),
        (&format!("EVALSHA {digest} 1 a"), "2"),
        ("MULTI", "OK"),
        ("INCR a", "QUEUED"),
        ("GET a", "QUEUED"),
        ("EXEC", "[3 3]"),
        ("MSET a 3 b 2", "OK"),
        ("SELECT 1", "OK"),
        ("GET a", "nil"),
    ];
    talk.iter().for_each(|(request, reply)| assert_eq!(plain.ask(request), *reply, "{request}"));

    let large = "x".repeat(3 << 20);
    let mut memcached = connect(near.memcached());
    let requests = format!(
        "set {{a}}large 5 0 {}\r\n{large}\r\nincr a 1\r\nincr a 1 noreply\r\nget a none b\r\nmg b v\r\nget {{a}}large\r\n\
         mg a v\r\nflush_all\r\nget a b\r\n",
        large.len()
    );
    let replies = format!(
        "STORED\r\n4\r\nVALUE a 0 1\r\n5\r\nVALUE b 0 1\r\n2\r\nEND\r\nVA 1\r\n2\r\nVALUE {{a}}large 5 {}\r\n{large}\r\nEND\r\n\
         VA 1\r\n5\r\nOK\r\nEND\r\n",
        large.len()
    );
    memcached.write_all(requests.as_bytes()).unwrap();
    assert!(read_bytes(&mut memcached, replies.len()) == replies.as_bytes());

    for carrier in ["tcp", "udp"] {
        let mut classic =
            Client::connect_with(&near.endpoint(carrier), Options { classic: true, ..Options::default() }).unwrap();
        classic.set_sync("a", carrier).unwrap();
        assert_eq!(classic.get("a").unwrap().as_deref(), Some(carrier.as_bytes()));
        let forwarded = near.status()["counters"]["requests_forwarded"].take();
        assert_eq!(
            Client::connect(&near.endpoint(carrier)).unwrap().get("a").unwrap().as_deref(),
            Some(carrier.as_bytes())
        );
        assert_eq!(near.status()["counters"]["requests_forwarded"], forwarded);
    }
}

#[test]
fn a_multi_get_with_too_many_keys_to_forward_is_refused() {
    let cluster = Cluster::with_nodes(2, || Daemon::builder().memcached().args(["--memory", "128M"]));
    cluster.operate("create --mirrors 0");
    let mut memcached = connect(cluster.nodes[cluster.primary(0)].daemon.memcached());
    memcached.write_all(format!("get{}\r\nget a b\r\n", " a".repeat(150_000)).as_bytes()).unwrap();
    let replies: Vec<_> = BufReader::new(memcached).lines().take(2).map(Result::unwrap).collect();
    assert!(replies[0].starts_with("SERVER_ERROR too many keys") && replies[1] == "END", "{replies:?}");
}

#[test]
fn an_oversized_set_and_a_delayed_flush_reach_other_partitions() {
    let cluster = Cluster::with_nodes(2, || Daemon::builder().memcached().args(["--max-value", "1K"]));
    cluster.operate("create --mirrors 0");
    let mut text = BufReader::new(connect(cluster.nodes[cluster.primary(0)].daemon.memcached()));
    let reply = ask_text(&mut text, &format!("ms a 1~v~set a 0 0 1000000~{}~mg a", "v".repeat(1_000_000)));
    assert_eq!(reply, "HD\r\nSERVER_ERROR object too large for cache\r\nEN\r\nMN\r\n");
    assert_eq!(ask_text(&mut text, "ms a 1~v~ms b 1~v~flush_all 1"), "HD\r\nHD\r\nOK\r\nMN\r\n");
    nmdb_tests::wait_until("both are flushed", || ask_text(&mut text, "get a b") == "END\r\nMN\r\n");
}

#[test]
fn unmodified_clients_work_through_a_failover_and_a_slot_move() {
    let mut cluster = Cluster::with_nodes(4, all_protocols);
    let status = cluster.operate("create --mirrors 1");
    let entry = &cluster.nodes[cluster.index(&status["partitions"][1]["mirrors"][0])].daemon;
    let ports = [entry.redis(), entry.memcached()].map(|address| address.port().to_string());
    let mut python = Command::new(installed("python/bin/python"));
    let python = Process::spawn(python.arg(repository("tests/clients/cluster_clients.py")).args(&ports));
    let all_work = |value: &str| {
        let rounds = python.output().matches("round").count();
        nmdb_tests::wait_until("the Python clients go on", || python.output().matches("round").count() > rounds + 1);
        let redis_cli = |words: &[&str]| run(Command::new("redis-cli").args(["-c", "-p", &ports[0]]).args(words));
        for key in ["a", "b", "c"] {
            assert_eq!(redis_cli(&["SET", key, value]), "OK\n");
            assert_eq!(redis_cli(&["GET", key]).trim(), value);
        }
    };
    all_work("at first");
    let primary = cluster.primary(0);
    cluster.nodes[primary].daemon.kill();
    cluster.wait_for("it has failed over", |status| {
        status["partitions"][0]["epoch"] == 2 && status["partitions"][0]["serving"] == true
    });
    all_work("after a failover");
    for (partition, capacity) in [(0, "2G"), (1, "1G")] {
        cluster.operate(&format!(
            "set --node {} --capacity {capacity}",
            cluster.nodes[cluster.primary(partition)].address
        ));
    }
    assert!(cluster.operate("rebalance")["partitions"][0]["slots"].as_u64() > Some(10000));
    all_work("after a move");
}

#[test]
fn redirects_pass_over_a_further_loopback_listener_and_a_spare_lists_itself() {
    let two_listeners = || Daemon::builder().args(["--redis", "127.0.0.2:0,127.0.0.1:0"]);
    let cluster = Cluster::with_nodes(3, two_listeners);
    let status = cluster.operate("create --mirrors 0 --spares 1");
    let (spare, far) = (&cluster.nodes[cluster.index(&status["spares"][0])], &cluster.nodes[cluster.primary(1)]);
    let [spare_at, far_at] = [spare, far].map(|node| node.daemon.endpoints("redis").remove(1));
    let mut redis = Redis::connect(spare.daemon.redis());
    nmdb_tests::wait_until("the spare has the layout", || redis.ask("SET a 1") == format!("-MOVED 15495 {far_at}"));
    let (id, nodes) = (redis.ask("CLUSTER MYID"), redis.ask("CLUSTER NODES"));
    assert!(nodes.contains(&format!("{id} {spare_at}@0 myself,master - 0 0 0 connected\n")), "{nodes}");
    assert!(nodes.contains(&format!(" {far_at}@0 master ")) && nodes.lines().count() == 3, "{nodes}");
    assert!(redis.ask("CLUSTER INFO").contains("cluster_known_nodes:3"));
}
