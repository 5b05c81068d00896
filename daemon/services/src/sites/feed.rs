//! The source's end of a link.

use std::time::Instant;

use nmdb_backend::Sequence;
use nmdb_backend::stamp::SiteId;
use nmdb_core::Core;
use nmdb_mirror::cluster::Slots;
use nmdb_mirror::replication::Term;

use super::backlog::Backlog;
use super::channel::{Channel, LinkId, Network};
use super::local::Local;
use super::message::{Ack, Batch, GARBLED, Greeting, Lag, Message, NodeAddress, Offer, Position, Welcome};
use super::sender::Sender;

/// Nothing more is gathered while the link has this much to send, so a slow site costs no memory.
const UNSENT_BYTES_MAX: usize = 512 << 10;
/// A follower sends no items.
const MESSAGE_BYTES_MAX: usize = 1 << 20;
const TURN_MESSAGES_MAX: usize = 256;

pub struct Feed {
    pub channel: Channel,
    pub address: String,
    /// Once it has been welcomed.
    pub follower: Option<Greeting>,
    offer: Option<Offer>,
    pub sender: Option<Sender>,
    pub ack: Ack,
    pub has_refused: bool,
    told_nodes: Vec<NodeAddress>,
    told_origins: Vec<SiteId>,
    /// Since when the follower lacks some slots.
    copying_since: Option<Instant>,
}

impl Feed {
    pub fn new(link: LinkId, address: String, now: Instant) -> Self {
        let (channel, ack) = (Channel::new(link, now), Ack::default());
        Self {
            channel,
            address,
            follower: None,
            offer: None,
            sender: None,
            ack,
            has_refused: false,
            told_nodes: Vec::new(),
            told_origins: Vec::new(),
            copying_since: None,
        }
    }

    /// An error ends the link.
    pub fn listen(
        &mut self,
        core: &mut Core,
        mut local: Option<&mut Local>,
        network: &mut dyn Network,
    ) -> Result<(), String> {
        let now = core.now().instant;
        for _ in 0..TURN_MESSAGES_MAX {
            let Some((message, ..)) = self.channel.receive(network, now, MESSAGE_BYTES_MAX)? else { break };
            let heard = match (message, local.as_deref_mut(), &mut self.sender) {
                (_, None, _) => {
                    Err("this server is no site; start it with --site, or run `nmdb-cli cluster set --site`".into())
                }
                (Message::Hello { site, slots }, Some(local), None)
                    if network.queued(self.channel.link).0 < UNSENT_BYTES_MAX =>
                {
                    self.welcome(core, local, site, &slots).map(|welcome| self.channel.send(network, now, &welcome))
                }
                (Message::Start(position), Some(local), None) => self.start(core, local, position),
                (Message::Ack(ack), _, Some(sender))
                    if ack.applied.max(ack.lasting).max(ack.saved) <= sender.through.0 =>
                {
                    self.ack = ack;
                    Ok(())
                }
                (Message::Barrier(number), _, Some(sender)) => {
                    sender.ask_barrier(core, number);
                    Ok(())
                }
                (Message::Beat, ..) => Ok(()),
                _ => Err(GARBLED.into()),
            };
            self.has_refused = heard.is_err();
            heard.inspect_err(|cause| self.channel.send(network, now, &Message::Refuse(cause.clone())))?;
        }
        Ok(())
    }

    fn welcome(&mut self, core: &Core, local: &Local, site: Greeting, wanted: &Slots) -> Result<Message, String> {
        local.admit(core, &site)?;
        let (greeting, epochs) = (local.greeting(core), core.catalog().epochs());
        let slots = local.linked_slots(core).map(|own| own.without(&own.without(wanted)));
        self.offer = slots.zip(epochs.first().zip(epochs.last())).map(|(slots, (first, last))| Offer {
            history: first.id ^ u64::from(local.partition),
            rank: (Term::from_note(core.catalog().note(Term::NOTE)).number, last.number),
            slots,
            buckets: greeting.buckets.iter().filter(|bucket| site.buckets.contains(bucket)).cloned().collect(),
        });
        (self.follower, self.told_nodes, self.told_origins) =
            (Some(site), local.nodes.clone(), local.known.origins.clone());
        let (peers, origins) = (local.peers().map(|peer| peer.id).collect(), local.origins());
        let (nodes, offer) = (local.nodes.clone(), self.offer.clone());
        Ok(Message::Welcome(Box::new(Welcome { site: greeting, peers, origins, nodes, offer })))
    }

    fn start(&mut self, core: &mut Core, local: &mut Local, position: Option<Position>) -> Result<(), String> {
        let (offer, follower) = self.offer.take().zip(self.follower.as_ref()).ok_or(GARBLED)?;
        local.admit(core, &Greeting { now_ms: core.now().unix_ms, ..follower.clone() })?;
        let (own, name) = (&local.settings.options.name, &follower.name);
        let lost = format!(
            "the site {own} has lost writes that the site {name} has, as after a restored directory or a forced \
             promotion; empty one of the two, and have the other forget it"
        );
        local.learn(core, |known| known.peer(follower.id, &follower.name).follows_us = true);
        self.sender = Some(Sender::new(core, follower.id, offer, position).ok_or(lost)?);
        log::info!("the site {} follows this one, from {}", follower.name, self.address);
        Ok(())
    }

    /// Sends one batch. Returns whether there may be more at once. Tombstones wait for the follower to save a position
    /// from `save_from` on.
    pub fn send(
        &mut self,
        core: &mut Core,
        local: &Local,
        (backlog, save_from): (Option<&Backlog>, Sequence),
        network: &mut dyn Network,
    ) -> Result<bool, String> {
        let (now, mut items) = (core.now().instant, Vec::new());
        if self.follower.is_none() || network.queued(self.channel.link).0 >= UNSENT_BYTES_MAX {
            return Ok(false);
        } else if self.told_nodes != local.nodes {
            self.told_nodes.clone_from(&local.nodes);
            self.channel.send(network, now, &Message::Nodes(local.nodes.clone()));
        }
        if self.told_origins != local.known.origins {
            self.told_origins.clone_from(&local.known.origins);
            self.channel.send(network, now, &Message::Origins(local.origins()));
        }
        let Some((sender, backlog)) = self.sender.as_mut().zip(backlog) else {
            if self.channel.is_beat_due(now) {
                self.channel.send(network, now, &Message::Beat);
            }
            return Ok(false);
        };
        let gathered =
            sender.gather(core, backlog, &mut items).map(|has_news| has_news | sender.ask_to_save(save_from));
        let has_news =
            gathered.inspect_err(|cause| self.channel.send(network, now, &Message::Refuse(cause.clone())))?;
        self.copying_since = (!(sender.is_whole() && self.ack.is_whole)).then(|| self.copying_since.unwrap_or(now));
        if has_news || self.channel.is_beat_due(now) {
            let (batch, is_urgent) = (sender.batch(core), local.settings.options.min_sites > 0);
            let batch = Batch { is_urgent, lag: self.lag(backlog, now), ..batch };
            self.channel.send_compressed(network, now, &Message::Batch(batch), &items)?;
        }
        Ok(has_news)
    }

    pub fn is_in_sync(&self) -> bool {
        self.copying_since.is_none() && self.ack.is_whole
    }

    /// As far as the follower has said. During a copy it is at least the time that the copy has taken.
    pub fn lag(&self, backlog: &Backlog, now: Instant) -> Lag {
        let lag = backlog.lag(Sequence(self.ack.applied), now);
        Lag { ms: self.copying_since.map_or(lag.ms, |since| (now - since).as_millis() as u64), ..lag }
    }
}
