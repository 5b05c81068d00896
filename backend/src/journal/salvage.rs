//! Keeping what is still readable of a damaged journal.

use std::fs::{self, File};
use std::io::Write;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::recover::after;
use super::segment::{Header, Name};
use super::{Batch, DRAFT};
use crate::checkpoint::Checkpoint;
use crate::directory::{Directory, sync_directory};
use crate::entry::{check, entries};
use crate::error::{Doing, Result};
use crate::{Change, Sequence};

#[derive(Debug, Default)]
pub struct Salvaged {
    pub entries_kept: u64,
    /// Sequences whose writes are gone. Their keys have the values that they had before.
    pub lost: Vec<RangeInclusive<u64>>,
    /// Where the original segments are now, if anything was lost.
    pub originals: Option<PathBuf>,
}

/// Joins the readable batches into one new segment, and then moves the old ones aside.
pub fn salvage(path: &Path) -> Result<Salvaged> {
    let directory = Directory::open_existing(path)?;
    let Checkpoint { applied, catalog, .. } = Checkpoint::load(&directory)?;
    let folder = directory.journal();
    let names = Name::list(&folder)?;
    let (joined, draft) = (Name::new(&folder, names.last().map_or(1, |name| name.number + 1)), folder.join(DRAFT));
    let mut file = File::create(&draft).doing("create", &draft)?;
    let mut salvaged = Salvaged::default();
    let (mut last, mut stated) = (applied, applied);
    let mut unused_keyspace = catalog.unused_keyspace();
    for name in &names {
        let bytes = name.read()?;
        for batch in name.batches(&bytes) {
            stated = stated.max(batch.header.synced);
            let Some(run) = batch.entries.filter(|run| batch.header.last > last && check(run).is_ok()) else {
                continue;
            };
            if batch.header.after > last {
                salvaged.lost.push(last.0 + 1..=batch.header.after.0);
            }
            let mut out = Batch::buffer(run.len());
            for (entry, bytes) in entries(after(run, last)) {
                match entry.change {
                    // The entry that said whose keyspace this is was lost, and the id will be used again.
                    Change::Stored { keyspace, .. } if keyspace >= unused_keyspace => {
                        extend(&mut salvaged.lost, entry.sequence);
                        continue;
                    }
                    Change::Keyspace { id, .. } => unused_keyspace.0 = id.0 + 1,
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
    if stated > last {
        salvaged.lost.push(last.0 + 1..=stated.0);
    }
    if salvaged.lost.is_empty() {
        return fs::remove_file(&draft).doing("remove", &draft).map(|()| salvaged);
    }
    file.sync_all().and_then(|()| fs::rename(&draft, &joined.path)).doing("write", &joined.path)?;
    sync_directory(&folder)?;
    let aside = path.join(format!("journal-damaged-{}", joined.number));
    fs::create_dir_all(&aside).doing("create", &aside)?;
    for name in &names {
        fs::rename(&name.path, aside.join(name.path.file_name().unwrap_or_default())).doing("move", &name.path)?;
    }
    sync_directory(&folder)?;
    Ok(Salvaged { originals: Some(aside), ..salvaged })
}

fn extend(ranges: &mut Vec<RangeInclusive<u64>>, sequence: Sequence) {
    let start = ranges.pop_if(|range| range.end() + 1 >= sequence.0).map_or(sequence.0, |range| *range.start());
    ranges.push(start..=sequence.0);
}
