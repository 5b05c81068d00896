//! The database directory: its format version, its lock, and durable changes to its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::sys::statvfs::fstatvfs;

use crate::error::{Doing, Error, Result};
use crate::store::{STORES, StoreKind, bytes_on_disk};
use crate::sync::sync_directory;

/// The newest format. A directory has the first until its log needs more.
pub const FORMAT_VERSION: u32 = 2;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "nmdb database format ";
const STORE_PREFIX: &str = "store ";
const STAMPED_FILE: &str = "stamped";
/// Between two measurements of the files lies this, with a limit and without, and at least some times what the last took.
const LIMITED_PAUSE: Duration = Duration::from_millis(5);
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_FACTOR: u32 = 20;

/// An open directory. No other process can open it while this lives.
pub struct Directory {
    path: PathBuf,
    /// The lock is on the directory itself.
    handle: File,
    /// As its file states it.
    format: AtomicU32,
    bytes_max: Option<u64>,
    /// Until when it holds, and what the files took.
    measured: Mutex<Option<(Instant, u64)>>,
}

impl Directory {
    /// Opens the directory, and makes it if it is missing. `populate` writes the first files of a new one.
    pub fn open(path: &Path, kind: &StoreKind, populate: fn(&Self) -> Result<()>) -> Result<Self> {
        // The original's databases are single files, or for LevelDB a directory with this one.
        if path.is_file() || path.join("CURRENT").exists() {
            return Err(Error::Foreign(path.to_owned()));
        }
        fs::create_dir_all(path).doing("create", path)?;
        let directory = Self::lock(path)?;
        match directory.stated_store()? {
            Some(found) if found == kind.name => {}
            Some(found) => return Err(Error::OtherStore { path: path.to_owned(), found, wanted: kind.name }),
            None => directory.initialise(kind, populate)?,
        }
        Ok(directory)
    }

    /// Opens a directory that must already hold a database.
    pub fn open_existing(path: &Path) -> Result<Self> {
        let directory = Self::lock(path)?;
        directory.stated_store()?.map(|_| directory).ok_or_else(|| Error::Foreign(path.to_owned()))
    }

    fn lock(path: &Path) -> Result<Self> {
        let handle = File::open(path).doing("open", path)?;
        match handle.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                handle,
                format: AtomicU32::new(1),
                bytes_max: None,
                measured: Mutex::default(),
            }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(cause).doing("lock", path),
        }
    }

    /// Checks the format version and returns the store's name, or `None` in a new directory.
    fn stated_store(&self) -> Result<Option<String>> {
        let path = self.path.join(FORMAT_FILE);
        let text = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => String::from_utf8_lossy(&read.doing("read", &path)?).into_owned(),
        };
        let field = |prefix| text.lines().find_map(|line| line.strip_prefix(prefix)).map(str::trim);
        let found = field(FORMAT_PREFIX).unwrap_or(text.trim());
        let Ok(format @ 1..=FORMAT_VERSION) = found.parse() else {
            return Err(Error::Format { path, found: found.to_owned(), known: FORMAT_VERSION });
        };
        self.format.store(format, Ordering::Relaxed);
        field(STORE_PREFIX).map(|store| Some(store.to_owned())).ok_or(Error::Damaged(path))
    }

    /// The format file comes last, so a start that was cut short is simply repeated.
    fn initialise(&self, kind: &StoreKind, populate: fn(&Self) -> Result<()>) -> Result<()> {
        let journal = self.journal();
        fs::create_dir_all(&journal).doing("create", &journal)?;
        let is_store = |file: fs::DirEntry| file.file_name().to_string_lossy().starts_with("store-");
        let has_store = fs::read_dir(&self.path).doing("list", &self.path)?.flatten().any(is_store);
        if has_store || fs::read_dir(&journal).doing("list", &journal)?.next().is_some() {
            return Err(Error::Damaged(self.path.join(FORMAT_FILE)));
        }
        populate(self)?;
        self.state_format(1, kind)?;
        sync_directory(&self.path.join(".."))
    }

    fn state_format(&self, format: u32, kind: &StoreKind) -> Result<()> {
        let text = format!("{FORMAT_PREFIX}{format}\n{STORE_PREFIX}{}\n", kind.name);
        self.replace(FORMAT_FILE, text.as_bytes()).map(|()| self.format.store(format, Ordering::Relaxed))
    }

    pub fn format(&self) -> u32 {
        self.format.load(Ordering::Relaxed)
    }

    /// From here on, a release that knows only a lower format refuses the directory.
    pub fn raise_format(&self, format: u32) -> Result<()> {
        if format > self.format() { self.state_format(format, self.store_kind()?) } else { Ok(()) }
    }

    pub(crate) fn state_store(&self, kind: &StoreKind) -> Result<()> {
        self.state_format(self.format(), kind)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn store_kind(&self) -> Result<&'static StoreKind> {
        let stated = self.stated_store()?;
        let kind = STORES.iter().find(|kind| Some(kind.name) == stated.as_deref());
        kind.ok_or_else(|| Error::Damaged(self.path.join(FORMAT_FILE)))
    }

    /// Whether the store has a stamp that is no older than the checkpoint. Release 1.0.0 wrote none.
    pub(crate) fn is_stamped(&self) -> bool {
        self.path.join(STAMPED_FILE).exists()
    }

    /// Call it once the store in use has been synced with a stamp.
    pub(crate) fn set_stamped(&self) -> Result<()> {
        let path = self.path.join(STAMPED_FILE);
        if self.is_stamped() { Ok(()) } else { File::create(&path).map(drop).doing("create", &path) }
    }

    /// Call it if the store may have been written without a stamp.
    pub(crate) fn clear_stamped(&self) -> Result<()> {
        let path = self.path.join(STAMPED_FILE);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| self.handle.sync_all()).doing("remove", &path),
        }
    }

    pub fn journal(&self) -> PathBuf {
        self.path.join("journal")
    }

    /// Stores are numbered, so that a new one can be built beside the one in use.
    pub fn store(&self, number: u64) -> PathBuf {
        self.path.join(format!("store-{number}"))
    }

    /// Replaces a small file. After a power cut it is the old one or the new one, whole.
    pub fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        let (path, draft) = (self.path.join(name), self.path.join(format!("{name}.new")));
        let mut file = File::create(&draft).doing("create", &draft)?;
        file.write_all(content).and_then(|()| file.sync_all()).doing("write", &draft)?;
        fs::rename(&draft, &path).doing("replace", &path)?;
        self.handle.sync_all().doing("sync", &self.path)
    }

    /// Fails unless the disk has `bytes` free.
    pub fn require_space(&self, bytes: u64) -> Result<()> {
        if self.free_bytes()? >= bytes { Ok(()) } else { Err(self.no_space()) }
    }

    /// It names the limit that is nearer.
    pub(crate) fn no_space(&self) -> Error {
        let path = self.path.display();
        Error::NoSpace(match self.tighter_limit() {
            Some(limit) => format!("for {path} within the {limit} bytes of --disk; raise that"),
            None => format!("on the disk of {path}; free some"),
        })
    }

    /// The limit, if it leaves less room than the disk does.
    pub(crate) fn tighter_limit(&self) -> Option<u64> {
        self.bytes_max.filter(|_| self.free_on_disk().is_ok_and(|free| free > self.free_in_limit()))
    }

    /// From now on the disk counts as having this size, and as holding nothing else.
    pub(crate) fn limit_to(self, bytes_max: Option<u64>) -> Self {
        Self { bytes_max, ..self }
    }

    pub fn bytes_max(&self) -> Option<u64> {
        self.bytes_max
    }

    /// What all its files take, as of a moment ago.
    pub fn used_bytes(&self) -> u64 {
        let mut measured = self.measured.lock().unwrap_or_else(PoisonError::into_inner);
        let began = Instant::now();
        measured.take_if(|(until, _)| *until <= began);
        let measure = || {
            let (bytes, pause) =
                (bytes_on_disk(&self.path), if self.bytes_max.is_some() { LIMITED_PAUSE } else { PAUSE });
            (began + pause.max(PAUSE_FACTOR * began.elapsed()), bytes)
        };
        measured.get_or_insert_with(measure).1
    }

    /// Call it when the next `used_bytes` must see a change.
    pub(crate) fn measure_again(&self) {
        self.measured.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    fn free_in_limit(&self) -> u64 {
        self.bytes_max.map_or(u64::MAX, |limit| limit.saturating_sub(self.used_bytes()))
    }

    pub(crate) fn free_bytes(&self) -> Result<u64> {
        Ok(self.free_on_disk()?.min(self.free_in_limit()))
    }

    fn free_on_disk(&self) -> Result<u64> {
        let disk = fstatvfs(&self.handle).doing("measure", &self.path)?;
        Ok(disk.blocks_available().saturating_mul(disk.fragment_size()))
    }

    pub(crate) fn disk_bytes(&self) -> Result<u64> {
        let disk = fstatvfs(&self.handle).doing("measure", &self.path)?;
        Ok(disk.blocks().saturating_mul(disk.fragment_size()).min(self.bytes_max.unwrap_or(u64::MAX)))
    }
}
