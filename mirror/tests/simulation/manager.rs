//! Histories with a manager: a recorded in-sync set acknowledges, and reads rest on a lease.
//!
//! The record changes at once, as in etcd, and each node hears of that some time later or never.

use nmdb_mirror::replication::{Admission, Host, NodeId, Role, Rule};

use crate::Flaw;
use crate::world::{Checked, Coverage, Crash, Level, World};

pub struct Record {
    epoch: u64,
    pub primary: (usize, NodeId),
    pub members: Vec<(usize, NodeId)>,
    /// A mirror that the primary waits for, and that is not recorded yet.
    newcomer: Option<(usize, NodeId)>,
}

impl Record {
    pub fn new(world: &mut World<'_>) -> Self {
        let primary = (0, world.standing(0).expect("it has started").id);
        Self { epoch: 1, primary, members: Vec::new(), newcomer: None }
    }

    fn rule(&self) -> Rule {
        Rule::Every { members: self.members.iter().chain(&self.newcomer).map(|(_, id)| *id).collect(), minimum: 0 }
    }
}

pub fn run(seed: u64, flaw: Option<Flaw>, coverage: &mut Coverage) -> Checked {
    let mut world = World::new(seed, flaw, true, coverage);
    // One member always lives on, so even cache-only writes are safe unless its cache is being copied again.
    world.protected = Level::Async;
    let mut record = Record::new(&mut world);
    for _ in 0..600 {
        world.disturb();
        let index = world.any_machine();
        let mut copies = record.members.iter().chain(std::iter::once(&record.primary));
        let is_spare = copies.any(|&(other, id)| other != index && is_alive(&mut world, (other, id)));
        match world.network.random.u32(..300) {
            0 if is_spare => world.crash(index, Crash::Kill),
            1 if is_spare => world.crash(index, Crash::PowerCut),
            2 if is_spare => world.wipe(index),
            3..20 => world.start(index),
            20..24 => fail_over(&mut world, &mut record, index),
            24..26 if is_alive(&mut world, record.primary) => record.members.retain(|member| member.0 != index),
            26..90 => apply(&mut world, &mut record, index),
            _ => {}
        }
        tick(&mut world)?;
    }
    world.heal();
    for _ in 0..3000 {
        let index = world.any_machine();
        if !is_alive(&mut world, record.primary) {
            fail_over(&mut world, &mut record, index);
        }
        apply(&mut world, &mut record, index);
        tick(&mut world)?;
        if world.settled_primary() == Some(record.primary.0) && record.members.len() == world.machines.len() - 1 {
            return world.finish(record.primary.0);
        }
    }
    Err("stuck: the healed servers do not form a whole set".into())
}

/// Whoever would answer a read holds every acknowledged write.
fn tick(world: &mut World<'_>) -> Checked {
    world.tick()?;
    let now = world.network.now;
    for index in 0..world.machines.len() {
        if world.with(index, |node, _| node.admits_reads(now)) == Some(Admission::Open) {
            world.check_holds_acknowledged(index, Level::Async).map_err(|lost| format!("stale read, or {lost}"))?;
        }
    }
    Ok(())
}

pub fn is_alive(world: &mut World<'_>, (index, id): (usize, NodeId)) -> bool {
    world.standing(index).is_some_and(|standing| standing.id == id)
}

pub fn fail_over(world: &mut World<'_>, record: &mut Record, index: usize) {
    let Some(id) = world.standing(index).map(|standing| standing.id) else { return };
    let is_member =
        |member: &(usize, NodeId)| member.1 == id || (world.flaw == Some(Flaw::IgnoresRunId) && member.0 == index);
    if record.members.iter().any(is_member) {
        record.members.retain(|member| member.0 != index);
        (record.epoch, record.primary, record.newcomer) = (record.epoch + 1, (index, id), None);
    }
}

/// Once every member has restarted and is back, the one with the longest log takes over.
pub fn recover(world: &mut World<'_>, record: &mut Record) {
    let restarted = |&(index, id): &(usize, NodeId)| Some((index, world.standing(index).filter(|now| now.id != id)?));
    let back: Option<Vec<_>> = record.members.iter().chain([&record.primary]).map(restarted).collect();
    if let Some((index, heir)) = back.into_iter().flatten().max_by_key(|(_, standing)| standing.rank()) {
        *record = Record { epoch: record.epoch + 1, primary: (index, heir.id), members: Vec::new(), newcomer: None };
    }
}

/// One manager's round for its node.
pub fn apply(world: &mut World<'_>, record: &mut Record, index: usize) {
    let Some(standing) = world.standing(index) else { return };
    if standing.id != record.primary.1 {
        let primary = record.primary.0.to_string();
        if index == record.primary.0 {
            world.with(index, |node, host| node.halt(host, record.epoch));
        } else if standing.role != (Role::Mirror { of: Some(primary.clone()) }) {
            let is_newcomer = !record.members.iter().chain(&record.newcomer).any(|member| member.0 == index);
            world.with(index, |node, host| node.assign(host, primary, is_newcomer));
        }
    } else if standing.promised.number < record.epoch {
        world.with(index, |node, host| node.lead(host, record.epoch, record.rule()).expect("the epoch is new"));
    } else if standing.role == Role::Primary {
        record.members.retain(|member| is_alive(world, *member));
        record.newcomer.take_if(|newcomer| !is_alive(world, *newcomer));
        world.with(index, |node, host| {
            if record.newcomer.is_some() && node.rule_holds() {
                record.members.extend(record.newcomer.take());
            }
            let mirrors =
                node.status(host.log()).mirrors.into_iter().map(|mirror| (mirror.address.parse().unwrap(), mirror.id));
            record.newcomer = record.newcomer.or(mirrors.into_iter().find(|mirror| !record.members.contains(mirror)));
            node.set_rule(record.rule());
        });
    }
}
