//! What a command that works in slices keeps from one of its runs to the next.

use std::any::Any;
use std::rc::Rc;

use nmdb_backend::KeyspaceId;
use nmdb_core::Building;

use crate::pauses::Pause;

/// A job's progress holds for as long as all of this stays the same.
#[derive(PartialEq, Eq)]
pub struct Footing {
    /// A hash of the command's words.
    pub name: u64,
    /// Each source's keyspace and version.
    pub sources: Vec<Option<(KeyspaceId, u64)>>,
    pub rewrites: u64,
}

pub struct Job {
    pub footing: Footing,
    /// That of the pages that it has written.
    pub keyspace: Option<KeyspaceId>,
    /// The command's own, in a `RefCell`.
    pub state: Rc<dyn Any>,
    pub is_done: bool,
    /// Halved when a slice has turned out too large.
    pub slice_count: u64,
    pub restarts: u32,
    pub pauses: Vec<Rc<Pause>>,
    pub building: Vec<Building>,
}

/// In the order in which the command comes to them.
#[derive(Default)]
pub struct Jobs(pub Vec<Job>);
