//! The process's memory as the kernel sees it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::unistd::{SysconfVar, sysconf};

pub struct Resident {
    statm: File,
    page_bytes: usize,
}

impl Resident {
    /// `None` without `/proc`.
    pub fn open() -> Option<Self> {
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize;
        Some(Self { statm: File::open("/proc/self/statm").ok()?, page_bytes })
    }

    /// The resident memory that is not a file's, as the program's code is. It takes a microsecond or two.
    pub fn private_bytes(&self) -> Option<usize> {
        let mut text = [0; 160];
        let length = self.statm.read_at(&mut text, 0).ok()?;
        let mut pages = str::from_utf8(&text[..length]).ok()?.split(' ').map(|word| word.parse::<usize>().ok());
        let (resident, of_files) = (pages.nth(1)??, pages.next()??);
        Some(resident.saturating_sub(of_files) * self.page_bytes)
    }
}

/// Gives the allocator's free pages back to the kernel. It can take milliseconds.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: it touches only memory that is free, under the allocator's own locks.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// `trim_heap` for a side thread that has just freed up to `bytes`. glibc does not trim the free end of a
/// thread's own heap, so a block is held beyond it meanwhile.
pub fn trim_own_heap(bytes: usize) {
    /// Small enough to come from the heap, and not from a mapping of its own.
    const BLOCK_BYTES: usize = 100 << 10;
    let blocks: Vec<_> = (0..bytes / BLOCK_BYTES).map(|_| Vec::<u8>::with_capacity(BLOCK_BYTES)).collect();
    let last = std::hint::black_box(blocks).pop();
    trim_heap();
    drop(last);
}
