//! Keeping what is still readable of a damaged journal.
//!
//! With entries missing from its middle it is another log than its mirrors have. So an epoch opens at
//! the first that is lost, and all later epochs get new ids.

use std::fs::{self, File};
use std::io::Write;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::recover::after;
use super::segment::{Header, Name};
use super::{Batch, DRAFT, Inventory};
use crate::checkpoint::Checkpoint;
use crate::directory::Directory;
use crate::entry::{check, entries};
use crate::error::{Doing, Result};
use crate::sync::sync_directory;
use crate::{Change, Entry, Sequence};

#[derive(Debug, Default)]
pub struct Salvaged {
    pub entries_kept: u64,
    /// Sequences whose writes are gone. Their keys have the values that they had before.
    pub lost: Vec<RangeInclusive<u64>>,
    /// Segments that are gone, with whatever they held.
    pub missing: Vec<PathBuf>,
    /// Where the original segments are now, if anything was lost.
    pub originals: Option<PathBuf>,
}

/// Joins the readable batches into one new segment, and then moves the old ones aside.
pub fn salvage(path: &Path) -> Result<Salvaged> {
    let directory = Directory::open_existing(path)?;
    let Checkpoint { applied, touched, catalog, .. } = Checkpoint::load(&directory)?;
    let folder = directory.journal();
    fs::create_dir_all(&folder).doing("create", &folder)?;
    let (names, inventory) = (Name::list(&folder)?, Inventory::of(&folder));
    if inventory.is_outdated(&names, applied) {
        directory.clear_stamped()?;
    }
    let missing = inventory.missing(&names, applied)?;
    let missing = missing.iter().map(|name| folder.join(name.path.file_name().unwrap_or_default())).collect();
    let (joined, draft) = (Name::new(&folder, names.last().map_or(1, |name| name.number + 1)), folder.join(DRAFT));
    let mut file = File::create(&draft).doing("create", &draft)?;
    let mut salvaged = Salvaged { missing, ..Salvaged::default() };
    let (mut last, mut stated) = (applied, applied.max(touched));
    let mut epoch_number = catalog.epochs().last().map_or(1, |epoch| epoch.number);
    let mut unused_keyspace = catalog.unused_keyspace();
    for name in &names {
        let bytes = name.read()?;
        for batch in name.batches(&bytes) {
            stated = stated.max(batch.header.synced);
            let Some(run) = batch.entries.filter(|run| batch.header.last > last && check(run).is_ok()) else {
                continue;
            };
            let mut out = Batch::buffer(run.len());
            if batch.header.after > last {
                if salvaged.lost.is_empty() {
                    fork(last.next(), epoch_number, 0, &mut out);
                }
                salvaged.lost.push(last.0 + 1..=batch.header.after.0);
            }
            for (entry, bytes) in entries(after(run, last)) {
                match entry.change {
                    // The entry that said whose keyspace this is was lost, and the id will be used again.
                    Change::Stored { keyspace, .. } if keyspace >= unused_keyspace => {
                        extend(&mut salvaged.lost, entry.sequence);
                        continue;
                    }
                    Change::Keyspace { id, .. } => unused_keyspace.0 = id.0 + 1,
                    Change::Epoch { number, version_floor, .. } if !salvaged.lost.is_empty() => {
                        fork(entry.sequence, number, version_floor, &mut out);
                        continue;
                    }
                    Change::Epoch { number, .. } => epoch_number = number,
                    _ => {}
                }
                out.extend_from_slice(bytes);
                salvaged.entries_kept += 1;
            }
            joined.seal(Header { after: last, last: batch.header.last, synced: last }, &mut out);
            file.write_all(&out).doing("write", &draft)?;
            last = batch.header.last;
        }
    }
    // A log that has only lost its end is still the same log, unless the store has some of that end.
    if touched > last {
        let mut out = Batch::buffer(0);
        fork(last.next(), epoch_number, 0, &mut out);
        joined.seal(Header { after: last, last: touched, synced: last }, &mut out);
        file.write_all(&out).doing("write", &draft)?;
    }
    if stated > last {
        salvaged.lost.push(last.0 + 1..=stated.0);
    }
    if salvaged.lost.is_empty() {
        inventory.reset(names.iter())?;
        return fs::remove_file(&draft).doing("remove", &draft).map(|()| salvaged);
    }
    file.sync_all().and_then(|()| fs::rename(&draft, &joined.path)).doing("write", &joined.path)?;
    sync_directory(&folder)?;
    let aside = path.join(format!("journal-damaged-{}", joined.number));
    fs::create_dir_all(&aside).doing("create", &aside)?;
    inventory.reset([&joined].into_iter())?;
    for name in &names {
        fs::rename(&name.path, aside.join(name.path.file_name().unwrap_or_default())).doing("move", &name.path)?;
    }
    sync_directory(&folder)?;
    Ok(Salvaged { originals: Some(aside), ..salvaged })
}

/// Appends an entry that opens an epoch which no other log has.
fn fork(sequence: Sequence, number: u64, version_floor: u64, out: &mut Vec<u8>) {
    Entry { sequence, change: Change::Epoch { number, id: fastrand::u64(1..), version_floor } }.encode(out);
}

fn extend(ranges: &mut Vec<RangeInclusive<u64>>, sequence: Sequence) {
    let start = ranges.pop_if(|range| range.end() + 1 >= sequence.0).map_or(sequence.0, |range| *range.start());
    ranges.push(start..=sequence.0);
}
