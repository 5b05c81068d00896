//! One bucket's table: what is known of it, and what its thread tells.

use nmdb_backend::KeyspaceId;
use nmdb_backend::postgres::{Failure, Fields, Read, Row, Seen, Settings, Shape, Strategy, TableEvent, Thread, Write};
use nmdb_core::Core;

use super::backlog::LazyWrites;
use super::command::Commands;
use super::loads::RowLoads;
use super::queries::TableQueries;
use super::rows::RowRun;
use super::strategy::StrategyChoice;
use super::through::OpenTransactions;

/// A longer key is a miss. PostgreSQL's indexes take less than this.
const KEY_BYTES_MAX: usize = 4096;

pub struct Table {
    pub bucket: usize,
    pub settings: Settings,
    pub strategy: StrategyChoice,
    pub thread: Thread,
    pub keyspace: KeyspaceId,
    /// As last seen, even while the database is away.
    pub shape: Option<Shape>,
    /// Why the table cannot be read now.
    pub outage: Option<Failure>,
    /// Copies with lower versions are in doubt.
    pub trusted_from: u64,
    pub last_version: u64,
    pub loads: RowLoads,
    pub transactions: OpenTransactions,
    pub backlog: LazyWrites,
    pub commands: Commands,
    pub queries: TableQueries,
    /// What the running command has done to the table.
    pub run: RowRun,
}

impl Table {
    pub fn new(core: &Core, bucket: usize, settings: Settings, thread: Thread) -> Self {
        Self {
            bucket,
            strategy: StrategyChoice::new(settings.write),
            settings,
            thread,
            keyspace: core.bucket(bucket).keyspace(0).expect("a bucket with a source has a keyspace for its copies"),
            shape: None,
            outage: None,
            trusted_from: 0,
            last_version: 0,
            loads: RowLoads::default(),
            transactions: OpenTransactions::default(),
            backlog: LazyWrites::default(),
            commands: Commands::new(bucket),
            queries: TableQueries::default(),
            run: RowRun::default(),
        }
    }

    /// The key as text, unless it is known that no row can have it.
    #[inline]
    pub fn key<'k>(&self, key: &'k [u8]) -> Option<&'k str> {
        let text = str::from_utf8(key).ok().filter(|_| key.len() <= KEY_BYTES_MAX && !key.contains(&0))?;
        let is_possible = |shape: &Shape| shape.admits(text) != Some(false);
        self.shape.as_ref().map_or_else(|| self.settings.key_parts(text).is_some(), is_possible).then_some(text)
    }

    pub fn is_read_only(&self) -> bool {
        self.settings.read_only || self.shape.as_ref().is_some_and(|shape| shape.is_view)
    }

    /// A column's value as JSON, from its text in a key or a hash.
    pub fn as_json(&self, name: &str, text: &str) -> String {
        self.shape.as_ref().map_or_else(|| serde_json::Value::from(text).to_string(), |it| it.as_json(name, text))
    }

    /// Whether a read has nothing to heed or to note beside the cached copies.
    #[inline]
    pub fn needs_only_copies(&self) -> bool {
        self.settings.read == Read::Cached
            && !matches!(self.strategy.current, Strategy::Locked | Strategy::Checked)
            && self.transactions.hold_nothing()
            && self.backlog.is_known_empty()
    }

    /// A row with no column but its key.
    pub fn new_row(&self, key: &str) -> Fields {
        let (parts, mut row) = (self.settings.key_parts(key).unwrap_or_default(), Fields::default());
        self.settings.key.iter().zip(parts).for_each(|(name, part)| row.set(name, &self.as_json(name, &part)));
        row
    }

    /// The row that a write leaves, before the database has had its say, and whether that is only
    /// some columns, to be laid over the table's row. `earlier` are such columns of earlier writes.
    pub fn row_after(&self, write: &Write, earlier: Option<&str>) -> Result<(Row, bool), Failure> {
        let Some(fields) = &write.fields else { return Ok((None, false)) };
        let base = match &write.seen {
            _ if write.deletes => None,
            Seen::Known(row) => row.as_deref(),
            Seen::Unknown => earlier,
        };
        let row = base.map(Fields::parse).transpose()?.unwrap_or_default().with(&Fields::parse(fields)?);
        let is_whole = write.deletes
            || write.seen != Seen::Unknown
            || self.shape.as_ref().is_some_and(|shape| shape.is_covered_by(&row));
        Ok((Some(row.to_string()), !is_whole))
    }

    pub fn hear(&mut self, core: &mut Core, event: TableEvent) {
        match event {
            TableEvent::Reset(shape) => self.reset(core, shape),
            TableEvent::Changed(None) => self.drop_copies(core),
            TableEvent::Changed(Some(keys)) => {
                core.counters_mut().postgres_invalidations += keys.len() as u64;
                keys.iter().for_each(|key| self.doubt_copy(core, key));
            }
            TableEvent::Selected { id, rows } => self.take_selected(id, rows),
            TableEvent::Loaded(rows) => self.take_rows(core, rows),
            TableEvent::Locked { id, rows, decision } => self.take_locks(core, id, rows, decision),
            TableEvent::Written { id, rows } => self.end_transaction(core, id, rows),
            TableEvent::Applied { id, applied } => self.take_applied(core, id, applied),
            TableEvent::Answered { id, answer } => self.take_answer(core, id, answer),
        }
    }

    fn reset(&mut self, core: &mut Core, shape: Result<Shape, Failure>) {
        self.doubt_copies(core);
        let name = core.bucket(self.bucket).name();
        match &shape {
            Ok(shape) if shape.has_trigger => log::info!("the bucket {name} follows its table"),
            Ok(_) => log::warn!(
                "the table of the bucket {name} has no trigger, so changes made in SQL do not reach the cache; \
                 run `nmdb-cli postgres setup`"
            ),
            Err(failure) => log::warn!("the bucket {name} cannot read its table: {failure}"),
        }
        self.outage = shape.as_ref().err().cloned();
        self.shape = shape.ok().or(self.shape.take());
    }
}
