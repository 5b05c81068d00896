//! Reading and writing in a bucket that has a PostgreSQL table. `rows_end.rs` sends the writes off.
//!
//! A key's row is the first of these: the command's own write, pending lazy writes, a row that was
//! loaded or locked for the command, and a cached copy that is not in doubt.

use foldhash::HashMap;
use nmdb_backend::postgres::{Failure, Fields, Read, Rows, Rule, Seen, Strategy, Write};
use nmdb_backend::{Kind, Record};
use nmdb_transport::{RefusalKind, Scope};

use super::View;
use super::read::{Found, Source};
use crate::engine::{Bucket, Halt};
use crate::postgres::{Errand, RowCopy, Stage, Table};

pub(super) struct Draft {
    pub key: String,
    pub copy: RowCopy,
    /// `None` if only the copy's expiry has changed.
    pub write: Option<Write>,
}

/// One run of a command. It is reused, so that a hit allocates nothing.
#[derive(Default)]
pub struct RowRun {
    pub(super) drafts: Vec<Draft>,
    index: HashMap<String, usize>,
    pub(super) bytes: usize,
    /// Where the strategy needs them, the keys that were read, each ended by a NUL.
    pub(super) read: String,
    pub(super) unchanged: Rows,
    /// A write went on without its row, so that one query brings the rows of all. The command must run again.
    pub(super) is_short: bool,
    /// What `Source::Row` stands for, and whether it had to be loaded.
    found: (RowCopy, bool),
}

impl RowRun {
    pub(super) fn draft(&self, key: &str) -> Option<&Draft> {
        if self.drafts.is_empty() { None } else { self.index.get(key).map(|&at| &self.drafts[at]) }
    }

    fn put(&mut self, draft: Draft) {
        match *self.index.entry(draft.key.clone()).or_insert(self.drafts.len()) {
            at if at < self.drafts.len() => self.drafts[at] = draft,
            _ => self.drafts.push(draft),
        }
    }
}

pub(super) fn found_row(bucket: &Bucket, now_ms: u64) -> Option<Found<'_>> {
    let (copy, was_loaded) = &bucket.table().run.found;
    Some(Found { record: copy.record(now_ms)?, cached: !was_loaded })
}

impl View<'_> {
    #[inline]
    pub fn has_table(&self) -> bool {
        self.bucket().table.is_some()
    }

    pub(super) fn table(&mut self) -> &mut Table {
        self.engine.buckets[self.bucket].table_mut()
    }

    pub(super) fn errand(&mut self) -> Option<&mut Errand> {
        self.engine.parking.get((*self.ticket)?).map(|parked| &mut parked.errand)
    }

    /// Every use of a row starts here. Returns the key as text, unless no row can have it.
    fn enter_row<'k>(&mut self, key: &'k [u8]) -> Result<Option<&'k str>, Halt> {
        self.has_looked.set(true);
        if !std::mem::replace(&mut self.is_on_table, true) {
            let run = &mut self.table().run;
            run.read.clear();
            if !run.index.is_empty() || run.is_short {
                *run = RowRun::default();
            }
        }
        if self.database != 0 {
            return Err(Halt::refuse(RefusalKind::Malformed, "a bucket with a table has only the database 0"));
        }
        let keyspace = self.table().keyspace;
        self.enter_key(keyspace, key)?;
        self.table().backlog.admit_command()?;
        let Some(key) = self.table().key(key) else { return Ok(None) };
        if let Some(errand) = self.errand() {
            match &errand.stage {
                Stage::Locking(_) => return Err(Halt::Park),
                Stage::Locked(..) if errand.pins.contains_key(key) => return Ok(Some(key)),
                // Waiting for one more row with others locked could wait for ever, so all are locked anew.
                Stage::Locked(..) => {
                    errand.stage = Stage::Running;
                    errand.locks.push(key.into());
                    return Err(Halt::Park);
                }
                Stage::Failed(failure) => return Err(failure.clone().into()),
                _ => {}
            }
        }
        self.wait_for_holder(key).map(|()| Some(key))
    }

    pub(super) fn wait_for_holder(&mut self, key: &str) -> Result<(), Halt> {
        let Some(id) = self.table().flights.holder(key) else { return Ok(()) };
        let ticket = self.parked().0;
        self.table().flights.wait_for(id, ticket);
        Err(Halt::Park)
    }

    pub(super) fn locate_row(&mut self, key: &[u8], is_use: bool) -> Result<Source, Halt> {
        // The usual hit. A key that is cached has passed every check before.
        let is_first_look = !self.is_on_table && self.ticket.is_none() && self.database == 0;
        if is_first_look
            && self.table().needs_only_copies()
            && let Some(source) = self.trusted_copy(key, is_use)
        {
            self.has_looked.set(true);
            return Ok(source);
        }
        let Some(key) = self.enter_row(key)? else { return Ok(Source::Nowhere) };
        let table = self.table();
        if matches!(table.settings.write, Strategy::Locked | Strategy::Checked) {
            table.run.read.extend([key, "\0"]);
        }
        self.find_row(key, is_use)
    }

    fn find_row(&mut self, key: &str, is_use: bool) -> Result<Source, Halt> {
        let Some(mut copy) = self.written_row(key) else { return self.find_clean_row(key, is_use) };
        if copy.is_partial {
            let clean = self.find_clean_row(key, is_use)?;
            if let (Some(row), Some(fields)) = (self.copy_at(clean).row, &copy.row) {
                let fields = Fields::parse(fields)?.only(|name, _| name != self.bucket().table().settings.key);
                copy.row = Some(Fields::parse(row)?.with(&fields).to_string());
            }
            copy.is_partial = false;
        }
        self.table().run.found = (copy, false);
        Ok(Source::Row)
    }

    /// The row as writes have left it that the table does not have yet.
    fn written_row(&mut self, key: &str) -> Option<RowCopy> {
        let table = self.engine.buckets[self.bucket].table();
        let dirty = if table.backlog.dirty.is_empty() { None } else { table.backlog.dirty.get(key) };
        self.need = dirty.map_or(self.need, |dirty| self.need.max(dirty.need));
        table.run.draft(key).map(|draft| &draft.copy).or(dirty.map(|dirty| &dirty.copy)).cloned()
    }

    /// The row as the table has it, if that is known without a query.
    fn resident_row(&mut self, key: &str, is_use: bool) -> Result<Option<Source>, Failure> {
        if let Some(pinned) = self.errand().and_then(|errand| errand.pins.get(key)?.clone()) {
            self.table().run.found = (pinned?, true);
            return Ok(Some(Source::Row));
        }
        let may_use_copy = self.table().settings.read == Read::Cached || self.scope == Scope::CacheOnly;
        Ok(self.trusted_copy(key.as_bytes(), is_use).filter(|_| may_use_copy))
    }

    #[inline]
    fn trusted_copy(&mut self, key: &[u8], is_use: bool) -> Option<Source> {
        let (now_ms, keyspace) = (self.now_ms(), self.table().keyspace);
        let hash = self.engine.hasher.hash(keyspace, key);
        let bucket = &mut self.engine.buckets[self.bucket];
        let cell =
            if is_use { bucket.cache.touch(hash, keyspace, key) } else { bucket.cache.peek(hash, keyspace, key) }?;
        let record = Some(bucket.cache.item(cell).record).filter(|record| !record.is_expired(now_ms))?;
        Some(if bucket.table().vouches_for(&record)? { Source::Cache(cell) } else { Source::Nowhere })
    }

    pub(super) fn find_clean_row(&mut self, key: &str, is_use: bool) -> Result<Source, Halt> {
        match self.resident_row(key, is_use)? {
            Some(source) => Ok(source),
            None if self.scope == Scope::CacheOnly => Ok(Source::Nowhere),
            None => {
                self.engine.want_row(self.bucket, key, self.ticket);
                Err(Halt::Park)
            }
        }
    }

    pub(super) fn copy_at(&self, source: Source) -> RowCopy {
        match source {
            Source::Cache(cell) => RowCopy::of(&self.bucket().cache.item(cell).record),
            Source::Row => self.bucket().table().run.found.0.clone(),
            _ => RowCopy::default(),
        }
    }

    /// Asks for all of these rows in one query. Faults are left for the reads to find.
    pub(super) fn preload_rows<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) -> Result<(), Halt> {
        let mut outcome = Ok(());
        for key in keys {
            let found = self.enter_row(key).and_then(|key| key.map(|key| self.find_row(key, false)).transpose());
            if matches!(found, Err(Halt::Park)) {
                outcome = Err(Halt::Park);
            }
        }
        outcome
    }

    /// What a write starts from, as far as its strategy needs to know.
    fn row_before_write(&mut self, key: &str) -> Result<RowCopy, Halt> {
        let table = self.table();
        let (is_lazy, is_away) = (table.settings.write == Strategy::Lazy, table.outage.is_some());
        let must_look = match table.settings.write {
            Strategy::Optimistic | Strategy::Checked => true,
            Strategy::Lazy => table.settings.rule() != Rule::CacheWins && !is_away,
            Strategy::Overwrite | Strategy::Locked => false,
        };
        if must_look {
            match self.find_row(key, false) {
                Ok(source) => return Ok(self.copy_at(source)),
                Err(Halt::Park) => self.table().run.is_short = true,
                Err(_) if is_lazy => {}
                Err(halt) => return Err(halt),
            }
        }
        if let Some(written) = self.written_row(key) {
            return Ok(written);
        }
        if let Ok(Some(source)) = self.resident_row(key, false) {
            return Ok(self.copy_at(source));
        }
        // In an outage a copy in doubt is the best there is, and the bucket's rule sees to any change since.
        let doubted = self.engine.cached_record(self.bucket, key).filter(|_| is_lazy && is_away);
        Ok(doubted.as_ref().map_or(RowCopy { is_partial: true, ..RowCopy::default() }, RowCopy::of))
    }

    /// Sets the columns that the record's value names, or deletes the row. Returns the new version.
    pub(super) fn write_row(&mut self, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt> {
        self.admit_write()?;
        let value_bytes = record.map_or(0, |record| record.value.len());
        self.check_sizes(key, value_bytes)?;
        if self.engine.is_passive {
            return Err(Halt::refuse(RefusalKind::NotPrimary, "a passive server does not write to PostgreSQL"));
        }
        let (key, mut fields) = match (self.enter_row(key)?, record) {
            (None, None) => return Ok(0),
            (Some(key), None) if self.scope == Scope::CacheOnly => {
                self.engine.doubt_copy(self.bucket, key);
                return Ok(0);
            }
            (Some(key), None) => (key, None),
            (Some(key), Some(record)) => (key, Some(self.fields_to_write(key, &record)?)),
            (None, Some(_)) => {
                let shape = self.table().shape.as_ref().zip(str::from_utf8(key).ok().filter(|key| key.len() < 256));
                let plain =
                    || Failure::Rejected("a row's key must be UTF-8 text of a few thousand bytes at most".into());
                return Err(shape.map_or_else(plain, |(shape, key)| shape.bad_key(key)).into());
            }
        };
        let before = self.row_before_write(key)?;
        let version = self.engine.new_row_version(self.bucket);
        let (bytes_max, table) = (self.engine.budget.message_bytes_max, self.table());
        let mut write = table.run.draft(key).and_then(|draft| draft.write.clone()).unwrap_or_else(|| Write {
            key: key.into(),
            deletes: false,
            fields: None,
            seen: if before.is_partial { Seen::Unknown } else { Seen::Known(before.row.clone()) },
            follows: table.backlog.dirty.contains_key(key),
        });
        if let Some(later) = &mut fields {
            // The key goes with a new row's columns, as a restart may have to show them without the table's shape.
            let first = || if before.row.is_none() { table.new_row(key) } else { Fields::default() };
            *later = write.fields.as_ref().map_or_else(|| Ok(first()), Fields::parse)?.with(later);
        }
        write.deletes |= fields.is_none();
        write.fields = fields.map(|fields| fields.to_string());
        let (row, is_partial) = table.row_after(&write, before.row.as_deref())?;
        table.run.bytes += key.len() + value_bytes + row.as_ref().map_or(0, String::len);
        if table.run.bytes > bytes_max {
            let message = format!("the rows of an atomic write exceed {bytes_max} bytes; split it or raise --memory");
            return Err(Halt::refuse(RefusalKind::TooLarge, message));
        }
        let about = Record { version, ..record.unwrap_or_default().with_value(&[]) };
        table.run.put(Draft { key: key.into(), copy: RowCopy { row, is_partial, about }, write: Some(write) });
        Ok(version)
    }

    fn fields_to_write(&mut self, key: &str, record: &Record<'_>) -> Result<Fields, Failure> {
        if self.scope == Scope::CacheOnly {
            return Err(Failure::Rejected("a bucket with a table takes no cache-only writes".into()));
        } else if record.kind != Kind::String {
            return Err(Failure::Rejected("a row is a JSON object in a string; write it with SET".into()));
        }
        let (fields, table) = (Fields::parse(record.value)?, self.table());
        fields.check_key(&table.settings.key, key)?;
        // Any other write is checked by its own transaction, against the table as it is then.
        if let Some(shape) = table.shape.as_ref().filter(|_| table.settings.write == Strategy::Lazy) {
            shape.check_columns(&fields)?;
        }
        Ok(fields)
    }

    /// Gives a row's cached copy the record's expiry and state.
    pub(super) fn touch_row(&mut self, key: &[u8], record: &Record<'_>) -> Result<(), Halt> {
        let Some(key) = self.enter_row(key)? else { return Ok(()) };
        let mut copy = self.find_row(key, false).map(|source| self.copy_at(source))?;
        (copy.about.expires_ms, copy.about.state) = (record.expires_ms, record.state);
        let run = &mut self.table().run;
        run.put(Draft { key: key.into(), copy, write: run.draft(key).and_then(|draft| draft.write.clone()) });
        Ok(())
    }
}
