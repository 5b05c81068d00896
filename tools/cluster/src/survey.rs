//! Asking every primary what its slots hold.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nmdb_client::{Client, Options};
use nmdb_mirror::cluster::{State, Survey};
use serde_json::json;

const POLL_PERIOD: Duration = Duration::from_millis(50);

/// The primaries all count at once. Each reads the heads of all its records, behind its clients' requests.
pub fn survey(state: &State, options: &Options, peer_ca: Option<&Path>) -> Result<Survey> {
    let mut clients = Vec::new();
    for partition in state.partitions.values() {
        let address = &partition.primary.address;
        ensure!(state.is_serving(partition), "partition {} is not serving, or {address} has no manager", partition.id);
        let mut client = Client::connect_with(&partition.primary.route(peer_ca), options.clone())?;
        client.admin(&json!({ "command": "survey", "start": true }))?;
        clients.push((partition, client));
    }
    let mut whole = Survey::new();
    for (partition, mut client) in clients {
        let part: Survey = loop {
            let answer = client.admin(&json!({ "command": "survey" }));
            let mut answer = answer.with_context(|| format!("cannot survey {}", partition.primary.address))?;
            match serde_json::from_value(answer["slots"].take())? {
                Some(part) => break part,
                None => std::thread::sleep(POLL_PERIOD),
            }
        };
        whole.extend(part);
    }
    Ok(whole)
}
