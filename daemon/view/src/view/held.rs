//! A partition's side of a [span](crate::Span): reading the keys that it holds for one, and writing what that has made.

use nmdb_backend::Record;
use nmdb_backend::cache::Policy;
use nmdb_backend::page::{Home, PAGES_NUMBER, PageKey, PageStore, Stop};
use nmdb_core::{DATABASES, Halt, Purpose};
use nmdb_transport::{Level, RefusalKind, Scope};
use serde_bytes::ByteBuf;

use super::View;
use super::collections::Holding;
use super::pages::halt;
use crate::span::{Fact, IDS_AT_ONCE, Name, Wish, Write};
use crate::stored::{stage_amended, write_at_level};

fn garbled() -> Halt {
    Halt::refuse(RefusalKind::Malformed, "another node has sent a garbled transaction")
}

fn home_of_page(page: &[u8], is_stored: bool) -> Result<(Home, u64), Halt> {
    let PageKey { slot, collection: id, number } = PageKey::decode(page).ok_or_else(garbled)?;
    Ok((Home { id, slot, is_stored }, number))
}

impl View<'_> {
    /// Makes this the view of a transaction's participant, which no lock holds up.
    pub fn pass_locks(&mut self) {
        self.run.passes_locks = true;
    }

    /// Takes another `SELECT` number, as a peer has sent it.
    fn enter(&mut self, name: &Name) -> Result<(), Halt> {
        (usize::from(name.database) < DATABASES).then(|| self.select(name.database)).ok_or_else(garbled)?;
        if self.is_row(&name.key) {
            let message =
                "a command on rows of a table cannot span partitions; give their keys one {hash tag}, or split it";
            return Err(Halt::refuse(RefusalKind::CrossSlot, message));
        }
        Ok(())
    }

    /// `None` if a collection has expired, or was evicted, since its head was read.
    pub fn grant(&mut self, wishes: &[Wish]) -> Result<Option<Vec<Fact>>, Halt> {
        let (mut facts, mut bytes, mut is_parked) = (Vec::new(), 0, false);
        for wish in wishes {
            // It goes on after a park, so that all loads start at once.
            let fact = match self.fact(wish, &mut bytes) {
                Err(Halt::Park) => {
                    is_parked = true;
                    continue;
                }
                fact => fact?,
            };
            if fact.is_none() && matches!(wish, Wish::Page(..)) {
                return Ok(None);
            } else if bytes > self.budget().message_bytes_max {
                return Err(Halt::refuse(
                    RefusalKind::ReplyTooLarge,
                    "the values are too large to be read at once; ask for less",
                ));
            }
            facts.extend(fact);
        }
        if is_parked { Err(Halt::Park) } else { Ok(Some(facts)) }
    }

    fn fact(&mut self, wish: &Wish, bytes: &mut usize) -> Result<Option<Fact>, Halt> {
        Ok(Some(match wish {
            Wish::Lock(_) => return Ok(None),
            Wish::Record(name) => {
                self.enter(name)?;
                let is_cache_only = self.is_evictable(&name.key)?;
                let record = self.get(&name.key)?.map(|found| ByteBuf::from(found.record.to_vec()));
                *bytes += name.key.len() + record.as_ref().map_or(0, |record| record.len());
                Fact::Record { name: name.clone(), record, is_cache_only }
            }
            Wish::Page(name, page) => {
                self.enter(name)?;
                let (wanted, number) = home_of_page(page, true)?;
                let Holding::Collection(head) = self.open(&name.key)? else { return Ok(None) };
                let Some(home) = Some(*head.home()).filter(|home| home.id == wanted.id) else { return Ok(None) };
                let read = match PageStore::read(self, &home, number) {
                    Err(Stop::Damaged) => None,
                    read => Some(ByteBuf::from(read.map_err(halt)?)),
                };
                *bytes += page.len() + read.as_ref().map_or(0, |read| read.len());
                Fact::Page(*page, read)
            }
            &Wish::Ids { slot } => {
                let first = self.run.core.catalog().highest_version() + 1;
                self.run.core.use_version(first + IDS_AT_ONCE);
                Fact::Ids { slot, first }
            }
        }))
    }

    /// Stages a span's writes. Those that were `promised` have been admitted before, and only wait for room.
    pub fn apply<'w>(&mut self, writes: impl IntoIterator<Item = &'w Write>, is_promised: bool) -> Result<(), Halt> {
        if !is_promised {
            self.run.admit_write()?;
        }
        self.run.core.admission().admit_role_write()?;
        self.run.is_shrinking = is_promised;
        writes.into_iter().try_for_each(|write| self.apply_one(write))
    }

    fn apply_one(&mut self, write: &Write) -> Result<(), Halt> {
        match write {
            Write::Record { name, record, keeps_version, is_stored } => {
                self.enter(name)?;
                self.run.await_copies(&name.key)?;
                let record = record.as_ref().map(|bytes| Record::decode(bytes).ok_or_else(garbled)).transpose()?;
                let is_stored = is_stored.unwrap_or(self.run.level() > Level::Cache);
                // Nothing keeps room in the cache for a write that is promised.
                if !is_stored && record.is_some() && !self.run.is_shrinking && self.eviction() == Policy::None {
                    let message = "with `eviction = none`, a write to the cache alone cannot span partitions; \
                                   give the keys one {hash tag}";
                    return Err(Halt::refuse(RefusalKind::Malformed, message));
                }
                self.run.check_sizes(
                    &name.key,
                    record.filter(|it| !it.kind.is_collection()).map_or(0, |it| it.value.len()),
                )?;
                match self.run.keyspace().filter(|_| *keeps_version) {
                    Some(keyspace) => {
                        let key = self.run.enter_key(keyspace, &name.key)?;
                        stage_amended(&mut self.run, key, record, is_stored)
                    }
                    None => write_at_level(&mut self.run, &name.key, record, is_stored).map(drop),
                }
            }
            Write::Sum { name, record } => {
                self.enter(name)?;
                let record = Record::decode(record).ok_or_else(garbled)?;
                self.run.check_sizes(&name.key, record.value.len())?;
                self.write_sum(&name.key, record).map(drop)
            }
            Write::Page { page, bytes, is_stored } => {
                let (home, number) = home_of_page(page, *is_stored)?;
                self.run.core.require_newest_format(self.run.ticket)?;
                self.hidden_keyspace(PAGES_NUMBER)?;
                PageStore::write(self, &home, number, bytes.as_ref().map(|bytes| &bytes[..])).map_err(halt)
            }
            Write::Owner { page, key } => {
                self.write_owner(&home_of_page(page, true)?.0, key.as_ref().map(|key| &key[..]))
            }
        }
    }

    /// Sets or removes a note of the catalog in the same group as the run's writes.
    pub fn note(&mut self, name: &str, value: Option<&[u8]>) -> Result<(), Halt> {
        self.run.core.require_newest_format(self.run.ticket)?;
        self.run.admit_to_journal(Purpose::Deletion).map(|()| self.run.core.stage_note(name, value))
    }

    /// The reply then waits until the run's writes are synced.
    pub fn require_sync(&mut self) {
        self.run.scope = Scope::Sync;
    }
}
