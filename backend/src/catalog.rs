//! What the log says besides records: keyspaces, epochs and notes. It is small and lives in memory.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::{Change, Entry, Epoch, KeyspaceId, Sequence};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    keyspaces: BTreeMap<(String, u8), KeyspaceId>,
    /// Oldest first. The very first is always kept, since its id names the history.
    epochs: Vec<Epoch>,
    notes: BTreeMap<String, Vec<u8>>,
    highest_version: u64,
}

impl Catalog {
    /// A mirror that has been away for more epochs than this needs a full copy.
    pub const EPOCHS_MAX: usize = 1024;
    /// The note of this name holds a little-endian `u64`, and all later versions are above it.
    pub const VERSION_NOTE: &str = "version-floor";
    /// The note of this name comes before the first entry that format 1 cannot hold. Its one byte is the format.
    pub const FORMAT_NOTE: &str = "format";

    #[inline(always)]
    pub fn apply(&mut self, entry: &Entry<'_>) {
        match entry.change {
            Change::Stored { record, .. } | Change::Cached { record, .. } => {
                self.highest_version = self.highest_version.max(record.map_or(0, |record| record.version));
            }
            _ => self.apply_rare(entry),
        }
    }

    fn apply_rare(&mut self, entry: &Entry<'_>) {
        match entry.change {
            Change::Stored { .. } | Change::Cached { .. } => {}
            Change::Keyspace { bucket, number, id } => drop(self.keyspaces.insert((bucket.to_owned(), number), id)),
            Change::Epoch { number, id, version_floor } => {
                if self.epochs.len() == Self::EPOCHS_MAX {
                    self.epochs.remove(1);
                }
                self.epochs.push(Epoch { number, id, first: entry.sequence });
                self.highest_version = self.highest_version.max(version_floor);
            }
            Change::Note { name, value: Some(value) } => {
                if let (Self::VERSION_NOTE, Ok(floor)) = (name, value.try_into()) {
                    self.highest_version = self.highest_version.max(u64::from_le_bytes(floor));
                }
                self.notes.insert(name.to_owned(), value.to_vec());
            }
            Change::Note { name, value: None } => drop(self.notes.remove(name)),
        }
    }

    /// Makes this the catalog of another log, which shares only its first entry with the old one.
    pub(crate) fn fork(&mut self) {
        let Some(&first) = self.epochs.first() else { return };
        if self.epochs.len() == Self::EPOCHS_MAX {
            self.epochs.remove(1);
        }
        self.epochs.insert(1, Epoch { first: first.first.next(), ..first });
        self.epochs[1..].iter_mut().for_each(|epoch| epoch.id = fastrand::u64(1..));
    }

    /// Appends the entries that make this catalog from an empty one.
    pub fn encode(&self, out: &mut Vec<u8>) {
        for &Epoch { number, id, first } in &self.epochs {
            let change = Change::Epoch { number, id, version_floor: self.highest_version };
            Entry { sequence: first, change }.encode(out);
        }
        let keyspaces = self.keyspaces().map(|(bucket, number, id)| Change::Keyspace { bucket, number, id });
        let notes = self.notes("").map(|(name, value)| Change::Note { name, value: Some(value) });
        for change in keyspaces.chain(notes) {
            Entry { sequence: Sequence(0), change }.encode(out);
        }
    }

    pub fn decode(run: &[u8]) -> Result<Self, crate::entry::Garbled> {
        crate::entry::check(run)?;
        let mut catalog = Self::default();
        crate::entry::entries(run).for_each(|(entry, _)| catalog.apply(&entry));
        Ok(catalog)
    }

    /// Each live keyspace, with its bucket and `SELECT` number.
    pub fn keyspaces(&self) -> impl Iterator<Item = (&str, u8, KeyspaceId)> {
        self.keyspaces.iter().map(|((bucket, number), &id)| (bucket.as_str(), *number, id))
    }

    /// The lowest id that was never used. The highest one in use is always live.
    pub fn unused_keyspace(&self) -> KeyspaceId {
        KeyspaceId(self.keyspaces.values().map(|id| id.0 + 1).max().unwrap_or(0))
    }

    pub fn is_flushed(&self, keyspace: KeyspaceId) -> bool {
        keyspace < self.unused_keyspace() && !self.keyspaces.values().any(|&id| id == keyspace)
    }

    /// What a reader of the log must know.
    pub fn format(&self) -> u32 {
        self.note(Self::FORMAT_NOTE).and_then(<[u8]>::first).map_or(1, |&format| format.into())
    }

    pub fn epochs(&self) -> &[Epoch] {
        &self.epochs
    }

    pub fn note(&self, name: &str) -> Option<&[u8]> {
        self.notes.get(name).map(Vec::as_slice)
    }

    pub fn notes<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        let from = self.notes.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        from.map(|(name, value)| (name.as_str(), value.as_slice()))
            .take_while(move |(name, _)| name.starts_with(prefix))
    }

    pub fn raise_version(&mut self, version: u64) {
        self.highest_version = self.highest_version.max(version);
    }

    #[inline]
    pub fn highest_version(&self) -> u64 {
        self.highest_version
    }
}
