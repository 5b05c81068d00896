//! Which clients may have which keys in a cache of their own, and telling them when those change.
//!
//! As in Redis, a key is tracked by its name, whatever its `SELECT` number. A needless invalidation is harmless, so a
//! read is noted at once, even in a run that is abandoned.

use std::cell::Cell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};

use foldhash::HashMap;
use nmdb_transport::wire::resp::{Part, Pushed};
use nmdb_view::{KeyChange, Observer};

use super::Card;
use super::channels::Family;

pub const REDIRECT_CHANNEL: &[u8] = b"__redis__:invalidate";
/// What a tracked key costs beside its name, and what each of its readers costs.
pub const KEY_BYTES: usize = 192;
const READER_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The keys that the client reads.
    Reads,
    /// Only those, or all but those, that it reads after `CLIENT CACHING`.
    OptIn,
    OptOut,
    /// All keys with one of its prefixes.
    Broadcast,
}

/// How a client has asked to be told.
pub struct Tracking {
    pub mode: Mode,
    /// It is not told of its own writes.
    pub no_loop: bool,
    /// The connection that is told in its place, and that one's id.
    pub redirect: Option<(u64, Weak<Card>)>,
    pub has_lost_redirect: Cell<bool>,
    pub prefixes: Vec<Rc<[u8]>>,
}

struct Tracked {
    readers: BTreeSet<u64>,
    /// When it is invalidated without a write. `u64::MAX` is never.
    expires_ms: u64,
    serial: u64,
}

#[derive(Default)]
struct Prefix {
    clients: BTreeSet<u64>,
    /// The keys that are yet to be announced, each with its last writer.
    changed: BTreeMap<Vec<u8>, u64>,
}

#[derive(Default)]
pub struct Tracker {
    bucket: usize,
    clients: HashMap<u64, Rc<Card>>,
    keys: HashMap<Rc<[u8]>, Tracked>,
    /// The same keys by expiry and then by age, which is the order in which they give way.
    by_end: BTreeMap<(u64, u64), Rc<[u8]>>,
    serials: u64,
    bytes: usize,
    prefixes: BTreeMap<Rc<[u8]>, Prefix>,
    /// The lengths that prefixes have had, what they take together, and those with keys to announce.
    lengths: BTreeSet<usize>,
    prefix_bytes: usize,
    changed: Vec<Rc<[u8]>>,
    has_flushed: bool,
    /// The client whose command is committing, or 0.
    pub writer: u64,
}

/// `None` says that all keys have changed.
fn tell(card: &Card, keys: Option<&[&[u8]]>) {
    let Some(tracking) = card.tracking.borrow().clone() else { return };
    let list = |push: &mut Pushed| match keys {
        Some(keys) => _ = keys.iter().fold(push.part(Part::Array(keys.len())), |push, key| push.bulk(key)),
        None => _ = push.null(),
    };
    let other = tracking.redirect.as_ref().map(|(id, other)| (*id, other.upgrade()));
    let receiver = match &other {
        None => card,
        Some((_, Some(other))) => other,
        Some((id, None)) => {
            tracking.has_lost_redirect.set(true);
            let tell_loss = || card.push(2, |push| _ = push.bulk(b"tracking-redir-broken").integer(*id as i64));
            return card.resp3.get().then(tell_loss).unwrap_or_default();
        }
    };
    if receiver.resp3.get() {
        receiver.push(2, |push| list(push.bulk(b"invalidate")));
    } else if other.is_some() && !receiver.subscriptions[Family::Channels as usize].borrow().is_empty() {
        receiver.push(3, |push| list(push.bulk(b"message").bulk(REDIRECT_CHANNEL)));
    }
}

fn skips(card: &Card, writer: u64) -> bool {
    card.id == writer && card.tracking.borrow().as_ref().is_some_and(|tracking| tracking.no_loop)
}

impl Tracker {
    pub fn new(bucket: usize) -> Self {
        Self { bucket, ..Self::default() }
    }

    pub fn join(&mut self, card: &Rc<Card>, prefixes: &[Rc<[u8]>]) {
        self.clients.insert(card.id, Rc::clone(card));
        for prefix in prefixes {
            let is_new = self.prefixes.entry(Rc::clone(prefix)).or_default().clients.insert(card.id);
            self.prefix_bytes += if is_new { prefix.len() + KEY_BYTES } else { 0 };
            self.lengths.insert(prefix.len());
        }
    }

    /// Returns whether it was the last client.
    pub fn leave(&mut self, id: u64, prefixes: &[Rc<[u8]>]) -> bool {
        self.clients.remove(&id);
        for start in prefixes {
            let Entry::Occupied(mut prefix) = self.prefixes.entry(Rc::clone(start)) else { continue };
            self.prefix_bytes -= if prefix.get_mut().clients.remove(&id) { start.len() + KEY_BYTES } else { 0 };
            if prefix.get().clients.is_empty() {
                prefix.remove();
            }
        }
        self.clients.is_empty()
    }

    pub fn has_prefixes(&self) -> bool {
        !self.prefixes.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.prefix_bytes
    }

    pub fn prefix_bytes(&self) -> usize {
        self.prefix_bytes
    }

    /// The clients, the keys, the pairs of those, and the prefixes.
    pub fn counts(&self) -> [usize; 4] {
        let pairs = self.keys.values().map(|tracked| tracked.readers.len()).sum();
        [self.clients.len(), self.keys.len(), pairs, self.prefixes.len()]
    }

    /// `expires_ms` is the record's, with 0 for never.
    pub fn note_read(&mut self, id: u64, key: &[u8], expires_ms: u64) {
        let expires_ms = if expires_ms == 0 { u64::MAX } else { expires_ms };
        let (key, mut tracked) = self.remove(key).unwrap_or_else(|| {
            self.serials += 1;
            (key.into(), Tracked { readers: BTreeSet::new(), expires_ms, serial: self.serials })
        });
        tracked.readers.insert(id);
        tracked.expires_ms = tracked.expires_ms.min(expires_ms);
        self.bytes += key.len() + KEY_BYTES + READER_BYTES * tracked.readers.len();
        self.by_end.insert((tracked.expires_ms, tracked.serial), Rc::clone(&key));
        self.keys.insert(key, tracked);
    }

    fn remove(&mut self, key: &[u8]) -> Option<(Rc<[u8]>, Tracked)> {
        let (key, tracked) = self.keys.remove_entry(key)?;
        self.by_end.remove(&(tracked.expires_ms, tracked.serial));
        self.bytes -= key.len() + KEY_BYTES + READER_BYTES * tracked.readers.len();
        Some((key, tracked))
    }

    fn tell_readers(&mut self, key: &[u8], writer: u64) {
        let readers = self.remove(key).into_iter().flat_map(|(_, tracked)| tracked.readers);
        let cards = readers.filter_map(|id| self.clients.get(&id)).filter(|card| !skips(card, writer));
        let has_mode = |card: &&Rc<Card>| card.tracking.borrow().as_ref().is_some_and(|it| it.mode != Mode::Broadcast);
        cards.filter(has_mode).for_each(|card| tell(card, Some(&[key])));
    }

    pub fn invalidate(&mut self, key: &[u8]) {
        self.tell_readers(key, self.writer);
        for start in self.lengths.range(..=key.len()).map(|&length| &key[..length]) {
            let Some(prefix) = self.prefixes.get_mut(start) else { continue };
            self.changed.extend(prefix.changed.is_empty().then(|| start.into()));
            prefix.changed.insert(key.to_vec(), self.writer);
        }
    }

    /// Invalidates keys until the rest are within the limits.
    pub fn trim(&mut self, keys_max: usize, bytes_max: usize) {
        while let Some((_, key)) =
            self.by_end.first_key_value().filter(|_| self.keys.len() > keys_max || self.bytes > bytes_max)
        {
            self.tell_readers(&Rc::clone(key), 0);
        }
    }

    /// Sends what has been gathered: one push for a flush, and one for each prefix.
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.has_flushed) {
            (self.keys, self.by_end, self.bytes) = Default::default();
            self.clients.values().for_each(|card| tell(card, None));
        }
        for start in self.changed.drain(..) {
            let Some(Prefix { clients, changed }) = self.prefixes.get_mut(&start) else { continue };
            let changed = std::mem::take(changed);
            for card in clients.iter().filter_map(|id| self.clients.get(id)) {
                let keys: Vec<_> =
                    changed.iter().filter(|(_, by)| !skips(card, **by)).map(|(key, _)| &key[..]).collect();
                (!keys.is_empty()).then(|| tell(card, Some(&keys)));
            }
        }
    }

    /// Invalidates the keys that have expired. Returns when the next one will have.
    pub fn settle(&mut self, now_ms: u64) -> Option<u64> {
        self.announce();
        loop {
            let ((expires_ms, _), key) = self.by_end.first_key_value()?;
            if *expires_ms > now_ms {
                return Some(*expires_ms);
            }
            self.tell_readers(&Rc::clone(key), 0);
        }
    }
}

impl Observer for Tracker {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        if change.database.is_some_and(|(bucket, _)| bucket == self.bucket) && !change.is_idle {
            self.invalidate(change.key.bytes);
        }
    }

    fn database_changed(&mut self, bucket: usize, _: u8) {
        self.has_flushed |= bucket == self.bucket;
    }
}
