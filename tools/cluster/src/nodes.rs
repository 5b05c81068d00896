//! Asking all nodes at once whether they are there, and what they hold.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nmdb_client::{Client, Options};
use nmdb_mirror::cluster::{Health, Holding, State};
use serde_json::json;

const PROBE_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

fn ask_each<'a, T: Send>(
    addresses: impl IntoIterator<Item = &'a str>,
    ask: impl Fn(&str) -> T + Sync,
) -> BTreeMap<String, T> {
    std::thread::scope(|scope| {
        let asked: Vec<_> = addresses.into_iter().map(|address| (address, scope.spawn(|| ask(address)))).collect();
        let join = |(address, thread): (&str, std::thread::ScopedJoinHandle<'_, T>)| {
            (address.to_owned(), thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        };
        asked.into_iter().map(join).collect()
    })
}

fn probe(address: &str) -> Option<bool> {
    match TcpStream::connect_timeout(&address.parse().ok()?, PROBE_TIMEOUT) {
        Ok(_) => Some(true),
        // Silence may be a firewall's.
        Err(error) => (error.kind() == ErrorKind::ConnectionRefused).then_some(false),
    }
}

/// A registration outlives a manager that dies with its daemon, so each node's listener is tried as well.
pub fn health(state: &State) -> Health {
    let listens = ask_each(state.addresses(), |address| {
        // A firewall may reject the plain port of a node that is reached with TLS.
        let secure = state.nodes.get(address).and_then(|registration| registration.node.tls_listener());
        let plain = probe(address);
        secure.filter(|_| plain == Some(false)).map_or(plain, probe)
    });
    Health::new(state.clone(), |address| listens.get(address).copied().flatten())
}

/// The answer of each registered node.
pub fn holdings(state: &State, options: &Options, peer_ca: Option<&Path>) -> BTreeMap<String, Result<Holding>> {
    let options = Options { timeout: ANSWER_TIMEOUT, routes: false, ..options.clone() };
    ask_each(state.nodes.keys().map(String::as_str), |address| {
        let answer = Client::connect_with(&state.nodes[address].node.route(peer_ca), options.clone())?
            .admin(&json!({ "command": "holding" }))?;
        Ok(serde_json::from_value(answer)?)
    })
}
