//! The other nodes of this server's cluster or mirror set: whether each answers, and where its page is.
//!
//! They are asked for their status only while somebody has the page open, over the listeners that they link to each
//! other on. One is called in each tick at most, so the work does not grow with the cluster.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use nmdb_transport::reactor::{Reactor, StreamId};
use nmdb_transport::wire::nmdb::{Answer, Command, Response};
use nmdb_transport::{Endpoint, Resolver};
use serde_json::{Value, json};

use super::site;

/// The calls go on for this long after the page has last asked.
const WATCH_TIME: Duration = Duration::from_secs(10);
/// A node is called this often, and is down if it does not answer within this time.
const PERIOD: Duration = Duration::from_secs(2);
/// A longer answer is not read to its end.
const ANSWER_BYTES_MAX: usize = 1 << 20;
const STATUS: Command<'static> = Command::Admin { json: br#"{"command": "status", "estimate": true}"# };

#[derive(Default)]
struct Node {
    /// The endpoint to call, which may have TLS.
    route: String,
    called_at: Option<Instant>,
    call: Option<Call>,
    /// The fields of the report that the latest call has given.
    seen: Option<Value>,
    /// It outlasts the node.
    page: Option<SocketAddr>,
}

struct Call {
    stream: StreamId,
    endpoint: Endpoint,
    is_logged_in: bool,
    has_ended: bool,
}

#[derive(Default)]
pub struct Nodes {
    pub password: Vec<u8>,
    resolver: Resolver,
    asked_at: Option<Instant>,
    /// By address.
    all: BTreeMap<String, Node>,
}

/// The addresses and routes of the others that a `status` report names.
fn others(status: &Value) -> BTreeMap<&str, &str> {
    fn list(list: &Value) -> &[Value] {
        list.as_array().map_or(&[], Vec::as_slice)
    }
    let members = list(&status["cluster"]["partitions"]).iter().flat_map(|partition| list(&partition["nodes"]));
    let mut all: BTreeMap<_, _> = members.filter_map(|it| it["address"].as_str().zip(it["route"].as_str())).collect();
    if status["managed"] != true {
        let peers = list(&status["peers"]);
        let primary = peers.is_empty().then_some(&status["primary"]);
        all.extend(peers.iter().chain(primary).filter_map(Value::as_str).map(|address| (address, address)));
    }
    all.retain(|address, _| status["address"] != *address);
    all
}

/// Where a browser finds the page of the node at `endpoint`, which listens on `metrics`.
fn page_address(metrics: SocketAddr, endpoint: &Endpoint) -> Option<SocketAddr> {
    let ip = match endpoint {
        Endpoint::Tcp(at) | Endpoint::Rdma(at) | Endpoint::Tls { address: at, .. } => Some(at.ip()),
        _ => None,
    };
    match metrics.ip() {
        own if own.is_unspecified() => Some(SocketAddr::new(ip?, metrics.port())),
        own if own.is_loopback() && ip.is_some_and(|ip| !ip.is_loopback()) => None,
        _ => Some(metrics),
    }
}

impl Call {
    /// The node's status or its refusal, once either has come.
    fn hear(&mut self, reactor: &mut Reactor) -> Option<Result<Value, String>> {
        let stream = reactor.stream(self.stream)?;
        loop {
            let command = if self.is_logged_in { STATUS } else { Command::Hello { password: &[] } };
            let frame = Response::decode_frame(stream.buffers().0).transpose()?;
            match frame.and_then(|(response, length)| Ok((response.answer(command.number())?, length))) {
                Ok((Answer::Refused(refusal), _)) => return Some(Err(format!("it refuses this node: {refusal}"))),
                Ok((_, length)) if !self.is_logged_in => stream.consume(length),
                Ok((Answer::Bytes(json), _)) => {
                    let status = serde_json::from_slice(&json).ok().filter(Value::is_object);
                    return Some(status.ok_or("its status is not a JSON object".into()));
                }
                _ => return Some(Err("it does not speak the nmdb protocol".into())),
            }
            self.is_logged_in = true;
        }
    }
}

impl Node {
    fn listen(&mut self, reactor: &mut Reactor, now: Instant) {
        let Some(call) = &mut self.call else { return };
        self.seen = Some(match call.hear(reactor) {
            Some(Ok(status)) => {
                let metrics = status["metrics"].as_str().and_then(|address| address.parse().ok());
                self.page = metrics.and_then(|metrics| page_address(metrics, &call.endpoint));
                let [role, version, link] = ["role", "version", "mirror_state"].map(|field| &status[field]);
                let trouble = site::trouble(&status);
                json!({ "state": "up", "role": role, "version": version, "mirror_state": link, "trouble": trouble })
            }
            Some(Err(cause)) => json!({ "state": "up", "trouble": cause }),
            None if call.has_ended || self.called_at.is_some_and(|at| now - at >= PERIOD) => json!({ "state": "down" }),
            None => return,
        });
        self.hang_up(reactor);
    }

    fn call(&mut self, reactor: &mut Reactor, endpoint: Option<Endpoint>, password: &[u8]) {
        self.call = endpoint.and_then(|endpoint| {
            let id = reactor.connect(&endpoint).ok()?;
            let stream = reactor.stream(id)?;
            stream.set_input_limit(ANSWER_BYTES_MAX);
            [Command::Hello { password }, STATUS].iter().for_each(|it| it.encode_frame(1, 0, stream.buffers().1));
            Some(Call { stream: id, endpoint, is_logged_in: false, has_ended: false })
        });
        if self.call.is_none() {
            self.seen = Some(json!({ "state": "down" }));
        }
    }

    fn hang_up(&mut self, reactor: &mut Reactor) {
        self.call.take().into_iter().for_each(|call| reactor.abort(call.stream));
    }
}

impl Nodes {
    /// Takes the list of nodes from this server's `status` report.
    pub fn follow(&mut self, reactor: &mut Reactor, status: &Value) {
        let others = others(status);
        let gone = self.all.extract_if(.., |address, _| !others.contains_key(address.as_str()));
        gone.for_each(|(_, mut node)| node.hang_up(reactor));
        others
            .into_iter()
            .for_each(|(address, route)| self.all.entry(address.into()).or_default().route = route.into());
    }

    /// Returns whether the stream is one of its calls.
    pub fn handle(&mut self, reactor: &mut Reactor, now: Instant, stream: StreamId, has_ended: bool) -> bool {
        if self.asked_at.is_none() {
            return false;
        }
        let is_called = |node: &&mut Node| node.call.as_ref().is_some_and(|call| call.stream == stream);
        let Some(node) = self.all.values_mut().find(is_called) else { return false };
        node.call.iter_mut().for_each(|call| call.has_ended |= has_ended);
        node.listen(reactor, now);
        true
    }

    pub fn tick(&mut self, reactor: &mut Reactor, now: Instant) {
        if self.asked_at.take_if(|at| now - *at >= WATCH_TIME).is_some() {
            for node in self.all.values_mut() {
                node.hang_up(reactor);
                node.seen = None;
            }
        }
        if self.asked_at.is_none() {
            return;
        }
        self.all.values_mut().for_each(|node| node.listen(reactor, now));
        let is_due = |node: &&mut Node| node.call.is_none() && node.called_at.is_none_or(|at| now - at >= PERIOD);
        if let Some(node) = self.all.values_mut().filter(is_due).min_by_key(|node| node.called_at) {
            node.called_at = Some(now);
            if let Some(found) = self.resolver.resolve(&node.route) {
                node.call(reactor, found.ok(), &self.password);
            }
        }
    }

    /// A node's `state` is `unknown` until it has first been called.
    pub fn ask(&mut self, now: Instant) -> Value {
        self.asked_at = Some(now);
        let describe = |(address, node): (&String, &Node)| {
            let mut report = node.seen.clone().unwrap_or_else(|| json!({ "state": "unknown" }));
            report["address"] = address.as_str().into();
            report["page"] = node.page.map(|page| format!("http://{page}/")).into();
            report
        };
        self.all.iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_linked_at_an_address_that_another_host_can_use() {
        for (metrics, node, expected) in [
            ("0.0.0.0:9260", "192.0.2.1:26010", Some("192.0.2.1:9260")),
            ("192.0.2.2:9260", "192.0.2.1:26010", Some("192.0.2.2:9260")),
            ("127.0.0.1:9260", "127.0.0.1:26010", Some("127.0.0.1:9260")),
            ("127.0.0.1:9260", "192.0.2.1:26010", None),
        ] {
            let page = page_address(metrics.parse().unwrap(), &Endpoint::Tcp(node.parse().unwrap()));
            assert_eq!(page.map(|page| page.to_string()).as_deref(), expected);
        }
    }
}
