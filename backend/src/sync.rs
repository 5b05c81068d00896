//! Making the names in a directory durable.

use std::fs::File;
use std::path::Path;

use crate::error::{Doing, Result};

pub fn sync_directory(path: &Path) -> Result<()> {
    File::open(path).and_then(|directory| directory.sync_all()).doing("sync", path)
}
