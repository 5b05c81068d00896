//! Transactions across partitions. The protocol is in `nmdb_mirror::transactions`; this gives it links, a log and locks.

mod host;
mod links;
mod notes;
mod spans;

use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_core::{Core, Ticket};
use nmdb_mirror::cluster::Slots;
use nmdb_mirror::transactions::{Id, Intent, Link, Lock, Participant};
use serde_json::{Value, json};

use self::host::{Primary, Tickets};
pub use self::links::Parts;
use self::links::{LinkEvent, Links};
use self::spans::Spans;
use super::moves::is_leading;
use crate::peers::PeerStream;
use crate::service::Turn;

/// While a request waits for something that no event tells of, it is tried again this often.
const POLL: Duration = Duration::from_millis(5);
/// An intent counts as in doubt once it is this old. The status lists so many of them at most.
const DOUBT_AGE: Duration = Duration::from_secs(1);
const DOUBTS_SHOWN: usize = 100;

pub struct Transactions {
    links: Links,
    spans: Spans,
    /// With the epoch in which this server leads.
    participant: Option<(Participant, u64)>,
    tickets: Tickets,
    started: Instant,
}

impl Transactions {
    pub fn new(now: Instant) -> Self {
        let (links, spans, tickets) = Default::default();
        Self { links, spans, participant: None, tickets, started: now }
    }

    pub fn accept(&mut self, channel: PeerStream) {
        self.links.accept(channel);
    }

    pub fn wake(&mut self, ticket: Ticket) {
        self.tickets.wake(ticket);
    }

    pub fn take_queries(&mut self, core: &mut Core) {
        self.spans.take_queries(core);
    }

    fn with_participant<T>(
        &mut self,
        parts: &mut Parts<'_>,
        work: impl FnOnce(&mut Participant, &mut Primary<'_, '_>) -> T,
    ) -> Option<T> {
        let (participant, _) = self.participant.as_mut()?;
        let now = parts.engine.core.now().instant - self.started;
        Some(work(participant, &mut Primary { parts, links: &mut self.links, tickets: &mut self.tickets, now }))
    }

    /// Call it before any client is served under a new role.
    pub fn follow_role(&mut self, parts: &mut Parts<'_>) {
        let epoch = parts.state.led().filter(|_| is_leading(&parts.engine.core, parts.state)).map(|led| led.epoch);
        if self.participant.as_ref().map(|(_, epoch)| *epoch) == epoch {
            return;
        }
        let (locks, core) = parts.engine.locks();
        locks.release_all(core);
        self.tickets.release_all(core);
        self.links.drop_callers(parts.reactor);
        self.participant = epoch.map(|epoch| (Participant::default(), epoch));
        self.with_participant(parts, |participant, primary| {
            let (intents, decisions) = notes::all(primary.parts.engine.core.catalog());
            decisions.into_iter().for_each(|it| participant.recover_decision(it.id, it.slot, it.prepared));
            intents.into_iter().for_each(|(head, intent)| participant.recover_intent(primary, head.id, intent));
        });
    }

    pub fn serve(&mut self, parts: &mut Parts<'_>, turn: &mut Turn) {
        let is_idle = self.participant.as_ref().is_none_or(|(participant, _)| participant.is_idle());
        if is_idle && self.spans.is_empty() && !turn.is_tick && !self.links.has_input(parts.reactor) {
            return;
        }
        parts.engine.locks().0.end_turn_of_waiters();
        self.spans.serve(parts, &mut self.links, turn.is_tick);
        // A second round takes up what this node has said to itself.
        for _ in 0..2 {
            self.hear(parts, turn.is_tick);
            self.with_participant(parts, |participant, primary| {
                let overwritten = primary.parts.engine.locks().0.take_overwritten();
                if overwritten.has_flush {
                    participant.note_change(primary, None);
                }
                for (slot, name) in overwritten.keys {
                    participant.note_change(primary, Some(&Lock { slot: slot.0, name: name.into() }));
                }
                participant.advance(primary);
            });
            if !self.links.has_own_messages() {
                break;
            }
        }
        if let Some((participant, _)) = &self.participant {
            if participant.has_waiting() {
                turn.wake_within(POLL);
            }
            if turn.is_tick {
                self.tickets.release_unless(&mut parts.engine.core, |id| participant.is_waiting(id));
            }
        }
        if turn.is_tick {
            parts.engine.locks().0.tidy();
        }
    }

    fn hear(&mut self, parts: &mut Parts<'_>, is_tick: bool) {
        for news in self.links.hear(parts, is_tick) {
            match news {
                LinkEvent::Message(link, message) if message.body.is_for_attempt() => {
                    self.spans.hear(parts, &mut self.links, link, message);
                }
                LinkEvent::Message(link, message) if self.participant.is_none() => {
                    self.links.turn_away(parts.reactor, link, &message)
                }
                LinkEvent::Message(link, message) => {
                    self.with_participant(parts, |participant, primary| participant.receive(primary, link, message));
                }
                LinkEvent::Lost(link, older_node) => self.lose(parts, link, older_node.as_deref()),
            }
        }
    }

    fn lose(&mut self, parts: &mut Parts<'_>, link: Link, older_node: Option<&str>) {
        self.spans.lose(parts, &mut self.links, link, older_node);
        self.with_participant(parts, |participant, primary| participant.lose(primary, link));
    }

    /// Sends the answers that have waited for the disk and the mirrors.
    pub fn end_turn(&mut self, parts: &mut Parts<'_>, turn: &mut Turn) {
        if self.participant.as_ref().is_some_and(|(participant, _)| !participant.is_idle()) {
            self.with_participant(parts, |participant, primary| participant.answer(primary));
        }
        if self.links.has_own_messages() {
            turn.wake_within(Duration::ZERO);
        }
        self.spans.next_retry(&parts.engine.core).into_iter().for_each(|pause| turn.wake_within(pause));
    }

    /// Ends the holds on slots that are to move. Returns whether no intent or decision needs them any more.
    pub fn vacate(&mut self, parts: &mut Parts<'_>, slots: &Slots) -> bool {
        self.with_participant(parts, |it, primary| it.vacate(primary, |slot| slots.contains(Slot(slot))))
            .unwrap_or(false)
    }

    /// While it is fenced, nothing is prepared here. Returns whether no intent is left.
    pub fn fence(&mut self, is_fenced: bool) -> bool {
        self.participant.iter_mut().all(|(participant, _)| {
            participant.is_fenced = is_fenced;
            participant.intents().next().is_none()
        })
    }

    pub fn status(&self, core: &Core) -> Value {
        let (participant, now) = (self.participant.as_ref().map(|(it, _)| it), core.now().instant - self.started);
        let intents = || participant.into_iter().flat_map(Participant::intents);
        let doubts = || intents().filter(|(.., since)| now - *since >= DOUBT_AGE);
        let describe = |(id, intent, _): (Id, &Intent, _)| {
            let age_ms = core.now().unix_ms.saturating_sub(id.born_ms);
            json!({ "id": id.to_string(), "age_ms": age_ms, "keys": intent.locks.len(), "coordinator_slot": intent.coordinator })
        };
        let counts = &self.spans.counts;
        json!({
            "committed": counts.committed,
            "retried": counts.retried,
            "failed": counts.failed,
            "prepared": intents().count(),
            "decisions": participant.map_or(0, Participant::decision_count),
            "in_doubt_count": doubts().count(),
            "in_doubt": doubts().take(DOUBTS_SHOWN).map(describe).collect::<Value>(),
        })
    }
}
