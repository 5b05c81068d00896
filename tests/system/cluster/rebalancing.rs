//! Moving slots while clients work.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nmdb_client::{Client, Condition, Level, Outcome, Store};
use nmdb_tests::cluster::{Cluster, partitions};
use nmdb_tests::mirrors::{count_filled, fill};
use nmdb_tests::{Daemon, wait_until};
use serde_json::json;

const KEYS: usize = 6000;
const VALUE: &[u8] = &[b'v'; 100];

/// Counts up on many keys by compare-and-swap, so that a lost write or a version that goes back is an error.
fn count_up(mut client: Client, name: &str, is_running: &AtomicBool) {
    let mut versions = [0; 64];
    for round in (0..).take_while(|_| is_running.load(Ordering::Relaxed)) {
        let (key, version) = (format!("{name}:{}", round % 64), &mut versions[round % 64]);
        let condition = if *version == 0 { Condition::Absent } else { Condition::Version(*version) };
        let stored = client.store(&key, "count", Store { condition, ..Store::default() }).expect("no error");
        let Outcome::Done(new) = stored else { panic!("{key} has lost a write: {stored:?}") };
        assert!(new > std::mem::replace(version, new));
    }
}

#[test]
fn growing_from_two_partitions_to_three_under_load_loses_nothing_and_evens_the_bytes() {
    let mut cluster = Cluster::with_nodes(4, Daemon::builder);
    cluster.operate("create --mirrors 1");
    let mut client = cluster.client();
    fill(&mut client, "stored", KEYS, VALUE, Level::Async);
    fill(&mut client, "cached", KEYS / 10, VALUE, Level::Cache);
    let lasting = Store { ttl: Some(Duration::from_secs(3600)), flags: 7, ..Store::default() };
    let versions: Vec<_> = (0..30).map(|key| client.store(format!("lasting{key}"), "x", lasting).unwrap()).collect();
    (0..2).for_each(|_| cluster.add(Daemon::builder(), &[]));
    let plan = cluster.operate("rebalance --dry-run");
    assert_eq!((plan["new_partitions"].as_array().unwrap().len(), plan["moves"].as_array().unwrap().len()), (1, 2));
    assert_eq!(partitions(&cluster.operate("status")).len(), 2);

    let is_running = &AtomicBool::new(true);
    std::thread::scope(|scope| {
        let unaware = nmdb_tests::cluster::unaware_client(&cluster.nodes[0].address).unwrap();
        for (client, name) in [(cluster.client(), "a"), (cluster.client(), "b"), (unaware, "c")] {
            scope.spawn(move || count_up(client, name, is_running));
        }
        let done = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| cluster.operate("rebalance")));
        is_running.store(false, Ordering::Relaxed);
        assert_eq!(partitions(&done.unwrap()).len(), 3);
    });
    assert_eq!(count_filled(&mut client, "stored", KEYS, VALUE), KEYS);
    assert_eq!(count_filled(&mut client, "cached", KEYS / 10, VALUE), KEYS / 10);
    for (key, version) in versions.into_iter().enumerate() {
        let fetched = client.fetch(format!("lasting{key}")).unwrap().unwrap();
        assert_eq!((Outcome::Done(fetched.version), fetched.flags, fetched.ttl_ms.is_some()), (version, 7, true));
    }
    let all = (KEYS + KEYS / 10 + 30 + 3 * 64) as u64;
    let keys = || {
        (0..3)
            .map(|at| cluster.nodes[cluster.primary(at)].daemon.status()["keys"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    wait_until("the sources have deleted what they gave away", || keys().iter().sum::<u64>() == all);
    assert!(keys().iter().all(|keys| keys.abs_diff(all / 3) < all / 30), "{:?}", keys());
    assert_eq!(cluster.client().keys("stored*").count(), KEYS);
    assert_eq!(cluster.operate("rebalance --dry-run")["moves"], json!([]));
}

#[test]
fn an_added_node_is_taken_in_unasked_and_a_drained_one_is_emptied() {
    let null = || Daemon::builder().args(["-b", "null"]);
    let mut cluster = Cluster::with_nodes(1, null);
    cluster.operate("create --mirrors 0 --after-adding 1s");
    let mut client = cluster.client();
    fill(&mut client, "key", KEYS / 10, VALUE, Level::Async);
    cluster.add(null(), &[]);
    cluster
        .wait_for("there are two partitions", |status| partitions(status).len() == 2 && status["slots_to_move"] == 0);
    let first = &cluster.nodes[0].daemon;
    wait_until("the source deletes what it gave away", || first.status()["keys"].as_u64() < Some(KEYS as u64 / 10));
    let listed: BTreeSet<_> = client.keys("key*").map(Result::unwrap).collect();
    assert_eq!(listed.len(), KEYS / 10, "a client from before the move lists the new partition too");
    let status = cluster.operate(&format!("drain {}", cluster.nodes[0].address));
    assert_eq!((partitions(&status).len(), &status["drained"]), (1, &json!([cluster.nodes[0].address])));
    assert_eq!(count_filled(&mut client, "key", KEYS / 10, VALUE), KEYS / 10);
}

#[test]
fn compressed_records_move_to_a_partition_that_lacks_their_dictionary() {
    use crate::compression::{assert_holds, await_dictionary, items, profile, write};

    let mut cluster = Cluster::with_nodes(1, || Daemon::builder().arg("--compress"));
    cluster.operate("create --mirrors 0");
    let all = items(0..4000, profile);
    write(&cluster.nodes[0].daemon, &all[..3000], Level::Async);
    await_dictionary(&cluster.nodes[0].daemon, 0);
    write(&cluster.nodes[0].daemon, &all[3000..], Level::Async);
    cluster.add(Daemon::builder(), &[]);
    assert_eq!(partitions(&cluster.operate("rebalance")).len(), 2);
    assert!(cluster.nodes[1].daemon.status()["keys"].as_u64() > Some(1000));
    assert_holds(&cluster.nodes[1].daemon, &all);
}
