//! Checking that every collection has all its pages, and that every page has its collection.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{Database, Row, Scan};
use crate::collection::{Collection, home_of};
use crate::compression::Codecs;
use crate::error::{Error, Result};
use crate::page::{self, Home, OWNERS_NUMBER, PAGES_NUMBER, PageKey, PageStore, Stop};
use crate::{KeyspaceId, Kind, Record, StoredKey};

/// Beyond this many, faults are only counted.
const FAULTS_LISTED: usize = 100;

#[derive(Debug, Default)]
pub struct Checked {
    pub collections: u64,
    pub pages: u64,
    /// Collections that have gone, and whose pages are still to be reclaimed.
    pub unreclaimed: u64,
    pub fault_count: u64,
    pub faults: Vec<String>,
}

/// The stored pages of one bucket, for reading.
struct StoredPages<'a> {
    database: &'a Database,
    codecs: &'a mut Codecs,
    keyspace: Option<KeyspaceId>,
    page: Vec<u8>,
}

impl PageStore for StoredPages<'_> {
    fn make_home(&mut self, _: &mut Home) -> page::Result {
        Err(Stop::Damaged)
    }

    fn read(&mut self, home: &Home, number: u64) -> page::Result<&[u8]> {
        let loaded =
            self.keyspace.and_then(|keyspace| self.database.load(keyspace, &home.page(number).encode()).ok()?);
        self.page = loaded.ok_or(Stop::Damaged)?;
        let record = Record::decode(&self.page).filter(|record| record.kind == Kind::Page).ok_or(Stop::Damaged)?;
        self.codecs.plain(record).map(|record| record.value).or(Err(Stop::Damaged))
    }

    fn preload(&mut self, _: &Home, _: &mut dyn Iterator<Item = u64>) -> page::Result {
        Ok(())
    }

    fn splice(&mut self, _: &Home, _: u64, _: Range<usize>, _: &[&[u8]]) -> page::Result {
        Err(Stop::Damaged)
    }

    fn write(&mut self, _: &Home, _: u64, _: Option<&[u8]>) -> page::Result {
        Err(Stop::Damaged)
    }
}

struct Checker<'a> {
    database: &'a mut Database,
    codecs: Codecs,
    now_ms: u64,
    checked: Checked,
}

/// The stored keys of all of a collection's pages.
pub fn page_range(keyspace: KeyspaceId, owner: PageKey) -> Range<StoredKey> {
    let key = |number| StoredKey::new(keyspace, &PageKey { number, ..owner }.encode());
    key(0)..key(PageKey::NUMBER_MAX)
}

impl std::fmt::Display for Checked {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { collections, pages, unreclaimed, fault_count, faults } = self;
        faults.iter().try_for_each(|fault| writeln!(out, "{fault}"))?;
        write!(
            out,
            "{collections} collections with {pages} pages, {unreclaimed} more to be reclaimed, {fault_count} faults"
        )
    }
}

/// Reads the whole database in a directory that no server is using.
pub fn check(path: &std::path::Path, now_ms: u64) -> Result<Checked> {
    let mut database = super::salvage::open_offline(path)?;
    database.adopt_store(database.store_opener()()?);
    database.check_collections(now_ms)
}

impl Database {
    fn check_collections(&mut self, now_ms: u64) -> Result<Checked> {
        let mut checker = Checker { codecs: Codecs::default(), database: self, now_ms, checked: Checked::default() };
        let catalog = checker.database.catalog().clone();
        checker.codecs.learn(&catalog);
        for bucket in catalog.keyspaces().map(|(bucket, ..)| bucket).collect::<BTreeSet<_>>() {
            let own = || catalog.keyspaces().filter(|(name, ..)| *name == bucket);
            let hidden = [PAGES_NUMBER, OWNERS_NUMBER].map(|hidden| Some(own().find(|(_, it, _)| *it == hidden)?.2));
            let mut homes = BTreeSet::new();
            for (_, number, keyspace) in own().filter(|(_, number, _)| *number < PAGES_NUMBER) {
                checker.each_row(whole(keyspace), true, |checker, row| {
                    if let Some(fault) = checker.check_head(row, hidden, &mut homes)? {
                        let key = row.key.key().escape_ascii();
                        checker.add_fault(format!("bucket {bucket:?}, database {number}, key \"{key}\": {fault}"));
                    }
                    Ok(())
                })?;
            }
            checker.check_owners(bucket, hidden, &homes)?;
        }
        Ok(checker.checked)
    }
}

fn whole(keyspace: KeyspaceId) -> Range<StoredKey> {
    StoredKey::start_of(keyspace)..StoredKey::end_of(keyspace)
}

impl Checker<'_> {
    fn add_fault(&mut self, fault: String) {
        self.checked.fault_count += 1;
        self.checked.faults.extend((self.checked.faults.len() < FAULTS_LISTED).then_some(fault));
    }

    fn each_row(
        &mut self,
        Range { start, end: until }: Range<StoredKey>,
        with_values: bool,
        mut visit: impl FnMut(&mut Self, &Row) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(start);
        while let Some(from) = next {
            let scan = Scan { from, until: until.clone(), rows_max: 1024, bytes_max: 1 << 20, with_values };
            let page = self.database.scan(&scan, self.now_ms)?;
            page.rows.iter().try_for_each(|row| visit(self, row))?;
            next = page.next;
        }
        Ok(())
    }

    fn owner(&mut self, owners: Option<KeyspaceId>, key: PageKey) -> Result<Option<Vec<u8>>> {
        let loaded = owners.map(|owners| self.database.load(owners, &key.encode())).transpose()?.flatten();
        Ok(loaded.and_then(|bytes| Some(self.codecs.plain(Record::decode(&bytes)?).ok()?.value.to_vec())))
    }

    /// Returns what is wrong with the row, if it is a head.
    fn check_head(
        &mut self,
        row: &Row,
        [pages, owners]: [Option<KeyspaceId>; 2],
        homes: &mut BTreeSet<PageKey>,
    ) -> Result<Option<&'static str>> {
        if !row.record().kind.is_collection() {
            return Ok(None);
        }
        self.checked.collections += 1;
        let record = self.codecs.plain(row.record()).map_err(|error| Error::Corrupt(error.to_string()))?;
        let (home, Some(mut collection)) = (home_of(&record), Collection::decode(&record)) else {
            return Ok(Some("its head is garbled"));
        };
        let is_alone = home.is_none_or(|home| homes.insert(home.owner()));
        let mut store =
            StoredPages { database: self.database, codecs: &mut self.codecs, keyspace: pages, page: Vec::new() };
        let Ok(numbers) = collection.check(&mut store) else { return Ok(Some("a page is lost or damaged")) };
        let (Some(home), Some(pages)) = (home, pages) else { return Ok(None) };
        let mut stored = 0;
        self.each_row(page_range(pages, home.owner()), false, |_, _| {
            stored += 1;
            Ok(())
        })?;
        self.checked.pages += numbers.len() as u64;
        Ok(if !is_alone || home.slot != row.key.slot() {
            Some("its pages are another key's")
        } else if self.owner(owners, home.owner())?.as_deref() != Some(row.key.key()) {
            Some("its owner record is lost, or names another key")
        } else {
            (stored != numbers.len()).then_some("it has leaked a page")
        })
    }

    fn check_owners(
        &mut self,
        bucket: &str,
        [pages, owners]: [Option<KeyspaceId>; 2],
        homes: &BTreeSet<PageKey>,
    ) -> Result<()> {
        let owner_of = |row: &Row| PageKey::decode(row.key.key()).map(|key| PageKey { number: 0, ..key });
        if let Some(keyspace) = owners {
            self.each_row(whole(keyspace), false, |checker, row| {
                checker.checked.unreclaimed += u64::from(owner_of(row).is_none_or(|owner| !homes.contains(&owner)));
                Ok(())
            })?;
        }
        let mut last = None;
        pages.into_iter().try_for_each(|keyspace| {
            self.each_row(whole(keyspace), false, |checker, row| {
                let owner = owner_of(row);
                if last.replace(owner) != Some(owner)
                    && owner.map_or(Ok(None), |it| checker.owner(owners, it))?.is_none()
                {
                    let key = row.key.key().escape_ascii();
                    checker.add_fault(format!("bucket {bucket:?}: the page \"{key}\" is leaked, as it has no owner"));
                }
                Ok(())
            })
        })
    }
}
