//! Reads a LevelDB directory, from a copy, because opening one rewrites its files.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nmdb_backend::Record;
use rusty_leveldb::{DB, LdbIterator, Options};

use super::Sink;

pub fn import(path: &Path, sink: &mut Sink<'_>) -> Result<()> {
    ensure!(path.join("CURRENT").is_file(), "this directory is not a LevelDB database");
    let copy = tempfile::tempdir()?;
    for file in fs::read_dir(path)? {
        let file = file?;
        if file.path().is_file() {
            let copied = fs::copy(file.path(), copy.path().join(file.file_name()));
            copied.with_context(|| format!("cannot copy it to {}; set TMPDIR", copy.path().display()))?;
        }
    }
    let mut database = DB::open(copy.path(), Options { create_if_missing: false, ..Options::default() })?;
    let mut records = database.new_iter()?;
    while let Some((key, value)) = records.next() {
        sink.store(0, &key, Record::new(&value))?;
    }
    Ok(())
}
