//! The admin commands of a managed server: `manage` and `survey` for managers, and `slots` for clients.

use std::time::Duration;

use nmdb_backend::Watermarks;
use nmdb_mirror::cluster::{Duty, Layout, Member, Move, MoveState, Partition, Registration, Report};
use nmdb_mirror::replication::{MirrorState, NodeId, Role, Status};
use nmdb_transport::RefusalKind;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Gate, gate, moves};
use crate::clock::since_boot;
use crate::engine::{Engine, Halt};
use crate::replication::{self, Order};

/// A primary that sends no beat for this long counts as lost. It drops a silent mirror sooner, and so wins a split.
const SILENCE: Duration = Duration::from_millis(2500);

fn managed(engine: &mut Engine) -> Result<&mut Gate, Halt> {
    let unmanaged = || Halt::refuse(RefusalKind::UnknownCommand, "this server was not started with --managed");
    engine.cluster.as_deref_mut().ok_or_else(unmanaged)
}

#[derive(Deserialize)]
pub struct Manage {
    address: String,
    layout: Option<Layout>,
}

impl Manage {
    /// Takes a layout that is newer than the one in force, and reports once that has been acted on.
    pub fn run(self, engine: &mut Engine) -> Result<Value, Halt> {
        let known = &managed(engine)?.layout;
        let newer = self.layout.filter(|layout| layout.revision > known.revision || layout.cluster != known.cluster);
        let status = replication::current(engine);
        if let Some(layout) = newer {
            let id = status.standing.id;
            let is_foreign = has_data(engine) && moves::cluster_of(engine) != Some(layout.cluster);
            let old = gate(engine);
            let order = order(old.layout.duty(&old.address, id), layout.duty(&self.address, id), is_foreign);
            old.adopt(layout, self.address.clone(), id);
            order.into_iter().for_each(|order| engine.replication.order(order));
        }
        let gate = gate(engine);
        if gate.settled_revision != gate.layout.revision {
            return Err(Halt::Stall);
        }
        Ok(json!(report(engine, status, self.address)))
    }
}

/// What takes the replication node from one duty to the next. Data from outside the cluster is never replaced.
fn order(old: Duty<'_>, new: Duty<'_>, is_foreign: bool) -> Option<Order> {
    let term = |partition: &Partition| (partition.id, partition.epoch, partition.primary.id);
    match (old, new) {
        (Duty::Idle, Duty::Idle) => None,
        (_, Duty::Idle) => Some(Order::Halt { fence: 0 }),
        (Duty::Lead(old), Duty::Lead(new)) if term(old) == term(new) => Some(Order::Rule { rule: new.rule() }),
        (_, Duty::Lead(new)) => Some(Order::Lead { epoch: new.epoch, rule: new.rule() }),
        (Duty::Follow { partition: old, .. }, Duty::Follow { partition: new, .. }) if term(old) == term(new) => None,
        (_, Duty::Follow { partition, is_newcomer }) => {
            Some(Order::Follow { primary: partition.primary.address.clone(), force: is_newcomer && !is_foreign })
        }
    }
}

fn has_data(engine: &Engine) -> bool {
    engine.catalog.keyspaces().next().is_some()
}

fn report(engine: &mut Engine, status: Status, address: String) -> Report {
    let Status { standing, state, .. } = status;
    let node = engine.replication.node();
    let answering: Vec<NodeId> = node.answering(since_boot()).collect();
    let (rule_holds, is_serving, is_linked) = (
        node.rule_holds(),
        node.is_primary(),
        state != MirrorState::Disconnected && node.unheard_for(since_boot()) < SILENCE,
    );
    let Watermarks { cached, written, .. } = engine.acknowledged;
    let is_quiet =
        cached.min(written) >= engine.log.sequence() && engine.acknowledged.covers(&engine.unconfirmed.need_of_all());
    let (has_data, cluster) = (has_data(engine), moves::cluster_of(engine));
    let wants_switchover = engine.replication.take_switchover_wish();
    let gate = gate(engine);
    let stands_still = standing.role != Role::Primary && !is_linked && standing.intact;
    let current = gate.led().and_then(|partition| partition.outgoing.as_ref());
    let outgoing = current.map(|current| match &gate.outgoing {
        Some((id, state)) if *id == current.id => state.clone(),
        _ => MoveState::Copying,
    });
    let registration = Registration {
        node: Member { address, host: String::new(), id: standing.id, listeners: gate.listeners.clone() },
        stores: standing.stores,
        has_data,
        cluster,
        epoch: standing.epoch_number().max(standing.promised.number),
        is_serving,
        log: stands_still.then(|| (standing.term, standing.epoch_number(), standing.sequence)),
        load: gate.load,
    };
    let revision = gate.layout.revision;
    Report { registration, revision, is_linked, answering, rule_holds, is_quiet, wants_switchover, outgoing }
}

/// With `start`, asks for a fresh survey. `slots` is null until that is done.
pub fn survey(engine: &mut Engine, start: bool) -> Result<Value, Halt> {
    let gate = managed(engine)?;
    gate.led().ok_or_else(|| Halt::refuse(RefusalKind::NotPrimary, "this server leads no partition"))?;
    gate.survey.take_if(|_| start);
    let survey = gate.survey.as_ref().map(Result::as_ref).transpose();
    Ok(json!({ "slots": survey.map_err(|cause| Halt::refuse(RefusalKind::Store, cause.clone()))? }))
}

/// The slot map, with each node's listeners for the nmdb protocol on the asker's bucket.
pub fn slots(engine: &mut Engine, bucket: usize) -> Result<Value, Halt> {
    let name = engine.buckets[bucket].config.name.clone();
    let layout = &managed(engine)?.layout;
    let endpoints = |node: &Member| node.endpoints(&name, "nmdb").map(str::to_owned).collect::<Vec<_>>();
    let describe = |partition: &Partition| {
        let mut primary = endpoints(&partition.primary);
        primary.extend((bucket == 0).then(|| format!("tipc://{}", layout.tipc_instance_of(partition))));
        let mirrors: Vec<_> = partition.mirrors.iter().map(|mirror| endpoints(&mirror.node)).collect();
        let Partition { id, epoch, slots, .. } = partition;
        json!({ "id": id, "epoch": epoch, "slots": slots, "primary": primary, "mirrors": mirrors })
    };
    Ok(json!({ "revision": layout.revision, "partitions": layout.partitions.iter().map(describe).collect::<Vec<_>>() }))
}

/// The cluster's part of the `status` report.
pub fn status(gate: &Gate) -> Value {
    let describe = |partition @ Partition { id, epoch, primary, slots, .. }: &Partition| {
        let mirrors: Vec<_> = partition.in_sync().map(|mirror| &mirror.address).collect();
        json!({ "id": id, "epoch": epoch, "primary": primary.address, "mirrors": mirrors, "slots": slots.len() })
    };
    let moves = gate.layout.partitions.iter().filter_map(|source| {
        let Move { to, slots, is_closing, .. } = source.outgoing.as_ref()?;
        Some(json!({ "from": source.id, "to": to, "slots": slots.len(), "closing": is_closing }))
    });
    json!({
        "partitions": gate.layout.partitions.iter().map(describe).collect::<Value>(),
        "moves": moves.collect::<Value>(),
        "revision": gate.layout.revision,
        "partition": gate.partition().map(|partition| partition.id),
        "slots": gate.partition().map_or(0, |partition| partition.slots.len()),
        "frozen_slots": gate.frozen.as_ref().map_or(0, |slots| slots.len()),
        "bytes": gate.load.bytes,
    })
}
