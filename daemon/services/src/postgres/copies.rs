//! Clean copies of rows in a bucket's cache, and of the absence of rows.
//!
//! A copy that may be out of date stays, in doubt, and is never served. If the row turns out to be
//! the same it keeps its version, so that compare-and-swap and `WATCH` see only real changes.

use nmdb_backend::Record;
use nmdb_backend::postgres::Row;

use nmdb_core::{Core, Freshness};

use super::table::Table;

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

    /// The same for the core, of the copies whose rows exist.
    pub fn trusted_copies(&self) -> Freshness {
        Freshness { version_min: self.trusted_from, stale_states: ABSENT | DOUBTED }
    }

    /// Every epoch starts far above the versions that were given out here before it, and so does a slot's next owner.
    pub fn new_row_version(&mut self, core: &mut Core) -> u64 {
        self.last_version = self.last_version.max(core.catalog().highest_version()) + 1;
        if core.admission().has_slots() && core.admission().is_primary() {
            core.use_version(self.last_version);
        }
        self.last_version
    }

    /// In doubt or not.
    pub fn cached_record<'a>(&self, core: &'a Core, key: &str) -> Option<Record<'a>> {
        let item = core.bucket(self.bucket).cached(core.key(self.keyspace, key.as_bytes()))?;
        Some(item.record).filter(|record| !record.is_expired(core.now().unix_ms))
    }

    /// A copy of a row that was just read, which is the cached one if that is the same.
    pub fn copy_of(&mut self, core: &mut Core, key: &str, row: Row) -> RowCopy {
        let cached = self.cached_record(core, key).filter(|record| record.version >= self.trusted_from);
        let same = cached.as_ref().map(RowCopy::of).filter(|copy| copy.row == row);
        same.unwrap_or_else(|| {
            let about = Record { version: self.new_row_version(core), ..Record::default() };
            RowCopy { row, is_partial: false, about }
        })
    }

    pub fn cache_copy(&mut self, core: &mut Core, key: &str, copy: &RowCopy, is_doubted: bool) {
        let state =
            copy.about.state | if copy.row.is_none() { ABSENT } else { 0 } | if is_doubted { DOUBTED } else { 0 };
        let record = Record { state, ..copy.about.with_value(copy.row.as_deref().unwrap_or_default().as_bytes()) };
        core.cache_copy(self.bucket, core.key(self.keyspace, key.as_bytes()), record);
    }

    /// Changes what is kept beside a row, if the row is still at that version.
    pub fn touch_copy(&mut self, core: &mut Core, key: &str, about: Record<'static>) {
        if let Some(dirty) = self.backlog.dirty.get_mut(key) {
            dirty.copy.about = about;
        } else if let Some(record) = self.cached_record(core, key).filter(|record| record.version == about.version) {
            let (copy, is_doubted) = (RowCopy { about, ..RowCopy::of(&record) }, record.state & DOUBTED != 0);
            self.cache_copy(core, key, &copy, is_doubted);
        }
    }

    pub fn doubt_copy(&mut self, core: &mut Core, key: &str) {
        self.queries.note_change();
        if let Some(record) = self.cached_record(core, key).filter(|record| record.state & DOUBTED == 0) {
            let copy = RowCopy::of(&record);
            self.cache_copy(core, key, &copy, true);
        }
    }

    pub fn doubt_copies(&mut self, core: &mut Core) {
        self.queries.note_change();
        self.trusted_from = self.new_row_version(core);
    }

    pub fn drop_copies(&mut self, core: &mut Core) {
        self.queries.note_change();
        if core.bucket(self.bucket).cache().items() > 0 {
            core.evict_all(self.bucket);
        }
    }
}
