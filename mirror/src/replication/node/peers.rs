//! Meeting peers: greetings, votes, probes and the roster.

use std::time::Duration;

use nmdb_backend::Epoch;
use nmdb_backend::directory::FORMAT_VERSION;

use super::promotion::PromotionStage;
use super::{Node, PROBE_INTERVAL};
use crate::replication::feed::Feed;
use crate::replication::follower::Follower;
use crate::replication::local::Local;
use crate::replication::{Host, LinkId, Message, MirrorState, PromotionError, Role, Roster, SILENCE, Standing, Start};

/// A link that a peer opened, or a probe, before it has become a feed.
pub struct Caller {
    standing: Option<Standing>,
    /// Our standing is owed, once the disk has settled.
    awaits_answer: bool,
    /// What it was last told. It may start a feed only while that still holds.
    told: Option<(bool, Option<Epoch>)>,
    /// For a probe, the address that was called.
    probed: Option<String>,
    heard_at: Duration,
}

impl Caller {
    fn new(now: Duration, probed: Option<String>) -> Self {
        Self { standing: None, awaits_answer: false, told: None, probed, heard_at: now }
    }
}

impl Node {
    /// Takes a server that is gone for good off the roster. Returns whether it was on it.
    pub fn forget(&mut self, host: &mut impl Host, address: &str) -> bool {
        let was_known = self.local.peers().any(|peer| peer == address);
        if was_known {
            self.local.update(host, |saved| saved.roster.nodes.retain(|peer| peer != address));
            self.announce_roster(host);
        }
        was_known
    }

    /// A peer has opened a link.
    pub fn handle_accepted(&mut self, now: Duration, link: LinkId) {
        self.callers.insert(link, Caller::new(now, None));
    }

    pub(super) fn handle_caller(
        &mut self,
        now: Duration,
        host: &mut impl Host,
        link: LinkId,
        mut caller: Caller,
        message: Message<'_>,
    ) {
        match (message, caller.standing.take()) {
            (Message::Standing(standing), None) => {
                self.meet(host, &standing);
                self.take_back(now, host, &standing);
                if caller.probed.is_some() {
                    return host.close(link);
                }
                caller.standing = Some(standing);
            }
            (Message::Claim(term), Some(candidate)) => {
                let ours = self.standing(host);
                if !self.local.options.managed && term > ours.promised && is_of_history(&ours, &candidate) {
                    log::info!("{} is being promoted; following it", candidate.address);
                    self.end_promotion(host, Some(PromotionError::Superseded));
                    self.become_mirror(host, Some(candidate.address.clone()), term);
                }
                caller.standing = Some(candidate);
            }
            (Message::Start(_), Some(_)) if caller.told != Some(footing(&self.local, host)) => return host.close(link),
            (Message::Start(start), peer) => {
                if let Err(reason) = self.start_feed(now, host, link, start, peer) {
                    host.send(link, &Message::Refuse(reason));
                    host.close(link);
                }
                return;
            }
            _ => return host.close(link),
        }
        self.callers.insert(link, Caller { awaits_answer: true, heard_at: now, ..caller });
    }

    fn start_feed(
        &mut self,
        now: Duration,
        host: &mut impl Host,
        link: LinkId,
        start: Start,
        peer: Option<Standing>,
    ) -> Result<(), &'static str> {
        let is_catching_up = self.follower.as_ref().is_some_and(|follower| follower.state() == MirrorState::CatchingUp);
        if !self.is_primary() && (is_catching_up || !host.is_settled()) {
            return Err("this server is catching up with its primary");
        } else if self.local.source.feeds.len() >= Roster::NODES_MAX {
            return Err("this server already feeds as many mirrors and snapshots as it can");
        }
        let format = peer.as_ref().map_or(FORMAT_VERSION, |peer| peer.format.unwrap_or(1));
        if format < host.log().format {
            return Err("this server's data has a format that the mirror's release cannot read; upgrade the mirror");
        }
        let mirror = match peer {
            _ if matches!(start, Start::Snapshot | Start::OpenSnapshot) => None,
            Some(peer) => Some((peer.id, peer.address)),
            None => return Err("a mirror must say who it is first"),
        };
        if let Some((id, address)) = &mirror {
            let is_same = |feed: &Feed| feed.mirror.as_ref().is_some_and(|old| old.0 == *id || old.1 == *address);
            self.local.source.end_feeds(host, "it connected again", is_same);
            if self.is_primary() {
                self.enrol(host, address)?;
                host.send(link, &Message::Roster(self.local.saved.roster.clone()));
            }
            log::info!("mirror {address} connected");
        }
        let source = &mut self.local.source;
        source.feeds.push(Feed::new(now, host, link, mirror, start, source.backlog.end()));
        source.feeds.last_mut().into_iter().for_each(|feed| feed.format = format);
        source.beat_soon();
        Ok(())
    }

    /// The address of a mirror that follows this server, and cannot read the newest format.
    pub fn older_mirror(&self) -> Option<&str> {
        let older = self.local.source.feeds.iter().find(|feed| feed.format < FORMAT_VERSION)?;
        older.mirror.as_ref().map(|(_, address)| address.as_str())
    }

    fn enrol(&mut self, host: &mut impl Host, address: &String) -> Result<(), &'static str> {
        let mut roster = self.local.saved.roster.clone();
        roster.min_mirrors = self.local.options.min_mirrors;
        for address in [&self.local.options.address, address] {
            if !roster.nodes.contains(address) {
                roster.nodes.push(address.clone());
            }
        }
        if roster.nodes.len() > Roster::NODES_MAX && self.local.options.managed {
            // No promotion counts on it, and nobody would prune it.
            roster.nodes.remove(0);
        } else if roster.nodes.len() > Roster::NODES_MAX {
            return Err("the primary knows too many mirrors; `nmdb-cli forget` those that are gone");
        }
        if roster != self.local.saved.roster {
            self.local.update(host, |saved| saved.roster = roster);
            self.announce_roster(host);
        }
        Ok(())
    }

    fn announce_roster(&self, host: &mut impl Host) {
        for feed in self.local.source.feeds.iter().filter(|feed| feed.mirror.is_some()) {
            host.send(feed.link, &Message::Roster(self.local.saved.roster.clone()));
        }
    }

    /// Follows a later term of this history on hearing of it. This is what fences an old primary.
    pub(super) fn meet(&mut self, host: &mut impl Host, peer: &Standing) {
        let ours = self.standing(host);
        let is_later = peer.term > ours.term && peer.term >= ours.promised && ours.common_with(peer).is_some();
        if self.local.options.managed || !is_later {
            return;
        }
        let primary = match &peer.role {
            Role::Primary => Some(peer.address.clone()),
            Role::Mirror { of } => of.clone().filter(|address| *address != ours.address),
        };
        if self.is_primary() || (primary.is_some() && ours.role != (Role::Mirror { of: primary.clone() })) {
            log::warn!("{} is in the later epoch {}; following its primary", peer.address, peer.epoch_number());
            self.end_promotion(host, Some(PromotionError::Superseded));
            self.become_mirror(host, primary, peer.term);
        }
    }

    pub(super) fn answer_callers(&mut self, now: Duration, host: &mut impl Host) {
        // Nobody hears of a promise or an epoch that a crash could take back.
        let is_opening = self.is_primary() || matches!(self.promoting, Some(PromotionStage::Opening));
        let is_durable = host.is_settled() && (!is_opening || host.log().marks.synced >= self.epoch_first);
        let local = &self.local;
        self.callers.retain(|link, caller| {
            if is_durable && std::mem::take(&mut caller.awaits_answer) {
                host.send(*link, &Message::Standing(local.standing(host)));
                caller.told = Some(footing(local, host));
            }
            // A caller may be cutting its log, which can take a while.
            let patience = if caller.probed.is_some() { SILENCE } else { 20 * SILENCE };
            let is_alive = now < caller.heard_at + patience;
            if !is_alive {
                host.close(*link);
            }
            is_alive
        });
    }

    /// A mirror connects to its primary; a primary probes the peers that are not following it.
    pub(super) fn call_out(&mut self, now: Duration, host: &mut impl Host) {
        if self.may_be_deposed && now < self.call_at {
            self.may_be_deposed = self.callers.values().any(|caller| caller.probed.is_some());
        }
        if self.follower.as_ref().is_some_and(|follower| follower.state() != MirrorState::Disconnected) {
            self.objection = None;
        }
        if now < self.call_at || !host.is_settled() {
            return;
        }
        match &self.local.role {
            Role::Mirror { of: Some(address) } if self.follower.is_none() => {
                self.follower = Some(Follower::connect(now, host, &self.local, address, false));
            }
            Role::Primary if !self.local.options.managed => {
                self.call_at = now + PROBE_INTERVAL;
                for address in self.local.peers() {
                    let follows = |feed: &Feed| feed.mirror.as_ref().is_some_and(|(_, at)| at == address);
                    let is_called = self.callers.values().any(|caller| caller.probed.as_ref() == Some(address));
                    if !is_called && !self.local.source.feeds.iter().any(follows) {
                        let link = host.connect(address);
                        host.send(link, &Message::Standing(self.local.standing(host)));
                        self.callers.insert(link, Caller::new(now, Some(address.clone())));
                    }
                }
            }
            _ => {}
        }
    }
}

/// What a caller's decision to follow rests on: whether this is a primary, and of which epoch.
fn footing(local: &Local, host: &impl Host) -> (bool, Option<Epoch>) {
    (local.role == Role::Primary, host.log().epochs.last().copied())
}

/// Whether `ours` may be handed to `candidate`: they share a history, or one of them has none yet.
fn is_of_history(ours: &Standing, candidate: &Standing) -> bool {
    ours.epochs.is_empty() || candidate.epochs.is_empty() || ours.common_with(candidate).is_some()
}
