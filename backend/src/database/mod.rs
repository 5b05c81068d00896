//! The database as its thread sees it: the entries not yet applied, in front of the store.
//!
//! New entries go to `recent`. A round freezes that table and applies it to the store in slices,
//! while a new one fills. Reads look at `recent`, then `frozen`, then the store. The store only
//! ever gets entries that are synced and acknowledged, and the checkpoint moves only after a whole
//! round is synced, so the checkpoint and the journal always add up to everything.

mod aside;
mod census;
mod check;
mod convert;
mod copy;
mod count;
mod digest;
mod load;
mod pending;
mod round;
mod salvage;
mod scan;
mod scrub;
mod space;
mod sweep;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use check::{Checked, check, page_range};
pub use convert::convert;
pub use copy::Staging;
pub use count::Count;
pub use digest::{Digest, DigestRange};
pub use load::{Lookup, StoreRead, StoreReader};
use pending::Pending;
use round::Round;
pub use round::Step;
pub use salvage::{Salvage, SalvagedStore, salvage};
pub use scan::{Page, Row, Scan};
use space::Space;
use sweep::Sweep;

use crate::checkpoint::{Census, Checkpoint};
use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::journal::Journal;
use crate::store::{Damage, Expected, Store, StoreKind};
use crate::sync::sync_directory;
use crate::{Catalog, KeyspaceId, Sequence};

const DISK_RESERVE_BYTES: u64 = 4 << 20;
/// A store may write this many bytes for each one that it is given.
const STORE_AMPLIFICATION: u64 = 5;

#[derive(Clone, Copy)]
pub struct Settings {
    pub kind: &'static StoreKind,
    pub store_memory_bytes: usize,
    /// For the entries not yet applied. A round starts at half, and writers wait for it at all.
    pub pending_bytes_max: usize,
    /// For the journal after the checkpoint, in the same way.
    pub journal_bytes_max: u64,
    /// For the whole directory.
    pub disk_bytes_max: Option<u64>,
    /// Somebody holds the store's bytes to a limit, so the census must always be exact.
    pub has_quota: bool,
}

pub struct Database {
    pub directory: Directory,
    pub journal: Journal,
    settings: Settings,
    checkpoint: Checkpoint,
    /// Opened behind the start, and again after it failed.
    store: Option<Arc<dyn Store>>,
    reader: StoreReader,
    recent: Pending,
    /// As of the last entry taken in.
    catalog: Catalog,
    round: Option<Round>,
    rounds: u64,
    census: Census,
    sweep: Sweep,
    damage: Damage,
    space: Space,
    /// The checkpoint on disk has a census, which must go before the store next changes.
    has_saved_census: bool,
}

fn populate(directory: &Directory) -> Result<()> {
    crate::journal::Inventory::of(&directory.journal()).clear()?;
    Checkpoint::default().save(directory)
}

impl Database {
    /// Locks the directory and reads the journal back.
    pub fn open(path: &std::path::Path, settings: Settings) -> Result<Self> {
        let database =
            Self::read(Directory::open(path, settings.kind, populate)?.limit_to(settings.disk_bytes_max), settings)?;
        let store = database.directory.store(database.checkpoint.store);
        if database.checkpoint.applied > Sequence(0) && !store.is_dir() {
            return Err(Error::Corrupt(format!("{} is missing", store.display())));
        }
        Ok(database)
    }

    fn read(directory: Directory, settings: Settings) -> Result<Self> {
        copy::finish_install(&directory)?;
        let mut checkpoint = Checkpoint::load(&directory)?;
        convert::finish_conversion(&directory, checkpoint.store)?;
        let mut catalog = checkpoint.catalog.clone();
        let mut recent = Pending::new(settings.pending_bytes_max / 2, checkpoint.applied)?;
        let replay = |run: &[u8]| recent.take_in(run, &mut catalog);
        let journal = Journal::open(&directory, settings.journal_bytes_max, checkpoint.applied, replay)?;
        recent.last = journal.synced();
        let has_saved_census = checkpoint.census.is_some();
        let census = checkpoint.census.take().or_else(|| (checkpoint.touched == Sequence(0)).then(Census::default));
        let sweep = Sweep::new(census.is_none());
        let census = census.unwrap_or_default();
        Ok(Self {
            damage: Damage::default(),
            space: Space::open(&directory)?,
            directory,
            journal,
            settings,
            checkpoint,
            store: None,
            reader: StoreReader::default(),
            recent,
            catalog,
            round: None,
            rounds: 0,
            census,
            sweep,
            has_saved_census,
        })
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// The last sequence taken in.
    pub fn last(&self) -> Sequence {
        self.recent.last
    }

    pub fn pending_bytes(&self) -> usize {
        self.layers().map(Pending::bytes).sum()
    }

    /// The bytes of keys and records in the store, as far as they are counted.
    pub fn stored_bytes(&self) -> u64 {
        self.best_census().total().bytes
    }

    /// The memory of writes that the store has got, and has not put in its files yet.
    pub fn buffered_bytes(&self) -> usize {
        self.store.as_ref().map_or(0, |store| store.buffered_bytes())
    }

    /// False only if the keyspace surely has no stored key. It needs no look at the store.
    pub fn may_hold(&self, keyspace: KeyspaceId) -> bool {
        self.sweep.is_counting()
            || self.census.keyspaces.contains_key(&keyspace)
            || self.layers().flat_map(Pending::writes).any(|write| write.keyspace == keyspace && write.record.is_some())
    }

    /// Takes in a run of entries, which reads see from now on.
    pub fn take_in(&mut self, run: &[u8]) -> Result<()> {
        self.space.note_entries(run);
        self.recent.take_in(run, &mut self.catalog)
    }

    /// Has the directory state the format that the log needs.
    pub fn raise_format(&self) -> Result<()> {
        self.directory.raise_format(self.catalog.format())
    }

    /// The newest catalog that no cut can take back.
    fn final_catalog(&self) -> &Catalog {
        let round = self.round.as_ref().filter(|round| round.frozen.last <= self.checkpoint.touched);
        round.map_or(&self.checkpoint.catalog, |round| &round.catalog)
    }

    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &Pending> {
        std::iter::once(&self.recent).chain(self.round.as_ref().map(|round| &round.frozen))
    }

    fn store(&self) -> Result<Arc<dyn Store>> {
        self.store.clone().ok_or_else(Error::store_not_open)
    }

    pub fn has_store(&self) -> bool {
        self.store.is_some()
    }

    pub fn is_store_congested(&self) -> bool {
        self.store.as_ref().is_some_and(|store| store.is_congested())
    }

    /// Opens the store for `adopt_store`. That can take seconds, so it is meant for a side thread.
    pub fn store_opener(&self) -> impl FnOnce() -> Result<Arc<dyn Store>> + Send + use<> {
        let (path, open) = (self.directory.store(self.checkpoint.store), self.unchecked_store_opener());
        let expected = self.directory.is_stamped().then_some(self.checkpoint.applied);
        move || {
            let store = open()?;
            match (expected, store.stamp()) {
                (Some(expected), Ok(stamp)) if stamp < expected => {
                    let lost = format!("has the writes up to sequence {stamp}, and should have them up to {expected}");
                    return Err(Error::Corrupt(format!("{} {lost}", path.display())));
                }
                (Some(_), Err(error)) => return Err(error),
                _ => {}
            }
            sync_directory(&path)?;
            sync_directory(&path.join("..")).map(|()| store)
        }
    }

    /// The same, whatever its stamp says.
    fn unchecked_store_opener(&self) -> impl FnOnce() -> Result<Arc<dyn Store>> + Send + use<> {
        let (path, settings) = (self.directory.store(self.checkpoint.store), self.settings);
        let expected = Expected { applied: self.checkpoint.applied, is_stamped: self.directory.is_stamped() };
        let (is_untouched, catalog) = (self.checkpoint.touched == Sequence(0), self.checkpoint.catalog.clone());
        move || {
            let open =
                || (settings.kind.open)(&path, settings.store_memory_bytes).inspect(|it| _ = it.drop_flushed(&catalog));
            if is_untouched {
                // A crash may have left it half made, and nothing has been written to it.
                return open().or_else(|error| std::fs::remove_dir_all(&path).map_err(|_| error).and_then(|()| open()));
            } else if expected.applied > Sequence(0) || path.exists() {
                (settings.kind.inspect)(&path, expected)?;
            }
            open()
        }
    }

    pub fn adopt_store(&mut self, store: Arc<dyn Store>) {
        self.replace_store(Some(self.damage.watch(store)));
        self.drop_flushed();
    }

    /// Closes the store after it failed. Whatever it did since the last checkpoint is done again.
    pub fn close_store(&mut self) {
        self.replace_store(None);
        (self.census, self.sweep) = (Census::default(), Sweep::new(true));
        self.recent.clear_marks();
        if let Some(round) = &mut self.round {
            round.start_again();
        }
    }

    /// The store, for writing `bytes` to. It is never let fill the disk, which it would not survive.
    fn writable_store(&mut self, bytes: usize) -> Result<Arc<dyn Store>> {
        let buffered = self.buffered_bytes() as u64;
        self.directory.require_space(DISK_RESERVE_BYTES + buffered + STORE_AMPLIFICATION * bytes as u64)?;
        if self.has_saved_census {
            self.checkpoint.save(&self.directory)?;
            self.has_saved_census = false;
        }
        self.store()
    }

    /// Saves the census, so that the next start need not count the store again.
    pub fn close(mut self) -> Result<()> {
        if self.round.is_some() || self.sweep.is_counting() || self.sweep.has_guessed {
            return Ok(());
        }
        let (open, has_changed) = (self.store_opener(), self.store.is_some() && self.rounds > 0);
        self.store.iter().try_for_each(|store| store.sync())?;
        self.replace_store(None);
        self.checkpoint.census = Some(self.sweep.settled(self.census));
        self.checkpoint.save(&self.directory)?;
        let has_space = self.directory.require_space(2 * DISK_RESERVE_BYTES).is_ok();
        if self.settings.kind.snapshots_on_open && has_changed && has_space {
            // This spares the next start that reading. If it fails, the start does it after all.
            let _ = open().inspect_err(|error| log::debug!("the store has no fresh snapshot: {error}"));
        }
        Ok(())
    }
}
