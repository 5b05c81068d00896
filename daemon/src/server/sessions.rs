//! All clients' streams: which get served in a turn, and the budgets that their buffers share.
//!
//! A large request is received, and a large reply made, only while the budget for those has room.
//! So that nobody can keep it full, a stream that draws on a budget and then moves nothing is
//! closed once another one waits.

use std::time::Duration;

use foldhash::HashMap;
use nmdb_transport::reactor::{Reactor, Stream, StreamId};

use super::prefetch::Prefetch;
use super::protocols::{AnyWire, with_wire};
use super::session::{LARGE_BYTES, Pause, Session};
use crate::commands::Client;
use crate::engine::{Engine, Ticket};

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
    let drawn = unsent + session.held.bytes.len();
    *total = *total - std::mem::replace(&mut session.output_drawn, drawn) + drawn;
}

impl Sessions {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn open(&mut self, engine: &Engine, reactor: &mut Reactor, id: StreamId, client: Client, wire: AnyWire) {
        if let Some(stream) = reactor.stream(id) {
            stream.set_input_limit(engine.budget.limits(client.is_logged_in).request_bytes.min(LARGE_BYTES));
        }
        if self.entries.len() <= id.index() {
            self.entries.resize_with(id.index() + 1, || None);
        }
        self.entries[id.index()] =
            Some(Box::new(Entry { session: Session::new(id, client, engine.now.instant), wire }));
        self.count += 1;
    }

    /// Forgets a stream. Its socket is the caller's to close or to use otherwise.
    pub fn remove(&mut self, engine: &mut Engine, id: StreamId) {
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return };
        session.ticket.and_then(|ticket| self.parked.remove(&ticket));
        session.release_ticket(engine);
        self.input_drawn -= session.input_drawn;
        self.output_drawn -= session.output_drawn;
        self.entries[id.index()] = None;
        self.count -= 1;
    }

    /// The stream has more input, or room for more output, or its peer has ended.
    pub fn note_activity(&mut self, engine: &Engine, id: StreamId, has_ended: bool) {
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return };
        session.has_ended |= has_ended;
        session.moved_at = engine.now.instant;
        if matches!(session.pause, Pause::Input | Pause::Output) {
            enqueue(&mut self.queue, session);
        }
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
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        let ids = std::mem::replace(&mut self.queue, std::mem::take(&mut self.served));
        let mut served = 0;
        for (index, &id) in ids.iter().enumerate() {
            self.prefetch.add_stream();
            if let Some(Entry { session, wire }) = find(&mut self.entries, id)
                && session.needed <= reactor.input(id).len()
            {
                with_wire!(wire, wire => self.prefetch.add(engine, &session.client, wire, reactor.input(id)));
            }
            if self.prefetch.has_enough() || index + 1 == ids.len() {
                for (position, &id) in ids[served..=index].iter().enumerate() {
                    self.prefetch.begin_stream(engine, position);
                    self.serve_one(engine, reactor, id);
                }
                self.prefetch.clear();
                served = index + 1;
            }
        }
        self.served = ids;
        self.served.clear();
    }

    fn serve_one(&mut self, engine: &mut Engine, reactor: &mut Reactor, id: StreamId) {
        let Some(Entry { session, wire }) = find(&mut self.entries, id) else { return };
        let Some((stream, outlet)) = reactor.stream_with_outlet(id) else { return };
        session.is_queued = false;
        let budget = engine.budget.buffers;
        let may_reply_large = self.output_drawn - session.output_drawn < budget;
        with_wire!(wire, wire => session.serve(wire, engine, (stream, outlet), &mut self.prefetch, may_reply_large));

        session.output_left = stream.unsent() + session.held.bytes.len();
        if session.output_left > LARGE_BYTES || session.output_drawn > 0 {
            redraw_output(&mut self.output_drawn, session, stream);
            self.replied_large.push(id);
        }
        let limits = engine.budget.limits(session.client.is_logged_in);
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

        if !session.held.is_empty() && !std::mem::replace(&mut session.is_holding, true) {
            self.holding.push(id);
        }
        match session.pause {
            Pause::Input | Pause::Output => {}
            Pause::Share => enqueue(&mut self.queue, session),
            Pause::Stalled => self.stalled.push(id),
            Pause::Parked => self.parked.extend(session.ticket.map(|ticket| (ticket, id))),
            Pause::Done if session.held.is_empty() && session.client.link.is_some() => self.linked.push(id),
            Pause::Done if session.held.is_empty() => reactor.close(id),
            Pause::Done => {}
        }
    }

    /// Gives up the streams that are to carry a peer protocol from now on.
    pub fn hand_over(&mut self, engine: &mut Engine, mut adopt: impl FnMut(StreamId, &Client)) {
        while let Some(id) = self.linked.pop() {
            find(&mut self.entries, id).into_iter().for_each(|entry| adopt(id, &entry.session.client));
            self.remove(engine, id);
        }
    }

    /// Lets go the held replies that may leave now.
    pub fn release(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.holding.retain(|&id| {
            let (Some(Entry { session, wire }), Some(stream)) = (find(&mut self.entries, id), reactor.stream(id))
            else {
                return false;
            };
            let has_released = with_wire!(wire, wire => session.held.release(engine, wire, stream.buffers().1));
            if has_released && matches!(session.pause, Pause::Output | Pause::Done) {
                enqueue(&mut self.queue, session);
            }
            session.is_holding = !session.held.is_empty();
            session.is_holding
        });
    }

    /// After a flush: gives back to the budget what has been sent.
    pub fn note_flush(&mut self, engine: &Engine, reactor: &mut Reactor) {
        let before = self.output_drawn;
        self.replied_large.sort_unstable_by_key(|id| id.index());
        self.replied_large.dedup();
        self.replied_large.retain(|&id| {
            let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return false };
            let Some(stream) = reactor.stream(id) else { return false };
            let left = stream.unsent() + session.held.bytes.len();
            if left < std::mem::replace(&mut session.output_left, left) || !session.held.is_empty() {
                session.moved_at = engine.now.instant;
            }
            redraw_output(&mut self.output_drawn, session, stream);
            left > 0
        });
        let has_room = self.output_drawn < before.min(engine.budget.buffers);
        if has_room || std::mem::replace(&mut self.input_seen, self.input_drawn) > self.input_drawn {
            self.retry_stalled();
        }
    }

    /// Closes the streams that keep others waiting for buffers.
    pub fn drop_hogs(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        let is_output_short = self.output_drawn >= engine.budget.buffers;
        let waits_for_input =
            |id: &StreamId| find(&mut self.entries, *id).is_some_and(|entry| entry.session.needed > LARGE_BYTES);
        let is_input_short = self.stalled.iter().any(waits_for_input);
        if self.stalled.is_empty() || !(is_output_short || is_input_short) {
            return;
        }
        for session in self.entries.iter().flatten().map(|entry| &entry.session) {
            let is_hog = is_output_short && session.output_drawn > 0
                || is_input_short && session.input_drawn > 0 && matches!(session.pause, Pause::Input | Pause::Output);
            if is_hog && engine.now.instant - session.moved_at >= HOG_TIME {
                log::warn!("closing a connection that holds buffers and has stopped sending or reading");
                engine.counters.connections_dropped += 1;
                reactor.abort(session.id);
            }
        }
    }

    /// Takes no more input than the streams have received.
    pub fn end_all(&mut self) {
        for Entry { session, .. } in self.entries.iter_mut().flatten().map(|entry| &mut **entry) {
            session.has_ended = true;
            if session.pause == Pause::Input {
                enqueue(&mut self.queue, session);
            }
        }
    }
}
