//! One server's role, and the changes between roles.
//!
//! - A primary acknowledges nothing until its rule's mirrors hold the entry that opened its epoch.
//! - A promise is on disk before anyone hears of it, and no earlier term is acknowledged after it.
//! - The host publishes all local entries before it calls anything else here.

mod admission;
mod peers;
mod promotion;
mod take_back;

use std::collections::BTreeMap;
use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks};

pub use self::admission::{Admission, Refused};
use self::peers::Caller;
use self::promotion::PromotionStage;
use super::backlog::ReplicationBacklog;
use super::follower::Follower;
use super::local::{Consent, Local};
use super::source::Source;
use super::{
    Host, LEASE, LinkId, LogState, Message, MirrorState, MirrorStatus, NodeId, Objection, Options, Promotion,
    PromotionError, QUORUM_WAIT, Read, Role, Roster, Rule, Saved, Standing, Term,
};

/// How often a primary looks for absent peers, one of which may have succeeded it or be its predecessor.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a mirror tries again after a link ends.
const RETRY: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
pub struct Status {
    pub standing: Standing,
    pub rule: Rule,
    pub roster: Roster,
    pub mirrors: Vec<MirrorStatus>,
    /// The rest describes a mirror's link to its primary.
    pub state: MirrorState,
    pub lag: u64,
    pub multicast: bool,
    pub repairs: u64,
    pub objection: Option<Objection>,
}

pub struct Node {
    local: Local,
    rule: Rule,
    follower: Option<Follower>,
    objection: Option<Objection>,
    promoting: Option<PromotionStage>,
    outcome: Option<Result<(), PromotionError>>,
    callers: BTreeMap<LinkId, Caller>,
    /// When next to connect to the primary, or to probe absent peers.
    call_at: Duration,
    /// A new primary makes requests wait until then, rather than refuse them, for mirrors that it expects.
    quorum_wait_until: Duration,
    /// A restarted primary has yet to hear whether it was deposed while it was down.
    may_be_deposed: bool,
    /// After a failed attempt to take back lost writes, the next one waits until then.
    take_back_at: Duration,
    epoch_first: Sequence,
}

impl Node {
    pub fn new(now: Duration, host: &impl Host, options: Options, saved: Saved) -> Self {
        let (log, role) = (host.log(), options.first_role(&saved));
        let backlog = ReplicationBacklog::new(log.marks.cached, options.backlog_bytes);
        // Only acknowledged entries reach the store, except in a full copy.
        let acknowledged = if log.touched.0 > saved.copied_at { log.touched } else { Sequence(0) };
        let source = Source::new(backlog, Watermarks::all(acknowledged), options.multicast);
        let is_primary = role == Role::Primary;
        let local = Local {
            saved,
            role,
            source,
            cache_is_whole: is_primary,
            consent: Consent::Nothing,
            has_been_current: false,
            // An earlier run may have granted one just before it ended.
            lease_granted_until: if log.epochs.is_empty() { now } else { now + LEASE },
            repairs: 0,
            options,
        };
        Self {
            rule: Rule::Any(local.options.min_mirrors),
            follower: None,
            objection: None,
            promoting: None,
            outcome: None,
            callers: BTreeMap::new(),
            call_at: now,
            quorum_wait_until: now + QUORUM_WAIT,
            may_be_deposed: is_primary && local.peers().next().is_some(),
            take_back_at: now,
            epoch_first: log.epochs.last().map_or(Sequence(0), |epoch| epoch.first),
            local,
        }
    }

    pub fn role(&self) -> &Role {
        &self.local.role
    }

    pub fn is_primary(&self) -> bool {
        self.local.role == Role::Primary
    }

    /// How a mirror stands with its source.
    pub fn state(&self) -> MirrorState {
        self.follower.as_ref().map_or(MirrorState::Disconnected, Follower::state)
    }

    pub fn standing(&self, host: &impl Host) -> Standing {
        self.local.standing(host)
    }

    pub fn status(&self, log: LogState<'_>) -> Status {
        let (end, follower) = (log.marks.cached, self.follower.as_ref());
        Status {
            standing: self.local.standing_at(log),
            rule: self.rule.clone(),
            roster: self.local.saved.roster.clone(),
            mirrors: self.local.source.feeds.iter().filter_map(|feed| feed.status(end)).collect(),
            state: self.state(),
            lag: follower.map_or(0, |follower| follower.source_end().0.saturating_sub(end.0)),
            multicast: follower.is_some_and(Follower::hears_multicast),
            repairs: self.local.repairs,
            objection: self.objection.clone(),
        }
    }

    /// The marks of each mirror that is in sync.
    pub fn mirror_marks(&self) -> impl Iterator<Item = (NodeId, Watermarks)> + Clone {
        self.local.source.in_sync().map(|(id, feed)| (id, feed.ack.marks))
    }

    /// How far the log is acknowledged, given how far it has got here.
    pub fn acknowledged(&self, local: Watermarks) -> Watermarks {
        if !self.waits_for_others() {
            return local;
        }
        self.local.source.progress.acknowledged.min(local)
    }

    /// Whether anything but this server's own disk holds back [`Self::acknowledged`].
    pub fn waits_for_others(&self) -> bool {
        !self.is_primary() || self.rule.needed() > 0
    }

    pub fn has_peers(&self) -> bool {
        self.local.peers().next().is_some()
    }

    pub fn backlog_bytes(&self) -> usize {
        self.local.source.backlog.bytes()
    }

    /// For a host that learns only from its first peer which of its addresses to give.
    pub fn set_address(&mut self, address: String) {
        let old = std::mem::replace(&mut self.local.options.address, address.clone());
        self.local
            .saved
            .roster
            .nodes
            .iter_mut()
            .filter(|node| **node == old)
            .for_each(|node| node.clone_from(&address));
    }

    /// The host cannot take in what the source sends. The node starts again a little later.
    pub fn give_up_source(&mut self, now: Duration, host: &mut impl Host, cause: String) {
        self.lose_source(now, host, Objection::Failed(cause));
    }

    /// Whether anyone may want the entries. If so, the host collects them for `publish`, and keeps
    /// as much of the journal as its bound allows.
    pub fn wants_entries(&self) -> bool {
        !self.local.source.feeds.is_empty() || !self.local.saved.roster.nodes.is_empty() || !self.is_primary()
    }

    fn counted_mirrors(&self) -> usize {
        self.local.source.in_sync().filter(|(id, _)| self.rule.counts(*id)).count()
    }

    /// Hands over a turn's local entries, whose replies need the log synced up to `sync_through`.
    pub fn publish(&mut self, now: Duration, host: &mut impl Host, run: &[u8], sync_through: Sequence) {
        let (through, is_wanted) = (host.log().marks.cached, self.wants_entries());
        let source = &mut self.local.source;
        if self.rule.needed() > 0 {
            source.progress.sync_through = source.progress.sync_through.max(sync_through);
        }
        if !is_wanted {
            source.backlog.reset(through);
        } else if !run.is_empty() {
            source.publish(now, host, run, through);
        }
    }

    pub fn set_rule(&mut self, rule: Rule) {
        self.rule = rule;
    }

    /// Whether the rule's mirrors hold all that was ever acknowledged. A newcomer to an in-sync set
    /// is added to the rule first, and recorded as a member once this is true.
    pub fn rule_holds(&self) -> bool {
        let reached = self.rule.reached(self.mirror_marks());
        self.is_primary()
            && self.counted_mirrors() >= self.rule.needed()
            && reached.is_none_or(|reached| reached.covers(&self.local.source.progress.acknowledged))
    }

    /// Stops acknowledging, as a primary or a mirror, and for good to epochs below `fence`. Once the
    /// host has settled, [`Self::standing`] is the final position.
    pub fn halt(&mut self, host: &mut impl Host, fence: u64) {
        self.end_promotion(host, Some(PromotionError::Superseded));
        self.become_mirror(host, None, Term { number: fence, by: 0 });
    }

    /// Becomes a mirror of `address`. With `force`, its data replaces ours whatever its history.
    pub fn follow(&mut self, host: &mut impl Host, address: String, force: bool) {
        self.end_promotion(host, Some(PromotionError::Superseded));
        self.become_mirror(host, Some(address), Term::default());
        self.local.consent = if force { Consent::DropWrites } else { Consent::Nothing };
    }

    /// A manager's [`Self::follow`]. With `replace`, the data of another history or a deposed primary
    /// is replaced. Writes that the primary has lost are not: that takes an operator.
    pub fn assign(&mut self, host: &mut impl Host, address: String, replace: bool) {
        self.follow(host, address, false);
        self.local.consent = if replace { Consent::ReplaceOtherLog } else { Consent::Nothing };
    }

    pub fn handle_closed(&mut self, now: Duration, host: &mut impl Host, link: LinkId) {
        self.callers.remove(&link);
        self.local.source.end_feeds(host, "its link closed", |feed| feed.link == link);
        if let Some(PromotionStage::Electing(election)) = &mut self.promoting {
            election.handle_closed(now, link);
        }
        if self.follower.as_ref().is_some_and(|follower| follower.link == link) {
            self.lose_source(now, host, Objection::Unreachable);
        }
    }

    /// Bytes have come, though perhaps no whole message yet.
    pub fn handle_bytes(&mut self, now: Duration, link: LinkId) {
        if let Some(follower) = self.follower.as_mut().filter(|follower| follower.link == link) {
            follower.heard_at = now;
        }
    }

    pub fn handle_message(&mut self, now: Duration, host: &mut impl Host, link: LinkId, message: Message<'_>) {
        if let Some(feed) = self.local.source.feed(link) {
            match message {
                Message::Ack(ack) => feed.handle_ack(now, ack),
                Message::Repair(after) => feed.handle_repair(after),
                _ => self.local.source.end_feeds(host, "it sent a message out of turn", |feed| feed.link == link),
            }
        } else if let Some(follower) = self.follower.as_mut().filter(|follower| follower.link == link) {
            // A server that turns out to be a mirror may know where the primary has gone.
            let hint = if let Message::Standing(standing) = &message { Some(standing.clone()) } else { None };
            if let Err(objection) = follower.handle_message(now, host, &mut self.local, message) {
                self.lose_source(now, host, objection);
                hint.into_iter().for_each(|standing| self.meet(host, &standing));
            }
        } else if let Some(PromotionStage::Electing(election)) = &mut self.promoting
            && election.owns(link)
        {
            if let Message::Standing(standing) = message {
                election.handle_standing(link, standing);
            }
        } else if let Some(caller) = self.callers.remove(&link) {
            self.handle_caller(now, host, link, caller, message);
        }
    }

    pub fn handle_datagram(&mut self, now: Duration, host: &mut impl Host, message: &Message<'_>) {
        if let Some(follower) = &mut self.follower {
            follower.handle_datagram(now, host, &mut self.local, message);
        }
    }

    pub fn handle_read(&mut self, host: &mut impl Host, link: LinkId, read: Read) {
        self.local.source.handle_read(host, link, read);
    }

    /// Does whatever has become possible or due, and returns how soon to call it again at the latest.
    pub fn poll(&mut self, now: Duration, host: &mut impl Host) -> Duration {
        if let Some(follower) = &mut self.follower
            && let Err(objection) = follower.poll(now, host, &mut self.local)
        {
            self.lose_source(now, host, objection);
        }
        self.advance_promotion(now, host);
        self.answer_callers(now, host);
        self.call_out(now, host);
        if self.is_primary() {
            self.advance_acknowledged(host.log().marks);
        }
        let wait = self.local.source.poll(now, host);
        if self.promoting.is_some() || (self.follower.is_none() && !self.is_primary()) { wait.min(RETRY) } else { wait }
    }

    fn advance_acknowledged(&mut self, local: Watermarks) {
        let reached = self.rule.reached(self.mirror_marks()).map_or(local, |mirrors| mirrors.min(local));
        let in_epoch = |mark: Sequence| if mark >= self.epoch_first { mark } else { Sequence(0) };
        let reached = Watermarks {
            cached: in_epoch(reached.cached),
            written: in_epoch(reached.written),
            synced: in_epoch(reached.synced),
        };
        let acknowledged = &mut self.local.source.progress.acknowledged;
        *acknowledged = acknowledged.max(reached);
    }

    fn become_mirror(&mut self, host: &mut impl Host, of: Option<String>, promise: Term) {
        if self.is_primary() {
            let marks = self.acknowledged(host.log().marks);
            self.local.source.progress.acknowledged = marks;
            self.local.update(host, |saved| saved.caught_up = true);
        }
        self.follower.take().into_iter().for_each(|follower| follower.close(host));
        self.end_mirror_links(host, "this server is no longer the primary");
        let role = Role::Mirror { of };
        self.local.update(host, |saved| {
            saved.role = Some(role.clone());
            saved.promised = saved.promised.max(promise);
        });
        (self.local.role, self.local.consent) = (role, Consent::Nothing);
        (self.objection, self.call_at, self.may_be_deposed) = (None, Duration::ZERO, false);
    }

    fn end_mirror_links(&mut self, host: &mut impl Host, reason: &str) {
        self.local.source.end_feeds(host, reason, |feed| feed.mirror.is_some());
    }

    fn lose_source(&mut self, now: Duration, host: &mut impl Host, objection: Objection) {
        self.follower.take().into_iter().for_each(|follower| follower.close(host));
        let is_passing = matches!(objection, Objection::Unreachable | Objection::NotPrimary);
        self.call_at = now + if is_passing { RETRY } else { PROBE_INTERVAL };
        if let Some(PromotionStage::TakingBack(epoch)) = self.promoting {
            log::warn!("could not take the writes back from the mirror: {objection}");
            self.promoting = Some(PromotionStage::Waiting { epoch, until: now });
        } else if let Some(PromotionStage::Pulling { epoch, from, promotion }) = &self.promoting {
            let error = PromotionError::Pull { address: from.clone(), objection };
            if *promotion == Promotion::Forced {
                log::warn!("promoting by force, although this server {error}");
                self.promoting = Some(PromotionStage::Waiting { epoch: *epoch, until: now });
            } else {
                self.end_promotion(host, Some(error));
            }
        } else if let Role::Mirror { of: Some(address) } = &self.local.role
            && self.objection.as_ref() != Some(&objection)
        {
            log::warn!("not following {address}: {objection}");
            self.objection = Some(objection);
        }
    }
}
