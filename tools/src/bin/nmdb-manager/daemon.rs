//! The manager's side of its daemon.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nmdb_client::{Client, Endpoint, Options};
use nmdb_mirror::cluster::{Growth, Report, State};
use serde_json::json;

/// A daemon that is silent for this long is no longer registered.
const TIMEOUT: Duration = Duration::from_secs(2);

pub struct Daemon {
    address: SocketAddr,
    host: String,
    options: Options,
    /// With the revision of the layout that it was last given.
    client: Option<(Client, u64)>,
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
            growth: Growth::default(),
            started: Instant::now(),
        }
    }

    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// Hands over the layout, if that is new to the daemon, and returns its report.
    pub fn exchange(&mut self, state: &State) -> Result<Report> {
        let connect =
            || Client::connect_with(&self.address.to_string(), self.options.clone()).map(|client| (client, 0));
        let (mut client, revision) = self.client.take().map_or_else(connect, Ok)?;
        let layout = (revision != state.layout_revision()).then(|| state.layout()).flatten();
        let answer = client.admin(&json!({ "command": "manage", "address": self.address(), "layout": layout }));
        let mut report: Report = serde_json::from_value(answer.with_context(|| format!("at {}", self.address))?)?;
        self.client = Some((client, report.revision));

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
        Ok(report)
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
