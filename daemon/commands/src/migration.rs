//! What `MIGRATE` asks of the service that talks to its target.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use nmdb_view::{Query, Watch};

/// A place among the migrations under way. Its command holds it from its first run to its end.
#[derive(Default)]
pub struct Migration {
    /// The keys that were sent, each with its expiry or 0.
    pub(crate) sent: OnceCell<Vec<(Watch, u64)>>,
    /// The service takes it.
    pub conversation: RefCell<Option<Conversation>>,
}

pub struct Conversation {
    /// `HOST:PORT`.
    pub address: String,
    /// How long the target may do nothing.
    pub timeout: Duration,
    /// Requests, and how many they are. The second lot is sent only if all of the first succeed.
    pub rounds: [(Vec<u8>, usize); 2],
}

/// Waits until there is room for one more migration, at most this long.
#[derive(Clone, PartialEq)]
pub struct BeginMigration(pub Duration);

impl Query for BeginMigration {
    type Answer = Option<Rc<Migration>>;

    fn timeout(&self) -> Option<(Duration, Self::Answer)> {
        Some((self.0, None))
    }
}

/// Holds the migration's conversation.
#[derive(Clone)]
pub struct Converse(pub Rc<Migration>);

impl PartialEq for Converse {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Query for Converse {
    type Answer = Rc<Transcript>;
}

#[derive(Default)]
pub struct Transcript {
    /// For each request of the second lot that was answered, whether it succeeded.
    pub successes: Vec<bool>,
    /// The first error of the target, or of the connection, as the reply to `MIGRATE`.
    pub error: Option<String>,
}
