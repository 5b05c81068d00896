//! One manager's decisions, and the only thing that it remembers: how long conditions have held.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Member, Partition, PartitionId, Proposal, Reason, Report, Settings, State};
use super::{bad_disks, failover, handover, membership, triggers};

/// For this long after a manager has reached etcd, it leaves frozen slots frozen. If etcd has gone back to
/// before their hand-over, the target's manager says so meanwhile.
const HESITATION: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    /// This manager is connected to etcd and to its daemon.
    Connected,
    /// This mirror has no link to the primary of an epoch.
    Unlinked(u64),
    /// The primary gets no answer from a mirror.
    Silent(String),
    /// A mirror is not registered.
    Away(String),
    /// A node's disk is full or failing.
    CannotWrite(String),
    /// A node is a spare.
    Spare(String),
    /// The plan is that of this revision, and is done.
    Settled(u64),
    /// No move of this partition has failed.
    NoFailedMove,
}

/// A condition that is not asked about in a round is taken to have ended.
#[derive(Debug, Default)]
pub(super) struct Timers {
    now: Duration,
    last_round: BTreeMap<Condition, Duration>,
    this_round: BTreeMap<Condition, Duration>,
}

impl Timers {
    /// Notes that `condition` holds, and returns for how long it has.
    pub fn held(&mut self, condition: Condition) -> Duration {
        let since = self.last_round.get(&condition).copied().unwrap_or(self.now);
        self.now - *self.this_round.entry(condition).or_insert(since)
    }

    /// For how long the node has said that it cannot write, if it says so.
    pub fn unwritable_for(&mut self, state: &State, node: &Member) -> Option<Duration> {
        state.cannot_write(node).then(|| self.held(Condition::CannotWrite(node.address.clone())))
    }
}

/// What one round of decisions for a node's partition rests on.
pub(super) struct Round<'a> {
    pub state: &'a State,
    pub settings: &'a Settings,
    pub partition: &'a Partition,
    pub report: &'a Report,
}

#[derive(Debug, Default)]
pub struct Reconciler {
    timers: Timers,
    /// The last epoch in which this mirror had a link to its primary.
    linked_in: Option<(PartitionId, u64)>,
    due: Option<Reason>,
}

impl Reconciler {
    /// One round. The daemon must have been given the state's layout before it made the report.
    pub fn decide(&mut self, now: Duration, state: &State, report: &Report) -> Option<Proposal> {
        self.timers = Timers { now, last_round: std::mem::take(&mut self.timers.this_round), ..Timers::default() };
        self.due = None;
        let (settings, node) = (state.settings.as_ref()?, &report.registration.node);
        // Any one manager can do the work for the whole cluster, and two at once do no harm.
        let coordinates = state.nodes.keys().next() == Some(&node.address) && state.rollback.is_none();
        if coordinates {
            self.due = triggers::due(state, settings, &mut self.timers);
        }
        let own = state.partition_of(&node.address).filter(|_| report.revision == state.layout_revision());
        let hesitates = self.timers.held(Condition::Connected) < HESITATION;
        let own = own.filter(|own| !hesitates || own.outgoing.as_ref().is_none_or(|outgoing| !outgoing.is_closing));
        let proposal = own.and_then(|partition| self.decide_for(&Round { state, settings, partition, report }));
        proposal.or_else(|| coordinates.then(|| handover::dissolve(state, settings)).flatten())
    }

    /// Why the cluster should be rebalanced, as of the last round, if that is for this manager to do.
    pub fn due(&self) -> Option<Reason> {
        self.due
    }

    fn decide_for(&mut self, round: &Round<'_>) -> Option<Proposal> {
        let Round { state, partition, report, .. } = round;
        if state.is_in_doubt(partition) {
            return None;
        }
        if partition.primary.id != report.registration.node.id {
            let epoch = Some((partition.id, partition.epoch));
            self.linked_in = if report.is_linked { epoch } else { self.linked_in };
            return failover::take_over(round, self.linked_in == epoch, &mut self.timers)
                .or_else(|| bad_disks::succeed_primary(round, &mut self.timers))
                .or_else(|| failover::recover(round));
        }
        if !report.registration.is_serving || report.registration.epoch != partition.epoch {
            return None;
        }
        // After a rollback, the records cannot be trusted to say who is a spare or who has a slot.
        let is_trusted = state.rollback.is_none();
        // All of them run in every round, to keep their timers going.
        let proposals = [
            membership::shrink(round, &mut self.timers),
            bad_disks::drop_mirror(round, &mut self.timers),
            failover::switch_over(round),
            membership::grow(round),
            membership::replace(round, &mut self.timers).filter(|_| is_trusted),
            handover::advance(round, &mut self.timers).filter(|_| is_trusted),
        ];
        proposals.into_iter().flatten().next()
    }
}
