//! Clean copies of rows in a bucket's cache, and of the absence of rows.
//!
//! A copy that may be out of date stays, in doubt, and is never served. If the row turns out to be
//! the same it keeps its version, so that compare-and-swap and `WATCH` see only real changes.

use nmdb_backend::Record;
use nmdb_backend::cache::{Item, Residence};
use nmdb_backend::postgres::Row;

use super::Table;
use crate::engine::Engine;

/// Bits of `Record::state`, above those that commands use.
const ABSENT: u8 = 1 << 7;
const DOUBTED: u8 = 1 << 6;

/// A row, with what the cache keeps beside it.
#[derive(Clone, Debug, Default)]
pub struct RowCopy {
    pub row: Row,
    /// `row` holds only the columns that were written, and the rest is as in the table.
    pub is_partial: bool,
    /// All but the value.
    pub about: Record<'static>,
}

impl RowCopy {
    pub fn of(record: &Record<'_>) -> Self {
        let row = (record.state & ABSENT == 0).then(|| String::from_utf8_lossy(record.value).into());
        Self {
            row,
            is_partial: false,
            about: Record { state: record.state & !(ABSENT | DOUBTED), ..record.with_value(&[]) },
        }
    }

    /// Only a cached copy expires; the row is there as before.
    pub fn record(&self, now_ms: u64) -> Option<Record<'_>> {
        let expires_ms = if self.about.is_expired(now_ms) { 0 } else { self.about.expires_ms };
        Some(Record { expires_ms, ..self.about.with_value(self.row.as_ref()?.as_bytes()) })
    }
}

impl Table {
    /// Whether the row exists, if this cached record can be relied on.
    #[inline]
    pub fn vouches_for(&self, record: &Record<'_>) -> Option<bool> {
        (record.state & DOUBTED == 0 && record.version >= self.trusted_from).then_some(record.state & ABSENT == 0)
    }
}

impl Engine {
    /// Every epoch starts far above the versions that were given out here before it.
    pub fn new_row_version(&mut self, bucket: usize) -> u64 {
        let table = self.buckets[bucket].table_mut();
        table.last_version = table.last_version.max(self.catalog.highest_version()) + 1;
        table.last_version
    }

    /// In doubt or not.
    pub fn cached_record(&self, bucket: usize, key: &str) -> Option<Record<'_>> {
        let (cache, keyspace) = (&self.buckets[bucket].cache, self.buckets[bucket].table().keyspace);
        let cell = cache.peek(self.hasher.hash(keyspace, key.as_bytes()), keyspace, key.as_bytes())?;
        Some(cache.item(cell).record).filter(|record| !record.is_expired(self.now.unix_ms))
    }

    /// A copy of a row that was just read, which is the cached one if that is the same.
    pub(super) fn copy_of(&mut self, bucket: usize, key: &str, row: Row) -> RowCopy {
        let trusted_from = self.buckets[bucket].table().trusted_from;
        let cached = self.cached_record(bucket, key).filter(|record| record.version >= trusted_from);
        let same = cached.as_ref().map(RowCopy::of).filter(|copy| copy.row == row);
        same.unwrap_or_else(|| {
            let about = Record { version: self.new_row_version(bucket), ..Record::default() };
            RowCopy { row, is_partial: false, about }
        })
    }

    pub(super) fn cache_copy(&mut self, bucket: usize, key: &str, copy: &RowCopy, is_doubted: bool) {
        let state =
            copy.about.state | if copy.row.is_none() { ABSENT } else { 0 } | if is_doubted { DOUBTED } else { 0 };
        let record = Record { state, ..copy.about.with_value(copy.row.as_deref().unwrap_or_default().as_bytes()) };
        let (keyspace, key) = (self.buckets[bucket].table().keyspace, key.as_bytes());
        // As a copy of something stored, it is always evictable, and is not sent to mirrors.
        let item = Item { keyspace, key, record, residence: Residence::Stored };
        self.buckets[bucket].cache.insert(self.hasher.hash(keyspace, key), &item);
    }

    /// Changes what is kept beside a row, if the row is still at that version.
    pub fn touch_copy(&mut self, bucket: usize, key: &str, about: Record<'static>) {
        if let Some(dirty) = self.buckets[bucket].table_mut().backlog.dirty.get_mut(key) {
            dirty.copy.about = about;
        } else if let Some(record) = self.cached_record(bucket, key).filter(|record| record.version == about.version) {
            self.cache_copy(bucket, key, &RowCopy { about, ..RowCopy::of(&record) }, record.state & DOUBTED != 0);
        }
    }

    pub fn doubt_copy(&mut self, bucket: usize, key: &str) {
        if let Some(record) = self.cached_record(bucket, key).filter(|record| record.state & DOUBTED == 0) {
            self.cache_copy(bucket, key, &RowCopy::of(&record), true);
        }
    }

    pub(super) fn doubt_copies(&mut self, bucket: usize) {
        self.buckets[bucket].table_mut().trusted_from = self.new_row_version(bucket);
    }

    pub fn drop_copies(&mut self, bucket: usize) {
        let cache = &mut self.buckets[bucket].cache;
        if cache.items() > 0 {
            cache.clear();
        }
    }
}
