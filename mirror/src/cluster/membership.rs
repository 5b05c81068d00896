//! A primary's decisions about its mirrors.
//!
//! The primary waits for exactly those that its record names. So a mirror leaves the record before the
//! waiting stops, and is recorded as in sync only after the waiting has begun.

use std::time::Duration;

use super::placement::take_spare;
use super::reconciler::{Condition, Round, Timers};
use super::{Member, Mirror, Partition, Proposal, Stage};

/// How long a mirror may hold its partition up.
const PATIENCE: Duration = Duration::from_secs(1);
/// The same, for one whose manager no longer vouches for it.
const PATIENCE_UNREGISTERED: Duration = Duration::from_millis(200);

pub(super) fn with_mirror(partition: &Partition, node: &Member, stage: Option<Stage>) -> Partition {
    let mut record = partition.clone();
    record.mirrors.retain(|mirror| mirror.node.address != node.address);
    record.mirrors.extend(stage.map(|stage| Mirror { node: node.clone(), stage }));
    record
}

pub(super) fn event(partition: &Partition, node: &Member, what: &str) -> Proposal {
    Proposal::telling(format!("partition {}: mirror {} {what}", partition.id, node.address))
}

pub(super) fn shrink(round: &Round<'_>, timers: &mut Timers) -> Option<Proposal> {
    let Round { state, partition, report, .. } = round;
    let silent = partition.awaited().filter(|node| !report.answering.contains(&node.id)).filter(|node| {
        let patience = if state.registration(node).is_some() { PATIENCE } else { PATIENCE_UNREGISTERED };
        timers.held(Condition::Silent(node.address.clone())) >= patience
    });
    let node = *silent.collect::<Vec<_>>().first()?;
    Some(event(partition, node, "does not answer").partition(&with_mirror(partition, node, Some(Stage::Assigned))))
}

pub(super) fn grow(round: &Round<'_>) -> Option<Proposal> {
    let Round { state, partition, report, .. } = round;
    partition.mirrors.iter().find_map(|Mirror { node, stage }| match stage {
        Stage::Assigned if !state.cannot_write(node) => {
            let node = &state.nodes.get(&node.address).filter(|now| report.answering.contains(&now.node.id))?.node;
            Some(Proposal::default().partition(&with_mirror(partition, node, Some(Stage::Awaited))))
        }
        Stage::Awaited if report.rule_holds => {
            Some(event(partition, node, "is in sync").partition(&with_mirror(partition, node, Some(Stage::InSync))))
        }
        _ => None,
    })
}

/// Takes a spare for a node that is lost, drained or left with a bad disk, and lets that go once the partition is
/// whole without it.
pub(super) fn replace(round: &Round<'_>, timers: &mut Timers) -> Option<Proposal> {
    let Round { state, settings, partition, .. } = round;
    let is_given_up = |node: &&Member| {
        timers.unwritable_for(state, node).is_some_and(|time| time.as_secs() >= settings.replace_after_s)
    };
    let given_up: Vec<_> = partition.nodes().filter(is_given_up).collect();
    let is_staying = |node: &&Member| !settings.is_drained(&node.address) && !given_up.contains(node);
    let mut is_lost = |Mirror { node, stage }: &Mirror| {
        let is_away = state.nodes.get(&node.address).is_none_or(|node| state.is_foreign(node));
        *stage == Stage::Assigned
            && is_away
            && timers.held(Condition::Away(node.address.clone())).as_secs() >= settings.replace_after_s
    };
    let present = partition.mirrors.iter().filter(|mirror| !is_lost(mirror)).map(|mirror| &mirror.node);
    let present: Vec<_> = std::iter::once(&partition.primary).chain(present).filter(is_staying).collect();
    if present.len() <= settings.mirrors
        && !state.retiring().any(|retiring| retiring.id == partition.id)
        && let Some(spare) = take_spare(&mut state.spares(), &present)
    {
        let record = with_mirror(partition, &spare.node, Some(Stage::Assigned));
        return Some(event(partition, &spare.node, "was a spare").partition(&record).settings(settings));
    }
    let whole = partition.members().filter(is_staying);
    let whole: Vec<_> = whole.take(settings.mirrors + 1).collect();
    let surplus = partition.mirrors.iter().find(|mirror| !whole.contains(&&mirror.node))?;
    (whole.len() > settings.mirrors).then(|| {
        let record = with_mirror(partition, &surplus.node, None);
        event(partition, &surplus.node, "is no longer needed").partition(&record).settings(settings)
    })
}
