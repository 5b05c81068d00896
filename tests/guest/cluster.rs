//! A cluster whose clients are on TIPC, and on RDMA.

use nmdb_client::{Client, Options};
use nmdb_tests::carriers::{daemon_on, fresh_instance};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::{PATIENCE, wait_until};

#[test]
#[ignore = "nine emulated processes miss their leases unless they are optimised; `make soak-guest` runs it"]
fn a_cluster_serves_and_fails_over_with_its_clients_on_tipc_and_rdma() {
    let (mut cluster, instance) = (Cluster::with_nodes(4, || daemon_on("rdma")), fresh_instance());
    cluster.operate(&format!("create --mirrors 1 --tipc-instance {instance}"));
    let options = Options { timeout: PATIENCE, connect_timeout: PATIENCE, ..Options::default() };
    let seeds = [format!("tipc://{instance}"), cluster.nodes[0].daemon.endpoint("rdma")];
    let mut clients = seeds.map(|seed| Client::connect_with(&seed, options.clone()).unwrap());
    let keys = |client: usize| (0..8).map(move |key| format!("{client}:{key}"));
    for (index, client) in clients.iter_mut().enumerate() {
        keys(index).for_each(|key| client.set(&key, &key).unwrap());
    }
    // An emulated machine may have lost a mirror to a timeout by now.
    cluster.wait_until_whole(1);
    let primary = cluster.primary(0);
    cluster.nodes[primary].daemon.kill();
    for (index, client) in clients.iter_mut().enumerate() {
        for key in keys(1 - index) {
            wait_until("the key is served", || {
                client.get(&key).map(|value| assert_eq!(value.unwrap(), key.as_bytes())).is_ok()
            });
            client.set(&key, "after").unwrap();
        }
    }
    for partition in 0..2 {
        let counters = cluster.nodes[cluster.primary(partition)].daemon.status()["counters"].take();
        assert!(counters["messages_tipc"] != 0 && counters["messages_rdma"] != 0, "{counters}");
        assert_eq!(counters["requests_forwarded"], 0);
    }
    // A classic client knows one instance, and that partition's primary forwards for it.
    let mut classic =
        Client::connect_with(&format!("tipc://{instance}"), Options { classic: true, ..options }).unwrap();
    keys(0).for_each(|key| assert_eq!(classic.get(key).unwrap().unwrap(), b"after"));
}
