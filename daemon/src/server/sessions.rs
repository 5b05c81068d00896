//! All clients' streams: which get served in a turn, and the budgets that their buffers share.
//!
//! A large request is received, and a large reply made, only while the budget for those has room.
//! So that nobody can keep it full, a stream that draws on a budget and then moves nothing is
//! closed once another one waits.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_commands::Client;
use nmdb_core::{Core, Ticket};
use nmdb_requests::{AnyWire, Executor, LARGE_BYTES, with_wire};
use nmdb_transport::reactor::{Event, Reactor, Stream, StreamId};

use super::prefetch::Prefetch;
use super::session::{Pause, Session};

/// How long a stream may keep others waiting for buffers without moving a byte.
const HOG_TIME: Duration = Duration::from_secs(2);

struct Entry {
    session: Session,
    wire: AnyWire,
}

#[derive(Default)]
pub struct Sessions {
    /// By `StreamId::index`.
    entries: Vec<Option<Box<Entry>>>,
    count: usize,
    /// To be served in the next turn.
    queue: Vec<StreamId>,
    holding: Vec<StreamId>,
    /// Waiting for room in a queue or a budget.
    stalled: Vec<StreamId>,
    parked: HashMap<Ticket, StreamId>,
    /// The turn in which `make_room` last went through those.
    searched_at: Option<Instant>,
    /// Those whose `output_drawn` may be out of date after the flush.
    replied_large: Vec<StreamId>,
    input_drawn: usize,
    /// `input_drawn` as of the last flush.
    input_seen: usize,
    output_drawn: usize,
    /// Those that a LINK request has handed to a peer protocol.
    linked: Vec<StreamId>,
    prefetch: Prefetch,
    /// The last turn's queue, kept for its capacity.
    served: Vec<StreamId>,
}

fn find(entries: &mut [Option<Box<Entry>>], id: StreamId) -> Option<&mut Entry> {
    entries.get_mut(id.index())?.as_deref_mut().filter(|entry| entry.session.id == id)
}

fn enqueue(queue: &mut Vec<StreamId>, session: &mut Session) {
    if !std::mem::replace(&mut session.is_queued, true) {
        queue.push(session.id);
    }
}

/// Replies cost their whole buffer until the last byte has gone.
fn redraw_output(total: &mut usize, session: &mut Session, stream: &mut Stream) {
    let unsent = if stream.unsent() > 0 { stream.buffers().1.capacity() } else { 0 };
    let drawn = unsent + session.pipeline.replies.reply_bytes();
    *total = *total - std::mem::replace(&mut session.output_drawn, drawn) + drawn;
}

impl Sessions {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn open(&mut self, core: &mut Core, reactor: &mut Reactor, id: StreamId, client: Client, wire: AnyWire) {
        if let Some(stream) = reactor.stream(id) {
            stream.set_input_limit(core.budget().limits(client.is_logged_in).request_bytes.min(LARGE_BYTES));
        }
        if self.entries.len() <= id.index() {
            self.entries.resize_with(id.index() + 1, || None);
        }
        self.entries[id.index()] =
            Some(Box::new(Entry { session: Session::new(id, client, core.now().instant), wire }));
        self.count += 1;
        core.gauges_mut().connections = self.count;
    }

    /// Forgets a stream. Its socket is the caller's to close or to use otherwise.
    fn remove(&mut self, core: &mut Core, id: StreamId) {
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return };
        session.pipeline.ticket().and_then(|ticket| self.parked.remove(&ticket));
        session.pipeline.cancel(core);
        self.input_drawn -= session.input_drawn;
        self.output_drawn -= session.output_drawn;
        self.entries[id.index()] = None;
        self.count -= 1;
        core.gauges_mut().connections = self.count;
    }

    /// Returns whether the event is for a client's stream.
    #[inline]
    pub fn handle(&mut self, core: &mut Core, event: Event) -> bool {
        let (Event::Input(id) | Event::Drained(id) | Event::Ended(id) | Event::Closed(id)) = event else {
            return false;
        };
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return false };
        session.moved_at = core.now().instant;
        if matches!(event, Event::Ended(_)) {
            session.ended_at.get_or_insert(session.moved_at);
        }
        if matches!(event, Event::Closed(_)) {
            self.remove(core, id);
        } else if matches!(session.pause, Pause::Input | Pause::Output) {
            enqueue(&mut self.queue, session);
        }
        true
    }

    /// Returns whether the ticket was a stream's.
    pub fn wake(&mut self, ticket: Ticket) -> bool {
        let entry = self.parked.remove(&ticket).and_then(|id| find(&mut self.entries, id));
        entry.map(|entry| enqueue(&mut self.queue, &mut entry.session)).is_some()
    }

    pub fn retry_stalled(&mut self) {
        for id in self.stalled.drain(..) {
            find(&mut self.entries, id).into_iter().for_each(|entry| enqueue(&mut self.queue, &mut entry.session));
        }
    }

    /// Gives each queued stream its share of the turn.
    pub fn serve(&mut self, executor: &mut Executor, reactor: &mut Reactor) {
        let ids = std::mem::replace(&mut self.queue, std::mem::take(&mut self.served));
        let mut served = 0;
        for (index, &id) in ids.iter().enumerate() {
            self.prefetch.add_stream();
            if let Some(Entry { session, wire }) = find(&mut self.entries, id)
                && session.needed <= reactor.input(id).len()
            {
                with_wire!(wire, wire => self.prefetch.add(executor.core(), &session.pipeline.client, wire, reactor.input(id)));
            }
            if self.prefetch.has_enough() || index + 1 == ids.len() {
                for (position, &id) in ids[served..=index].iter().enumerate() {
                    self.prefetch.begin_stream(executor.core(), position);
                    self.serve_one(executor, reactor, id);
                }
                self.prefetch.clear();
                served = index + 1;
            }
        }
        self.served = ids;
        self.served.clear();
    }

    fn serve_one(&mut self, executor: &mut Executor, reactor: &mut Reactor, id: StreamId) {
        let Some(Entry { session, wire }) = find(&mut self.entries, id) else { return };
        let Some((stream, outlet)) = reactor.stream_with_outlet(id) else { return };
        session.is_queued = false;
        let budget = executor.core().budget().buffers;
        let may_reply_large = self.output_drawn - session.output_drawn < budget;
        with_wire!(wire, wire => session.serve(wire, executor, (stream, outlet), &mut self.prefetch, may_reply_large));

        session.output_left = stream.unsent() + session.pipeline.replies.reply_bytes();
        if session.output_left > LARGE_BYTES || session.output_drawn > 0 {
            redraw_output(&mut self.output_drawn, session, stream);
            self.replied_large.push(id);
        }
        let limits = executor.core().budget().limits(session.pipeline.client.is_logged_in);
        let mut wanted = session.needed.max(stream.buffers().0.len());
        if session.needed > LARGE_BYTES {
            // A little more, since a decoder may learn the length of a request only part by part.
            wanted = session.needed + LARGE_BYTES;
        }
        let (draw, others) = (if wanted > LARGE_BYTES { wanted } else { 0 }, self.input_drawn - session.input_drawn);
        if session.input_drawn == 0 && draw > 0 && others > 0 && others + draw > budget {
            session.pause = if session.pause == Pause::Input { Pause::Stalled } else { session.pause };
        } else {
            (self.input_drawn, session.input_drawn) = (others + draw, draw);
            let usual = limits.request_bytes.min(LARGE_BYTES).max(session.needed);
            stream.set_input_limit(if session.needed > LARGE_BYTES { draw } else { usual });
        }

        if !session.pipeline.replies.is_empty() && !std::mem::replace(&mut session.is_holding, true) {
            self.holding.push(id);
        }
        match session.pause {
            Pause::Input | Pause::Output => {}
            Pause::Share => enqueue(&mut self.queue, session),
            Pause::Stalled => self.stalled.push(id),
            Pause::Parked => self.parked.extend(session.pipeline.ticket().map(|ticket| (ticket, id))),
            Pause::Done if session.pipeline.replies.is_empty() && session.pipeline.client.link.is_some() => {
                self.linked.push(id)
            }
            Pause::Done if session.pipeline.replies.is_empty() => reactor.close(id),
            Pause::Done => {}
        }
    }

    /// Gives up the streams that are to carry a peer protocol from now on.
    pub fn hand_over(&mut self, core: &mut Core, mut adopt: impl FnMut(StreamId, &Client)) {
        while let Some(id) = self.linked.pop() {
            find(&mut self.entries, id).into_iter().for_each(|entry| adopt(id, &entry.session.pipeline.client));
            self.remove(core, id);
        }
    }

    /// Lets go the held replies that may leave now.
    pub fn release(&mut self, core: &mut Core, reactor: &mut Reactor) {
        self.holding.retain(|&id| {
            let (Some(Entry { session, wire }), Some(stream)) = (find(&mut self.entries, id), reactor.stream(id))
            else {
                return false;
            };
            let has_released = with_wire!(wire, wire => session.pipeline.release(core, wire, stream.buffers().1));
            if has_released && matches!(session.pause, Pause::Output | Pause::Done) {
                enqueue(&mut self.queue, session);
            }
            session.is_holding = !session.pipeline.replies.is_empty();
            session.is_holding
        });
    }

    /// After a flush: gives back to the budget what has been sent.
    pub fn note_flush(&mut self, core: &Core, reactor: &mut Reactor) {
        let before = self.output_drawn;
        self.replied_large.sort_unstable_by_key(|id| id.index());
        self.replied_large.dedup();
        self.replied_large.retain(|&id| {
            let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return false };
            let Some(stream) = reactor.stream(id) else { return false };
            let left = stream.unsent() + session.pipeline.replies.reply_bytes();
            if left < std::mem::replace(&mut session.output_left, left) || !session.pipeline.replies.is_empty() {
                session.moved_at = core.now().instant;
            }
            redraw_output(&mut self.output_drawn, session, stream);
            left > 0
        });
        let has_room = self.output_drawn < before.min(core.budget().buffers);
        if has_room || std::mem::replace(&mut self.input_seen, self.input_drawn) > self.input_drawn {
            self.retry_stalled();
        }
    }

    /// Closes the streams that keep others waiting for buffers.
    pub fn drop_hogs(&mut self, core: &mut Core, reactor: &mut Reactor) {
        let is_output_short = self.output_drawn >= core.budget().buffers;
        let waits_for_input =
            |id: &StreamId| find(&mut self.entries, *id).is_some_and(|entry| entry.session.needed > LARGE_BYTES);
        let is_input_short = self.stalled.iter().any(waits_for_input);
        if self.stalled.is_empty() || !(is_output_short || is_input_short) {
            return;
        }
        for session in self.entries.iter().flatten().map(|entry| &entry.session) {
            let is_hog = is_output_short && session.output_drawn > 0
                || is_input_short && session.input_drawn > 0 && matches!(session.pause, Pause::Input | Pause::Output);
            if is_hog && core.now().instant - session.moved_at >= HOG_TIME {
                log::warn!("closing a connection that holds buffers and has stopped sending or reading");
                core.counters_mut().connections_dropped += 1;
                reactor.abort(session.id);
            }
        }
    }

    /// The streams whose request could wait for ever although their client has stopped sending, each with the time at
    /// which that request is to be given up.
    fn departed(&mut self, core: &Core, reactor: &Reactor) -> Vec<(StreamId, Instant)> {
        let departure = |&id: &StreamId| {
            let session = &mut find(&mut self.entries, id)?.session;
            let patience = session.pipeline.patience_after_leaving(core)?;
            session.ended_at = session.ended_at.or_else(|| reactor.has_ended_unread(id).then(|| core.now().instant));
            Some((id, session.ended_at? + patience))
        };
        self.parked.values().filter_map(departure).collect()
    }

    /// Gives up the requests that nobody waits for. Their streams close once the earlier replies have left.
    pub fn cancel_departed(&mut self, core: &mut Core, reactor: &Reactor) {
        for (id, due) in self.departed(core, reactor) {
            if let Some(Entry { session, .. }) = find(&mut self.entries, id).filter(|_| core.now().instant >= due) {
                session.pipeline.ticket().and_then(|ticket| self.parked.remove(&ticket));
                session.pipeline.cancel(core);
                enqueue(&mut self.queue, session);
            }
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
        }
    }
}
