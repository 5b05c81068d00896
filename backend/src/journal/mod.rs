//! The journal: checksummed batches in preallocated segments, the truth for recent writes.
//!
//! The event loop appends through an [`Appender`]. The database thread owns the [`Journal`], which
//! syncs, prepares and drops segments. It keeps every batch in memory until it is synced, because
//! after a failed sync the kernel's copy can't be trusted, and they are written again elsewhere.

mod appender;
mod cut;
mod inventory;
mod read;
mod recover;
mod salvage;
pub mod segment;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use appender::{Appender, Batch};
pub(crate) use inventory::Inventory;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
pub use salvage::{Salvaged, salvage};
use segment::Name;
pub use segment::Segment;

use crate::Sequence;
use crate::checkpoint::Checkpoint;
use crate::directory::Directory;
use crate::error::{Doing, Result};
use crate::sync::sync_directory;

const SEGMENT_BYTES_MIN: u64 = 64 << 10;
const SEGMENT_BYTES_MAX: u64 = 8 << 20;
/// Left free when a segment is allocated, so that the store can still take in the journal.
const DISK_RESERVE_BYTES: u64 = 8 << 20;
/// On a full disk, segments are this small and this little is left free, so that deletions can be logged.
const FRUGAL_SEGMENT_BYTES: u64 = 256 << 10;
const FRUGAL_RESERVE_BYTES: u64 = 2 << 20;
/// Dropped segments that are kept for reuse: a sync is quicker where the disk's blocks are in place.
const REUSABLE_MAX: usize = 4;
const REUSABLE_SUFFIX: &str = "free";
/// While syncs are no larger than this, a new segment is filled with zeros first. Writing it twice
/// then costs less than committing the file's extents with every sync.
const SYNC_BYTES_WORTH_FILLING: u64 = 16 << 10;
/// It is filled in slices, since syncs wait meanwhile.
const FILL_SLICE_BYTES: u64 = 256 << 10;
/// Where `repair` writes before the file counts.
const DRAFT: &str = "draft";

/// A segment with batches in it.
struct Used {
    name: Name,
    last: Sequence,
    bytes: u64,
}

/// The next segment, while it is the draft.
struct Filling {
    name: Name,
    file: File,
    filled: u64,
}

pub struct Journal {
    folder: PathBuf,
    segment_bytes: u64,
    used: VecDeque<Used>,
    /// Prepared and handed to the appender, which has not written to it yet.
    spare: Option<Name>,
    filling: Option<Filling>,
    reusable: Vec<PathBuf>,
    next_number: u64,
    unsynced: Vec<Batch>,
    unsynced_bytes: usize,
    synced: Sequence,
    dropped_segments: u64,
    syncs_since_spare: u64,
    is_frugal: bool,
    /// The last segment that was asked for found no room.
    is_starved: bool,
}

impl Journal {
    /// Reads back everything after `applied`, in runs of whole groups, and cuts a torn tail.
    /// `bytes_max` only sets the size of segments; the owner keeps the journal under it.
    pub fn open(
        directory: &Directory,
        bytes_max: u64,
        applied: Sequence,
        replay: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Self> {
        let (used, last) = recover::recover(directory, (applied, Checkpoint::load(directory)?.touched), replay)?;
        let folder = directory.journal();
        let files = fs::read_dir(&folder).doing("list", &folder)?.flatten().map(|file| file.path());
        Ok(Self {
            reusable: files.filter(|path| path.extension().is_some_and(|suffix| suffix == REUSABLE_SUFFIX)).collect(),
            folder,
            segment_bytes: (bytes_max / 16).clamp(SEGMENT_BYTES_MIN, SEGMENT_BYTES_MAX),
            next_number: used.back().map_or(1, |used| used.name.number + 1),
            used,
            spare: None,
            filling: None,
            unsynced: Vec::new(),
            unsynced_bytes: 0,
            synced: last,
            dropped_segments: 0,
            syncs_since_spare: 0,
            is_frugal: false,
            is_starved: false,
        })
    }

    pub fn synced(&self) -> Sequence {
        self.synced
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.unsynced_bytes
    }

    pub fn segments(&self) -> usize {
        self.used.len()
    }

    pub fn dropped_segments(&self) -> u64 {
        self.dropped_segments
    }

    /// What must be free on the disk for one more segment of the usual size.
    pub(crate) fn bytes_to_grow(&self) -> u64 {
        DISK_RESERVE_BYTES + self.segment_bytes
    }

    pub(crate) fn set_frugal(&mut self, is_frugal: bool) {
        self.is_frugal = is_frugal;
    }

    pub(crate) fn is_starved(&self) -> bool {
        self.is_starved
    }

    /// The size of the segments that hold anything after `sequence`.
    pub fn bytes_after(&self, sequence: Sequence) -> u64 {
        self.used.iter().rev().take_while(|used| used.last > sequence).map(|used| used.bytes).sum()
    }

    /// Takes note of a batch that the appender wrote, or tried to.
    pub fn record(&mut self, batch: Batch) {
        let name = &batch.segment.name;
        if self.spare.take_if(|spare| spare == name).is_some() {
            self.used.push_back(Used { name: name.clone(), last: batch.last(), bytes: 0 });
        }
        if let Some(used) = self.used.back_mut() {
            used.last = batch.last();
            used.bytes += batch.bytes.len() as u64;
        }
        self.unsynced_bytes += batch.bytes();
        self.unsynced.push(batch);
    }

    /// Commits every recorded batch. After an error, only `repair` makes the journal usable again.
    pub fn sync(&mut self) -> Result<()> {
        for batches in self.unsynced.chunk_by(|one, next| Arc::ptr_eq(&one.segment, &next.segment)) {
            let segment = &batches[0].segment;
            segment.file.sync_data().doing("sync", &segment.name.path)?;
        }
        self.syncs_since_spare += 1;
        self.mark_synced();
        Ok(())
    }

    fn mark_synced(&mut self) {
        self.synced = self.unsynced.last().map_or(self.synced, Batch::last);
        self.unsynced.clear();
        self.unsynced_bytes = 0;
    }

    /// Writes the unsynced batches to a new segment and syncs it. The appender that comes back
    /// replaces the old one, which must have stopped. This is also how the first one is made.
    pub fn repair(&mut self, directory: &Directory) -> Result<Appender> {
        let draft = self.folder.join(DRAFT);
        self.filling = None;
        if let Some(spare) = self.spare.take() {
            Inventory::of(&self.folder).remove(&spare)?;
            self.retire(spare.path)?;
        }
        let written = self.rewrite(directory, &draft);
        let (segment, bytes) = written.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        self.mark_synced();
        self.used.push_back(Used { name: segment.name.clone(), last: self.synced, bytes });
        Ok(Appender::new(segment, bytes, self.synced))
    }

    fn rewrite(&mut self, directory: &Directory, draft: &Path) -> Result<(Arc<Segment>, u64)> {
        let (name, file) = self.allocate(directory, draft)?;
        let mut offset = 0;
        for batch in &mut self.unsynced {
            name.seal(batch.header, &mut batch.bytes);
            file.write_all_at(&batch.bytes, offset).doing("write", draft)?;
            offset += batch.bytes.len() as u64;
        }
        Ok((self.publish(name, file, draft)?, offset))
    }

    /// Makes the next segment, unless the appender still has an unused one. It is not done while `is_filling`.
    pub fn prepare_spare(&mut self, directory: &Directory) -> Result<Option<Arc<Segment>>> {
        if self.spare.is_some() {
            return Ok(None);
        }
        let draft = self.folder.join(DRAFT);
        let Filling { name, file, mut filled } = match self.filling.take() {
            Some(filling) => filling,
            None => {
                let are_syncs_small = self.syncs_since_spare * SYNC_BYTES_WORTH_FILLING >= self.segment_bytes;
                let is_worth_filling = are_syncs_small && self.reusable.is_empty() && !self.is_frugal;
                let filled = if is_worth_filling { 0 } else { self.segment_bytes };
                let (name, file) = self.allocate(directory, &draft)?;
                self.syncs_since_spare = 0;
                Filling { name, file, filled }
            }
        };
        // A page at a time, or the kernel would cache the file in larger units, and write those back whole.
        for offset in (filled..self.segment_bytes.min(filled + FILL_SLICE_BYTES)).step_by(4096) {
            file.write_all_at(&[0; 4096], offset).doing("fill", &draft)?;
            filled += 4096;
        }
        if filled < self.segment_bytes {
            file.sync_data().doing("fill", &draft)?;
            self.filling = Some(Filling { name, file, filled });
            return Ok(None);
        }
        let segment = self.publish(name, file, &draft)?;
        self.spare = Some(segment.name.clone());
        Ok(Some(segment))
    }

    pub fn is_filling(&self) -> bool {
        self.filling.is_some()
    }

    fn allocate(&mut self, directory: &Directory, draft: &Path) -> Result<(Name, File)> {
        let (bytes, reserve) = match self.is_frugal {
            true => (self.segment_bytes.min(FRUGAL_SEGMENT_BYTES), FRUGAL_RESERVE_BYTES),
            false => (self.segment_bytes, DISK_RESERVE_BYTES),
        };
        while let Some(old) = self.reusable.pop_if(|_| self.is_frugal) {
            fs::remove_file(&old).doing("remove", &old)?;
        }
        let room = directory.require_space(reserve + if self.reusable.is_empty() { bytes } else { 0 });
        self.is_starved = room.is_err() && self.is_frugal;
        room?;
        if let Some(old) = self.reusable.pop() {
            fs::rename(&old, draft).doing("reuse", &old)?;
        }
        let file = File::options().write(true).create(true).truncate(false).open(draft).doing("create", draft)?;
        match fallocate(&file, FallocateFlags::empty(), 0, bytes.cast_signed()) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => file.set_len(bytes).doing("allocate", draft)?,
            Err(Errno::ENOSPC) => return Err(directory.no_space()),
            Err(cause) => return Err(cause).doing("allocate", draft),
        }
        self.next_number += 1;
        Ok((Name::new(&self.folder, self.next_number - 1), file))
    }

    fn publish(&self, name: Name, file: File, draft: &Path) -> Result<Arc<Segment>> {
        let capacity = file.metadata().doing("measure", draft)?.len().min(self.segment_bytes);
        file.sync_all().doing("sync", draft)?;
        fs::rename(draft, &name.path).doing("create", &name.path)?;
        sync_directory(&self.folder).inspect_err(|_| drop(fs::remove_file(&name.path)))?;
        Inventory::of(&self.folder).add(&name).inspect_err(|_| drop(fs::remove_file(&name.path)))?;
        Ok(Arc::new(Segment { name, file, capacity }))
    }

    /// Drops the oldest segment if nothing in it comes after `sequence`, and returns whether it did.
    /// The newest always stays, since the appender writes to it.
    pub fn drop_oldest_through(&mut self, sequence: Sequence) -> Result<bool> {
        let may_go = self.used.len() > 1;
        let Some(oldest) = self.used.front().filter(|oldest| may_go && oldest.last <= sequence) else {
            return Ok(false);
        };
        Inventory::of(&self.folder).remove(&oldest.name)?;
        let path = oldest.name.path.clone();
        self.used.pop_front();
        self.dropped_segments += 1;
        self.retire(path).map(|()| true)
    }

    fn retire(&mut self, path: PathBuf) -> Result<()> {
        if self.reusable.len() >= REUSABLE_MAX || self.is_frugal {
            return fs::remove_file(&path).doing("remove", &path);
        }
        let free = path.with_extension(REUSABLE_SUFFIX);
        fs::rename(&path, &free).doing("retire", &path)?;
        self.reusable.push(free);
        Ok(())
    }
}
