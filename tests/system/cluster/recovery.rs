//! An etcd that is restored from a backup or lost, and `cluster recover`.

use nmdb_client::{Client, Level};
use nmdb_tests::cluster::{Cluster, partitions, unaware_client};
use nmdb_tests::mirrors::{count_filled, fill, run_json};
use nmdb_tests::web::get;
use nmdb_tests::{Daemon, tool, wait_until};
use serde_json::{Value, json};

const KEYS: usize = 1000;

fn keys(cluster: &Cluster) -> Vec<u64> {
    cluster.nodes.iter().map(|node| node.daemon.status()["keys"].as_u64().unwrap()).collect()
}

fn slot_ranges(status: &Value) -> Vec<&Value> {
    partitions(status).iter().map(|partition| &partition["slot_ranges"]).collect()
}

fn await_doubt(daemon: &Daemon, words: &str) {
    wait_until("it doubts", || daemon.status()["cluster"]["doubt"].as_str().is_some_and(|it| it.contains(words)));
}

fn assert_all(client: &mut Client, value: &[u8]) {
    assert_eq!(count_filled(client, "key", KEYS, value), KEYS);
}

#[test]
fn nodes_keep_their_data_when_etcd_is_restored_and_recover_brings_it_back() {
    let mut cluster = Cluster::with_nodes(2, || Daemon::builder().metrics());
    cluster.operate("create --mirrors 0 --after-adding 1s");
    fill(&mut cluster.client(), "key", KEYS, b"old", Level::Sync);
    let backup = cluster.back_up_etcd();
    cluster.wait_until_whole(0);
    cluster.operate(&format!("set --node {} --capacity 1T", cluster.nodes[0].address));
    cluster.operate(&format!("set --node {} --capacity 4T", cluster.nodes[1].address));
    cluster.add(Daemon::builder().metrics(), &[]);
    cluster.operate(&format!("set --node {} --capacity 2T", cluster.nodes[2].address));
    let moved = cluster.operate("rebalance");
    let mut client = cluster.client();
    fill(&mut client, "key", KEYS, b"new", Level::Sync);
    wait_until("the sources have deleted what they gave away", || keys(&cluster).iter().sum::<u64>() == KEYS as u64);
    let before = keys(&cluster);

    cluster.nodes.iter_mut().for_each(|node| node.daemon.kill());
    cluster.replace_etcd(Some(&backup));
    cluster.nodes.iter_mut().for_each(|node| node.daemon.restart());
    for node in &cluster.nodes {
        await_doubt(&node.daemon, "cluster recover");
        let refusal = unaware_client(&node.address).unwrap().get("key0").unwrap_err().to_string();
        let (code, health) = get(&node.daemon, "/healthz");
        assert!(code == 503 && [refusal, health].iter().all(|text| text.contains("restore of etcd")));
    }
    cluster.wait_for("it says why", |status| status["problems"].to_string().contains("older than what"));
    let (exit, report) = run_json(tool("nmdb-cli").args(["doctor", "--etcd", &cluster.url, "--config", "/dev/null"]));
    assert!(exit == 1 && report.to_string().contains("test: etcd's records are older"), "{report}");
    for words in ["status", "rebalance", "set --spares 1"] {
        let (exit, said) = run_json(&mut cluster.cli(words));
        assert!(exit != 0 && said.to_string().contains("cluster recover"), "{words}: {said}");
    }
    assert_eq!(keys(&cluster), before);

    let recovered = cluster.operate("recover");
    assert_eq!((slot_ranges(&recovered), &recovered["problems"]), (slot_ranges(&moved), &json!([])));
    assert_all(&mut client, b"new");
    assert_eq!(keys(&cluster), before);
    assert!(cluster.nodes.iter().all(|node| get(&node.daemon, "/healthz").0 == 200));
    cluster.operate(&format!("drain {}", cluster.nodes[2].address));
    assert_all(&mut client, b"new");
}

#[test]
fn a_running_cluster_serves_on_with_an_empty_etcd_and_fails_over_again_after_recover() {
    let mut cluster = Cluster::with_nodes(4, || Daemon::builder().password("secret"));
    let created = cluster.operate("create --mirrors 1 --min-mirrors 1 --tipc-instance 77");
    let mut client = cluster.client();
    fill(&mut client, "key", KEYS, b"old", Level::Async);
    fill(&mut client, "cached", KEYS, b"kept", Level::Cache);
    let (exit, status) = run_json(&mut cluster.cli("recover"));
    assert_eq!((exit, &status["partitions"][0]["epoch"]), (0, &json!(1)), "sound records are left alone");

    cluster.replace_etcd(None);
    cluster.nodes.iter().for_each(|node| await_doubt(&node.daemon, "no records"));
    fill(&mut client, "key", KEYS, b"new", Level::Async);
    cluster.wait_for("all are registered", |status| status["nodes"].as_array().unwrap().len() == 4);
    for words in ["status", "create --mirrors 1"] {
        let (exit, said) = run_json(&mut cluster.cli(words));
        assert!(exit != 0 && said.to_string().contains("cluster recover"), "{words}: {said}");
    }
    let recovered = cluster.operate("recover");
    for (old, new) in partitions(&created).iter().zip(partitions(&recovered)) {
        assert!(["primary", "mirrors", "slot_ranges", "tipc_instance"].iter().all(|it| old[it] == new[it]), "{new}");
    }
    let settings = cluster.operate("set");
    assert_eq!((&settings["mirrors"], &settings["minimum"]), (&json!(1), &json!(1)));
    cluster.operate("set --min-mirrors 0");
    let primary = cluster.primary(0);
    cluster.nodes[primary].daemon.kill();
    assert_all(&mut client, b"new");
    assert_eq!(count_filled(&mut client, "cached", KEYS, b"kept"), KEYS);
}

#[test]
fn recover_goes_without_a_partition_only_by_force_and_its_node_keeps_its_data() {
    let mut cluster = Cluster::with_nodes(2, Daemon::builder);
    cluster.operate("create --mirrors 0 --after-adding 1s");
    fill(&mut cluster.client(), "key", KEYS, b"kept", Level::Sync);
    let before = keys(&cluster);
    cluster.nodes[1].daemon.kill();
    cluster.replace_etcd(None);
    cluster.wait_for("one is registered", |status| status["nodes"] == json!([cluster.nodes[0].address]));
    let (exit, said) = run_json(&mut cluster.cli("create --mirrors 0"));
    assert!(exit == 2 && said.to_string().contains("a part of a cluster's data"), "{said}");
    let (exit, said) = run_json(&mut cluster.cli("recover --timeout 500ms"));
    assert!(exit == 2 && said.to_string().contains("has 8192 of the slots"), "{said}");

    let (exit, status) = run_json(&mut cluster.cli("recover --force --after-adding 1s --timeout 2s"));
    assert_eq!((exit, &status["partitions"][0]["slots"]), (0, &json!(16384)), "{status}");
    assert_eq!(count_filled(&mut cluster.client(), "key", KEYS, b"kept") as u64, before[0]);
    cluster.nodes[1].daemon.restart();
    await_doubt(&cluster.nodes[1].daemon, "without this node's data");
    cluster.wait_for("it is no spare", |status| status["with_other_data"] == json!([cluster.nodes[1].address]));
    assert_eq!(partitions(&cluster.operate("rebalance")).len(), 1);
    assert_eq!(keys(&cluster), before);
}
