//! The source's side of a move.
//!
//! It sends the records as a walk finds them, and beside them the log's entries for the slots since it began. The walk
//! leaves out what those have overtaken, so the target ends up with each key's newest record.

use std::time::{Duration, Instant};

use nmdb_backend::entry::entries;
use nmdb_backend::page::is_local;
use nmdb_backend::{Change, Entry, Record, Sequence, Slot, Watermarks};
use nmdb_core::{Core, LogReader, Pending, Query, Step, Values, WholePages};
use nmdb_mirror::cluster::{MoveState, Slots};
use nmdb_transport::Level;
use nmdb_transport::reactor::{Reactor, StreamId};

use super::{FREEZE_NOTE, definitions, frame};
use crate::cluster::channels::{Channels, MOVE_PROTOCOL};
use crate::cluster::slot_walk::SlotWalk;
use crate::cluster::state::ClusterState;
use crate::peers::{self, PeerStream};
use crate::postgres::AwaitWrites;

/// A frame ends with the entry that takes it past this, and the walk waits while as much is unsent.
const RUN_BYTES: usize = 128 << 10;
/// A key that expires within this long is not copied. The freeze then waits until it has.
const EXPIRING_MS: u64 = 250;
/// A move fails when its target has taken nothing for this long.
const PATIENCE: Duration = Duration::from_secs(30);
/// And when transactions keep its slots for this long, since no others can begin on them meanwhile.
const LEAVING_PATIENCE: Duration = Duration::from_secs(3);
/// And when PostgreSQL has not got this partition's writes by then.
const TABLES_PATIENCE: Duration = Duration::from_secs(8);

enum Phase {
    Walking(Box<SlotWalk>),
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
    channel: Option<PeerStream>,
    phase: Phase,
    /// Buckets and `SELECT` numbers that the target has been told of.
    declared: Vec<(String, u8)>,
    /// Until the freeze. A patch would be of no use for a page that the walk leaves out.
    reader: Option<(LogReader, WholePages)>,
    /// The log's entries for the slots that are not sent yet.
    tail: Vec<u8>,
    /// When the last of the keys that were left out expires.
    skipped_until_ms: u64,
    moved_at: Instant,
    leaving_since: Option<Instant>,
    /// Once the slots are frozen, and until the target is told: the tables that have yet to get writes from here.
    tables: Option<Vec<Pending<<AwaitWrites as Query>::Answer>>>,
}

fn put(run: &mut Vec<u8>, change: Change<'_>) {
    Entry { sequence: Sequence(0), change }.encode(run);
}

impl Export {
    pub fn begin(
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &mut Channels,
    ) -> Option<Self> {
        let (source, outgoing) = state.led().and_then(|source| Some((source.id, source.outgoing.clone()?)))?;
        let channel =
            channels.connect(reactor, &state.layout.partition(outgoing.to)?.primary.address, MOVE_PROTOCOL).ok();
        if let Some(channel) = &channel {
            let indexes = definitions::encode_indexes(core);
            peers::send(
                reactor,
                channel.id,
                frame::BEGIN,
                &[&source.to_be_bytes(), &outgoing.id.to_be_bytes(), &indexes],
            );
        }
        let (mut declared, mut tail) = (Vec::new(), Vec::new());
        for (bucket, number, id) in core.catalog().keyspaces().filter(|(_, number, _)| !is_local(*number)) {
            declared.push((bucket.to_owned(), number));
            put(&mut tail, Change::Keyspace { bucket, number, id });
        }
        let (phase, moved_at) =
            (Phase::Walking(Box::new(SlotWalk::new(core, outgoing.slots.clone(), Values::AsHeld))), core.now().instant);
        Some(Self {
            id: outgoing.id,
            slots: outgoing.slots,
            channel,
            phase,
            declared,
            reader: Some((core.read_log(), core.log_whole_pages())),
            tail,
            skipped_until_ms: 0,
            moved_at,
            leaving_since: None,
            tables: None,
        })
    }

    /// The layout records the move's end, so the slots thaw: they are either still here, or no longer this server's.
    pub fn end(mut self, state: &mut ClusterState, reactor: &mut Reactor) {
        self.stop(reactor);
        state.set_frozen(None);
        (state.leaving, state.is_vacated) = (None, false);
        state.outgoing = None;
    }

    fn stop(&mut self, reactor: &mut Reactor) {
        self.channel.take().into_iter().for_each(|channel| reactor.abort(channel.id));
        (self.reader, self.tail, self.phase) = (None, Vec::new(), Phase::Failed);
    }

    /// Returns whether it has more to do at once.
    pub fn serve(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &Channels,
    ) -> bool {
        if matches!(self.phase, Phase::Failed | Phase::Frozen { is_done: true, .. }) {
            return false;
        }
        self.advance(core, state, reactor, channels).unwrap_or_else(|cause| {
            log::warn!("cannot move {} slots: {cause}", self.slots.len());
            self.stop(reactor);
            (state.leaving, state.is_vacated) = (None, false);
            state.outgoing = Some((self.id, MoveState::Failed(cause)));
            false
        })
    }

    fn advance(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &Channels,
    ) -> Result<bool, String> {
        let channel = self.channel.as_mut().filter(|it| channels.is_open(it)).ok_or("the target cannot be reached")?;
        while let Some(received) = channel.receive(reactor)? {
            match (received.kind(), &mut self.phase) {
                (frame::MARK, Phase::Marked { is_echoed: flag })
                | (frame::DONE, Phase::Frozen { is_done: flag, .. }) => {
                    *flag = true;
                }
                (frame::REFUSED, _) => {
                    return Err(format!("the target said: {}", String::from_utf8_lossy(received.payload())));
                }
                _ => return Err("the target sent a message out of turn".into()),
            }
        }
        let (stream, unsent) = (channel.id, channel.unsent(reactor));
        self.collect_tail(core)?;
        if unsent + self.tail.len() > core.budget().message_bytes_max {
            return Err("the slots are written faster than the target takes them in".into());
        } else if unsent < RUN_BYTES {
            self.moved_at = core.now().instant;
        } else if core.now().instant - self.moved_at > PATIENCE {
            return Err("the target takes nothing in".into());
        }
        send(core, reactor, stream, &std::mem::take(&mut self.tail))?;
        match &mut self.phase {
            Phase::Walking(walk) if unsent < RUN_BYTES || walk.is_waiting() => {
                let (mut run, soon_ms) = (Vec::new(), core.now().unix_ms + EXPIRING_MS);
                let step = walk.advance(core, |visit| match visit.record {
                    Record { expires_ms: at_ms @ 1.., .. } if at_ms <= soon_ms => {
                        self.skipped_until_ms = self.skipped_until_ms.max(at_ms);
                    }
                    _ => put(&mut run, visit.as_change()),
                })?;
                send(core, reactor, stream, &run)?;
                if step == Step::Done {
                    peers::send(reactor, stream, frame::MARK, &[]);
                    self.phase = Phase::Marked { is_echoed: false };
                }
                return Ok(step == Step::More);
            }
            Phase::Marked { is_echoed: true } if core.now().unix_ms >= self.skipped_until_ms => {
                state.outgoing = Some((self.id, MoveState::Copied));
                if state.led().and_then(|source| source.outgoing.as_ref()).is_some_and(|it| it.is_closing)
                    && self.is_vacated(core, state)?
                {
                    self.freeze(core, state);
                }
            }
            _ => {}
        }
        if self.have_tables_caught_up(core)? {
            let version = core.catalog().highest_version().to_be_bytes();
            peers::send(reactor, stream, frame::FINISH, &[&version, &definitions::encode(core)]);
        }
        Ok(core.has_queries())
    }

    /// The target will read the slots' rows from PostgreSQL, and write them there. It is true once.
    fn have_tables_caught_up(&mut self, core: &Core) -> Result<bool, String> {
        let Some(tables) = &mut self.tables else { return Ok(false) };
        while let Some(answer) = tables.last().and_then(Pending::take) {
            answer.map_err(|refusal| format!("writes to a table are pending; {refusal}"))?;
            tables.pop();
        }
        if self.leaving_since.is_some_and(|since| core.now().instant - since > TABLES_PATIENCE) {
            return Err("writes to a table are pending, and PostgreSQL takes them too slowly".into());
        }
        Ok(self.tables.take_if(|tables| tables.is_empty()).is_some())
    }

    /// No slot is frozen while an intent or a decision needs it.
    fn is_vacated(&mut self, core: &Core, state: &mut ClusterState) -> Result<bool, String> {
        state.leaving.get_or_insert_with(|| self.slots.clone());
        let waited = core.now().instant - *self.leaving_since.get_or_insert(core.now().instant);
        if waited > LEAVING_PATIENCE {
            Err("a transaction on the slots is in doubt".into())
        } else {
            Ok(state.is_vacated)
        }
    }

    /// Takes the entries for the slots from all that the log has had since the last call.
    fn collect_tail(&mut self, core: &Core) -> Result<(), String> {
        let mut run = Vec::new();
        self.reader.iter().for_each(|(reader, _)| reader.read(&mut run));
        let local: Vec<_> = core.catalog().keyspaces().filter(|it| is_local(it.1)).map(|(.., id)| id).collect();
        for (Entry { change, .. }, _) in entries(&run) {
            match change {
                Change::Stored { keyspace: id, .. } | Change::Keyspace { id, .. } if local.contains(&id) => continue,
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
    fn freeze(&mut self, core: &mut Core, state: &mut ClusterState) {
        state.set_frozen(Some(self.slots.clone()));
        self.reader = None;
        let note = serde_json::json!({ "move": self.id, "slots": self.slots }).to_string();
        let need = core.write(&[Change::Note { name: FREEZE_NOTE, value: Some(note.as_bytes()) }], Level::Sync);
        core.await_watermarks(need);
        let tables: Vec<_> = (0..core.buckets().len()).filter(|&it| core.bucket(it).settings().has_source).collect();
        self.tables = Some(tables.into_iter().map(|bucket| core.send(AwaitWrites { bucket })).collect());
        self.phase = Phase::Frozen { need, is_done: false };
    }

    pub fn confirm(&mut self, core: &mut Core, state: &mut ClusterState) {
        if matches!(self.phase, Phase::Frozen { need, is_done: true } if core.acknowledged().covers(&need)) {
            state.outgoing = Some((self.id, MoveState::Ready));
        }
    }
}

/// Every record goes to the target through here, and leaves without this partition's compression.
fn send(core: &mut Core, reactor: &mut Reactor, stream: StreamId, run: &[u8]) -> Result<(), String> {
    let (mut rest, mut frame) = (entries(run).peekable(), Vec::new());
    while let Some((Entry { mut change, .. }, _)) = rest.next() {
        if let Change::Stored { record: Some(record), .. } | Change::Cached { record: Some(record), .. } = &mut change {
            *record = core.decompress(*record).map_err(|error| error.to_string())?;
        }
        put(&mut frame, change);
        if frame.len() >= RUN_BYTES || rest.peek().is_none() {
            peers::send(reactor, stream, frame::RUN, &[&std::mem::take(&mut frame)]);
        }
    }
    Ok(())
}
