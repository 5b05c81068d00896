//! The manager's side of its daemon.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nmdb_client::{Client, Endpoint, Options};
use nmdb_mirror::cluster::{Doubt, Growth, Layout, Memory, Report, State};
use serde::Deserialize;
use serde_json::json;

/// A daemon that is silent for this long is no longer registered.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Answer {
    #[serde(flatten)]
    report: Report,
    /// A daemon of release 1.0.0 has none.
    #[serde(default)]
    memory: Memory,
}

/// What the daemon last said on its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Known {
    revision: u64,
    memory: Memory,
}

pub struct Daemon {
    address: SocketAddr,
    host: String,
    options: Options,
    client: Option<(Client, Known)>,
    /// The last one that it was given.
    layout: Option<Layout>,
    growth: Growth,
    started: Instant,
}

impl Daemon {
    pub fn new(address: SocketAddr, host: Option<String>, options: Options) -> Self {
        Self {
            address,
            host: host.unwrap_or_else(|| address.ip().to_string()),
            options: Options { timeout: TIMEOUT, connect_timeout: TIMEOUT, routes: false, ..options },
            client: None,
            layout: None,
            growth: Growth::default(),
            started: Instant::now(),
        }
    }

    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// Hands over the layout, if that is new to the daemon and continues from what it remembers.
    fn ask(&mut self, state: &State, doubt: Option<Doubt>) -> Result<Answer> {
        let (mut client, known) = match self.client.take() {
            Some((client, known)) => (client, Some(known)),
            None => (Client::connect_with(&self.address(), self.options.clone())?, None),
        };
        let due =
            known.filter(|known| known.revision != state.layout_revision() && state.doubt(&known.memory).is_none());
        let (layout, checked) = (due.and_then(|_| state.layout()), known.map(|known| known.memory));
        // A daemon of release 1.0.0 names no layout, and so always gets the whole.
        let in_force = self.layout.as_ref().filter(|last| checked.is_some_and(|it| it.layout == Some(last.mark())));
        let change = layout.as_ref().zip(in_force).map(|(layout, in_force)| layout.change_since(in_force));
        let request = json!({
            "command": "manage", "address": self.address(), "layout": layout.as_ref().filter(|_| change.is_none()),
            "change": change, "checked": checked, "doubt": doubt,
        });
        self.layout = layout.or(self.layout.take());
        let answer = client.admin(&request).with_context(|| format!("at {}", self.address))?;
        let answer: Answer = serde_json::from_value(answer)?;
        self.client = Some((client, Known { revision: answer.report.revision, memory: answer.memory }));
        Ok(answer)
    }

    /// Gives the daemon the layout, or else the reason why it gets none, and returns its report.
    pub fn exchange(&mut self, state: &State, doubt: Option<Doubt>) -> Result<(Report, Memory)> {
        let checked = self.client.as_ref().map(|(_, known)| known.memory);
        let Answer { mut report, mut memory } = self.ask(state, doubt)?;
        if report.revision != state.layout_revision() && checked != Some(memory) {
            let wants_switchover = report.wants_switchover;
            Answer { report, memory } = self.ask(state, doubt)?;
            report.wants_switchover |= wants_switchover;
        }
        let registration = &mut report.registration;
        registration.node.host.clone_from(&self.host);
        for listener in &mut registration.node.listeners {
            listener.endpoint = self.reachable(listener.endpoint.parse()?).to_string();
        }
        if state.is_rebalancing() || !registration.is_serving {
            // Data that is copied in is no growth.
            self.growth = Growth::default();
        }
        registration.load.growth_bytes_per_s = self.growth.note(self.started.elapsed(), registration.load.bytes);
        Ok((report, memory))
    }

    /// A listener on all addresses is announced with the node's.
    fn reachable(&self, mut endpoint: Endpoint) -> Endpoint {
        if let Endpoint::Tcp(at) | Endpoint::Udp(at) | Endpoint::Sctp(at) | Endpoint::Rdma(at) = &mut endpoint
            && at.ip().is_unspecified()
        {
            at.set_ip(self.address.ip());
        }
        endpoint
    }
}
