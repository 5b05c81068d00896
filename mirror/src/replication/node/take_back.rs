//! A restarted primary takes back from a mirror the writes that its disk has lost.
//!
//! It does so only while it has logged no write of its own since, so all that it gives up is the
//! opening of an epoch. It stays in its term, and stays a primary on disk.

use std::time::Duration;

use super::promotion::{NewEpoch, PromotionStage};
use super::{Node, PROBE_INTERVAL};
use crate::replication::follower::Follower;
use crate::replication::{Host, Role, Standing};

impl Node {
    pub(super) fn take_back(&mut self, now: Duration, host: &mut impl Host, peer: &Standing) {
        let is_free = self.is_primary() && !self.local.options.managed && self.promoting.is_none();
        if !is_free || now < self.take_back_at {
            return;
        }
        let ours = self.standing(host);
        if peer.role == Role::Primary || peer.promised > ours.term || !ours.can_take_back_from(peer) {
            return;
        }
        log::warn!("{} has writes that this server has lost; taking them back", peer.address);
        self.local.source.progress.acknowledged = self.acknowledged(host.log().marks);
        self.end_mirror_links(host, "this server is taking back writes that it has lost");
        // Until it has them, it cannot vouch for what it once acknowledged.
        self.local.update(host, |saved| {
            (saved.role, saved.mirrored, saved.caught_up) = (Some(Role::Primary), true, false);
        });
        self.local.role = Role::Mirror { of: None };
        self.take_back_at = now + PROBE_INTERVAL;
        self.follower = Some(Follower::connect(now, host, &self.local, &peer.address, true));
        let epoch = NewEpoch { term: ours.term, number_min: ours.epoch_number() + 1, is_restart: true };
        self.promoting = Some(PromotionStage::TakingBack(epoch));
    }
}
