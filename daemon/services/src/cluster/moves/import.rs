//! The target's side of a move. The records enter its log like any writes, under the versions that they have.

use foldhash::HashMap;
use nmdb_backend::entry::{check, entries};
use nmdb_backend::{Catalog, Change, Definition, KeyspaceId, Slot, Watermarks};
use nmdb_core::{Core, Halt, KEYSPACES};
use nmdb_mirror::cluster::{PartitionId, Slots};
use nmdb_transport::Level;
use nmdb_transport::reactor::Reactor;
use nmdb_transport::wire::nmdb::Fields;

use super::{definitions, frame, held, hold};
use crate::cluster::channels::Channels;
use crate::cluster::state::ClusterState;
use crate::peers::{self, Frame, PeerStream};
use crate::postgres::SlotsArrive;
use crate::sites;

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
    channel: PeerStream,
    /// The source, and its move.
    id: (PartitionId, u64),
    phase: Phase,
    /// For each of the source's keyspaces, the one that stands for it here.
    keyspaces: HashMap<KeyspaceId, KeyspaceId>,
    /// It waits until this server's directory and mirrors can have its records.
    held: Option<Frame>,
    /// The source's indexes, until the move is known to be recorded.
    indexes: Vec<u8>,
}

impl Import {
    pub fn new(channel: PeerStream) -> Self {
        Self {
            channel,
            id: (0, 0),
            phase: Phase::Greeting,
            keyspaces: HashMap::default(),
            held: None,
            indexes: Vec::new(),
        }
    }

    pub fn slots(&self) -> Option<&Slots> {
        match &self.phase {
            Phase::Taking(slots) | Phase::Finished(slots, _) => Some(slots),
            _ => None,
        }
    }

    fn recorded<'a>(&self, state: &'a ClusterState) -> Option<&'a Slots> {
        let (source, incoming) = state.layout.incoming(state.led()?)?;
        ((source, incoming.id) == self.id).then_some(&incoming.slots)
    }

    /// Ends the import if it is over.
    pub fn is_wanted(
        &mut self,
        state: &mut ClusterState,
        reactor: &mut Reactor,
        channels: &Channels,
        is_leading: bool,
    ) -> bool {
        let is_open = channels.is_open(&self.channel);
        let is_wanted = is_leading
            && match self.phase {
                Phase::Greeting | Phase::Refused => is_open,
                Phase::Announced if state.layout.revision <= self.id.1 => is_open,
                Phase::Announced | Phase::Taking(_) => is_open && self.recorded(state).is_some(),
                Phase::Finished(..) => self.recorded(state).is_some(),
            };
        if !is_wanted {
            reactor.abort(self.channel.id);
            if matches!(self.phase, Phase::Finished(..)) {
                state.set_arriving(None);
            }
        }
        is_wanted
    }

    /// Returns whether it may have more to do at once.
    pub fn serve(&mut self, core: &mut Core, state: &mut ClusterState, reactor: &mut Reactor) -> bool {
        self.advance(core, state, reactor).unwrap_or_else(|cause| {
            peers::send(reactor, self.channel.id, frame::REFUSED, &[cause.as_bytes()]);
            self.phase = Phase::Refused;
            false
        })
    }

    fn advance(&mut self, core: &mut Core, state: &mut ClusterState, reactor: &mut Reactor) -> Result<bool, String> {
        if !core.may_write() || matches!(self.phase, Phase::Finished(..) | Phase::Refused) {
            return Ok(false);
        }
        if matches!(self.phase, Phase::Announced) {
            let held = held(core);
            let Some(slots) = self.recorded(state).filter(|it| !it.overlaps(&held)).cloned() else {
                return Ok(false);
            };
            if !self.indexes.is_empty() && state.led().is_some_and(|partition| partition.slots.is_empty()) {
                if !has_newest_format(core)? {
                    return Ok(false);
                }
                definitions::adopt(core, &std::mem::take(&mut self.indexes), &[Definition::Index])?;
            }
            hold(core, &held.union(&slots));
            self.phase = Phase::Taking(slots);
        }
        let Some(received) = self.held.take().map_or_else(|| self.channel.receive(reactor), |held| Ok(Some(held)))?
        else {
            return Ok(false);
        };
        if needs_newest_format(&received) && !has_newest_format(core)? {
            self.held = Some(received);
            return Ok(false);
        }
        if self.keyspaces.values().any(|&id| core.catalog().is_flushed(id)) {
            return Err("it was flushed".into());
        }
        let mut fields = Fields(received.payload());
        match (received.kind(), &self.phase) {
            (frame::BEGIN, Phase::Greeting) => {
                (self.id, self.phase) = (fields.u32().zip(fields.u64()).ok_or(GARBLED)?, Phase::Announced);
                self.indexes = fields.0.into();
            }
            (frame::RUN, Phase::Taking(slots)) => take_run(core, received.payload(), slots, &mut self.keyspaces)?,
            (frame::MARK, Phase::Taking(_)) => peers::send(reactor, self.channel.id, frame::MARK, &[]),
            (frame::FINISH, Phase::Taking(slots)) => {
                let floor = fields.u64().ok_or(GARBLED)?.max(core.catalog().highest_version()).to_le_bytes();
                let are_first = state.led().is_some_and(|partition| partition.slots.is_empty());
                if are_first {
                    definitions::adopt(core, fields.0, &Definition::ALL)?;
                }
                sites::take_carried(core, fields.0, slots, are_first);
                let need =
                    core.write(&[Change::Note { name: Catalog::VERSION_NOTE, value: Some(&floor) }], Level::Sync);
                core.await_watermarks(need);
                if core.buckets().iter().any(|bucket| bucket.settings().has_source) {
                    drop(core.send(SlotsArrive));
                }
                state.set_arriving(Some(slots.clone()));
                self.phase = Phase::Finished(slots.clone(), Some(need));
            }
            _ => return Err(GARBLED.into()),
        }
        Ok(true)
    }

    pub fn confirm(&mut self, core: &Core, reactor: &mut Reactor) {
        if let Phase::Finished(_, need) = &mut self.phase
            && need.take_if(|need| core.acknowledged().covers(need)).is_some()
        {
            peers::send(reactor, self.channel.id, frame::DONE, &[]);
        }
    }
}

fn needs_newest_format(received: &Frame) -> bool {
    let is_new = |change| matches!(change, Change::Stored { record: Some(it), .. } | Change::Cached { record: Some(it), .. } if !it.kind.is_in_format_1());
    match received.kind() {
        frame::RUN => entries(received.payload()).any(|(entry, _)| is_new(entry.change)),
        frame::FINISH => received.payload().get(size_of::<u64>()..).is_some_and(definitions::need_newest_format),
        _ => false,
    }
}

fn has_newest_format(core: &mut Core) -> Result<bool, String> {
    let mut ticket = None;
    let outcome = core.require_newest_format(&mut ticket);
    core.release(&mut ticket);
    if let Err(Halt::Refuse(refusal)) = &outcome { Err(refusal.to_string()) } else { Ok(outcome.is_ok()) }
}

fn take_run(
    core: &mut Core,
    run: &[u8],
    slots: &Slots,
    keyspaces: &mut HashMap<KeyspaceId, KeyspaceId>,
) -> Result<(), String> {
    check(run).map_err(|garbled| garbled.to_string())?;
    let mut changes = Vec::new();
    for (entry, _) in entries(run) {
        let mut change = entry.change;
        match &mut change {
            Change::Keyspace { bucket, number, id } => _ = keyspaces.insert(*id, keyspace(core, bucket, *number)?),
            Change::Stored { keyspace, key, .. } | Change::Cached { keyspace, key, .. }
                if slots.contains(Slot::of(key)) =>
            {
                *keyspace = *keyspaces.get(keyspace).ok_or(GARBLED)?;
                changes.push(change);
            }
            _ => return Err(GARBLED.into()),
        }
    }
    if !changes.is_empty() {
        core.write_recoded(&changes, Level::Async).map_err(|error| error.to_string())?;
    }
    Ok(())
}

/// The keyspace of a bucket's `SELECT` number, which is made if need be.
fn keyspace(core: &mut Core, bucket: &str, number: u8) -> Result<KeyspaceId, String> {
    let named = core.bucket_named(bucket).filter(|_| usize::from(number) < KEYSPACES);
    let named = named.ok_or_else(|| format!("there is no bucket {bucket:?} here; give all nodes the same buckets"))?;
    Ok(core.bucket(named).keyspace(number).unwrap_or_else(|| {
        let id = core.catalog().unused_keyspace();
        core.write(&[Change::Keyspace { bucket, number, id }], Level::Async);
        id
    }))
}
