//! A pack: neighbouring records in key order, each a key blob and a record blob, as one sled value.

use crate::bytes::{Reader, put_blob};

/// A pack of several records is split when it is longer than this. Large packs make a round quick if it
/// changes most of their records, but slow if it changes few, so one that had few changes is cut smaller.
const PACK_BYTES_MAX: usize = 2048;
const SPARSE_PACK_BYTES_MAX: usize = 640;

/// Each key and record, with the offset at which they end.
pub fn records(pack: &[u8]) -> impl Iterator<Item = (&[u8], &[u8], usize)> {
    let mut reader = Reader(pack);
    std::iter::from_fn(move || Some((reader.blob()?, reader.blob()?, pack.len() - reader.0.len())))
}

/// A pack that takes changes in key order, so that it is read and written once for all of them.
pub struct Edit {
    /// The pack's key. No record in it has a higher one.
    pub bound: Vec<u8>,
    old: Vec<u8>,
    /// `new` holds what became of `old` up to here.
    merged: usize,
    new: Vec<u8>,
    last_key: Vec<u8>,
    pub changes: usize,
}

impl Edit {
    pub fn new(bound: Vec<u8>, old: Vec<u8>) -> Self {
        Self { bound, new: Vec::with_capacity(2 * old.len()), old, merged: 0, last_key: Vec::new(), changes: 0 }
    }

    /// Whether `key` belongs in this pack and can be its next change.
    pub fn takes(&self, key: &[u8]) -> bool {
        *self.last_key < *key && *key <= *self.bound && self.new.len() < 16 * PACK_BYTES_MAX
    }

    /// The record that `key` has so far. The next `put` must be for this key.
    pub fn seek(&mut self, key: &[u8]) -> Option<&[u8]> {
        let rest = &self.old[self.merged..];
        let before = records(rest).take_while(|(found, ..)| *found < key).last().map_or(0, |(.., end)| end);
        self.new.extend_from_slice(&rest[..before]);
        self.merged += before;
        key.clone_into(&mut self.last_key);
        records(&rest[before..]).next().filter(|(found, ..)| *found == key).map(|(_, record, _)| record)
    }

    /// Writes or deletes the record of the key that was sought last.
    pub fn put(&mut self, record: Option<&[u8]>) {
        let old = records(&self.old[self.merged..]).next().filter(|(found, ..)| **found == *self.last_key);
        self.changes += usize::from(old.is_some() || record.is_some());
        self.merged += old.map_or(0, |(.., end)| end);
        if let Some(record) = record {
            put_blob(&mut self.new, &self.last_key);
            put_blob(&mut self.new, record);
        }
    }

    /// The packs, of about equal length, that replace the old one. The last keeps its bound, and
    /// is empty if no record is left.
    pub fn finish(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let all = [&self.new[..], &self.old[self.merged..]].concat();
        let is_sparse = 4 * self.changes < records(&all).count();
        let even =
            all.len() / all.len().div_ceil(if is_sparse { SPARSE_PACK_BYTES_MAX } else { PACK_BYTES_MAX }).max(1);
        let (mut packs, mut start) = (Vec::new(), 0);
        for (key, _, end) in records(&all).filter(|&(.., end)| end < all.len()) {
            if end - start >= even {
                packs.push((key.to_vec(), all[std::mem::replace(&mut start, end)..end].to_vec()));
            }
        }
        packs.push((self.bound.clone(), all[start..].to_vec()));
        packs
    }
}
