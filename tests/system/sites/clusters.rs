//! Clusters as sites.

use nmdb_client::Level;
use nmdb_tests::cluster::Cluster;
use nmdb_tests::make_certificate;
use nmdb_tests::mirrors::{count_filled, fill};

use super::*;

fn node() -> Builder {
    Daemon::builder().args(["--redis-forward", "127.0.0.1:0"])
}

fn forwarded(cluster: &Cluster) -> Redis {
    Redis::connect(cluster.nodes[cluster.primary(0)].daemon.address("redis-forward", "tcp"))
}

fn primary(cluster: &Cluster) -> &Daemon {
    &cluster.nodes[cluster.primary(0)].daemon
}

/// Adds to each of 50 counters, and to a list of this cluster's own.
fn write(cluster: &Cluster, name: &str, round: usize) {
    let counts = (0..50).map(|key| format!("INCR counter{key}"));
    let push = with_many(&format!("RPUSH list-{name}"), 300, |index| format!("element-{index}"));
    // The transaction spans partitions.
    let transaction =
        ["MULTI".into()].into_iter().chain((0..4).map(|key| format!("INCR counter{key}"))).chain(["EXEC".into()]);
    let lines: Vec<_> = counts.chain([push, format!("DEL {name}{round}")]).chain(transaction).collect();
    let replies = forwarded(cluster).ask_all(&lines.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
}

#[test]
fn two_active_clusters_of_different_sizes_converge_through_slot_moves_and_a_failover() {
    let (mut east, mut west) = (Cluster::with_nodes(2, node), Cluster::with_nodes(2, node));
    east.operate("create --mirrors 1");
    west.operate("create --mirrors 0");
    fill(&mut east.client(), "east", 1000, b"old", Level::Async);
    let refused = run_json(&mut east.cli(&format!("set --site east --follow-site {}", west.nodes[0].address)));
    assert!(refused.1.as_str().unwrap().contains("a standby starts empty"), "{refused:?}");
    let seed = east.nodes[east.primary(0)].address.clone();
    east.operate(&format!("set --site east --site-mode active --follow-site {}", west.nodes[0].address));
    west.operate(&format!("set --site west --site-mode active --follow-site {seed}"));
    fill(&mut west.client(), "west", 1000, b"new", Level::Async);
    let both = |east: &Cluster, west: &Cluster, round| {
        [(east, "east"), (west, "west")].map(|(it, name)| write(it, name, round))
    };
    both(&east, &west, 0);
    await_same(primary(&east), primary(&west));

    west.add(node(), &[]);
    let mut rebalancing = Process::spawn(&mut west.cli("rebalance"));
    (1..4).for_each(|round| _ = both(&east, &west, round));
    assert!(rebalancing.wait().success());
    let lost = east.primary(0);
    east.nodes[lost].daemon.kill();
    east.wait_for("the mirror serves", |it| {
        it["partitions"][0]["primary"] != seed && it["partitions"][0]["serving"] == true
    });
    both(&east, &west, 4);
    await_same(primary(&east), primary(&west));
    for cluster in [&east, &west] {
        let replies = forwarded(cluster).ask_all(&[
            "GET counter0",
            "GET counter49",
            "LLEN list-east",
            "LLEN list-west",
            "DBSIZE",
        ]);
        assert_eq!(replies, ["20", "10", "1500", "1500", "2042"]);
    }
    west.nodes.iter().for_each(|it| await_no_tombstones(&it.daemon));
}

#[test]
fn a_standby_cluster_follows_a_server_and_is_promoted() {
    let (mut source, mut cluster) = (site("east").start(), Cluster::with_nodes(2, node));
    fill(&mut source.client(), "key", 500, b"value", Level::Async);
    redis(&source).ask(&long_list("list"));
    cluster.operate("create --mirrors 0");
    cluster.operate(&format!("set --site west --follow-site {}", source.endpoint("tcp")));
    assert!(forwarded(&cluster).ask("SET a 1").contains("is a standby"));
    await_same(&source, primary(&cluster));
    cluster.nodes.iter().for_each(|node| drop(await_links(&node.daemon)));
    source.kill();
    cluster.operate("site promote");
    assert_eq!(forwarded(&cluster).ask("RPUSH list x"), "2001");
    assert_eq!(count_filled(&mut cluster.client(), "key", 500, b"value"), 500);
    cluster.replace_etcd(None);
    cluster.wait_for("all are registered", |status| status["nodes"].as_array().unwrap().len() == 2);
    cluster.operate("recover");
    assert_eq!(cluster.operate("set")["site"]["inherited"].as_array().map(Vec::len), Some(1));
    cluster.operate("site leave");
    assert_eq!(primary(&cluster).status()["site"], Value::Null);
}

#[test]
fn a_server_follows_a_cluster_over_tls_and_acknowledges_its_writes_through_a_slot_move() {
    let folder = tempfile::tempdir().unwrap();
    let [certificate, key] = ["certificate", "key"].map(|name| folder.path().join(name).display().to_string());
    make_certificate(&certificate, &key);
    let flags = ["--tls", "127.0.0.1:0", "--tls-certificate", &certificate, "--tls-key", &key, "--write-timeout", "1m"];
    let mut cluster = Cluster::with_nodes(1, || node().args(flags));
    cluster.operate("create --mirrors 0");
    cluster.operate("set --site east --min-sites 1");
    let seed = format!("{}?ca={certificate}", primary(&cluster).endpoint("tls"));
    let follower = site("west").args(["--follow-site", &seed]).start();
    fill(&mut cluster.client(), "old", 500, b"value", Level::Async);
    cluster.add(node().args(flags), &[]);
    cluster.operate("rebalance");
    fill(&mut cluster.client(), "new", 500, b"value", Level::Async);
    assert_eq!(redis(&follower).ask("DBSIZE"), "1000");
    let links = await_links(&follower)["links"].take();
    let is_tls = |link: &&Value| link["address"].as_str().unwrap().starts_with("tls://") && link["state"] == "in_sync";
    assert_eq!(links.as_array().unwrap().iter().filter(is_tls).count(), 2, "{links}");
}
