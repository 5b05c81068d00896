//! The cursors of a scan: first through the cache-only keys in the cache's order, then through the stored ones by slot.
//!
//! A cursor stays below 2^53, for clients whose numbers are doubles, so it has no room for a key. A place inside a slot
//! is remembered here instead. If other scans have pushed it out, or the server has restarted, the slot is listed again
//! in the order of its keys' checksums, and a place in that order does fit into a cursor. So a scan always ends.

use std::collections::VecDeque;

use nmdb_backend::{KeyspaceId, Slot, StoredKey};

/// Set in a cursor of the store's part, above the slot and 32 bits: 0 for the slot's start, or the number of a
/// remembered place, or with `BY_CHECKSUM` the lowest checksum that is still to be listed.
const IN_STORE: u64 = 1 << 52;
const BY_CHECKSUM: u64 = 1 << 51;
const PLACES_MAX: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    Cache(u64),
    Store(StoredKey),
    ByChecksum { slot: Slot, from: u32 },
    End,
}

impl Place {
    pub fn is_in_cache(cursor: u64) -> bool {
        cursor < IN_STORE
    }
}

/// Cursors from which to look for some key: in the cache's part, in the store's, and from the start.
pub fn cursors_near(random: u32) -> [u64; 3] {
    let (in_cache, in_store) = (u64::from(random), in_slot(Slot((random >> 18) as u16), 0));
    if random.is_multiple_of(2) { [in_cache, in_store, 0] } else { [in_store, in_cache, 0] }
}

fn in_slot(slot: Slot, detail: u32) -> u64 {
    IN_STORE | u64::from(slot.0) << 32 | u64::from(detail)
}

#[derive(Default)]
pub struct Cursors {
    places: VecDeque<(u32, StoredKey)>,
}

impl Cursors {
    pub fn cursor(&mut self, place: &Place) -> u64 {
        match place {
            Place::End => 0,
            Place::Cache(cursor) => *cursor,
            Place::ByChecksum { slot, from } => BY_CHECKSUM | in_slot(*slot, *from),
            Place::Store(key) if key.key().is_empty() => in_slot(key.slot(), 0),
            Place::Store(key) => {
                if self.places.len() == PLACES_MAX {
                    self.places.pop_front();
                }
                // Random, so that a cursor from before a restart finds no stranger's place.
                let number = fastrand::u32(1..);
                self.places.push_back((number, key.clone()));
                in_slot(key.slot(), number)
            }
        }
    }

    pub fn place(&self, keyspace: KeyspaceId, cursor: u64) -> Place {
        let (slot, detail) = (Slot((cursor >> 32) as u16 % Slot::COUNT as u16), cursor as u32);
        let is_it =
            |(number, key): &&(u32, StoredKey)| (*number, key.keyspace(), key.slot()) == (detail, keyspace, slot);
        if Place::is_in_cache(cursor) {
            Place::Cache(cursor)
        } else if cursor & BY_CHECKSUM != 0 {
            Place::ByChecksum { slot, from: detail }
        } else if detail == 0 {
            Place::Store(StoredKey::in_slot(keyspace, slot, &[]))
        } else {
            self.places
                .iter()
                .rfind(is_it)
                .map_or(Place::ByChecksum { slot, from: 0 }, |(_, key)| Place::Store(key.clone()))
        }
    }
}
