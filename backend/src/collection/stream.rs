//! A stream's entries. The key is the id, big-endian, and the value is each field and value behind its varint length.

use std::fmt;
use std::ops::{Range, RangeInclusive};

use super::Collection;
use crate::bytes::{Reader, put_blob};
use crate::page::{PageStore, Result, Stop};
use crate::tree::Tree;

/// The milliseconds above the sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId(pub u128);

impl StreamId {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u128::MAX);

    pub fn new(ms: u64, sequence: u64) -> Self {
        Self(u128::from(ms) << 64 | u128::from(sequence))
    }

    pub fn ms(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub fn sequence(self) -> u64 {
        self.0 as u64
    }

    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }

    pub fn key(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }

    /// The id at the end of a key.
    pub fn ending(key: &[u8]) -> Self {
        Self(key.last_chunk().copied().map_or(0, u128::from_be_bytes))
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms(), self.sequence())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamState {
    /// The highest id that was ever added, and the highest that `XDEL` has removed.
    pub last: StreamId,
    pub deleted: StreamId,
    /// The entries that were ever added.
    pub added: u64,
    /// That of the newest group or consumer.
    pub(super) last_number: u64,
}

/// An entry's fields and values, in turn.
#[derive(Clone, Copy)]
pub struct StreamFields<'a>(pub &'a [u8]);

impl StreamFields<'_> {
    pub fn pack(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut packed = Vec::with_capacity(words.iter().map(|word| word.as_ref().len() + 2).sum());
        words.iter().for_each(|word| put_blob(&mut packed, word.as_ref()));
        packed
    }

    /// Adds a word to those that are packed.
    pub fn push(packed: &mut Vec<u8>, word: &[u8]) {
        put_blob(packed, word);
    }
}

impl<'a> Iterator for StreamFields<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let mut reader = Reader(self.0);
        reader.blob().inspect(|_| self.0 = reader.0)
    }
}

pub struct Stream<'a> {
    collection: &'a mut Collection,
    store: &'a mut dyn PageStore,
}

impl<'a> Stream<'a> {
    #[inline]
    pub fn of(collection: &'a mut Collection, store: &'a mut dyn PageStore) -> Self {
        Self { collection, store }
    }

    #[inline]
    fn entries(&mut self) -> Tree<'_> {
        self.collection.tree(0, self.store)
    }

    /// The id must be above the last.
    pub fn append(&mut self, id: StreamId, fields: StreamFields<'_>) -> Result {
        let state = &mut self.collection.stream;
        (state.last, state.added) = (id, state.added.saturating_add(1));
        self.entries().append(&id.key(), fields.0)
    }

    pub fn get(self, id: StreamId) -> Result<Option<StreamFields<'a>>> {
        Ok(self.collection.tree(0, self.store).get(&id.key())?.map(StreamFields))
    }

    /// Returns whether the entry was there.
    pub fn delete(&mut self, id: StreamId) -> Result<bool> {
        let was_there = self.entries().remove(&id.key())?;
        if was_there {
            self.collection.stream.deleted = self.collection.stream.deleted.max(id);
        }
        Ok(was_there)
    }

    /// How many entries are below this id.
    pub fn rank_of(&mut self, id: StreamId) -> Result<u64> {
        match id {
            StreamId::ZERO => Ok(0),
            _ if id > self.collection.stream.last => Ok(self.collection.count()),
            _ => self.entries().rank_of(&id.key()),
        }
    }

    pub fn ranks(&mut self, ids: RangeInclusive<StreamId>) -> Result<Range<u64>> {
        let start = self.rank_of(*ids.start())?;
        let end = ids.end().next().map_or(Ok(self.collection.count()), |after| self.rank_of(after))?;
        Ok(start..end.max(start))
    }

    pub fn id_at(&mut self, rank: u64) -> Result<StreamId> {
        let key = self.entries().into_entry(rank)?.key.try_into();
        key.map(|key| StreamId(u128::from_be_bytes(key))).or(Err(Stop::Damaged))
    }

    /// It is zero in an empty stream.
    pub fn first_id(&mut self) -> Result<StreamId> {
        if self.collection.count() == 0 { Ok(StreamId::ZERO) } else { self.id_at(0) }
    }
}
