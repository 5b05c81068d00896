//! What a command sees of the data, and the one way that it changes it.
//!
//! A command reads through a [`View`], and buffers there its writes and its other [effects](Effect). If it needs
//! something that is not at hand, it halts with `Halt::Park`, and later runs again from its start. A run that is
//! abandoned leaves no trace. What a committed run has read, listings included, was all true at one position of the
//! log, and its writes enter the log there as one group.
//!
//! A bucket's records come from its [`Source`], which is the daemon's own store unless a service has installed another.

mod blocked;
mod count;
mod cursor;
mod effects;
mod engine;
mod job;
mod listing;
mod loans;
mod locks;
mod mounts;
mod pauses;
mod run;
mod source;
mod span;
mod stamps;
mod stored;
mod tasks;
mod usage;
mod view;
mod watch;
mod workspace;

pub use blocked::{Awaited, Unblocked, Waiter};
pub use cursor::cursors_near;
pub use effects::{Effect, Effects};
pub use engine::{Engine, Origin};
pub use listing::Filter;
pub use loans::{Loans, Wanted};
pub use locks::{Barred, Locks, Overwritten, lock_name, split_lock_name, write_lock_name};
pub use nmdb_base::{CommandCounts, Lookups};
pub use nmdb_core::{Budget, DATABASES, Elsewhere, Halt, KeyChange, Observer, Query, Reach};
pub use run::{Located, Run};
pub use source::{Amendment, Confirmation, Source};
pub use span::{Fact, MeetNeed, Name, Need, Progress, Span, Wish, Write};
pub use view::{
    Arrival, Block, BucketFigures, Expiries, FLUSHED_NOTE, Found, Glimpse, Holding, Opened, View, Work, Written, halt,
};
pub use watch::Watch;
