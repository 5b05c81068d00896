//! Where a bucket's records are loaded from, and where its writes go.

use nmdb_backend::Record;
use nmdb_core::{Freshness, Halt, Pending};
use nmdb_transport::Refusal;

use crate::run::{Located, Run};

/// A change to what is kept beside a value.
#[derive(Clone, Copy, Debug)]
pub enum Amendment {
    /// With 0 for never.
    ExpiresMs(u64),
    State(u8),
}

/// Whether a source has committed the writes that it has taken. Their command has ended, and never runs again.
pub type Confirmation = Pending<Result<(), Refusal>>;

/// The view has admitted each key and each write before it calls these. Until `end_run`, nothing that they do may show
/// to another command.
pub trait Source {
    /// The run's own writes count. `is_use` says that the read counts for eviction.
    fn locate(&mut self, run: &mut Run<'_>, key: &[u8], is_use: bool) -> Result<Located, Halt>;

    /// Loads all of these keys in one round trip, where `locate` would take one each.
    fn preload(&mut self, run: &mut Run<'_>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<(), Halt>;

    /// Starts to load a key of the parked request, or of one that follows it in a pipeline.
    fn load_ahead(&mut self, run: &mut Run<'_>, key: &[u8], is_of_parked: bool);

    /// Writes a record under a new version, which it returns, or deletes the key.
    fn write(&mut self, run: &mut Run<'_>, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt>;

    /// Changes an existing key, and leaves its value where it is.
    fn amend(&mut self, run: &mut Run<'_>, key: &[u8], amendment: Amendment) -> Result<(), Halt>;

    /// Empties a `SELECT` number, as far as that is this server's to do.
    fn flush(&mut self, run: &mut Run<'_>, number: u8) -> Result<(), Halt>;

    /// Refuses if the store and the cache do not show all keys.
    fn admit_listing(&self) -> Result<(), Halt>;

    /// Which cached records a plain read may be answered with, without a view. `None` says none.
    fn freshness(&self) -> Option<Freshness>;

    /// Whether the key is that of a table's row, which others can change, and which is no collection.
    fn has_row(&self, _database: u8, _key: &[u8]) -> bool {
        false
    }

    /// Whether the run that has used it has written rows.
    fn has_writes(&self) -> bool {
        false
    }

    /// Ends a run that [has used](Run::has_used_source) the source, and whose reply has this length. Whatever it
    /// has staged in the core is committed unless this halts.
    fn end_run(&mut self, run: &mut Run<'_>, reply_bytes: usize) -> Result<Option<Confirmation>, Halt>;
}
