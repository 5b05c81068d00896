//! What other connections may know of one, and do to it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Instant;

use nmdb_transport::Carrier;
use nmdb_transport::wire::resp::{Part, Pushed};
use nmdb_view::{Unblocked, Waiter};

use super::inbox::Inbox;
use super::tracker::Tracking;

pub const DEFAULT_USER: &str = "default";

/// What a client calls itself.
#[derive(Clone, Default)]
pub struct Names {
    pub client: String,
    pub library: String,
    pub library_version: String,
}

/// Switches that `CLIENT` sets and shows, and that change nothing else.
#[derive(Clone, Copy, Default)]
pub struct Switches {
    pub no_evict: bool,
    pub no_touch: bool,
    pub redirects: bool,
}

/// A connection's state, as of its last request.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub database: u8,
    /// The commands in its open transaction.
    pub queued: Option<usize>,
    pub watched: usize,
    pub stale_ok: bool,
}

/// How a command stands that was forwarded to another node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum RemoteWait {
    #[default]
    None,
    Blocked,
    /// That node is yet to be told to end the wait in this way. `None` says that the client has left.
    Ending(Option<Unblocked>),
}

pub struct Card {
    /// 0 for a request that another node has forwarded, which has no inbox either.
    pub id: u64,
    pub inbox: Option<Inbox>,
    pub peer: Option<SocketAddr>,
    pub carrier: Carrier,
    pub opened: Instant,
    /// When it last had a request, and which.
    pub active_at: Cell<Instant>,
    pub command: Cell<&'static str>,
    pub requests: Cell<u64>,
    /// Its plain reads and writes must be run as commands too.
    pub is_particular: Cell<bool>,
    /// It takes a cluster for one server.
    pub is_unaware: bool,
    pub resp3: Cell<bool>,
    pub names: RefCell<Names>,
    pub switches: Cell<Switches>,
    pub standing: Cell<Standing>,
    /// By [`Family`](super::channels::Family).
    pub subscriptions: [RefCell<BTreeSet<Rc<[u8]>>>; 3],
    pub tracking: RefCell<Option<Rc<Tracking>>>,
    /// It lives while the connection's command is blocked.
    pub waiter: RefCell<Weak<Waiter>>,
    pub remote_wait: Cell<RemoteWait>,
    pub user: RefCell<Rc<str>>,
    /// `CLIENT PAUSE` holds up its command.
    pub is_paused: Cell<bool>,
}

impl Card {
    pub fn new(
        inbox: Option<Inbox>,
        carrier: Carrier,
        peer: Option<SocketAddr>,
        is_unaware: bool,
        now: Instant,
    ) -> Self {
        Self {
            id: inbox.as_ref().map_or(0, |inbox| inbox.id),
            inbox,
            peer,
            carrier,
            opened: now,
            active_at: now.into(),
            command: "NULL".into(),
            requests: Cell::default(),
            is_unaware,
            is_particular: Cell::default(),
            resp3: Cell::default(),
            names: RefCell::default(),
            switches: Cell::default(),
            standing: Cell::default(),
            subscriptions: Default::default(),
            tracking: RefCell::default(),
            waiter: RefCell::default(),
            remote_wait: Cell::default(),
            user: RefCell::new(DEFAULT_USER.into()),
            is_paused: Cell::default(),
        }
    }

    /// Counts plain reads and writes.
    #[inline]
    pub fn note_plain(&self, [reads, writes]: [u64; 2], now: Instant) {
        self.note_requests(if writes > 0 { "set" } else { "get" }, reads + writes, now);
    }

    #[inline]
    pub fn note_requests(&self, last_command: &'static str, count: u64, now: Instant) {
        self.requests.update(|requests| requests + count);
        self.command.set(last_command);
        self.active_at.set(now);
    }

    pub fn address(&self) -> String {
        self.peer.map_or_else(|| format!("{}:0", self.carrier.name()), |peer| peer.to_string())
    }

    pub fn local_address(&self) -> String {
        let local = self.inbox.as_ref().and_then(|inbox| inbox.local);
        local.map_or_else(|| format!("{}:0", self.carrier.name()), |local| local.to_string())
    }

    pub fn has_own_user(&self) -> bool {
        **self.user.borrow() != *DEFAULT_USER
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.borrow().is_empty())
    }

    pub fn is_blocked(&self) -> bool {
        self.waiter.borrow().strong_count() > 0 || self.is_paused.get() || self.is_blocked_elsewhere()
    }

    pub fn is_blocked_elsewhere(&self) -> bool {
        self.remote_wait.get() != RemoteWait::None
    }

    /// Sends it a push that no other connection gets.
    pub fn push(&self, length: usize, fill: impl FnOnce(&mut Pushed)) {
        let Some(inbox) = &self.inbox else { return };
        let mut pushed = Pushed::new(self.resp3.get(), 0);
        fill(pushed.part(Part::Push(length)));
        inbox.add(&inbox.share(pushed.into_bytes()));
    }
}
