//! Copying a run of slots to a follower: each stamp, with its key's record as of the same moment.

use nmdb_backend::database::{Database, Scan};
use nmdb_backend::stamp::{STAMPS_NUMBER, Stamp, stamped_key};
use nmdb_backend::{KeyspaceId, Record, Sequence, Slot, StoredKey};
use nmdb_core::{Answer, Core};
use nmdb_mirror::cluster::Slots;

use super::message::Item;

/// A slice ends at either.
const SLICE_KEYS: usize = 512;
const SLICE_BYTES: usize = 256 << 10;

/// Encoded, as the store has them.
struct Row {
    key: StoredKey,
    stamp: Vec<u8>,
    record: Option<Vec<u8>>,
}

struct Page {
    rows: Vec<Row>,
    next: StoredKey,
    as_of: Sequence,
}

/// It may be sent once the log lasts up to `as_of`.
pub struct Slice {
    pub items: Vec<u8>,
    pub as_of: Sequence,
    /// With this slice, all of these have been sent.
    pub completes: Slots,
}

pub struct SlotCopy {
    first: Slot,
    end: Slot,
    /// For each bucket of the link, the next stamp.
    cursors: Vec<StoredKey>,
    asked: Option<(usize, Answer<Result<Page, String>>)>,
}

fn read(database: &mut Database, bucket: &str, from: StoredKey, end: Slot) -> nmdb_backend::Result<Page> {
    let until = StoredKey::in_slot(from.keyspace(), end, &[]);
    let scan = Scan { from, until: until.clone(), rows_max: SLICE_KEYS, bytes_max: SLICE_BYTES, with_values: true };
    let stamps = database.scan(&scan, 0)?;
    let own = database.catalog().keyspaces().filter(|(name, ..)| *name == bucket);
    let keyspaces: Vec<(u8, KeyspaceId)> = own.map(|(_, number, id)| (number, id)).collect();
    let (mut page, mut bytes) = (Page { rows: Vec::new(), next: stamps.next.unwrap_or(until), as_of: stamps.as_of }, 0);
    for (key, stamp) in stamps.rows.into_iter().map(|row| row.into_parts()) {
        if bytes >= SLICE_BYTES {
            page.next = key;
            break;
        }
        let Some((number, name)) = stamped_key(key.key()) else { continue };
        let keyspace = keyspaces.iter().find(|(other, _)| *other == number);
        let record = keyspace.map(|(_, keyspace)| database.load(*keyspace, name)).transpose()?.flatten();
        bytes += name.len() + record.as_ref().map_or(0, Vec::len);
        page.rows.push(Row { key, stamp, record });
    }
    Ok(page)
}

impl SlotCopy {
    /// It takes the first run of the `missing` slots. `stamps` are the keyspaces of the link's buckets.
    pub fn new(missing: &Slots, stamps: &[KeyspaceId]) -> Option<Self> {
        let [first, last] = *missing.ranges().first()?;
        let cursors = stamps.iter().map(|&keyspace| StoredKey::in_slot(keyspace, Slot(first), &[])).collect();
        Some(Self { first: Slot(first), end: Slot(last + 1), cursors, asked: None })
    }

    /// Whether a bucket's later writes to a slot must be sent, since the copy has come to that.
    pub fn has_reached(&self, bucket: usize, slot: Slot) -> bool {
        let cursor = &self.cursors[bucket];
        slot >= self.first && (slot < cursor.slot() || slot == cursor.slot() && !cursor.key().is_empty())
    }

    /// While it waits, it cannot tell which slots it has reached.
    pub fn is_waiting(&self) -> bool {
        self.asked.is_some()
    }

    pub fn is_done(&self) -> bool {
        self.cursors.iter().all(|cursor| cursor.slot() >= self.end)
    }

    /// Asks for a slice of the bucket that is furthest behind.
    pub fn ask(&mut self, core: &mut Core, buckets: &[String]) {
        let Some((index, from)) = self.cursors.iter().enumerate().min_by_key(|(_, cursor)| cursor.slot()) else {
            return;
        };
        let (bucket, from, end) = (buckets[index].clone(), from.clone(), self.end);
        let page = core.ask(move |database| read(database, &bucket, from, end).map_err(|error| error.to_string()));
        self.asked = Some((index, page));
    }

    pub fn take(&mut self, core: &mut Core) -> Result<Option<Slice>, String> {
        let Some((bucket, page)) = self.asked.as_ref().and_then(|(bucket, page)| Some((*bucket, page.take()?))) else {
            return Ok(None);
        };
        let (Page { rows, next, as_of }, mut items) = (page?, Vec::new());
        for Row { key, stamp, record } in &rows {
            let Some((number, key)) = stamped_key(key.key()) else { continue };
            let damaged = || format!("the key \"{}\" is damaged; write or delete it", key.escape_ascii());
            let stamp =
                core.decompress(Record::decode(stamp).ok_or_else(damaged)?).map_err(|_| damaged())?.value.to_vec();
            Stamp::decode(&stamp).ok_or_else(damaged)?;
            let record = record.as_deref().map(|bytes| Record::decode(bytes).ok_or_else(damaged)).transpose()?;
            let record = record.map(|record| core.decompress(record)).transpose().map_err(|_| damaged())?;
            Item { begins_group: true, bucket: bucket as u8, number, key, stamp: &stamp, record }.encode(&mut items);
        }
        (self.cursors[bucket], self.asked) = (next, None);
        let reached = self.cursors.iter().map(StoredKey::slot).min().unwrap_or(self.end);
        Ok(Some(Slice { items, as_of, completes: (self.first.0..reached.0).map(Slot).collect() }))
    }
}

/// The keyspace of each bucket's stamps.
pub fn stamp_keyspaces(core: &Core, buckets: &[String]) -> Option<Vec<KeyspaceId>> {
    buckets.iter().map(|name| core.bucket(core.bucket_named(name)?).keyspace(STAMPS_NUMBER)).collect()
}
