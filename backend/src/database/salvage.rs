//! Keeping what is still readable of a damaged database: first its journal, and then its store.
//!
//! A damaged store is rebuilt from the records that can be read and from all that the journal still
//! has. Nothing is deleted: the old store is moved aside. If anything may be lost, the log's epochs get
//! new ids, so that no mirror takes this server for its equal.

use std::fmt;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Database, Settings, Staging};
use crate::checkpoint::Checkpoint;
use crate::directory::Directory;
use crate::error::{Doing, Error, Result};
use crate::journal::{self, Salvaged};
use crate::store::{Store, skip_damage};
use crate::sync::sync_directory;
use crate::{KeyspaceId, Record, Sequence, StoredKey};

const MEMORY_BYTES: usize = 64 << 20;
/// The report lists this many losses, and counts the rest.
const LOSSES_LISTED_MAX: usize = 1000;
/// A copy of a store that does not open, on which its remedies are tried.
const WORK_FOLDER: &str = "store-salvaging";

/// What a salvage did. It prints as a report.
pub struct Salvage {
    pub journal: Salvaged,
    /// `None` if the store was whole.
    pub store: Option<SalvagedStore>,
}

#[derive(Default)]
pub struct SalvagedStore {
    pub records_kept: u64,
    /// How many records there should be, where a clean stop said so.
    pub records_expected: Option<u64>,
    /// Each in words. There are none if the journal made up for all the damage.
    pub losses: Vec<String>,
    losses_unlisted: usize,
    pub original: PathBuf,
}

/// What a walk over a store could not read.
enum Gap<'a> {
    Record(&'a StoredKey),
    /// The keys between two that could be read. `None` is an end of the store.
    Between(Option<&'a StoredKey>, Option<&'a StoredKey>),
}

pub fn salvage(path: &Path, now_ms: u64) -> Result<Salvage> {
    super::copy::finish_install(&Directory::open_existing(path)?)?;
    let journal = journal::salvage(path)?;
    Ok(Salvage { journal, store: open_offline(path)?.salvage_store(now_ms)? })
}

/// For work on a database that no server is using. Its store is not open yet.
pub(super) fn open_offline(path: &Path) -> Result<Database> {
    let directory = Directory::open_existing(path)?;
    let settings = Settings {
        kind: directory.store_kind()?,
        store_memory_bytes: MEMORY_BYTES,
        pending_bytes_max: MEMORY_BYTES,
        journal_bytes_max: MEMORY_BYTES as u64,
        disk_bytes_max: None,
        has_quota: false,
    };
    Database::read(directory, settings)
}

impl Database {
    fn salvage_store(&mut self, now_ms: u64) -> Result<Option<SalvagedStore>> {
        let (path, work) = (self.directory.store(self.checkpoint.store), self.directory.path().join(WORK_FOLDER));
        if self.checkpoint.applied == Sequence(0) && !path.exists() {
            return Ok(None);
        }
        let census = Checkpoint::load(&self.directory)?.census;
        let records_expected = census.map(|census| census.keyspaces.values().map(|amount| amount.keys).sum());
        let mut report = SalvagedStore { records_expected, ..SalvagedStore::default() };
        let old = self.open_damaged(&path, &work, &mut report)?;
        // The journal is replayed from here, so the store need only be right up to here.
        let replayed_after = self.journal.readable_after(Sequence(0), self.checkpoint.applied)?;
        let stamp = old.as_ref().and_then(|old| old.stamp().ok()).unwrap_or_default();
        let is_behind = self.directory.is_stamped() && stamp < self.checkpoint.applied;
        if let Some(old) = old.as_ref().filter(|_| !is_behind && report.losses.is_empty()) {
            let mut is_whole = true;
            let records = self.walk(&**old, now_ms, &mut |_, _| Ok(()), &mut |_| is_whole = false)?;
            if is_whole && records_expected.is_none_or(|expected| expected == records) {
                return Ok(None);
            }
        }
        let mut staging = self.begin_copy(self.catalog.clone())?;
        if let Some(old) = &old {
            let mut keep = |key: &StoredKey, record: &[u8]| self.stage_record(&mut staging, key, Some(record));
            let records = self.walk(&**old, now_ms, &mut keep, &mut |gap| report.lose(self.describe_gap(gap)))?;
            if is_behind && stamp < replayed_after {
                report.lose(format!("some or all of the writes with sequences {} to {replayed_after}", stamp.next()));
            } else if !is_behind && report.losses.is_empty() {
                let missing = records_expected.unwrap_or(records).abs_diff(records);
                report.lose(format!("the writes or deletions of at least {missing} keys, which left no trace"));
            }
        }
        drop(old);
        self.replay(&mut staging, replayed_after)?;
        if replayed_after == Sequence(0) {
            (report.losses, report.losses_unlisted) = (Vec::new(), 0);
        } else if !report.losses.is_empty() {
            staging.catalog.fork();
        }
        report.records_kept = staging.census.keyspaces.values().map(|amount| amount.keys).sum();
        report.original = self.directory.path().join(format!("store-damaged-{}", self.checkpoint.store));
        self.switch_keeping_store(staging, &report.original)?;
        remove_folder(&work).map(|()| Some(report))
    }

    /// The store, or else a copy of it that was made to open.
    fn open_damaged(&self, path: &Path, work: &Path, report: &mut SalvagedStore) -> Result<Option<Arc<dyn Store>>> {
        let kind = self.settings.kind;
        if !path.is_dir() {
            report.lose(format!("all that only the store had, since {} is missing", path.display()));
            return Ok(None);
        }
        let cause = match self.unchecked_store_opener()() {
            Err(Error::Corrupt(cause)) => cause,
            opened => return opened.map(Some),
        };
        remove_folder(work)?;
        copy_folder(path, work)?;
        match (kind.rescue)(work).and_then(|()| (kind.open)(work, MEMORY_BYTES)) {
            Err(Error::Corrupt(cause)) => {
                report.lose(format!("all that only the store had, since it does not open: {cause}"));
                Ok(None)
            }
            opened => {
                report.lose(format!(
                    "perhaps the last writes of some keys, since the store had to be mended to open: {cause}"
                ));
                opened.map(Some)
            }
        }
    }

    /// Hands every record that can be read to `keep`, and returns how many the store showed.
    fn walk(
        &self,
        store: &dyn Store,
        now_ms: u64,
        keep: &mut dyn FnMut(&StoredKey, &[u8]) -> Result<()>,
        miss: &mut dyn FnMut(Gap<'_>),
    ) -> Result<u64> {
        let first = StoredKey::start_of(KeyspaceId(0));
        let after = |last: &Option<StoredKey>| last.clone().map_or(first.clone(), StoredKey::successor);
        let (mut seek, mut last) = (Some(first.clone()), None);
        let (mut records, mut is_in_gap) = (0, false);
        while let Some(start) = seek {
            let mut kept = Ok(());
            let read = store.dump(&after(&last), &start, &mut |head, record| {
                if std::mem::take(&mut is_in_gap) {
                    miss(Gap::Between(last.as_ref(), Some(&head.key)));
                }
                match record.filter(|record| Record::decode(record).is_some()) {
                    Some(record) => kept = keep(&head.key, record),
                    None if self.is_in_force(&head, now_ms) => miss(Gap::Record(&head.key)),
                    None => {}
                }
                (records, last) = (records + 1, Some(head.key));
                if kept.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            kept?;
            is_in_gap |= read.is_err();
            seek = read.err().and_then(|_| skip_damage(store, &after(&last).max(start)));
        }
        if is_in_gap {
            miss(Gap::Between(last.as_ref(), None));
        }
        Ok(records)
    }

    fn replay(&self, staging: &mut Staging, after: Sequence) -> Result<()> {
        let mut staged = Ok(());
        self.journal.read_through(after, self.checkpoint.applied, |run| {
            staged = self.stage(staging, run);
            if staged.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        staging.catalog = self.catalog.clone();
        staged?;
        self.recent.writes().try_for_each(|write| {
            let key = StoredKey::new(write.keyspace, write.key);
            let record = super::pending::outcome(self.recent.history(write.offset), || staging.store.get(&key))?;
            self.stage_record(staging, &key, record.as_deref())
        })
    }

    /// The old store is linked under its new name first, so that a crash leaves it in use or kept.
    fn switch_keeping_store(&mut self, staging: Staging, aside: &Path) -> Result<()> {
        let path = self.directory.store(self.checkpoint.store);
        if path.is_dir() {
            remove_folder(aside)?;
            duplicate(&path, aside, |from, to| fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop)))?;
        }
        self.switch_to(staging, self.last())
    }

    fn describe_gap(&self, gap: Gap<'_>) -> String {
        let place = |key: &StoredKey| {
            let owner = self.catalog.keyspaces().find(|(.., id)| *id == key.keyspace());
            let owner = owner.map_or("flushed".into(), |(bucket, number, _)| format!("bucket {bucket}, db {number}"));
            format!("\"{}\" ({owner}, slot {})", key.key().escape_ascii(), key.slot().0)
        };
        match gap {
            Gap::Record(key) => format!("the key {}", place(key)),
            Gap::Between(after, before) => {
                let (after, before) = (after.map_or("the start".into(), place), before.map_or("the end".into(), place));
                format!("the keys between {after} and {before}")
            }
        }
    }
}

impl SalvagedStore {
    fn lose(&mut self, what: String) {
        if self.losses.len() < LOSSES_LISTED_MAX { self.losses.push(what) } else { self.losses_unlisted += 1 }
    }
}

pub(super) fn remove_folder(path: &Path) -> Result<()> {
    if path.exists() { fs::remove_dir_all(path).doing("remove", path) } else { Ok(()) }
}

pub(super) fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    duplicate(from, to, |from, to| fs::copy(from, to).map(drop))
}

fn duplicate(from: &Path, to: &Path, file: fn(&Path, &Path) -> std::io::Result<()>) -> Result<()> {
    fs::create_dir(to).doing("create", to)?;
    for entry in fs::read_dir(from).doing("list", from)? {
        let entry = entry.doing("list", from)?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { duplicate(&from, &to, file)? } else { file(&from, &to).doing("copy", &from)? }
    }
    sync_directory(to)
}

impl fmt::Display for Salvage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { journal, store } = self;
        for path in &journal.missing {
            writeln!(out, "lost whatever was in the missing segment {}", path.display())?;
        }
        if let Some(originals) = &journal.originals {
            writeln!(out, "kept {} journal entries", journal.entries_kept)?;
            for lost in &journal.lost {
                writeln!(out, "lost the writes with sequences {} to {}", lost.start(), lost.end())?;
            }
            writeln!(out, "the damaged journal is now in {}", originals.display())?;
        }
        if let Some(store) = store {
            let expected = store.records_expected.map_or(String::new(), |records| format!("; it had {records}"));
            writeln!(out, "rebuilt the store with {} records{expected}", store.records_kept)?;
            store.losses.iter().try_for_each(|loss| writeln!(out, "lost {loss}"))?;
            if store.losses_unlisted > 0 {
                writeln!(out, "and {} more such losses", store.losses_unlisted)?;
            }
            if store.original.exists() {
                writeln!(out, "the damaged store is now in {}", store.original.display())?;
            }
        }
        let has_lost = journal.originals.is_some() || !journal.missing.is_empty();
        match store {
            _ if has_lost || store.as_ref().is_some_and(|store| !store.losses.is_empty()) => write!(
                out,
                "a mirror or a primary that has the lost writes keeps them; to get them back, make that one the \
                 primary, and run `nmdb-cli follow --force` on this server"
            ),
            Some(_) => write!(out, "the journal made up for the damage, and nothing is lost"),
            None => write!(out, "the journal and the store are whole, and nothing was changed"),
        }
    }
}
