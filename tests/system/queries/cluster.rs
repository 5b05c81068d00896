//! A query covers all partitions, or fails.

use nmdb_tests::cluster::Cluster;
use nmdb_tests::seeds;

use super::model::{FIELDS, Model};
use super::*;

pub fn node() -> Builder {
    server().args(["--redis-forward", "127.0.0.1:0", "--write-timeout", "5s"])
}

fn forwarded(cluster: &Cluster, node: usize) -> Redis {
    Redis::connect(cluster.nodes[node].daemon.address("redis-forward", "tcp"))
}

#[test]
fn random_queries_agree_with_a_model_while_slots_move_and_after_a_failover() {
    let (mut cluster, mut model) = (Cluster::with_nodes(2, node), Model::new(seeds(1).next().unwrap(), 1000));
    cluster.operate("create --mirrors 1");
    let mut redis = forwarded(&cluster, 0);
    assert_eq!(redis.ask(&format!("FT.CREATE items PREFIX 1 item: {FIELDS}")), "OK");
    model.change(&mut redis, 1500);
    (0..2).for_each(|_| cluster.add(node(), &[]));
    std::thread::scope(|scope| {
        let mut rebalance = cluster.cli("rebalance");
        let moves = scope.spawn(move || rebalance.output().unwrap());
        while !moves.is_finished() {
            model.change(&mut redis, 40);
            model.check(&mut redis, 1);
        }
        assert!(moves.join().unwrap().status.success());
    });
    assert_eq!(cluster.wait_until_whole(1)["partitions"].as_array().unwrap().len(), 2);
    // Any node answers for all partitions, on either kind of listener.
    (0..4).for_each(|node| model.check(&mut Redis::connect(cluster.nodes[node].daemon.redis()), 2));
    await_info(&mut redis, "items", "num_docs", model.items.len());
    assert_eq!(cluster.client().query("items", "*", &[]).unwrap().total, model.items.len() as u64);

    let (file, restored) = (cluster.nodes[0].daemon.scratch("backup"), server().start());
    cluster.operate(&format!("backup {}", file.display()));
    nmdb_tests::run(restored.cli().arg("restore").arg(&file));
    model.check(&mut Redis::connect(restored.redis()), 2);

    let (lost, asked) = (cluster.primary(1), cluster.primary(0));
    let mut redis = forwarded(&cluster, asked);
    model.change(&mut redis, 200);
    cluster.nodes[lost].daemon.kill();
    wait_until("the mirror has taken over", || !keys(&mut redis, "items", "*").starts_with("-CLUSTERDOWN"));
    model.check(&mut redis, 5);
    assert!(cluster.nodes.iter().all(|node| !node.daemon.log().contains("built anew")));

    assert_eq!(
        redis.ask_all(&["FT.CREATE other SCHEMA a TAG", "FT.DROPINDEX items DD", "FT._LIST"]),
        ["OK", "OK", "[other]"]
    );
    assert_eq!(keys(&mut redis, "other", "*"), "[0]");
    assert_error(&redis.ask("FT.CREATE other SCHEMA a TAG"), "Index already exists");
    let last = cluster.primary(1);
    cluster.nodes[last].daemon.kill();
    assert_error(&keys(&mut redis, "other", "*"), "CLUSTERDOWN");
}
