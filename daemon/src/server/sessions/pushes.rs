//! Sending streams what waits in their inboxes, whether or not they have requests.

use nmdb_commands::Closing;
use nmdb_core::Core;
use nmdb_transport::reactor::Reactor;

use super::{Entry, Pause, Sessions, enqueue, find};

impl Sessions {
    /// Call it once in a turn, before the flush.
    pub fn deliver(&mut self, core: &mut Core, reactor: &mut Reactor) {
        if !self.inboxes.have_rung() {
            return;
        }
        let mut ids = std::mem::take(&mut self.served);
        self.inboxes.take_rung(&mut ids);
        for id in ids.drain(..) {
            let Some(Entry { session, .. }) = find(&mut self.entries, id) else { continue };
            let Some(inbox) = session.pipeline.client.inbox() else { continue };
            inbox.answer_ring();
            if let Some(why @ (Closing::Killed | Closing::Overflowed)) = inbox.closing() {
                if why == Closing::Overflowed {
                    log::warn!("closing a subscriber or monitor that reads too slowly");
                    core.counters_mut().connections_dropped += 1;
                }
                self.remove(core, id);
                reactor.abort(id);
                continue;
            }
            if inbox.closing().is_some() {
                self.cancel(core, id);
                continue;
            }
            let room = self.replies.room_for(id, reactor);
            let Some(stream) = reactor.stream(id) else { continue };
            if !session.deliver_idly(core, stream, room) {
                self.undelivered.push(id);
            } else if session.pause == Pause::Output {
                enqueue(&mut self.queue, session);
            }
            if session.draws_output {
                self.replied.push(id);
            }
        }
        self.served = ids;
    }

    /// Call it after the flush. A stream that has taken all it was given gets no event, and must be looked at again.
    pub(super) fn ring_undelivered(&mut self, reactor: &Reactor) {
        for id in self.undelivered.drain(..).filter(|&id| reactor.unsent_buffer(id).bytes == 0) {
            find(&mut self.entries, id).filter(|entry| !entry.session.is_holding).inspect(|entry| entry.session.ring());
        }
    }
}
