//! Members whose disks are full or failing.

use nmdb_mirror::cluster::{self, Health};

use crate::world::{World, index};

/// Twelve seconds: time to give a member up and to bring in a spare.
const ROUNDS: usize = 48;

/// One partition, and its primary and its mirror.
fn pair(minimum: usize) -> (World, [usize; 2]) {
    let mut world = World::create(1, 2, 1);
    world.settle();
    world.state.settings.as_mut().unwrap().minimum = minimum;
    let partition = world.state.partitions.get_mut(&0).unwrap();
    partition.minimum = minimum;
    let members = [index(&partition.primary), index(&partition.mirrors[0].node)];
    (world, members)
}

fn members(world: &World) -> Vec<usize> {
    let partition = &world.state.partitions[&0];
    std::iter::once(&partition.primary).chain(partition.in_sync()).map(index).collect()
}

#[test]
fn a_partition_goes_on_without_a_member_that_cannot_write_and_takes_it_back() {
    for bad in 0..2 {
        let (mut world, both) = pair(0);
        world.nodes[both[bad]].cannot_write = true;
        assert!(!world.takes_writes());
        world.run(ROUNDS);
        assert_eq!(members(&world), [both[1 - bad]]);
        assert!(world.takes_writes());
        let problems = Health::new(world.state.clone(), |_| None).problems();
        assert!(matches!(&problems[..], [problem] if problem.text.ends_with("has a full or failing disk")));
        world.heal();
        world.settle();
        assert_eq!(members(&world), [both[1 - bad], both[bad]]);
    }
}

#[test]
fn a_short_shortage_changes_nothing() {
    let (mut world, both) = pair(0);
    world.nodes[both[0]].cannot_write = true;
    world.run(4);
    world.heal();
    world.settle();
    assert_eq!(members(&world), both);
}

#[test]
fn members_stay_when_none_of_them_can_write() {
    let (mut world, both) = pair(0);
    both.iter().for_each(|&at| world.nodes[at].cannot_write = true);
    world.run(ROUNDS);
    assert_eq!(members(&world), both);
    assert!(cluster::request_switchover(&world.state, &format!("node-{}", both[1])).is_err());
    let health = Health::new(world.state.clone(), |_| None);
    assert_eq!(health.fault(&world.state.partitions[&0]), Some("a member cannot write to its disk"));
}

#[test]
fn a_member_that_the_minimum_needs_stays_until_a_spare_is_there() {
    let (mut world, [primary, mirror]) = pair(1);
    world.nodes[mirror].cannot_write = true;
    world.run(ROUNDS);
    assert_eq!(members(&world), [primary, mirror]);
    world.add_nodes(1);
    world.run(ROUNDS);
    assert_eq!(members(&world), [primary, 2]);
    assert!(world.takes_writes() && world.state.spares().is_empty());
}
