//! What goes to the database thread, and what comes back.
//!
//! Jobs are taken in the order of sending, so a question sees every entry that was appended before it.

use std::collections::BTreeMap;
use std::sync::Arc;

use nmdb_backend::Amount;
use nmdb_backend::journal::{Appender, Segment};
use nmdb_backend::{Catalog, KeyspaceId, Sequence};
use nmdb_base::Histogram;

use crate::question::{Answer, Answerer, Question};
use crate::readers::Wanted;

pub enum Job {
    /// The journal's writer has a batch of this size, and passes it on once it has written it, or failed to.
    Appended {
        bytes: usize,
        wants_sync: bool,
    },
    /// The loop has given up its appender, and waits for a new one.
    Repair,
    /// Entries up to here may go to the store.
    Acknowledged(Sequence),
    Ask(Question),
    /// The records come back in any order, and together take about `room_bytes` at most.
    Load {
        wanted: Vec<Wanted>,
        room_bytes: usize,
    },
    Count {
        may_estimate: bool,
        answerer: Answerer<Result<Counted, String>>,
    },
    /// The entries up to here are to go to the store without waiting for more.
    Hurry(Sequence),
    Mirror(MirrorJob),
    /// Syncs, brings the store up to date and ends the thread.
    Stop,
}

impl Job {
    /// Counts the stored keys. If `may_estimate`, the answer comes within a second.
    pub fn count(may_estimate: bool) -> (Self, Answer<Result<Counted, String>>) {
        let (answerer, answer) = Answer::pending();
        (Self::Count { may_estimate, answerer }, answer)
    }
}

/// Each is done in its turn, between the batches before and after it, except that a full copy's entries may wait for
/// the store that takes them.
pub enum MirrorJob {
    Sync,
    /// Whether applied segments stay, as far as the journal's bound allows.
    Retain(bool),
    /// Unlike `Job::Ask`, it sees no later entry.
    AskExactly(Question),
    /// Needs only the directory, so it does not wait for the store to open.
    Save(Question),
    BeginCopy(Catalog),
    Stage(Vec<u8>),
    AbandonCopy,
    /// For these two the loop has given up its appender, and waits for `DiskEvent::Rewritten`.
    Install(Sequence),
    Cut(Sequence),
}

/// What the worker sends. The loop's end deals with all but the last.
pub enum Report {
    Progress(Box<Progress>),
    Spare(Arc<Segment>),
    Repaired(Appender),
    /// An [`Answer`] has its value.
    Answered,
    Event(DiskEvent),
}

/// What the layer above must act on.
pub enum DiskEvent {
    /// A full copy has taken in this many bytes of entries, or has failed.
    Staged { bytes: usize, failure: Option<String> },
    /// A cut or the switch to a full copy has ended. `None` says that the log could not be rewritten.
    Rewritten(Option<Rewritten>),
    /// The store can't be opened, so the daemon can't go on.
    Fatal(nmdb_backend::Error),
}

/// The database after a cut or a full copy.
pub struct Rewritten {
    pub last: Sequence,
    pub touched: Sequence,
    pub catalog: Catalog,
}

#[derive(Clone, Debug)]
pub struct Counted {
    pub keys: BTreeMap<KeyspaceId, u64>,
    pub is_exact: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    pub synced: Sequence,
    /// Nothing after this has reached the store.
    pub touched: Sequence,
    /// The memory of all batches that were ever synced and freed.
    pub freed_bytes: u64,
    /// False while writers must wait for the store.
    pub has_room: bool,
    /// Why the journal takes no writes.
    pub failure: Option<String>,
    /// Why room will not come by waiting.
    pub shortage: Option<String>,
    /// Why clients may only delete.
    pub fullness: Option<String>,
    /// That is because of `--disk`, and the disk itself has room.
    pub is_at_limit: bool,
    /// What has been found wrong with the store.
    pub damage: Option<String>,
    /// As the directory states it.
    pub format: u32,
    pub figures: DiskFigures,
}

/// For `status`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DiskFigures {
    pub applied: Sequence,
    pub pending_bytes: usize,
    /// Writes that the store holds in memory.
    pub buffered_bytes: usize,
    pub stored_bytes: u64,
    /// As of `applied`, less what has been reclaimed since.
    pub keyspaces: BTreeMap<KeyspaceId, Amount>,
    /// Of the whole directory.
    pub disk_bytes: u64,
    pub journal_bytes: u64,
    pub segments: usize,
    pub dropped_segments: u64,
    pub rounds: u64,
    pub scrubs: u64,
    pub in_round: bool,
    pub syncs: Histogram,
}
