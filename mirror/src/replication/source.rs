//! The sending half of a node: its backlog, and a feed for each reader.

use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks, entry};

use super::backlog::ReplicationBacklog;
use super::feed::{Feed, Origin};
use super::{BEAT, Batch, Host, LinkId, Message, NodeId, Progress, Read};

/// The most entry bytes in one datagram. TIPC's limit is 66000.
const DATAGRAM_RUN_BYTES_MAX: usize = 65_000;
/// How soon mirrors learn of an acknowledgement when no batch follows to carry it.
const PROGRESS_DELAY: Duration = Duration::from_millis(5);

pub struct Source {
    pub backlog: ReplicationBacklog,
    pub feeds: Vec<Feed>,
    pub progress: Progress,
    /// Writers should wait, because a reader that is advancing would otherwise be left behind.
    pub is_congested: bool,
    multicasts: bool,
    /// The progress that mirrors were last sent, and when.
    told: (Progress, Duration),
    beat_at: Duration,
}

impl Source {
    pub fn new(backlog: ReplicationBacklog, acknowledged: Watermarks, multicasts: bool) -> Self {
        let progress = Progress { acknowledged, sync_through: Sequence(0) };
        let told = (progress, Duration::ZERO);
        Self { backlog, feeds: Vec::new(), progress, is_congested: false, multicasts, told, beat_at: Duration::ZERO }
    }

    pub fn feed(&mut self, link: LinkId) -> Option<&mut Feed> {
        self.feeds.iter_mut().find(|feed| feed.link == link)
    }

    pub fn in_sync(&self) -> impl Iterator<Item = (NodeId, &Feed)> + Clone {
        self.feeds.iter().filter(|feed| feed.is_in_sync()).filter_map(|feed| Some((feed.mirror.as_ref()?.0, feed)))
    }

    /// Ends the feeds that `which` picks, telling their readers why.
    pub fn end_feeds(&mut self, host: &mut impl Host, reason: &str, which: impl Fn(&Feed) -> bool) {
        for feed in self.feeds.extract_if(.., |feed| which(feed)) {
            if let Some((_, address)) = &feed.mirror {
                log::info!("dropped mirror {address}: {reason}");
            }
            host.send(feed.link, &Message::Refuse(reason));
            host.close(feed.link);
        }
    }

    /// Starts again from `end`, because the log or the cache was replaced under the readers.
    pub fn restart(&mut self, host: &mut impl Host, end: Sequence) {
        self.end_feeds(host, "this server is catching up with its primary", |_| true);
        self.backlog.reset(end);
    }

    /// Adds to the log's end, and multicasts that once for all the mirrors that are waiting there.
    pub fn publish(&mut self, now: Duration, host: &mut impl Host, run: &[u8], through: Sequence) {
        let batch = Batch { after: self.backlog.end(), through, run };
        self.backlog.push(run, through);
        self.told = (self.progress, now);
        let waits = |feed: &Feed| feed.takes_multicast() && feed.sent == batch.after;
        if self.multicasts
            && self.feeds.iter().any(waits)
            && let Some(datagrams) = datagrams(batch)
        {
            for batch in datagrams {
                host.multicast(&Message::Log { epoch: epoch_id(host), progress: self.progress, batch });
            }
            self.feeds.iter_mut().filter(|feed| waits(feed)).for_each(|feed| feed.sent = through);
        }
    }

    pub fn handle_read(&mut self, host: &mut impl Host, link: LinkId, read: Read) {
        let origin = Origin { backlog: &self.backlog, epoch: epoch_id(host), progress: self.progress };
        if let Some(feed) = self.feeds.iter_mut().find(|feed| feed.link == link)
            && let Err(cause) = feed.handle_read(host, &origin, read)
        {
            self.end_feeds(host, &cause, |feed| feed.link == link);
        }
    }

    /// Returns how soon it wants to be polled again.
    pub fn poll(&mut self, now: Duration, host: &mut impl Host) -> Duration {
        self.end_feeds(host, "it stopped answering", |feed| feed.is_silent(now));
        let origin = Origin { backlog: &self.backlog, epoch: epoch_id(host), progress: self.progress };
        let mut has_more = false;
        for feed in &mut self.feeds {
            has_more |= feed.pump(host, &origin);
        }
        self.feeds.retain(|feed| !feed.is_finished());

        let end = self.backlog.end();
        let held = self.feeds.iter().filter_map(|feed| feed.holds_backlog(now, &self.backlog)).min();
        self.backlog.trim(held.unwrap_or(end));
        self.is_congested =
            self.backlog.is_over_limit() || self.feeds.iter().any(|feed| feed.is_losing_ground(now, end));

        let (told, told_at) = self.told;
        if told.sync_through != self.progress.sync_through {
            self.beat_soon();
        } else if told.acknowledged != self.progress.acknowledged && !self.feeds.is_empty() {
            let due = told_at + PROGRESS_DELAY;
            if now < due && now < self.beat_at {
                return if has_more { Duration::ZERO } else { due - now };
            }
            self.beat_soon();
        }
        if now >= self.beat_at {
            self.beat(now, host);
        }
        if has_more { Duration::ZERO } else { self.beat_at - now }
    }

    pub fn beat_soon(&mut self) {
        self.beat_at = Duration::ZERO;
    }

    fn beat(&mut self, now: Duration, host: &mut impl Host) {
        let (progress, end) = (self.progress, self.backlog.end());
        for feed in self.feeds.iter().filter(|feed| feed.mirror.is_some()) {
            host.send(feed.link, &Message::Beat { progress, sent: feed.sent, end, stamp: now.as_micros() as u64 });
        }
        // A mirror is switched to multicast only once it has shown that multicast reaches it.
        if self.multicasts && self.feeds.iter().any(|feed| feed.ack.listens && !feed.ack.hears) {
            let batch = Batch { after: Sequence(0), through: Sequence(0), run: &[] };
            host.multicast(&Message::Log { epoch: epoch_id(host), progress, batch });
        }
        self.told = (progress, now);
        self.beat_at = now + BEAT;
    }
}

fn epoch_id(host: &impl Host) -> u64 {
    host.log().epochs.last().map_or(0, |epoch| epoch.id)
}

/// Splits a batch between groups, or returns `None` if one group is too large for a datagram.
fn datagrams(mut rest: Batch<'_>) -> Option<Vec<Batch<'_>>> {
    let mut datagrams = Vec::new();
    while rest.run.len() > DATAGRAM_RUN_BYTES_MAX {
        let (mut offset, mut last, mut boundary) = (0, rest.after, (0, rest.after));
        for (entry, bytes) in entry::entries(rest.run) {
            if offset > DATAGRAM_RUN_BYTES_MAX {
                break;
            }
            if entry.sequence != last {
                boundary = (offset, last);
            }
            (offset, last) = (offset + bytes.len(), entry.sequence);
        }
        let (length, through) = Some(boundary).filter(|(length, _)| *length > 0)?;
        datagrams.push(Batch { after: rest.after, through, run: &rest.run[..length] });
        rest = Batch { after: through, through: rest.through, run: &rest.run[length..] };
    }
    datagrams.push(rest);
    Some(datagrams)
}
