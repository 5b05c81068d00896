//! What mirrors need of a database: cutting its tail, and replacing it whole.
//!
//! A full copy is built in a second store. Its checkpoint is then written under another name, which
//! is the moment of the switch: from there on, a start finishes the job instead of using the old data.

use std::fs;
use std::sync::Arc;

use super::pending::Pending;
use super::sweep::Sweep;
use super::{DISK_RESERVE_BYTES, Database, STORE_AMPLIFICATION};
use crate::checkpoint::{self, Census, Checkpoint};
use crate::directory::Directory;
use crate::entry::entries;
use crate::error::{Doing, Error, Result};
use crate::journal::segment::Name;
use crate::journal::{Inventory, Journal};
use crate::patch::apply_encoded;
use crate::store::{Damage, Store};
use crate::sync::sync_directory;
use crate::{Catalog, Change, Kind, Sequence, StoredKey};

const INSTALL_FILE: &str = "checkpoint.install";

/// A full copy that is not whole yet.
pub struct Staging {
    pub(super) store: Arc<dyn Store>,
    pub(super) catalog: Catalog,
    pub(super) census: Census,
}

impl Staging {
    /// Whether further entries should wait a moment.
    pub fn is_congested(&self) -> bool {
        self.store.is_congested()
    }
}

impl Database {
    /// Drops the oldest segment if the store has all of it, and returns whether it did. With
    /// `for_mirrors`, segments stay until the journal has outgrown its bound, or the disk is full.
    pub fn drop_segment(&mut self, for_mirrors: bool) -> Result<bool> {
        if for_mirrors
            && !self.space.is_short()
            && self.journal.bytes_after(Sequence(0)) <= self.settings.journal_bytes_max
        {
            return Ok(false);
        }
        self.journal.drop_oldest_through(self.checkpoint.applied)
    }

    /// Removes every entry after `keep`. The appender must have stopped, and no round may be syncing.
    pub fn cut(&mut self, keep: Sequence) -> Result<()> {
        if keep < self.checkpoint.touched {
            return Err(Error::Store(format!("it may hold entries after sequence {keep}, which cannot be cut")));
        }
        self.keep_aside(keep);
        let was_cut = self.journal.cut(keep);
        self.read_journal_again().and(was_cut)
    }

    /// Starts a full copy. Any earlier `Staging` must have been dropped.
    pub fn begin_copy(&self, catalog: Catalog) -> Result<Staging> {
        self.remove_copy()?;
        let path = self.directory.store(self.checkpoint.store + 1);
        let store = (self.settings.kind.open)(&path, self.settings.store_memory_bytes / 2)?;
        sync_directory(&path)?;
        Ok(Staging { store, catalog, census: Census::default() })
    }

    /// Frees the disk of a copy that was dropped.
    pub fn remove_copy(&self) -> Result<()> {
        remove_store(&self.directory, self.checkpoint.store + 1)
    }

    pub fn stage(&self, staging: &mut Staging, run: &[u8]) -> Result<()> {
        self.directory.require_space(DISK_RESERVE_BYTES + STORE_AMPLIFICATION * run.len() as u64)?;
        let (mut sweep, mut encoded) = (Sweep::new(false), Vec::new());
        for (entry, _) in entries(run) {
            staging.catalog.apply(&entry);
            if let Change::Stored { keyspace, key, record } = entry.change {
                encoded.clear();
                record.inspect(|record| record.encode(&mut encoded));
                let key = StoredKey::new(keyspace, key);
                if record.is_some_and(|record| record.kind == Kind::Patch) {
                    // A page that the copy has not got to yet will come with the patch in it.
                    let Some(page) = staging.store.get(&key)? else { continue };
                    encoded = apply_encoded(Some(&page), [&encoded[..]]);
                }
                staging.census.write(&*staging.store, &mut sweep, &key, record.map(|_| &encoded[..]))?;
            }
        }
        Ok(())
    }

    pub(super) fn stage_record(&self, staging: &mut Staging, key: &StoredKey, record: Option<&[u8]>) -> Result<()> {
        self.directory
            .require_space(DISK_RESERVE_BYTES + STORE_AMPLIFICATION * record.map_or(0, <[u8]>::len) as u64)?;
        staging.census.write(&*staging.store, &mut Sweep::new(false), key, record)
    }

    /// Replaces everything with a whole copy of the log up to `at`. The appender must have stopped,
    /// and no round may be syncing.
    pub fn install(&mut self, staging: Staging, at: Sequence) -> Result<()> {
        self.keep_aside(self.last_shared_with(&staging.catalog, at));
        self.switch_to(staging, at)
    }

    pub(super) fn switch_to(&mut self, staging: Staging, at: Sequence) -> Result<()> {
        let Staging { store, catalog, census } = staging;
        self.directory.raise_format(catalog.format())?;
        store.set_stamp(at)?;
        store.sync()?;
        let checkpoint =
            Checkpoint { applied: at, touched: at, store: self.checkpoint.store + 1, catalog, census: None };
        checkpoint.save_as(&self.directory, INSTALL_FILE)?;
        (self.checkpoint, self.damage, self.has_saved_census) = (checkpoint, Damage::default(), false);
        (self.census, self.sweep) = (census, Sweep::new(false));
        self.adopt_store(store);
        finish_install(&self.directory)?;
        self.directory.set_stamped()?;
        self.read_journal_again()
    }

    fn read_journal_again(&mut self) -> Result<()> {
        let applied = self.checkpoint.applied;
        let mut catalog = self.checkpoint.catalog.clone();
        let mut recent = Pending::new(self.settings.pending_bytes_max / 2, applied)?;
        let replay = |run: &[u8]| recent.take_in(run, &mut catalog);
        self.journal = Journal::open(&self.directory, self.settings.journal_bytes_max, applied, replay)?;
        recent.last = self.journal.synced();
        // A count that began earlier tells by this that its table is gone.
        self.rounds += 2;
        (self.recent, self.catalog, self.round) = (recent, catalog, None);
        Ok(())
    }
}

/// Completes a switch to a full copy, and removes any store but the one in use.
pub(super) fn finish_install(directory: &Directory) -> Result<()> {
    let install = directory.path().join(INSTALL_FILE);
    if install.exists() {
        Inventory::of(&directory.journal()).clear()?;
        for name in Name::list(&directory.journal())? {
            fs::remove_file(&name.path).doing("remove", &name.path)?;
        }
        sync_directory(&directory.journal())?;
        fs::rename(&install, directory.path().join(checkpoint::FILE)).doing("install", &install)?;
        sync_directory(directory.path())?;
    }
    let in_use = Checkpoint::load(directory)?.store;
    in_use.checked_sub(1).into_iter().chain([in_use + 1]).try_for_each(|number| remove_store(directory, number))
}

fn remove_store(directory: &Directory, number: u64) -> Result<()> {
    let path = directory.store(number);
    if path.exists() { fs::remove_dir_all(&path).doing("remove", &path) } else { Ok(()) }
}
