//! The lowest layer of the daemon: the database thread, which syncs the journal and owns the store.
//!
//! [`open`] makes its two ends. The event loop holds the [`Disk`], appends to the journal through it, and asks it
//! questions. The [`Worker`] runs on a thread of its own, or is stepped by hand in a test. It decides nothing.

mod channel;
mod disk;
mod message;
mod question;
mod readers;
mod worker;
mod writer;

pub use disk::{Contents, Disk, Purpose, Room, Wants, open};
pub use message::{Counted, DiskEvent, DiskFigures, Job, MirrorJob, Progress, Rewritten};
pub use question::{Answer, Question};
pub use readers::{Fetched, Loaded, Tag, Wanted};
pub use worker::Worker;
