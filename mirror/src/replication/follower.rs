//! The receiving half of a node: one link to one source, from the greeting to its end.
//!
//! Once it has sent `Start`, the log here is a prefix of the source's, unless a full copy is being
//! staged; then the old data stays as it is, and nothing is acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks};

use super::feed::WINDOW;
use super::local::{Consent, Local};
use super::{
    Ack, BEAT, Batch, Host, LEASE, LinkId, LogState, Message, MirrorState, Progress, Role, SILENCE, Standing, Start,
};

/// Batches that multicast delivered ahead of a gap are kept up to this size, and dropped beyond it.
const EARLY_BYTES_MAX: usize = WINDOW as usize;

/// Why a mirror does not follow a server.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Objection {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("it is this server itself")]
    Itself,
    #[error("it is not a primary")]
    NotPrimary,
    #[error("one of the two has the null store and the other has not; give both the same -b")]
    OtherStore,
    #[error("it is a deposed primary, in an older epoch; `nmdb-cli follow --force` takes its data all the same")]
    Deposed,
    #[error("it has another history; `nmdb-cli follow --force` replaces the data here with its data")]
    OtherHistory,
    #[error(
        "it has lost writes that this server holds, and that may have been acknowledged; here, `nmdb-cli promote \
         --force` keeps them, and `nmdb-cli follow --force` drops them"
    )]
    LostWrites,
    #[error("the data here was salvaged, and lacks writes; `nmdb-cli follow --force` replaces it with its data")]
    Salvaged,
    #[error("{0}")]
    Failed(String),
    #[error("it said: {0}")]
    Refused(String),
    #[error("it sent a message out of turn")]
    OutOfTurn,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Greeting,
    /// `Start` waits for a cut and for what was saved.
    Preparing(Start),
    /// `Copy` was asked for, and nothing else will do.
    AwaitingCopy,
    Staging {
        position: Sequence,
    },
    CatchingUp,
    /// Nothing is missing, but the mirror counts only when it would know that after a restart.
    Whole {
        at: Sequence,
    },
    InSync,
}

pub struct Follower {
    pub link: LinkId,
    /// The source is a peer that a candidate takes the longest log from, and need not be a primary.
    pulls: bool,
    phase: Phase,
    /// The id of the source's epoch.
    epoch: u64,
    /// A primary's cache always is, but a peer's need not be.
    source_cache_is_whole: bool,
    /// Encoded messages that wait for the disk. The source's window bounds them.
    inbox: VecDeque<Vec<u8>>,
    /// Batches by the sequence that they follow, with their last sequence.
    early: BTreeMap<Sequence, (Sequence, Vec<u8>)>,
    early_bytes: usize,
    /// How far the source says it has sent, and where its log ends.
    sent: Sequence,
    end: Sequence,
    repair_asked: Option<(Sequence, Duration)>,
    progress: Progress,
    sync_asked: Sequence,
    ack: Ack,
    ack_sent: Option<(Ack, Duration)>,
    pub heard_at: Duration,
}

impl Follower {
    pub fn connect(now: Duration, host: &mut impl Host, local: &Local, address: &str, pulls: bool) -> Self {
        let link = host.connect(address);
        host.send(link, &Message::Standing(local.standing(host)));
        Self {
            link,
            pulls,
            phase: Phase::Greeting,
            epoch: 0,
            source_cache_is_whole: false,
            inbox: VecDeque::new(),
            early: BTreeMap::new(),
            early_bytes: 0,
            sent: Sequence(0),
            end: Sequence(0),
            repair_asked: None,
            progress: Progress::default(),
            sync_asked: Sequence(0),
            ack: Ack { listens: local.options.multicast && !pulls, ..Ack::default() },
            ack_sent: None,
            heard_at: now,
        }
    }

    pub fn close(self, host: &mut impl Host) {
        if matches!(self.phase, Phase::Staging { .. }) {
            host.abandon_copy();
        }
        host.close(self.link);
    }

    pub fn state(&self) -> MirrorState {
        match self.phase {
            Phase::Greeting => MirrorState::Disconnected,
            Phase::AwaitingCopy | Phase::Staging { .. } => MirrorState::Copying,
            Phase::Preparing(_) | Phase::CatchingUp | Phase::Whole { .. } => MirrorState::CatchingUp,
            Phase::InSync => MirrorState::InSync,
        }
    }

    pub fn source_end(&self) -> Sequence {
        self.end
    }

    pub fn hears_multicast(&self) -> bool {
        self.ack.hears
    }

    pub fn handle_message(
        &mut self,
        now: Duration,
        host: &mut impl Host,
        local: &mut Local,
        message: Message<'_>,
    ) -> Result<(), Objection> {
        self.heard_at = now;
        match (self.phase, message) {
            (_, Message::Refuse(reason)) => return Err(Objection::Refused(reason.into())),
            (Phase::Greeting, Message::Standing(source)) => self.prepare(host, local, &source)?,
            (Phase::Greeting | Phase::Preparing(_), _) => return Err(Objection::OutOfTurn),
            (_, Message::Roster(roster)) => local.update(host, |saved| saved.roster = roster),
            (_, Message::Beat { progress, sent, end, stamp }) => {
                (self.sent, self.end, self.ack.stamp) = (sent, end, stamp);
                local.lease_granted_until = now + LEASE;
                self.learn(progress);
            }
            (_, message) if message.weight() == 0 => return Err(Objection::OutOfTurn),
            (_, message) if self.inbox.is_empty() && self.is_ready(host, local) => {
                self.consume(now, host, local, message)?
            }
            (_, message) => {
                let mut frame = Vec::new();
                message.encode(&mut frame);
                self.inbox.push_back(frame);
            }
        }
        Ok(())
    }

    pub fn handle_datagram(&mut self, now: Duration, host: &mut impl Host, local: &mut Local, message: &Message<'_>) {
        let Message::Log { epoch, progress, batch } = *message else { return };
        if !self.ack.listens || self.phase != Phase::InSync || epoch != self.epoch {
            return;
        }
        self.ack.hears = true;
        self.learn(progress);
        if self.inbox.is_empty() && self.is_ready(host, local) {
            self.extend_log(now, host, local, batch);
        } else {
            self.keep_for_later(batch);
        }
    }

    pub fn poll(&mut self, now: Duration, host: &mut impl Host, local: &mut Local) -> Result<(), Objection> {
        if let Phase::Preparing(start) = self.phase {
            self.heard_at = now;
            if host.is_settled() {
                let end = host.log().marks.cached;
                if end != local.source.backlog.end() {
                    local.rewind(host, end);
                }
                let start = match start {
                    Start::Resume { after, .. } if end.0 > after => {
                        return Err(Objection::Failed("the log here could not be cut".into()));
                    }
                    // A cut can leave the log shorter than asked, where it ended in cache-only entries.
                    Start::Resume { cache_is_whole, .. } => Start::Resume { after: end.0, cache_is_whole },
                    other => other,
                };
                host.send(self.link, &Message::Start(start));
                self.phase = if start == Start::Copy { Phase::AwaitingCopy } else { Phase::CatchingUp };
            }
        }
        if now > self.heard_at + SILENCE {
            return Err(Objection::Unreachable);
        }
        if matches!(self.phase, Phase::Greeting | Phase::Preparing(_)) {
            return Ok(());
        }
        while self.is_ready(host, local)
            && let Some(frame) = self.inbox.pop_front()
        {
            let Ok(Some((message, _))) = Message::decode(&frame) else { return Err(Objection::OutOfTurn) };
            self.consume(now, host, local, message)?;
        }
        if self.inbox.is_empty() && self.is_ready(host, local) {
            self.fill_gaps(now, host, local);
        }
        self.acknowledge(now, host, local);
        Ok(())
    }

    /// Decides whether to follow `source`, and makes the log here a prefix of its log if that can be done.
    fn prepare(&mut self, host: &mut impl Host, local: &mut Local, source: &Standing) -> Result<(), Objection> {
        let ours = local.standing(host);
        let (touched, common) = (host.log().touched, ours.common_with(source));
        let doubt = self.doubt(host.log(), local, &ours, source);
        let needs_repair = host.log().is_damaged && local.consent == Consent::DropWrites;
        if source.id == ours.id {
            return Err(Objection::Itself);
        } else if source.role != Role::Primary && !self.pulls {
            return Err(Objection::NotPrimary);
        } else if source.stores != ours.stores {
            return Err(Objection::OtherStore);
        } else if let Some((doubt, _)) = doubt.clone().filter(|(_, needed)| local.consent < *needed) {
            return Err(doubt);
        }
        let starts_over = !self.pulls && (doubt.is_some() || (common.is_none() && !ours.epochs.is_empty()));
        local.update(host, |saved| {
            (saved.mirrored, saved.restarts) = (true, ours.restarts_with(source));
            if starts_over {
                (saved.promised, saved.caught_up) = (source.term, false);
            }
        });
        self.epoch = source.epochs.last().map_or(0, |epoch| epoch.id);
        (self.end, self.source_cache_is_whole) = (Sequence(source.sequence), source.cache_is_whole);
        self.phase = Phase::Preparing(match common.filter(|_| !needs_repair) {
            Some(common) if common.0 == ours.sequence => {
                Start::Resume { after: common.0, cache_is_whole: local.cache_is_whole }
            }
            Some(common) if common >= touched && ours.stores => {
                log::warn!("cutting the log after sequence {common}: {} does not have the rest", source.address);
                host.cut(common);
                local.rewind(host, common);
                Start::Resume { after: common.0, cache_is_whole: false }
            }
            _ => Start::Copy,
        });
        Ok(())
    }

    /// What speaks against making the log here a prefix of the source's, and the consent that outweighs it.
    fn doubt(
        &self,
        log: LogState<'_>,
        local: &Local,
        ours: &Standing,
        source: &Standing,
    ) -> Option<(Objection, Consent)> {
        let Some(common) = ours.common_with(source) else {
            return log.has_data.then_some((Objection::OtherHistory, Consent::ReplaceOtherLog));
        };
        // Only acknowledged entries reach the store, and a safe promotion has all that mirrors had to acknowledge.
        let needed_mirrors = local.options.managed || local.saved.roster.min_mirrors > 0;
        let was_acknowledged = needed_mirrors && common < log.touched && log.touched.0 > local.saved.copied_at;
        let is_lost = source.has_lost_writes_of(ours) || (was_acknowledged && ours.has_writes_after(common));
        let is_deposed = source.term < if self.pulls { ours.term } else { ours.promised };
        match (is_lost, is_deposed) {
            (false, false) => None,
            (false, true) => Some((Objection::Deposed, Consent::ReplaceOtherLog)),
            _ if source.term < ours.term => Some((Objection::Deposed, Consent::DropWrites)),
            _ if ours.was_salvaged_from(source) => Some((Objection::Salvaged, Consent::DropWrites)),
            _ => Some((Objection::LostWrites, Consent::DropWrites)),
        }
    }

    fn consume(
        &mut self,
        now: Duration,
        host: &mut impl Host,
        local: &mut Local,
        message: Message<'_>,
    ) -> Result<(), Objection> {
        self.ack.consumed += message.weight();
        match (self.phase, message) {
            (_, Message::Copy { at, catalog }) => {
                host.begin_copy(catalog);
                self.phase = Phase::Staging { position: at };
            }
            (Phase::Staging { .. }, Message::Records(run)) => host.stage(run),
            (Phase::Staging { position }, Message::Log { batch, .. }) if batch.after == position => {
                host.stage(batch.run);
                self.phase = Phase::Staging { position: batch.through };
            }
            (Phase::Staging { position }, Message::Install { cache_only }) => {
                local.update(host, |saved| (saved.copied_at, saved.copied_cache_only) = (position.0, cache_only));
                host.install_copy(position);
                local.rewind(host, position);
                local.source.progress.acknowledged = Watermarks::default();
                self.phase = Phase::CatchingUp;
            }
            (Phase::AwaitingCopy | Phase::Staging { .. }, _) => return Err(Objection::OutOfTurn),
            (_, Message::Log { progress, batch, .. }) => {
                self.learn(progress);
                self.extend_log(now, host, local, batch);
            }
            (_, Message::DropCache) => {
                host.drop_cache();
                local.rewind(host, local.source.backlog.end());
                (self.early, self.early_bytes) = (BTreeMap::new(), 0);
                self.phase = Phase::CatchingUp;
            }
            (Phase::CatchingUp, Message::Cache(run)) => host.fill_cache(run),
            (Phase::CatchingUp, Message::Whole) => {
                (local.cache_is_whole, local.consent) = (self.source_cache_is_whole, Consent::Nothing);
                host.sync();
                self.phase = Phase::Whole { at: local.source.backlog.end() };
            }
            _ => return Err(Objection::OutOfTurn),
        }
        Ok(())
    }

    fn is_ready(&self, host: &impl Host, local: &Local) -> bool {
        let has_room = if self.state() == MirrorState::Copying { host.has_room_for_copy() } else { host.has_room() };
        host.is_settled() && has_room && !local.source.is_congested
    }

    fn learn(&mut self, progress: Progress) {
        self.progress.acknowledged = self.progress.acknowledged.max(progress.acknowledged);
        self.progress.sync_through = self.progress.sync_through.max(progress.sync_through);
    }

    fn extend_log(&mut self, now: Duration, host: &mut impl Host, local: &mut Local, batch: Batch<'_>) {
        let position = local.source.backlog.end();
        self.end = self.end.max(batch.through);
        if batch.after > position {
            self.keep_for_later(batch);
        } else if batch.through > position {
            let run = batch.past(position).run;
            host.apply(run, batch.through);
            if local.cache_is_whole {
                local.source.publish(now, host, run, batch.through);
            } else {
                // It may have come from the journal, without its cache-only entries.
                local.source.restart(host, batch.through);
            }
        }
    }

    fn keep_for_later(&mut self, batch: Batch<'_>) {
        self.sent = self.sent.max(batch.through);
        if !batch.run.is_empty() && self.early_bytes < EARLY_BYTES_MAX && !self.early.contains_key(&batch.after) {
            self.early_bytes += batch.run.len();
            self.early.insert(batch.after, (batch.through, batch.run.to_vec()));
        }
    }

    fn fill_gaps(&mut self, now: Duration, host: &mut impl Host, local: &mut Local) {
        if !matches!(self.phase, Phase::Whole { .. } | Phase::InSync) {
            return;
        }
        while let Some(first) = self.early.first_entry().filter(|first| *first.key() <= local.source.backlog.end()) {
            let (after, (through, run)) = first.remove_entry();
            self.early_bytes -= run.len();
            self.extend_log(now, host, local, Batch { after, through, run: &run });
        }
        let position = local.source.backlog.end();
        let is_being_repaired = self.repair_asked.is_some_and(|(up_to, at)| position < up_to && now < at + BEAT);
        if self.sent > position && !is_being_repaired {
            host.send(self.link, &Message::Repair(position));
            self.repair_asked = Some((self.sent, now));
            local.repairs += 1;
        }
    }

    fn acknowledge(&mut self, now: Duration, host: &mut impl Host, local: &mut Local) {
        let marks = host.log().marks;
        let is_prefix = !matches!(self.phase, Phase::AwaitingCopy | Phase::Staging { .. }) && host.is_settled();
        if let Phase::Whole { at } = self.phase
            && marks.synced >= at
        {
            local.update(host, |saved| saved.caught_up = true);
            if host.is_settled() {
                (self.phase, local.has_been_current) = (Phase::InSync, true);
            }
        }
        if is_prefix {
            let known = &mut local.source.progress.acknowledged;
            *known = known.max(self.progress.acknowledged.min(Watermarks::all(marks.cached)));
            if self.progress.sync_through.min(marks.cached) > self.sync_asked.max(marks.synced) {
                self.sync_asked = marks.cached;
                host.sync();
            }
            self.ack.marks = marks;
        }
        self.ack.in_sync = self.phase == Phase::InSync;
        // It is repeated because beats may be stuck behind a long message on a slow link.
        if self.ack_sent.is_none_or(|(sent, at)| sent != self.ack || now > at + SILENCE / 4) {
            host.send(self.link, &Message::Ack(self.ack));
            self.ack_sent = Some((self.ack, now));
        }
    }
}
