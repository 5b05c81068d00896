//! Going on without a member whose disk is full or failing.
//!
//! Such a member still answers, so it is not lost. It leaves only if that lets the partition take writes again. Until
//! then it stays, since reads and deletions go on with it.

use std::time::Duration;

use super::failover::{promoted, promotion};
use super::membership::{event, with_mirror};
use super::reconciler::{Round, Timers};
use super::{Member, Proposal, Stage, State};

/// A disk often has room again a moment later, when the journal has given some back.
const PATIENCE: Duration = Duration::from_secs(2);

fn can_write(state: &State, node: &Member) -> bool {
    state.registration(node).is_some_and(|node| !node.cannot_write)
}

/// A member that can write succeeds a primary that cannot.
pub(super) fn succeed_primary(round: &Round<'_>, timers: &mut Timers) -> Option<Proposal> {
    let Round { state, partition, report, .. } = round;
    let (heir, time) = (&report.registration, timers.unwritable_for(state, &partition.primary)?);
    let is_member = partition.in_sync().any(|member| member.id == heir.node.id);
    let record = promoted(partition, heir, |node| can_write(state, node));
    (time >= PATIENCE && is_member && !heir.cannot_write && record.in_sync().count() >= partition.minimum)
        .then(|| promotion(&record, &format!("as {} cannot write to its disk", partition.primary.address)))
}

/// A primary that can write stops waiting for a mirror that cannot. A newcomer counts towards the minimum as soon as it
/// is awaited, since it gets in sync only when all awaited mirrors acknowledge.
pub(super) fn drop_mirror(round: &Round<'_>, timers: &mut Timers) -> Option<Proposal> {
    let Round { state, partition, report, .. } = round;
    let overdue: Vec<_> =
        partition.awaited().filter(|node| timers.unwritable_for(state, node) >= Some(PATIENCE)).collect();
    let (node, others) = (*overdue.first()?, partition.awaited().filter(|node| can_write(state, node)).count());
    (!report.registration.cannot_write && others >= partition.minimum).then(|| {
        event(partition, node, "cannot write to its disk").partition(&with_mirror(
            partition,
            node,
            Some(Stage::Assigned),
        ))
    })
}
