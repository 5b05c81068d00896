//! Writing a file that appears under its name only when it is whole and synced. An earlier one stays until then.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

pub fn folder(path: &Path) -> &Path {
    path.parent().filter(|folder| folder != &Path::new("")).unwrap_or(Path::new("."))
}

pub fn begin(path: &Path, prefix: &str) -> Result<NamedTempFile> {
    ensure!(
        !path.exists() || path.is_file(),
        "{} is not a regular file; give the path of a file to write",
        path.display()
    );
    let folder = folder(path);
    ensure!(folder.is_dir(), "cannot write {}: there is no folder {}; make it first", path.display(), folder.display());
    let draft = tempfile::Builder::new().prefix(prefix).tempfile_in(folder);
    draft.with_context(|| format!("cannot write {}", path.display()))
}

/// Returns the file's size.
pub fn finish(draft: NamedTempFile, path: &Path) -> Result<u64> {
    let finish = || {
        draft.as_file().sync_all()?;
        let bytes = draft.persist(path)?.metadata()?.len();
        File::open(folder(path))?.sync_all().map(|()| bytes)
    };
    finish().with_context(|| format!("cannot write {}", path.display()))
}
