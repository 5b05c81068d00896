//! One attempt at a transaction, on the node that its client has reached. Nothing of it needs to survive that node.

use std::time::Duration;

use serde_bytes::ByteBuf;

use super::message::{Body, Hold, Id, Link, Message, Objection, Writes};

/// How often the participants are told that it is still there.
const RENEWAL: Duration = Duration::from_millis(250);
/// How long it waits for keys, or for one of them to change, before it begins again.
const PATIENCE: Duration = Duration::from_secs(3);
/// The client is answered after this long, even if a partition has not applied its intent. Its keys stay locked.
const APPLY_PATIENCE: Duration = Duration::from_millis(500);

/// All but `Read` end the attempt.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// One partition's answer to a hold.
    Read(ByteBuf),
    Committed,
    /// Nothing has changed in these two cases.
    Again,
    Refused(Objection),
    /// The coordinator has not answered. The partitions will agree, but on what is not known here.
    Unknown,
}

enum Phase {
    Holding,
    Watching,
    /// With the coordinator and its writes, unless nothing is written.
    Preparing(Option<(Link, Writes)>),
    Deciding,
    Applying,
}

struct Part {
    link: Link,
    is_awaited: bool,
    /// The slot that its intent is known by.
    prepared: Option<u16>,
}

pub struct Attempt {
    id: Id,
    parts: Vec<Part>,
    phase: Phase,
    asked_at: Duration,
    renewed_at: Duration,
    /// For the caller to send, in their order.
    pub outbox: Vec<(Link, Message)>,
}

impl Attempt {
    pub fn new(id: Id, now: Duration) -> Self {
        Self { id, parts: Vec::new(), phase: Phase::Holding, asked_at: now, renewed_at: now, outbox: Vec::new() }
    }

    /// Whether it waits for an answer.
    pub fn is_waiting(&self) -> bool {
        self.parts.iter().any(|part| part.is_awaited)
    }

    fn ask(&mut self, link: Link, body: Body, now: Duration) {
        self.parts.iter_mut().filter(|part| part.link == link).for_each(|part| part.is_awaited = true);
        self.outbox.push((link, Message { id: self.id, body }));
        self.asked_at = now;
    }

    fn links(&self) -> Vec<Link> {
        self.parts.iter().map(|part| part.link).collect()
    }

    /// At most one for each link, until all have been answered.
    pub fn hold(&mut self, link: Link, hold: Hold, now: Duration) {
        let is_first = self.parts.iter().all(|part| part.link != link);
        self.parts.extend(is_first.then_some(Part { link, is_awaited: false, prepared: None }));
        self.ask(link, Body::Hold { hold, is_first }, now);
    }

    /// Ends with `Again` when one of the held keys has changed.
    pub fn watch(&mut self, now: Duration) {
        self.phase = Phase::Watching;
        self.links().into_iter().for_each(|link| self.ask(link, Body::Await, now));
    }

    /// Every written key must be held exclusively. The first share is the coordinator's.
    pub fn commit(&mut self, mut shares: Vec<(Link, Writes)>, now: Duration) -> Option<Event> {
        if shares.is_empty() && self.parts.len() <= 1 {
            // Its last answer has said that all that it held was current.
            return Some(self.end(Event::Committed));
        }
        let coordinator = (!shares.is_empty()).then(|| shares.remove(0));
        for index in 0..self.parts.len() {
            let link = self.parts[index].link;
            let writes = shares.iter().position(|(other, _)| *other == link).map(|at| shares.swap_remove(at).1);
            self.parts[index].prepared = writes.as_ref().map(|writes| writes.slot);
            match (&coordinator, writes) {
                (Some((own, _)), _) if *own == link => {}
                (Some((_, own)), Some(writes)) => self.ask(link, Body::Prepare { coordinator: own.slot, writes }, now),
                _ => self.ask(link, Body::Check, now),
            }
        }
        self.phase = Phase::Preparing(coordinator);
        self.proceed(now)
    }

    pub fn hear(&mut self, from: Link, body: Body, now: Duration) -> Option<Event> {
        self.parts.iter_mut().find(|part| part.link == from && part.is_awaited)?.is_awaited = false;
        match (&self.phase, body) {
            (Phase::Holding, Body::Read(bytes)) => Some(Event::Read(bytes)),
            (Phase::Applying, _) | (Phase::Preparing(_) | Phase::Deciding, Body::Done) => self.proceed(now),
            (_, Body::Refused(objection)) => Some(self.end(Event::Refused(objection))),
            _ => Some(self.end(Event::Again)),
        }
    }

    fn proceed(&mut self, now: Duration) -> Option<Event> {
        if self.is_waiting() {
            return None;
        }
        let prepared: Vec<_> = self.parts.iter().filter_map(|part| Some((part.link, part.prepared?))).collect();
        match std::mem::replace(&mut self.phase, Phase::Applying) {
            Phase::Preparing(Some((link, writes))) => {
                self.phase = Phase::Deciding;
                self.ask(link, Body::Decide { prepared: prepared.iter().map(|it| it.1).collect(), writes }, now);
            }
            Phase::Deciding => prepared.into_iter().for_each(|(link, _)| self.ask(link, Body::Apply, now)),
            _ => {}
        }
        (!self.is_waiting()).then_some(Event::Committed)
    }

    /// Nothing more will come over this link.
    pub fn lose(&mut self, link: Link, now: Duration) -> Option<Event> {
        let part = self.parts.iter().find(|part| part.link == link)?;
        match self.phase {
            Phase::Applying => self.hear(link, Body::Done, now),
            Phase::Deciding if !part.is_awaited => None,
            _ => Some(self.give_up()),
        }
    }

    /// Call it now and then.
    pub fn tick(&mut self, now: Duration) -> Option<Event> {
        let patience = match self.phase {
            Phase::Holding | Phase::Watching => PATIENCE,
            Phase::Preparing(_) | Phase::Deciding => Duration::MAX,
            Phase::Applying => APPLY_PATIENCE,
        };
        if self.is_waiting() && now - self.asked_at > patience {
            return Some(self.give_up());
        } else if now - self.renewed_at >= RENEWAL && !matches!(self.phase, Phase::Watching) {
            self.renewed_at = now;
            self.tell_all(&Body::Renew);
        }
        None
    }

    pub fn give_up(&mut self) -> Event {
        match self.phase {
            Phase::Deciding => Event::Unknown,
            Phase::Applying => Event::Committed,
            _ => self.end(Event::Again),
        }
    }

    fn end(&mut self, event: Event) -> Event {
        self.tell_all(&Body::Release);
        event
    }

    fn tell_all(&mut self, body: &Body) {
        self.outbox.extend(self.parts.iter().map(|part| (part.link, Message { id: self.id, body: body.clone() })));
    }
}
