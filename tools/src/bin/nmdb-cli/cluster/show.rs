//! A cluster's state as tables, or as JSON whose field names are a promise to programs.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use indicatif::BinaryBytes;
use nmdb_cluster::Event;
use nmdb_mirror::cluster::{Health, Partition, Plan, Problem, Stage};
use serde_json::{Value, json};

use crate::output::table;
use crate::session::Session;
use crate::{Exit, output};

fn print(session: &Session, json: &Value, text: impl FnOnce() -> String) -> Result<Exit> {
    output::line(if session.settings.json { json.to_string() } else { text() })?;
    Ok(Exit::Done)
}

fn mirrors(partition: &Partition) -> Vec<&str> {
    partition.mirrors.iter().map(|mirror| mirror.node.address.as_str()).collect()
}

/// The mirrors that are up, and either in sync or not.
fn live_mirrors<'a>(health: &Health, partition: &'a Partition, in_sync: bool) -> Vec<&'a str> {
    let live = partition.mirrors.iter().filter(|mirror| !health.down.contains(&mirror.node.address));
    let chosen = live.filter(|mirror| (mirror.stage == Stage::InSync && !health.is_gone(&mirror.node)) == in_sync);
    chosen.map(|mirror| mirror.node.address.as_str()).collect()
}

fn down<'a>(health: &Health, partition: &'a Partition) -> Vec<&'a str> {
    partition.nodes().map(|node| node.address.as_str()).filter(|address| health.down.contains(*address)).collect()
}

fn list(words: &[&str]) -> String {
    if words.is_empty() { "-".into() } else { words.join(",") }
}

/// Returns whether all is well.
pub fn status(session: &Session, health: &Health, alarms: Vec<Problem>) -> Result<bool> {
    let state = &health.state;
    let problems: Vec<_> = alarms.into_iter().chain(health.problems()).collect();
    let load = |partition: &Partition| state.registration(&partition.primary).map(|node| node.load);
    let describe = |partition: &Partition| {
        json!({
            "id": partition.id,
            "epoch": partition.epoch,
            "primary": partition.primary.address,
            "mirrors": live_mirrors(health, partition, true),
            "joining": live_mirrors(health, partition, false),
            "down": down(health, partition),
            "slots": partition.slots.len(),
            "slot_ranges": partition.slots,
            "serving": health.outage(partition).is_none(),
            "bytes": load(partition).map(|load| load.bytes),
            "keys": load(partition).map(|load| load.keys),
            "capacity_bytes": state.capacity_bytes(partition),
            "tipc_instance": state.settings.as_ref().map(|it| it.tipc_instance.wrapping_add(partition.id)),
        })
    };
    let spares: Vec<_> = state.spares().iter().map(|spare| spare.node.address.as_str()).collect();
    let marked = state.settings.iter().flat_map(|settings| &settings.nodes);
    let drained: Vec<_> = marked.filter(|(_, node)| node.drained).map(|(address, _)| address.as_str()).collect();
    let foreign = state.nodes.values().filter(|node| state.is_foreign(node));
    let foreign: Vec<_> = foreign.map(|node| node.node.address.as_str()).collect();
    let to_move: usize = state.pending().map(|package| package.slots.len()).sum();
    let json = json!({
        "nodes": state.nodes.keys().collect::<Vec<_>>(),
        "partitions": state.partitions.values().map(describe).collect::<Vec<_>>(),
        "spares": spares,
        "drained": drained,
        "with_other_data": foreign,
        "slots_to_move": to_move,
        "problems": problems.iter().map(|it| json!({ "text": it.text, "remedy": it.remedy })).collect::<Value>(),
    });
    print(session, &json, || {
        let row = |partition: &Partition| {
            [
                partition.id.to_string(),
                partition.epoch.to_string(),
                partition.primary.address.clone(),
                list(&live_mirrors(health, partition, true)),
                list(&live_mirrors(health, partition, false)),
                list(&down(health, partition)),
                partition.slots.len().to_string(),
                load(partition).map_or("-".into(), |load| load.keys.to_string()),
                load(partition).map_or("-".into(), |load| BinaryBytes(load.bytes).to_string()),
                health.fault(partition).unwrap_or("serving").into(),
            ]
        };
        let head = ["PARTITION", "EPOCH", "PRIMARY", "IN SYNC", "JOINING", "DOWN", "SLOTS", "KEYS", "BYTES", "STATE"];
        let mut text = table(head, state.partitions.values().map(row));
        text += &format!("\n\n{} nodes are registered", state.nodes.len());
        for (name, nodes) in [("spare", spares), ("drained", drained), ("holding other data", foreign)] {
            text.extend(
                (!nodes.is_empty()).then(|| format!("\n{name}: {}", output::printable(list(&nodes).as_bytes()))),
            );
        }
        text.extend((to_move > 0).then(|| format!("\nrebalancing: {to_move} slots to move")));
        let line = |it: &Problem| format!("\nPROBLEM: {}; {}", output::printable(it.text.as_bytes()), it.remedy);
        text.extend(problems.iter().map(line));
        text
    })?;
    Ok(problems.is_empty())
}

pub fn plan(session: &Session, formed: &[Partition], plan: &Plan) -> Result<Exit> {
    let mut moves = BTreeMap::<_, (usize, u64)>::new();
    for package in &plan.packages {
        let (slots, bytes) = moves.entry((package.from, package.to)).or_default();
        (*slots, *bytes) = (*slots + package.slots.len(), *bytes + package.bytes);
    }
    let new = |new: &Partition| json!({ "id": new.id, "primary": new.primary.address, "mirrors": mirrors(new) });
    let all = moves
        .iter()
        .map(|((from, to), (slots, bytes))| json!({ "from": from, "to": to, "slots": slots, "bytes": bytes }));
    let json = json!({
        "new_partitions": formed.iter().map(new).collect::<Vec<_>>(),
        "moves": all.collect::<Vec<_>>(),
        "retiring": plan.retiring,
    });
    print(session, &json, || {
        let new = formed.iter().map(|new| [new.id.to_string(), new.primary.address.clone(), list(&mirrors(new))]);
        let rows = moves.iter().map(|((from, to), (slots, bytes))| {
            [from.to_string(), to.to_string(), slots.to_string(), BinaryBytes(*bytes).to_string()]
        });
        let new = (!formed.is_empty()).then(|| table(["NEW PARTITION", "PRIMARY", "MIRRORS"], new) + "\n\n");
        let moves = (!moves.is_empty()).then(|| table(["FROM", "TO", "SLOTS", "BYTES"], rows));
        new.unwrap_or_default() + &moves.unwrap_or_else(|| "the load is even, and no slot would move".into())
    })
}

pub fn events(session: &Session, events: &[Event]) -> Result<Exit> {
    let row = |event: &Event| {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(event.unix_ms);
        [humantime::format_rfc3339_millis(time).to_string(), event.text.clone()]
    };
    print(session, &json!({ "events": events }), || table(["TIME", "EVENT"], events.iter().map(row)))
}
