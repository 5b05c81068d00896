//! A promotion without a manager: reach the peers, have them promise, and pick the longest log.
//!
//! Nothing changes anywhere until enough peers have answered, so a promotion that is refused for
//! lack of them leaves the old primary and its mirrors as they were.

use std::time::Duration;

use super::local::Local;
use super::{BEAT, Host, LinkId, Message, Objection, QUORUM_WAIT, Role, Standing, Term};

/// With enough answers in hand, the remaining peers get this long.
const STRAGGLERS: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promotion {
    /// Fails unless enough peers answer to rule out the loss of an acknowledged write.
    Safe,
    /// Goes ahead with whichever peers answer.
    Forced,
    /// Fails unless the live primary hands over, so that even unacknowledged writes are kept.
    Switchover,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PromotionError {
    #[error(
        "only {reached} of the {needed} servers that a safe promotion needs are up with their data, so \
         acknowledged writes could be lost; start the others, or use --force"
    )]
    TooFewPeers { reached: usize, needed: usize },
    #[error("the primary did not answer, so it cannot hand over; use `nmdb-cli promote`")]
    NoPrimary,
    #[error("could not take the longest log from {address}: {objection}")]
    Pull { address: String, objection: Objection },
    #[error("another promotion or an operator's command took its place")]
    Superseded,
    #[error("epoch {asked} is not above epoch {known}, which this server has seen")]
    OldEpoch { asked: u64, known: u64 },
}

struct Peer {
    address: String,
    link: Option<LinkId>,
    answer: Option<Standing>,
    was_primary: bool,
    retry_at: Duration,
}

pub enum Step {
    Waiting,
    /// Enough peers answered: stop following, promise this term, and then call `claim`.
    QuorumReached(Term),
    /// The term is won, once the log of the peer at this address, if any, has been taken.
    Won {
        term: Term,
        longest: Option<String>,
        voters: usize,
        /// A voter had lost writes, so the votes do not prove that the longest log has them all.
        is_in_doubt: bool,
    },
}

pub struct Election {
    pub promotion: Promotion,
    peers: Vec<Peer>,
    claimed: Option<Term>,
    started_at: Duration,
}

impl Election {
    pub fn new(now: Duration, local: &Local, promotion: Promotion) -> Self {
        let peer = |address: &String| Peer {
            address: address.clone(),
            link: None,
            answer: None,
            was_primary: false,
            retry_at: now,
        };
        Self { promotion, peers: local.peers().map(peer).collect(), claimed: None, started_at: now }
    }

    pub fn close(&mut self, host: &mut impl Host) {
        self.peers.iter_mut().filter_map(|peer| peer.link.take()).for_each(|link| host.close(link));
    }

    pub fn owns(&self, link: LinkId) -> bool {
        self.peers.iter().any(|peer| peer.link == Some(link))
    }

    pub fn handle_standing(&mut self, link: LinkId, standing: Standing) {
        if let Some(peer) = self.peers.iter_mut().find(|peer| peer.link == Some(link)) {
            peer.was_primary |= standing.role == Role::Primary;
            peer.answer = Some(standing);
        }
    }

    pub fn handle_closed(&mut self, now: Duration, link: LinkId) {
        if let Some(peer) = self.peers.iter_mut().find(|peer| peer.link == Some(link)) {
            (peer.link, peer.retry_at) = (None, now + BEAT);
            if self.claimed.is_none() {
                peer.answer = None;
            }
        }
    }

    pub fn claim(&mut self, now: Duration, host: &mut impl Host, term: Term) {
        (self.claimed, self.started_at) = (Some(term), now);
        for peer in &mut self.peers {
            match (peer.answer.take(), peer.link) {
                (Some(_), Some(link)) => host.send(link, &Message::Claim(term)),
                _ => peer.link.take().into_iter().for_each(|link| host.close(link)),
            }
        }
    }

    pub fn poll(&mut self, now: Duration, host: &mut impl Host, local: &Local) -> Result<Step, PromotionError> {
        let ours = local.standing(host);
        let elapsed = now - self.started_at;
        let is_overdue = elapsed >= QUORUM_WAIT;
        if self.claimed.is_none() {
            // A peer that refused the connection is tried again only while it is needed.
            let needs_more = self.shortfall(&ours, local).is_some();
            for peer in self.peers.iter_mut().filter(|peer| peer.link.is_none() && now >= peer.retry_at) {
                if needs_more || peer.retry_at == self.started_at {
                    let link = host.connect(&peer.address);
                    host.send(link, &Message::Standing(ours.clone()));
                    peer.link = Some(link);
                }
            }
        }
        let awaits_answer = self.peers.iter().any(|peer| peer.link.is_some() && peer.answer.is_none());
        match self.shortfall(&ours, local) {
            Some(_) if !is_overdue && (awaits_answer || self.claimed.is_none()) => return Ok(Step::Waiting),
            Some(error) if self.promotion != Promotion::Forced => return Err(error),
            Some(error) if self.claimed.is_some() => log::warn!("promoting by force, although {error}"),
            None if awaits_answer && elapsed < self.claimed.map_or(STRAGGLERS, |_| QUORUM_WAIT) => {
                return Ok(Step::Waiting);
            }
            _ => {}
        }
        let Some(term) = self.claimed else {
            let related = self.voters(&ours).map(|(_, standing)| standing).chain([&ours]);
            let highest = related.map(|standing| standing.epoch_number().max(standing.promised.number)).max();
            return Ok(Step::QuorumReached(Term { number: highest.unwrap_or(0).saturating_add(1), by: ours.id.disk }));
        };
        let voters = self.voters(&ours).map(|(peer, standing)| (Some(&peer.address), standing));
        let logs: Vec<_> = voters.chain([(None, &ours)]).collect();
        // The epoch of a restart does not make a log longer than one that has the writes that it lost.
        let has_lost = |log: &Standing| logs.iter().any(|(_, other)| log.can_take_back_from(other));
        let highest = logs.iter().max_by_key(|(_, log)| log.rank());
        let longest = logs.iter().filter(|(_, log)| !has_lost(log)).max_by_key(|(_, log)| log.rank());
        Ok(Step::Won {
            term,
            longest: longest.and_then(|(address, _)| address.cloned()),
            voters: logs.len() - 1,
            is_in_doubt: highest.map(|(_, log)| log.epochs.last()) != longest.map(|(_, log)| log.epochs.last()),
        })
    }

    /// The peers of this history that have answered and, after the claim, promised.
    fn voters<'a>(&'a self, ours: &'a Standing) -> impl Iterator<Item = (&'a Peer, &'a Standing)> {
        self.peers.iter().filter_map(|peer| Some((peer, peer.answer.as_ref()?))).filter(move |(_, standing)| {
            let is_related = ours.epochs.is_empty() || standing.common_with(ours).is_some();
            is_related && standing.id != ours.id && self.claimed.is_none_or(|term| standing.promised == term)
        })
    }

    fn shortfall(&self, ours: &Standing, local: &Local) -> Option<PromotionError> {
        if self.promotion == Promotion::Switchover && !self.voters(ours).any(|(peer, _)| peer.was_primary) {
            return Some(PromotionError::NoPrimary);
        }
        let reached = self.voters(ours).filter(|(_, standing)| standing.intact).count() + usize::from(ours.intact);
        let needed = local.saved.roster.quorum();
        (reached < needed).then_some(PromotionError::TooFewPeers { reached, needed })
    }
}
