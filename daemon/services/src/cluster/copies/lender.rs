//! Lending keys to other nodes, and getting them back before they are written or move.

use std::time::Duration;

use foldhash::HashMap;
use nmdb_backend::{Change, Kind, Slot, Watermarks};
use nmdb_base::since_boot;
use nmdb_core::{Bucket, Core, DATABASES, Purpose};
use nmdb_mirror::cluster::Slots;
use nmdb_transport::reactor::StreamId;
use nmdb_transport::{Level, Scope};
use nmdb_view::{Engine, Origin, View, split_lock_name};
use serde_bytes::Bytes;

use super::{COPY_BYTES_MAX, LEASE_AT_LENDER, Message, UNSENT_BYTES_MAX, Value};
use crate::cluster::transactions::Parts;
use crate::peers::PeerStream;
use crate::service::Turn;

/// A key is lent only once it has not been written for this long.
const QUIET: Duration = Duration::from_millis(80);
/// While a writer waits, leases are looked at this often.
const POLL: Duration = Duration::from_millis(5);
const KEYS_MAX: usize = 4096;
/// It tells the next primary that leases may be running. It is removed when nobody has asked for a key for a while.
const NOTE: &str = "cluster/copies";
const NOTE_LIFE: Duration = Duration::from_secs(10);

/// A key that somebody has asked for lately.
struct Asked {
    slot: Slot,
    /// As last seen, and since when.
    version: u64,
    quiet_since: Duration,
    asked_at: Duration,
    /// With the end of each one's lease. That holds even if the connection is lost.
    borrowers: HashMap<StreamId, Duration>,
    recall: Option<u64>,
}

#[derive(Default)]
pub struct Lender {
    channels: Vec<PeerStream>,
    keys: HashMap<Vec<u8>, Asked>,
    recalls: u64,
    is_recalling: bool,
    /// While a writer waits for all loans to end, no other begins.
    is_recalling_all: bool,
    /// Nothing is lent until the note is as safe as a write.
    note_need: Watermarks,
    keep_note_until: Duration,
    /// The epoch in which this server leads, and when the leases of earlier primaries are over.
    term: Option<(u64, Duration)>,
}

impl Lender {
    pub fn accept(&mut self, channel: PeerStream) {
        self.channels.push(channel);
    }

    pub fn loan_count(&self) -> usize {
        self.keys.values().filter(|asked| !asked.borrowers.is_empty()).count()
    }

    /// Call it only while this server is the established primary, since an earlier one may lend until then.
    pub fn has_outwaited_forerunner(&mut self, core: &Core, epoch: u64) -> bool {
        if self.term.is_none_or(|(led, _)| led != epoch) {
            let wait = core.catalog().note(NOTE).map(|_| since_boot() + LEASE_AT_LENDER);
            (self.term, self.keep_note_until) = (Some((epoch, wait.unwrap_or_default())), since_boot() + NOTE_LIFE);
        }
        if let Some((_, until)) = self.term.as_mut().filter(|(_, until)| !until.is_zero()) {
            *until = if since_boot() < *until { *until } else { Duration::ZERO };
        }
        self.term.is_some_and(|(_, until)| until.is_zero())
    }

    pub fn serve(&mut self, parts: &mut Parts<'_>, turn: &mut Turn) {
        if !self.keys.is_empty() {
            let wanted = parts.engine.loans().0.take_wanted();
            self.is_recalling_all |= wanted.is_all;
            if wanted.is_all || !wanted.names.is_empty() {
                self.recall(parts, |name, _| wanted.is_all || wanted.names.iter().any(|it| it == name));
            }
        }
        let mut channels = std::mem::take(&mut self.channels);
        channels.retain_mut(|channel| {
            if self.hear(parts, channel).is_err() {
                parts.reactor.abort(channel.id);
            }
            parts.channels.is_open(channel)
        });
        self.channels = channels;
        if self.is_recalling || turn.is_tick {
            self.end_loans(parts.engine, turn);
        }
        // A new primary must first have seen the note.
        let has_outwaited = || parts.state.led().is_some_and(|led| self.term == Some((led.epoch, Duration::ZERO)));
        let core = &mut parts.engine.core;
        if turn.is_tick && has_outwaited() && since_boot() > self.keep_note_until && core.catalog().note(NOTE).is_some()
        {
            write_note(core, None);
        }
    }

    /// Recalls the keys of slots that are to move. Returns whether none is lent any more.
    pub fn vacate(&mut self, parts: &mut Parts<'_>, slots: &Slots) -> bool {
        self.recall(parts, |_, slot| slots.contains(slot));
        self.keys.values().all(|asked| asked.borrowers.is_empty() || !slots.contains(asked.slot))
    }

    fn recall(&mut self, parts: &mut Parts<'_>, is_wanted: impl Fn(&[u8], Slot) -> bool) {
        let is_due = |asked: &Asked| asked.recall.is_none() && !asked.borrowers.is_empty();
        for (name, asked) in self.keys.iter_mut().filter(|(name, asked)| is_due(asked) && is_wanted(name, asked.slot)) {
            self.recalls += 1;
            (asked.recall, self.is_recalling) = (Some(self.recalls), true);
            let message = Message::Recall(Bytes::new(name), self.recalls);
            asked.borrowers.keys().for_each(|&stream| message.send(parts.reactor, stream));
            parts.engine.core.counters_mut().copies_recalled += 1;
        }
    }

    fn end_loans(&mut self, engine: &mut Engine, turn: &mut Turn) {
        let (now, (loans, core)) = (since_boot(), engine.loans());
        self.keys.retain(|name, asked| {
            asked.borrowers.retain(|_, until| now < *until);
            if asked.borrowers.is_empty() {
                loans.end(core, name);
                asked.quiet_since = asked.recall.take().map_or(asked.quiet_since, |_| now);
            }
            !asked.borrowers.is_empty() || now < asked.asked_at + LEASE_AT_LENDER
        });
        self.is_recalling = self.keys.values().any(|asked| asked.recall.is_some());
        if self.is_recalling {
            turn.wake_within(POLL);
        } else if std::mem::take(&mut self.is_recalling_all) {
            self.keys.clear();
            turn.has_made_room = true;
            turn.wake_within(Duration::ZERO);
        }
    }

    fn hear(&mut self, parts: &mut Parts<'_>, channel: &mut PeerStream) -> Result<(), String> {
        while let Some(frame) = channel.receive(parts.reactor)? {
            match Message::of(&frame)? {
                Message::Borrow(..) if channel.unsent(parts.reactor) >= UNSENT_BYTES_MAX => {}
                Message::Borrow(name, asked_at) => {
                    if let Some(value) = self.lend(parts, channel.id, name) {
                        Message::Lent(name, asked_at, value).send(parts.reactor, channel.id);
                    }
                }
                Message::Returned(name, number) => {
                    let asked = self.keys.get_mut(&name[..]).filter(|asked| asked.recall == Some(number));
                    asked.into_iter().for_each(|asked| _ = asked.borrowers.remove(&channel.id));
                }
                Message::Lent(..) | Message::Recall(..) => return Err("it speaks as a lender".into()),
            }
        }
        Ok(())
    }

    fn lend(&mut self, parts: &mut Parts<'_>, borrower: StreamId, name: &[u8]) -> Option<Option<Value>> {
        let (bucket, database, key) = split_lock_name(name).filter(|it| usize::from(it.1) < DATABASES)?;
        let (core, slot) = (&mut parts.engine.core, Slot::of(key));
        // In those, keys change without a client's write here.
        let is_restless = |bucket: &Bucket| bucket.is_shared() || bucket.settings().evicts_stored;
        let bucket = core.bucket_named(bucket).filter(|&bucket| !is_restless(core.bucket(bucket)))?;
        let is_leaving = parts.state.leaving.as_ref().is_some_and(|slots| slots.contains(slot));
        // A mirror of an older release would not wait for the leases when it takes over.
        if is_leaving || self.is_recalling_all || core.admission().older_mirror().is_some() {
            return None;
        }
        let mut ticket = None;
        let read = read(parts.engine.view(&mut ticket, Origin::local(bucket, database, Scope::Bucket)), key);
        let (loans, core) = parts.engine.loans();
        core.release(&mut ticket);
        let (value, _) = read.filter(|(_, need)| core.acknowledged().covers(need))?;
        let (now, version) = (since_boot(), value.as_ref().map_or(0, |value| value.version));
        if self.keys.len() >= KEYS_MAX && !self.keys.contains_key(name) {
            return None;
        }
        let new = Asked { slot, version, quiet_since: now, asked_at: now, borrowers: HashMap::default(), recall: None };
        let asked = self.keys.entry(name.into()).or_insert(new);
        asked.quiet_since =
            if std::mem::replace(&mut asked.version, version) == version { asked.quiet_since } else { now };
        asked.asked_at = now;
        if asked.recall.is_some() || now < asked.quiet_since + QUIET {
            return None;
        }
        self.keep_note_until = now + NOTE_LIFE;
        if core.catalog().note(NOTE).is_none() {
            self.note_need = write_note(core, Some(b"1"))?;
        }
        core.acknowledged().covers(&self.note_need).then(|| {
            asked.borrowers.insert(borrower, now + LEASE_AT_LENDER);
            loans.begin(core, slot, name);
            value
        })
    }
}

fn write_note(core: &mut Core, value: Option<&[u8]>) -> Option<Watermarks> {
    let admitted = core.admission().admit_role_write().and_then(|()| core.admit_to_journal(Purpose::Deletion));
    admitted.ok().map(|()| core.write(&[Change::Note { name: NOTE, value }], Level::Sync))
}

/// `None` unless only a write can change the key during a lease: no table, expiry or eviction.
fn read(mut view: View<'_>, key: &[u8]) -> Option<(Option<Value>, Watermarks)> {
    let now_ms = view.now_ms();
    if view.is_row(key) || view.is_evictable(key).ok()? {
        return None;
    }
    let value = match view.get(key).ok()?.map(|found| found.record) {
        Some(record) if record.kind != Kind::String || key.len() + record.value.len() > COPY_BYTES_MAX => return None,
        record => record.map(|record| Value {
            bytes: record.value.into(),
            flags: record.flags,
            version: record.version,
            ttl_ms: (record.expires_ms != 0).then(|| record.expires_ms - now_ms),
        }),
    };
    let lasts = |ttl_ms| u128::from(ttl_ms) > 2 * LEASE_AT_LENDER.as_millis();
    view.prepare(0).ok().filter(|_| value.as_ref().and_then(|value| value.ttl_ms).is_none_or(lasts))?;
    Some((value, view.abandon()))
}
