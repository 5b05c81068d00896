//! Taking published messages straight to the other nodes, mirrors included. One is sent once, and is lost if its node
//! cannot be reached.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_backend::Slot;
use nmdb_commands::{Audience, Message};
use nmdb_requests::Executor;
use nmdb_transport::reactor::Reactor;
use nmdb_transport::wire::nmdb::{Fields, put_blob};

use super::channels::{Channels, RELAY_PROTOCOL};
use super::state::ClusterState;
use crate::peers::{self, PeerStream};

/// The only kind of frame. It holds the bucket's name, and then the message.
const MESSAGE: u8 = 1;
/// A node's link is closed when this much waits for it.
const UNSENT_BYTES_MAX: usize = 32 << 20;
/// After a link has failed, its node is not called again for this long.
const REST: Duration = Duration::from_millis(100);
const TURN_MESSAGES_MAX: usize = 1024;

#[derive(Default)]
pub struct Relay {
    /// By address.
    outgoing: HashMap<String, PeerStream>,
    failed_at: HashMap<String, Instant>,
    incoming: Vec<PeerStream>,
    /// The layout that the sharded subscriptions were last held against.
    revision: u64,
}

impl Relay {
    pub fn accept(&mut self, link: PeerStream) {
        self.incoming.push(link);
    }

    /// Returns whether more messages may be waiting.
    pub fn hear(&mut self, executor: &Executor, reactor: &mut Reactor, channels: &Channels) -> bool {
        let mut has_more = false;
        self.incoming.retain_mut(|link| {
            let frames = std::iter::from_fn(|| link.receive(reactor).inspect_err(|_| reactor.abort(link.id)).ok()?);
            let mut heard = 0;
            for frame in frames.take(TURN_MESSAGES_MAX) {
                deliver(executor, frame.payload());
                heard += 1;
            }
            has_more |= heard == TURN_MESSAGES_MAX;
            channels.is_open(link)
        });
        has_more
    }

    pub fn send(&mut self, executor: &Executor, state: &ClusterState, reactor: &mut Reactor, channels: &mut Channels) {
        let (core, has_moved) = (
            &executor.engine.core,
            std::mem::replace(&mut self.revision, state.layout.revision) != state.layout.revision,
        );
        let now = core.now().instant;
        self.failed_at.retain(|_, at| now - *at < REST);
        self.outgoing.retain(|address, link| {
            let works =
                link.receive(reactor).is_ok() && channels.is_open(link) && link.unsent(reactor) < UNSENT_BYTES_MAX;
            if !works {
                log::debug!("cannot take messages to {address}");
                reactor.abort(link.id);
                self.failed_at.insert(address.clone(), now);
            }
            works
        });
        for tenant in executor.tenants() {
            if has_moved {
                tenant.hub.drop_shards(|name| state.owner(Slot::of(name)).is_some_and(|it| it.has(&state.address)));
            }
            for message in tenant.hub.take_outgoing() {
                self.spread(core.bucket(tenant.bucket).name(), message, state, (reactor, channels), now);
            }
        }
    }

    fn spread(
        &mut self,
        bucket: &str,
        mut message: Message,
        state: &ClusterState,
        (reactor, channels): (&mut Reactor, &mut Channels),
        now: Instant,
    ) {
        let (audience, mut head) = (message.audience, Vec::new());
        put_blob(&mut head, bucket.as_bytes());
        let (home, at_home) = match audience {
            Audience::Shard => (state.owner(Slot::of(&message.channel)), message.encode()),
            Audience::Partition => (state.partition(), message.encode()),
            _ => (None, message.encode()),
        };
        message.audience = Audience::Unaware;
        let abroad = (audience == Audience::Partition).then(|| message.encode());
        for partition in &state.layout.partitions {
            let is_home = home.is_none_or(|home| home.id == partition.id);
            for node in partition
                .nodes()
                .filter(|node| node.address != state.address && !self.failed_at.contains_key(&node.address))
                .collect::<Vec<_>>()
            {
                // Elsewhere it is only for clients that know of no partitions.
                let has = |protocol| {
                    [false, true].iter().any(|&is_tls| node.endpoints(bucket, protocol, is_tls).next().is_some())
                };
                let has_no_use = !has("redis-forward") && has("redis");
                if !is_home && has_no_use {
                    continue;
                }
                if !self.outgoing.contains_key(&node.address) {
                    match channels.connect(reactor, &node.address, RELAY_PROTOCOL) {
                        Ok(link) => _ = self.outgoing.insert(node.address.clone(), link),
                        Err(_) => _ = self.failed_at.insert(node.address.clone(), now),
                    }
                }
                let bytes = abroad.as_ref().filter(|_| !is_home).unwrap_or(&at_home);
                self.outgoing
                    .get(&node.address)
                    .inspect(|link| peers::send(reactor, link.id, MESSAGE, &[&head, bytes]));
            }
        }
    }
}

fn deliver(executor: &Executor, payload: &[u8]) -> Option<()> {
    let mut fields = Fields(payload);
    let bucket = executor.engine.core.bucket_named(str::from_utf8(fields.blob()?).ok()?)?;
    Message::decode(fields.0).map(|message| executor.tenants()[bucket].hub.deliver(&message))
}
