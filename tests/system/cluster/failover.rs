//! Forming a cluster, and changing primaries and mirrors.

use nix::sys::signal::Signal;
use nmdb_client::{Level, RefusalKind};
use nmdb_tests::cluster::{Cluster, partitions};
use nmdb_tests::mirrors::{count_filled, fill, run_json};
use nmdb_tests::{Daemon, run, wait_until};
use serde_json::json;

const KEYS: usize = 300;

#[test]
fn a_cluster_fails_over_switches_over_and_replaces_a_mirror() {
    let mut cluster = Cluster::with_nodes(2, || Daemon::builder().password("secret"));
    let refused = cluster.client().set("early", "1").unwrap_err();
    assert_eq!(refused.refusal_kind(), Some(RefusalKind::Unavailable));
    let (exit, said) = run_json(&mut cluster.cli("create --mirrors 2"));
    assert!(exit == 2 && said.to_string().contains("3 nodes are needed"), "{said}");

    let status = cluster.operate("create --mirrors 1 --replace-after 1s");
    let [partition] = partitions(&status) else { panic!("{status}") };
    assert_eq!((&partition["slots"], &partition["epoch"]), (&json!(16384), &json!(1)));
    let (first, second) = (cluster.index(&partition["primary"]), cluster.index(&partition["mirrors"][0]));
    let mut client = cluster.client();
    fill(&mut client, "stored", KEYS, b"kept", Level::Async);
    fill(&mut client, "cached", KEYS, b"kept", Level::Cache);

    cluster.operate(&format!("switchover {}", cluster.nodes[second].address));
    assert_eq!(cluster.primary(0), second);
    cluster.wait_until_whole(1);
    cluster.nodes[second].daemon.signal(Signal::SIGUSR2);
    wait_until("SIGUSR2 has switched back", || cluster.primary(0) == first);
    cluster.wait_until_whole(1);
    client.set("before", "1").unwrap();

    cluster.nodes[first].daemon.kill();
    client.set("after", "1").unwrap();
    assert_eq!(cluster.primary(0), second);
    cluster.add(Daemon::builder().password("secret"), &[]);
    let status = cluster.wait_for("the spare has replaced the old primary", |status| {
        status["partitions"][0]["mirrors"] == json!([cluster.nodes[2].address])
            && status["partitions"][0]["joining"] == json!([])
    });
    assert_eq!(status["partitions"][0]["epoch"], 4);
    cluster.nodes[second].daemon.kill();
    assert_eq!(count_filled(&mut cluster.nodes[2].daemon.client(), "stored", KEYS, b"kept"), KEYS);
    assert_eq!(count_filled(&mut cluster.nodes[2].daemon.client(), "cached", KEYS, b"kept"), KEYS);
    let events = run(&mut cluster.cli("events"));
    assert!(
        ["by a switchover", "does not answer", "was a spare"].iter().all(|event| events.contains(event)),
        "{events}"
    );
}

#[test]
fn a_partition_serves_without_etcd_and_managers_and_an_operator_decides_when_members_stay_away() {
    let mut cluster = Cluster::with_nodes(2, Daemon::builder);
    cluster.operate("create --mirrors 1");
    let (primary, mut client) = (cluster.primary(0), cluster.client());
    cluster.etcd.kill();
    cluster.nodes.iter_mut().for_each(|node| node.manager.kill());
    // Longer than the read lease.
    for round in 0..15 {
        client.set_sync("key", round.to_string()).unwrap();
        assert_eq!(client.get("key").unwrap(), Some(round.to_string().into_bytes()));
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    cluster.nodes.iter_mut().for_each(|node| node.daemon.kill());
    cluster.restart_etcd();
    let survivor = &mut cluster.nodes[1 - primary];
    survivor.daemon.restart();
    survivor.restart_manager();
    let address = survivor.address.clone();
    let status = cluster.wait_for("only the mirror is back", |status| status["nodes"] == json!([address]));
    assert_eq!((&status["partitions"][0]["epoch"], &status["partitions"][0]["serving"]), (&json!(1), &json!(false)));
    assert_eq!(run_json(&mut cluster.cli(&format!("switchover {address}"))).0, 2);
    cluster.operate(&format!("switchover {address} --force"));
    assert_eq!(client.get("key").unwrap().as_deref(), Some(&b"14"[..]));
}

#[test]
fn a_single_server_becomes_a_cluster_with_its_data() {
    let mut single = Daemon::start();
    fill(&mut single.client(), "old", KEYS, b"kept", Level::Async);
    single.stop();
    let mut cluster = Cluster::with_nodes(1, Daemon::builder);
    cluster.add(Daemon::builder().directory(single.directory()), &[]);
    let status = cluster.operate("create --mirrors 0");
    assert!(partitions(&status).iter().all(|partition| partition["slots"].as_u64() > Some(7000)), "{status}");
    assert_eq!(count_filled(&mut cluster.client(), "old", KEYS, b"kept"), KEYS);
}

#[test]
fn a_partition_below_its_minimum_of_mirrors_takes_no_writes_until_one_is_back() {
    let mut cluster = Cluster::with_nodes(2, Daemon::builder);
    cluster.operate("create --mirrors 1 --min-mirrors 1");
    let (mut client, mirror) = (cluster.client(), 1 - cluster.primary(0));
    client.set("key", "mirrored").unwrap();
    cluster.nodes[mirror].daemon.kill();
    assert!(client.set("other", "alone").is_err());
    cluster.nodes[mirror].daemon.restart();
    cluster.wait_until_whole(1);
    nmdb_tests::wait_until("writes resume", || client.set("other", "mirrored").is_ok());
    assert_eq!(client.get("key").unwrap().unwrap(), b"mirrored");
}
