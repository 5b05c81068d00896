//! An empty file for each segment, in a folder of their own, so that a segment that vanishes is missed.
//!
//! It is made after its segment and removed before it. Being empty, it needs no room on a full disk.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::segment::Name;
use crate::Sequence;
use crate::error::{Doing, Result};
use crate::sync::sync_directory;

const FOLDER: &str = "segments";

pub struct Inventory(PathBuf);

impl Inventory {
    /// That of the journal in the folder `journal`.
    pub fn of(journal: &Path) -> Self {
        Self(journal.with_file_name(FOLDER))
    }

    pub fn add(&self, name: &Name) -> Result<()> {
        let path = self.path(name);
        fs::create_dir_all(&self.0).and_then(|()| File::create(&path)).map(drop).doing("create", &path)
    }

    pub fn remove(&self, name: &Name) -> Result<()> {
        let path = self.path(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.doing("remove", &path).and_then(|()| sync_directory(&self.0)),
        }
    }

    pub fn clear(&self) -> Result<()> {
        self.list()?.iter().try_for_each(|name| self.remove(name))
    }

    /// Whether a segment that matters was written without being listed, as by release 1.0.0 after a downgrade.
    pub fn is_outdated(&self, present: &[Name], applied: Sequence) -> bool {
        let needed_from = first_needed(present, applied);
        let mut needed = present.iter().filter(|name| name.number >= needed_from);
        needed.any(|name| !self.path(name).exists() && name.first_header().is_some())
    }

    /// The segments that are not among `present`, and may have held anything after `applied`.
    pub fn missing(&self, present: &[Name], applied: Sequence) -> Result<Vec<Name>> {
        if self.is_outdated(present, applied) {
            return Ok(Vec::new());
        }
        let needed_from = first_needed(present, applied);
        let is_present = |listed: &Name| present.iter().any(|name| name.path.file_name() == listed.path.file_name());
        let mut listed = self.list()?;
        listed.retain(|name| name.number >= needed_from && !is_present(name));
        Ok(listed)
    }

    /// Makes it list just these. One that cannot be added goes unlisted, which stops nothing.
    pub fn reset<'a>(&self, present: impl Iterator<Item = &'a Name> + Clone) -> Result<()> {
        for listed in self.list()? {
            if !present.clone().any(|name| self.path(name) == listed.path) {
                self.remove(&listed)?;
            }
        }
        present.for_each(|name| drop(self.add(name)));
        Ok(())
    }

    /// Release 1.0.0 kept none.
    fn list(&self) -> Result<Vec<Name>> {
        if self.0.is_dir() { Name::list(&self.0) } else { Ok(Vec::new()) }
    }

    fn path(&self, name: &Name) -> PathBuf {
        self.0.join(name.path.file_name().unwrap_or_default())
    }
}

/// The number of the oldest segment that may hold anything after `applied`.
fn first_needed(present: &[Name], applied: Sequence) -> u64 {
    let is_applied = |name: &&Name| name.first_header().is_some_and(|first| first.after <= applied);
    present.iter().rfind(is_applied).map_or(0, |name| name.number)
}
