//! The source's side of a move.
//!
//! A page of the store shows the log as it was when the page was asked for. So the log's entries are held
//! back while a page is on its way, and sent behind it; the target then ends up with each key's newest record.

use std::time::{Duration, Instant};

use nmdb_backend::entry::entries;
use nmdb_backend::{Change, Entry, Record, Sequence, Slot, Watermarks};
use nmdb_mirror::cluster::{MoveState, Slots};
use nmdb_transport::Level;
use nmdb_transport::reactor::{Reactor, StreamId};

use super::{FREEZE_NOTE, frame};
use crate::cluster::channel::{self, Channel, Channels};
use crate::cluster::walk::{Step, Visit, Walk};
use crate::cluster::{MOVE_PROTOCOL, gate};
use crate::engine::Engine;

/// A frame ends with the entry that takes it past this, and the walk waits while as much is unsent.
const RUN_BYTES: usize = 128 << 10;
/// A key that expires within this long is not copied. The freeze then waits until it has.
const EXPIRING_MS: u64 = 250;
/// A move fails when its target has taken nothing for this long.
const PATIENCE: Duration = Duration::from_secs(30);

enum Phase {
    Walking(Walk),
    /// Waits for the echo of the mark, and then for the manager.
    Marked {
        is_echoed: bool,
    },
    Frozen {
        need: Watermarks,
        is_done: bool,
    },
    Failed,
}

pub struct Export {
    pub id: u64,
    slots: Slots,
    channel: Option<Channel>,
    phase: Phase,
    /// Buckets and `SELECT` numbers that the target has been told of.
    declared: Vec<(String, u8)>,
    /// The log's entries for the slots that are not sent yet.
    tail: Vec<u8>,
    /// When the last of the keys that were left out expires.
    skipped_until_ms: u64,
    moved_at: Instant,
}

fn put(run: &mut Vec<u8>, change: Change<'_>) {
    Entry { sequence: Sequence(0), change }.encode(run);
}

impl Export {
    pub fn begin(engine: &mut Engine, reactor: &mut Reactor, channels: &mut Channels) -> Option<Self> {
        let gate = gate(engine);
        let (source, outgoing) = gate.led().and_then(|source| Some((source.id, source.outgoing.clone()?)))?;
        let channel =
            channels.connect(reactor, &gate.layout.partition(outgoing.to)?.primary.address, MOVE_PROTOCOL).ok();
        if let Some(channel) = &channel {
            channel::send(reactor, channel.stream, frame::BEGIN, &[&source.to_be_bytes(), &outgoing.id.to_be_bytes()]);
        }
        let (mut declared, mut tail) = (Vec::new(), Vec::new());
        for (bucket, number, id) in engine.catalog.keyspaces() {
            declared.push((bucket.to_owned(), number));
            put(&mut tail, Change::Keyspace { bucket, number, id });
        }
        engine.log.move_tap = Some(Vec::new());
        let (phase, moved_at) = (Phase::Walking(Walk::new(engine, outgoing.slots.clone(), true)), engine.now.instant);
        Some(Self {
            id: outgoing.id,
            slots: outgoing.slots,
            channel,
            phase,
            declared,
            tail,
            skipped_until_ms: 0,
            moved_at,
        })
    }

    /// The layout records the move's end, so the slots thaw: they are either still here, or no longer this server's.
    pub fn end(mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.stop(engine, reactor);
        let gate = gate(engine);
        (gate.frozen, gate.outgoing, gate.has_changed) = (None, None, true);
    }

    fn stop(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.channel.take().into_iter().for_each(|channel| reactor.abort(channel.stream));
        (engine.log.move_tap, self.tail, self.phase) = (None, Vec::new(), Phase::Failed);
    }

    /// Returns whether it has more to do at once.
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor, channels: &Channels) -> bool {
        if matches!(self.phase, Phase::Failed | Phase::Frozen { is_done: true, .. }) {
            return false;
        }
        self.advance(engine, reactor, channels).unwrap_or_else(|cause| {
            log::warn!("cannot move {} slots: {cause}", self.slots.len());
            self.stop(engine, reactor);
            gate(engine).outgoing = Some((self.id, MoveState::Failed(cause)));
            false
        })
    }

    fn advance(&mut self, engine: &mut Engine, reactor: &mut Reactor, channels: &Channels) -> Result<bool, String> {
        let channel = self.channel.as_mut().filter(|it| channels.is_open(it)).ok_or("the target cannot be reached")?;
        while let Some((kind, payload)) = channel.receive(reactor, RUN_BYTES)? {
            match (kind, &mut self.phase) {
                (frame::MARK, Phase::Marked { is_echoed: flag })
                | (frame::DONE, Phase::Frozen { is_done: flag, .. }) => {
                    *flag = true;
                }
                (frame::REFUSED, _) => return Err(format!("the target said: {}", String::from_utf8_lossy(&payload))),
                _ => return Err("the target sent a message out of turn".into()),
            }
        }
        let (stream, unsent) = (channel.stream, channel.unsent(reactor));
        self.collect_tail(engine)?;
        if unsent + self.tail.len() > engine.budget.message_bytes_max {
            return Err("the slots are written faster than the target takes them in".into());
        } else if unsent < RUN_BYTES {
            self.moved_at = engine.now.instant;
        } else if engine.now.instant - self.moved_at > PATIENCE {
            return Err("the target takes nothing in".into());
        }
        if !matches!(&self.phase, Phase::Walking(walk) if walk.is_asking()) {
            send(engine, reactor, stream, &std::mem::take(&mut self.tail))?;
        }
        match &mut self.phase {
            Phase::Walking(walk) if unsent < RUN_BYTES || walk.is_asking() => {
                let (mut run, soon_ms) = (Vec::new(), engine.now.unix_ms + EXPIRING_MS);
                let step = walk.advance(engine, |Visit { keyspace, key, record, is_stored, .. }| match record {
                    Record { expires_ms: at_ms @ 1.., .. } if at_ms <= soon_ms => {
                        self.skipped_until_ms = self.skipped_until_ms.max(at_ms);
                    }
                    _ if is_stored => put(&mut run, Change::Stored { keyspace, key, record: Some(record) }),
                    _ => put(&mut run, Change::Cached { keyspace, key, record: Some(record) }),
                })?;
                send(engine, reactor, stream, &run)?;
                if step == Step::Done {
                    channel::send(reactor, stream, frame::MARK, &[]);
                    self.phase = Phase::Marked { is_echoed: false };
                }
                return Ok(step == Step::More);
            }
            Phase::Marked { is_echoed: true } if engine.now.unix_ms >= self.skipped_until_ms => {
                let gate = gate(engine);
                gate.outgoing = Some((self.id, MoveState::Copied));
                if gate.led().and_then(|source| source.outgoing.as_ref()).is_some_and(|it| it.is_closing) {
                    self.freeze(engine);
                    channel::send(reactor, stream, frame::FINISH, &[&engine.catalog.highest_version().to_be_bytes()]);
                }
            }
            _ => {}
        }
        Ok(false)
    }

    /// Takes the entries for the slots from all that the log has had since the last call.
    fn collect_tail(&mut self, engine: &mut Engine) -> Result<(), String> {
        let tap = engine.log.move_tap.as_mut().map(std::mem::take).unwrap_or_default();
        for (Entry { change, .. }, _) in entries(&tap) {
            match change {
                Change::Stored { key, .. } | Change::Cached { key, .. } if self.slots.contains(Slot::of(key)) => {}
                Change::Keyspace { bucket, number, .. } if self.declared.contains(&(bucket.into(), number)) => {
                    return Err("the source was flushed".into());
                }
                Change::Keyspace { bucket, number, .. } => self.declared.push((bucket.into(), number)),
                _ => continue,
            }
            put(&mut self.tail, change);
        }
        Ok(())
    }

    /// The tail has just been sent, and from here on nothing touches the slots.
    fn freeze(&mut self, engine: &mut Engine) {
        gate(engine).frozen = Some(self.slots.clone());
        engine.log.move_tap = None;
        let note = serde_json::json!({ "move": self.id, "slots": self.slots }).to_string();
        let need = engine.write(&[Change::Note { name: FREEZE_NOTE, value: Some(note.as_bytes()) }], Level::Sync);
        engine.unconfirmed.add(std::iter::empty(), need);
        self.phase = Phase::Frozen { need, is_done: false };
    }

    pub fn confirm(&mut self, engine: &mut Engine) {
        if matches!(self.phase, Phase::Frozen { need, is_done: true } if engine.acknowledged.covers(&need)) {
            gate(engine).outgoing = Some((self.id, MoveState::Ready));
        }
    }
}

/// Every record goes to the target through here, and leaves without this partition's compression.
fn send(engine: &mut Engine, reactor: &mut Reactor, stream: StreamId, run: &[u8]) -> Result<(), String> {
    let (mut rest, mut frame) = (entries(run).peekable(), Vec::new());
    while let Some((Entry { mut change, .. }, _)) = rest.next() {
        if let Change::Stored { record: Some(record), .. } | Change::Cached { record: Some(record), .. } = &mut change {
            *record = engine.compression.codecs.plain(*record).map_err(|error| error.to_string())?;
        }
        put(&mut frame, change);
        if frame.len() >= RUN_BYTES || rest.peek().is_none() {
            channel::send(reactor, stream, frame::RUN, &[&std::mem::take(&mut frame)]);
        }
    }
    Ok(())
}
