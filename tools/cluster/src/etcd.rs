//! One connection to etcd, and the cluster's state as its watch has told it.
//!
//! The state is always that of one revision. After any error the connection is to be dropped.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use etcd_client::{Client, Compare, CompareOp, DeleteOptions, EventType, GetOptions, KeyValue};
use etcd_client::{PutOptions, SortOrder, SortTarget, Txn, TxnOp, WatchOptions, WatchStream};
use nmdb_mirror::cluster::{Key, Problem, Proposal, Registration, State};
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;

use crate::Access;
use crate::calls::{ROOT, TIMEOUT, call, open};

/// A registration outlives its manager by this long.
const LEASE_S: i64 = 5;
const RENEWAL_PERIOD: Duration = Duration::from_secs(1);
const EVENTS_KEPT: Duration = Duration::from_hours(30 * 24);
const RESPONSE_BYTES_MAX: usize = 256 << 20;

#[derive(Clone, clap::Args)]
pub struct Location {
    /// etcd's client URL; a comma-separated list is tried in turn
    #[arg(long, env = "NMDB_ETCD", value_name = "URL", value_delimiter = ',', required = true)]
    pub etcd: Vec<String>,
    /// The cluster's name
    #[arg(long, env = "NMDB_CLUSTER", value_name = "NAME", value_parser = parse_name)]
    pub cluster: String,
    /// Reach the nodes at their --tls listeners, and trust the authorities in this PEM file
    #[arg(long, env = "NMDB_PEER_CA", value_name = "FILE")]
    pub peer_ca: Option<PathBuf>,
    #[command(flatten)]
    pub access: Access,
}

fn parse_name(name: &str) -> Result<String> {
    ensure!(!name.is_empty() && !name.contains('/'), "it must not be empty, or hold a slash");
    Ok(name.into())
}

#[derive(Serialize, Deserialize)]
pub struct Event {
    pub unix_ms: u64,
    pub text: String,
}

struct Lease {
    id: i64,
    renewed_at: Instant,
}

pub struct Etcd {
    client: Client,
    watch: WatchStream,
    /// Of all the cluster's keys.
    prefix: String,
    state: State,
    /// That of `state`.
    revision: i64,
    lease: Option<Lease>,
    /// Signs this connection's changes.
    writer: u64,
    peer_ca: Option<PathBuf>,
    runtime: Runtime,
}

fn apply(state: &mut State, prefix: &str, pair: &KeyValue, exists: bool) -> Result<()> {
    let name = pair.key_str().ok().and_then(|key| key.strip_prefix(prefix)?.strip_prefix("state/"));
    let Some(key) = name.and_then(Key::parse) else { return Ok(()) };
    Ok(state.apply(key, exists.then(|| pair.value()), pair.mod_revision().cast_unsigned())?)
}

impl Etcd {
    /// Connects to the first URL that answers, and reads the state.
    pub fn connect(location: &Location) -> Result<Self> {
        let mut failure = anyhow!("no URL of etcd is given");
        for url in &location.etcd {
            match Self::connect_to(url, location) {
                Ok(etcd) => return Ok(etcd),
                Err(error) => failure = error.context(format!("cannot read the cluster from {url}")),
            }
        }
        Err(failure)
    }

    fn connect_to(url: &str, Location { cluster, access, peer_ca, .. }: &Location) -> Result<Self> {
        let ((runtime, client), prefix) = (open(url, access)?, format!("{ROOT}{cluster}/"));
        let mut reader = client.kv_client().max_decoding_message_size(RESPONSE_BYTES_MAX);
        let read = call(&runtime, reader.get(format!("{prefix}state/"), Some(GetOptions::new().with_prefix())))?;
        let revision = read.header().context("etcd's answer has no revision")?.revision();
        let mut state = State::default();
        read.kvs().iter().try_for_each(|pair| apply(&mut state, &prefix, pair, true))?;
        let mut watcher = client.watch_client().max_decoding_message_size(RESPONSE_BYTES_MAX);
        let from_there = WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        let watch = call(&runtime, watcher.watch(format!("{prefix}state/"), Some(from_there)))?;
        Ok(Self {
            client,
            watch,
            prefix,
            state,
            revision,
            lease: None,
            writer: fastrand::u64(1..1 << 53),
            peer_ca: peer_ca.clone(),
            runtime,
        })
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// As its location has it.
    pub fn peer_ca(&self) -> Option<&Path> {
        self.peer_ca.as_deref()
    }

    fn key(&self, key: &Key) -> String {
        format!("{}state/{key}", self.prefix)
    }

    /// Waits until the state changes, but no longer than `patience`.
    pub fn wait(&mut self, mut patience: Duration) -> Result<()> {
        loop {
            let next = self.runtime.block_on(async { tokio::time::timeout(patience, self.watch.message()).await });
            let Ok(response) = next else { return Ok(()) };
            let response = response?.filter(|response| !response.canceled()).context("etcd has ended the watch")?;
            for event in response.events() {
                let pair = event.kv().context("etcd has sent an event without a key")?;
                apply(&mut self.state, &self.prefix, pair, event.event_type() == EventType::Put)?;
                (self.revision, patience) = (pair.mod_revision(), Duration::ZERO);
            }
        }
    }

    /// Waits until the state shows a write that this connection has made.
    fn catch_up(&mut self, revision: i64) -> Result<()> {
        let start = Instant::now();
        while self.revision < revision {
            ensure!(start.elapsed() < TIMEOUT, "etcd's watch has stalled");
            self.wait(TIMEOUT)?;
        }
        Ok(())
    }

    /// Waits until the state has every record that was written before this call.
    pub fn catch_up_fully(&mut self) -> Result<()> {
        let latest = GetOptions::new().with_prefix().with_keys_only().with_sort(SortTarget::Mod, SortOrder::Descend);
        let read = self.client.get(format!("{}state/", self.prefix), Some(latest.with_limit(1)));
        let read = call(&self.runtime, read)?;
        self.wait(Duration::ZERO)?;
        self.catch_up(read.kvs().first().map_or(0, KeyValue::mod_revision))
    }

    pub fn alarms(&mut self) -> Result<Vec<Problem>> {
        crate::inspection::list_alarms(&self.runtime, &mut self.client)
    }

    /// Returns false if the state that the proposal was made from is out of date.
    pub fn commit(&mut self, proposal: &Proposal) -> Result<bool> {
        let proposal = self.state.sign(proposal.clone(), self.writer);
        let unchanged =
            |key| Compare::mod_revision(self.key(key), CompareOp::Equal, self.state.revision_of(key).cast_signed());
        let write = |(key, value): &(Key, Option<Vec<u8>>)| match value {
            Some(value) => TxnOp::put(self.key(key), value.clone(), None),
            None => TxnOp::delete(self.key(key), None),
        };
        let mut writes: Vec<_> = proposal.writes.iter().map(write).collect();
        if let Some(text) = proposal.event.clone() {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let key = |time: Duration| format!("{}events/{:013}", self.prefix, time.as_millis());
            let event = State::encode(&Event { unix_ms: now.as_millis() as u64, text });
            writes.push(TxnOp::put(format!("{}-{:08x}", key(now), fastrand::u32(..)), event, None));
            let old = DeleteOptions::new().with_range(key(now.saturating_sub(EVENTS_KEPT)));
            writes.push(TxnOp::delete(key(Duration::ZERO), Some(old)));
        }
        let transaction = Txn::new().when(proposal.keys().map(unchanged).collect::<Vec<_>>()).and_then(writes);
        let answer = call(&self.runtime, self.client.txn(transaction))?;
        match answer.header().filter(|_| answer.succeeded()) {
            Some(header) => self.catch_up(header.revision()).map(|()| true),
            None => self.wait(Duration::from_millis(20)).map(|()| false),
        }
    }

    /// Commits what `propose` makes of the state, again and again until nobody else has come first.
    pub fn change(&mut self, mut propose: impl FnMut(&State) -> Result<Proposal>) -> Result<()> {
        while !self.commit(&propose(&self.state)?)? {}
        Ok(())
    }

    /// Keeps the registration alive, and proves that the connection works. Call it several times a second.
    pub fn renew(&mut self) -> Result<i64> {
        let id = match &self.lease {
            Some(lease) if lease.renewed_at.elapsed() < RENEWAL_PERIOD => return Ok(lease.id),
            Some(Lease { id, .. }) => call(&self.runtime, self.client.lease_keep_alive(*id)).map(|_| *id)?,
            None => call(&self.runtime, self.client.lease_grant(LEASE_S, None))?.id(),
        };
        self.lease = Some(Lease { id, renewed_at: Instant::now() });
        Ok(id)
    }

    pub fn register(&mut self, registration: &Registration) -> Result<()> {
        let (key, lease) = (self.key(&Key::Node(registration.node.address.clone())), self.renew()?);
        let put = self.client.put(key, State::encode(registration), Some(PutOptions::new().with_lease(lease)));
        let answer = call(&self.runtime, put)?;
        self.catch_up(answer.header().map_or(0, |header| header.revision()))
    }

    pub fn deregister(&mut self, address: &str) -> Result<()> {
        let key = self.key(&Key::Node(address.into()));
        call(&self.runtime, self.client.delete(key, None)).map(drop)
    }

    /// The latest events, oldest first.
    pub fn events(&mut self, count: u32) -> Result<Vec<Event>> {
        let latest = GetOptions::new().with_prefix().with_sort(SortTarget::Mod, SortOrder::Descend);
        let read = self.client.get(format!("{}events/", self.prefix), Some(latest.with_limit(count.into())));
        let read = call(&self.runtime, read)?;
        Ok(read.kvs().iter().rev().filter_map(|pair| serde_json::from_slice(pair.value()).ok()).collect())
    }
}
