//! Loads a backup. The file is read once to check it, before anything is written.
//!
//! A backup holds slices of the data and the log that ran while they were read. A key in that log
//! has the value of its last entry there, so each key is written once, with its final value. A page
//! is brought up to date with the log's patches. Heads come after all pages, so that no collection is seen in part.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nmdb_backend::collection::Collection;
use nmdb_backend::compression::{self, Codecs};
use nmdb_backend::entry::entries;
use nmdb_backend::page::{PAGES_NUMBER, PageKey};
use nmdb_backend::patch::Patched;
use nmdb_backend::{Catalog, Change, Definition, KeyspaceId, Kind, Record, Slot};
use nmdb_mirror::cluster::{CutMark, Slots};
use serde_json::json;

use super::backup_file::{self, Part};
use super::loader::Loader;
use super::{IN_BYTES, now_ms, progress};
use crate::Exit;
use crate::session::Session;

/// What the first reading learns of one section. Entries are numbered through the whole file.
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
    /// For each page, the encoded patches in the log since it was last there whole.
    patches: HashMap<(KeyspaceId, Vec<u8>), Vec<Vec<u8>>>,
}

pub fn run(session: &mut Session, path: &Path, only_check: bool) -> Result<Exit> {
    let file = Backup(path);
    let mut surveys = Vec::<Survey>::new();
    file.read("checking", |section, index, part, change| {
        surveys.resize_with(section + 1, Survey::default);
        surveys[section].note(index, part, change);
        Ok(())
    })?;
    let slots = surveys.iter().map(Survey::slots).collect::<Result<Vec<_>>>()?;
    if only_check {
        return session.print(&json!({ "intact": true })).map(|()| Exit::Done);
    }
    let mut codecs: Vec<_> = surveys.iter_mut().map(|survey| std::mem::take(&mut survey.codecs)).collect();
    let places: Vec<_> = surveys.iter().map(Survey::places).collect();
    let (mut loader, mut numbers, now_ms) = (Loader::open(session)?, Numbers::default(), now_ms());
    // Cache-only records shadow stored ones, so they come second.
    let passes = [true, false].into_iter().filter(|&is_stored| is_stored || surveys.iter().any(|it| it.has_cache_only));
    let has_heads = surveys.iter().any(|survey| survey.catalog.format() > 1);
    for (is_stored, is_heads) in
        passes.flat_map(|it| [(it, false), (it, true)]).filter(|(_, is_heads)| has_heads || !is_heads)
    {
        file.read(if is_stored { "restoring" } else { "restoring the cache" }, |section, index, part, change| {
            let (survey, places, codecs) = (&surveys[section], &places[section], &mut codecs[section]);
            let Some((keyspace, key, record)) =
                change.and_then(|change| survey.final_record(index, part, change, is_stored))
            else {
                return Ok(());
            };
            let is_wanted = |(_, number): &&(_, u8)| {
                *number <= PAGES_NUMBER && !record.is_expired(now_ms) && slots[section].contains(Slot::of(key))
            };
            let Some(&place) =
                places.get(&keyspace).filter(is_wanted).filter(|_| record.kind.is_collection() == is_heads)
            else {
                return Ok(());
            };
            let mut write = |key: &[u8], record: Record<'_>| {
                if is_stored { loader.store(place, key, record) } else { loader.cache(place, key, record) }
            };
            let record = codecs.plain(record)?;
            if let Some(page) = PageKey::decode(key).filter(|_| place.1 == PAGES_NUMBER) {
                let mut patched = Patched::new(Some(record));
                let patches = survey.patches.get(&(keyspace, key.to_vec())).into_iter().flatten();
                patches.filter_map(|patch| Record::decode(patch)).for_each(|patch| patched.apply(&patch));
                ensure!(
                    patched.record().kind == Kind::Page,
                    "a page of a collection was damaged when the backup was taken"
                );
                write(&PageKey { collection: numbers.of(page), ..page }.encode(), patched.record())
            } else if let Some(mut head) = Collection::decode(&record).filter(Collection::has_pages) {
                head.home_mut().id = numbers.of(head.home().owner());
                write(key, head.encode(&mut Vec::new()))
            } else {
                write(key, record)
            }
        })?;
    }
    let definitions: BTreeMap<_, _> = surveys.iter().flat_map(|survey| Definition::all_in(&survey.catalog)).collect();
    definitions.into_iter().try_for_each(|(note, value)| loader.define(note, value))?;
    session.print(&json!({ "keys": loader.finish()? }))?;
    Ok(Exit::Done)
}

/// The numbers that collections go by on their way to the server.
#[derive(Default)]
struct Numbers(HashMap<(Slot, u64), u64>);

impl Numbers {
    fn of(&mut self, page: PageKey) -> u64 {
        let next = self.0.len() as u64 + 1;
        *self.0.entry((page.slot, page.collection)).or_insert(next)
    }
}

impl Survey {
    fn places(&self) -> HashMap<KeyspaceId, (&str, u8)> {
        self.catalog.keyspaces().map(|(bucket, number, id)| (id, (bucket, number))).collect()
    }

    /// Those whose keys count. A partition also has keys of slots that are on their way in, or have left.
    fn slots(&self) -> Result<Slots> {
        let Some(mark) = self.catalog.note(CutMark::NOTE) else { return Ok(Slots::share(0, 1)) };
        Ok(serde_json::from_slice::<CutMark>(mark).context("the backup is damaged")?.slots)
    }

    fn note(&mut self, index: u64, part: Part, change: Option<Change<'_>>) {
        self.has_cache_only |= matches!(change, Some(Change::Cached { .. }));
        match change {
            None => self.cache_from = index,
            Some(change @ (Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record })) => {
                if let Some(patch) = record.filter(|record| record.kind == Kind::Patch && part == Part::Log) {
                    self.patches.entry((keyspace, key.to_vec())).or_default().push(patch.to_vec());
                } else if part == Part::Log {
                    self.patches.remove(&(keyspace, key.to_vec()));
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

    /// The entry's record, if it is the one that its key ends up with in the store, or in the cache.
    fn final_record<'a>(
        &self,
        index: u64,
        part: Part,
        change: Change<'a>,
        is_stored: bool,
    ) -> Option<(KeyspaceId, &'a [u8], Record<'a>)> {
        let (Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record }) = change else {
            return None;
        };
        let logged = self.logged.get(&(keyspace, key.to_vec())).copied();
        let last = if is_stored {
            logged.and_then(|(stored, _)| stored)
        } else {
            logged.map(|(_, any)| any).filter(|any| *any >= self.cache_from)
        };
        let is_final = last == (part == Part::Log).then_some(index) && (is_stored || index >= self.cache_from);
        Some((keyspace, key, record?)).filter(|_| is_final && change.is_journaled() == is_stored)
    }
}

struct Backup<'a>(&'a Path);

impl Backup<'_> {
    /// Visits each entry with its section and its number, and each dropping of the cache as `None`.
    fn read(
        &self,
        doing: &'static str,
        mut visit: impl FnMut(usize, u64, Part, Option<Change<'_>>) -> Result<()>,
    ) -> Result<()> {
        let file = File::open(self.0).with_context(|| format!("cannot read {}", self.0.display()))?;
        let (bar, mut index) = (progress(doing, Some(file.metadata()?.len()), IN_BYTES), 0);
        let mut sections = 0_usize;
        let visit_part = |part, run: &[u8]| {
            sections += usize::from(part == Part::Catalog);
            let dropping = (part == Part::DropCache).then_some(None);
            entries(run).map(|(entry, _)| Some(entry.change)).chain(dropping).try_for_each(|change| {
                index += 1;
                visit(sections.saturating_sub(1), index, part, change)
            })
        };
        backup_file::read(bar.wrap_read(file), visit_part).with_context(|| format!("{doing} {}", self.0.display()))
    }
}
