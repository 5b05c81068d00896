//! Changing a partition's primary.
//!
//! The old primary waits for every member, and its successor is a member that stops answering it. So
//! a promotion is safe at any time, whether or not the old primary is really gone.

use std::time::Duration;

use super::reconciler::{Condition, Round, Timers};
use super::{Member, Mirror, Partition, Proposal, Registration, Rejected, Stage, State};

/// How long a mirror goes without its primary before it takes over. This passes while the lease runs out.
const PATIENCE: Duration = Duration::from_millis(400);
/// The same, for a primary that is registered and may still be starting its epoch.
const PATIENCE_AT_FIRST: Duration = Duration::from_secs(4);

/// The record with `heir` as its primary, and only those mirrors in sync that `stays` accepts. Any
/// move of the old epoch is aborted with it.
pub(super) fn promoted(partition: &Partition, heir: &Registration, stays: impl Fn(&Member) -> bool) -> Partition {
    let others = partition.nodes().filter(|node| node.address != heir.node.address);
    let mirrors = others.map(|node| {
        let stays = partition.in_sync().any(|member| member == node) && stays(node);
        Mirror { node: node.clone(), stage: if stays { Stage::InSync } else { Stage::Assigned } }
    });
    Partition {
        epoch: partition.epoch.max(heir.epoch) + 1,
        primary: heir.node.clone(),
        mirrors: mirrors.collect(),
        outgoing: None,
        successor: None,
        ..partition.clone()
    }
}

pub(super) fn promotion(record: &Partition, why: &str) -> Proposal {
    let Partition { id, primary, epoch, .. } = record;
    Proposal::telling(format!("partition {id}: {} is the primary in epoch {epoch}, {why}", primary.address))
        .partition(record)
}

/// A member that has lost its primary succeeds it.
pub(super) fn take_over(round: &Round<'_>, was_linked: bool, timers: &mut Timers) -> Option<Proposal> {
    let Round { state, partition, report, .. } = round;
    if report.is_linked || !partition.in_sync().any(|member| member.id == report.registration.node.id) {
        return None;
    }
    let may_be_starting = !was_linked && state.registration(&partition.primary).is_some();
    if timers.held(Condition::Unlinked(partition.epoch)) < if may_be_starting { PATIENCE_AT_FIRST } else { PATIENCE } {
        return None;
    }
    let record = promoted(partition, &report.registration, |node| state.registration(node).is_some());
    Some(promotion(&record, &format!("as {} does not answer", partition.primary.address)))
}

/// Once every member has restarted and is back, the one with the longest intact log takes over.
pub(super) fn recover(round: &Round<'_>) -> Option<Proposal> {
    let Round { state, partition, report, .. } = round;
    let mut candidates = Vec::new();
    for member in partition.members() {
        let back = state.nodes.get(&member.address).filter(|back| back.node.id != member.id)?;
        // With the null store, or without slots, there is nothing that a wrong choice could lose.
        let is_harmless = (!back.stores || partition.slots.is_empty()) && !state.is_foreign(back);
        if back.node.id.disk == member.id.disk || is_harmless {
            candidates.push(back);
        }
    }
    let heir = candidates.into_iter().max_by_key(|node| node.log)?;
    (heir.node.id == report.registration.node.id)
        .then(|| promotion(&promoted(partition, heir, |_| false), "with the longest log after all members restarted"))
}

/// The primary's part in a switchover: it stops taking requests, and yields once all are acknowledged.
pub(super) fn switch_over(round: &Round<'_>) -> Option<Proposal> {
    let Round { state, settings, partition, report } = round;
    let Some(successor) = &partition.successor else {
        let is_wanted = report.wants_switchover || settings.is_drained(&partition.primary.address);
        return is_wanted.then(|| request_switchover(state, &partition.primary.address).ok()).flatten();
    };
    match partition.in_sync().find(|node| node.address == *successor).and_then(|node| state.registration(node)) {
        Some(heir) => report.is_quiet.then(|| {
            promotion(&promoted(partition, heir, |node| state.registration(node).is_some()), "by a switchover")
        }),
        None => Some(
            Proposal::telling(format!("partition {}: no switchover, as {successor} has gone", partition.id))
                .partition(&Partition { successor: None, ..(*partition).clone() }),
        ),
    }
}

fn partition_of<'a>(state: &'a State, address: &str) -> Result<&'a Partition, Rejected> {
    state.created()?;
    state.partition_of(address).ok_or_else(|| Rejected(format!("{address} is in no partition")))
}

/// Asks for a switchover to the mirror at `address`, or away from the primary there.
pub fn request_switchover(state: &State, address: &str) -> Result<Proposal, Rejected> {
    let (partition, settings) = (partition_of(state, address)?, state.created()?);
    if partition.in_sync().count() < partition.minimum {
        return Err(Rejected(format!(
            "partition {} has too few mirrors in sync to acknowledge anything",
            partition.id
        )));
    }
    let is_fit = |node: &&Member| {
        (partition.primary.address == address || node.address == address)
            && state.registration(node).is_some()
            && !state.cannot_write(node)
            && !settings.is_drained(&node.address)
    };
    match partition.in_sync().find(is_fit) {
        Some(heir) if state.is_serving(partition) => {
            Ok(Proposal::default().partition(&Partition { successor: Some(heir.address.clone()), ..partition.clone() }))
        }
        _ => Err(Rejected(format!(
            "a switchover needs a serving primary and a mirror in sync that can write, both with their managers; if \
             partition {} has lost its members for good, --force promotes a node with what it has",
            partition.id
        ))),
    }
}

/// An operator's decision for a partition whose members stay away. Acknowledged writes may be lost.
pub fn force_primary(state: &State, address: &str) -> Result<Proposal, Rejected> {
    let partition = partition_of(state, address)?;
    let heir = state.nodes.get(address).ok_or_else(|| Rejected(format!("{address} is not registered")))?;
    if state.is_foreign(heir) && heir.node.id.disk != partition.primary.id.disk {
        return Err(Rejected(format!("{address} holds other data, which would be deleted; empty its directory first")));
    }
    let mut members = partition.members();
    if let Some(alive) = members.find(|member| state.registration(member).is_some()) {
        return Err(Rejected(format!("{} is up and has every write, so there is no need for --force", alive.address)));
    }
    Ok(promotion(&promoted(partition, heir, |_| false), "by an operator's force"))
}
