//! The target's side of a move. The records enter its log like any writes, under the versions that they have.

use foldhash::HashMap;
use nmdb_backend::entry::{check, entries};
use nmdb_backend::{Catalog, Change, Entry, KeyspaceId, Slot, Watermarks};
use nmdb_mirror::cluster::{PartitionId, Slots};
use nmdb_transport::Level;
use nmdb_transport::reactor::Reactor;
use nmdb_transport::wire::nmdb::Fields;

use super::{frame, held, hold, may_write};
use crate::cluster::channel::{self, Channel, Channels};
use crate::cluster::{Gate, gate};
use crate::engine::{DATABASES, Engine};

const GARBLED: &str = "the source sent a garbled message";

enum Phase {
    Greeting,
    /// Waits for the layout that has the move, and until what an earlier one left of its slots is deleted.
    Announced,
    Taking(Slots),
    /// The slots are kept until the layout says how the move has ended. The need is cleared once it is met.
    Finished(Slots, Option<Watermarks>),
    /// The source closes the channel when it has read why.
    Refused,
}

pub struct Import {
    channel: Channel,
    /// The source, and its move.
    id: (PartitionId, u64),
    phase: Phase,
    /// For each of the source's keyspaces, the one that stands for it here.
    keyspaces: HashMap<KeyspaceId, KeyspaceId>,
}

impl Import {
    pub fn new(channel: Channel) -> Self {
        Self { channel, id: (0, 0), phase: Phase::Greeting, keyspaces: HashMap::default() }
    }

    pub fn slots(&self) -> Option<&Slots> {
        match &self.phase {
            Phase::Taking(slots) | Phase::Finished(slots, _) => Some(slots),
            _ => None,
        }
    }

    fn recorded<'a>(&self, gate: &'a Gate) -> Option<&'a Slots> {
        let (source, incoming) = gate.layout.incoming(gate.led()?)?;
        ((source, incoming.id) == self.id).then_some(&incoming.slots)
    }

    /// Ends the import if it is over.
    pub fn is_wanted(
        &mut self,
        engine: &mut Engine,
        reactor: &mut Reactor,
        channels: &Channels,
        is_leading: bool,
    ) -> bool {
        let (gate, is_open) = (gate(engine), channels.is_open(&self.channel));
        let is_wanted = is_leading
            && match self.phase {
                Phase::Greeting | Phase::Refused => is_open,
                Phase::Announced if gate.layout.revision <= self.id.1 => is_open,
                Phase::Announced | Phase::Taking(_) => is_open && self.recorded(gate).is_some(),
                Phase::Finished(..) => self.recorded(gate).is_some(),
            };
        if !is_wanted {
            reactor.abort(self.channel.stream);
            if matches!(self.phase, Phase::Finished(..)) {
                (gate.arriving, gate.has_changed) = (None, true);
            }
        }
        is_wanted
    }

    /// Returns whether it may have more to do at once.
    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> bool {
        self.advance(engine, reactor).unwrap_or_else(|cause| {
            channel::send(reactor, self.channel.stream, frame::REFUSED, &[cause.as_bytes()]);
            self.phase = Phase::Refused;
            false
        })
    }

    fn advance(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> Result<bool, String> {
        if !may_write(engine) || matches!(self.phase, Phase::Finished(..) | Phase::Refused) {
            return Ok(false);
        }
        if matches!(self.phase, Phase::Announced) {
            let held = held(engine);
            let Some(slots) = self.recorded(gate(engine)).filter(|it| !it.overlaps(&held)).cloned() else {
                return Ok(false);
            };
            hold(engine, &held.union(&slots));
            self.phase = Phase::Taking(slots);
        }
        let Some((kind, payload)) = self.channel.receive(reactor, engine.budget.message_bytes_max)? else {
            return Ok(false);
        };
        if self.keyspaces.values().any(|&id| engine.catalog.is_flushed(id)) {
            return Err("it was flushed".into());
        }
        let mut fields = Fields(&payload);
        match (kind, &self.phase) {
            (frame::BEGIN, Phase::Greeting) => {
                (self.id, self.phase) = (fields.u32().zip(fields.u64()).ok_or(GARBLED)?, Phase::Announced);
            }
            (frame::RUN, Phase::Taking(slots)) => take_run(engine, &payload, slots, &mut self.keyspaces)?,
            (frame::MARK, Phase::Taking(_)) => channel::send(reactor, self.channel.stream, frame::MARK, &[]),
            (frame::FINISH, Phase::Taking(slots)) => {
                let floor = fields.u64().ok_or(GARBLED)?.max(engine.catalog.highest_version()).to_le_bytes();
                let need =
                    engine.write(&[Change::Note { name: Catalog::VERSION_NOTE, value: Some(&floor) }], Level::Sync);
                engine.unconfirmed.add(std::iter::empty(), need);
                gate(engine).arriving = Some(slots.clone());
                self.phase = Phase::Finished(slots.clone(), Some(need));
            }
            _ => return Err(GARBLED.into()),
        }
        Ok(true)
    }

    pub fn confirm(&mut self, engine: &Engine, reactor: &mut Reactor) {
        if let Phase::Finished(_, need) = &mut self.phase
            && need.take_if(|need| engine.acknowledged.covers(need)).is_some()
        {
            channel::send(reactor, self.channel.stream, frame::DONE, &[]);
        }
    }
}

fn take_run(
    engine: &mut Engine,
    run: &[u8],
    slots: &Slots,
    keyspaces: &mut HashMap<KeyspaceId, KeyspaceId>,
) -> Result<(), String> {
    check(run).map_err(|garbled| garbled.to_string())?;
    let mut changes = Vec::new();
    for (entry, _) in entries(run) {
        let mut change = entry.change;
        match &mut change {
            Change::Keyspace { bucket, number, id } => _ = keyspaces.insert(*id, keyspace(engine, bucket, *number)?),
            Change::Stored { keyspace, key, .. } | Change::Cached { keyspace, key, .. }
                if slots.contains(Slot::of(key)) =>
            {
                *keyspace = *keyspaces.get(keyspace).ok_or(GARBLED)?;
                changes.push(change);
            }
            _ => return Err(GARBLED.into()),
        }
    }
    let (start, sequence, mut buffer) = (engine.log.buffer.len(), engine.log.sequence().next(), Vec::new());
    for change in changes {
        // A copy of its own, which may borrow the buffer for this round only.
        let mut change: Change<'_> = change;
        if let Change::Stored { keyspace, key, record: Some(record) }
        | Change::Cached { keyspace, key, record: Some(record) } = &mut change
            && let Some((bucket, ..)) = engine.catalog.keyspaces().find(|(.., id)| id == keyspace)
            && let Some(codec) = engine.compression.codec_for(bucket, key, record)
        {
            *record = engine.compression.codecs.recode(*record, codec, &mut buffer).unwrap_or(*record);
        }
        Entry { sequence, change }.encode(&mut engine.log.buffer);
    }
    if engine.log.buffer.len() > start {
        engine.commit(start, std::iter::empty(), Level::Async);
    }
    Ok(())
}

/// The keyspace of a bucket's `SELECT` number, which is made if need be.
fn keyspace(engine: &mut Engine, bucket: &str, number: u8) -> Result<KeyspaceId, String> {
    let named = engine.buckets.iter().find(|it| it.config.name == bucket && usize::from(number) < DATABASES);
    let named = named.ok_or_else(|| format!("there is no bucket {bucket:?} here; give all nodes the same buckets"))?;
    Ok(named.keyspaces[usize::from(number)].unwrap_or_else(|| {
        let id = engine.catalog.unused_keyspace();
        engine.write(&[Change::Keyspace { bucket, number, id }], Level::Async);
        id
    }))
}
