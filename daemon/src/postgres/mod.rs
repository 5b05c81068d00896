//! Buckets in front of PostgreSQL tables, as the event loop sees them.
//!
//! The table is the truth. A bucket's cache holds only clean [`copies`] of rows, which are local
//! to each server and never logged; [`loads`] bring them. Writes go [`through`] to the table, or
//! wait in the [`backlog`], which is in the log. Commands come in by `view/rows.rs`.

mod backlog;
mod copies;
mod errand;
mod loads;
mod operator;
mod through;

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;

use anyhow::{Context, Result};
use backlog::Backlog;
pub use backlog::{BACKLOG_NUMBER, stored_group};
pub use copies::RowCopy;
pub use errand::{Errand, Stage};
use loads::Loads;
use nmdb_backend::KeyspaceId;
use nmdb_backend::postgres::{
    Failure, Fields, Inbox, Read, Row, Seen, Settings, Shape, Strategy, TableEvent, Thread, Write,
};
use nmdb_transport::{Refusal, RefusalKind};
pub use operator::{Conflicts, report};
use through::Flights;

use crate::engine::{Bucket, Engine, Halt};
use crate::view::RowRun;

/// A longer key is a miss. PostgreSQL's indexes take less than this.
const KEY_BYTES_MAX: usize = 4096;
/// Copies lie in keyspaces from here up, which the catalog never reaches.
const FIRST_KEYSPACE: u32 = 1 << 27;

pub struct Table {
    pub settings: Settings,
    thread: Thread,
    pub keyspace: KeyspaceId,
    /// As last seen, even while the database is away.
    pub shape: Option<Shape>,
    /// Why the table cannot be read now.
    pub outage: Option<Failure>,
    /// Copies with lower versions are in doubt.
    trusted_from: u64,
    last_version: u64,
    pub loads: Loads,
    pub flights: Flights,
    pub backlog: Backlog,
    /// What the running command has done to the table.
    pub run: RowRun,
}

impl Table {
    /// The key as text, unless it is known that no row can have it.
    #[inline]
    pub fn key<'k>(&self, key: &'k [u8]) -> Option<&'k str> {
        let text = str::from_utf8(key).ok().filter(|_| key.len() <= KEY_BYTES_MAX && !key.contains(&0))?;
        self.shape.as_ref().is_none_or(|shape| shape.admits(text) != Some(false)).then_some(text)
    }

    /// Whether a read has nothing to heed or to note beside the cached copies.
    #[inline]
    pub fn needs_only_copies(&self) -> bool {
        self.settings.read == Read::Cached
            && !matches!(self.settings.write, Strategy::Locked | Strategy::Checked)
            && self.flights.hold_nothing()
            && self.backlog.is_known_empty()
    }

    /// A row with no column but its key.
    pub fn new_row(&self, key: &str) -> Fields {
        let (text, mut row) = (|| serde_json::Value::from(key).to_string(), Fields::default());
        row.set(&self.settings.key, &self.shape.as_ref().map_or_else(text, |shape| shape.key_as_json(key)));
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
}

impl Bucket {
    /// Only for a bucket that has one.
    #[inline]
    pub fn table(&self) -> &Table {
        self.table.as_ref().expect("the bucket has a table")
    }

    #[inline]
    pub fn table_mut(&mut self) -> &mut Table {
        self.table.as_mut().expect("the bucket has a table")
    }
}

/// The threads' end of things, if any bucket has a table.
pub struct Postgres {
    inbox: Inbox,
    buckets: Vec<usize>,
}

impl Postgres {
    /// Starts a thread for each database, and gives the buckets their tables.
    pub fn start(engine: &mut Engine) -> Result<Option<Self>> {
        let configured = engine.buckets.iter().enumerate();
        let mut rest: BTreeMap<_, _> =
            configured.filter_map(|(index, bucket)| Some((index, bucket.config.postgres.clone()?))).collect();
        if rest.is_empty() {
            return Ok(None);
        }
        let postgres = Self { inbox: Inbox::new()?, buckets: rest.keys().copied().collect() };
        while let Some(first) = rest.values().next().cloned() {
            let tables: BTreeMap<_, _> = rest.extract_if(.., |_, other| other.shares_database_with(&first)).collect();
            let thread = Thread::start(tables.clone(), &postgres.inbox).context("cannot start a thread")?;
            for (index, settings) in tables {
                engine.buckets[index].table = Some(Box::new(Table {
                    settings,
                    thread: thread.clone(),
                    keyspace: KeyspaceId(FIRST_KEYSPACE + index as u32),
                    shape: None,
                    outage: None,
                    trusted_from: 0,
                    last_version: 0,
                    loads: Loads::default(),
                    flights: Flights::default(),
                    backlog: Backlog::default(),
                    run: RowRun::default(),
                }));
            }
        }
        Ok(Some(postgres))
    }

    /// Readable when there is news.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.inbox.fd()
    }

    /// Comes before any command of the turn.
    pub fn begin_turn(&mut self, engine: &mut Engine, has_news: bool) {
        for &index in &self.buckets {
            let bucket = &mut engine.buckets[index];
            // A mirror's log may name another, for data from before the bucket had a table.
            let keyspace = bucket.table().keyspace;
            if bucket.keyspaces[0] != Some(keyspace) {
                bucket.assign(0, keyspace, true);
            }
            engine.follow_role(index);
        }
        if has_news {
            self.inbox.receive().into_iter().for_each(|(bucket, news)| engine.hear_table(bucket, news));
        }
    }

    pub fn end_turn(&self, engine: &mut Engine, is_tick: bool) {
        for &bucket in &self.buckets {
            engine.request_rows(bucket);
            engine.write_behind(bucket, is_tick);
        }
    }
}

impl Engine {
    fn hear_table(&mut self, bucket: usize, news: TableEvent) {
        match news {
            TableEvent::Reset(shape) => self.reset_table(bucket, shape),
            TableEvent::Changed(None) => self.drop_copies(bucket),
            TableEvent::Changed(Some(keys)) => {
                self.counters.postgres_invalidations += keys.len() as u64;
                keys.iter().for_each(|key| self.doubt_copy(bucket, key));
            }
            TableEvent::Loaded(rows) => self.take_rows(bucket, rows),
            TableEvent::Locked { id, rows, decision } => self.take_locks(bucket, id, rows, decision),
            TableEvent::Written { id, rows } => self.land(bucket, id, rows),
            TableEvent::Applied { id, applied } => self.take_applied(bucket, id, applied),
            TableEvent::Answered { id, answer } => self.take_answer(bucket, id, answer),
        }
    }

    fn reset_table(&mut self, bucket: usize, shape: Result<Shape, Failure>) {
        self.doubt_copies(bucket);
        let name = &self.buckets[bucket].config.name;
        match &shape {
            Ok(shape) if shape.has_trigger => log::info!("the bucket {name} follows its table"),
            Ok(_) => log::warn!(
                "the table of the bucket {name} has no trigger, so changes made in SQL do not reach the cache; \
                 run `nmdb-cli postgres setup`"
            ),
            Err(failure) => log::warn!("the bucket {name} cannot read its table: {failure}"),
        }
        let table = self.buckets[bucket].table_mut();
        table.outage = shape.as_ref().err().cloned();
        table.shape = shape.ok().or(table.shape.take());
    }
}

pub fn refusal(failure: &Failure) -> Refusal {
    let kind = match failure {
        Failure::Rejected(_) => RefusalKind::Malformed,
        Failure::Conflict(_) => RefusalKind::Conflict,
        Failure::Unavailable(_) => RefusalKind::Store,
        Failure::Unknown(_) => RefusalKind::Unknown,
        Failure::Deposed(_) => RefusalKind::NotPrimary,
    };
    Refusal::new(kind, failure.to_string())
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        refusal(&failure).into()
    }
}
