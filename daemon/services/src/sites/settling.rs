//! Finding out that the other sites have something, and that nothing older can still come from them.
//!
//! A round notes where the log ends. It waits until every follower has saved that position for good, and then sends a barrier through
//! every link that this partition pulls from. Once those are back, no state from before the round can arrive any more.

use std::time::{Duration, Instant};

use nmdb_backend::Sequence;
use nmdb_backend::stamp::SiteId;
use nmdb_core::Core;
use nmdb_mirror::cluster::Slots;

use super::feed::Feed;
use super::local::Local;
use super::message::Ack;
use super::notes;
use super::pull::Pull;

const PAUSE: Duration = Duration::from_millis(500);

/// The highest version, and the time, when a round began.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Settled {
    pub version: u64,
    pub unix_ms: u64,
}

#[derive(Default)]
pub struct Settling {
    /// That of the last round that has ended.
    pub settled: Settled,
    /// The round under way, with the end of the log until the followers have it.
    round: Option<(Settled, Option<Sequence>)>,
    not_before: Option<Instant>,
    pub barrier: u64,
}

/// How far a site has got in all of these slots, by the `place` that each of its links has acknowledged.
pub fn reached_at<'f>(
    site: SiteId,
    slots: &Slots,
    feeds: impl IntoIterator<Item = &'f Feed>,
    place: fn(&Ack) -> u64,
) -> Sequence {
    let own = feeds.into_iter().filter(|feed| feed.follower.as_ref().is_some_and(|follower| follower.id == site));
    let mut links: Vec<_> =
        own.filter_map(|feed| Some((place(&feed.ack), &feed.sender.as_ref()?.offer.slots))).collect();
    links.sort_by_key(|(place, _)| std::cmp::Reverse(*place));
    let mut missing = slots.clone();
    let last = links.into_iter().find(|(_, covered)| {
        missing = missing.without(covered);
        missing.is_empty()
    });
    Sequence(last.map_or(0, |(place, _)| place))
}

impl Settling {
    /// The place that the followers are waited for to save, or 0.
    pub fn awaited(&self) -> Sequence {
        self.round.and_then(|(_, end)| end).unwrap_or_default()
    }

    /// Rounds begin only while one `is_wanted`.
    pub fn advance(&mut self, core: &mut Core, local: &Local, (feeds, pulls): (&[Feed], &[Pull]), is_wanted: bool) {
        let (Some(slots), now) = (local.linked_slots(core), core.now()) else { return };
        if self.round.is_none() && is_wanted && self.not_before.is_none_or(|at| now.instant >= at) {
            let begun = Settled { version: core.catalog().highest_version(), unix_ms: now.unix_ms };
            self.round = Some((begun, Some(core.journaled())));
        }
        let Some((begun, end)) = &mut self.round else { return };
        let is_anyone_unknown = local.settings.options.follows.iter().any(|it| !local.known.reached.contains(it));
        let have_all = |end: &mut Sequence| {
            local.followers().all(|peer| reached_at(peer.id, slots, feeds, |ack| ack.saved) >= *end)
        };
        if !is_anyone_unknown && let Some(end) = end.take_if(have_all) {
            notes::write(core, &[(notes::SETTLED, Some(notes::json(&end.0)))]);
            self.barrier += 1;
        }
        let has_passed = |site| {
            let mut receivers = pulls.iter().filter_map(|pull| pull.receiver.as_ref()).filter(|it| it.site == site);
            let missing = receivers.try_fold(slots.clone(), |missing, receiver| {
                (receiver.barrier == self.barrier).then(|| missing.without(&receiver.covered))
            });
            missing.is_some_and(|missing| missing.is_empty())
        };
        if end.is_none() && local.sources().all(|peer| has_passed(peer.id)) {
            (self.settled, self.round, self.not_before) = (*begun, None, Some(now.instant + PAUSE));
            core.set_settled(self.settled.version);
        }
    }
}
