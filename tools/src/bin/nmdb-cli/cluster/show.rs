//! A cluster's state as tables, or as JSON whose field names are a promise to programs.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use indicatif::BinaryBytes;
use nmdb_cluster::Event;
use nmdb_mirror::cluster::{Partition, Plan, Stage, State};
use serde_json::{Value, json};

use crate::output::table;
use crate::session::Session;
use crate::{Exit, output};

fn print(session: &Session, json: &Value, text: impl FnOnce() -> String) -> Result<Exit> {
    output::line(if session.settings.json { json.to_string() } else { text() })?;
    Ok(Exit::Done)
}

fn mirrors(partition: &Partition, in_sync: bool) -> Vec<&str> {
    let chosen = partition.mirrors.iter().filter(|mirror| (mirror.stage == Stage::InSync) == in_sync);
    chosen.map(|mirror| mirror.node.address.as_str()).collect()
}

fn list(words: &[&str]) -> String {
    if words.is_empty() { "-".into() } else { words.join(",") }
}

fn condition(state: &State, partition: &Partition) -> &'static str {
    match state.registration(&partition.primary) {
        None => "no word from the primary",
        Some(_) if !state.is_serving(partition) => "starting",
        Some(_) if partition.in_sync().count() < partition.minimum => "too few mirrors to write",
        Some(_) => "serving",
    }
}

pub fn status(session: &Session, state: &State) -> Result<Exit> {
    let load = |partition: &Partition| state.registration(&partition.primary).map(|node| node.load);
    let describe = |partition: &Partition| {
        json!({
            "id": partition.id,
            "epoch": partition.epoch,
            "primary": partition.primary.address,
            "mirrors": mirrors(partition, true),
            "joining": mirrors(partition, false),
            "slots": partition.slots.len(),
            "slot_ranges": partition.slots,
            "serving": state.is_serving(partition),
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
    });
    print(session, &json, || {
        let row = |partition: &Partition| {
            [
                partition.id.to_string(),
                partition.epoch.to_string(),
                partition.primary.address.clone(),
                list(&mirrors(partition, true)),
                list(&mirrors(partition, false)),
                partition.slots.len().to_string(),
                load(partition).map_or("-".into(), |load| load.keys.to_string()),
                load(partition).map_or("-".into(), |load| BinaryBytes(load.bytes).to_string()),
                condition(state, partition).into(),
            ]
        };
        let head = ["PARTITION", "EPOCH", "PRIMARY", "IN SYNC", "JOINING", "SLOTS", "KEYS", "BYTES", "STATE"];
        let mut text = table(head, state.partitions.values().map(row));
        text += &format!("\n\n{} nodes are registered", state.nodes.len());
        for (name, nodes) in [("spare", spares), ("drained", drained), ("holding other data", foreign)] {
            text.extend(
                (!nodes.is_empty()).then(|| format!("\n{name}: {}", output::printable(list(&nodes).as_bytes()))),
            );
        }
        text.extend((to_move > 0).then(|| format!("\nrebalancing: {to_move} slots to move")));
        text
    })
}

pub fn plan(session: &Session, formed: &[Partition], plan: &Plan) -> Result<Exit> {
    let mut moves = BTreeMap::<_, (usize, u64)>::new();
    for package in &plan.packages {
        let (slots, bytes) = moves.entry((package.from, package.to)).or_default();
        (*slots, *bytes) = (*slots + package.slots.len(), *bytes + package.bytes);
    }
    let new = |new: &Partition| json!({ "id": new.id, "primary": new.primary.address, "mirrors": mirrors(new, false) });
    let all = moves
        .iter()
        .map(|((from, to), (slots, bytes))| json!({ "from": from, "to": to, "slots": slots, "bytes": bytes }));
    let json = json!({
        "new_partitions": formed.iter().map(new).collect::<Vec<_>>(),
        "moves": all.collect::<Vec<_>>(),
        "retiring": plan.retiring,
    });
    print(session, &json, || {
        let new =
            formed.iter().map(|new| [new.id.to_string(), new.primary.address.clone(), list(&mirrors(new, false))]);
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
