//! Upgrading a cluster of the real release 1.0.0, whose programs `make soak-upgrade` builds.

use std::path::PathBuf;

use nmdb_client::Level;
use nmdb_tests::cluster::{Cluster, record};
use nmdb_tests::mirrors::{await_mirrors, count_filled, fill, mirror_of};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, wait_until};

/// `None` in the other soaks, which do not build it.
fn old_release() -> Option<PathBuf> {
    let folder = std::env::var_os("NMDB_OLD_RELEASE").map(PathBuf::from);
    folder.is_none().then(|| println!("skipped: `make soak-upgrade` runs this"));
    folder
}

fn forwarding() -> Builder {
    Daemon::builder().args(["--redis-forward", "127.0.0.1:0"])
}

#[test]
#[ignore = "it needs the programs of release 1.0.0"]
fn a_cluster_of_the_first_release_is_upgraded_one_node_at_a_time_while_it_serves() {
    let Some(old) = old_release() else { return };
    let mut cluster = Cluster::with_nodes(4, || forwarding().programs(&old));
    cluster.operate("create --mirrors 1");
    fill(&mut cluster.client(), "ballast", 5000, b"kept", Level::Async);
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.address.clone()).collect();
    let redis = |cluster: &Cluster, at: usize| Redis::connect(cluster.nodes[at].daemon.address("redis-forward", "tcp"));
    assert_eq!(redis(&cluster, 0).ask_all(&["SET a 1", "SET b 2"]), ["OK", "OK"]);
    let history = record(&addresses, || {
        for (at, address) in addresses.iter().enumerate() {
            if [0, 1].map(|partition| cluster.primary(partition)).contains(&at) {
                cluster.operate(&format!("switchover {address}"));
                cluster.wait_until_whole(1);
            }
            cluster.nodes[at].upgrade();
            wait_until("it is back", || redis(&cluster, at).ask("SET c 1") == "OK");
            cluster.wait_until_whole(1);
            for other in 0..4 {
                wait_until("every node answers for all keys", || redis(&cluster, other).ask("MGET a b") == "[1 2]");
            }
            let reply = redis(&cluster, at).ask("MSET a 1 b 2");
            // It runs on the primary that has `a`. Only an upgraded one can say why it is refused.
            let refusal = if cluster.primary(1) <= at { "older release" } else { "CROSSSLOT" };
            let has_old_primary = (0..2).any(|partition| cluster.primary(partition) > at);
            assert!(reply.contains(if has_old_primary { refusal } else { "OK" }), "{reply}");
        }
    });
    assert!(history.answered() > 500 && history.is_linearizable());
    assert_eq!(count_filled(&mut cluster.client(), "ballast", 5000, b"kept"), 5000);
}

#[test]
#[ignore = "it needs the programs of release 1.0.0"]
fn a_mirror_of_the_first_release_is_sent_no_collection_until_it_is_upgraded() {
    let Some(old) = old_release() else { return };
    let primary = Daemon::builder().redis().start();
    let (mut mirror, mut redis) = (mirror_of(&primary).programs(&old).start(), Redis::connect(primary.redis()));
    await_mirrors(&primary, 1);
    assert!(redis.ask("RPUSH list a").contains("runs an older release"));
    assert_eq!(redis.ask_all(&["SET key value", "HSET hash field value", "WAIT 1 0"]), ["OK", "1", "1"]);
    mirror.upgrade();
    wait_until("collections are taken", || redis.ask("RPUSH list a") == "1");
    assert_eq!(redis.ask("WAIT 1 0"), "1");
}
