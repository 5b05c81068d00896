//! Sends the log to one reader, and first whatever else that reader lacks.
//!
//! Slices of the store and of the cache travel between batches of the log. A slice is never older
//! than the log sent before it, and entries hold results, so the reader converges by applying both
//! in order. It is exact once the log has passed the point at which the last slice was read.

use std::time::Duration;

use nmdb_backend::Sequence;
use nmdb_backend::directory::FORMAT_VERSION;
use serde::Serialize;

use super::backlog::ReplicationBacklog;
use super::{Ack, Batch, Host, LinkId, Message, NodeId, Progress, Read, SILENCE, SLICE_BYTES, Start};

/// With this much weight unconsumed, nothing more is sent. It bounds the queues at both ends.
pub const WINDOW: u64 = 2 << 20;
/// A reader that consumes nothing for this long no longer slows writers down.
const STALL: Duration = Duration::from_millis(500);
/// A snapshot's reader answers no beats, and may be writing to a slow disk or a pipe.
const SNAPSHOT_SILENCE: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Eq)]
enum Phase {
    Store {
        cursor: Vec<u8>,
    },
    StoreSent {
        exact_at: Sequence,
    },
    /// The reader's cache is empty, and the backlog does not reach its position yet.
    Journal,
    Cache {
        cursor: u128,
    },
    CacheSent {
        exact_at: Sequence,
    },
    Live,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MirrorState {
    Disconnected,
    Copying,
    CatchingUp,
    InSync,
}

/// A mirror as its source sees it.
#[derive(Clone, Debug, Serialize)]
pub struct MirrorStatus {
    pub id: NodeId,
    pub address: String,
    pub state: MirrorState,
    pub sequence: u64,
    /// How many groups its journal is behind.
    pub lag: u64,
    pub multicast: bool,
}

/// What all the feeds of a source share.
pub struct Origin<'a> {
    pub backlog: &'a ReplicationBacklog,
    pub epoch: u64,
    pub progress: Progress,
}

pub struct Feed {
    pub link: LinkId,
    /// `None` for a snapshot.
    pub mirror: Option<(NodeId, String)>,
    /// The newest format that the mirror can read.
    pub format: u32,
    pub ack: Ack,
    pub sent: Sequence,
    phase: Phase,
    ends_when_whole: bool,
    /// The host is reading for this feed. No log is sent meanwhile, lest it overtake the slice.
    reading: bool,
    weight_sent: u64,
    /// An acknowledgement with less consumed than this is from before the latest `Whole`.
    whole_at_weight: u64,
    log_since_slice: usize,
    /// While it reads the journal, writers wait if the reader is further behind than this. It
    /// shrinks as the reader advances, so the reader catches up under any load.
    lag_allowed: Option<u64>,
    heard_at: Duration,
    advanced_at: Duration,
}

impl Feed {
    pub fn new(
        now: Duration,
        host: &mut impl Host,
        link: LinkId,
        mirror: Option<(NodeId, String)>,
        start: Start,
        end: Sequence,
    ) -> Self {
        let mut feed = Self {
            link,
            mirror,
            format: FORMAT_VERSION,
            ack: Ack::default(),
            sent: end,
            phase: Phase::CacheSent { exact_at: end },
            ends_when_whole: start == Start::Snapshot,
            reading: false,
            weight_sent: 0,
            whole_at_weight: 0,
            log_since_slice: 0,
            lag_allowed: None,
            heard_at: now,
            advanced_at: now,
        };
        match start {
            Start::Resume { after, cache_is_whole } if after <= end.0 => {
                feed.sent = Sequence(after);
                if !cache_is_whole {
                    feed.drop_cache(host);
                }
            }
            _ => feed.begin_copy(host, end),
        }
        feed
    }

    pub fn is_in_sync(&self) -> bool {
        self.phase == Phase::Live && self.ack.in_sync && self.ack.consumed >= self.whole_at_weight
    }

    pub fn takes_multicast(&self) -> bool {
        self.is_in_sync() && self.ack.hears
    }

    pub fn is_silent(&self, now: Duration) -> bool {
        now > self.heard_at + if self.mirror.is_some() { SILENCE } else { SNAPSHOT_SILENCE }
    }

    /// The position after which the backlog should be kept, even if writers must wait for that.
    pub fn holds_backlog(&self, now: Duration, backlog: &ReplicationBacklog) -> Option<Sequence> {
        let position = if self.takes_multicast() { self.sent.min(self.ack.marks.cached) } else { self.sent };
        (self.is_advancing(now) && backlog.reaches(position)).then_some(position)
    }

    pub fn is_losing_ground(&self, now: Duration, end: Sequence) -> bool {
        self.is_advancing(now) && self.lag_allowed.is_some_and(|allowed| end.0 - self.sent.0 > allowed)
    }

    fn is_advancing(&self, now: Duration) -> bool {
        now < self.advanced_at + STALL
    }

    pub fn status(&self, end: Sequence) -> Option<MirrorStatus> {
        let (id, address) = self.mirror.clone()?;
        let (state, sequence) = match self.phase {
            Phase::Store { .. } | Phase::StoreSent { .. } => (MirrorState::Copying, 0),
            _ if self.is_in_sync() => (MirrorState::InSync, self.ack.marks.cached.0),
            _ => (MirrorState::CatchingUp, self.ack.marks.cached.0),
        };
        let lag = end.0.saturating_sub(sequence.min(self.ack.marks.written.0));
        Some(MirrorStatus { id, address, state, sequence, lag, multicast: self.takes_multicast() })
    }

    pub fn handle_ack(&mut self, now: Duration, ack: Ack) {
        if ack.consumed > self.ack.consumed || ack.marks.cached > self.ack.marks.cached || ack.marks.cached == self.sent
        {
            self.advanced_at = now;
        }
        self.heard_at = now;
        self.ack = ack;
    }

    pub fn handle_repair(&mut self, after: Sequence) {
        // In any other phase the stream has already been rewound, and multicast is not in use.
        if self.phase == Phase::Live {
            self.sent = self.sent.min(after);
        }
    }

    pub fn handle_read(&mut self, host: &mut impl Host, origin: &Origin<'_>, read: Read) -> Result<(), String> {
        self.reading = false;
        let end = origin.backlog.end();
        match read {
            Read::Journal { run, through } => {
                let gained = (through.0 - self.sent.0).div_ceil(4);
                self.lag_allowed = self.lag_allowed.map(|allowed| allowed.saturating_sub(gained));
                self.send_log(host, origin, Batch { after: self.sent, through, run: &run });
            }
            Read::Gone if self.mirror.is_some() => self.begin_copy(host, end),
            Read::Gone => return Err("the snapshot was read too slowly to keep up with the writes".into()),
            Read::Records { run, next } => {
                self.send(host, &Message::Records(&run));
                self.log_since_slice = 0;
                self.phase = next.map_or(Phase::StoreSent { exact_at: end }, |cursor| Phase::Store { cursor });
            }
            Read::Failed(cause) => return Err(cause),
        }
        Ok(())
    }

    /// Sends what the window has room for. Returns whether it stopped only to let the loop turn.
    pub fn pump(&mut self, host: &mut impl Host, origin: &Origin<'_>) -> bool {
        let (backlog, mut walked) = (origin.backlog, false);
        // This does not wait for the window: a mirror that is stuck must stop counting as in sync.
        if matches!(self.phase, Phase::Cache { .. } | Phase::CacheSent { .. } | Phase::Live)
            && !backlog.reaches(self.sent)
        {
            self.drop_cache(host);
        }
        while !self.reading && self.weight_sent.saturating_sub(self.ack.consumed) < WINDOW {
            let at_end = self.sent == backlog.end();
            let slice_is_due = at_end || self.log_since_slice >= SLICE_BYTES;
            if backlog.reaches(self.sent) {
                self.lag_allowed = None;
            }
            match self.phase {
                Phase::Store { ref cursor } if slice_is_due => {
                    host.scan_store(self.link, cursor);
                    self.reading = true;
                }
                Phase::StoreSent { exact_at } if self.sent >= exact_at => {
                    let cache_only = self.sent.0.saturating_sub(host.log().journaled.0);
                    self.send(host, &Message::Install { cache_only });
                    self.drop_cache(host);
                }
                Phase::Journal if backlog.reaches(self.sent) => self.phase = Phase::Cache { cursor: 0 },
                Phase::Cache { cursor } if slice_is_due => {
                    if std::mem::replace(&mut walked, true) {
                        return true;
                    }
                    self.send_cache_slice(host, cursor, backlog.end());
                }
                Phase::CacheSent { exact_at } if self.sent >= exact_at => {
                    self.send(host, &Message::Whole);
                    self.whole_at_weight = self.weight_sent;
                    self.phase = Phase::Live;
                }
                _ if at_end || self.is_finished() => break,
                _ => match backlog.after(self.sent) {
                    Some(batch) => self.send_log(host, origin, batch),
                    None => {
                        self.lag_allowed.get_or_insert(backlog.end().0 - self.sent.0);
                        host.read_journal(self.link, self.sent);
                        self.reading = true;
                    }
                },
            }
        }
        false
    }

    /// Whether this is a snapshot that does not stay open, and all of it has been sent.
    pub fn is_finished(&self) -> bool {
        self.ends_when_whole && self.phase == Phase::Live
    }

    fn begin_copy(&mut self, host: &mut impl Host, end: Sequence) {
        if let Some((_, address)) = &self.mirror {
            log::info!("mirror {address} needs a full copy");
        }
        let catalog = host.catalog();
        self.send(host, &Message::Copy { at: end, catalog: &catalog });
        self.sent = end;
        self.phase = Phase::Store { cursor: Vec::new() };
    }

    fn drop_cache(&mut self, host: &mut impl Host) {
        self.send(host, &Message::DropCache);
        self.phase = Phase::Journal;
    }

    fn send_cache_slice(&mut self, host: &mut impl Host, cursor: u128, end: Sequence) {
        let mut run = Vec::new();
        let next = host.walk_cache(cursor, &mut run);
        if !run.is_empty() {
            self.send(host, &Message::Cache(&run));
        }
        self.log_since_slice = 0;
        self.phase = next.map_or(Phase::CacheSent { exact_at: end }, |cursor| Phase::Cache { cursor });
    }

    fn send_log(&mut self, host: &mut impl Host, origin: &Origin<'_>, batch: Batch<'_>) {
        self.send(host, &Message::Log { epoch: origin.epoch, progress: origin.progress, batch });
        self.sent = batch.through;
        self.log_since_slice += batch.run.len();
    }

    fn send(&mut self, host: &mut impl Host, message: &Message<'_>) {
        self.weight_sent += message.weight();
        host.send(self.link, message);
    }
}
