//! A full disk, and the way out of it.
//!
//! While there is room, the file `reserve` holds some of it. When the disk runs short, clients may
//! only delete, and the first deletion lets the reserve go so that the journal and the store can take
//! it in. What is deleted may then be written again, since a store reuses its own space long before
//! it returns any. The shortage ends once the reserve fits again.

use std::fs::{self, File};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use super::copy::finish_install;
use super::sweep::Sweep;
use super::{DISK_RESERVE_BYTES, Database, STORE_AMPLIFICATION};
use crate::checkpoint::Census;
use crate::directory::Directory;
use crate::entry::entries;
use crate::error::{Doing, Error, Result};
use crate::journal::Appender;
use crate::store::Store;
use crate::store::bytes_on_disk;
use crate::sync::sync_directory;
use crate::{Catalog, Change, KeyspaceId, StoredKey};

const FILE: &str = "reserve";
/// The reserve is this, or an eighth of a small disk.
const RESERVE_BYTES_MAX: u64 = 32 << 20;
/// A shortage ends only with this much to spare, so that it does not come and go with each write.
const SLACK_BYTES: u64 = 2 << 20;
/// What an empty store needs. Less than this of deleted records is not worth a write.
const SMALL_BYTES: u64 = 512 << 10;
/// The most that is moved to a new store, since that is done in one step.
const MOVED_BYTES_MAX: u64 = 32 << 20;
/// Where the disk has room, a store that keeps its space is replaced if it holds this little, and has lost that much.
const FEW_BYTES: u64 = 4 << 20;
const MANY_BYTES: u64 = 32 << 20;
const TRIM_PAUSE_MS: u64 = 200;

#[derive(Default)]
pub(super) struct Space {
    reserve_bytes: u64,
    is_reserved: bool,
    /// During a shortage, the most that the store has held. Without the reserve, its file holds this number.
    full_at: Option<u64>,
    /// The bytes of records and of files that the last new store began with.
    shrunk_to: Option<(u64, u64)>,
    /// A deletion has come during the shortage.
    is_wanted: bool,
    /// The most bytes of records that the store has had since it was opened or made.
    stored_most: u64,
    trimmed_ms: u64,
    free_bytes: u64,
    /// What is free beyond the needs of the journal and the store, once the disk has been looked at.
    spare_bytes: Option<u64>,
    /// What the store last said that it needs for itself.
    working_bytes: u64,
}

impl Space {
    pub fn open(directory: &Directory) -> Result<Self> {
        let (path, mut number) = (directory.path().join(FILE), [0; 8]);
        let reserve_bytes = RESERVE_BYTES_MAX.min(directory.disk_bytes()? / 8);
        let length = fs::metadata(&path).map_or(0, |file| file.len());
        let is_short = length == 8 && File::open(&path).and_then(|file| file.read_exact_at(&mut number, 0)).is_ok();
        let full_at = is_short.then(|| u64::from_le_bytes(number));
        let is_reserved = length >= reserve_bytes;
        Ok(Self { reserve_bytes, is_reserved, full_at, ..Self::default() })
    }

    pub fn is_short(&self) -> bool {
        self.full_at.is_some()
    }

    /// How much may wait for the store, so that the rounds under way when the disk fills can still end.
    pub fn pending_bytes_max(&self) -> Option<usize> {
        self.spare_bytes.map(|spare| (spare / STORE_AMPLIFICATION).max(2 * SMALL_BYTES) as usize)
    }

    pub fn note_entries(&mut self, run: &[u8]) {
        let deletes = |change| matches!(change, Change::Stored { record: None, .. } | Change::Keyspace { .. });
        self.is_wanted = self.is_short() && (self.is_wanted || entries(run).any(|(entry, _)| deletes(entry.change)));
    }

    /// Returns whether the disk had room for it.
    fn reserve(&mut self, directory: &Directory) -> Result<bool> {
        let (file, path) = open(directory)?;
        match fallocate(&file, FallocateFlags::empty(), 0, self.reserve_bytes.cast_signed()) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => file.set_len(self.reserve_bytes).doing("allocate", &path)?,
            Err(Errno::ENOSPC | Errno::EDQUOT) => return file.set_len(8).doing("cut", &path).map(|()| false),
            Err(cause) => return Err(cause).doing("allocate", &path),
        }
        self.is_reserved = true;
        directory.measure_again();
        Ok(true)
    }

    fn release(&mut self, directory: &Directory) -> Result<()> {
        let (file, path) = open(directory)?;
        file.set_len(8).doing("cut", &path)?;
        self.is_reserved = false;
        directory.measure_again();
        file.write_all_at(&self.full_at.unwrap_or(0).to_le_bytes(), 0)
            .and_then(|()| file.sync_all())
            .doing("write", &path)
    }
}

fn open(directory: &Directory) -> Result<(File, PathBuf)> {
    let path = directory.path().join(FILE);
    Ok((File::options().write(true).create(true).truncate(false).open(&path).doing("open", &path)?, path))
}

impl Database {
    /// Looks at the disk, and begins or ends a shortage. Call it some fifty times a second while there are writes.
    pub fn check_space(&mut self) -> Result<()> {
        let (free, stored) = (self.directory.free_bytes()?, self.stored_bytes());
        // A store rewrites only the records that it still has. A shortage must not end because that is not known
        // yet, or it would begin again without the room that deletions have made.
        let held = self.space.full_at.filter(|_| self.sweep.is_counting()).unwrap_or(stored);
        match &self.store {
            Some(store) => self.space.working_bytes = store.working_bytes(self.directory.disk_bytes()?).min(held),
            None if self.space.is_short() => self.space.working_bytes = held,
            None => {}
        }
        let needed = self.journal.bytes_to_grow() + self.pending_bytes() as u64 + self.space.working_bytes;
        let has_flushed = self.live_bytes(&self.catalog) < stored;
        let space = &mut self.space;
        let extra = if space.is_reserved { 0 } else { space.reserve_bytes };
        let has_room = free >= needed + extra + if space.is_short() { SLACK_BYTES } else { 0 };
        space.free_bytes = free;
        space.spare_bytes = Some(free.saturating_sub(self.journal.bytes_to_grow() + space.working_bytes));
        if has_room && (space.is_reserved || space.reserve(&self.directory)?) {
            if space.full_at.take().is_some() {
                log::info!("the disk has room again");
            }
            space.is_wanted = false;
        } else {
            let before = space.full_at.replace(space.full_at.map_or(stored, |most| most.max(stored)));
            if before.is_none() {
                log::error!("{}", self.directory.no_space());
            }
            let must_release = space.is_wanted || has_flushed || self.journal.is_starved();
            let has_changed = if space.is_reserved { must_release } else { before != space.full_at };
            if has_changed {
                space.release(&self.directory)?;
            }
        }
        self.journal.set_frugal(self.space.is_short());
        Ok(())
    }

    /// Makes the first appender. On a full disk that may take the reserve.
    pub fn start_journal(&mut self) -> Result<Appender> {
        let mut attempt = || {
            // Whoever goes on checking the space reports this.
            let _ = self.check_space();
            self.journal.repair(&self.directory)
        };
        attempt().or_else(|error| if matches!(error, Error::NoSpace(_)) { attempt() } else { Err(error) })
    }

    /// Why clients may delete but not write, if that is so.
    pub fn fullness(&self) -> Option<Error> {
        let has_freed = self.space.free_bytes
            >= DISK_RESERVE_BYTES + self.space.reserve_bytes / 2 + self.space.working_bytes
            && self.space.full_at? > self.stored_bytes() + self.pending_bytes() as u64 + SMALL_BYTES
            && !self.sweep.is_counting();
        (self.space.is_short() && !has_freed).then(|| self.directory.no_space())
    }

    /// Whether it is full only because of the limit on the directory.
    pub fn is_at_limit(&self) -> bool {
        self.fullness().is_some() && self.directory.tighter_limit().is_some()
    }

    /// The records, [with their overhead](crate::Amount::bytes_in_store), that the limit on the directory
    /// has room for while they are rewritten without end.
    pub fn capacity(&self) -> Option<u64> {
        let (limit, journal) = (self.settings.disk_bytes_max?, self.settings.journal_bytes_max);
        let others = journal + journal / 4 + self.space.reserve_bytes + 2 * DISK_RESERVE_BYTES;
        Some((self.settings.kind.capacity)(limit.saturating_sub(others)))
    }

    /// What must stay free when a record is stored. Part of a released reserve is kept for deletions.
    pub(super) fn floor_for_records(&self) -> u64 {
        let would_grow = self.space.full_at.is_some_and(|most| self.stored_bytes() + SMALL_BYTES > most);
        let released = if self.space.is_short() && !self.space.is_reserved { self.space.reserve_bytes } else { 0 };
        DISK_RESERVE_BYTES + released / if would_grow { 2 } else { 4 }
    }

    fn live_bytes(&self, catalog: &Catalog) -> u64 {
        let live = self.census.keyspaces.iter().filter(|(id, _)| !catalog.is_flushed(**id));
        live.map(|(_, amount)| amount.bytes).sum()
    }

    /// In a shortage, or while there are no writes, has the store give back the space that it no longer needs.
    pub(super) fn trim_store(&mut self, now_ms: u64) -> Result<()> {
        let is_due = self.space.is_short() || !self.is_in_round() && !self.is_behind();
        let is_counted = !self.sweep.is_counting() && !self.sweep.has_guessed;
        if is_due && is_counted && now_ms.abs_diff(self.space.trimmed_ms) >= TRIM_PAUSE_MS {
            self.space.trimmed_ms = now_ms;
            let store = self.store()?;
            // What has been deleted must be in the store's files first.
            if store.buffered_bytes() > 0 && (self.space.is_short() || !self.sweep.is_passing()) {
                store.sync()?;
            }
            if store.buffered_bytes() == 0 {
                store.trim(self.census.total(), self.space.free_bytes, self.space.is_short())?;
            }
        }
        Ok(())
    }

    /// Moves the records to a new store once so few are left that they fit beside the old one, if their space is
    /// wanted. That returns the space of all the others at once. Returns whether it did.
    pub(super) fn shrink_store(&mut self, now_ms: u64) -> Result<bool> {
        self.space.stored_most = self.space.stored_most.max(self.stored_bytes());
        let (catalog, number) = (self.final_catalog(), self.checkpoint.store + 1);
        let (live, stored) = (self.live_bytes(catalog), self.stored_bytes());
        // A disk that is nearly full gains as much from this after a flush.
        let is_emptied = 4 * live <= stored && self.space.spare_bytes.is_some_and(|spare| spare < 4 * (stored - live));
        let is_hollow =
            !self.settings.kind.gives_space_back && live <= FEW_BYTES && self.space.stored_most >= MANY_BYTES;
        if live > MOVED_BYTES_MAX || !(self.space.is_short() || is_emptied || is_hollow) {
            return Ok(false);
        }
        let is_copying = self.directory.store(number).exists();
        let fits = self.directory.require_space(SMALL_BYTES + 3 * live).is_ok();
        if !fits || is_copying || self.sweep.is_counting() || self.damage().is_some() {
            return Ok(false);
        }
        let taken = bytes_on_disk(&self.directory.store(self.checkpoint.store));
        let has_changed = self.space.shrunk_to.is_none_or(|then| 2 * live < then.0 || taken > then.1 + SLACK_BYTES);
        if taken < 3 * live + SLACK_BYTES || !has_changed {
            return Ok(false);
        }
        let copied = self.copy_live_records(catalog, number, now_ms);
        let store = copied.inspect_err(|_| drop(self.remove_copy()))?;
        self.save_checkpoint(|checkpoint| checkpoint.store = number)?;
        self.space.stored_most = 0;
        self.close_store();
        self.adopt_store(store);
        self.space.shrunk_to = Some((live, bytes_on_disk(&self.directory.store(number))));
        log::info!("moved the remaining records to a new store, to make room on the disk");
        finish_install(&self.directory).map(|()| true)
    }

    fn copy_live_records(&self, catalog: &Catalog, number: u64, now_ms: u64) -> Result<Arc<dyn Store>> {
        let (old, path) = (self.store()?, self.directory.store(number));
        let new = (self.settings.kind.open)(&path, self.settings.store_memory_bytes)?;
        let (mut census, mut sweep, mut copied) = (Census::default(), Sweep::new(false), Ok(()));
        let live: Vec<KeyspaceId> =
            self.census.keyspaces.keys().copied().filter(|id| !catalog.is_flushed(*id)).collect();
        for keyspace in live {
            let start = StoredKey::start_of(keyspace);
            old.dump(&start, &start, &mut |head, record| {
                if head.key.keyspace() == keyspace && copied.is_ok() {
                    copied = match record {
                        None if self.is_in_force(&head, now_ms) => Err(Error::broken_record(&head.key)),
                        record => census.write(&*new, &mut sweep, &head.key, record),
                    };
                }
                if head.key.keyspace() > keyspace || copied.is_err() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })?;
        }
        copied.inspect_err(|error| self.damage.note(error))?;
        new.set_stamp(self.checkpoint.applied)?;
        new.sync()?;
        sync_directory(&path)?;
        sync_directory(self.directory.path()).map(|()| new)
    }
}
