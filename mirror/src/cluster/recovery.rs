//! Rebuilding the records from the nodes' tenures, when etcd has lost them or gone back in time.
//!
//! Each partition goes to its longest log, and each slot to the partition that got it last. Whatever cannot
//! be proved to lose no acknowledged write is a risk, which only an operator may take. The new records let
//! a log be overwritten only if it is known to be a part of one that is kept.

use std::collections::{BTreeMap, BTreeSet};

use nmdb_backend::Slot;
use serde::{Deserialize, Serialize};

use super::{Key, Mark, Member, Memory, Mirror, Partition, PartitionId, Proposal, Recovery, Rejected, Settings};
use super::{Slots, Stage, State, Tenure};
use crate::replication::{NodeId, Term};

/// A node that is away from a recovery can rejoin if its log ends in one of its partition's last so many memberships.
const MEMBERSHIPS_VOUCHED: usize = 8;
/// Each recovery starts the revisions at a higher multiple of this, and so above those of absent nodes too.
const REVISION_STEP: u64 = 1 << 32;

/// What a daemon tells a recovery.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub id: NodeId,
    pub tenure: Option<Tenure>,
    pub memory: Memory,
    /// The highest that it knows.
    pub epoch: u64,
    /// Term, epoch and sequence of its log.
    pub log: (Term, u64, u64),
    pub is_primary: bool,
    /// The epoch in which its layout makes it a primary.
    pub leads_in: Option<u64>,
}

/// The records that a recovery would write.
#[derive(Clone, Debug)]
pub struct Rebuilt {
    pub settings: Settings,
    pub partitions: Vec<Partition>,
    /// The ways in which acknowledged writes could be lost. There is none if all nodes are back and agree.
    pub risks: Vec<String>,
    recovery: Recovery,
}

/// A registered node that has answered.
#[derive(Clone, Copy)]
struct Witness<'a> {
    node: &'a Member,
    holding: &'a Holding,
}

/// The nodes whose logs are from one partition.
struct Group<'a> {
    /// The one with the longest log, and its tenure.
    heir: Witness<'a>,
    tenure: &'a Tenure,
    others: Vec<(Witness<'a>, &'a Tenure)>,
    /// What the recovery gives it.
    slots: Slots,
}

/// How a log stands to the longest of its partition.
enum Relation {
    Behind,
    /// It may have acknowledged writes that the other lacks.
    Diverged,
    /// It is too old to tell.
    Unknown,
}

/// `holdings` are the answers of the registered nodes, by address, from after `state` was read.
pub fn rebuild(state: &State, holdings: &BTreeMap<String, Holding>) -> Result<Rebuilt, Rejected> {
    let witness = |(address, holding): (&String, _)| Some(Witness { node: &state.nodes.get(address)?.node, holding });
    let witnesses: Vec<_> = holdings.iter().filter_map(witness).filter(|it| it.node.id == it.holding.id).collect();
    let cluster = choose_cluster(state, &witnesses)?;
    let mut groups = group(cluster, &witnesses);
    let unclaimed = share_out(&mut groups);

    let mut risks: Vec<_> = witnesses.iter().filter_map(|witness| unsettled(state, witness)).collect();
    let mut logs = BTreeSet::new();
    for group in &groups {
        let outbid = group.tenure.not_leaving(&group.tenure.slots().without(&group.slots));
        if !group.slots.is_empty() || groups.iter().any(|source| source.may_have_handed_to(group)) {
            risks.extend(group.risks(&groups, &witnesses, &outbid));
        }
        if !group.slots.is_empty() || outbid.is_empty() {
            logs.extend(group.vouched());
        }
    }
    if !unclaimed.is_empty() {
        risks.push(format!("no registered node has {} of the slots, which would start empty", unclaimed.len()));
    }
    groups.retain(|group| !group.slots.is_empty());
    let smallest = groups.iter_mut().min_by_key(|group| group.slots.len());
    let smallest = smallest.ok_or_else(|| Rejected("no registered node has any slot; start the others".into()))?;
    smallest.slots = smallest.slots.union(&unclaimed);

    let known = holdings.values().flat_map(|holding| holding.memory.marks()).map(|mark| mark.revision);
    let latest = known.fold(state.layout_revision(), u64::max);
    let revision_base = (latest / REVISION_STEP + 1).saturating_mul(REVISION_STEP);
    let partitions = partitions(&groups, &witnesses, &logs);
    let recovery = Recovery { revision_base, logs: logs.into_iter().collect() };
    Ok(Rebuilt { settings: settings(state, cluster, &groups), partitions, risks, recovery })
}

impl Rebuilt {
    /// Replaces all records of `state`, and drops its plan.
    pub fn proposal(&self, state: &State) -> Proposal {
        let how = if self.risks.is_empty() { "" } else { ", by an operator's force" };
        let event = format!("recovered {} partitions from their nodes{how}", self.partitions.len());
        let mut proposal = Proposal::telling(event).settings(&self.settings).write(Key::Recovery, &self.recovery);
        let gone = state.partitions.keys().filter(|id| self.partitions.iter().all(|kept| kept.id != **id));
        let deleted = gone.map(|id| Key::Partition(*id)).chain([Key::Plan, Key::Rollback]);
        proposal.writes.extend(deleted.map(|key| (key, None)));
        let minimum = self.settings.minimum;
        self.partitions.iter().fold(proposal, |all, kept| all.partition(&Partition { minimum, ..kept.clone() }))
    }
}

/// The recorded cluster if a node has data of it, and else the one that most nodes have data of.
fn choose_cluster(state: &State, witnesses: &[Witness<'_>]) -> Result<u64, Rejected> {
    let logs = || witnesses.iter().filter_map(|it| Some((it.holding.memory.log?.0.cluster, it.holding.memory)));
    let weight = |cluster: &u64| {
        let is_recorded = state.settings.as_ref().is_some_and(|settings| settings.id == *cluster);
        let with_data = logs().filter(|(id, memory)| id == cluster && memory.has_data).count();
        (is_recorded && with_data > 0, with_data, is_recorded)
    };
    logs().map(|(cluster, _)| cluster).max_by_key(weight).ok_or_else(|| {
        Rejected("no registered node has been in a partition; check the cluster's name, and start the managers".into())
    })
}

fn group<'a>(cluster: u64, witnesses: &[Witness<'a>]) -> Vec<Group<'a>> {
    let mut logs = BTreeMap::<_, Vec<_>>::new();
    for &witness in witnesses {
        if let Some(tenure) = witness.holding.tenure.as_ref().filter(|tenure| tenure.origin.cluster == cluster) {
            logs.entry((tenure.partition, tenure.origin)).or_default().push((witness, tenure));
        }
    }
    let group = |mut others: Vec<(Witness<'a>, &'a Tenure)>| {
        others.sort_by_key(|(Witness { holding, .. }, Tenure { current, .. })| {
            let ((term, epoch, sequence), is_member) = (holding.log, current.disks.contains(&holding.id.disk));
            // A primary's log grows, so a mirror that was asked later may seem to be ahead of it.
            (current.epoch, current.number, is_member, current.last.revision, term, epoch, holding.is_primary, sequence)
        });
        others.pop().map(|(heir, tenure)| Group { heir, tenure, others, slots: Slots::default() })
    };
    logs.into_values().filter_map(group).collect()
}

/// Gives each slot to the group that got it last, and returns those that none has.
fn share_out(groups: &mut [Group<'_>]) -> Slots {
    let mut owners = vec![None; Slot::COUNT];
    for (index, group) in groups.iter().enumerate() {
        // The source may have heard of a hand-over that the target has not.
        let arrived = group.tenure.aborted.iter().chain(&group.tenure.arriving).filter(|arriving| {
            groups.iter().any(|source| source.tenure.handed_over.get(&arriving.to) == Some(&arriving.id))
        });
        let arrived = arrived.flat_map(|arrived| arrived.slots.iter().map(|slot| (slot, arrived.id + 1)));
        for (slot, revision) in group.tenure.granted().chain(arrived) {
            let owner = &mut owners[usize::from(slot.0)];
            *owner = (*owner).max(Some((revision, index)));
        }
    }
    let mut unclaimed = Slots::default();
    for (owner, slot) in owners.into_iter().zip(0..) {
        owner.map_or(&mut unclaimed, |(_, index)| &mut groups[index].slots).insert(Slot(slot));
    }
    unclaimed
}

/// A node that is about to act on a layout could make what it has told untrue.
fn unsettled(state: &State, Witness { node, holding }: &Witness<'_>) -> Option<String> {
    let logged = holding.tenure.as_ref().map(|tenure| tenure.current.epoch);
    let is_being_promoted = holding.leads_in == Some(holding.epoch) && holding.leads_in != logged;
    let lags = state.doubt(&holding.memory).is_none()
        && state.layout().is_some_and(|layout| holding.memory.layout != Some(layout.mark()));
    (is_being_promoted || lags).then(|| format!("{} is in the middle of a change", node.address))
}

fn relation(log: &Tenure, longest: &Tenure) -> Relation {
    let position = |first: Mark| longest.memberships().position(|known| known.first == first);
    let mut own = log.memberships().rev().enumerate();
    let Some((after, shared)) = own.find_map(|(after, own)| Some((after, position(own.first)?))) else {
        return Relation::Unknown;
    };
    // What it did since then was never acknowledged, if it had to wait for the node that succeeded it.
    let successor = longest.memberships().nth(shared + 1).and_then(|next| next.disks.first());
    let mut since = log.memberships().rev().take(after);
    match since.all(|own| successor.is_some_and(|disk| own.disks.iter().skip(1).any(|mirror| mirror == disk))) {
        true => Relation::Behind,
        false => Relation::Diverged,
    }
}

impl Group<'_> {
    fn holds(&self, node: &Member) -> bool {
        self.heir.node == node || self.others.iter().any(|(other, _)| other.node == node)
    }

    /// Whether it keeps slots that it has frozen for `target`, which alone can tell that it never served them.
    fn may_have_handed_to(&self, target: &Self) -> bool {
        self.tenure.leaving.as_ref().is_some_and(|leaving| {
            leaving.slots.overlaps(&self.slots)
                && leaving.to == target.tenure.partition
                && leaving.id < target.tenure.mark().revision
        })
    }

    /// Only a member can have a later tenure than the longest log here, so all members must be heard.
    fn risks(&self, groups: &[Self], witnesses: &[Witness<'_>], outbid: &Slots) -> Vec<String> {
        let (Tenure { partition, current, nodes, leaving, .. }, mut risks) = (self.tenure, Vec::new());
        for (address, disk) in nodes.iter().filter(|(_, disk)| current.disks.contains(disk)) {
            let with_disk = witnesses.iter().find(|witness| witness.node.id.disk == *disk);
            match with_disk {
                Some(member) if member.holding.tenure.is_some() && !self.holds(member.node) => {
                    risks.push(format!("{address} has left it since {} was last in it", self.heir.node.address));
                }
                None if witnesses.iter().all(|witness| witness.node.address != *address) => {
                    risks.push(format!("{address} is away, and may have later writes"));
                }
                _ => {}
            }
        }
        if !current.disks.contains(&self.heir.node.id.disk) {
            risks.push(format!("its longest log is on {}, which was not in sync", self.heir.node.address));
        }
        for (other, _) in self.others.iter().filter(|(_, log)| matches!(relation(log, self.tenure), Relation::Diverged))
        {
            let (heir, other) = (&self.heir.node.address, &other.node.address);
            risks.push(format!("{heir} and {other} have each taken writes without the other; {heir} would be kept"));
        }
        if !self.slots.is_empty() && !outbid.is_empty() {
            risks.push(format!("it would delete its copy of {} slots that another partition got later", outbid.len()));
        }
        if let Some(leaving) = leaving.as_ref().filter(|leaving| leaving.slots.overlaps(&self.slots))
            && !groups.iter().any(|target| self.may_have_handed_to(target))
        {
            risks.push(format!("it may have handed slots to partition {}, whose nodes are away", leaving.to));
        }
        risks.into_iter().map(|risk| format!("partition {partition}: {risk}")).collect()
    }

    fn vouched(&self) -> impl Iterator<Item = (Mark, PartitionId)> {
        let behind = self.others.iter().filter(|(_, log)| matches!(relation(log, self.tenure), Relation::Behind));
        let recent = self.tenure.memberships().rev().take(MEMBERSHIPS_VOUCHED).map(|membership| membership.last);
        recent.chain(behind.map(|(_, log)| log.mark())).map(|mark| (mark, self.tenure.partition))
    }
}

/// Every mirror joins anew, so none is promoted before it has caught up with the heir.
fn partitions(groups: &[Group<'_>], witnesses: &[Witness<'_>], logs: &BTreeSet<(Mark, PartitionId)>) -> Vec<Partition> {
    let mut unused_ids = (0..).filter(|id| groups.iter().all(|group| group.tenure.partition != *id));
    let mut partitions = Vec::<Partition>::new();
    for group in groups {
        let is_mirror = |(other, log): &&(Witness<'_>, &Tenure)| {
            logs.contains(&(log.mark(), log.partition))
                && group.tenure.nodes.iter().any(|(address, _)| *address == other.node.address)
        };
        let mirrors = group.others.iter().filter(is_mirror);
        let is_taken = |id: &PartitionId| partitions.iter().any(|earlier| earlier.id == *id);
        let id = Some(group.tenure.partition).filter(|id| !is_taken(id)).or_else(|| unused_ids.next());
        let epochs = witnesses.iter().filter(|witness| group.holds(witness.node)).map(|witness| witness.holding.epoch);
        partitions.push(Partition {
            id: id.expect("there are fewer partitions than ids"),
            epoch: epochs.fold(group.tenure.current.epoch, u64::max) + 1,
            primary: group.heir.node.clone(),
            mirrors: mirrors.map(|(other, _)| Mirror { node: other.node.clone(), stage: Stage::Assigned }).collect(),
            minimum: group.tenure.minimum,
            slots: group.slots.clone(),
            outgoing: None,
            successor: None,
        });
    }
    partitions
}

/// The recorded settings, if they are this cluster's, with what the tenures know better.
fn settings(state: &State, cluster: u64, groups: &[Group<'_>]) -> Settings {
    let recorded = state.settings.clone().filter(|settings| settings.id == cluster);
    let mut settings = recorded.unwrap_or_else(|| Settings::new(cluster, 0));
    let tenures = || groups.iter().map(|group| group.tenure);
    if let Some(latest) = tenures().max_by_key(|tenure| tenure.mark().revision) {
        (settings.minimum, settings.tipc_instance) = (latest.minimum, latest.tipc_instance);
    }
    let mirrors = tenures().map(|tenure| tenure.nodes.len().saturating_sub(1)).min().unwrap_or(0);
    settings.mirrors = settings.mirrors.max(mirrors).max(settings.minimum);
    settings
}
