//! The budget for requests that are being received.
//!
//! A request beyond a stream's own few bytes is read only once room for all of it is set aside. Until then it stays in
//! the kernel, which also tells whose client is keeping up: such a stream is *eager*. The others share half the budget,
//! and give back the room that they have not filled when an eager one waits. One request at a time may go beyond the
//! budget, so that each can be finished, whatever its size and whatever the others hold.
//!
//! So that pipelines need few reads, streams also read ahead while the budget is not overdrawn by half. What they
//! cannot use at once then counts as theirs.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_requests::LARGE_BYTES;
use nmdb_transport::reactor::{Reactor, Stream, StreamId};

use super::{HOG_TIME, OWN_BYTES, Progress, STRIDE_BYTES};

/// Room that is set aside goes to an eager stream after this long without a stride.
const LAPSE_TIME: Duration = Duration::from_millis(100);
/// The kernel is asked again about a waiting stream after a quarter of its wait so far, within these bounds.
const CHECK_PAUSE_MIN: Duration = Duration::from_millis(1);
const CHECK_PAUSE_MAX: Duration = Duration::from_secs(1);
/// After this long, room is made for a stream that is not eager too, since the kernel may just hold no more for it.
const OVERDUE_TIME: Duration = Duration::from_secs(10);

/// What a stream needs after it has been served.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    /// The length that its input has, and the one that it must reach, which is 0 unless a request is incomplete.
    pub held: usize,
    pub needed: usize,
    /// How far it could use input that is read ahead.
    pub ahead: usize,
    pub has_consumed: bool,
    /// It waits for the server, and for a limited time.
    pub is_excused: bool,
}

impl Demand {
    /// Sets the limit of a stream that needs no claim, or returns false.
    #[inline]
    pub fn is_met_alone(&self, stream: &mut Stream) -> bool {
        stream.set_input_limit(OWN_BYTES);
        stream.allow_read_ahead(self.ahead);
        self.needed.max(self.held) <= OWN_BYTES
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It has what it needs.
    Supplied,
    /// It is in `checks` under this time.
    Waiting {
        since: Instant,
        check_at: Instant,
    },
    Eager,
}

struct Claim {
    demand: Demand,
    drawn: usize,
    state: State,
    progress: Progress,
}

impl Claim {
    fn is_idle_for(&self, time: Duration, now: Instant) -> bool {
        !self.demand.is_excused && self.state != State::Eager && self.progress.has_stood_for(time, now)
    }

    /// Whether the kernel has the rest of the request or, of a large one, a stride.
    fn is_keeping_up(&self, id: StreamId, reactor: &Reactor) -> bool {
        let rest = self.demand.needed.saturating_sub(self.demand.held);
        rest > 0 && reactor.has_arrived(id, if rest > LARGE_BYTES { STRIDE_BYTES } else { rest })
    }
}

pub struct RequestBuffers {
    bytes_max: usize,
    claims: HashMap<StreamId, Claim>,
    /// What all have drawn but `beyond`, which is the one that the budget does not hold.
    drawn: usize,
    beyond: Option<StreamId>,
    checks: BTreeMap<(Instant, usize), StreamId>,
    eager: VecDeque<StreamId>,
    /// There is more room, or another eager stream, since those were last gone through.
    is_worth_trying: bool,
    has_overdue: bool,
    /// How often room has been taken from idle streams. Every other time the newest eager stream gets it, so that a long
    /// line of their like delays a newcomer only briefly.
    reclaims: u64,
    prefers_newest: bool,
}

impl RequestBuffers {
    pub fn new(bytes_max: usize) -> Self {
        Self {
            bytes_max,
            claims: HashMap::default(),
            drawn: 0,
            beyond: None,
            checks: BTreeMap::new(),
            eager: VecDeque::new(),
            is_worth_trying: false,
            has_overdue: false,
            reclaims: 0,
            prefers_newest: false,
        }
    }

    /// When `supply` has work without any event.
    #[inline]
    pub fn next_check(&self) -> Option<Instant> {
        self.checks.first_key_value().map(|((at, _), _)| *at)
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.is_worth_trying && !self.eager.is_empty()
    }

    /// What all streams together may read in a turn beyond what they have drawn.
    #[inline]
    pub fn read_ahead(&self) -> usize {
        (self.bytes_max + self.bytes_max / 2).saturating_sub(self.drawn)
    }

    /// Notes what a stream needs, and sets its limit. Returns whether it has a claim now.
    pub fn note(&mut self, id: StreamId, stream: &mut Stream, demand: Demand, now: Instant) -> bool {
        if demand.is_met_alone(stream) {
            self.remove(id);
            return false;
        } else if demand.has_consumed {
            self.remove(id);
        }
        let new = || Claim { demand, drawn: 0, state: State::Supplied, progress: Progress::new(now) };
        let claim = self.claims.entry(id).or_insert_with(new);
        let before = std::mem::replace(&mut claim.demand, demand);
        claim.progress.add(demand.held.saturating_sub(before.held), now);
        if before.is_excused {
            claim.progress = Progress::new(now);
        }
        if demand.held > claim.drawn.max(OWN_BYTES) {
            self.drawn += if self.beyond == Some(id) { 0 } else { demand.held - claim.drawn };
            claim.drawn = demand.held;
        }
        let (is_covered, state) = (demand.needed <= claim.drawn, claim.state);
        if demand.needed == 0 {
            self.set_state(id, State::Supplied);
        } else if state == State::Supplied && !self.draw(id, is_covered, now) && !is_covered {
            self.set_state(id, State::Waiting { since: now, check_at: now });
        }
        let claim = &self.claims[&id];
        stream.set_input_limit(claim.drawn.max(OWN_BYTES));
        stream.allow_read_ahead(if claim.state == State::Supplied { demand.ahead } else { 0 });
        true
    }

    pub fn remove(&mut self, id: StreamId) {
        self.set_state(id, State::Supplied);
        let Some(Claim { drawn, .. }) = self.claims.remove(&id) else { return };
        if self.beyond.take_if(|beyond| *beyond == id).is_none() {
            self.drawn -= drawn;
        }
        self.is_worth_trying |= drawn > 0;
    }

    /// Keeps `checks` and `eager` in step.
    fn set_state(&mut self, id: StreamId, state: State) {
        let Some(claim) = self.claims.get_mut(&id) else { return };
        match std::mem::replace(&mut claim.state, state) {
            State::Supplied => {}
            State::Waiting { check_at, .. } => drop(self.checks.remove(&(check_at, id.index()))),
            State::Eager => drop(self.eager.iter().position(|&other| other == id).map(|at| self.eager.remove(at))),
        }
        match state {
            State::Supplied => {}
            State::Waiting { check_at, .. } => drop(self.checks.insert((check_at, id.index()), id)),
            State::Eager => {
                self.eager.push_back(id);
                self.is_worth_trying = true;
            }
        }
    }

    /// Sets aside what the stream needs, if it may have that. With `may_fill` it may take any room that is free.
    fn draw(&mut self, id: StreamId, may_fill: bool, now: Instant) -> bool {
        let Some(claim) = self.claims.get_mut(&id) else { return false };
        // A little more, since a decoder may learn the length of a request only part by part.
        let more = if self.drawn + LARGE_BYTES <= self.bytes_max { LARGE_BYTES } else { OWN_BYTES };
        let wanted = claim.drawn.max(claim.demand.needed + claim.demand.needed.min(more));
        if self.beyond != Some(id) {
            let (others, half) = (self.drawn - claim.drawn, self.bytes_max / 2);
            if !may_fill && !self.eager.is_empty() && wanted > 2 * LARGE_BYTES {
                return false;
            } else if others + wanted <= if may_fill { self.bytes_max } else { half } {
                self.drawn = others + wanted;
            } else if self.beyond.is_none() && (claim.state == State::Eager || wanted > half) {
                (self.drawn, self.beyond) = (others, Some(id));
            } else {
                return false;
            }
        }
        claim.drawn = wanted;
        if claim.state != State::Supplied {
            claim.progress = Progress::new(now);
            self.set_state(id, State::Supplied);
        }
        true
    }

    /// Gives the waiting streams what there is room for. Call it before the reactor's flush.
    #[inline]
    pub fn supply(&mut self, reactor: &mut Reactor, now: Instant) {
        if self.next_check().is_some_and(|at| at <= now) {
            self.check_waiting(reactor, now);
        }
        if std::mem::take(&mut self.is_worth_trying) && !self.eager.is_empty() {
            let mut line = Vec::from(self.eager.clone());
            if self.prefers_newest {
                line.reverse();
            }
            for id in line {
                self.prefers_newest &= !self.grant(id, true, reactor, now);
            }
        }
    }

    fn check_waiting(&mut self, reactor: &mut Reactor, now: Instant) {
        while let Some((_, &id)) = self.checks.first_key_value().filter(|((at, _), _)| *at <= now) {
            let claim = &self.claims[&id];
            let State::Waiting { since, .. } = claim.state else { unreachable!("only waiting streams are checked") };
            if claim.is_keeping_up(id, reactor) {
                self.set_state(id, State::Eager);
            } else if !self.grant(id, false, reactor, now) {
                self.has_overdue |= now - since >= OVERDUE_TIME;
                let check_at = now + ((now - since) / 4).clamp(CHECK_PAUSE_MIN, CHECK_PAUSE_MAX);
                self.set_state(id, State::Waiting { since, check_at });
            }
        }
    }

    fn grant(&mut self, id: StreamId, may_fill: bool, reactor: &mut Reactor, now: Instant) -> bool {
        let has_drawn = self.draw(id, may_fill, now);
        if has_drawn && let Some(stream) = reactor.stream(id) {
            stream.set_input_limit(self.claims[&id].drawn);
        }
        has_drawn
    }

    /// If a stream waits for room, takes back what idle ones have not filled. Failing that, it returns those that are to
    /// be closed.
    pub fn reclaim(&mut self, reactor: &mut Reactor, now: Instant) -> Vec<StreamId> {
        if !std::mem::take(&mut self.has_overdue) && self.eager.is_empty() {
            return Vec::new();
        }
        let idle = self.claims.iter().filter(|(_, claim)| claim.drawn > 0 && claim.is_idle_for(LAPSE_TIME, now));
        let mut idle: Vec<_> = idle.map(|(&id, _)| id).collect();
        idle.retain(|&id| !self.claims[&id].is_keeping_up(id, reactor));
        let lapsed = idle.iter().filter(|&&id| self.lapse(id, reactor, now)).count();
        idle.retain(|id| lapsed == 0 && self.claims[id].is_idle_for(HOG_TIME, now));
        let within = idle.iter().filter(|&&id| self.beyond != Some(id)).map(|id| self.claims[id].drawn);
        if within.sum::<usize>() <= self.bytes_max / 4 {
            idle.retain(|&id| self.beyond == Some(id));
        }
        if lapsed > 0 || !idle.is_empty() {
            self.reclaims += 1;
            (self.is_worth_trying, self.prefers_newest) = (true, self.reclaims % 2 == 1);
        }
        idle
    }

    /// Leaves a stream only what it has received. Returns whether that has made room.
    fn lapse(&mut self, id: StreamId, reactor: &mut Reactor, now: Instant) -> bool {
        let (Some(claim), Some(stream)) = (self.claims.get_mut(&id), reactor.stream(id)) else { return false };
        let kept = claim.demand.held.min(claim.drawn);
        if self.beyond == Some(id) && self.drawn + kept <= self.bytes_max / 2 {
            (self.drawn, self.beyond) = (self.drawn + kept, None);
        } else if self.beyond != Some(id) && kept < claim.drawn {
            self.drawn -= claim.drawn - kept;
        } else {
            return false;
        }
        claim.drawn = kept;
        stream.set_input_limit(kept.max(OWN_BYTES));
        if claim.demand.needed > kept.max(OWN_BYTES) {
            self.set_state(id, State::Waiting { since: now, check_at: now + LAPSE_TIME });
        }
        true
    }
}
