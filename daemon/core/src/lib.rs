//! The core of the daemon: the caches, the head of the one ordered log, loads, waiting and watermarks.
//!
//! The event loop owns one [`Core`]. It touches no socket, knows no service, and is given its clock and its disk.
//! Commands reach it through a view. A service reaches it in four ways:
//!
//! 1. It says what may be served, as data, in the [`Admission`].
//! 2. It writes to the log with [`Core::write`], reads it with a [`LogReader`], and hears of changed keys as an
//!    [`Observer`].
//! 3. It answers a [`Query`], for which a command or another service waits.
//! 4. It goes over the records with a [`Walk`].

mod admission;
mod bucket;
mod budget;
mod coding;
mod gauges;
mod group;
mod halt;
mod key;
mod loads;
mod log;
mod mailbox;
mod marks;
mod observers;
mod open_pages;
mod ops;
mod parking;
mod recent;
mod unconfirmed;
mod waker;
mod walk;

pub use admission::{Admission, Permit, RolePermits, SlotPermit, SlotState, unavailable};
pub use bucket::{Bucket, BucketRoom, BucketSettings, DATABASES, KEYSPACES};
pub use budget::Budget;
pub use gauges::Gauges;
pub use halt::{Elsewhere, Halt, Reach};
pub use key::Key;
pub use log::LogReader;
pub use mailbox::{Pending, Query, Responder};
pub use marks::Marks;
pub use nmdb_disk::{Answer, Counted, Purpose};
pub use observers::{KeyChange, Observer};
pub use open_pages::PageAddress;
pub use ops::{
    Building, CLOCK_NOTE, Core, CoreSettings, Freshness, KeyCount, Location, Reads, Shortcut, SiteRole, WholePages,
};
pub use waker::{Ticket, Waker};
pub use walk::{Pace, Part, Step, Values, Visit, Walk};
