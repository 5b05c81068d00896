//! The admin commands of a managed server: `manage` and `survey` for managers, `holding` for a recovery, and `slots`
//! for clients.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use nmdb_backend::Watermarks;
use nmdb_commands::queries::{ClusterReport, PrimaryAddress, ShardReport};
use nmdb_core::{Core, Pending};
use nmdb_mirror::cluster::{
    Doubt, Duty, Holding, Layout, LayoutChange, Member, Memory, Move, MoveState, Partition, Registration, Report,
};
use nmdb_mirror::replication::{MirrorState, Objection, Role, Standing, Status};
use nmdb_transport::{Refusal, RefusalKind};
use serde::Deserialize;
use serde_json::{Value, json};

use super::moves;
use super::state::ClusterState;
use crate::replication::{InspectNode, InspectStanding, NodeFacts, Order};
use crate::service::{AdminRequest, AdminResponder};
use crate::sites::ClusterSite;

/// A primary that sends no beat for this long counts as lost. It drops a silent mirror sooner, and so wins a split.
const SILENCE: Duration = Duration::from_millis(2500);

#[derive(Deserialize)]
struct Manage {
    address: String,
    layout: Option<Layout>,
    /// In place of the layout, where the daemon has the one before.
    change: Option<LayoutChange>,
    /// The memory that the manager has compared with the records, and what it has found.
    checked: Option<Memory>,
    doubt: Option<Doubt>,
}

struct ManagerRequest {
    address: String,
    responder: AdminResponder,
    /// Asked for once the layout of this revision had been acted on.
    facts: Option<(u64, Pending<NodeFacts>)>,
}

/// The `manage` and `holding` commands that wait for replication's answers.
#[derive(Default)]
pub struct ManagerRequests {
    reports: Vec<ManagerRequest>,
    holdings: Vec<(Option<Pending<Standing>>, AdminResponder)>,
    /// As of the last report: the log is more than the beginning of a copy.
    is_intact: bool,
}

impl ManagerRequests {
    /// Takes a layout that continues from the one in force, and from the log.
    pub fn take(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        request: &AdminRequest<'_>,
    ) -> Result<(), Refusal> {
        let Manage { address, layout, change, checked, doubt } = request.parse()?;
        request.asker.require_operator()?;
        state.set_doubt(doubt);
        if state.layout.partitions.is_empty() {
            state.address.clone_from(&address);
        }
        let memory = state.memory(core, has_data(core) && self.is_intact);
        let next = match doubt {
            // Its slots may have another owner now.
            Some(Doubt::LeftOut) => memory.layout.map(|_| Layout::default()),
            _ => layout
                .or_else(|| state.layout.changed(change?))
                .filter(|layout| memory.accepts(layout, checked.as_ref())),
        };
        if let Some(layout) = next {
            let known = &state.layout;
            let is_foreign = has_data(core) && moves::cluster_of(core) != Some(layout.cluster);
            let order = order(
                known.duty(&state.address, state.id),
                layout.duty(&address, state.id),
                is_foreign,
                state.peer_ca.as_deref(),
            );
            state.adopt(core, layout, address.clone());
            let slots = state.led().map(|partition| partition.slots.clone());
            core.send(ClusterSite::of(&state.layout, slots));
            order.into_iter().for_each(|order| _ = core.send(order));
        }
        self.reports.push(ManagerRequest { address, responder: request.responder.clone(), facts: None });
        self.advance(core, state);
        Ok(())
    }

    pub fn take_holding(&mut self, request: &AdminRequest<'_>) -> Result<(), Refusal> {
        request.asker.require_operator()?;
        self.holdings.push((None, request.responder.clone()));
        Ok(())
    }

    /// Reports once the layout has been acted on. Call it as soon as replication has answered, so that the report
    /// is all of one moment.
    pub fn advance(&mut self, core: &mut Core, state: &mut ClusterState) {
        self.holdings.retain_mut(|(standing, responder)| {
            match standing {
                _ if !state.is_settled => *standing = None,
                Some(standing) => {
                    let Some(standing) = standing.take() else { return true };
                    responder.answer(Ok(json!(holding(core, state, &standing))));
                }
                None => *standing = Some(core.send(InspectStanding)),
            }
            responder.is_awaited()
        });
        self.reports.retain_mut(|ManagerRequest { address, responder, facts }| {
            match facts {
                _ if !state.is_settled => *facts = None,
                Some((revision, facts)) if *revision == state.layout.revision => {
                    let Some(facts) = facts.take() else { return true };
                    self.is_intact = facts.status.standing.intact;
                    let mut answer = json!(report(core, state, facts, address.clone()));
                    answer["memory"] = json!(state.memory(core, has_data(core) && self.is_intact));
                    responder.answer(Ok(answer));
                }
                _ => *facts = Some((state.layout.revision, core.send(InspectNode))),
            }
            responder.is_awaited()
        });
    }
}

/// What takes the replication node from one duty to the next. Data from outside the cluster is never replaced.
fn order(old: Duty<'_>, new: Duty<'_>, is_foreign: bool, peer_ca: Option<&Path>) -> Option<Order> {
    let term = |partition: &Partition| (partition.id, partition.epoch, partition.primary.id);
    match (old, new) {
        (Duty::Idle, Duty::Idle) => None,
        (_, Duty::Idle) => Some(Order::Halt { fence: 0 }),
        (Duty::Lead(old), Duty::Lead(new)) if term(old) == term(new) => Some(Order::Rule { rule: new.rule() }),
        (_, Duty::Lead(new)) => Some(Order::Lead { epoch: new.epoch, rule: new.rule() }),
        (Duty::Follow { partition: old, .. }, Duty::Follow { partition: new, .. }) if term(old) == term(new) => None,
        (_, Duty::Follow { partition, is_newcomer }) => {
            Some(Order::Assign { primary: partition.primary.route(peer_ca), replace: is_newcomer && !is_foreign })
        }
    }
}

fn has_data(core: &Core) -> bool {
    core.catalog().keyspaces().next().is_some()
}

fn report(core: &Core, state: &ClusterState, facts: NodeFacts, address: String) -> Report {
    let NodeFacts { status, answering, rule_holds, is_primary: is_serving, unheard_for, wants_switchover } = facts;
    let Status { standing, state: link, objection, .. } = status;
    let is_linked = link != MirrorState::Disconnected && unheard_for < SILENCE;
    let Watermarks { cached, written, .. } = *core.acknowledged();
    let is_quiet = cached.min(written) >= core.sequence() && core.acknowledged().covers(&core.need_of_all());
    let (has_data, cluster) = (has_data(core), moves::cluster_of(core));
    let stands_still = standing.role != Role::Primary && !is_linked && standing.intact;
    let current = state.led().and_then(|partition| partition.outgoing.as_ref());
    let outgoing = current.map(|current| match &state.outgoing {
        Some((id, progress)) if *id == current.id => progress.clone(),
        _ => MoveState::Copying,
    });
    let registration = Registration {
        node: Member { address, host: String::new(), id: standing.id, listeners: state.listeners.clone() },
        stores: standing.stores,
        has_data,
        cluster,
        epoch: standing.epoch_number().max(standing.promised.number),
        is_serving,
        log: stands_still.then(|| (standing.term, standing.epoch_number(), standing.sequence)),
        load: state.load,
        is_in_conflict: matches!(objection, Some(Objection::LostWrites | Objection::Salvaged)),
        is_damaged: core.disk().is_some_and(|disk| disk.progress().damage.is_some()),
        cannot_write: core.disk().is_some_and(|disk| disk.trouble().is_some() && !disk.progress().is_at_limit),
    };
    let revision = state.layout.revision;
    Report { registration, revision, is_linked, answering, rule_holds, is_quiet, wants_switchover, outgoing }
}

/// What `cluster recover` rebuilds the records from.
fn holding(core: &Core, state: &mut ClusterState, standing: &Standing) -> Holding {
    Holding {
        id: standing.id,
        tenure: state.tenure(core).cloned(),
        memory: state.memory(core, has_data(core) && standing.intact),
        epoch: standing.epoch_number().max(standing.promised.number),
        log: (standing.term, standing.epoch_number(), standing.sequence),
        is_primary: standing.role == Role::Primary,
        leads_in: state.led().map(|partition| partition.epoch),
    }
}

#[derive(Deserialize)]
struct SurveyRequest {
    #[serde(default)]
    start: bool,
}

/// With `start`, asks for a fresh survey. `slots` is null until that is done.
pub fn survey(state: &mut ClusterState, request: &AdminRequest<'_>) -> Result<Value, Refusal> {
    let SurveyRequest { start } = request.parse()?;
    request.asker.require_operator()?;
    state.led().ok_or_else(|| Refusal::new(RefusalKind::NotPrimary, "this server leads no partition"))?;
    state.survey.take_if(|_| start);
    let survey = state.survey.as_ref().map(Result::as_ref).transpose();
    Ok(json!({ "slots": survey.map_err(|cause| Refusal::new(RefusalKind::Store, cause.clone()))? }))
}

/// For Redis clients. Only nodes that have a Redis listener for the bucket are listed.
pub fn describe(state: &ClusterState, bucket: &str, is_tls: bool) -> ClusterReport {
    let node = |member: &Member| {
        let endpoint = member.endpoints(bucket, "redis", is_tls).find(|endpoint| !endpoint.contains("://"))?;
        Some((member.address.clone(), endpoint.to_owned()))
    };
    let shard = |partition: &Partition| {
        let nodes = std::iter::once(node(&partition.primary)?).chain(partition.in_sync().filter_map(node)).collect();
        Some(ShardReport { epoch: partition.epoch, ranges: partition.slots.ranges(), nodes })
    };
    let own = Member { address: state.address.clone(), listeners: state.listeners.clone(), ..Member::default() };
    let primary = state.partition().map(|partition| partition.primary.address.clone());
    ClusterReport {
        address: state.address.clone(),
        endpoint: node(&own).map(|(_, endpoint)| endpoint),
        primary: primary.filter(|primary| *primary != state.address),
        epoch: state.partition().map_or(0, |partition| partition.epoch),
        revision: state.layout.revision,
        shards: state.layout.partitions.iter().filter_map(shard).collect(),
    }
}

/// For a client that takes the cluster for one server, the primary of this server's partition stands for all.
pub fn find_primary(state: &ClusterState, bucket: &str, is_tls: bool) -> Result<PrimaryAddress, &'static str> {
    let partition = state.partition().or(state.layout.partitions.first()).ok_or("this server is in no cluster yet")?;
    let protocols = &["redis-forward", "redis"][..if state.layout.partitions.len() == 1 { 2 } else { 1 }];
    let endpoints = protocols.iter().flat_map(|protocol| partition.primary.endpoints(bucket, protocol, is_tls));
    let address = endpoints.filter_map(|endpoint| endpoint.parse::<SocketAddr>().ok()).next();
    let address = address.ok_or(if is_tls {
        "it has no --redis-forward listener with TLS"
    } else {
        "it has no --redis-forward listener"
    })?;
    Ok(PrimaryAddress { host: address.ip().to_string(), port: address.port(), is_up: true, epoch: partition.epoch })
}

/// The slot map, with each node's listeners for the nmdb protocol on the asker's bucket.
pub fn slots(core: &Core, state: &ClusterState, bucket: usize) -> Value {
    let (name, layout) = (core.bucket(bucket).name(), &state.layout);
    let endpoints = |node: &Member| node.endpoints(name, "nmdb", false).map(str::to_owned).collect::<Vec<_>>();
    // Only then are the certificates known to name these addresses.
    let secure = |node: &Member| {
        node.endpoints(name, "nmdb", true).next().filter(|_| state.peer_ca.is_some()).map(str::to_owned)
    };
    let describe = |partition: &Partition| {
        let mut primary = endpoints(&partition.primary);
        primary.extend((bucket == 0).then(|| format!("tipc://{}", layout.tipc_instance_of(partition))));
        let mirrors: Vec<_> = partition.mirrors.iter().map(|mirror| endpoints(&mirror.node)).collect();
        let (Partition { id, epoch, slots, .. }, tls) = (partition, partition.nodes().map(secure).collect::<Vec<_>>());
        json!({ "id": id, "epoch": epoch, "slots": slots, "primary": primary, "mirrors": mirrors, "tls": tls })
    };
    json!({ "revision": layout.revision, "partitions": layout.partitions.iter().map(describe).collect::<Vec<_>>() })
}

/// The cluster's part of the `status` report.
pub fn status(state: &ClusterState) -> Value {
    let describe = |partition @ Partition { id, epoch, primary, slots, .. }: &Partition| {
        let mirrors: Vec<_> = partition.in_sync().map(|mirror| &mirror.address).collect();
        let node = |node: &Member| json!({ "address": node.address, "route": node.route(state.peer_ca.as_deref()) });
        json!({
            "id": id,
            "epoch": epoch,
            "primary": primary.address,
            "mirrors": mirrors,
            "slots": slots.len(),
            "nodes": partition.nodes().map(node).collect::<Value>(),
        })
    };
    let moves = state.layout.partitions.iter().filter_map(|source| {
        let Move { to, slots, is_closing, .. } = source.outgoing.as_ref()?;
        Some(json!({ "from": source.id, "to": to, "slots": slots.len(), "closing": is_closing }))
    });
    let others = state.layout.partitions.iter().flat_map(Partition::nodes).filter(|node| node.address != state.address);
    let plain = others.filter(|node| state.peer_ca.is_none() || node.tls_listener().is_none());
    json!({
        "partitions": state.layout.partitions.iter().map(describe).collect::<Value>(),
        "moves": moves.collect::<Value>(),
        "revision": state.layout.revision,
        "partition": state.partition().map(|partition| partition.id),
        "slots": state.partition().map_or(0, |partition| partition.slots.len()),
        "frozen_slots": state.frozen().map_or(0, |slots| slots.len()),
        "bytes": state.load.bytes,
        "peers_without_tls": plain.map(|node| &node.address).collect::<Vec<_>>(),
        "doubt": state.doubt().map(|doubt| doubt.to_string()),
        "trouble": state.trouble(),
    })
}
