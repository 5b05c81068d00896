//! Reading a stream: nodes of entries, its counters, and then each group with its pending entries and its consumers.

use std::io::Read;

use nmdb_backend::collection::{StreamFields, StreamId};

use crate::error::{Error, Result, ensure};
use crate::format::{entry, types};
use crate::input::Input;
use crate::packed::{Cells, Packing};

#[derive(Clone, Copy)]
pub enum StreamItem<'a> {
    Entry(StreamId, StreamFields<'a>),
    Counters {
        length: u64,
        last: StreamId,
        deleted: StreamId,
        added: u64,
    },
    Group {
        name: &'a [u8],
        last: StreamId,
        entries_read: Option<u64>,
    },
    /// Of the latest group. Whose it is follows later.
    Pending {
        id: StreamId,
        delivered_ms: u64,
        deliveries: u64,
    },
    Consumer {
        name: &'a [u8],
        seen_ms: u64,
        active_ms: Option<u64>,
    },
    /// A pending entry is the latest consumer's.
    Owned(StreamId),
    GroupEnd,
}

type Visit<'a> = &'a mut dyn FnMut(StreamItem<'_>) -> Result;

/// What comes next, and how many of them.
#[derive(Clone, Copy)]
enum Phase {
    Nodes(u64),
    Group,
    Pending(u64),
    Owned(u64),
    /// The pending entries that `XNACK` has taken from their consumers.
    Released(u64),
}

#[derive(Clone)]
pub struct StreamReader {
    form: u8,
    phase: Phase,
    groups: u64,
    consumers: u64,
}

fn id(input: &mut Input<impl Read>) -> Result<StreamId> {
    Ok(StreamId::new(input.number()?, input.number()?))
}

fn raw_id(input: &mut Input<impl Read>) -> Result<StreamId> {
    input.array().map(u128::from_be_bytes).map(StreamId)
}

fn time(input: &mut Input<impl Read>) -> Result<Option<u64>> {
    input.time().map(|time| time.try_into().ok())
}

impl StreamReader {
    pub fn new(form: u8, nodes: u64) -> Self {
        Self { form, phase: Phase::Nodes(nodes), groups: 0, consumers: 0 }
    }

    /// Returns whether the stream has ended.
    pub fn step(&mut self, input: &mut Input<impl Read>, visit: Visit<'_>) -> Result<bool> {
        let has_counters = self.form >= types::STREAM_2;
        self.phase = match self.phase {
            Phase::Nodes(0) => {
                let (length, last) = (input.number()?, id(input)?);
                let (deleted, added) = match has_counters {
                    true => input.skip_numbers(2).and_then(|()| Ok((id(input)?, input.number()?)))?,
                    false => (StreamId::ZERO, length),
                };
                visit(StreamItem::Counters { length, last, deleted, added })?;
                self.groups = input.number()?;
                Phase::Group
            }
            Phase::Nodes(left) => read_node(input, visit).map(|()| Phase::Nodes(left - 1))?,
            Phase::Group if self.groups == 0 => return self.skip_producers(input).map(|()| true),
            Phase::Group => {
                let (name, last) = (input.string()?, id(input)?);
                let entries_read = has_counters.then(|| input.number()).transpose()?.filter(|&read| read >> 63 == 0);
                visit(StreamItem::Group { name: &name, last, entries_read })?;
                self.groups -= 1;
                Phase::Pending(input.number()?)
            }
            Phase::Pending(0) => {
                self.consumers = input.number()?;
                Phase::Owned(0)
            }
            Phase::Pending(left) => {
                let (id, delivered_ms) = (raw_id(input)?, time(input)?.unwrap_or(0));
                visit(StreamItem::Pending { id, delivered_ms, deliveries: input.number()? })?;
                Phase::Pending(left - 1)
            }
            Phase::Owned(0) if self.consumers == 0 => {
                let released = if self.form >= types::STREAM_5 { input.number()? } else { 0 };
                if released > 0 {
                    // Redis too shows them under this name.
                    visit(StreamItem::Consumer { name: b"", seen_ms: 0, active_ms: None })?;
                }
                Phase::Released(released)
            }
            Phase::Owned(0) => {
                let (name, seen_ms) = (input.string()?, time(input)?);
                let active_ms = if self.form >= types::STREAM_3 { time(input)? } else { seen_ms };
                visit(StreamItem::Consumer { name: &name, seen_ms: seen_ms.unwrap_or(0), active_ms })?;
                self.consumers -= 1;
                Phase::Owned(input.number()?)
            }
            Phase::Owned(left) => visit(StreamItem::Owned(raw_id(input)?)).map(|()| Phase::Owned(left - 1))?,
            Phase::Released(0) => visit(StreamItem::GroupEnd).map(|()| Phase::Group)?,
            Phase::Released(left) => visit(StreamItem::Owned(raw_id(input)?)).map(|()| Phase::Released(left - 1))?,
        };
        Ok(false)
    }

    /// What Redis remembers for a while of `XADD IDMP`, which nmdb does not have.
    fn skip_producers(&self, input: &mut Input<impl Read>) -> Result {
        if self.form < types::STREAM_4 {
            return Ok(());
        }
        input.skip_numbers(2)?;
        for _ in 0..input.number()? {
            input.string()?;
            (0..input.number()?).try_for_each(|_| input.string().and_then(|_| input.skip_numbers(2)))?;
        }
        input.skip_numbers(2)
    }
}

/// A node begins with its counts and with the field names that entries may share. Ids are relative to the node's.
fn read_node(input: &mut Input<impl Read>, visit: Visit<'_>) -> Result {
    const DAMAGE: &str = "a node of a stream is garbled";
    let base = StreamId(u128::from_be_bytes(input.string()?.try_into().or(Err(Error::Damaged(DAMAGE)))?));
    let node = input.string()?;
    let mut cells = Cells::new(Packing::Listpack, &node)?;
    let (mut live, _deleted, shared_count) = (cells.count()?, cells.count()?, cells.count()?);
    let shared = cells.clone();
    (0..shared_count).try_for_each(|_| cells.cell().map(drop))?;
    ensure(cells.integer()? == 0, DAMAGE)?;
    let (mut fields, mut unpacked_bytes) = (Vec::new(), 0);
    while !cells.is_empty() {
        let (flags, ms, sequence) = (cells.integer()?, cells.integer()?, cells.integer()?);
        let mut names = (flags & entry::SAME_FIELDS != 0).then(|| shared.clone());
        fields.clear();
        for _ in 0..if names.is_some() { shared_count } else { cells.count()? } {
            for cell in [names.as_mut().unwrap_or(&mut cells).cell()?, cells.cell()?] {
                StreamFields::push(&mut fields, cell.bytes(&mut itoa::Buffer::new()));
            }
        }
        // Shared names could make far more of a node than its size.
        unpacked_bytes += fields.len() as u64;
        input.admit(unpacked_bytes)?;
        cells.integer()?;
        if flags & entry::DELETED == 0 {
            live -= 1;
            let id = StreamId::new(base.ms().wrapping_add_signed(ms), base.sequence().wrapping_add_signed(sequence));
            visit(StreamItem::Entry(id, StreamFields(&fields)))?;
        }
    }
    ensure(live == 0, DAMAGE)
}
