//! Threads that give way to the event loop.

/// Each is what it adds to a thread's niceness.
pub enum Rank {
    /// It is one of a few, and writers may be waiting for it.
    Upkeep = 3,
    /// On a core that it shares with all the readers of the store, the loop still gets a fifth of the time.
    Reader = 10,
}

/// Lowers the calling thread's priority, and keeps it from displacing another thread when it wakes.
#[allow(unsafe_code)]
pub fn give_way(rank: Rank) {
    // SAFETY: on Linux both calls concern only this thread, and the parameter outlives the call. A refusal costs only
    // latency.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        libc::nice(rank as libc::c_int);
    }
}
