//! Watermarks: how far the log is durable and mirrored, and so which replies may leave.

use std::time::{Duration, Instant};

use nmdb_backend::{KeyHash, Watermarks};
use nmdb_base::Histogram;
use nmdb_disk::{Disk, Job, MirrorJob};
use nmdb_transport::{Level, Refusal, RefusalKind};

use super::Core;

impl Core {
    /// Replies that need no more than this may leave.
    #[inline]
    pub fn acknowledged(&self) -> &Watermarks {
        &self.acknowledged
    }

    /// How far the log has got on this server.
    pub fn local_watermarks(&self) -> Watermarks {
        self.log.local()
    }

    /// Says how far the mirrors that must acknowledge have got, or that none must. It counts from the next flush.
    pub fn set_mirrored(&mut self, mirrored: Option<Watermarks>) {
        self.log.mirrored = mirrored;
    }

    /// What a reply that looked at this key must wait for.
    #[inline]
    pub fn need_of(&self, hash: KeyHash) -> Option<Watermarks> {
        self.unconfirmed.need_of(hash)
    }

    /// What a reply that looked at a whole keyspace must wait for.
    pub fn need_of_all(&self) -> Watermarks {
        self.unconfirmed.need_of_all()
    }

    /// Says that a service waits for `need` as a reply would, so that mirrors sync for it without delay.
    pub fn await_watermarks(&mut self, need: Watermarks) {
        self.unconfirmed.add(std::iter::empty(), need);
    }

    /// Has the journal synced up to its end without delay.
    pub fn sync_soon(&mut self) {
        self.post(Job::Mirror(MirrorJob::Sync));
    }

    pub fn write_timeout(&self) -> Duration {
        self.write_timeout
    }

    pub fn set_write_timeout(&mut self, timeout: Duration) {
        self.write_timeout = timeout;
    }

    pub fn set_durability(&mut self, bucket: usize, level: Level) {
        self.buckets[bucket].settings.durability = level;
    }

    /// How long replies have waited, if that outlasted their turn.
    pub fn holds(&self) -> &Histogram {
        &self.holds
    }

    /// As [`confirm`](Self::confirm), for this many replies whose needs are acknowledged. Returns whether they may leave.
    #[inline]
    pub fn confirm_many(&mut self, count: usize, held_at: Instant) -> bool {
        let is_whole = self.following.cut_at.is_none_or(|cut_at| held_at > cut_at);
        if is_whole && held_at != self.now.instant {
            self.holds.record(self.now.instant - held_at, count as u32);
        }
        is_whole
    }

    /// What becomes of a reply that waits for `need` since `held_at`: `None` while it waits on.
    #[inline]
    pub fn confirm(&mut self, need: &Watermarks, held_at: Instant) -> Option<Result<(), Refusal>> {
        let (has_need, waited) = (*need != Watermarks::default(), || self.now.instant - held_at);
        let is_cut = self.following.cut_at.is_some_and(|cut_at| held_at <= cut_at && has_need);
        if !is_cut && self.acknowledged.covers(need) {
            if has_need {
                self.confirm_many(1, held_at);
            }
            return Some(Ok(()));
        }
        let cause = match self.disk().and_then(Disk::failure) {
            _ if is_cut => "this server is no longer the primary".into(),
            Some(failure) if !self.log.local().covers(need) => format!("the journal fails: {failure}"),
            _ if waited() < self.write_timeout => return None,
            _ if self.log.acknowledged().covers(need) => {
                format!("the other sites took more than {:?}", self.write_timeout)
            }
            _ if self.log.local().covers(need) => format!("the mirrors took more than {:?}", self.write_timeout),
            _ => format!("the disk took more than {:?}", self.write_timeout),
        };
        self.counters.replies_unconfirmed += 1;
        let message = format!("a write is not confirmed, and may yet take effect; {cause}");
        Some(Err(Refusal::new(RefusalKind::Unknown, message)))
    }

    pub(super) fn refresh_watermarks(&mut self) {
        self.acknowledged = self.held_for_sites(self.log.acknowledged());
        self.unconfirmed.confirm(&self.acknowledged);
    }
}
