//! A table as its bucket's source: reading and writing rows. `commit.rs` sends the writes off.
//!
//! A key's row is the first of these: the command's own write, pending lazy writes, a row that was
//! loaded or locked for the command, and a cached copy that is not in doubt.

use foldhash::HashMap;
use nmdb_backend::cache::Cell;
use nmdb_backend::hash::Hash;
use nmdb_backend::postgres::{Failure, Fields, Read, Rows, Rule, Seen, Strategy, Write};
use nmdb_backend::{Kind, Record};
use nmdb_core::{Freshness, Halt, Location};
use nmdb_transport::{RefusalKind, Scope};
use nmdb_view::{Amendment, Confirmation, Located, Run, Source};

use super::command::Stage;
use super::copies::RowCopy;
use super::halt;
use super::table::Table;

pub struct Draft {
    pub key: String,
    pub copy: RowCopy,
    /// `None` if only the copy's expiry has changed.
    pub write: Option<Write>,
}

/// What one run of a command has done to the table. It is reused, so that a hit allocates nothing.
#[derive(Default)]
pub struct RowRun {
    pub drafts: Vec<Draft>,
    index: HashMap<String, usize>,
    pub bytes: usize,
    /// Where the strategy needs them, the keys that were read, each ended by a NUL.
    pub read: String,
    pub unchanged: Rows,
    /// The keys whose copies go, where rows cannot be deleted.
    pub dropped: Vec<String>,
    /// A write went on without its row, so that one query brings the rows of all. The command must run again.
    pub is_short: bool,
}

impl RowRun {
    pub fn draft(&self, key: &str) -> Option<&Draft> {
        if self.drafts.is_empty() { None } else { self.index.get(key).map(|&at| &self.drafts[at]) }
    }

    fn put(&mut self, draft: Draft) {
        match *self.index.entry(draft.key.clone()).or_insert(self.drafts.len()) {
            at if at < self.drafts.len() => self.drafts[at] = draft,
            _ => self.drafts.push(draft),
        }
    }
}

pub enum FoundRow {
    Absent,
    Cached(Cell),
    Copy { copy: RowCopy, was_loaded: bool },
}

impl FoundRow {
    pub fn into_copy(self, run: &Run<'_>) -> RowCopy {
        match self {
            Self::Absent => RowCopy::default(),
            Self::Cached(cell) => RowCopy::of(&run.own_bucket().cache().item(cell).record),
            Self::Copy { copy, .. } => copy,
        }
    }

    fn into_located(self, run: &mut Run<'_>) -> Located {
        match self {
            Self::Absent => Located::NOWHERE,
            Self::Cached(cell) => Located::At(Location::Cache(cell)),
            Self::Copy { copy, was_loaded } => run.supply(copy.record(run.now_ms()), was_loaded),
        }
    }
}

impl Source for Table {
    fn locate(&mut self, run: &mut Run<'_>, key: &[u8], is_use: bool) -> Result<Located, Halt> {
        // The usual hit. A key that is cached has passed every check before.
        let is_first_look = !run.has_used_source && run.ticket.is_none() && run.database == 0;
        if is_first_look
            && self.needs_only_copies()
            && let Some(found) = self.trusted_copy(run, key, is_use)
        {
            run.has_looked = true;
            return Ok(found.into_located(run));
        }
        let Some(key) = self.enter_row(run, key)? else { return Ok(Located::NOWHERE) };
        if matches!(self.strategy.current, Strategy::Locked | Strategy::Checked) {
            self.run.read.extend([key, "\0"]);
        }
        Ok(self.find_row(run, key, is_use)?.into_located(run))
    }

    /// Faults are left for the reads to find.
    fn preload(&mut self, run: &mut Run<'_>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<(), Halt> {
        let mut outcome = Ok(());
        for key in keys {
            let found =
                self.enter_row(run, key).and_then(|key| key.map(|key| self.find_row(run, key, false)).transpose());
            if matches!(found, Err(Halt::Park)) {
                outcome = Err(Halt::Park);
            }
        }
        outcome
    }

    /// These rows are only cached, and not held. The parked request's own are left to it, as it may need none.
    fn load_ahead(&mut self, run: &mut Run<'_>, key: &[u8], is_of_parked: bool) {
        if !is_of_parked {
            self.load_row_ahead(run.core, key);
        }
    }

    /// Sets the columns that the record's value names, or deletes the row. Only its copy expires.
    fn write(&mut self, run: &mut Run<'_>, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt> {
        if run.core.admission().is_passive() {
            return Err(Halt::refuse(RefusalKind::NotPrimary, "a passive server does not write to PostgreSQL"));
        }
        let (key, fields) = match (self.enter_row(run, key)?, record) {
            (None, None) => return Ok(0),
            (Some(key), None) if run.scope == Scope::CacheOnly || self.is_read_only() => {
                self.run.dropped.push(key.into());
                return Ok(0);
            }
            (_, Some(_)) if self.is_read_only() => {
                let message = format!("{:?} is only read through this bucket; write in SQL", self.settings.table);
                return Err(halt(Failure::Rejected(message)));
            }
            (Some(key), None) => (key, None),
            (Some(key), Some(record)) => (key, Some(self.fields_to_write(run.scope, key, &record).map_err(halt)?)),
            (None, Some(_)) => {
                return Err(halt(match (str::from_utf8(key).ok().filter(|key| key.len() < 256), &self.shape) {
                    (Some(key), Some(shape)) => shape.bad_key(key),
                    (Some(key), None) => self.settings.bad_key(key),
                    _ => Failure::Rejected("a row's key must be UTF-8 text of a few thousand bytes at most".into()),
                }));
            }
        };
        let before = self.row_before_write(run, key)?;
        let write = self.merged_write(key, &before, fields).map_err(halt)?;
        let (row, is_partial) = self.row_after(&write, before.row.as_deref()).map_err(halt)?;
        let bytes_max = run.core.budget().message_bytes_max;
        self.run.bytes +=
            key.len() + record.map_or(0, |record| record.value.len()) + row.as_ref().map_or(0, String::len);
        if self.run.bytes > bytes_max {
            let message = format!("the rows of an atomic write exceed {bytes_max} bytes; split it or raise --memory");
            return Err(Halt::refuse(RefusalKind::TooLarge, message));
        }
        let version = self.new_row_version(run.core);
        let about = Record { version, kind: Kind::String, ..record.unwrap_or_default().with_value(&[]) };
        self.run.put(Draft { key: key.into(), copy: RowCopy { row, is_partial, about }, write: Some(write) });
        Ok(about.version)
    }

    /// It concerns only the row's cached copy.
    fn amend(&mut self, run: &mut Run<'_>, key: &[u8], amendment: Amendment) -> Result<(), Halt> {
        let Some(key) = self.enter_row(run, key)? else { return Ok(()) };
        let mut copy = self.find_row(run, key, false)?.into_copy(run);
        match amendment {
            _ if copy.row.is_none() => return Ok(()),
            Amendment::ExpiresMs(expires_ms) => copy.about.expires_ms = expires_ms,
            Amendment::State(state) => copy.about.state = state,
        }
        self.run.put(Draft { key: key.into(), copy, write: self.run.draft(key).and_then(|draft| draft.write.clone()) });
        Ok(())
    }

    /// The rows stay, and only their copies are evicted.
    fn flush(&mut self, run: &mut Run<'_>, _: u8) -> Result<(), Halt> {
        self.drop_copies(run.core);
        Ok(())
    }

    fn admit_listing(&self) -> Result<(), Halt> {
        Err(Halt::refuse(RefusalKind::Malformed, "the keys of a table cannot be listed; ask PostgreSQL"))
    }

    fn freshness(&self) -> Option<Freshness> {
        self.needs_only_copies().then(|| self.trusted_copies())
    }

    fn has_row(&self, _: u8, _: &[u8]) -> bool {
        true
    }

    fn has_writes(&self) -> bool {
        self.run.drafts.iter().any(|draft| draft.write.is_some())
    }

    fn end_run(&mut self, run: &mut Run<'_>, reply_bytes: usize) -> Result<Option<Confirmation>, Halt> {
        self.admit_run(run)?;
        self.commit_run(run, reply_bytes)
    }
}

impl Table {
    /// Every use of a row starts here. Returns the key as text, unless no row can have it.
    fn enter_row<'k>(&mut self, run: &mut Run<'_>, key: &'k [u8]) -> Result<Option<&'k str>, Halt> {
        run.has_looked = true;
        if !std::mem::replace(&mut run.has_used_source, true) {
            self.run.read.clear();
            self.run.dropped.clear();
            if !self.run.index.is_empty() || self.run.is_short || self.run.bytes > 0 {
                self.run = RowRun::default();
            }
        }
        if run.database != 0 {
            return Err(Halt::refuse(RefusalKind::Malformed, "a bucket with a table has only the database 0"));
        }
        self.backlog.admit_command()?;
        let Some(key) = self.key(key) else { return Ok(None) };
        if let Some(command) = self.commands.recall(run) {
            let command = &mut *command.borrow_mut();
            match &command.stage {
                Stage::Running => {}
                Stage::Locking(_) => return Err(Halt::Park),
                Stage::Locked(..) if command.pins.contains_key(key) => return Ok(Some(key)),
                // Waiting for one more row with others locked could wait for ever, so all are locked anew.
                Stage::Locked(..) => {
                    command.stage = Stage::Running;
                    command.locks.push(key.into());
                    return Err(Halt::Park);
                }
                Stage::Failed(failure) => return Err(halt(failure.clone())),
            }
        }
        self.transactions.wait_for_holder(run, key).map(|()| Some(key))
    }

    fn find_row(&mut self, run: &mut Run<'_>, key: &str, is_use: bool) -> Result<FoundRow, Halt> {
        let Some(mut copy) = self.written_row(run, key) else { return self.find_clean_row(run, key, is_use) };
        if copy.is_partial {
            let clean = self.find_clean_row(run, key, is_use)?.into_copy(run);
            if let (Some(row), Some(fields)) = (clean.row, &copy.row) {
                let fields = Fields::parse(fields).map_err(halt)?.only(|name, _| !self.settings.is_in_key(name));
                copy.row = Some(Fields::parse(row).map_err(halt)?.with(&fields).to_string());
            }
            copy.is_partial = false;
        }
        Ok(FoundRow::Copy { copy, was_loaded: false })
    }

    /// The row as writes have left it that the table does not have yet.
    fn written_row(&self, run: &mut Run<'_>, key: &str) -> Option<RowCopy> {
        let dirty = if self.backlog.dirty.is_empty() { None } else { self.backlog.dirty.get(key) };
        run.need = dirty.map_or(run.need, |dirty| run.need.max(dirty.need));
        self.run.draft(key).map(|draft| &draft.copy).or(dirty.map(|dirty| &dirty.copy)).cloned()
    }

    /// The row as the table has it, if that is known without a query.
    fn resident_row(&self, run: &mut Run<'_>, key: &str, is_use: bool) -> Result<Option<FoundRow>, Failure> {
        if let Some(pinned) = self.commands.recall(run).and_then(|command| command.borrow().pins.get(key)?.clone()) {
            return Ok(Some(FoundRow::Copy { copy: pinned?, was_loaded: true }));
        }
        let may_use_copy = self.settings.read == Read::Cached || run.scope == Scope::CacheOnly;
        Ok(self.trusted_copy(run, key.as_bytes(), is_use).filter(|_| may_use_copy))
    }

    #[inline]
    fn trusted_copy(&self, run: &mut Run<'_>, key: &[u8], is_use: bool) -> Option<FoundRow> {
        let cell = run.core.find_cached(self.bucket, run.core.key(self.keyspace, key), is_use)?;
        let exists = self.vouches_for(&run.own_bucket().cache().item(cell).record)?;
        Some(if exists { FoundRow::Cached(cell) } else { FoundRow::Absent })
    }

    pub fn find_clean_row(&mut self, run: &mut Run<'_>, key: &str, is_use: bool) -> Result<FoundRow, Halt> {
        match self.resident_row(run, key, is_use).map_err(halt)? {
            Some(found) => Ok(found),
            None if run.scope == Scope::CacheOnly => Ok(FoundRow::Absent),
            None => {
                self.want_row(run, key);
                Err(Halt::Park)
            }
        }
    }

    /// What a write starts from, as far as its strategy needs to know.
    fn row_before_write(&mut self, run: &mut Run<'_>, key: &str) -> Result<RowCopy, Halt> {
        let (is_lazy, is_away) = (self.strategy.current == Strategy::Lazy, self.outage.is_some());
        let must_look = match self.strategy.current {
            Strategy::Optimistic | Strategy::Checked => true,
            Strategy::Lazy => self.settings.rule() != Rule::CacheWins && !is_away,
            Strategy::Overwrite | Strategy::Locked | Strategy::Auto => false,
        };
        if must_look {
            match self.find_row(run, key, false) {
                Ok(found) => return Ok(found.into_copy(run)),
                Err(Halt::Park) => self.run.is_short = true,
                Err(_) if is_lazy => {}
                Err(halt) => return Err(halt),
            }
        }
        if let Some(written) = self.written_row(run, key) {
            return Ok(written);
        }
        if let Ok(Some(found)) = self.resident_row(run, key, false) {
            return Ok(found.into_copy(run));
        }
        // In an outage a copy in doubt is the best there is, and the bucket's rule sees to any change since.
        let doubted = self.cached_record(run.core, key).filter(|_| is_lazy && is_away);
        Ok(doubted.as_ref().map_or(RowCopy { is_partial: true, ..RowCopy::default() }, RowCopy::of))
    }

    fn fields_to_write(&self, scope: Scope, key: &str, record: &Record<'_>) -> Result<Fields, Failure> {
        if scope == Scope::CacheOnly {
            return Err(Failure::Rejected("a bucket with a table takes no cache-only writes".into()));
        }
        let fields = match record.kind {
            Kind::String => Fields::parse(record.value)?,
            Kind::Hash => self.columns_of(Hash::new(record, 0))?,
            _ => return Err(Failure::Rejected("a row is a JSON object in a string; write it with SET".into())),
        };
        self.settings.check_key(&fields, key)?;
        // Any other write is checked by its own transaction, against the table as it is then.
        if let Some(shape) = self.shape.as_ref().filter(|_| self.strategy.current == Strategy::Lazy) {
            shape.check_columns(&fields)?;
        }
        Ok(fields)
    }

    fn columns_of(&self, hash: Hash<'_>) -> Result<Fields, Failure> {
        hash.fields().enumerate().try_fold(Fields::default(), |mut fields, (index, field)| {
            let fault = match (str::from_utf8(field.name), str::from_utf8(field.value)) {
                _ if field.expires_ms != 0 => "the columns of a row cannot expire",
                _ if index == Fields::COLUMNS_MAX => "the hash has more fields than a table can have columns",
                (Ok(name), Ok(text)) => {
                    fields.set(name, &self.as_json(name, text));
                    return Ok(fields);
                }
                _ => "a column's name and value must be UTF-8 text",
            };
            Err(Failure::Rejected(fault.into()))
        })
    }

    /// All that the run does to a row, once it has set these columns or, with `None`, deleted it.
    fn merged_write(&self, key: &str, before: &RowCopy, mut fields: Option<Fields>) -> Result<Write, Failure> {
        let mut write = self.run.draft(key).and_then(|draft| draft.write.clone()).unwrap_or_else(|| Write {
            key: key.into(),
            deletes: false,
            fields: None,
            seen: if before.is_partial { Seen::Unknown } else { Seen::Known(before.row.clone()) },
            follows: self.backlog.dirty.contains_key(key),
        });
        if let Some(later) = &mut fields {
            // The key goes with a new row's columns, as a restart may have to show them without the table's shape.
            let first = || if before.row.is_none() { self.new_row(key) } else { Fields::default() };
            *later = write.fields.as_ref().map_or_else(|| Ok(first()), Fields::parse)?.with(later);
        }
        write.deletes |= fields.is_none();
        write.fields = fields.map(|fields| fields.to_string());
        Ok(write)
    }
}
