//! What a command on a table keeps from one of its runs to the next.

use foldhash::HashMap;
use nmdb_backend::postgres::{Decision, Failure};

use super::RowCopy;

#[derive(Default)]
pub struct Errand {
    pub bucket: usize,
    /// The rows that it has asked for, kept outside the cache, or `None` while they are on their way.
    /// This server's own commits keep them current.
    pub pins: HashMap<String, Option<Result<RowCopy, Failure>>>,
    pub(super) missing: usize,
    pub(super) pinned_bytes: usize,
    pub stage: Stage,
    /// The keys of its latest try to lock, and how many tries there have been.
    pub locks: Vec<String>,
    pub lock_tries: u8,
}

/// A number here is that of the command's transaction.
#[derive(Default)]
pub enum Stage {
    #[default]
    Running,
    Locking(u64),
    /// The pins are the locked rows. Leaving this stage without a decision gives the locks up.
    Locked(u64, Decision),
    /// Its next run is refused.
    Failed(Failure),
    /// It has run to its end and never runs again. The reply leaves if the commit succeeds.
    Committing(u64, Vec<u8>),
    Ended(Result<Vec<u8>, Failure>),
    /// An operator's request.
    Asking,
    Answered(Result<serde_json::Value, Failure>),
}
