//! All clients' streams: which get served in a turn, and what they draw on the [buffers](super::buffers).

mod departures;
mod pushes;

use std::rc::Rc;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use nmdb_commands::{Client, Inboxes};
use nmdb_core::{Core, Ticket};
use nmdb_requests::{AnyWire, Executor, LARGE_BYTES, with_wire};
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use super::buffers::{OWN_BYTES, ReplyBuffers, ReplyRoom, RequestBuffers};
use super::prefetch::Prefetch;
use super::session::{Pause, Session, TURN_REQUESTS_MAX};

/// The least that all inboxes together may hold.
const PUSH_BYTES_MIN: usize = 64 << 20;

struct Entry {
    session: Session,
    wire: AnyWire,
}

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
    /// Those of them whose client may have left: it has stopped sending, or has sent so much that this would not be seen.
    suspects: HashSet<StreamId>,
    /// The turn in which `make_room` last went through those.
    searched_at: Option<Instant>,
    requests: RequestBuffers,
    replies: ReplyBuffers,
    /// Those whose claim on `replies` may be out of date after the flush.
    replied: Vec<StreamId>,
    /// The worst room that a stream was served with since the stalled ones were last tried.
    least_room: ReplyRoom,
    /// The last turn made so many replies that it left some streams to the next.
    has_deferred: bool,
    /// Those that a LINK request has handed to a peer protocol.
    linked: Vec<StreamId>,
    inboxes: Rc<Inboxes>,
    /// Those that had no room for all that is in their inbox.
    undelivered: Vec<StreamId>,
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

impl Sessions {
    /// Requests and replies each get a budget of `buffer_bytes`.
    pub fn new(buffer_bytes: usize) -> Self {
        Self {
            entries: Vec::new(),
            count: 0,
            queue: Vec::new(),
            holding: Vec::new(),
            stalled: Vec::new(),
            parked: HashMap::default(),
            suspects: HashSet::default(),
            searched_at: None,
            requests: RequestBuffers::new(buffer_bytes),
            replies: ReplyBuffers::new(buffer_bytes),
            replied: Vec::new(),
            least_room: ReplyRoom::Any,
            has_deferred: false,
            linked: Vec::new(),
            inboxes: Inboxes::new(buffer_bytes.max(PUSH_BYTES_MIN)),
            undelivered: Vec::new(),
            prefetch: Prefetch::default(),
            served: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty() || self.requests.has_work() || self.inboxes.have_rung()
    }

    /// When there will be work without any event.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.requests.next_check()
    }

    pub fn open(&mut self, core: &mut Core, reactor: &mut Reactor, id: StreamId, mut client: Client, wire: AnyWire) {
        if matches!(wire, AnyWire::Redis(_)) {
            client.take_seat(self.inboxes.open(id, reactor.local_address(id)), core.now().instant);
        }
        if let Some(stream) = reactor.stream(id) {
            stream.set_input_limit(OWN_BYTES);
        }
        if self.entries.len() <= id.index() {
            self.entries.resize_with(id.index() + 1, || None);
        }
        self.entries[id.index()] = Some(Box::new(Entry { session: Session::new(id, client), wire }));
        self.count += 1;
        core.gauges_mut().connections = self.count;
    }

    /// Forgets a stream. Its socket is the caller's to close or to use otherwise.
    fn remove(&mut self, core: &mut Core, id: StreamId) {
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return };
        session.pipeline.ticket().and_then(|ticket| self.parked.remove(&ticket));
        session.pipeline.cancel(core);
        self.requests.remove(id);
        self.replies.remove(id);
        self.entries[id.index()] = None;
        self.count -= 1;
        core.gauges_mut().connections = self.count;
    }

    /// Returns whether the event is for a client's stream.
    #[inline]
    pub fn handle(&mut self, core: &mut Core, reactor: &mut Reactor, event: Event) -> bool {
        let (Event::Input(id) | Event::Drained(id) | Event::Ended(id) | Event::Closed(id)) = event else {
            return false;
        };
        let Some(Entry { session, .. }) = find(&mut self.entries, id) else { return false };
        match event {
            Event::Ended(_) => drop(session.ended_at.get_or_insert(core.now().instant)),
            Event::Drained(_) => {
                self.replied.extend(session.draws_output.then_some(id));
                session.ring();
            }
            _ => {}
        }
        if matches!(event, Event::Closed(_)) {
            self.remove(core, id);
        } else if matches!(session.pause, Pause::Input | Pause::Output) {
            enqueue(&mut self.queue, session);
            if matches!(event, Event::Ended(_)) {
                self.drop_if_left_elsewhere(core, reactor, id);
            }
        } else if session.has_left_blocked(core) {
            self.cancel(core, id);
        } else if session.pause == Pause::Parked {
            self.suspects.insert(id);
        }
        true
    }

    /// Returns whether the ticket was a stream's.
    pub fn wake(&mut self, ticket: Ticket) -> bool {
        let entry = self.parked.remove(&ticket).and_then(|id| find(&mut self.entries, id));
        entry.map(|entry| enqueue(&mut self.queue, &mut entry.session)).is_some()
    }

    pub fn retry_stalled(&mut self) {
        self.least_room = ReplyRoom::Any;
        for id in self.stalled.drain(..) {
            find(&mut self.entries, id).into_iter().for_each(|entry| enqueue(&mut self.queue, &mut entry.session));
        }
    }

    /// Gives each queued stream its share of the turn, until their replies would fill the budget for those.
    pub fn serve(&mut self, executor: &mut Executor, reactor: &mut Reactor) {
        let ids = std::mem::replace(&mut self.queue, std::mem::take(&mut self.served));
        let (mut served, mut reply_bytes, reply_bytes_max) = (0, 0, executor.core().budget().buffers);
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
                    find(&mut self.entries, id).into_iter().for_each(|entry| entry.session.is_queued = false);
                    reply_bytes += self.serve_with_waiters(executor, reactor, id);
                    served += 1;
                    if reply_bytes >= reply_bytes_max {
                        break;
                    }
                }
                self.prefetch.clear();
                if reply_bytes >= reply_bytes_max {
                    break;
                }
            }
        }
        self.has_deferred = served < ids.len();
        if self.has_deferred {
            self.queue.splice(..0, ids[served..].iter().copied());
        }
        self.served = ids;
        self.served.clear();
    }

    /// Serves a stream, and after each of its requests the blocked commands that this has signalled, so that no
    /// later command takes what they wait for. Returns the bytes that it has added to their outputs.
    #[inline]
    fn serve_with_waiters(&mut self, executor: &mut Executor, reactor: &mut Reactor, id: StreamId) -> usize {
        let (mut added, mut rounds) = (self.serve_one(executor, reactor, id), 0);
        while executor.engine.has_signalled() {
            for waker in executor.engine.take_signalled() {
                let Some(waiter) = self.parked.remove(&waker.ticket()) else {
                    waker.wake();
                    continue;
                };
                added += self.serve_one(executor, reactor, waiter);
            }
            let has_yielded = find(&mut self.entries, id).is_some_and(|entry| entry.session.pause == Pause::Yield);
            if has_yielded && !executor.engine.has_signalled() && rounds < TURN_REQUESTS_MAX && added < LARGE_BYTES {
                (added, rounds) = (added + self.serve_one(executor, reactor, id), rounds + 1);
            }
        }
        added
    }

    /// Returns the bytes that it has added to the stream's output.
    #[inline(never)]
    fn serve_one(&mut self, executor: &mut Executor, reactor: &mut Reactor, id: StreamId) -> usize {
        let Some(Entry { session, wire }) = find(&mut self.entries, id) else { return 0 };
        let room = self.replies.room_for(id, reactor);
        let Some((stream, outlet)) = reactor.stream_with_outlet(id) else { return 0 };
        let (input_before, unsent_before) = (stream.buffers().0.len(), stream.unsent());
        self.least_room = self.least_room.min(room);
        with_wire!(wire, wire => session.serve(wire, executor, (stream, outlet), &mut self.prefetch, room));

        let (core, held) = (executor.core(), session.pipeline.replies.reply_bytes());
        if session.draws_output || stream.unsent() > LARGE_BYTES || held > OWN_BYTES {
            session.draws_output = self.replies.note(id, stream.unsent_buffer(), held, core.now().instant);
            self.replied.push(id);
        }
        let (demand, added) =
            (session.demand(core, stream, input_before), stream.unsent().saturating_sub(unsent_before));
        if session.draws_input || !demand.is_met_alone(stream) {
            session.draws_input = self.requests.note(id, stream, demand, core.now().instant);
        }

        if !session.pipeline.replies.is_empty() && !std::mem::replace(&mut session.is_holding, true) {
            self.holding.push(id);
        }
        match session.pause {
            Pause::Input | Pause::Output => {}
            Pause::Share | Pause::Yield => enqueue(&mut self.queue, session),
            Pause::Stalled => self.stalled.push(id),
            Pause::Parked if session.has_left_blocked(core) => self.cancel(core, id),
            Pause::Parked => {
                self.parked.extend(session.pipeline.ticket().map(|ticket| (ticket, id)));
                self.suspects.extend((session.ended_at.is_some() || demand.held >= OWN_BYTES).then_some(id));
            }
            Pause::Done if session.pipeline.replies.is_empty() && session.pipeline.client.link.is_some() => {
                self.linked.push(id)
            }
            Pause::Done if session.pipeline.replies.is_empty() => {
                session.pipeline.client.leave_seat();
                self.requests.remove(id);
                reactor.close(id);
            }
            Pause::Done => {}
        }
        added
    }

    /// Gives up the streams that are to carry a peer protocol from now on.
    pub fn hand_over(
        &mut self,
        executor: &mut Executor,
        reactor: &mut Reactor,
        mut adopt: impl FnMut(StreamId, &Client),
    ) {
        while let Some(id) = self.linked.pop() {
            reactor.stream(id).into_iter().for_each(|stream| stream.set_input_limit(LARGE_BYTES));
            let Some(Entry { session, .. }) = find(&mut self.entries, id) else { continue };
            let redis_client = nmdb_services::redis_client(executor, &session.pipeline.client);
            if redis_client.is_none() {
                adopt(id, &session.pipeline.client);
            }
            self.remove(executor.core(), id);
            if let Some(client) = redis_client {
                self.open(executor.core(), reactor, id, client, AnyWire::redis());
                self.handle(executor.core(), reactor, Event::Input(id));
            }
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
            if has_released {
                self.replied.extend(session.draws_output.then_some(id));
                session.ring();
            }
            session.is_holding = !session.pipeline.replies.is_empty();
            session.is_holding
        });
    }

    /// Ends the turn with the reactor's flush, and settles both budgets around it.
    pub fn flush(&mut self, core: &Core, reactor: &mut Reactor) {
        let now = core.now().instant;
        self.requests.supply(reactor, now);
        // What a stream reads is noted only when it is served.
        reactor.set_read_ahead(if self.has_deferred { 0 } else { self.requests.read_ahead() });
        reactor.flush();
        self.ring_undelivered(reactor);
        self.replied.extend_from_slice(reactor.blocked());
        for id in self.replied.drain(..) {
            let Some(Entry { session, .. }) = find(&mut self.entries, id) else { continue };
            let held = session.pipeline.replies.reply_bytes();
            session.draws_output = self.replies.note(id, reactor.unsent_buffer(id), held, now);
        }
        if self.replies.room() > self.least_room {
            self.retry_stalled();
        }
    }

    /// Closes the streams that keep others waiting for buffers.
    pub fn drop_hogs(&mut self, core: &mut Core, reactor: &mut Reactor) {
        let now = core.now().instant;
        let mut hogs = self.requests.reclaim(reactor, now);
        if !self.stalled.is_empty() && self.least_room < ReplyRoom::Any {
            hogs.append(&mut self.replies.hogs(now));
        }
        let count = self.count;
        for id in hogs {
            self.remove(core, id);
            reactor.abort(id);
        }
        if let dropped @ 1.. = count - self.count {
            log::warn!("closing {dropped} of the connections, which hold buffers and hardly send or read");
            core.counters_mut().connections_dropped += dropped as u64;
        }
    }
}
