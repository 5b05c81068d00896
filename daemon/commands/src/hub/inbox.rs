//! What a connection is sent without having asked, such as a published message.
//!
//! A push is encoded once and shared by its receivers. It is copied only as a connection's output has room for it, so
//! many slow subscribers of one channel cost little more than one.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;

use nmdb_transport::reactor::StreamId;

/// A connection that has more than this waiting is closed, unless one message alone is as long.
pub const BACKLOG_BYTES_MAX: usize = 32 << 20;
/// The same, while the pushes of all connections have used up their budget.
const SHORT_BACKLOG_BYTES_MAX: usize = 256 << 10;
/// What a push costs beside its bytes, and what its place in an inbox costs.
const PUSH_OVERHEAD_BYTES: usize = 64;
const PLACE_BYTES: usize = 16;
const PLACES_KEPT: usize = 256;

/// What all inboxes of a server share.
pub struct Inboxes {
    /// Those that have got something since the server last looked.
    rung: RefCell<Vec<StreamId>>,
    bytes: Cell<usize>,
    bytes_max: usize,
    opened: Cell<u64>,
}

impl Inboxes {
    pub fn new(bytes_max: usize) -> Rc<Self> {
        Rc::new(Self { rung: RefCell::default(), bytes: Cell::new(0), bytes_max, opened: Cell::new(0) })
    }

    pub fn open(self: &Rc<Self>, stream: StreamId, local: Option<SocketAddr>) -> Inbox {
        self.opened.update(|count| count + 1);
        Inbox {
            id: self.opened.get(),
            local,
            all: Rc::clone(self),
            stream,
            pushes: RefCell::default(),
            bytes: Cell::new(0),
            sent: Cell::new(0),
            is_rung: Cell::new(false),
            closing: Cell::new(None),
        }
    }

    #[inline]
    pub fn have_rung(&self) -> bool {
        !self.rung.borrow().is_empty()
    }

    pub fn take_rung(&self, into: &mut Vec<StreamId>) {
        into.append(&mut self.rung.borrow_mut());
    }
}

pub struct Push {
    bytes: Vec<u8>,
    all: Rc<Inboxes>,
}

impl Push {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }
}

impl Drop for Push {
    fn drop(&mut self) {
        self.all.bytes.update(|bytes| bytes - self.bytes.len() - PUSH_OVERHEAD_BYTES);
    }
}

/// Why a connection is to be closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Closing {
    Killed,
    /// It has killed itself.
    AfterReply,
    Overflowed,
}

pub struct Inbox {
    /// It names the connection, and is never used again.
    pub id: u64,
    /// The address that the client has reached.
    pub local: Option<SocketAddr>,
    all: Rc<Inboxes>,
    stream: StreamId,
    pushes: RefCell<VecDeque<Rc<Push>>>,
    /// Of those pushes, and how much of the first has gone.
    bytes: Cell<usize>,
    sent: Cell<usize>,
    is_rung: Cell<bool>,
    closing: Cell<Option<Closing>>,
}

impl Inbox {
    /// Makes a push that this inbox and any other can take.
    pub fn share(&self, bytes: Vec<u8>) -> Rc<Push> {
        self.all.bytes.update(|all| all + bytes.len() + PUSH_OVERHEAD_BYTES);
        Rc::new(Push { bytes, all: Rc::clone(&self.all) })
    }

    pub fn add(&self, push: &Rc<Push>) {
        let is_short = self.all.bytes.get() > self.all.bytes_max;
        if self.closing.get().is_some() {
            return;
        } else if self.bytes.get() > if is_short { SHORT_BACKLOG_BYTES_MAX } else { BACKLOG_BYTES_MAX } {
            return self.overflow();
        }
        self.bytes.update(|bytes| bytes + push.bytes.len() + PLACE_BYTES);
        self.all.bytes.update(|bytes| bytes + PLACE_BYTES);
        self.pushes.borrow_mut().push_back(Rc::clone(push));
        self.ring();
    }

    pub fn overflow(&self) {
        self.close(Closing::Overflowed);
    }

    pub fn stream(&self) -> StreamId {
        self.stream
    }

    pub fn close(&self, why: Closing) {
        self.closing.set(Some(why));
        if why != Closing::AfterReply {
            self.clear();
        }
        self.ring();
    }

    fn clear(&self) {
        let places = self.pushes.take().len();
        self.all.bytes.update(|bytes| bytes - places * PLACE_BYTES);
        self.bytes.set(0);
    }

    /// Has the server look at it.
    pub fn ring(&self) {
        if !self.is_rung.replace(true) {
            self.all.rung.borrow_mut().push(self.stream);
        }
    }

    /// Call it for each inbox that has rung.
    pub fn answer_ring(&self) {
        self.is_rung.set(false);
    }

    #[inline]
    pub fn closing(&self) -> Option<Closing> {
        self.closing.get()
    }

    #[inline]
    pub fn waiting_bytes(&self) -> usize {
        self.bytes.get()
    }

    /// What is left of a push that has gone in part.
    pub fn begun_bytes(&self) -> usize {
        self.pushes
            .borrow()
            .front()
            .filter(|_| self.sent.get() > 0)
            .map_or(0, |push| push.bytes.len() - self.sent.get())
    }

    /// Moves up to `room` bytes to `out`. It may stop within a push.
    pub fn drain(&self, out: &mut Vec<u8>, mut room: usize) {
        let mut pushes = self.pushes.borrow_mut();
        while let Some(push) = pushes.front() {
            let rest = &push.bytes[self.sent.get()..];
            if rest.len() > room {
                out.extend_from_slice(&rest[..room]);
                return self.sent.update(|sent| sent + room);
            }
            out.extend_from_slice(rest);
            room -= rest.len();
            self.sent.set(0);
            self.bytes.update(|bytes| bytes - push.bytes.len() - PLACE_BYTES);
            self.all.bytes.update(|bytes| bytes - PLACE_BYTES);
            pushes.pop_front();
        }
        pushes.shrink_to(PLACES_KEPT);
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.clear();
    }
}
