//! What the Redis connections of one bucket share on one server: who is connected, who listens to what, and the figures.

pub mod card;
pub mod channels;
pub mod events;
pub mod inbox;
pub mod settings;
pub mod slow;
pub mod statistics;
pub mod tracker;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

pub use card::{Card, RemoteWait};
pub use channels::{Audience, Message};

use events::{Class, Classes};
use nmdb_view::Unblocked;
use settings::Settings;
use statistics::{Statistics, Tally};

const SWITCH_CHANNEL: &[u8] = b"+switch-master";

/// What `CLIENT PAUSE` holds up, and until when.
#[derive(Clone, Copy)]
pub struct Pause {
    pub writes_until: Instant,
    pub all_until: Instant,
}

#[derive(Default)]
pub struct Hub {
    /// By id.
    pub(crate) cards: RefCell<BTreeMap<u64, Rc<Card>>>,
    pub(crate) channels: RefCell<channels::Channels>,
    pub(crate) monitors: RefCell<BTreeMap<u64, Rc<Card>>>,
    /// Only while a client tracks.
    pub(crate) tracker: RefCell<Option<Rc<RefCell<tracker::Tracker>>>>,
    pub(crate) statistics: RefCell<Statistics>,
    /// The plain `GET`s and `SET`s that the shortcut has served.
    pub(crate) plain: [Cell<u64>; 2],
    pub(crate) peak_bytes: Cell<usize>,
    pub(crate) slow: RefCell<slow::SlowLog>,
    pub(crate) settings: Settings,
    pub(crate) pause: Cell<Option<Pause>>,
    is_watching: Cell<bool>,
    /// What has been published here, and is yet to be taken to the other servers.
    outgoing: RefCell<Vec<Message>>,
    has_peers: Cell<bool>,
    has_remote_endings: Cell<bool>,
    pub(crate) has_named_primary: Cell<bool>,
}

impl Hub {
    /// Whether every request must be run as a command, plain reads and writes too, because something looks on.
    #[inline]
    pub fn is_watching(&self) -> bool {
        self.is_watching.get()
    }

    /// Call it after any change to what that depends on.
    pub(crate) fn review(&self) {
        let Self { monitors, settings, pause, .. } = self;
        let is_followed = !monitors.borrow().is_empty() || pause.get().is_some();
        self.is_watching.set(is_followed || settings.events.get().is_on() || settings.times_all());
    }

    /// Ends all that a connection listens to.
    pub(crate) fn forget(&self, card: &Card) {
        self.channels.borrow_mut().leave_all(card);
        self.stop_tracking(card);
        if self.monitors.borrow_mut().remove(&card.id).is_some() {
            self.review();
        }
    }

    pub(crate) fn stop_tracking(&self, card: &Card) {
        if let Some(tracking) = card.tracking.take() {
            self.tracker.borrow_mut().take_if(|tracker| tracker.borrow_mut().leave(card.id, &tracking.prefixes));
        }
    }

    pub(crate) fn with_tracker<T>(&self, work: impl FnOnce(&mut tracker::Tracker) -> T) -> Option<T> {
        self.tracker.borrow().as_ref().map(|tracker| work(&mut tracker.borrow_mut()))
    }

    /// Invalidates tracked keys until the rest are within the limits.
    pub(crate) fn trim_tracker(&self, bytes_max: usize) {
        let keys_max = usize::try_from(self.settings.tracked_keys_max.get()).ok().filter(|&it| it > 0);
        self.with_tracker(|tracker| tracker.trim(keys_max.unwrap_or(usize::MAX), bytes_max));
    }

    /// Hands a message to the subscribers here, and keeps it for the other servers.
    pub(crate) fn publish(&self, message: Message) {
        self.deliver(&message);
        if self.has_peers.get() {
            self.outgoing.borrow_mut().push(message);
        }
    }

    /// Hands a message to the subscribers here alone.
    pub fn deliver(&self, message: &Message) {
        match message.audience {
            Audience::Servers => _ = String::from_utf8_lossy(&message.payload).parse().map(|it| self.set_events(it)),
            _ => self.channels.borrow().deliver(message),
        }
    }

    /// Says whether messages are to be kept for [`take_outgoing`](Self::take_outgoing).
    pub fn set_has_peers(&self, has_peers: bool) {
        self.has_peers.set(has_peers);
    }

    pub fn take_outgoing(&self) -> Vec<Message> {
        self.outgoing.take()
    }

    pub fn set_events(&self, classes: Classes) {
        self.settings.events.set(classes);
        self.review();
    }

    /// Names the primary to clients that take this server for a Sentinel.
    pub fn set_sentinel_name(&self, name: &str) {
        self.settings.sentinel_name.replace(name.into());
    }

    /// Whether one of them has been told of the primary since the last call, and so expects to hear of a switch.
    pub fn take_has_named_primary(&self) -> bool {
        self.has_named_primary.take()
    }

    /// Tells those clients of another primary.
    pub fn announce_switch(&self, from: &(String, u16), to: &(String, u16)) {
        let text = format!("{} {} {} {} {}", self.settings.sentinel_name.borrow(), from.0, from.1, to.0, to.1);
        self.deliver(&Message { audience: Audience::Everyone, channel: SWITCH_CHANNEL.into(), payload: text.into() });
    }

    /// Has a command that is blocked on another node end there.
    pub(crate) fn end_remote_wait(&self, card: &Card, ending: Option<Unblocked>) {
        if card.is_blocked_elsewhere() {
            card.remote_wait.set(RemoteWait::Ending(ending));
            self.has_remote_endings.set(true);
        }
    }

    /// Whether that was done for any since the last call.
    #[inline]
    pub fn take_has_remote_endings(&self) -> bool {
        self.has_remote_endings.take()
    }

    /// By command.
    pub(crate) fn tallies(&self) -> BTreeMap<&'static str, Tally> {
        let mut all = self.statistics.borrow().by_name();
        for (name, count) in ["get", "set"].into_iter().zip(&self.plain).filter(|(_, count)| count.get() > 0) {
            all.entry(name).or_default().calls += count.get();
        }
        all
    }

    /// `base` is what the server's own counters stand at.
    pub(crate) fn reset_statistics(&self, base: BTreeMap<&'static str, u64>) {
        self.statistics.borrow_mut().reset(base);
        self.plain.iter().for_each(|count| count.set(0));
        self.peak_bytes.set(0);
    }

    pub fn has_subscribers(&self) -> bool {
        self.channels.borrow().bytes() > 0
    }

    /// Ends the subscriptions to sharded channels whose slot has left.
    pub fn drop_shards(&self, is_here: impl Fn(&[u8]) -> bool) {
        self.channels.borrow_mut().drop_shards(is_here);
    }

    /// Whether `CLIENT PAUSE` holds up a request.
    pub(crate) fn is_paused(&self, now: Instant, may_write: bool) -> bool {
        self.pause.get().is_some_and(|pause| now < pause.all_until || may_write && now < pause.writes_until)
    }

    /// Housekeeping, with the size of the bucket's cache.
    pub fn tick(&self, now: Instant, cache_bytes: usize) {
        self.peak_bytes.update(|peak| peak.max(cache_bytes));
        if self.pause.get().is_some() && !self.is_paused(now, true) {
            self.pause.set(None);
            self.review();
        }
    }

    /// Whether anyone is to hear of keys that expire unread, and of those that are evicted.
    pub fn wants_expiries(&self) -> bool {
        self.settings.events.get().has(Class::Expired) || self.with_tracker(|it| it.has_prefixes()) == Some(true)
    }

    pub fn wants_evictions(&self) -> bool {
        self.settings.events.get().has(Class::Evicted) || self.tracker.borrow().is_some()
    }

    /// Tells of a key that has gone without a write. Only a primary announces it, and its mirrors hear from that.
    pub fn key_vanished(&self, (database, key): (u8, &[u8]), is_evicted: bool, is_primary: bool) {
        self.with_tracker(|tracker| tracker.invalidate(key));
        let (class, event) = if is_evicted { (Class::Evicted, "evicted") } else { (Class::Expired, "expired") };
        let messages = self.settings.events.get().messages((class, event), database, key);
        messages.filter(|_| is_primary).for_each(|message| self.publish(message));
    }

    /// Call it in each turn. Returns the Unix time by which it must be called again.
    #[inline]
    pub fn settle(&self, now_ms: u64) -> Option<u64> {
        self.with_tracker(|tracker| tracker.settle(now_ms)).flatten()
    }

    /// The commands that clients have sent and nmdb does not have, each with how often.
    pub fn unknown_commands(&self) -> BTreeMap<String, u64> {
        self.statistics.borrow().unknown.clone()
    }

    pub fn memory_bytes(&self) -> usize {
        self.channels.borrow().bytes() + self.with_tracker(|tracker| tracker.bytes()).unwrap_or(0)
    }
}

/// A stream's entry in its hub. Dropping it takes that out.
pub struct Seat {
    pub card: Rc<Card>,
    hub: Rc<Hub>,
}

impl Seat {
    pub fn take(hub: &Rc<Hub>, card: Card) -> Self {
        let card = Rc::new(card);
        hub.cards.borrow_mut().insert(card.id, Rc::clone(&card));
        Self { card, hub: Rc::clone(hub) }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.hub.forget(&self.card);
        self.hub.end_remote_wait(&self.card, None);
        self.hub.cards.borrow_mut().remove(&self.card.id);
    }
}
