//! Serving the near caches of clients: their reads, and the news that a key has changed.
//!
//! A client trusts what it has for as long as it gets values. So all news goes out ahead of any value, and no value is
//! given out unless a client could read it here.

mod kept;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use nmdb_backend::{Kind, Watermarks};
use nmdb_commands::Client;
use nmdb_core::{Halt, Ticket};
use nmdb_requests::Executor;
use nmdb_transport::Scope;
use nmdb_transport::reactor::{Event, Reactor, StreamId};
use nmdb_transport::wire::nmdb::near::{Message, PROTOCOL};
use nmdb_view::{Origin, View};
use serde_json::{Value, json};

use self::kept::Kept;
use crate::peers::{Framing, PeerStream};
use crate::service::{Access, Context, Service};

/// The keys that are kept may take one part in this many of `--memory`.
const MEMORY_SHARE: usize = 16;
const VALUE_BYTES_MAX: usize = 64 << 10;
/// A client waits for each answer. One that asks on with this much unsent, beyond the news, is not a near cache.
const UNSENT_BYTES_MAX: usize = 1 << 20;

struct Cache {
    channel: PeerStream,
    bucket: usize,
    /// The read that waits for a load or a lock.
    parked: Option<(Ticket, Vec<u8>)>,
}

#[derive(Default)]
pub struct NearCaches {
    caches: HashMap<StreamId, Cache>,
    /// It observes the core, so it is there only while a client is.
    kept: Option<Rc<RefCell<Kept>>>,
    admission_changes: u64,
    /// Their first messages may have come with their LINK request.
    adopted: Vec<StreamId>,
}

fn send(reactor: &mut Reactor, stream: StreamId, message: Message<'_>) {
    reactor.stream(stream).into_iter().for_each(|stream| message.encode(stream.buffers().1));
}

/// `None` for what cannot be kept. A table's rows can change without this server's knowing.
fn read(mut view: View<'_>, key: &[u8], answer: &mut Vec<u8>) -> Result<Option<Watermarks>, Halt> {
    let now_ms = view.now_ms();
    if view.is_row(key) {
        return Ok(None);
    }
    match view.get(key)?.map(|found| found.record) {
        None => Message::Absent.encode(answer),
        Some(record) if record.kind != Kind::String || record.value.len() > VALUE_BYTES_MAX => return Ok(None),
        Some(record) => {
            Message::Value { ttl_ms: record.expires_ms.saturating_sub(now_ms), value: record.value }.encode(answer)
        }
    }
    view.prepare(0).map(|_| Some(view.commit()))
}

impl NearCaches {
    fn tell(&mut self, cx: &mut Context<'_>) {
        let Some(mut kept) = self.kept.as_ref().map(|kept| kept.borrow_mut()) else { return };
        let changes = cx.core().admission().changes();
        if std::mem::replace(&mut self.admission_changes, changes) != changes {
            kept.change_all(|_| true);
        }
        for (cache, key) in kept.changed.drain(..) {
            send(cx.reactor, cache, key.as_deref().map_or(Message::AllChanged, Message::Changed));
        }
    }

    fn hear(&mut self, cx: &mut Context<'_>, stream: StreamId) -> Option<()> {
        while let Cache { channel, parked: None, .. } = self.caches.get_mut(&stream)? {
            let Some(frame) = channel.receive(cx.reactor).ok()? else { break };
            let is_behind = channel.unsent(cx.reactor) > UNSENT_BYTES_MAX + cx.core().budget().total / MEMORY_SHARE;
            match Message::decode(frame.bytes()).ok()??.0 {
                Message::Keep(key) if !is_behind => self.keep(cx, stream, key, None),
                Message::Forget(key) => self.kept.iter().for_each(|kept| kept.borrow_mut().remove(stream, key)),
                _ => return None,
            }
        }
        Some(())
    }

    fn keep(&mut self, cx: &mut Context<'_>, stream: StreamId, key: &[u8], mut ticket: Option<Ticket>) {
        self.tell(cx);
        let (Some(cache), engine) = (self.caches.get_mut(&stream), &mut cx.executor.engine) else { return };
        let mut answer = Vec::new();
        let read = read(engine.view(&mut ticket, Origin::local(cache.bucket, 0, Scope::Bucket)), key, &mut answer);
        if let (Err(Halt::Park), Some(ticket)) = (&read, ticket) {
            return cache.parked = Some((ticket, key.into()));
        }
        let core = &mut engine.core;
        core.release(&mut ticket);
        if self.kept.is_none() {
            self.admission_changes = core.admission().changes();
            core.observe(self.kept.insert(Rc::default()));
        }
        let has_room = |kept: &&Rc<RefCell<Kept>>| kept.borrow().bytes + key.len() < core.budget().total / MEMORY_SHARE;
        match (read, self.kept.as_ref().filter(has_room)) {
            (Ok(Some(need)), Some(kept)) if core.acknowledged().covers(&need) && !core.admission().is_passive() => {
                kept.borrow_mut().add(stream, cache.bucket, key);
                cx.reactor.stream(stream).into_iter().for_each(|stream| stream.buffers().1.extend_from_slice(&answer));
            }
            _ => send(cx.reactor, stream, Message::Declined),
        }
    }
}

impl Service for NearCaches {
    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        (protocol == PROTOCOL.as_bytes()).then_some(Access::AnyClient)
    }

    fn adopt(&mut self, _: &[u8], stream: StreamId, client: &Client) {
        let channel = PeerStream::accept(stream, Framing::Cluster, 0);
        self.caches.insert(stream, Cache { channel, bucket: client.bucket, parked: None });
        self.adopted.push(stream);
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        while let Some(stream) = self.adopted.pop() {
            self.hear(cx, stream).unwrap_or_else(|| cx.reactor.abort(stream));
        }
    }

    fn wake(&mut self, cx: &mut Context<'_>, ticket: Ticket) {
        let mut caches = self.caches.iter_mut();
        let woken = caches.find_map(|(&stream, cache)| Some((stream, cache.parked.take_if(|it| it.0 == ticket)?.1)));
        if let Some((stream, key)) = woken {
            self.keep(cx, stream, &key, Some(ticket));
            self.hear(cx, stream).unwrap_or_else(|| cx.reactor.abort(stream));
        }
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> bool {
        match event {
            Event::Input(stream) if self.caches.contains_key(&stream) => {
                self.hear(cx, stream).unwrap_or_else(|| cx.reactor.abort(stream));
            }
            Event::Ended(stream) | Event::Closed(stream) if let Some(cache) = self.caches.remove(&stream) => {
                cx.reactor.abort(stream);
                cx.core().release(&mut cache.parked.map(|(ticket, _)| ticket));
                self.kept.take_if(|_| self.caches.is_empty());
                self.kept.iter().for_each(|kept| kept.borrow_mut().remove_cache(stream));
            }
            _ => return false,
        }
        true
    }

    fn end_turn(&mut self, cx: &mut Context<'_>) {
        self.tell(cx);
    }

    fn report(&self, _: &Executor, shown: Range<usize>, report: &mut Value) {
        report["near_caches"] = json!(self.caches.values().filter(|cache| shown.contains(&cache.bucket)).count());
    }

    fn memory_bytes(&self) -> usize {
        self.kept.as_ref().map_or(0, |kept| kept.borrow().bytes)
    }
}
