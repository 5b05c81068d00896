//! From mirror to primary.

use std::time::Duration;

use super::Node;
use crate::replication::election::{Election, Step};
use crate::replication::follower::Follower;
use crate::replication::{Host, MirrorState, Promotion, PromotionError, QUORUM_WAIT, Role, Rule, Term};

/// The epoch that a node is about to open.
#[derive(Clone, Copy)]
pub struct NewEpoch {
    pub term: Term,
    pub number_min: u64,
    /// Its log rests on a disk that may have lost writes, so no mirror cuts any on its word.
    pub is_restart: bool,
}

/// The steps from mirror to primary.
pub enum PromotionStage {
    Electing(Election),
    Pulling {
        epoch: NewEpoch,
        from: String,
        promotion: Promotion,
    },
    /// A primary pulls the writes that it has lost.
    TakingBack(NewEpoch),
    /// Waits for the disk, and for any lease that the old primary may hold.
    Waiting {
        epoch: NewEpoch,
        until: Duration,
    },
    Opening,
    Saving,
}

impl Node {
    /// Starts a promotion without a manager. [`Self::take_outcome`] says how it ended.
    pub fn promote(&mut self, now: Duration, host: &mut impl Host, promotion: Promotion) {
        match self.promoting {
            None if self.is_primary() => self.outcome = Some(Ok(())),
            None | Some(PromotionStage::Electing(_)) => {
                self.end_promotion(host, None);
                self.promoting = Some(PromotionStage::Electing(Election::new(now, &self.local, promotion)));
            }
            Some(_) => {}
        }
    }

    /// A manager's promotion: stops acknowledging, waits out the lease, and opens epoch `number` under `rule`.
    pub fn lead(&mut self, host: &mut impl Host, number: u64, rule: Rule) -> Result<(), PromotionError> {
        let ours = self.standing(host);
        let term = Term { number, by: ours.id.disk };
        if number <= ours.epoch_number() || term < ours.promised {
            let known = ours.epoch_number().max(ours.promised.number);
            return Err(PromotionError::OldEpoch { asked: number, known });
        }
        self.end_promotion(host, None);
        self.become_mirror(host, None, term);
        self.rule = rule;
        let is_restart = !self.local.has_been_current && !ours.epochs.is_empty();
        let epoch = NewEpoch { term, number_min: number, is_restart };
        self.promoting = Some(PromotionStage::Waiting { epoch, until: self.local.lease_granted_until });
        Ok(())
    }

    pub fn take_outcome(&mut self) -> Option<Result<(), PromotionError>> {
        self.outcome.take()
    }

    pub(super) fn end_promotion(&mut self, host: &mut impl Host, error: Option<PromotionError>) {
        let Some(mut stage) = self.promoting.take() else { return };
        if let PromotionStage::Electing(election) = &mut stage {
            election.close(host);
        }
        self.outcome = error.map(Err);
    }

    pub(super) fn advance_promotion(&mut self, now: Duration, host: &mut impl Host) {
        match &mut self.promoting {
            Some(PromotionStage::Electing(election)) if host.is_settled() => {
                match election.poll(now, host, &self.local) {
                    Ok(Step::Waiting) => {}
                    Ok(Step::QuorumReached(term)) => {
                        election.claim(now, host, term);
                        self.become_mirror(host, None, term);
                    }
                    Ok(Step::Won { term, longest, voters, is_in_doubt }) => {
                        let epoch = NewEpoch { term, number_min: term.number, is_restart: is_in_doubt };
                        election.close(host);
                        let promotion = election.promotion;
                        self.quorum_wait_until = if voters >= self.rule.needed() { Duration::MAX } else { now };
                        self.promoting = Some(match longest {
                            None => PromotionStage::Waiting { epoch, until: now },
                            Some(from) => {
                                log::info!("taking the longest log from {from}");
                                self.follower = Some(Follower::connect(now, host, &self.local, &from, true));
                                PromotionStage::Pulling { epoch, from, promotion }
                            }
                        });
                    }
                    Err(error) => self.end_promotion(host, Some(error)),
                }
            }
            Some(PromotionStage::TakingBack(epoch)) => {
                if let Some(follower) = self.follower.take_if(|follower| follower.state() == MirrorState::InSync) {
                    follower.close(host);
                    // Another mirror may have more still, so writes wait until the peers have been asked again.
                    (self.may_be_deposed, self.quorum_wait_until, self.take_back_at) = (true, Duration::MAX, now);
                    self.promoting = Some(PromotionStage::Waiting { epoch: *epoch, until: now });
                }
            }
            Some(PromotionStage::Pulling { epoch, .. }) => {
                if let Some(follower) = self.follower.take_if(|follower| follower.state() == MirrorState::InSync) {
                    follower.close(host);
                    self.promoting = Some(PromotionStage::Waiting { epoch: *epoch, until: now });
                }
            }
            Some(PromotionStage::Waiting { epoch, until }) if now >= *until && host.is_settled() => {
                let (NewEpoch { term, number_min, is_restart }, ours) = (*epoch, self.standing(host));
                let number = number_min.max(ours.epoch_number() + 1);
                if term != ours.term {
                    // In a later term these can no longer be told by their numbers.
                    let new = is_restart.then_some([number, ours.sequence + 1]);
                    self.local
                        .update(host, |saved| saved.restarts = ours.all_restarts().into_iter().chain(new).collect());
                    if !host.is_settled() {
                        return;
                    }
                }
                self.end_mirror_links(host, "this server is opening an epoch");
                // A cut that was under way may have left the log shorter than the backlog thinks.
                let end = host.log().marks.cached;
                if end != self.local.source.backlog.end() {
                    self.local.rewind(host, end);
                }
                self.epoch_first = end.next();
                host.open_epoch(number, term);
                host.sync();
                self.promoting = Some(PromotionStage::Opening);
            }
            Some(PromotionStage::Opening) if host.log().marks.synced >= self.epoch_first => {
                self.local.update(host, |saved| (saved.role, saved.caught_up) = (Some(Role::Primary), true));
                if !self.local.cache_is_whole {
                    // No mirror may keep cache-only entries that this node missed.
                    self.local.source.restart(host, self.epoch_first);
                }
                (self.local.role, self.local.cache_is_whole) = (Role::Primary, true);
                self.local.has_been_current = true;
                if self.local.options.managed || self.quorum_wait_until == Duration::MAX {
                    self.quorum_wait_until = now + QUORUM_WAIT;
                }
                self.call_at = now;
                self.promoting = Some(PromotionStage::Saving);
                self.advance_promotion(now, host);
            }
            Some(PromotionStage::Saving) if host.is_settled() => {
                log::info!("now the primary, in epoch {}", self.standing(host).epoch_number());
                (self.promoting, self.outcome) = (None, Some(Ok(())));
            }
            _ => {}
        }
    }
}
