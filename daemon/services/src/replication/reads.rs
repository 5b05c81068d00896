//! Reading the journal, the store and the caches for mirrors and backups.

use nmdb_backend::database::Database;
use nmdb_backend::{Entry, KeyspaceId, Sequence, StoredKey};
use nmdb_core::{Answer, Core, Pace, Part, Step, Values, Visit, Walk};
use nmdb_mirror::replication::{LinkId, Read, SLICE_BYTES};

/// Finding the start in a segment costs more than reading on, so the journal is read in larger slices.
const JOURNAL_SLICE_BYTES: usize = 4 * SLICE_BYTES;
const STORE_PACE: Pace = Pace { records: 512, bytes: SLICE_BYTES };
/// A slice of the cache ends after this many steps, if it is not full before.
const CACHE_STEPS: usize = 64;
const CACHE_PACE: Pace = Pace { records: 8, bytes: SLICE_BYTES };

enum PendingRead {
    Ready(Read),
    Journal(Answer<Read>),
    Store(Walk, KeyspaceId),
}

/// Each link has one under way at most.
#[derive(Default)]
pub struct Reads(Vec<(LinkId, PendingRead)>);

impl Reads {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any is done without the database thread, which would wake the loop.
    pub fn has_ready(&self) -> bool {
        self.0.iter().any(|(_, read)| matches!(read, PendingRead::Ready(_)))
    }

    pub fn read_journal(&mut self, core: &mut Core, link: LinkId, after: Sequence) {
        if !core.has_store() {
            return self.0.push((link, PendingRead::Ready(Read::Gone)));
        }
        let end = core.local_watermarks().written;
        let read = move |database: &mut Database| {
            let last = database.last();
            match database.journal.read(after, last, JOURNAL_SLICE_BYTES) {
                // What follows the last journaled entry is cache-only.
                Ok(Some((run, through))) => {
                    Read::Journal { run, through: if through >= last { through.max(end) } else { through } }
                }
                Ok(None) => Read::Gone,
                Err(error) => Read::Failed(error.to_string()),
            }
        };
        self.0.push((link, PendingRead::Journal(core.ask(read))));
    }

    /// The cursor is a stored key, in any keyspace.
    pub fn scan_store(&mut self, core: &mut Core, link: LinkId, cursor: &[u8]) {
        let from = StoredKey::from_bytes(cursor).unwrap_or_else(|| StoredKey::start_of(KeyspaceId(0)));
        let live = core.catalog().keyspaces().map(|(.., id)| id).filter(|_| core.has_store());
        let mut read = live.filter(|id| *id >= from.keyspace()).min().map_or(
            PendingRead::Ready(Read::Records { run: Vec::new(), next: None }),
            |keyspace| {
                let part = Part::stored_from(from.max(StoredKey::start_of(keyspace)));
                PendingRead::Store(Walk::new([part], STORE_PACE, Values::AsHeld), keyspace)
            },
        );
        read.advance(core);
        self.0.push((link, read));
    }

    pub fn take_done(&mut self, core: &mut Core) -> Vec<(LinkId, Read)> {
        let done = self.0.extract_if(.., |(_, read)| read.advance(core));
        done.filter_map(|(link, read)| if let PendingRead::Ready(read) = read { Some((link, read)) } else { None })
            .collect()
    }
}

impl PendingRead {
    /// Returns whether it is ready.
    fn advance(&mut self, core: &mut Core) -> bool {
        let read = match self {
            Self::Ready(_) => return true,
            Self::Journal(answer) => answer.take(),
            Self::Store(walk, keyspace) => {
                let mut run = Vec::new();
                match walk.advance(core, |visit| put(&mut run, &visit)) {
                    Ok(Step::Waiting) => None,
                    Ok(Step::More | Step::Done) => {
                        let next = match walk.position() {
                            Some(Part::Stored { from, .. }) => from.clone(),
                            _ => StoredKey::start_of(KeyspaceId(keyspace.0 + 1)),
                        };
                        Some(Read::Records { run, next: Some(next.as_bytes().to_vec()) })
                    }
                    Err(cause) => Some(Read::Failed(cause)),
                }
            }
        };
        read.map(|read| *self = Self::Ready(read)).is_some()
    }
}

fn put(run: &mut Vec<u8>, visit: &Visit<'_>) {
    Entry { sequence: Sequence(0), change: visit.as_change() }.encode(run);
}

/// Appends a slice of the cache-only entries. The cursor is a bucket's index above that cache's own cursor.
pub fn walk_cache(core: &mut Core, cursor: u128, run: &mut Vec<u8>) -> Option<u128> {
    let first = (cursor >> 64) as usize;
    let part =
        |bucket| Part::Cached { bucket, cursor: if bucket == first { cursor as u64 } else { 0 }, with_copies: false };
    let mut walk = Walk::new((first..core.buckets().len()).map(part), CACHE_PACE, Values::AsHeld);
    for _ in 0..CACHE_STEPS {
        if walk.advance(core, |visit| put(run, &visit)) != Ok(Step::More) || run.len() >= CACHE_PACE.bytes {
            break;
        }
    }
    match walk.position()? {
        Part::Cached { bucket, cursor, .. } => Some((*bucket as u128) << 64 | u128::from(*cursor)),
        Part::Stored { .. } => None,
    }
}
