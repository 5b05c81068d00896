//! What the event loop asks of the kernel's scheduler.

/// The kernel's shortest.
const SLICE_NS: u64 = 100_000;

/// Gives the calling thread a short time slice. It gets no more of the processor for that, but when it wakes it
/// displaces a thread with a longer one, such as the database thread or a backup on the same core. Kernels before
/// 6.12 ignore it, and a policy or niceness that the operator has chosen stays.
#[allow(unsafe_code)]
pub fn wake_promptly() {
    // SAFETY: all zeros is a valid `sched_attr`, and both calls keep within the size that they are given.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let has_read = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of_val(&attributes), 0) == 0;
        if has_read && attributes.sched_policy == libc::SCHED_OTHER as u32 && attributes.sched_nice >= 0 {
            // The flag keeps later threads from inheriting the slice. It would also reset a negative niceness.
            (attributes.sched_runtime, attributes.sched_flags) = (SLICE_NS, libc::SCHED_FLAG_RESET_ON_FORK as u64);
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}
