//! Anonymous memory that grows without copying and gives pages back to the kernel.
//!
//! Soundness: a `Region` is the only owner of its mapping, every byte of which is readable,
//! writable and initialised (fresh pages are zero). Whatever moves or clears it takes `&mut self`,
//! so no slice of it is alive then.
#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

/// A multiple of every page size that Linux uses by default.
const ALIGNMENT: usize = 64 << 10;
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

pub struct Region {
    start: NonNull<[u64; 4]>,
    bytes: usize,
}

// SAFETY: the mapping has one owner, like a `Vec<u8>`.
unsafe impl Send for Region {}

impl Default for Region {
    fn default() -> Self {
        Self { start: NonNull::dangling(), bytes: 0 }
    }
}

impl Region {
    /// Makes the region at least `bytes` long. Pages take memory only once they are written.
    pub fn reserve(&mut self, bytes: usize) -> io::Result<()> {
        if bytes <= self.bytes {
            return Ok(());
        }
        let unit = if bytes >= HUGE_PAGE_BYTES { HUGE_PAGE_BYTES } else { ALIGNMENT };
        let bytes = bytes.max(2 * self.bytes).next_multiple_of(unit);
        let start = if self.bytes == 0 {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: a new mapping at an address of the kernel's choice touches nothing of ours.
            unsafe { libc::mmap(std::ptr::null_mut(), bytes, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) }
        } else {
            // SAFETY: this is our whole mapping, and `&mut self` shows that nothing points into it.
            unsafe { libc::mremap(self.start.as_ptr().cast(), self.bytes, bytes, libc::MREMAP_MAYMOVE) }
        };
        let mapped = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        self.start = mapped.ok_or_else(io::Error::last_os_error)?;
        if std::mem::replace(&mut self.bytes, bytes) == 0 {
            self.use_huge_pages(false);
        }
        Ok(())
    }

    /// Gives back the whole pages inside `range`. They read as zero afterwards.
    pub fn release(&mut self, range: Range<usize>) {
        // SAFETY: `sysconf` only reads a constant.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let (start, end) = (range.start.next_multiple_of(page), range.end.min(self.bytes) / page * page);
        if start < end {
            self.advise(start..end, libc::MADV_DONTNEED);
        }
    }

    pub fn use_huge_pages(&mut self, wanted: bool) {
        self.advise(0..self.bytes, if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE });
    }

    /// Asks only for the huge pages that `bytes` would fill. The region can't grow after this.
    pub fn use_huge_pages_up_to(&mut self, bytes: usize) {
        self.advise(0..bytes / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES, libc::MADV_HUGEPAGE);
    }

    fn advise(&mut self, range: Range<usize>, advice: libc::c_int) {
        let part = &mut self[range];
        // SAFETY: `part` is borrowed exclusively, and none of our advice does more than zero it.
        // A refusal costs only speed or memory.
        unsafe { libc::madvise(part.as_mut_ptr().cast(), part.len(), advice) };
    }

    #[inline]
    pub fn quads(&self) -> &[[u64; 4]] {
        // SAFETY: see the module's head; `start` is aligned, and any bytes are valid words.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.bytes / size_of::<[u64; 4]>()) }
    }

    #[inline]
    pub fn quads_mut(&mut self) -> &mut [[u64; 4]] {
        // SAFETY: as in `quads`, and `&mut self` makes the borrow exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.bytes / size_of::<[u64; 4]>()) }
    }

    /// Starts to bring the cache line at `offset` into the processor.
    #[inline]
    pub fn prefetch(&self, offset: usize) {
        let address = self.start.as_ptr().cast::<i8>().wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch never faults, whatever the address, and SSE is part of x86-64.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
}

impl Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: see the module's head.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.bytes) }
    }
}

impl DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: see the module's head; `&mut self` makes the borrow exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr().cast(), self.bytes) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.bytes > 0 {
            // SAFETY: this is our whole mapping, and nothing points into it any more.
            unsafe { libc::munmap(self.start.as_ptr().cast(), self.bytes) };
        }
    }
}
