//! From mirror to primary.

use std::time::Duration;

use super::Node;
use crate::replication::election::{Election, Step};
use crate::replication::follower::Follower;
use crate::replication::{Host, MUSTER, MirrorState, Promotion, PromotionError, Reign, Role, Rule};

/// The steps from mirror to primary.
pub enum Rise {
    Electing(Election),
    Pulling {
        reign: Reign,
        from: String,
        promotion: Promotion,
    },
    /// Waits for the disk, and for any lease that the old primary may hold.
    Waiting {
        reign: Reign,
        until: Duration,
    },
    Opening,
    Saving,
}

impl Node {
    /// Starts a promotion without a manager. [`Self::take_outcome`] says how it ended.
    pub fn promote(&mut self, now: Duration, host: &mut impl Host, promotion: Promotion) {
        match self.rise {
            None if self.is_primary() => self.outcome = Some(Ok(())),
            None | Some(Rise::Electing(_)) => {
                self.end_rise(host, None);
                self.rise = Some(Rise::Electing(Election::new(now, &self.local, promotion)));
            }
            Some(_) => {}
        }
    }

    /// A manager's promotion: stops acknowledging, waits out the lease, and opens epoch `number` under `rule`.
    pub fn lead(&mut self, host: &mut impl Host, number: u64, rule: Rule) -> Result<(), PromotionError> {
        let ours = self.standing(host);
        let reign = Reign { number, by: ours.id.disk };
        if number <= ours.epoch_number() || reign < ours.promised {
            let known = ours.epoch_number().max(ours.promised.number);
            return Err(PromotionError::OldEpoch { asked: number, known });
        }
        self.end_rise(host, None);
        self.become_mirror(host, None, reign);
        self.rule = rule;
        self.rise = Some(Rise::Waiting { reign, until: self.local.lease_granted_until });
        Ok(())
    }

    pub fn take_outcome(&mut self) -> Option<Result<(), PromotionError>> {
        self.outcome.take()
    }

    pub(super) fn end_rise(&mut self, host: &mut impl Host, error: Option<PromotionError>) {
        let Some(mut rise) = self.rise.take() else { return };
        if let Rise::Electing(election) = &mut rise {
            election.close(host);
        }
        self.outcome = error.map(Err);
    }

    pub(super) fn advance_rise(&mut self, now: Duration, host: &mut impl Host) {
        match &mut self.rise {
            Some(Rise::Electing(election)) if host.is_settled() => match election.poll(now, host, &self.local) {
                Ok(Step::Waiting) => {}
                Ok(Step::Mustered(reign)) => {
                    election.claim(now, host, reign);
                    self.become_mirror(host, None, reign);
                }
                Ok(Step::Won { reign, longest, voters }) => {
                    election.close(host);
                    let promotion = election.promotion;
                    self.muster_until = if voters >= self.rule.needed() { Duration::MAX } else { now };
                    self.rise = Some(match longest {
                        None => Rise::Waiting { reign, until: now },
                        Some(from) => {
                            log::info!("taking the longest log from {from}");
                            self.follower = Some(Follower::connect(now, host, &self.local, &from, true));
                            Rise::Pulling { reign, from, promotion }
                        }
                    });
                }
                Err(error) => self.end_rise(host, Some(error)),
            },
            Some(Rise::Pulling { reign, .. }) => {
                if let Some(follower) = self.follower.take_if(|follower| follower.state() == MirrorState::InSync) {
                    follower.close(host);
                    self.rise = Some(Rise::Waiting { reign: *reign, until: now });
                }
            }
            Some(Rise::Waiting { reign, until }) if now >= *until && host.is_settled() => {
                let reign = *reign;
                self.end_mirror_links(host, "this server is opening an epoch");
                // A cut that was under way may have left the log shorter than the backlog thinks.
                let end = host.log().marks.cached;
                if end != self.local.source.backlog.end() {
                    self.local.rewind(host, end);
                }
                self.epoch_first = end.next();
                host.open_epoch(reign.number.max(self.standing(host).epoch_number() + 1), reign);
                host.sync();
                self.rise = Some(Rise::Opening);
            }
            Some(Rise::Opening) if host.log().marks.synced >= self.epoch_first => {
                self.local.update(host, |saved| (saved.role, saved.caught_up) = (Some(Role::Primary), true));
                if !self.local.cache_is_whole {
                    // No mirror may keep cache-only entries that this node missed.
                    self.local.source.restart(host, self.epoch_first);
                }
                (self.local.role, self.local.cache_is_whole) = (Role::Primary, true);
                if self.local.options.managed || self.muster_until == Duration::MAX {
                    self.muster_until = now + MUSTER;
                }
                self.call_at = now;
                self.rise = Some(Rise::Saving);
                self.advance_rise(now, host);
            }
            Some(Rise::Saving) if host.is_settled() => {
                log::info!("now the primary, in epoch {}", self.standing(host).epoch_number());
                (self.rise, self.outcome) = (None, Some(Ok(())));
            }
            _ => {}
        }
    }
}
