//! What can go wrong with a database directory.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("{} is in use by another nmdb process; stop that one, or choose another directory with -d", .0.display())]
    InUse(PathBuf),
    #[error(
        "{} is not a database directory of this nmdb; if the original nmdb made it, start with a new directory and \
         load it with `nmdb-cli import`", .0.display()
    )]
    Foreign(PathBuf),
    #[error("{} has format version {found:?}, and this release reads version {known}; use a newer nmdb", path.display())]
    Format { path: PathBuf, found: String, known: u32 },
    #[error("{0} holds a {found} store, not {wanted}; start with `-b {found}`, or move its data with `nmdb --convert-to {wanted} -d {0}`", path.display())]
    OtherStore { path: PathBuf, found: String, wanted: &'static str },
    #[error(
        "the journal is damaged in {} at offset {offset}, before its last synced write; restore a backup, or keep what \
         is still readable with `nmdb --salvage -d {}`", path.display(), directory.display()
    )]
    Journal { path: PathBuf, offset: u64, directory: PathBuf },
    #[error(
        "the journal's segment {} is missing; put it back, restore a backup, or go on without its writes after \
         `nmdb --salvage -d {}`", path.display(), directory.display()
    )]
    MissingSegment { path: PathBuf, directory: PathBuf },
    #[error(
        "the store is damaged: {0}; repair it from a mirror, restore a backup, or stop nmdb and keep what is still \
         readable with `nmdb --salvage`"
    )]
    Corrupt(String),
    #[error("{} is damaged or missing; restore a backup", .0.display())]
    Damaged(PathBuf),
    #[error("no space left {0}, or delete keys")]
    NoSpace(String),
    #[error(
        "the key that starts with \"{start}\" has {bytes} bytes, and {store} holds at most {bytes_max}; delete or rename it"
    )]
    LongKey { start: String, bytes: usize, store: &'static str, bytes_max: usize },
    #[error("the store failed: {0}")]
    Store(String),
    #[error("the kernel refuses more memory: {0}; lower --memory")]
    Memory(io::Error),
}

impl Error {
    /// It names no key, since the status and the other tenants' errors repeat it. A salvage does.
    pub(crate) fn broken_record(key: &crate::StoredKey) -> Self {
        Self::Corrupt(format!("a value in slot {} cannot be read", key.slot().0))
    }

    pub(crate) fn store_not_open() -> Self {
        Self::Store("it is not open".into())
    }

    /// A store's I/O error. One that says that a file ends too soon or makes no sense is damage.
    pub(crate) fn of_store(cause: &io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::UnexpectedEof => Self::Corrupt("one of its files is cut short".into()),
            io::ErrorKind::NotFound => Self::Corrupt("one of its files is missing".into()),
            io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => {
                Self::Corrupt(format!("one of its files is garbled ({cause})"))
            }
            _ => Self::Store(cause.to_string()),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

pub trait Doing<T> {
    /// Adds to an I/O error what was being done, and to which file.
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for std::result::Result<T, E> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { action, path: path.to_owned(), cause: cause.into() })
    }
}
