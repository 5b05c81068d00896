//! The view as the store of collections' pages. They lie in a hidden keyspace of the bucket.

use std::ops::Range;

use nmdb_backend::page::{self, Home, OWNERS_NUMBER, PAGES_NUMBER, PageStore, Stop};
use nmdb_backend::{KeyspaceId, Kind, Record};
use nmdb_core::{Halt, PageAddress, Purpose};
use nmdb_transport::{Level, RefusalKind};

use super::View;
use crate::stored::{new_version, stage};

fn stop(halt: Halt) -> Stop {
    Stop::Halted(Box::new(halt))
}

/// Why a command has to halt, when an operation on a collection has stopped.
#[cold]
pub fn halt(stop: Stop) -> Halt {
    let damaged =
        || Halt::refuse(RefusalKind::Store, "a page of the key's collection is lost or damaged; delete the key");
    match stop {
        Stop::Halted(halt) => halt.downcast().map_or_else(|_| damaged(), |halt| *halt),
        Stop::Damaged => damaged(),
    }
}

impl View<'_> {
    /// One of the bucket's hidden keyspaces, which is made if need be.
    pub(super) fn hidden_keyspace(&mut self, number: u8) -> Result<KeyspaceId, Halt> {
        self.run.core.staged_keyspace(self.run.bucket, number).map_or_else(|| self.run.assign(number), Ok)
    }

    #[inline(always)]
    fn address(&self, home: &Home, number: u64) -> page::Result<PageAddress> {
        let (bucket, is_stored) = (self.run.bucket, home.is_stored);
        let keyspace = self.run.core.staged_keyspace(bucket, PAGES_NUMBER).ok_or(Stop::Damaged)?;
        Ok(PageAddress { bucket, keyspace, key: home.page(number), is_stored })
    }

    /// Every write of a page passes this. The write of the head checks all else.
    #[inline]
    fn admit_page(&mut self, page: &PageAddress, bytes: usize) -> Result<(), Halt> {
        self.run.check_group_size(bytes)?;
        if self.run.job.is_some() {
            self.run.admit_written_key(&page.key.encode(), 0)?;
        }
        if page.is_stored {
            self.run.admit_to_journal(if self.run.job.is_some() { Purpose::Write } else { Purpose::Deletion })
        } else if bytes > 0 {
            self.run.core.admit_to_cache(page.bucket, self.run.core.key(page.keyspace, &page.key.encode()), bytes)
        } else {
            Ok(())
        }
    }

    /// Says which key a stored collection is under, so that its pages are reclaimed once that key has another value.
    pub(super) fn write_owner(&mut self, home: &Home, key: Option<&[u8]>) -> Result<(), Halt> {
        if let Some(span) = self.span {
            span.borrow_mut().write_owner(home, key);
            return Ok(());
        }
        let (version, name) = (new_version(&mut self.run), home.owner().encode());
        let record = key.map(|key| Record { kind: Kind::Page, version, ..Record::new(key) });
        if home.is_stored {
            let keyspace = self.hidden_keyspace(OWNERS_NUMBER)?;
            let name = self.run.core.key(keyspace, &name);
            stage(&mut self.run, name, record, true)?;
        }
        Ok(())
    }

    fn begin_home(&mut self, home: &mut Home) -> Result<(), Halt> {
        if self.is_table() {
            return Err(Halt::refuse(RefusalKind::WrongKind, "a bucket with a table holds no collections"));
        }
        self.run.admit_written_key(&home.owner().encode(), 0)?;
        self.run.core.require_newest_format(self.run.ticket)?;
        self.hidden_keyspace(PAGES_NUMBER)?;
        // A version is never given twice. A command uses its own up when it commits, and a job keeps this one if it parks.
        (home.id, home.is_stored) = (new_version(&mut self.run), self.run.level() > Level::Cache);
        if let Some(index) = self.run.job {
            self.run.core.use_version(home.id);
            let building = self.run.core.begin_building(home.id..home.id + 1);
            self.jobs()[index].building.push(building);
        }
        // If no key comes to have the collection, its pages are reclaimed all the same.
        self.write_owner(home, Some(&[]))
    }
}

impl PageStore for View<'_> {
    fn make_home(&mut self, home: &mut Home) -> page::Result {
        let Some(span) = self.span else { return self.begin_home(home).map_err(stop) };
        home.is_stored = self.run.level() > Level::Cache;
        span.borrow_mut().make_home(home)
    }

    #[inline]
    fn read(&mut self, home: &Home, number: u64) -> page::Result<&[u8]> {
        if let Some(span) = self.span {
            let copy = &mut self.run.workspace.supplied.1;
            span.borrow_mut().read(home, number)?.clone_into(copy);
            return Ok(copy);
        }
        let page = self.address(home, number)?;
        self.run.core.read_page(self.run.ticket, &page).map_err(stop)?.ok_or(Stop::Damaged)
    }

    fn preload(&mut self, home: &Home, numbers: &mut dyn Iterator<Item = u64>) -> page::Result {
        if let Some(span) = self.span {
            return span.borrow_mut().preload(home, numbers);
        }
        let (first, mut are_all_there) = (self.address(home, 0)?, true);
        if home.is_stored && self.run.own_bucket().may_store_more(first.keyspace) {
            for number in numbers {
                are_all_there &= self
                    .run
                    .core
                    .preload_page(self.run.ticket, &PageAddress { key: home.page(number), ..first })
                    .map_err(stop)?;
            }
        }
        if are_all_there { Ok(()) } else { Err(stop(Halt::Park)) }
    }

    #[inline]
    fn splice(&mut self, home: &Home, number: u64, at: Range<usize>, with: &[&[u8]]) -> page::Result {
        if let Some(span) = self.span {
            return span.borrow_mut().splice(home, number, at, with);
        }
        let page = self.address(home, number)?;
        let growth = with.iter().map(|part| part.len()).sum::<usize>().saturating_sub(at.len());
        self.admit_page(&page, growth).map_err(stop)?;
        if self.run.core.splice_page(self.run.ticket, &page, at, with).map_err(stop)? {
            Ok(())
        } else {
            Err(Stop::Damaged)
        }
    }

    fn write(&mut self, home: &Home, number: u64, bytes: Option<&[u8]>) -> page::Result {
        if let Some(span) = self.span {
            return span.borrow_mut().write(home, number, bytes);
        }
        let page = self.address(home, number)?;
        self.admit_page(&page, bytes.map_or(0, <[u8]>::len)).map_err(stop)?;
        self.run.core.write_page(&page, bytes);
        Ok(())
    }
}
