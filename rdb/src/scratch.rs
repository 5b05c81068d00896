//! Pages that may outgrow memory. Beyond a limit they go to two temporary files, which have no names.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use foldhash::HashMap;
use nix::sys::statvfs::fstatvfs;
use nmdb_backend::page::{self, Home, PageStore, Stop};

/// The files never take this last part of their disk, which others may need more.
const FREE_BYTES_MIN: u64 = 64 << 20;
/// What a page in memory takes beside its bytes.
const PAGE_OVERHEAD_BYTES: usize = 96;

struct Page {
    /// `None` if it is deleted.
    bytes: Option<Vec<u8>>,
    is_changed: bool,
}

/// The pages of one collection. A failure of the files halts with the `io::Error`.
pub struct ScratchPages {
    id: u64,
    directory: PathBuf,
    pages: HashMap<u64, Page>,
    bytes: usize,
    bytes_max: usize,
    highest: u64,
    files: Option<Files>,
}

struct Files {
    /// For each page number: where the page is, its length plus one or else 0, and the room that it has.
    places: File,
    data: File,
    end: u64,
}

impl Files {
    fn place(&self, number: u64) -> io::Result<[u64; 3]> {
        let mut place = [[0; 8]; 3];
        match self.places.read_exact_at(place.as_flattened_mut(), 24 * number) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok([0; 3]),
            outcome => outcome.map(|()| place.map(u64::from_le_bytes)),
        }
    }

    fn read(&self, number: u64) -> io::Result<Option<Vec<u8>>> {
        let [offset, stated @ (1..), _] = self.place(number)? else { return Ok(None) };
        let mut bytes = vec![0; stated as usize - 1];
        self.data.read_exact_at(&mut bytes, offset).map(|()| Some(bytes))
    }

    fn write(&mut self, number: u64, bytes: Option<&[u8]>) -> io::Result<()> {
        let ([mut offset, _, mut room], length) = (self.place(number)?, bytes.map_or(0, <[u8]>::len) as u64);
        if length > room {
            (offset, room) = (self.end, length.next_power_of_two().min(length + length / 8 + 1024));
            self.end += room;
        }
        self.data.write_all_at(bytes.unwrap_or_default(), offset)?;
        let place = [offset, length + u64::from(bytes.is_some()), room].map(u64::to_le_bytes);
        self.places.write_all_at(place.as_flattened(), 24 * number)
    }
}

impl ScratchPages {
    /// The collection gets this id with its first page. About `bytes_max` are kept in memory.
    pub fn new(id: u64, directory: PathBuf, bytes_max: usize) -> Self {
        Self { id, directory, pages: HashMap::default(), bytes: 0, bytes_max, highest: 0, files: None }
    }

    /// No page has a higher number.
    pub fn highest(&self) -> u64 {
        self.highest
    }

    pub fn get(&mut self, number: u64) -> page::Result<Option<&[u8]>> {
        Ok(self.page(number)?.bytes.as_deref())
    }

    fn halt(&self, error: io::Error) -> Stop {
        let message = format!("cannot use a temporary file in {}: {error}", self.directory.display());
        Stop::Halted(Box::new(io::Error::new(error.kind(), message)))
    }

    fn spill(&mut self) -> io::Result<()> {
        let open = || tempfile::tempfile_in(&self.directory);
        let files =
            self.files.take().map_or_else(|| io::Result::Ok(Files { places: open()?, data: open()?, end: 0 }), Ok)?;
        let files = self.files.insert(files);
        let disk = fstatvfs(&files.data)?;
        if disk.blocks() > 0 && disk.blocks_available() * disk.fragment_size() < FREE_BYTES_MIN + self.bytes as u64 {
            return Err(io::Error::new(io::ErrorKind::StorageFull, "its disk is nearly full"));
        }
        let mut changed: Vec<_> = self.pages.drain().filter(|(_, page)| page.is_changed).collect();
        changed.sort_unstable_by_key(|(number, _)| *number);
        self.bytes = 0;
        changed.iter().try_for_each(|(number, page)| files.write(*number, page.bytes.as_deref()))
    }

    fn keep(&mut self, number: u64, page: Page) -> page::Result {
        let weight = |page: &Page| PAGE_OVERHEAD_BYTES + page.bytes.as_ref().map_or(0, Vec::capacity);
        self.bytes -= self.pages.remove(&number).as_ref().map_or(0, weight);
        if self.bytes > self.bytes_max {
            self.spill().map_err(|error| self.halt(error))?;
        }
        self.bytes += weight(&page);
        self.pages.insert(number, page);
        Ok(())
    }

    fn page(&mut self, number: u64) -> page::Result<&mut Page> {
        if !self.pages.contains_key(&number) {
            let read = self.files.as_ref().map_or(Ok(None), |files| files.read(number));
            self.keep(number, Page { bytes: read.map_err(|error| self.halt(error))?, is_changed: false })?;
        }
        self.pages.get_mut(&number).ok_or(Stop::Damaged)
    }
}

impl PageStore for ScratchPages {
    fn make_home(&mut self, home: &mut Home) -> page::Result {
        home.id = self.id;
        Ok(())
    }

    fn read(&mut self, _: &Home, number: u64) -> page::Result<&[u8]> {
        self.get(number)?.ok_or(Stop::Damaged)
    }

    fn preload(&mut self, _: &Home, _: &mut dyn Iterator<Item = u64>) -> page::Result {
        Ok(())
    }

    fn splice(&mut self, _: &Home, number: u64, at: Range<usize>, with: &[&[u8]]) -> page::Result {
        let Page { bytes: Some(bytes), is_changed } = self.page(number)? else { return Err(Stop::Damaged) };
        let before = bytes.capacity();
        page::splice(bytes, at, with);
        *is_changed = true;
        let growth = bytes.capacity() - before;
        self.bytes += growth;
        Ok(())
    }

    fn write(&mut self, _: &Home, number: u64, bytes: Option<&[u8]>) -> page::Result {
        self.highest = self.highest.max(number);
        self.keep(number, Page { bytes: bytes.map(Vec::from), is_changed: true })
    }
}
