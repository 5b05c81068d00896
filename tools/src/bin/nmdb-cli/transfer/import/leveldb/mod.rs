//! Reads a LevelDB directory, from a copy, because opening one rewrites its files.

mod checksums;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nmdb_backend::Record;
use rusty_leveldb::{DB, LdbIterator, Options};

use super::Sink;

const REMEDY: &str = "LevelDB's own repair, run on a copy, keeps what is whole";

pub fn import(path: &Path, sink: &mut Sink<'_>) -> Result<()> {
    ensure!(path.join("CURRENT").is_file(), "this directory is not a LevelDB database");
    let copy = tempfile::tempdir()?;
    let mut unfinished = Vec::new();
    for file in fs::read_dir(path)? {
        let (path, name) = file.map(|file| (file.path(), file.file_name()))?;
        if !path.is_file() {
            continue;
        }
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let is_whole = match name.to_string_lossy().rsplit_once(['.', '-']) {
            Some((_, "ldb" | "sst")) if checksums::is_finished(&bytes) => checksums::check_table(&bytes).is_some(),
            Some((_, "ldb" | "sst")) => {
                unfinished.push(name.clone());
                true
            }
            Some((_, "log") | ("MANIFEST", _)) => checksums::check_log(&bytes).is_some(),
            _ => true,
        };
        ensure!(is_whole, "its file {} is damaged; {REMEDY}", name.display());
        let copied = fs::write(copy.path().join(name), bytes);
        copied.with_context(|| format!("cannot copy it to {}; set TMPDIR", copy.path().display()))?;
    }
    let mut database = DB::open(copy.path(), Options { create_if_missing: false, ..Options::default() })?;
    // A crash can leave a table unfinished. Opening has removed it, unless the database needs it.
    for name in unfinished {
        let is_needed = fs::read(copy.path().join(&name)).is_ok_and(|table| !checksums::is_finished(&table));
        ensure!(!is_needed, "its file {} is cut short; {REMEDY}", name.display());
    }
    let mut records = database.new_iter()?;
    while let Some((key, value)) = records.next() {
        sink.store(0, &key, Record::new(&value))?;
    }
    Ok(())
}
