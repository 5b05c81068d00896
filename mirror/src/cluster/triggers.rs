//! When a rebalancing starts by itself.

use std::time::Duration;

use super::placement::must_retire;
use super::reconciler::{Condition, Timers};
use super::{Key, Partition, Reason, Settings, State};

/// After a rebalancing, the loads get this long to show its effect.
const PAUSE: Duration = Duration::from_secs(5);
/// After one that found nothing to move, only time, new nodes and drains start another for this long.
const PAUSE_WHEN_EVEN: Duration = Duration::from_secs(600);

pub(super) fn due(state: &State, settings: &Settings, timers: &mut Timers) -> Option<Reason> {
    let is_on = |setting: &u64| *setting > 0;
    let spares = state.spares();
    let ripe = spares.iter().filter(|spare| {
        let waited = timers.held(Condition::Spare(spare.node.address.clone()));
        settings.triggers_of(&spare.node.address).added_s.filter(is_on).is_some_and(|wait| waited.as_secs() >= wait)
    });
    let has_new_nodes = ripe.count() > settings.mirrors + settings.spares;
    if state.is_rebalancing() {
        return None;
    }
    let settled = timers.held(Condition::Settled(state.revision_of(&Key::Plan)));
    let partitions = || state.partitions.values();
    if !partitions().all(|partition| state.is_serving(partition)) {
        return None;
    }
    let retiring = partitions().filter(|partition| must_retire(state, settings, partition)).count();
    if (1..state.partitions.len()).contains(&retiring) {
        return Some(Reason::Drained);
    } else if has_new_nodes {
        return Some(Reason::Added);
    }
    let was_even = state.plan.as_ref().is_some_and(|plan| plan.packages.is_empty());
    let can_grow = spares.len() > settings.mirrors + settings.spares;
    let heeds_load = settled >= if was_even && !can_grow { PAUSE_WHEN_EVEN } else { PAUSE };
    let reason = |partition: &Partition, address: &str| {
        let (triggers, load) = (settings.triggers_of(address), state.registration(&partition.primary)?.load);
        let expected = |within_s: u64| load.bytes.saturating_add(load.growth_bytes_per_s.saturating_mul(within_s));
        let capacity = state.capacity_bytes(partition)?;
        let fired = [
            (Reason::Bytes, heeds_load && triggers.bytes.filter(is_on).is_some_and(|limit| load.bytes > limit)),
            (Reason::Keys, heeds_load && triggers.keys.filter(is_on).is_some_and(|limit| load.keys > limit)),
            (Reason::Forecast, heeds_load && triggers.forecast_s.filter(is_on).is_some_and(|s| expected(s) > capacity)),
            (Reason::Time, triggers.every_s.filter(is_on).is_some_and(|every_s| settled.as_secs() >= every_s)),
        ];
        fired.into_iter().find_map(|(reason, has_fired)| has_fired.then_some(reason))
    };
    partitions().find_map(|partition| partition.nodes().find_map(|node| reason(partition, &node.address)))
}
