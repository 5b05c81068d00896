//! Reading the journal back after a stop of any kind.
//!
//! The journal ends where its chain of batches ends. If a batch anywhere states that more than that
//! was synced, the break is damage; otherwise it is a torn tail, and is cut.

use std::collections::VecDeque;
use std::fs::{self, File};

use super::segment::Name;
use super::{Inventory, Used};
use crate::Sequence;
use crate::directory::Directory;
use crate::entry::{check, entries};
use crate::error::{Doing, Error, Result};
use crate::sync::sync_directory;

/// The part of a run that comes after `sequence`. A repair repeats batches, which this skips.
pub(super) fn after(run: &[u8], sequence: Sequence) -> &[u8] {
    let known = entries(run).take_while(|(entry, _)| entry.sequence <= sequence);
    &run[known.map(|(_, bytes)| bytes.len()).sum()..]
}

/// Returns the segments that remain, all synced, and the last sequence in them.
pub(super) fn recover(
    directory: &Directory,
    (applied, touched): (Sequence, Sequence),
    mut replay: impl FnMut(&[u8]) -> Result<()>,
) -> Result<(VecDeque<Used>, Sequence)> {
    let names = Name::list(&directory.journal())?;
    let mut used = VecDeque::new();
    // The store gets only what is synced, so it too states that much.
    let (mut last, mut stated) = (applied, applied.max(touched));
    // The segment and the offset at which the chain ends so far.
    let mut end = (0, 0);
    let mut has_leftovers = false;
    for (index, name) in names.iter().enumerate() {
        // A segment that is kept only for mirrors needs no reading.
        if let Some(next) = names.get(index + 1).and_then(Name::first_header).filter(|next| next.after <= applied) {
            let bytes = fs::metadata(&name.path).doing("measure", &name.path)?.len();
            used.push_back(Used { name: name.clone(), last: next.after, bytes });
            end = (index + 1, 0);
            continue;
        }
        let bytes = name.read()?;
        for batch in name.batches(&bytes) {
            stated = stated.max(batch.header.synced);
            let Some(run) = batch.entries.filter(|run| batch.header.after <= last && check(run).is_ok()) else {
                has_leftovers = true;
                continue;
            };
            replay(after(run, last))?;
            last = last.max(batch.header.last);
            (end, has_leftovers) = ((index, batch.end), false);
        }
        used.push_back(Used { name: name.clone(), last, bytes: bytes.len() as u64 });
    }
    if stated > last && names.is_empty() {
        return Err(Error::MissingSegment {
            path: directory.journal().join("*.log"),
            directory: directory.path().to_owned(),
        });
    } else if stated > last {
        let (path, offset) = first_damage(&names, end)?;
        return Err(Error::Journal { path: path.path.clone(), offset, directory: directory.path().to_owned() });
    }
    let inventory = Inventory::of(&directory.journal());
    if inventory.is_outdated(&names, applied) {
        directory.clear_stamped()?;
    }
    if let Some(missing) = inventory.missing(&names, applied)?.first() {
        let path = directory.journal().join(missing.path.file_name().unwrap_or_default());
        return Err(Error::MissingSegment { path, directory: directory.path().to_owned() });
    }
    if let Some(name) = names.get(end.0).filter(|_| has_leftovers) {
        log::warn!("cutting the journal's torn tail from {} at offset {}", name.path.display(), end.1);
    }
    cut_tail(directory, &mut used, end, applied)?;
    Ok((used, last))
}

/// Where the chain should have gone on: right at `end`, or at the start of the next segment if
/// that one lacks its first batch and nothing of a batch follows `end`.
fn first_damage(names: &[Name], (index, offset): (usize, usize)) -> Result<(&Name, u64)> {
    let bytes = names[index].read()?;
    let ends_in_order = names[index].batches(&bytes[offset..]).next().is_none();
    if let Some(next) = names.get(index + 1).filter(|_| ends_in_order) {
        let bytes = next.read()?;
        if next.batches(&bytes).next().is_some_and(|first| first.start > 0 || first.entries.is_none()) {
            return Ok((next, 0));
        }
    }
    Ok((&names[index], offset as u64))
}

/// Removes all that follows `end`, and syncs what a killed process left in the page cache.
fn cut_tail(directory: &Directory, used: &mut VecDeque<Used>, end: (usize, usize), applied: Sequence) -> Result<()> {
    let kept = (end.0 + usize::from(end.1 > 0)).min(used.len());
    Inventory::of(&directory.journal()).reset(used.iter().take(kept).map(|used| &used.name))?;
    for segment in used.drain(kept..).rev() {
        fs::remove_file(&segment.name.path).doing("remove", &segment.name.path)?;
    }
    for (index, segment) in used.iter_mut().enumerate().filter(|(index, used)| used.last > applied || *index == end.0) {
        let path = &segment.name.path;
        let file = File::options().write(true).open(path).doing("open", path)?;
        if index == end.0 {
            segment.bytes = end.1 as u64;
            file.set_len(segment.bytes).doing("cut", path)?;
        }
        file.sync_all().doing("sync", path)?;
    }
    sync_directory(&directory.journal())
}
