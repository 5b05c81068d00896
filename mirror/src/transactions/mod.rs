//! Transactions across partitions: two-phase locking, and two-phase commit in the partitions' own logs.
//!
//! The node that a client has reached makes an [`Attempt`]. The primary of each partition is a [`Participant`].
//!
//! ```text
//!  attempt                  participant              coordinator
//!     ---- Hold --------------->  |                       |       locks the keys, and reads them
//!     ---- Hold ----------------------------------------> |
//!     ---- Prepare ------------>  |                       |       logs an intent, and votes once that is safe
//!     ---- Decide --------------------------------------> |       logs its own writes with the decision
//!     ---- Apply -------------->  |                       |       writes, and unlocks; the client is answered
//!                                 | <------ Finish ------ |       the decision is forgotten once all are safe
//!                                 | ------- Ask --------> |       only if the attempt has gone silent
//! ```
//!
//! A hold lives in a primary's memory alone, so an attempt fails if any of its holds has been lost. An intent and a
//! decision are in the log, and the next primary takes them over. Both are known to others by a slot, which does not
//! move while they last. So whoever serves that slot can answer for them.

mod attempt;
mod holds;
mod host;
mod message;
mod participant;

pub use attempt::{Attempt, Event};
pub use host::{Host, Setback, Standing, Step};
pub use message::{Body, Hold, Id, Intent, Link, Lock, Message, Mode, Objection, Writes};
pub use participant::Participant;
