//! Moving a database that no server is using to another kind of store.
//!
//! The new store is built beside the old one, in a folder that ends with its kind's name. The format file then names that
//! kind, which is the moment of the switch. Whoever opens the directory next throws away a folder of another kind, and
//! puts one of the named kind in the old store's place. The journal and the checkpoint hold for both.

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::salvage::{open_offline, remove_folder};
use super::{DISK_RESERVE_BYTES, Database, STORE_AMPLIFICATION};
use crate::Amount;
use crate::checkpoint::Checkpoint;
use crate::directory::Directory;
use crate::error::{Doing, Error, Result};
use crate::store::{STORES, Store, StoreKind};
use crate::sync::sync_directory;
use crate::{KeyspaceId, Record, StoredKey};

/// The free space is looked at, and the progress told, after this much.
const SLICE_BYTES: u64 = 1 << 20;

/// Returns what was copied, or `None` if the store is of that kind already. `progress` gets what has been copied so far,
/// and the total if a clean stop has left that.
pub fn convert(
    path: &Path,
    kind: &'static StoreKind,
    now_ms: u64,
    progress: &mut dyn FnMut(Amount, Option<Amount>),
) -> Result<Option<Amount>> {
    let mut database = open_offline(path)?;
    if database.settings.kind.name == kind.name {
        return Ok(None);
    }
    let folder = draft(&database.directory, database.checkpoint.store, kind);
    let copied = database.copy_to(&folder, kind, now_ms, progress).inspect_err(|_| drop(remove_folder(&folder)))?;
    // The saved census may count flushed keys, which were not copied.
    database.save_checkpoint(|_| ())?;
    database.directory.state_store(kind)?;
    finish_conversion(&database.directory, database.checkpoint.store).map(|()| Some(copied))
}

fn draft(directory: &Directory, number: u64, kind: &StoreKind) -> PathBuf {
    directory.store(number).with_extension(kind.name)
}

/// Completes or undoes a conversion that was cut short.
pub(super) fn finish_conversion(directory: &Directory, number: u64) -> Result<()> {
    for kind in STORES.iter().filter(|kind| draft(directory, number, kind).exists()) {
        let (new, old) = (draft(directory, number, kind), directory.store(number));
        if kind.name == directory.store_kind()?.name {
            remove_folder(&old)?;
            fs::rename(&new, &old).doing("rename", &new)?;
        } else {
            remove_folder(&new)?;
        }
        sync_directory(directory.path())?;
    }
    Ok(())
}

impl Database {
    fn copy_to(
        &self,
        folder: &Path,
        kind: &StoreKind,
        now_ms: u64,
        progress: &mut dyn FnMut(Amount, Option<Amount>),
    ) -> Result<Amount> {
        let catalog = &self.checkpoint.catalog;
        let total = Checkpoint::load(&self.directory)?.census.map(|mut census| {
            census.keyspaces.retain(|id, _| !catalog.is_flushed(*id));
            census.total()
        });
        self.recent.writes().filter(|write| write.record.is_some()).try_for_each(|write| admit_key(kind, write.key))?;
        let (old, new) = (self.store_opener()()?, (kind.open)(folder, self.settings.store_memory_bytes)?);
        let (mut seen, mut told_bytes, first) = (Amount::default(), None, StoredKey::start_of(KeyspaceId(0)));
        let mut copy = |head: crate::store::Head<'_>, record: Option<&[u8]>| {
            if catalog.is_flushed(head.key.keyspace()) {
                return Ok(());
            }
            seen = seen + Amount { keys: 1, bytes: (head.key.key().len() + head.length) as u64 };
            if told_bytes.is_none_or(|told| seen.bytes >= told + SLICE_BYTES) {
                told_bytes = Some(seen.bytes);
                self.await_room(&*new, head.length as u64)?;
                progress(seen, total);
            }
            match record.filter(|record| Record::decode(record).is_some()) {
                Some(record) => admit_key(kind, head.key.key()).and_then(|()| new.put_blind(&head.key, Some(record))),
                None if self.is_in_force(&head, now_ms) => Err(Error::broken_record(&head.key)),
                None => Ok(()),
            }
        };
        let mut copied = Ok(());
        old.dump(&first, &first, &mut |head, record| {
            copied = copy(head, record);
            if copied.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        copied?;
        if let Some(total) = total.filter(|total| total.keys != seen.keys) {
            return Err(Error::Corrupt(format!("it has {} records, and should have {}", seen.keys, total.keys)));
        }
        new.set_stamp(self.checkpoint.applied)?;
        new.sync()?;
        sync_directory(folder)?;
        sync_directory(self.directory.path()).map(|()| seen)
    }

    fn await_room(&self, store: &dyn Store, bytes: u64) -> Result<()> {
        while store.is_congested() {
            std::thread::sleep(Duration::from_millis(1));
        }
        let needed = DISK_RESERVE_BYTES + store.buffered_bytes() as u64 + STORE_AMPLIFICATION * (SLICE_BYTES + bytes);
        self.directory.require_space(needed)
    }
}

fn admit_key(kind: &StoreKind, key: &[u8]) -> Result<()> {
    if key.len() <= kind.key_bytes_max {
        return Ok(());
    }
    Err(Error::LongKey {
        start: key[..40].escape_ascii().to_string(),
        bytes: key.len(),
        store: kind.name,
        bytes_max: kind.key_bytes_max,
    })
}
