//! Planning a rebalancing.
//!
//! A plan is made once, from a survey, and then carried out to its end. In it no partition both gives and
//! takes, and a cluster that is nearly even gets an empty one; so the load settles.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use nmdb_backend::Slot;
use serde::{Deserialize, Serialize};

use super::placement::{form, must_retire};
use super::{Key, Package, Partition, PartitionId, Plan, Proposal, Reason, Rejected, Slots, State};

/// Nothing moves while every partition is within this fraction of its share.
const TOLERANCE: f64 = 0.05;
/// A package ends at either limit.
const PACKAGE_SLOTS_MAX: usize = 1024;
const PACKAGE_BYTES: u64 = 32 << 20;
/// Packages grow beyond `PACKAGE_BYTES` to stay about this few, so that the plan fits a value in etcd.
const PACKAGES_MAX: u64 = 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u64; 3]", into = "[u64; 3]")]
pub struct SlotLoad {
    pub bytes: u64,
    pub keys: u64,
    /// Recent uses of its keys.
    pub heat: u64,
}

impl From<[u64; 3]> for SlotLoad {
    fn from([bytes, keys, heat]: [u64; 3]) -> Self {
        Self { bytes, keys, heat }
    }
}

impl From<SlotLoad> for [u64; 3] {
    fn from(SlotLoad { bytes, keys, heat }: SlotLoad) -> Self {
        [bytes, keys, heat]
    }
}

/// What each slot holds. Empty ones may be left out.
pub type Survey = BTreeMap<u16, SlotLoad>;

/// Makes partitions of the spare nodes, and gives each partition a share of the load in proportion to
/// its capacity. Returns the new partitions, the plan, and the proposal that records both.
pub fn rebalance(state: &State, survey: &Survey, reason: Reason) -> Result<(Vec<Partition>, Plan, Proposal), Rejected> {
    let settings = state.created()?;
    if state.is_rebalancing() {
        return Err(Rejected("a rebalancing is under way".into()));
    }
    let formed = form(state, settings, None);
    let partitions: Vec<_> = state.partitions.values().chain(&formed).collect();
    let mut retiring: Vec<_> =
        partitions.iter().filter(|it| must_retire(state, settings, it)).map(|it| it.id).collect();
    if retiring.len() == partitions.len() {
        retiring.clear();
    }
    let capacity = |partition: &&Partition| match retiring.contains(&partition.id) {
        true => 0.0,
        false => state.capacity_bytes(partition).unwrap_or(0).max(1) as f64,
    };
    let capacities: Vec<_> = partitions.iter().map(capacity).collect();
    let plan = Plan { reason, packages: packages(&partitions, &capacities, survey, reason), retiring };

    let slots: usize = plan.packages.iter().map(|package| package.slots.len()).sum();
    let event = format!("rebalancing ({reason:?}): {} new partitions, {slots} slots to move", formed.len());
    let event = (slots > 0 || !formed.is_empty()).then(|| event.to_lowercase());
    let proposal = Proposal { event, ..Proposal::default() }.settings(settings).write(Key::Plan, &plan);
    let proposal = formed.iter().fold(proposal, Proposal::partition);
    Ok((formed, plan, proposal))
}

fn packages(partitions: &[&Partition], capacities: &[f64], survey: &Survey, reason: Reason) -> Vec<Package> {
    let load = |slot: Slot| survey.get(&slot.0).copied().unwrap_or_default();
    // An empty slot weighs a little, so that a cluster without data is evened by slots.
    let weight = |slot: Slot| 1.0 + if reason == Reason::Keys { 64 * load(slot).keys } else { load(slot).bytes } as f64;
    let held: Vec<f64> = partitions.iter().map(|partition| partition.slots.iter().map(weight).sum()).collect();
    let fill = held.iter().sum::<f64>() / capacities.iter().sum::<f64>();
    let shares: Vec<_> = capacities.iter().map(|capacity| capacity * fill).collect();
    if held.iter().zip(&shares).all(|(held, share)| (held - share).abs() <= TOLERANCE * share) {
        return Vec::new();
    }
    let mut surplus: Vec<_> = held.iter().zip(&shares).map(|(held, share)| held - share).collect();
    let (mut takers, givers): (Vec<_>, Vec<_>) = (0..partitions.len()).partition(|&index| surplus[index] < 0.0);
    let bytes_max = PACKAGE_BYTES.max(survey.values().map(|load| load.bytes).sum::<u64>() / PACKAGES_MAX);
    let mut packages = Vec::new();
    for giver in givers {
        let must_empty = capacities[giver] == 0.0;
        let mut taker = None;
        for slot in coldest_first(&partitions[giver].slots, load) {
            // A taker is kept until it is full, so that ranges stay in one piece.
            let has_room = |&taker: &usize| surplus[taker] + weight(slot) / 2.0 < 0.0;
            taker = taker.filter(has_room).or_else(|| {
                takers.sort_by(|&one, &other| surplus[one].total_cmp(&surplus[other]));
                takers.first().copied().filter(|taker| must_empty || has_room(taker))
            });
            if let Some(taker) = taker.filter(|_| must_empty || surplus[giver] > weight(slot) / 2.0) {
                surplus[giver] -= weight(slot);
                surplus[taker] += weight(slot);
                add(&mut packages, (partitions[giver].id, partitions[taker].id), slot, load(slot).bytes, bytes_max);
            }
        }
    }
    packages
}

/// Heat counts only in steps of twice the mean, so that chance does not cut the ranges to pieces.
fn coldest_first(slots: &Slots, load: impl Fn(Slot) -> SlotLoad) -> Vec<Slot> {
    let mut slots: Vec<_> = slots.iter().collect();
    let step = 16 + 2 * slots.iter().map(|&slot| load(slot).heat).sum::<u64>() / slots.len().max(1) as u64;
    slots.sort_by_cached_key(|&slot| (load(slot).heat / step, Reverse(slot)));
    slots
}

fn add(packages: &mut Vec<Package>, (from, to): (PartitionId, PartitionId), slot: Slot, bytes: u64, bytes_max: u64) {
    let has_room = |last: &&mut Package| {
        (last.from, last.to) == (from, to) && last.slots.len() < PACKAGE_SLOTS_MAX && last.bytes + bytes <= bytes_max
    };
    match packages.last_mut().filter(has_room) {
        Some(last) => {
            last.slots.insert(slot);
            last.bytes += bytes;
        }
        None => packages.push(Package { from, to, slots: Slots::from_iter([slot]), bytes }),
    }
}
