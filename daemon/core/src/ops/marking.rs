//! Marking changed keys, for a service that must hear of each even across a crash or a failover.
//!
//! A note of the catalog says which keys of a bucket are wanted. A group that stores or deletes one, whoever writes it,
//! also stores a *mark*: an empty record with the same key, in a hidden keyspace.

use nmdb_backend::bytes::{Reader, put_blob};
use nmdb_backend::entry::entries;
use nmdb_backend::page::MARKS_NUMBER;
use nmdb_backend::{Change, Entry, KeyspaceId, Kind, Record};

use super::Core;
use crate::marks::Marks;

pub(super) const NOTE_PREFIX: &str = "marking/";

impl Core {
    pub fn marks(&self, bucket: usize) -> &Marks {
        &self.buckets[bucket].marks
    }

    pub fn marks_mut(&mut self, bucket: usize) -> &mut Marks {
        &mut self.buckets[bucket].marks
    }

    /// Has the keys of this keyspace with any of these prefixes marked, or none. The keyspace of marks must exist.
    pub fn stage_marking<'a>(
        &mut self,
        bucket: usize,
        of: Option<KeyspaceId>,
        prefixes: impl Iterator<Item = &'a [u8]>,
    ) {
        let mut value = of.map(|keyspace| keyspace.0.to_le_bytes().to_vec());
        prefixes.for_each(|prefix| value.iter_mut().for_each(|value| put_blob(value, prefix)));
        self.stage_note(&format!("{NOTE_PREFIX}{}", self.buckets[bucket].name()), value.as_deref());
    }

    pub(super) fn follow_marking(&mut self) {
        for bucket in &mut self.buckets {
            let mut note = Reader(self.catalog.note(&format!("{NOTE_PREFIX}{}", bucket.name())).unwrap_or_default());
            bucket.marks.keyspace = note.u32().map(KeyspaceId);
            bucket.marks.prefixes = std::iter::from_fn(|| note.blob().map(<[u8]>::to_vec)).collect();
        }
        self.is_marking = self.buckets.iter().any(|bucket| bucket.marks.keyspace.is_some());
    }

    /// Whether services that write keys should wait.
    pub(super) fn has_too_many_marks(&self) -> bool {
        self.is_marking && self.buckets.iter().any(|bucket| bucket.marks.is_full())
    }

    /// Adds the marks to a group of this server's own, which is about to be committed.
    #[inline]
    pub(super) fn mark_group(&mut self) {
        if self.is_marking {
            self.add_marks();
        }
    }

    #[inline(never)]
    fn add_marks(&mut self) {
        let (mut marks, version) = (Vec::new(), self.catalog.highest_version());
        let record = Some(Record { kind: Kind::Page, version, ..Record::default() });
        for (Entry { sequence, change }, _) in entries(&self.log.buffer[self.log.group_start()..]) {
            if let Change::Stored { keyspace, key, .. } = change
                && let Some(bucket) = self.buckets.iter_mut().find(|bucket| bucket.marks.keyspace == Some(keyspace))
                && bucket.marks.prefixes.iter().any(|prefix| key.starts_with(prefix))
                && let Some(keyspace) = bucket.keyspace(MARKS_NUMBER)
                && bucket.marks.add(key)
            {
                Entry { sequence, change: Change::Stored { keyspace, key, record } }.encode(&mut marks);
            }
        }
        self.log.buffer.extend_from_slice(&marks);
    }
}
