//! The steps of a slot move, which its source's manager takes.
//!
//! A move is in its source's record and names the target's epoch. The hand-over swaps both records, so
//! it fails if either partition has had a promotion, or the move was aborted, in the meantime.

use std::time::Duration;

use super::reconciler::{Condition, Round, Timers};
use super::{Key, Move, MoveState, Partition, Proposal, Settings, State};

/// The pause after a move that failed.
const RETRY: Duration = Duration::from_secs(1);

pub(super) fn advance(round: &Round<'_>, timers: &mut Timers) -> Option<Proposal> {
    let Round { state, partition: source, report, .. } = round;
    let Some(outgoing) = &source.outgoing else {
        return (timers.held(Condition::NoFailedMove) >= RETRY).then(|| begin(state, source)).flatten();
    };
    let target = state.partitions.get(&outgoing.to);
    let target = target.filter(|target| target.epoch == outgoing.to_epoch && state.is_serving(target));
    let what = format!("{} slots from partition {} to {}", outgoing.slots.len(), source.id, outgoing.to);
    let ended = Partition { outgoing: None, ..(*source).clone() };
    let abort = |cause: &str| Some(Proposal::telling(format!("aborted moving {what}: {cause}")).partition(&ended));
    let target = match (target, &report.outgoing) {
        (None, _) => return abort("the target's primary has gone"),
        (_, Some(MoveState::Failed(cause))) => return abort(cause),
        (Some(target), _) => target,
    };
    timers.held(Condition::NoFailedMove);
    match report.outgoing.as_ref()? {
        MoveState::Copied if !outgoing.is_closing => {
            let outgoing = Some(Move { is_closing: true, ..outgoing.clone() });
            Some(Proposal::default().partition(&Partition { outgoing, ..ended }))
        }
        MoveState::Ready => Some(
            Proposal::telling(format!("moved {what}"))
                .partition(&Partition { slots: source.slots.without(&outgoing.slots), ..ended })
                .partition(&Partition { slots: target.slots.union(&outgoing.slots), ..target.clone() }),
        ),
        _ => None,
    }
}

/// A partition takes in one package at a time. Writing its record too keeps two sources from starting at once.
fn begin(state: &State, source: &Partition) -> Option<Proposal> {
    let is_taking = |id| state.partitions.values().any(|other| other.outgoing.as_ref().is_some_and(|it| it.to == id));
    state.pending().filter(|package| package.from == source.id).find_map(|package| {
        let target = state.partitions.get(&package.to).filter(|to| state.is_serving(to) && !is_taking(to.id))?;
        let (id, slots) = (state.layout_revision(), package.slots.clone());
        let outgoing = Some(Move { id, to: target.id, to_epoch: target.epoch, slots, is_closing: false });
        let proposal = Proposal { guards: vec![Key::Plan], ..Proposal::default() };
        Some(proposal.partition(&Partition { outgoing, ..source.clone() }).partition(target))
    })
}

/// Removes a partition that the plan has emptied. Its nodes become spares.
pub(super) fn dissolve(state: &State, settings: &Settings) -> Option<Proposal> {
    let id = state.retiring().find(|partition| partition.slots.is_empty())?.id;
    let proposal = Proposal {
        writes: vec![(Key::Partition(id), None)],
        guards: vec![Key::Plan],
        event: Some(format!("partition {id} is empty, and was removed")),
    };
    Some(proposal.settings(settings))
}
