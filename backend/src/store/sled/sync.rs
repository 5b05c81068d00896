//! Makes what sled takes for stable really survive a power cut.
//!
//! sled 0.34 calls `sync_file_range` after each write to its log, which commits neither the file's
//! metadata nor the drive's cache, and it never syncs its blob files. It then reuses the space of
//! older copies, so a power cut could lose records that were synced long ago. A sync of our own
//! after `flush` comes too late for that, so this module defines the symbol that sled links to.
//!
//! Soundness: the signature is the C library's, and nothing else in the process calls the function.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint};

#[unsafe(no_mangle)]
extern "C" fn sync_file_range(file: c_int, _offset: i64, _bytes: i64, _flags: c_uint) -> c_int {
    let path = std::fs::read_link(format!("/proc/self/fd/{file}"));
    #[cfg(test)]
    tests::CALLS.lock().unwrap().extend(path.as_ref().cloned());
    // Blobs are rare, as long records are stored in chunks. `syncfs` waits for other programs too.
    let blobs = path.and_then(|path| std::fs::read_dir(path.with_file_name("blobs")));
    let has_no_blobs = blobs.is_ok_and(|mut blobs| blobs.next().is_none());
    // SAFETY: both calls take any descriptor, and touch no memory of ours.
    unsafe { if has_no_blobs { libc::fdatasync(file) } else { libc::syncfs(file) } }
}

#[cfg(test)]
pub mod tests {
    use std::path::{Path, PathBuf};
    use std::sync::Mutex;

    /// The file of each call.
    pub static CALLS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

    pub fn calls_in(folder: &Path) -> usize {
        let folder = folder.canonicalize().unwrap();
        CALLS.lock().unwrap().iter().filter(|path| path.starts_with(&folder)).count()
    }

    #[test]
    fn sled_links_to_this_definition() {
        let folder = tempfile::tempdir().unwrap();
        let db = sled::open(folder.path()).unwrap();
        let before = calls_in(folder.path());
        db.insert("key", "value").unwrap();
        db.flush().unwrap();
        assert!(calls_in(folder.path()) > before);
    }
}
