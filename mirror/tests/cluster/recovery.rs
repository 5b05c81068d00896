//! An etcd that goes back in time or loses everything, and the records that are rebuilt from the nodes.

use nmdb_mirror::cluster::{self, Doubt, Key, Mark, Memory, NodeSettings, Proposal, Reason, Tenure, WRITERS_MAX};
use nmdb_mirror::cluster::{Package, Plan, Slots};

use crate::seeds;
use crate::world::{Snapshot, World, index};

const SEEDS: u64 = 12;

fn set_capacity(world: &mut World, at: usize, bytes: u64) {
    world.operate(|state| {
        let mut settings = state.created()?.clone();
        settings.nodes.insert(format!("node-{at}"), NodeSettings { capacity_bytes: Some(bytes), ..Default::default() });
        Ok(Proposal::default().settings(&settings))
    });
}

fn restart_all(world: &mut World) {
    (0..world.nodes.len()).for_each(|at| world.stop(at));
    world.heal();
}

fn risks(world: &World) -> String {
    world.rebuild().unwrap().risks.join("\n")
}

/// Commits the rebuilt records, whatever their risks.
fn force_recovery(world: &mut World) {
    let mut rebuilt = world.rebuild().unwrap();
    (rebuilt.settings.triggers.added_s, rebuilt.settings.replace_after_s) = (Some(1), 3);
    world.operate(|state| Ok(rebuilt.proposal(state)));
    world.run(4);
}

fn recover(world: &mut World) {
    for _ in 0..40 {
        if risks(world).contains("in the middle of a change") {
            world.round();
        }
    }
    assert_eq!(risks(world), "");
    force_recovery(world);
}

fn left_out(world: &World) -> Vec<usize> {
    (0..world.nodes.len()).filter(|&at| world.nodes[at].doubt == Some(Doubt::LeftOut)).collect()
}

fn run_with_faults(world: &mut World, rounds: usize) {
    for _ in 0..rounds {
        world.disturb();
        world.round();
    }
}

/// A cluster grows and is drained under faults, and loses etcd twice at any point of that. The world itself
/// checks that no primary ever serves without an acknowledged write.
fn lose_etcd_under_faults(seed: u64, is_emptied: bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mirrors = random.usize(..3);
    let mut world = World::create(seed, 3 * (mirrors + 1), mirrors);
    world.settle();
    for time in 0..2 {
        world.add_nodes(mirrors + 1);
        run_with_faults(&mut world, random.usize(..30));
        let mut snapshot = world.snapshot();
        if let Ok(drain) = cluster::drain(&world.state, &format!("node-{time}"), true) {
            world.operate(|_| Ok(drain));
        }
        run_with_faults(&mut world, random.usize(1..80));
        // As `--bump-revision` does, or enough other use of etcd.
        snapshot.revision += random.choice([0, 1_000_000]).unwrap();
        world.restore(if is_emptied { Snapshot::default() } else { snapshot });
        let restarts = random.u8(..3);
        (0..world.nodes.len()).filter(|_| random.u8(..2) < restarts).for_each(|at| world.stop(at));
        world.heal();
        world.run(random.usize(4..40));
        assert!(world.has_every_write(), "a write was deleted on the word of old records");
        if world.state.created().is_err() {
            recover(&mut world);
        }
        left_out(&world).into_iter().for_each(|at| world.wipe(at));
        world.heal();
        world.settle();
        assert!(world.has_every_write() && world.nodes.iter().all(|node| node.doubt.is_none()));
    }
}

#[test]
fn no_write_is_lost_with_an_old_etcd() {
    seeds(SEEDS).for_each(|seed| lose_etcd_under_faults(seed, false));
}

#[test]
fn no_write_is_lost_with_an_empty_etcd() {
    seeds(SEEDS).for_each(|seed| lose_etcd_under_faults(seed, true));
}

/// Slots move from node 0 to node 1 after the snapshot, and etcd comes back with higher revisions.
fn restored_after_a_move(is_credulous: bool) -> World {
    let mut world = World::create(1, 3, 0);
    world.settle();
    let mut snapshot = world.snapshot();
    let packages = vec![Package { from: 0, to: 1, slots: Slots::share(0, 6), bytes: 0 }];
    let plan = Plan { reason: Reason::Manual, packages, retiring: Vec::new() };
    world.operate(|_| Ok(Proposal::default().write(Key::Plan, &plan)));
    world.settle();
    snapshot.revision += 1_000_000;
    world.restore(snapshot);
    set_capacity(&mut world, 2, 1 << 40);
    (world.is_credulous, world.may_fork) = (is_credulous, is_credulous);
    restart_all(&mut world);
    world
}

#[test]
fn only_the_partitions_that_have_changed_are_in_doubt_and_that_outlasts_their_nodes() {
    let mut world = restored_after_a_move(false);
    world.run(20);
    let doubts: Vec<_> = world.nodes.iter().map(|node| node.doubt).collect();
    assert_eq!(doubts, [Some(Doubt::OlderRecords), Some(Doubt::OlderRecords), None]);
    let serving: Vec<_> = world.state.partitions.values().filter(|it| world.state.is_serving(it)).collect();
    assert_eq!(serving.iter().map(|it| index(&it.primary)).collect::<Vec<_>>(), [2]);

    (0..2).for_each(|at| world.stop(at));
    world.run(20);
    assert!(cluster::drain(&world.state, "node-2", true).unwrap_err().0.contains("cluster recover"));
    assert!(risks(&world).contains("would start empty"));
    world.heal();
    world.run(4);
    recover(&mut world);
    world.settle();
    assert!(world.state.rollback.is_none() && left_out(&world).is_empty());
}

#[test]
fn the_simulation_catches_managers_that_go_by_revisions() {
    let mut world = restored_after_a_move(true);
    let before = world.data_of(1);
    world.run(20);
    assert!(before.iter().zip(world.data_of(1)).any(|(before, now)| *before > 0 && now == 0), "nothing was deleted");
}

#[test]
fn a_spare_that_was_added_after_the_snapshot_is_not_wiped() {
    let mut world = World::create(2, 2, 1);
    world.settle();
    let snapshot = world.snapshot();
    world.add_nodes(2);
    world.settle();
    assert_eq!(world.state.partitions.len(), 2);
    world.restore(snapshot);
    restart_all(&mut world);
    let before = [2, 3].map(|at| world.data_of(at));
    world.run(100);
    assert_eq!((world.state.partitions.len(), [2, 3].map(|at| world.data_of(at))), (1, before));
    recover(&mut world);
    world.settle();
    assert_eq!(world.state.partitions.len(), 2);
}

#[test]
fn a_recovery_waits_for_every_member_and_leaves_out_one_that_had_more() {
    let mut world = World::create(3, 2, 1);
    world.settle();
    let primary = index(&world.state.partitions[&0].primary);
    world.stop(1 - primary);
    world.run(20);
    world.stop(primary);
    world.restore(Snapshot::default());
    world.revive(1 - primary);
    world.run(4);
    assert_eq!(risks(&world), format!("partition 0: node-{primary} is away, and may have later writes"));

    world.may_fork = true;
    force_recovery(&mut world);
    let before = world.data_of(primary);
    world.heal();
    world.run(100);
    assert_eq!((left_out(&world), world.data_of(primary)), (vec![primary], before));
}

#[test]
fn a_partition_that_a_forced_recovery_went_without_keeps_its_data() {
    let mut world = World::create(9, 2, 0);
    world.settle();
    world.stop(1);
    world.restore(Snapshot::default());
    world.run(4);
    assert_eq!(risks(&world), "no registered node has 8192 of the slots, which would start empty");
    world.may_fork = true;
    force_recovery(&mut world);
    let before = world.data_of(1);
    world.heal();
    world.run(100);
    assert_eq!((left_out(&world), world.data_of(1)), (vec![1], before));
}

#[test]
fn a_mirror_that_was_dropped_before_is_not_waited_for_and_may_rejoin() {
    let mut world = World::create(4, 2, 1);
    world.settle();
    world.stop(index(&world.state.partitions[&0].mirrors[0].node));
    world.run(20);
    world.restore(Snapshot::default());
    world.run(4);
    recover(&mut world);
    world.heal();
    world.settle();
    assert_eq!(world.state.partitions[&0].in_sync().count(), 1);
}

#[test]
fn records_from_before_a_failover_do_not_bring_the_old_primary_back() {
    let mut world = World::create(5, 2, 1);
    world.settle();
    let (snapshot, primary) = (world.snapshot(), index(&world.state.partitions[&0].primary));
    world.stop(primary);
    world.run(30);
    world.heal();
    world.settle();
    world.restore(snapshot);
    world.run(4);
    assert!(world.nodes.iter().all(|node| node.doubt == Some(Doubt::OlderRecords)));
    recover(&mut world);
    world.settle();
    assert_eq!(index(&world.state.partitions[&0].primary), 1 - primary);
}

/// The mirror is away while it is dropped, and the primary while the old records promote the mirror.
#[test]
fn two_nodes_that_have_each_served_alone_both_keep_their_data() {
    let mut world = World::create(5, 2, 1);
    world.settle();
    let (snapshot, primary) = (world.snapshot(), index(&world.state.partitions[&0].primary));
    world.stop(1 - primary);
    world.run(20);
    world.stop(primary);
    world.restore(snapshot);
    world.may_fork = true;
    world.revive(1 - primary);
    world.run(4);
    world.operate(|state| cluster::force_primary(state, &format!("node-{}", 1 - primary)));
    world.run(10);
    let before = world.data_of(primary);
    world.heal();
    world.run(40);
    assert_eq!(world.data_of(primary), before);
    assert!(risks(&world).contains("have each taken writes without the other"), "{}", risks(&world));
    force_recovery(&mut world);
    world.run(40);
    assert_eq!((left_out(&world), world.data_of(primary)), (vec![primary], before));
}

#[test]
fn a_move_that_is_cut_short_at_any_step_ends_up_on_one_side() {
    for (rounds, deaf) in (0..8).flat_map(|rounds| [None, Some(0), Some(1)].map(|deaf| (rounds, deaf))) {
        let mut world = World::create(6, 2, 0);
        world.settle();
        set_capacity(&mut world, 1, 3 << 40);
        world.plan(Reason::Manual);
        world.run(rounds);
        deaf.into_iter().for_each(|at| world.stop_manager(at));
        world.run(2);
        world.restore(Snapshot::default());
        restart_all(&mut world);
        world.run(2);
        recover(&mut world);
        world.settle();
        assert!(world.has_every_write());
    }
}

/// One side's manager is away, so only the other side's log has the hand-over that the old records lack.
#[test]
fn a_hand_over_that_only_one_side_has_heard_of_survives_records_from_before_it() {
    for (rounds, deaf) in (0..8).flat_map(|rounds| [0, 1].map(|deaf| (rounds, deaf))) {
        let mut world = World::create(10, 2, 0);
        world.settle();
        set_capacity(&mut world, 1, 3 << 40);
        world.plan(Reason::Manual);
        world.run(rounds);
        let (snapshot, slots) = (world.snapshot(), world.state.partitions[&0].slots.clone());
        while world.state.partitions[&0].slots == slots {
            world.round();
        }
        world.stop_manager(deaf);
        world.run(1);
        world.restore(snapshot);
        restart_all(&mut world);
        world.run(20);
        assert!(world.has_every_write());
        if world.state.rollback.is_some() {
            recover(&mut world);
        }
        world.settle();
    }
}

#[test]
fn writers_are_bounded_and_a_node_that_is_older_than_all_of_them_is_admitted() {
    let mut world = World::create(7, 1, 0);
    let remembering = |mark| Memory { log: Some((mark, 0)), layout: None, has_data: true };
    let first = world.state.layout().unwrap().mark();
    (0..WRITERS_MAX as u64).for_each(|bytes| set_capacity(&mut world, 0, bytes));
    assert_eq!(
        (world.state.revision_of(&Key::Writer(first.writer)), world.state.doubt(&remembering(first))),
        (0, None)
    );
    let unknown = Mark { writer: 1, ..world.state.layout().unwrap().mark() };
    assert_eq!(world.state.doubt(&remembering(unknown)), Some(Doubt::OlderRecords));
}

#[test]
fn a_stored_tenure_is_read_and_keeps_when_each_slot_came() {
    let mark = r#"{"cluster":1,"revision":2,"writer":3}"#;
    let stored = format!(
        r#"{{"partition":0,"origin":{mark},"grants":[[0,99,2]],"leaving":null,"arriving":null,"aborted":[],
        "handed_over":{{"1":7}},
        "current":{{"number":0,"epoch":1,"disks":[5],"first":{mark},"last":{mark}}},"earlier":[],
        "nodes":[["node-0",5]],"minimum":0,"tipc_instance":10}}"#
    );
    let old: Tenure = serde_json::from_str(&stored).unwrap();
    let layout = cluster::Layout { revision: 9, ..World::create(8, 1, 0).state.layout().unwrap() };
    let new = Tenure::next(Some(&old), &layout, &layout.partitions[0]).unwrap();
    assert_eq!(new.grants, [(0, 99, 2).into(), (100, 16383, 9).into()]);
    assert_eq!(Tenure::next(Some(&new), &layout, &layout.partitions[0]), None);
}
