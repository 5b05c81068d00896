//! Cutting off a tail that the primary does not have.
//!
//! Segments go or shrink from the newest back, each in one step, so a crash leaves a whole journal
//! that is only longer than it should be.

use std::fs::{self, File};
use std::io::Write;

use super::segment::{Header, Name};
use super::{Batch, DRAFT, Inventory, Journal};
use crate::Sequence;
use crate::entry::entries;
use crate::error::{Doing, Result};
use crate::sync::sync_directory;

impl Journal {
    /// Removes every entry after `keep` from the files. The appender must have stopped, and the
    /// journal must be opened again afterwards.
    pub fn cut(&mut self, keep: Sequence) -> Result<()> {
        self.sync()?;
        for name in self.used.iter().rev().take_while(|used| used.last > keep).map(|used| &used.name) {
            let kept = kept_part(name, &name.read()?, keep);
            if kept.is_empty() {
                Inventory::of(&self.folder).remove(name)?;
                fs::remove_file(&name.path).doing("remove", &name.path)?;
            } else {
                let draft = self.folder.join(DRAFT);
                let mut file = File::create(&draft).doing("create", &draft)?;
                file.write_all(&kept).and_then(|()| file.sync_all()).doing("write", &draft)?;
                fs::rename(&draft, &name.path).doing("replace", &name.path)?;
            }
            sync_directory(&self.folder)?;
        }
        Ok(())
    }
}

fn kept_part(name: &Name, bytes: &[u8], keep: Sequence) -> Vec<u8> {
    let Some(first_cut) = name.batches(bytes).find(|batch| batch.header.last > keep) else { return bytes.to_vec() };
    let mut kept = bytes[..first_cut.start].to_vec();
    let (mut shortened, mut last) = (Batch::buffer(0), None);
    for (entry, bytes) in entries(first_cut.entries.unwrap_or_default()).take_while(|(entry, _)| entry.sequence <= keep)
    {
        shortened.extend_from_slice(bytes);
        last = Some(entry.sequence);
    }
    if let Some(last) = last {
        name.seal(Header { last, ..first_cut.header }, &mut shortened);
        kept.extend(shortened);
    }
    kept
}
