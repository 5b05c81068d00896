//! The connections that carry transactions' messages. A node opens one to each primary that it has something to ask.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_backend::Slot;
use nmdb_mirror::transactions::{Body, Link, Message};
use nmdb_transport::reactor::Reactor;
use nmdb_view::Engine;

use crate::cluster::channels::{Channels, TRANSACTION_PROTOCOL};
use crate::cluster::state::ClusterState;
use crate::peers::{self, PeerStream};

/// This node's link to itself.
const OWN: Link = Link(0);
/// How long a node may take to greet, and one that is no longer a primary to answer.
const PATIENCE: Duration = Duration::from_secs(1);
/// The only kind of frame.
const MESSAGE: u8 = 1;

/// What the service is lent for a call.
pub struct Parts<'a> {
    pub engine: &'a mut Engine,
    pub state: &'a ClusterState,
    pub reactor: &'a mut Reactor,
    pub channels: &'a mut Channels,
}

pub enum LinkEvent {
    Message(Link, Message),
    /// With the node's address, if it has said that it knows no transactions.
    Lost(Link, Option<String>),
}

struct Connection {
    channel: PeerStream,
    /// For one that this node has opened: whither, and when it last heard from there.
    callee: Option<(String, Instant)>,
}

#[derive(Default)]
pub struct Links {
    connections: BTreeMap<Link, Connection>,
    by_address: HashMap<String, Link>,
    opened: u64,
    own: Vec<LinkEvent>,
}

impl Links {
    fn add(&mut self, connection: Connection) -> Link {
        self.opened += 1;
        self.connections.insert(Link(self.opened), connection);
        Link(self.opened)
    }

    pub fn accept(&mut self, channel: PeerStream) {
        self.add(Connection { channel, callee: None });
    }

    /// `None` if the slot has no owner, or that cannot be called.
    pub fn link_of(&mut self, parts: &mut Parts<'_>, slot: Slot) -> Option<Link> {
        let address = &parts.state.owner(slot)?.primary.address;
        if *address == parts.state.address {
            return Some(OWN);
        } else if let Some(link) = self.by_address.get(address) {
            return Some(*link);
        }
        let channel = parts.channels.connect(parts.reactor, address, TRANSACTION_PROTOCOL).ok()?;
        let link = self.add(Connection { channel, callee: Some((address.clone(), parts.engine.core.now().instant)) });
        self.by_address.insert(address.clone(), link);
        Some(link)
    }

    pub fn send(&mut self, reactor: &mut Reactor, link: Link, message: Message) {
        if link == OWN {
            self.own.push(LinkEvent::Message(OWN, message));
        } else if let (Some(connection), Ok(bytes)) = (self.connections.get(&link), postcard::to_stdvec(&message)) {
            peers::send(reactor, connection.channel.id, MESSAGE, &[&bytes]);
        }
    }

    /// Answers for a server that leads no partition.
    pub fn turn_away(&mut self, reactor: &mut Reactor, link: Link, Message { id, body }: &Message) {
        if matches!(body, Body::Hold { .. } | Body::Await | Body::Check | Body::Prepare { .. } | Body::Decide { .. }) {
            self.send(reactor, link, Message { id: *id, body: Body::Conflict });
        }
    }

    /// Tells all who have asked this node anything that no answer will come.
    pub fn drop_callers(&mut self, reactor: &mut Reactor) {
        let callers = self.connections.extract_if(.., |_, connection| connection.callee.is_none());
        callers.for_each(|(_, connection)| reactor.abort(connection.channel.id));
        self.own = vec![LinkEvent::Lost(OWN, None)];
    }

    pub fn has_own_messages(&self) -> bool {
        !self.own.is_empty()
    }

    pub fn has_input(&self, reactor: &Reactor) -> bool {
        self.has_own_messages() || self.connections.values().any(|it| !reactor.input(it.channel.id).is_empty())
    }

    pub fn hear(&mut self, parts: &mut Parts<'_>, is_tick: bool) -> Vec<LinkEvent> {
        let (mut news, now) = (std::mem::take(&mut self.own), parts.engine.core.now().instant);
        self.connections.retain(|&link, Connection { channel, callee }| {
            let (before, heard) = (news.len(), take_messages(channel, parts.reactor, link, &mut news));
            let is_silent = callee.as_mut().is_some_and(|(address, heard_at)| {
                *heard_at = if news.len() > before { now } else { *heard_at };
                let is_primary = || parts.state.layout.partitions.iter().any(|it| it.primary.address == *address);
                is_tick && now - *heard_at > PATIENCE && !(channel.is_greeted() && is_primary())
            });
            if heard.is_ok() && parts.channels.is_open(channel) && !is_silent {
                return true;
            }
            let address = callee.take().map(|(address, _)| address).inspect(|it| _ = self.by_address.remove(it));
            parts.reactor.abort(channel.id);
            news.push(LinkEvent::Lost(
                link,
                address.filter(|_| heard.is_err() && channel.is_logged_in() && !channel.is_greeted()),
            ));
            false
        });
        news
    }
}

fn take_messages(
    channel: &mut PeerStream,
    reactor: &mut Reactor,
    link: Link,
    news: &mut Vec<LinkEvent>,
) -> Result<(), ()> {
    let complain = |cause: &dyn std::fmt::Display| log::debug!("a link for transactions has failed: {cause}");
    while let Some(frame) = channel.receive(reactor).map_err(|cause| complain(&cause))? {
        news.push(LinkEvent::Message(link, postcard::from_bytes(frame.payload()).map_err(|cause| complain(&cause))?));
    }
    Ok(())
}
