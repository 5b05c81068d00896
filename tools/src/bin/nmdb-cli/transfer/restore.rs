//! Loads a backup. The file is read once to check it, before anything is written.
//!
//! A backup holds slices of the data and the log that ran while they were read. A key in that log
//! has the value of its last entry there, so each key is written once, with its final value.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result};
use nmdb_backend::compression::{self, Codecs};
use nmdb_backend::entry::entries;
use nmdb_backend::{Catalog, Change, KeyspaceId};
use serde_json::json;

use super::backup_file::{self, Part};
use super::loader::Loader;
use super::{IN_BYTES, now_ms, progress};
use crate::Exit;
use crate::session::Session;

/// What the first reading learns. Entries are numbered through the whole file.
#[derive(Default)]
struct Survey {
    catalog: Catalog,
    /// Every dictionary in the file. Values go to the server plain, which has dictionaries of its own.
    codecs: Codecs,
    /// For each key in the log, its last entry that stores or deletes, and its last of any kind.
    logged: HashMap<(KeyspaceId, Vec<u8>), (Option<u64>, u64)>,
    /// Cache-only entries before this one may be out of date.
    cache_from: u64,
    has_cache_only: bool,
}

pub fn run(session: &mut Session, path: &Path, only_check: bool) -> Result<Exit> {
    let file = Backup(path);
    let mut survey = Survey::default();
    file.read("checking", |index, part, change| {
        survey.note(index, part, change);
        Ok(())
    })?;
    if only_check {
        return session.print(&json!({ "intact": true })).map(|()| Exit::Done);
    }
    let mut codecs = std::mem::take(&mut survey.codecs);
    let places: HashMap<_, _> = survey.catalog.keyspaces().map(|(bucket, number, id)| (id, (bucket, number))).collect();
    let (mut loader, now_ms) = (Loader::open(session)?, now_ms());
    file.read("restoring", |index, part, change| {
        if let Some(Change::Stored { keyspace, key, record: Some(record) }) = change
            && let Some(&place) = places.get(&keyspace).filter(|_| !record.is_expired(now_ms))
            && survey.last_entries(keyspace, key).and_then(|(stored, _)| stored) == (part == Part::Log).then_some(index)
        {
            loader.store(place, key, codecs.plain(record)?)?;
        }
        Ok(())
    })?;
    // These shadow stored records, so they come second.
    if survey.has_cache_only {
        file.read("restoring the cache", |index, part, change| {
            if let Some(Change::Cached { keyspace, key, record: Some(record) }) = change
                && let Some(&place) = places.get(&keyspace).filter(|_| !record.is_expired(now_ms))
                && let last =
                    survey.last_entries(keyspace, key).map(|(_, any)| any).filter(|any| *any >= survey.cache_from)
                && index >= survey.cache_from
                && last == (part == Part::Log).then_some(index)
            {
                loader.cache(place, key, codecs.plain(record)?)?;
            }
            Ok(())
        })?;
    }
    session.print(&json!({ "keys": loader.finish()? }))?;
    Ok(Exit::Done)
}

impl Survey {
    fn note(&mut self, index: u64, part: Part, change: Option<Change<'_>>) {
        self.has_cache_only |= matches!(change, Some(Change::Cached { .. }));
        match change {
            None => self.cache_from = index,
            Some(change @ (Change::Stored { keyspace, key, .. } | Change::Cached { keyspace, key, .. })) => {
                if part == Part::Log {
                    let (stored, any) = self.logged.entry((keyspace, key.to_vec())).or_default();
                    (*stored, *any) = (change.is_journaled().then_some(index).or(*stored), index);
                }
            }
            Some(change) => {
                self.catalog.apply(&nmdb_backend::Entry { sequence: Default::default(), change });
                if matches!(change, Change::Note { name, .. } if compression::is_its_note(name)) {
                    self.codecs.learn(&self.catalog);
                }
            }
        }
    }

    fn last_entries(&self, keyspace: KeyspaceId, key: &[u8]) -> Option<(Option<u64>, u64)> {
        self.logged.get(&(keyspace, key.to_vec())).copied()
    }
}

struct Backup<'a>(&'a Path);

impl Backup<'_> {
    /// Visits each entry with its number, and each dropping of the cache as `None`.
    fn read(
        &self,
        doing: &'static str,
        mut visit: impl FnMut(u64, Part, Option<Change<'_>>) -> Result<()>,
    ) -> Result<()> {
        let file = File::open(self.0).with_context(|| format!("cannot read {}", self.0.display()))?;
        let (bar, mut index) = (progress(doing, Some(file.metadata()?.len()), IN_BYTES), 0);
        let visit_part = |part, run: &[u8]| {
            let dropping = (part == Part::DropCache).then_some(None);
            entries(run).map(|(entry, _)| Some(entry.change)).chain(dropping).try_for_each(|change| {
                index += 1;
                visit(index, part, change)
            })
        };
        backup_file::read(bar.wrap_read(file), visit_part).with_context(|| format!("{doing} {}", self.0.display()))
    }
}
