//! The cluster's decisions: seeded histories of up to 200 managers, and the planner on its own.

mod bad_disks;
mod health;
mod planning;
mod recovery;
mod world;

use nmdb_mirror::cluster::{self, Reason};
use world::World;

fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let chosen = std::env::var("NMDB_SEED").ok().map(|seed| seed.parse().expect("NMDB_SEED must be a number"));
    let seeds: Vec<_> = chosen.map_or_else(|| (0..count).map(|_| fastrand::u64(..)).collect(), |seed| vec![seed]);
    seeds.into_iter().inspect(|seed| println!("NMDB_SEED={seed}"))
}

/// A cluster grows by a third and loses a node to a drain, while daemons and managers come and go.
fn grow_under_faults(seed: u64, nodes: usize, mirrors: usize, rounds: usize) {
    let mut world = World::create(seed, nodes * 3 / 4, mirrors);
    world.settle();
    world.add_nodes(nodes - nodes * 3 / 4);
    for round in 0..rounds {
        if round == rounds / 2 {
            // A node that is down and has been replaced is unknown to the cluster, and can't be drained.
            world.revive(0);
            world.round();
            world.operate(|state| cluster::drain(state, "node-0", true));
        }
        world.disturb();
        world.round();
    }
    world.heal();
    world.settle();
    assert!(world.state.partition_of("node-0").is_none());
    assert!(world.state.partitions.len() >= (nodes - 1) / (mirrors + 1) - 1, "spare nodes were left unused");
    assert!(world.count_events("is the primary") > 0, "there was no failover");
    world.rebalance(Reason::Manual);
    world.assert_even();
    assert!(world.rebalance(Reason::Manual).packages.is_empty(), "it does not settle");
}

#[test]
fn two_hundred_nodes_grow_fail_over_and_settle() {
    seeds(1).for_each(|seed| grow_under_faults(seed, 200, 1, 100));
}

#[test]
fn small_clusters_keep_the_rules_under_many_faults() {
    seeds(10).for_each(|seed| grow_under_faults(seed, 12, 1 + seed as usize % 2, 300));
}

#[test]
fn copies_are_placed_on_different_hosts() {
    let world = World::create(1, 30, 2);
    for partition in world.state.partitions.values() {
        let hosts: std::collections::BTreeSet<_> = partition.nodes().map(|node| &node.host).collect();
        assert_eq!(hosts.len(), 3, "{partition:?}");
    }
}

/// What each daemon is handed for one failover, once a cluster of this size has formed.
fn failover_bytes_per_node(nodes: usize) -> usize {
    let mut world = World::create(1, nodes, 1);
    world.settle();
    assert_eq!(world.state.partitions.len(), nodes / 2);
    let (before, primary) = (world.layout_bytes, world::index(&world.state.partitions[&0].primary));
    world.stop(primary);
    world.run(20);
    assert_eq!(world.count_events("is the primary"), 1);
    (world.layout_bytes - before) / nodes
}

fn assert_traffic_is_in_proportion(nodes: usize) {
    let (few, many) = (failover_bytes_per_node(20), failover_bytes_per_node(nodes));
    println!("for a failover, each of {nodes} nodes gets {many} bytes, and each of 20 gets {few}");
    assert!(many < 2 * few);
}

#[test]
fn the_traffic_of_a_failover_is_in_proportion_to_the_nodes() {
    assert_traffic_is_in_proportion(200);
}

#[test]
#[ignore = "a long run, for `make soak`"]
fn a_thousand_nodes_form_a_cluster_and_fail_over_with_traffic_in_proportion() {
    assert_traffic_is_in_proportion(1000);
}

#[test]
fn the_loads_that_a_manager_hears_of_are_no_more_in_a_larger_cluster() {
    let heard_in_an_hour = |nodes: usize| {
        let (old, mut new) = (cluster::Registration::default(), cluster::Registration::default());
        new.load.bytes = 1;
        nodes * 3600
            / (1..).find(|&age_s| old.is_outdated(&new, std::time::Duration::from_secs(age_s), nodes)).unwrap() as usize
    };
    assert_eq!(heard_in_an_hour(16), heard_in_an_hour(1000));
}
