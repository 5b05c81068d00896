//! What commands know, and keep, of a connection and of its bucket.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use nmdb_transport::wire::resp::error_text;
use nmdb_transport::{Carrier, Refusal, RefusalKind};
use nmdb_view::{Halt, View};

use crate::hub::inbox::Inbox;
use crate::hub::statistics::{Call, Fate};
use crate::hub::{Card, Hub, Seat};
use crate::password::Password;

/// What all clients of a bucket share, beside its data.
pub struct Tenant {
    pub bucket: usize,
    pub password: RefCell<Option<Password>>,
    pub hub: Rc<Hub>,
    /// What memcached's counters were at the last `stats reset`.
    pub(crate) stats_base: RefCell<Vec<u64>>,
    /// Whether memcached's `stats detail` is on, and what it has counted.
    pub(crate) counts_prefixes: Cell<bool>,
    pub(crate) prefix_counts: OnceCell<Box<dyn Any>>,
    /// The Redis commands' scripts and users.
    pub(crate) scripts: OnceCell<Rc<dyn Any>>,
    pub(crate) users: OnceCell<Box<dyn Any>>,
}

impl Tenant {
    pub fn new(bucket: usize, password: Option<Password>) -> Rc<Self> {
        Rc::new(Self {
            bucket,
            password: password.into(),
            hub: Rc::default(),
            stats_base: RefCell::default(),
            counts_prefixes: Cell::default(),
            prefix_counts: OnceCell::new(),
            scripts: OnceCell::new(),
            users: OnceCell::new(),
        })
    }

    pub fn has_password(&self) -> bool {
        self.password.borrow().is_some()
    }
}

/// What one protocol's commands keep of a connection.
pub(crate) trait ProtocolState: Any {
    fn end_request(&mut self, refusal: Option<&Refusal>);
}

/// A datagram has one of its own.
pub struct Client {
    pub tenant: Rc<Tenant>,
    pub bucket: usize,
    /// The `SELECT` number. Commands change it through their view.
    pub database: u8,
    pub carrier: Carrier,
    /// A client with TLS is sent on only to listeners with TLS, and one without only to those without.
    pub is_tls: bool,
    pub peer: Option<SocketAddr>,
    pub is_logged_in: bool,
    /// The connection closes once the replies so far have left.
    pub wants_close: bool,
    /// Instead of closing, it then carries the peer protocol of this name.
    pub link: Option<Box<[u8]>>,
    /// A mirror may answer all its reads.
    pub stale_ok: bool,
    /// It takes a cluster for one server: its Redis commands are forwarded, and a flush reaches all partitions.
    pub is_unaware: bool,
    /// It stands for a client of another node, which has checked its password.
    pub is_forwarded: bool,
    /// What must be forwarded ahead of the request that has just halted.
    pub preamble: Vec<u8>,
    /// It has asked to be sent no reply to the request that has just run.
    pub drops_reply: bool,
    /// Only a stream of the Redis protocol has one.
    pub(crate) seat: Option<Seat>,
    /// Where a reply that is sent in parts goes on, or 0.
    pub(crate) cursor: u64,
    /// The run that has just ended has sent one such part.
    pub(crate) has_more_to_send: bool,
    /// The last run of the request in hand, if that is a plain `GET` or `SET` which has needed a view.
    pub(crate) plain_run: Option<Call>,
    pub(crate) state: Option<Box<dyn ProtocolState>>,
}

impl Client {
    #[inline]
    pub fn new(tenant: &Rc<Tenant>, carrier: Carrier, peer: Option<SocketAddr>, is_logged_in: bool) -> Self {
        Self {
            tenant: Rc::clone(tenant),
            bucket: tenant.bucket,
            database: 0,
            carrier,
            is_tls: false,
            peer,
            is_logged_in,
            wants_close: false,
            link: None,
            stale_ok: false,
            is_unaware: false,
            is_forwarded: false,
            preamble: Vec::new(),
            drops_reply: false,
            seat: None,
            cursor: 0,
            has_more_to_send: false,
            plain_run: None,
            state: None,
        }
    }

    /// Call it when a request will not run again, whatever has come of it.
    #[inline]
    pub fn end_request(&mut self, refusal: Option<&Refusal>) {
        self.state.iter_mut().for_each(|state| state.end_request(refusal));
        if let Some(call) = self.plain_run.take() {
            self.count_plain_run(call, refusal);
        }
    }

    #[inline]
    pub(crate) fn note_plain_run(&mut self, name: &'static str, is_done: bool, now: Instant) {
        if let Some(seat) = &self.seat {
            seat.card.note_requests(name, 0, now);
            self.plain_run = Some(Call { name, fate: if is_done { Fate::Done } else { Fate::Halted }, time: None });
        }
    }

    fn count_plain_run(&self, call: Call, refusal: Option<&Refusal>) {
        self.card().into_iter().for_each(|card| card.requests.update(|count| count + 1));
        let mut statistics = self.tenant.hub.statistics.borrow_mut();
        match refusal {
            Some(Refusal { kind: RefusalKind::WrongKind, .. }) => {
                statistics.add(Call { fate: Fate::Failed, ..call }, false)
            }
            _ => statistics.add(call, refusal.is_some()),
        }
        refusal.into_iter().for_each(|refusal| statistics.add_error(&error_text(refusal)));
    }

    /// Makes it known to the other Redis connections of its bucket.
    pub fn take_seat(&mut self, inbox: Inbox, now: Instant) {
        let card = Card::new(Some(inbox), self.carrier, self.peer, self.is_unaware, now);
        self.seat = Some(Seat::take(&self.tenant.hub, card));
    }

    /// Call it when it will be sent nothing more.
    pub fn leave_seat(&mut self) {
        (self.seat, self.state) = (None, None);
    }

    #[inline]
    pub fn card(&self) -> Option<&Rc<Card>> {
        self.seat.as_ref().map(|seat| &seat.card)
    }

    #[inline]
    pub fn inbox(&self) -> Option<&Inbox> {
        self.card()?.inbox.as_ref()
    }

    /// Whether something looks on, so that even its plain reads and writes must be run as commands.
    #[inline]
    pub fn is_watched(&self) -> bool {
        let is_particular = self.seat.as_ref().is_some_and(|seat| seat.card.is_particular.get());
        is_particular || self.tenant.counts_prefixes.get() || self.tenant.hub.is_watching()
    }

    /// Counts plain reads and writes that the shortcut has served.
    #[inline]
    pub fn count_plain(&self, counts: [u64; 2], now: Instant) {
        if let Some(seat) = &self.seat {
            seat.card.note_plain(counts, now);
            self.tenant.hub.plain.iter().zip(counts).for_each(|(total, count)| total.update(|total| total + count));
        }
    }

    /// Whether its Redis commands may have keys in several partitions.
    pub fn may_span(&self) -> bool {
        self.is_unaware || self.is_forwarded
    }

    /// Whether a reply has been sent only in part.
    #[inline]
    pub fn is_within_reply(&self) -> bool {
        self.cursor != 0
    }

    /// Call it when a run has replied. Returns whether that was only a part, so that the request must run again.
    #[inline]
    pub fn continues_reply(&mut self) -> bool {
        if !self.has_more_to_send {
            self.cursor = 0;
        }
        std::mem::take(&mut self.has_more_to_send)
    }

    /// The client that an effect is applied to.
    pub(crate) fn of_effect(client: &mut dyn Any) -> &mut Self {
        client.downcast_mut().expect("effects are applied to their command's client")
    }

    pub(crate) fn note_failed_login(&self, view: &mut View<'_>) {
        view.counters().logins_failed += 1;
        let from = self.peer.map_or_else(|| self.carrier.name().into(), |peer| peer.to_string());
        log::warn!("a login from {from} to the bucket {} failed", view.bucket_name());
    }

    /// Checks a password. Where none is set, any will do.
    pub(crate) fn log_in(&mut self, view: &mut View<'_>, password: &[u8]) -> Result<(), Halt> {
        if self.tenant.password.borrow().as_ref().is_some_and(|expected| !expected.is(password)) {
            self.note_failed_login(view);
            return Err(Halt::refuse(RefusalKind::Unauthenticated, "the password is wrong or missing"));
        }
        self.is_logged_in = true;
        Ok(())
    }
}

pub fn not_logged_in() -> Halt {
    Halt::refuse(RefusalKind::Unauthenticated, "this server needs a password")
}
