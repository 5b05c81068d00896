//! The follower's end of a link. There is one for each address of another site, whether or not a primary is there.

use std::time::{Duration, Instant};

use nmdb_backend::stamp::SiteId;
use nmdb_core::Core;
use nmdb_view::Engine;

use super::channel::{Channel, Network};
use super::local::Local;
use super::message::{Ack, GARBLED, Lag, Message, NodeAddress, Offer, Welcome};
use super::notes;
use super::receiver::{Progress, Receiver};

/// The pause before the next try doubles from the first of these up to the second.
const RETRY: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];
/// The most nodes of one cluster that are kept.
const NODES_MAX: usize = 1024;
const TURN_MESSAGES_MAX: usize = 64;

pub struct Pull {
    pub address: String,
    pub channel: Option<Channel>,
    /// The site that was last found there, and whether it has answered on this connection.
    pub site: Option<(SiteId, String)>,
    is_welcomed: bool,
    /// It has not been taken up, since another link may be to the same log.
    pub offer: Option<Offer>,
    pub receiver: Option<Receiver>,
    retry: (Instant, Duration),
    told: (Ack, u64),
    pub problem: Option<String>,
    /// The lag when the link last worked, and that time.
    last_lag: (Lag, Instant),
}

impl Pull {
    pub fn new(address: String, local: &Local, now: Instant) -> Self {
        let site = local.peers().find(|peer| peer.addresses.contains(&address)).map(|it| (it.id, it.name.clone()));
        Self {
            address,
            channel: None,
            site,
            is_welcomed: false,
            offer: None,
            receiver: None,
            retry: (now, RETRY[0]),
            told: Default::default(),
            problem: None,
            last_lag: (Lag::default(), now),
        }
    }

    /// It connects again later.
    pub fn close(&mut self, core: &mut Core, network: &mut dyn Network) {
        self.channel.take().into_iter().for_each(|channel| network.close(channel.link));
        self.receiver.take().into_iter().for_each(|receiver| receiver.end(core));
        (self.is_welcomed, self.offer, self.told) = Default::default();
        self.retry = (core.now().instant + self.retry.1, (2 * self.retry.1).min(RETRY[1]));
    }

    /// Returns whether it has more to do at once.
    pub fn serve(
        &mut self,
        engine: &mut Engine,
        local: &mut Local,
        network: &mut dyn Network,
        (barrier, conflicts): (u64, &mut u64),
    ) -> bool {
        let outcome = self.advance(engine, local, network, conflicts);
        let (now, core) = (engine.core.now().instant, &mut engine.core);
        match outcome {
            Ok(_) => self.tell(core, network, barrier),
            Err(ref cause) => {
                if self.problem.replace(cause.clone()).as_ref() != Some(cause) {
                    log::warn!("no link with the site at {}: {cause}", self.address);
                }
                self.close(core, network);
            }
        }
        if let Some(receiver) = self.receiver.as_ref().filter(|receiver| receiver.problem.is_none()) {
            self.last_lag = (receiver.lag, now);
        }
        outcome == Ok(true)
    }

    fn advance(
        &mut self,
        engine: &mut Engine,
        local: &mut Local,
        network: &mut dyn Network,
        conflicts: &mut u64,
    ) -> Result<bool, String> {
        let (now, bytes_max) = (engine.core.now().instant, 4 * engine.core.budget().message_bytes_max);
        if self.channel.is_none()
            && now >= self.retry.0
            && let Some(slots) = local.linked_slots(&engine.core).cloned()
            && let Some(link) = network.connect(&self.address).transpose()?
        {
            let hello = Message::Hello { site: local.greeting(&engine.core), slots };
            self.channel.insert(Channel::new(link, now)).send(network, now, &hello);
        }
        let mut spent = 0;
        for _ in 0..TURN_MESSAGES_MAX {
            let Some(channel) = &mut self.channel else { return Ok(false) };
            let progress = self.receiver.as_mut().map(|it| it.advance(engine, &mut spent, conflicts)).transpose()?;
            if let Some(progress @ (Progress::Busy | Progress::Waiting)) = progress {
                channel.excuse_silence(now);
                return Ok(matches!(progress, Progress::Busy));
            } else if self.receiver.as_ref().is_some_and(Receiver::has_applied) {
                (self.problem, self.retry.1) = (None, RETRY[0]);
            }
            let Some((message, bytes, start)) = channel.receive(network, now, bytes_max)? else { return Ok(false) };
            match (message, &mut self.receiver) {
                (Message::Welcome(welcome), None) => self.hear_welcome(&mut engine.core, local, *welcome)?,
                (Message::Batch(batch), Some(receiver)) => receiver.take(batch, bytes, start),
                (Message::Nodes(nodes), _) if self.is_welcomed => self.learn_nodes(&mut engine.core, local, nodes),
                (Message::Origins(origins), _) if self.is_welcomed => {
                    let own = local.settings.id;
                    local.learn(&mut engine.core, |known| known.add_origins(own, origins));
                }
                (Message::Beat, _) => {}
                _ => return Err(GARBLED.into()),
            }
        }
        Ok(true)
    }

    fn hear_welcome(&mut self, core: &mut Core, local: &mut Local, welcome: Welcome) -> Result<(), String> {
        let Welcome { site, peers, origins, nodes, offer } = welcome;
        local.admit(core, &site)?;
        let is_new = !local.sources().any(|peer| peer.id == site.id) && !local.known.origins.contains(&site.id);
        let has_data = !local.known.origins.is_empty();
        if local.is_standby() && is_new && has_data && !local.sources().any(|peer| peers.contains(&peer.id)) {
            return Err(format!(
                "this standby has data that the site {} may lack; promote it, or empty its directory to follow that site",
                site.name
            ));
        }
        let given = local.settings.options.follows.contains(&self.address).then(|| self.address.clone());
        let own = local.settings.id;
        local.learn(core, |known| {
            notes::add(&mut known.peer(site.id, &site.name).addresses, given.clone());
            notes::add(&mut known.reached, given);
            known.add_origins(own, [site.id].into_iter().chain(origins));
        });
        if offer.is_none() {
            (self.problem, self.retry.1) = (None, RETRY[0]);
        }
        (self.site, self.is_welcomed, self.offer) = (Some((site.id, site.name)), true, offer);
        self.learn_nodes(core, local, nodes);
        Ok(())
    }

    fn learn_nodes(&self, core: &mut Core, local: &mut Local, mut nodes: Vec<NodeAddress>) {
        nodes.truncate(NODES_MAX);
        if let Some((id, name)) = self.site.as_ref().filter(|_| !nodes.is_empty()) {
            local.learn(core, |known| known.peer(*id, name).nodes = nodes);
        }
    }

    /// Takes up the offer.
    pub fn start(&mut self, core: &mut Core, local: &Local, network: &mut dyn Network) {
        let (Some(offer), Some((site, name)), Some(channel)) = (self.offer.take(), &self.site, &mut self.channel)
        else {
            return;
        };
        let shared = |name: &String| core.bucket_named(name).filter(|bucket| local.shared.contains(bucket));
        let Some(buckets) = offer.buckets.iter().map(shared).collect() else { return self.close(core, network) };
        channel.send(network, core.now().instant, &Message::Start(notes::position(core.catalog(), *site, &offer)));
        if self.problem.is_none() {
            log::info!("following the site {name} at {}", self.address);
        }
        self.receiver = Some(Receiver::new(core, *site, offer, buckets));
    }

    fn tell(&mut self, core: &Core, network: &mut dyn Network, barrier: u64) {
        let (Some(channel), now) = (&mut self.channel, core.now().instant) else { return };
        if let Some(ack) = self.receiver.as_mut().map(|receiver| receiver.ack(core)) {
            let (told_ack, told_barrier) = std::mem::replace(&mut self.told, (ack, barrier));
            let news = [(ack != told_ack, Message::Ack(ack)), (barrier != told_barrier, Message::Barrier(barrier))];
            news.iter().filter(|(is_new, _)| *is_new).for_each(|(_, message)| channel.send(network, now, message));
        }
        if channel.is_beat_due(now) {
            channel.send(network, now, &Message::Beat);
        }
    }

    /// As the source has last told it, and the time since the link has worked.
    pub fn lag(&self, now: Instant) -> Lag {
        let (lag, at) = self.last_lag;
        Lag { ms: lag.ms.saturating_add((now - at).as_millis() as u64), ..lag }
    }
}
