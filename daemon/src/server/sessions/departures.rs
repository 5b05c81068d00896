//! Clients that have left while their request waits.

use std::time::Instant;

use nmdb_core::Core;
use nmdb_transport::reactor::{Reactor, StreamId};

use super::{Entry, Pause, Sessions, enqueue, find};

impl Sessions {
    /// The streams whose request could wait for ever although their client has stopped sending, each with the time at
    /// which that request is to be given up.
    fn departed(&mut self, core: &Core, reactor: &Reactor) -> Vec<(StreamId, Instant)> {
        let is_parked = |entry: &mut Entry| entry.session.pause == Pause::Parked;
        self.suspects.retain(|&id| find(&mut self.entries, id).is_some_and(is_parked));
        let departure = |&id: &StreamId| {
            let session = &mut find(&mut self.entries, id)?.session;
            let patience = session.pipeline.patience_after_leaving(core)?;
            session.ended_at = session.ended_at.or_else(|| reactor.has_ended_unread(id).then(|| core.now().instant));
            Some((id, session.ended_at? + patience))
        };
        self.suspects.iter().filter_map(departure).collect()
    }

    /// Gives up a stream's request. It closes once the earlier replies have left.
    pub(super) fn cancel(&mut self, core: &mut Core, id: StreamId) {
        if let Some(Entry { session, .. }) = find(&mut self.entries, id) {
            session.pipeline.ticket().and_then(|ticket| self.parked.remove(&ticket));
            session.pipeline.cancel(core);
            enqueue(&mut self.queue, session);
        }
    }

    /// Gives up the requests that nobody waits for.
    pub fn cancel_departed(&mut self, core: &mut Core, reactor: &mut Reactor) {
        let now = core.now().instant;
        self.departed(core, reactor)
            .into_iter()
            .filter(|(_, due)| now >= *due)
            .for_each(|(id, _)| self.cancel(core, id));
        for id in self.holding.clone() {
            self.drop_if_left_elsewhere(core, reactor, id);
        }
    }

    /// Closes a stream whose client has left a command that is blocked on another node.
    pub(super) fn drop_if_left_elsewhere(&mut self, core: &mut Core, reactor: &mut Reactor, id: StreamId) {
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return };
        let is_blocked = session.pipeline.client.card().is_some_and(|card| card.is_blocked_elsewhere());
        if is_blocked && (session.ended_at.is_some() || reactor.has_ended_unread(id)) {
            self.remove(core, id);
            reactor.close(id);
        }
    }

    /// Returns whether another stream may be opened. At the limit, those of departed clients give way at once.
    pub fn make_room(&mut self, core: &mut Core, reactor: &mut Reactor, count_max: usize) -> bool {
        let turn = core.now().instant;
        if self.count >= count_max && self.searched_at.replace(turn) != Some(turn) {
            for (id, _) in self.departed(core, reactor) {
                self.remove(core, id);
                reactor.abort(id);
            }
        }
        self.count < count_max
    }

    /// Takes no more input than the streams have received.
    pub fn end_all(&mut self, now: Instant) {
        for Entry { session, .. } in self.entries.iter_mut().flatten().map(|entry| &mut **entry) {
            session.ended_at.get_or_insert(now);
            if session.pause == Pause::Input {
                enqueue(&mut self.queue, session);
            }
            self.suspects.insert(session.id);
        }
    }
}
