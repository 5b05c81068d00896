//! What a rebalancing moves, and what starts one.

use std::time::Duration;

use nmdb_mirror::cluster::{self, Growth, Key, NodeSettings, Proposal, Reason, State, Triggers, Usage};

use crate::world::World;

fn set_node(world: &mut World, address: &str, node: NodeSettings) {
    world.operate(|state| {
        let mut settings = state.created()?.clone();
        settings.nodes.insert(address.into(), node);
        Ok(Proposal::default().settings(&settings))
    });
}

#[test]
fn shares_follow_capacity_and_hot_slots_stay() {
    let mut world = World::create(1, 2, 0);
    world.settle();
    world.survey.iter_mut().for_each(|(slot, load)| load.heat = if slot % 100 == 0 { 10_000 } else { 1 });
    set_node(&mut world, "node-1", NodeSettings { capacity_bytes: Some(3 << 40), ..NodeSettings::default() });
    let plan = world.rebalance(Reason::Manual);
    assert!(plan.packages.iter().all(|package| package.bytes <= 32 << 20));
    assert!(plan.packages.iter().flat_map(|package| package.slots.iter()).all(|slot| slot.0 % 100 != 0));
    let [small, large] = ["node-0", "node-1"].map(|node| world.bytes(world.state.partition_of(node).unwrap()));
    assert!(large.abs_diff(3 * small) < small / 100, "{small} and {large}");
}

#[test]
fn a_slot_that_outweighs_the_rest_does_not_bounce() {
    let mut world = World::create(2, 3, 0);
    world.settle();
    world.survey.get_mut(&7).unwrap().bytes = 1 << 40;
    world.rebalance(Reason::Manual);
    assert!(world.rebalance(Reason::Manual).packages.is_empty());
}

#[test]
fn each_trigger_fires_for_the_node_that_has_it_and_only_above_its_limit() {
    let load = Usage { bytes: 1000, keys: 10, capacity_bytes: 1 << 40, growth_bytes_per_s: 1 << 20 };
    let off = Triggers::default();
    let cases = [
        (Triggers { bytes: Some(1000), keys: Some(10), every_s: Some(3600), ..off }, None),
        (Triggers { bytes: Some(999), ..off }, Some(Reason::Bytes)),
        (Triggers { keys: Some(9), ..off }, Some(Reason::Keys)),
        (Triggers { every_s: Some(8), ..off }, Some(Reason::Time)),
        (Triggers { forecast_s: Some(1 << 21), ..off }, Some(Reason::Forecast)),
    ];
    for (triggers, reason) in cases {
        let mut world = World::create(3, 2, 0);
        world.nodes[1].load = load;
        set_node(&mut world, "node-1", NodeSettings { triggers, ..NodeSettings::default() });
        (0..60).for_each(|_| world.round());
        assert_eq!(world.state.plan.map(|plan| plan.reason), reason, "{triggers:?}");
    }
}

#[test]
fn growth_is_a_trend_and_not_a_burst() {
    let mut growth = Growth::default();
    let rates: Vec<_> = (0..100).map(|second| growth.note(Duration::from_secs(second), 500 * second)).collect();
    assert_eq!((rates[30], rates[99]), (0, 500));
}

#[test]
fn the_last_partition_is_not_drained() {
    assert!(cluster::drain(&World::create(4, 2, 1).state, "node-0", true).is_err());
}

#[test]
fn records_of_format_1_are_read_and_later_or_damaged_ones_are_refused() {
    let record = r#"{"format":1,"id":0,"epoch":3,"minimum":0,"slots":[[0,9],[16383,16383]],"outgoing":null,
        "primary":{"address":"a:1","host":"a","id":{"disk":1,"run":2},"listeners":[]},"successor":null,
        "mirrors":[{"node":{"address":"b:1","host":"b","id":{"disk":3,"run":4},"listeners":[]},"stage":"in_sync"}]}"#;
    let mut state = State::default();
    let mut read = |text: &str| state.apply(Key::Partition(0), Some(text.as_bytes()), 1).map_err(|it| it.to_string());
    assert!(read(&record.replace(r#""format":1"#, r#""format":2"#)).unwrap_err().contains("upgrade"));
    assert!(read(&record.replace("16383]", "16384]")).unwrap_err().contains("damaged"));
    read(record).unwrap();
    assert_eq!((state.partitions[&0].slots.len(), state.partitions[&0].in_sync().count()), (11, 1));
}
