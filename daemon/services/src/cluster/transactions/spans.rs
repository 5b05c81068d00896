//! The asking side: meeting the needs of this node's spans, attempt after attempt.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nmdb_backend::Slot;
use nmdb_core::{Core, Ticket};
use nmdb_mirror::transactions::{Attempt, Event, Hold, Id, Link, Lock, Message, Mode, Objection, Writes};
use nmdb_transport::wire::nmdb::error_kind;
use nmdb_transport::{Refusal, RefusalKind};
use nmdb_view::{Fact, MeetNeed, Need, Progress, Span, Wish, Write, lock_name};

use super::links::{Links, Parts};
use super::notes::{self, Reading, Writing};

/// The first attempts follow each other at once. Later ones pause for a millisecond more each, up to this.
const QUICK_ATTEMPTS: u32 = 3;
const PAUSE_MAX: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Counts {
    pub committed: u64,
    pub retried: u64,
    pub failed: u64,
}

struct Running {
    span: Weak<RefCell<Span>>,
    id: Id,
    /// `None` between two.
    attempt: Option<Attempt>,
    /// Where the attempt holds each slot's keys.
    routes: HashMap<Slot, Link>,
    /// Its time counts from here. While it waits for other clients it has all the time.
    began: Option<Instant>,
    failures: u32,
    /// What it has read.
    bytes: usize,
}

#[derive(Default)]
pub struct Spans {
    /// By the nonce of their ids.
    running: HashMap<u64, Running>,
    nonces: HashMap<Ticket, u64>,
    /// Those that have a need, each from when on it is to be met.
    due: BTreeSet<(Instant, u64)>,
    bytes: usize,
    pub counts: Counts,
}

impl Spans {
    pub fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    pub fn take_queries(&mut self, core: &mut Core) {
        for (MeetNeed(span), _) in core.receive() {
            let (now, ticket) = (core.now(), span.borrow().waker().ticket());
            let is_its =
                |nonce: &&u64| self.running.get(*nonce).is_some_and(|it| it.span.as_ptr() == Rc::as_ptr(&span));
            let nonce = self.nonces.get(&ticket).filter(is_its).copied().unwrap_or_else(|| fastrand::u64(..));
            self.nonces.insert(ticket, nonce);
            self.running.entry(nonce).or_insert_with(|| Running {
                span: Rc::downgrade(&span),
                id: Id { born_ms: now.unix_ms, nonce, attempt: 0 },
                attempt: None,
                routes: HashMap::default(),
                began: Some(now.instant),
                failures: 0,
                bytes: 0,
            });
            self.due.insert((now.instant, nonce));
        }
    }

    pub fn next_retry(&self, core: &Core) -> Option<Duration> {
        self.due.first().map(|(at, _)| at.saturating_duration_since(core.now().instant))
    }

    pub fn serve(&mut self, parts: &mut Parts<'_>, links: &mut Links, is_tick: bool) {
        let core = &parts.engine.core;
        let (now, limit, uptime, room) =
            (core.now().instant, core.write_timeout(), core.uptime(), core.budget().message_bytes_max);
        for (_, nonce) in self.due.extract_if(..=(now, u64::MAX), |_| true).collect::<Vec<_>>() {
            if self.bytes > room && self.running.get(&nonce).is_some_and(|running| running.attempt.is_none()) {
                // Those that have begun go on, and make room.
                self.due.insert((now + PAUSE_MAX, nonce));
            } else {
                self.step(parts, links, nonce, Running::meet_need);
            }
        }
        if is_tick {
            self.nonces.retain(|_, nonce| self.running.contains_key(nonce));
            self.step_all(parts, links, |running, _, _| {
                let is_over = running.span.strong_count() == 0 || running.began.is_some_and(|at| now - at > limit);
                let Some(attempt) = &mut running.attempt else { return is_over.then_some(Event::Again) };
                if is_over { Some(attempt.give_up()) } else { attempt.tick(uptime) }
            });
        }
    }

    pub fn hear(&mut self, parts: &mut Parts<'_>, links: &mut Links, link: Link, Message { id, body }: Message) {
        self.step(parts, links, id.nonce, |running, parts, _| {
            running.attempt.as_mut().filter(|_| running.id == id)?.hear(link, body, parts.engine.core.uptime())
        });
    }

    pub fn lose(&mut self, parts: &mut Parts<'_>, links: &mut Links, link: Link, older_node: Option<&str>) {
        self.step_all(parts, links, |running, parts, _| {
            let event = running.attempt.as_mut()?.lose(link, parts.engine.core.uptime())?;
            let older = older_node.map(|node| {
                format!("the keys are in several partitions, and {node} runs an older release; upgrade it")
            });
            Some(older.map_or(event, |message| Event::Refused(Objection { code: UNSUPPORTED, message })))
        });
    }

    fn step_all(
        &mut self,
        parts: &mut Parts<'_>,
        links: &mut Links,
        mut act: impl FnMut(&mut Running, &mut Parts<'_>, &mut Links) -> Option<Event>,
    ) {
        Vec::from_iter(self.running.keys().copied())
            .into_iter()
            .for_each(|nonce| self.step(parts, links, nonce, &mut act));
    }

    /// Has `act` work on one span's attempt, sends what that says, and deals with what comes of it.
    fn step(
        &mut self,
        parts: &mut Parts<'_>,
        links: &mut Links,
        nonce: u64,
        act: impl FnOnce(&mut Running, &mut Parts<'_>, &mut Links) -> Option<Event>,
    ) {
        let Some(running) = self.running.get_mut(&nonce) else { return };
        let (event, span) = (act(running, parts, links), running.span.upgrade());
        let (now, limit) = (parts.engine.core.now().instant, parts.engine.core.write_timeout());
        let is_retry = event == Some(Event::Again) && running.began.is_none_or(|at| now - at <= limit);
        let progress = event.filter(|_| !is_retry).and_then(|event| running.progress(event, limit));
        let outbox = running.attempt.iter_mut().flat_map(|attempt| attempt.outbox.drain(..));
        outbox.for_each(|(link, message)| links.send(parts.reactor, link, message));
        if let Some(span) = span.as_ref().filter(|_| is_retry) {
            span.borrow_mut().restart();
            running.failures = if running.began.is_some() { running.failures + 1 } else { 0 };
            self.counts.retried += u64::from(running.began.replace(running.began.unwrap_or(now)).is_some());
            (running.attempt, running.id.attempt) = (None, running.id.attempt.wrapping_add(1));
            let pause = Duration::from_millis(running.failures.saturating_sub(QUICK_ATTEMPTS).into());
            self.due.insert((now + pause.min(PAUSE_MAX), nonce));
        }
        let has_ended = progress.as_ref().is_some_and(|it| *it != Progress::Ready) || is_retry && span.is_none();
        let bytes =
            span.as_ref().filter(|_| !has_ended && running.attempt.is_some()).map_or(0, |it| it.borrow().bytes());
        self.bytes = self.bytes + bytes - std::mem::replace(&mut running.bytes, bytes);
        if has_ended {
            *if progress == Some(Progress::Committed) {
                &mut self.counts.committed
            } else {
                &mut self.counts.failed
            } += 1;
            self.running.remove(&nonce);
        }
        span.zip(progress).into_iter().for_each(|(span, progress)| span.borrow_mut().set_progress(progress));
    }
}

/// In place of an error's number, for a node that knows no transactions.
const UNSUPPORTED: u32 = 0;

impl Running {
    /// `None` while the command waits on.
    fn progress(&mut self, event: Event, limit: Duration) -> Option<Progress> {
        let refused = |kind, message: String| Some(Progress::Refused(Refusal::new(kind, message)));
        match event {
            Event::Read(bytes) => {
                let (span, attempt) = (self.span.upgrade()?, self.attempt.as_mut()?);
                let garbled = || Refusal::new(RefusalKind::Malformed, "another node has sent a garbled answer");
                match notes::decode(&bytes).ok_or_else(garbled).and_then(|facts| span.borrow_mut().learn(facts)) {
                    Ok(()) => (!attempt.is_waiting()).then_some(Progress::Ready),
                    Err(refusal) => {
                        attempt.give_up();
                        Some(Progress::Refused(refusal))
                    }
                }
            }
            Event::Committed => Some(Progress::Committed),
            Event::Again => refused(
                RefusalKind::Unavailable,
                format!("a transaction across partitions could not get its keys within {limit:?}; nothing has changed"),
            ),
            Event::Refused(Objection { code: UNSUPPORTED, message }) => {
                Some(Progress::Unsupported(Refusal::new(RefusalKind::CrossSlot, message)))
            }
            Event::Refused(Objection { code, message }) => {
                refused(error_kind(code).unwrap_or(RefusalKind::Store), message)
            }
            Event::Unknown => refused(
                RefusalKind::Unknown,
                "the coordinator did not answer; the transaction has taken effect either whole or not at all".into(),
            ),
        }
    }

    fn meet_need(&mut self, parts: &mut Parts<'_>, links: &mut Links) -> Option<Event> {
        let (span, now) = (self.span.upgrade()?, parts.engine.core.uptime());
        let (need, bucket, scope) = {
            let span = &mut *span.borrow_mut();
            (span.need.take()?, parts.engine.core.bucket(span.bucket).name().to_owned(), span.scope)
        };
        if self.attempt.is_none() {
            self.routes.clear();
        }
        let attempt = self.attempt.get_or_insert_with(|| Attempt::new(self.id, now));
        match need {
            Need::Facts { wishes, is_exclusive } => {
                let mut by_link = BTreeMap::<Link, Vec<Wish>>::new();
                for wish in wishes {
                    let slot = wish.slot();
                    let Some(link) = self.routes.get(&slot).copied().or_else(|| links.link_of(parts, slot)) else {
                        return Some(attempt.give_up());
                    };
                    self.routes.insert(slot, link);
                    by_link.entry(link).or_default().push(wish);
                }
                let mode = if is_exclusive { Mode::Exclusive } else { Mode::Shared };
                by_link.into_iter().for_each(|(link, wishes)| attempt.hold(link, hold(&bucket, wishes, mode), now));
                // After a restart it may have no key to ask for.
                (!attempt.is_waiting()).then(|| Event::Read(notes::encode(&Vec::<Fact>::new()).into()))
            }
            Need::Commit(writes) => {
                let mut by_link = BTreeMap::<Link, (BTreeSet<u16>, Vec<Write>)>::new();
                for write in writes {
                    let Some(link) = self.routes.get(&write.slot()) else { return Some(attempt.give_up()) };
                    let (slots, writes) = by_link.entry(*link).or_default();
                    slots.insert(write.slot().0);
                    writes.push(write);
                }
                // This node's own link is the least, so it coordinates if it can, and saves a hop.
                let share = |(link, (mut slots, writes)): (Link, (BTreeSet<u16>, _))| {
                    let bytes = notes::encode(&Writing::new(&bucket, scope, writes)).into();
                    Some((link, Writes { slot: slots.pop_first()?, other_slots: slots.into_iter().collect(), bytes }))
                };
                attempt.commit(by_link.into_iter().filter_map(share).collect(), now)
            }
            Need::Change => {
                attempt.watch(now);
                self.began = None;
                None
            }
            Need::Restart => {
                self.began = None;
                Some(attempt.give_up())
            }
        }
    }
}

fn hold(bucket: &str, wishes: Vec<Wish>, mode: Mode) -> Hold {
    let lock = |wish: &Wish| match wish {
        Wish::Record(name) | Wish::Lock(name) => {
            Some(Lock { slot: wish.slot().0, name: lock_name(bucket, name.database, &name.key).into() })
        }
        Wish::Page(..) | Wish::Ids { .. } => None,
    };
    let locks = wishes.iter().filter_map(lock).collect();
    Hold { locks, mode, reading: notes::encode(&Reading { bucket: bucket.into(), wishes }).into() }
}
