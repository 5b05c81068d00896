//! How the limit on open files is shared between connections and the process's own files.

use nix::sys::resource::{Resource, getrlimit};

/// Beside the clients' connections: the listeners, the files that are open from the start, and the status page's visitors.
const SPARE_FILES: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileLimit(pub u64);

impl FileLimit {
    /// That of this process.
    pub fn current() -> Self {
        Self(getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft))
    }

    /// The least limit that has room for so many connections.
    pub fn for_connections(count: u64) -> Self {
        let enough = (count..u64::MAX).map(Self).find(|limit| limit.connections_max() >= count);
        enough.unwrap_or(Self(u64::MAX))
    }

    /// No connection is accepted on this descriptor or a higher one. The kernel gives out the lowest that is free, so the
    /// rest are left for the journal, the store and links to other servers, whatever takes the lower ones.
    pub fn first_reserved(self) -> u64 {
        self.0 - (self.0 / 16).clamp(64, 2048).min(self.0 / 3)
    }

    pub fn connections_max(self) -> u64 {
        self.first_reserved() - SPARE_FILES.min(self.0 / 3)
    }
}

#[cfg(test)]
mod tests {
    use super::FileLimit;

    #[test]
    fn connections_leave_files_over_at_any_limit() {
        let limits = [0, 64, 256, 1024, 1 << 20];
        assert_eq!(limits.map(|limit| FileLimit(limit).connections_max()), [0, 22, 128, 896, 1_046_464]);
        assert_eq!([128, 20_000, u64::MAX].map(|count| FileLimit::for_connections(count).0), [256, 21_401, u64::MAX]);
    }
}
