//! What a site's primary does in each turn. It is made afresh whenever its role, its slots or its settings change.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_backend::stamp::SiteId;
use nmdb_backend::{Definition, Sequence};
use nmdb_core::{Core, Ticket, WholePages};
use nmdb_view::{Engine, FLUSHED_NOTE};

use super::backlog::Backlog;
use super::channel::Network;
use super::feed::Feed;
use super::libraries;
use super::local::Local;
use super::pull::Pull;
use super::settling::{Settling, reached_at};
use super::upkeep::Upkeep;

/// While sites follow, the journal is synced this often, since they get only what is.
const SYNC_PERIOD: Duration = Duration::from_millis(20);

pub struct Primary {
    pub pulls: Vec<Pull>,
    /// While any site follows, or is expected to.
    pub backlog: Option<Backlog>,
    pub upkeep: Upkeep,
    pub settling: Settling,
    /// How far the followers had got when their last links ended.
    pub last_applied: HashMap<SiteId, Sequence>,
    /// How far enough sites have got, and where the last flush has been dealt with.
    at_sites: Sequence,
    flushed_at: Sequence,
    /// Since when fewer sites than that have all slots.
    lacking_since: Option<Instant>,
    /// The end of the log, and the time, when a sync was last asked for.
    synced: (Sequence, Instant),
    libraries_revision: Option<u64>,
    /// A follower could not apply a patch to a page that it has from another link.
    _whole_pages: WholePages,
}

impl Primary {
    pub fn new(core: &mut Core) -> Self {
        core.set_settled(0);
        Self {
            pulls: Vec::new(),
            backlog: None,
            upkeep: Upkeep::default(),
            settling: Settling::default(),
            last_applied: HashMap::default(),
            at_sites: Sequence(0),
            flushed_at: Sequence(0),
            lacking_since: None,
            synced: (Sequence(0), core.now().instant),
            libraries_revision: None,
            _whole_pages: core.log_whole_pages(),
        }
    }

    pub fn end(self, core: &mut Core, network: &mut dyn Network) {
        self.pulls.into_iter().for_each(|mut pull| pull.close(core, network));
        self.upkeep.end(core);
    }

    pub fn wake(&mut self, ticket: Ticket) {
        self.pulls.iter_mut().flat_map(|pull| &mut pull.receiver).for_each(|receiver| receiver.wake(ticket));
        self.upkeep.wake(ticket);
    }

    /// Keeps a link for each address to pull from.
    pub fn follow(&mut self, core: &mut Core, local: &Local, network: &mut dyn Network) {
        let mut addresses = local.addresses();
        self.pulls.extract_if(.., |pull| !addresses.contains(&pull.address)).for_each(|mut it| it.close(core, network));
        addresses.retain(|address| self.pulls.iter().all(|pull| pull.address != *address));
        self.pulls.extend(addresses.into_iter().map(|address| Pull::new(address, local, core.now().instant)));
    }

    /// All that writes to the log. Returns whether it has more to do at once.
    pub fn write(
        &mut self,
        engine: &mut Engine,
        local: &mut Local,
        network: &mut dyn Network,
        (feeds, conflicts): (&[Feed], &mut u64),
    ) -> bool {
        // Clients' changes of libraries are stamped before another site's can replace them.
        if self.libraries_revision != Some(engine.core.revision(Definition::Library)) {
            libraries::stamp_changes(&mut engine.core);
        }
        let mut has_more = false;
        for index in 0..self.pulls.len() {
            has_more |= self.pulls[index].serve(engine, local, network, (self.settling.barrier, conflicts));
            self.consider_offer(&mut engine.core, local, network, index);
        }
        let had_flush = engine.core.catalog().note(FLUSHED_NOTE).is_some();
        has_more |= self.upkeep.advance(engine, local, self.settling.settled);
        let core = &mut engine.core;
        self.libraries_revision = Some(core.revision(Definition::Library));
        let is_wanted = self.upkeep.wants_settling(core.now().unix_ms) || core.awaits_settling();
        self.settling.advance(core, local, (feeds, &self.pulls), is_wanted);
        if had_flush {
            self.flushed_at = core.journaled();
        }
        has_more
    }

    /// Of the links to one log, only that to its newest primary carries anything.
    fn consider_offer(&mut self, core: &mut Core, local: &Local, network: &mut dyn Network, index: usize) {
        let Some((history, rank)) = self.pulls[index].offer.as_ref().map(|it| (it.history, it.rank)) else { return };
        let same_log =
            |pull: &Pull| pull.receiver.as_ref().filter(|it| it.offer.history == history).map(|it| it.offer.rank);
        if self.pulls.iter().filter_map(same_log).all(|other| other < rank) {
            self.pulls.iter_mut().filter(|pull| same_log(pull).is_some()).for_each(|pull| pull.close(core, network));
            self.pulls[index].start(core, local, network);
        }
    }

    /// Takes the turn's entries for the followers. Returns when the journal is next to be synced for them.
    pub fn read_log(&mut self, core: &mut Core, local: &Local, feeds: &[Feed]) -> Option<Duration> {
        if local.followers().next().is_none() {
            self.backlog = None;
            return None;
        }
        let needed_after = feeds.iter().filter_map(|feed| Some(feed.sender.as_ref()?.through)).min();
        self.backlog.get_or_insert_with(|| Backlog::new(core)).extend(core, needed_after.unwrap_or(Sequence(u64::MAX)));
        needed_after.filter(|_| self.synced.0 < core.journaled())?;
        let period = if local.settings.options.min_sites > 0 { Duration::ZERO } else { SYNC_PERIOD };
        let wait = (self.synced.1 + period).saturating_duration_since(core.now().instant);
        if wait.is_zero() {
            core.sync_soon();
            self.synced = (core.journaled(), core.now().instant);
        }
        Some(wait).filter(|wait| !wait.is_zero())
    }

    /// Writes wait for missing sites only for one timeout, or they would pile up without end.
    pub fn tell_core(&mut self, core: &mut Core, local: &Local, feeds: &[Feed]) {
        let at_sites = self.at_sites(core, local, feeds);
        let is_lacking = self.lacking_since.is_some_and(|since| core.now().instant - since > core.write_timeout());
        core.set_at_sites(at_sites, is_lacking);
    }

    /// How far `--min-sites` lets replies leave. A flush counts once the deletions that it stands for do.
    fn at_sites(&mut self, core: &Core, local: &Local, feeds: &[Feed]) -> Option<Sequence> {
        let index = local.settings.options.min_sites.checked_sub(1)?;
        let slots = local.slots.as_ref().filter(|slots| !slots.is_empty())?;
        // A follower acknowledges the log as a whole, also where it has skipped a bucket that it does not take.
        let shared = core.buckets().iter().filter(|bucket| bucket.is_shared()).count();
        let has_all = |feed: &&Feed| feed.sender.as_ref().is_some_and(|sender| sender.offer.buckets.len() >= shared);
        let mut all: Vec<_> = local
            .peers()
            .map(|peer| reached_at(peer.id, slots, feeds.iter().filter(has_all), |ack| ack.lasting))
            .collect();
        all.sort_by(|one, other| other.cmp(one));
        self.lacking_since =
            all.get(index).is_none_or(|at| at.0 == 0).then(|| self.lacking_since.unwrap_or(core.now().instant));
        let reached =
            all.get(index).filter(|&&at| at >= self.flushed_at && core.catalog().note(FLUSHED_NOTE).is_none());
        self.at_sites = self.at_sites.max(reached.copied().unwrap_or_default());
        Some(self.at_sites)
    }

    pub fn memory_bytes(&self) -> usize {
        let pull = |pull: &Pull| {
            pull.channel.as_ref().map_or(0, |it| it.memory_bytes())
                + pull.receiver.as_ref().map_or(0, |it| it.memory_bytes())
        };
        self.backlog.as_ref().map_or(0, Backlog::memory_bytes) + self.pulls.iter().map(pull).sum::<usize>()
    }
}
